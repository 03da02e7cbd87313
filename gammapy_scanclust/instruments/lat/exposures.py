"""The two ways to a LAT exposure: from the spacecraft file, or from a ``gtexposure`` file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ... import intervals
from ...aperture import Aperture
from ...exposure import Exposure, timeline_of
from ...files import existing, open_fits
from ...notes import note, warn
from ...psf import containment
from ...timeline import Timeline
from ..base import Selection, check_overlap, energy_grid
from ..exposure_files import check_direction, read_gtexposure
from .choices import Choice
from .cuts import CLASS_BITS, PARTITIONS, Cuts
from .irfs import BuiltInResponse, Response
from .photons import MET, PhotonFile
from .spacecraft import read_pointing

Range = tuple[float, float]
RESPONSE_RANGE = (17.8, 3.16e6)
# Energy dispersion, which the exposure ignores, is large below this range.
DEFAULT_RANGE = (100.0, 1e6)


def _covered(*cuts: Cuts) -> Range:
    """The energies that all these cuts, and the response, leave."""
    lows, highs = zip(RESPONSE_RANGE, *(c.energy for c in cuts), strict=True)
    return max(lows), min(highs)


def source_weights(
    response: Response | BuiltInResponse, selection: Selection, band: Range
) -> tuple[np.ndarray, np.ndarray]:
    """Fine energies, and spectrum times area for each type and energy."""
    edges, energy = energy_grid(band)
    return energy, response.mean_area(energy) * selection.spectrum(edges, band)


@dataclass
class TimeCuts:
    """Which rows of the spacecraft file count."""

    limb_margin_deg: float | None
    good_quality: bool
    standard_mode: bool


class SpacecraftExposure:
    """The exposure to any direction, from the pointing history within the photons' good time."""

    def __init__(
        self, file: PhotonFile, paths: list[Path], choice: Choice, cuts: TimeCuts, progress: bool
    ) -> None:
        if file.barycentred:
            raise ValueError(
                f"{file.name} has barycentred or geocentred times, which do not match the "
                f"spacecraft file {paths[0]}; use the photon file from before gtbary"
            )
        assert file.gti is not None
        self.name, self.file_cuts = Path(file.name).name, file.cuts
        self.zenith_max, self.margin = choice.zenith_max, cuts.limb_margin_deg
        self.pointing = read_pointing(
            paths, file.gti, cuts.good_quality, cuts.standard_mode, progress
        )
        names = ", ".join(path.name for path in paths[:3]) + ", ..." * (len(paths) > 3)
        if not self.pointing.start.size:
            raise ValueError(f"the spacecraft file {names} and {file.name} do not overlap in time")
        time = file.photons["time"]
        good = intervals.contains(file.gti, time)
        if stray := np.count_nonzero(~good):
            warn(f"{stray} photons of {self.name} lie outside its GTIs, and are left out")
        lost = time[good & ~intervals.contains((self.pointing.start, self.pointing.stop), time)]
        if lost.size:
            warn(
                f"the spacecraft file {names} does not cover {lost.size} of the {time.size} "
                f"photons of {self.name} ({MET.describe(lost[0], lost[-1])}); they are left out"
            )

    def contents(self) -> list[Any]:
        return [self.pointing.start, self.pointing.live]

    def energy_range(self, selection: Selection) -> Range:
        low, high = _covered(self.file_cuts)
        default = max(low, DEFAULT_RANGE[0]), min(high, DEFAULT_RANGE[1])
        if high <= DEFAULT_RANGE[0] or low > DEFAULT_RANGE[1] / 10:
            default = low, high  # The file was cut for the ends of the LAT's range.
        if low < default[0] and not (selection.energy_range and selection.energy_range[0]):
            note("photons below 100 MeV are left out, unless energy_edges asks for them")
        return selection.range_within((low, high), self.name, default)

    def timeline(self, response: Any, aperture: Aperture, selection: Selection) -> Timeline:
        zenith = self.zenith_max
        if zenith < 180:
            zenith = max(zenith - (aperture.extent if self.margin is None else self.margin), 0.0)
        edges, energy = energy_grid(aperture.energy_range)
        table = response.area_table(energy, selection.spectrum(edges, aperture.energy_range))
        ramp = self.pointing.exposure(aperture.position, table, self.file_cuts.theta_max, zenith)
        if not ramp.amount.size:
            raise ValueError(
                f"the position ({aperture.position}) is never in the field of view, clear of the "
                f"Earth, during the good time of {self.name}"
            )
        return Timeline(MET, ramp)


class GivenExposure:
    """An exposure to one direction that was made elsewhere."""

    def __init__(
        self, file: PhotonFile, exposure: str | Path | Exposure, choice: Choice, apcorr: bool
    ) -> None:
        self.name = Path(file.name).name
        # The cuts that gtexposure worked with. An Exposure is taken as it is.
        self.made: Cuts | None = None
        self.apcorr, self.covered = apcorr, _covered(file.cuts)
        if isinstance(exposure, Exposure):
            self.given = timeline_of(exposure)
        else:
            path = existing(exposure)
            self.given = read_gtexposure(path)
            with open_fits(path) as hdus:
                header = hdus["RATE"].header
                self.made = made = Cuts.from_header(header) if "DSTYP1" in header else file.cuts
            same_types = choice.types == made.types or (
                made.is_whole and choice.types in PARTITIONS.values()
            )
            same_class = made.class_bit in (None, CLASS_BITS[choice.event_class])
            if not (same_types and same_class and choice.zenith_max == made.zenith_max):
                raise ValueError(
                    f"{path} was made with other cuts on event class, type or zenith angle than "
                    f"those for {file.name}"
                )
            self.covered = _covered(file.cuts, made)
        time = file.photons["time"] + MET.offset_from(self.given.clock)
        check_overlap(time, self.given, file.name)

    def contents(self) -> list[Any]:
        return [self.given.exposure.start, self.given.exposure.amount]

    def energy_range(self, selection: Selection) -> Range:
        return selection.range_within(self.covered, self.name)

    def timeline(self, response: Any, aperture: Aperture, selection: Selection) -> Timeline:
        """The exposure for this energy range, without gtexposure's aperture correction."""
        if self.made is None:
            return self.given
        energy, old = source_weights(response, selection, _covered(self.made))
        if cone := self.made.cone:
            check_direction(cone.centre, aperture.position)
            if self.apcorr:
                radius = np.full((energy.size, 1), cone.radius)
                old = old * [containment(p, energy, radius)[:, 0] for p in aperture.psfs.values()]
        factor = source_weights(response, selection, aperture.energy_range)[1].sum() / old.sum()
        return self.given.scaled(factor)
