"""LATData: Fermi-LAT photons with the means to their exposure."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.irf import PSFMap

from ...exposure import intervals
from ...exposure.clock import gti_seconds
from ...exposure.exposure import Exposure, exposure_of
from ...io.errors import naming_in_errors
from ...io.fits import extension, is_fits, open_fits
from ...io.ogip import event_table, keyword
from ...io.paths import existing_file, files_named
from ...notes import note, recording, warn
from ...record.run import LAT, Origin
from ...selection.aperture import Aperture
from ...selection.photon_lists import PhotonIndex
from ...selection.psf import contents, for_types
from ...selection.selection import Selection, energy_grid
from ...selection.source_share import reach_for_share
from ...utils.checks import check_switches, positive_integer, scalar
from ...utils.geometry import Point
from ..base import InstrumentData, is_field
from ..extraction.parts import ExposureChecks, Extraction, FileFacts, KnownResponse
from ..extraction.steps import cut_in_time
from ..shared.guards import sweeping_instrument
from ..sky_photons import SkyPhotons, sky_photons
from .angles import Angles, cos_theta_at, from_photons, from_spacecraft
from .aperture_response import aperture_response
from .choices import IRF_VERSIONS, Choice, choose
from .cuts import CLASS_BITS, PARTITIONS, Cuts, type_index
from .exposure_sources import (
    GivenExposure,
    GoodTime,
    SpacecraftExposure,
    TimeCuts,
    response_or_built_in,
    source_weights,
)
from .irfs import BuiltInResponse, Response
from .photons import MET, PhotonFile, is_lat_photon_file, read_photons
from .removed_times import without_removed_times
from .spacecraft_pass import Sightings

# The arguments of `LATData.read` that the command takes as --option NAME=no.
SWITCHES = ("good_quality", "standard_mode")


def _yes_or_no(name: str, value: str | bool) -> bool:
    answers = {"yes": True, "true": True, "no": False, "false": False}
    if str(value).lower() not in answers:
        raise ValueError(f"{name} must be yes or no, not {value!r}")
    return answers[str(value).lower()]


def _warn_if_unused(exposure: Any, asked: dict[str, bool]) -> None:
    """``asked`` says, for the arguments that only one kind of exposure uses, which were given."""
    if exposure is None:
        kind, used = "a spacecraft file", {"limb_margin", *SWITCHES}
    elif is_field(exposure):
        kind, used = "the field as the exposure", set()
    elif isinstance(exposure, Exposure):
        kind, used = "an Exposure", set()
    else:
        kind, used = "a gtexposure file", {"apcorr"}
    for name, is_asked in asked.items():
        if is_asked and name not in used:
            warn(f"{name} has no effect with {kind}")


def _gtpsf(psf: Any) -> Any:
    """``psf``, with any path read as a ``gtpsf`` file."""
    if isinstance(psf, dict):
        return {name: _gtpsf(value) for name, value in psf.items()}
    if not isinstance(psf, str | Path):
        return psf
    with open_fits(path := existing_file(psf)) as hdus:
        extension(hdus, "PSF", path, "a gtpsf file", ["ENERGY", "PSF"])
    with naming_in_errors(path):
        return PSFMap.read(path, format="gtpsf")


def _complete(file: PhotonFile, choice: Choice, gti: Any) -> None:
    """Apply a user's ``gti``. Fill in what a bare photon table does not say, and say so once."""
    photons, assumed = file.photons, []
    if "class_mask" not in photons and file.cuts.class_bit is None:
        assumed.append(f"photons of {choice.irf}")
    if "type_mask" not in photons:
        if choice.types != file.cuts.types:
            raise ValueError(f"{file.name} has no event types, so none can be selected")
        assumed.append(f"{' and '.join(choice.types)} events with their mean PSF")
    if gti is not None:
        given = gti_seconds(gti, MET)
        file.gti = given if file.gti is None else intervals.intersect(file.gti, given)[:2]
        if not file.gti[0].size:
            raise ValueError(f"the gti that was given leaves {file.name} no good time")
        keep = intervals.contains(given, photons["time"])
        file.cut("gti", keep, "the others lie outside it", is_chosen=True)
    elif file.gti is None:
        if photons["time"].size < 2:
            raise ValueError(f"{file.name} has no GTIs and too few photons to tell; give gti")
        file.gti = photons["time"][:1], photons["time"][-1:]
        assumed.append("good time from its first photon to its last")
    if assumed:
        warn(f"{Path(file.name).name} is taken to hold {'; '.join(assumed)}")


def _select(file: PhotonFile, choice: Choice) -> None:
    """Cut on the class, the type and the zenith angle, as far as the photons state them."""
    if (masks := file.photons.pop("class_mask", None)) is not None:
        values = ", ".join(map(str, np.unique(masks[:10_000])[:8]))
        evidence = f"{choice.event_class} is the bit {CLASS_BITS[choice.event_class]}"
        keep = (masks & CLASS_BITS[choice.event_class]) > 0
        file.cut("event class", keep, f"{evidence}, and EVENT_CLASS has values like {values}")
    if (masks := file.photons.pop("type_mask", None)) is not None:
        values = ", ".join(map(str, np.unique(masks[:10_000])[:8]))
        file.photons["type"] = type_index(masks, choice.types)
        evidence = f"it keeps {' and '.join(choice.types)}, and EVENT_TYPE has values like {values}"
        file.cut("event type", file.photons["type"] >= 0, evidence)
    if (zenith := file.photons.pop("zenith", None)) is not None and zenith.size:
        evidence = (
            f"it keeps up to {choice.zenith_max:g} deg, and they have {zenith.min():.4g} to "
            f"{zenith.max():.4g} deg"
        )
        file.cut("zenith angle", zenith <= choice.zenith_max, evidence)


def _psf_types(
    file: PhotonFile, response: Any, choice: Choice, caldb: str | Path | None
) -> Response | BuiltInResponse | None:
    """The response of PSF0 to PSF3, if the photons state those types and CALDB has them."""
    types = PARTITIONS["PSF"]
    if "type_mask" not in file.photons or np.any(
        (index := type_index(file.photons["type_mask"], types)) < 0
    ):
        return None
    try:
        is_built_in = isinstance(response, BuiltInResponse)
        finer = BuiltInResponse(types) if is_built_in else Response(caldb, choice.irf, types)
    except FileNotFoundError:
        return None
    file.photons["psf_type"] = index
    return finer


def _admit_any_pass(file: PhotonFile) -> None:
    """The field needs no response, so photons of an earlier pass serve, in whatever class."""
    if file.cuts.version not in (None, *IRF_VERSIONS):
        note(f"the photons are {file.cuts.version} data, and are given the PSF of Pass 8")
        file.cuts.version, file.cuts.class_bit = None, CLASS_BITS["SOURCE"]
        file.photons.pop("class_mask", None)


def _refuse_unknown_cuts(file: PhotonFile, exposure: Any) -> None:
    if file.cuts.version not in (None, *IRF_VERSIONS):
        return  # Choosing the response refuses these first.
    if not (others := ", ".join(file.cuts.others)):
        return
    if not isinstance(exposure, Exposure):
        raise ValueError(
            f"{file.name} has cuts for which no exposure can be made: {others}. Use the photons "
            "from before those cuts, or give an Exposure that allows for them"
        )
    warn(f"the exposure must allow for these cuts on {Path(file.name).name}: {others}")


def _at_own_angles(
    response: Response | BuiltInResponse,
    sightings: Sightings | None,
    selection: Selection,
    found: Extraction,
) -> Extraction:
    """``found`` with its ``angular`` response and the photons' ``cos_theta``, if both are known."""
    photons, aperture, exposure = found.photons, found.apertures[0], found.timeline.exposure
    averaged = "so the response is the mean over the field of view, and is wrong for a source that "
    averaged += "stays at one angle of incidence"
    if isinstance(response, BuiltInResponse):
        note(f"there is no CALDB, {averaged}")
        return found
    angles: Angles | None
    if sightings is not None:
        angles = from_spacecraft(sightings, exposure)
        cos_theta = cos_theta_at(sightings, photons["time"])
    elif "theta" in photons:
        known = None if selection.uses_field else exposure
        angles = from_photons(photons, known, response, aperture.energy_range)
        cos_theta = np.cos(np.radians(photons["theta"]))
    else:
        note(f"the photons state no THETA, {averaged}")
        return found
    if angles is None:
        note(f"no photon near the source tells its angle, {averaged}")
        return found
    angular = aperture_response(response, angles, aperture, selection)
    known_response = replace(found.response, angular=angular)
    return replace(found, photons=photons | {"cos_theta": cos_theta}, response=known_response)


class LATData(InstrumentData):
    """Fermi-LAT photons after cuts, with the spacecraft's pointing and the response.

    Make one with `LATData.read`, and give it to `UnbinnedLightCurveEstimator.run` or
    `run_survey`. One reading serves any number of sources in the field.
    """

    name = "LAT"
    options = frozenset(
        {"spacecraft", "exposure", "caldb", "irf", "event_types", "zenith_max", "psf", "apcorr"}
        | set(SWITCHES)
    )
    clock, has_mission_time, reads_in_threads = MET, True, True
    _name: str
    _cuts: Cuts
    _index: PhotonIndex
    _source: SpacecraftExposure | GivenExposure | GoodTime
    _response: Response | BuiltInResponse
    _by_psf_type: Response | BuiltInResponse | None
    _psf: Any
    _origin: Origin
    _text_columns: dict[str, str]

    @classmethod
    def read(
        cls,
        events: Any,
        spacecraft: Any = None,
        caldb: str | Path | None = None,
        exposure: str | Path | Exposure | None = None,
        *,
        irf: str | None = None,
        event_class: str | None = None,
        event_types: str | Iterable[str] | None = None,
        zenith_max: u.Quantity | None = None,
        limb_margin: u.Quantity | None = None,
        good_quality: bool = True,
        standard_mode: bool = True,
        gti: Any = None,
        psf: Any = None,
        apcorr: bool = True,
        progress: bool = True,
        n_jobs: int = 1,
    ) -> Self:
        """Read LAT photons, with a spacecraft file or a ``gtexposure`` file.

        Cuts recorded in the header are honoured, and the same cuts apply to photons and exposure.
        Give either ``spacecraft`` or ``exposure``. The Fermitools are not needed.

        Parameters
        ----------
        events : path, glob, @list, list or `~gammapy.data.EventList`
            The photon (FT1) files, or text tables with the columns TIME (mission elapsed time),
            ENERGY (MeV), RA and DEC. ``"@name"`` is a text file that lists the files.
        spacecraft : path, glob, @list or list, optional
            The spacecraft (FT2) files, from which the exposure is computed.
        caldb : str or `~pathlib.Path`, optional
            The folder of the calibration database. By default it is ``$CALDB``, or else what
            ``scanclust download caldb`` fetched.
        exposure : str, `~pathlib.Path` or `~gammapy_scanclust.Exposure`, optional
            A ``gtexposure`` file or a ready exposure, in place of ``spacecraft``. No further cuts
            are then made.
            The word "field" takes the exposure from the photons around the aperture instead, for
            data of any pass. Fluxes are then relative to their mean.
        irf : str, optional
            The name of the response, like "P8R3_SOURCE_V3". By default it follows from the header.
        event_class : str, optional
            The event class to keep. By default it is "SOURCE", or the file's class if that is
            stricter.
        event_types : str or list of str, optional
            The event types to keep: "FB", "PSF" or "EDISP", or some types of one of them, like
            ``["PSF2", "PSF3"]``. By default they are those of the file, or else FRONT and BACK.
        zenith_max : `~astropy.units.Quantity`, optional
            The largest zenith angle of a photon, which keeps out the Earth's limb. By default it
            is 90 deg, or the file's cut if that is stricter.
        limb_margin : `~astropy.units.Quantity`, optional
            How far inside ``zenith_max`` the source must be for a time to count. By default it is
            the aperture's largest radius.
        good_quality : bool, optional
            Whether to keep only times with ``DATA_QUAL > 0``. The default is True.
        standard_mode : bool, optional
            Whether to keep only times with ``LAT_CONFIG == 1``. The default is True.
        gti : `~gammapy.data.GTI`, optional
            The good time, within any that the files state; an event list carries none. It cannot be
            used with a ``gtexposure`` file or an `~gammapy_scanclust.Exposure`.
        psf : path, `~gammapy.irf.PSFMap`, callable, or dict of those by event type, optional
            A ``gtpsf`` file or another point spread function, in place of that in ``caldb``.
        apcorr : bool, optional
            Whether ``gtexposure`` applied its aperture correction, which its file does not
            record. The default is True, as in ``gtexposure``.
        progress : bool, optional
            Whether to show a progress bar for long reads. The default is True.
        n_jobs : int, optional
            The number of threads that read the spacecraft file, by default 1. More than two gain
            little.

        Returns
        -------
        data : `~gammapy_scanclust.LATData`
            The photons that pass the cuts, with what is needed for the exposure of any source.
        """
        check_switches(
            good_quality=good_quality, standard_mode=standard_mode, apcorr=apcorr, progress=progress
        )
        data, n_jobs = cls(), positive_integer("n_jobs", n_jobs)
        with recording() as notes:
            file = read_photons(events, progress)
            if spacecraft is not None and exposure is not None:
                raise ValueError(f"{file.name} needs one exposure, but has a spacecraft file too")
            if spacecraft is None and exposure is None:
                raise ValueError(
                    f"{file.name} needs one exposure: give its spacecraft (FT2) file, with "
                    "--spacecraft or LATData.read(..., spacecraft=), a gtexposure file, or "
                    '"field" as the exposure (--exposure field). '
                    "With flat exposure the orbit would show up as flares"
                )
            _warn_if_unused(
                exposure,
                {
                    "limb_margin": limb_margin is not None,
                    "good_quality": not good_quality,
                    "standard_mode": not standard_mode,
                    "apcorr": not apcorr,
                },
            )
            data._name, data._cuts, data._psf = Path(file.name).name, file.cuts, _gtpsf(psf)
            data.uses_field = is_field(exposure)
            if data.uses_field:
                _admit_any_pass(file)
            else:
                _refuse_unknown_cuts(file, exposure)
            may_cut = exposure is None or data.uses_field
            choice = choose(file, irf, event_class, event_types, zenith_max, may_cut)
            _complete(file, choice, gti)
            merged = "type_mask" not in file.photons
            if exposure is None and limb_margin is not None and choice.zenith_max >= 180:
                warn("limb_margin has no effect, since no zenith angle is cut")
            is_stricter = zenith_max is not None and choice.zenith_max < file.cuts.zenith_max
            if exposure is not None and is_stricter and "zenith" not in file.photons:
                warn(
                    f"zenith_max has no effect, since {data._name} has no ZENITH_ANGLE, and no "
                    "spacecraft file gives it"
                )

            if exposure is None:
                paths = files_named(spacecraft)
                margin = None if limb_margin is None else scalar("limb_margin", limb_margin, "deg")
                cuts = TimeCuts(margin, bool(good_quality), bool(standard_mode))
                data._response = Response(caldb, choice.irf, choice.types, merged)
                data._source = SpacecraftExposure(file, paths, choice, cuts, progress, n_jobs)
                if "zenith" not in file.photons:
                    file.photons["zenith"] = data._source.pointing.zenith_angle(file.photons)
                settings = asdict(cuts)
            elif data.uses_field:
                paths, settings, data._source = [], {}, GoodTime(file)
                data._response = response_or_built_in(caldb, choice, merged, psf is None)
            else:
                if gti is not None:
                    raise ValueError("an exposure that is given has its own good time: give no gti")
                paths = [] if isinstance(exposure, Exposure) else [Path(exposure)]
                data._source = GivenExposure(file, exposure, choice, bool(apcorr), caldb)
                data._response = response_or_built_in(caldb, choice, merged, psf is None)
                settings = {"apcorr": bool(apcorr)}
        is_free = event_types is None and psf is None and choice.types == PARTITIONS["FB"]
        data._by_psf_type = _psf_types(file, data._response, choice, caldb) if is_free else None
        data.columns, data._text_columns = file.columns, file.text_columns
        if isinstance(data._source, SpacecraftExposure):  # Its rows give the source's own angle.
            file.photons.pop("theta", None)
        _select(file, choice)
        if isinstance(data._source, GivenExposure):
            data._source.follow(file.photons)
        data.notes, data._index = tuple(notes), PhotonIndex(file.photons, file.account)
        details = {
            "irf": choice.irf,
            "event_types": list(choice.types),
            "zenith_max_deg": choice.zenith_max,
            **settings,
        }
        data._origin = Origin(LAT, (data._name, *(path.name for path in paths)), details=details)
        return data

    @classmethod
    def recognises(cls, path: Path, options: Mapping[str, Any]) -> bool:
        if not path.is_file() or not is_fits(path):
            # A table in text says nothing of its instrument.
            return path.is_file() and bool(options.keys() & {"spacecraft", "exposure"})
        with open_fits(path) as hdus:
            if (events := event_table(hdus)) is None:
                return "spacecraft" in options
            # A bare table says nothing of its instrument, and is what the options say.
            may_be_lat = keyword(events.header, "INSTRUME") in ("LAT", "")
            return (may_be_lat and "spacecraft" in options) or is_lat_photon_file(events)

    @classmethod
    def from_files(
        cls, paths: Sequence[Path], options: Mapping[str, Any], targets: SkyCoord | None
    ) -> Self:
        switches = {name: _yes_or_no(name, options[name]) for name in SWITCHES if name in options}
        return cls.read(paths, **{**options, **switches})

    def exposure(
        self, position: Any, energy_edges: Any = None, spectral_model: Any = None
    ) -> Exposure:
        """Compute the exposure to a position, as the estimator does with its default aperture.

        Parameters
        ----------
        position : `~astropy.coordinates.SkyCoord`
            The position of the source.
        energy_edges : `~astropy.units.Quantity`, optional
            The lowest and the highest energy. By default the range is as wide as the data allow.
        spectral_model : `~gammapy.modeling.models.SpectralModel`, optional
            The spectrum with which the exposure is averaged over energy. The default is a power
            law of index 2.

        Returns
        -------
        exposure : `~gammapy_scanclust.Exposure`
            The exposure in each interval of good time.
        """
        if self.uses_field:
            raise ValueError(
                "the field gives no exposure in cm2 s; read a spacecraft file for that"
            )
        selection = Selection.checked(position, energy_edges, spectral_model)
        exposed = self._source.expose(self._response, self._aperture(selection), selection)
        return exposure_of(exposed.timeline)

    def column(self, name: str) -> np.ndarray:
        if name.upper() in self._text_columns:
            raise ValueError(f"weights must be numbers: {self._text_columns[name.upper()]}")
        return super().column(name)

    def contents(self) -> list[Any]:
        settings = self._origin.details
        psf = contents(self._psf, list(self._response.psfs))
        response, exposure = self._response.contents(), self._source.contents()
        finer = self._by_psf_type and self._by_psf_type.contents()
        return [self._index.photons, self._cuts, response, exposure, settings, psf, finer]

    def prepare_survey(self) -> None:
        self._index.build()

    @property
    def sources_at_once(self) -> int:
        source = self._source
        return source.pointing.sources_at_once if isinstance(source, SpacecraftExposure) else 1

    def for_sources(self, positions: list[Point]) -> Self:
        if not isinstance(self._source, SpacecraftExposure):
            return self
        data, source = copy(self), copy(self._source)
        source.pointing = source.pointing.expecting(positions)
        vars(data)["_source"] = source
        return data

    def _aperture(self, selection: Selection) -> Aperture:
        position = selection.needs_position(f"{self._name}, which was not cut to a circle,")
        psfs: dict[Any, Any] = self._response.psfs
        if self._psf is not None:
            psfs = for_types(self._psf, list(psfs), selection.containment, position, None)
        limit = (
            self._cuts.cone.largest_radius_around(position, self._name)
            if self._cuts.cone
            else 180.0
        )
        band = self._source.energy_range(selection)
        return Aperture(position, psfs, selection.containment, band, selection.region, limit)

    def searched_energies(self, selection: Selection) -> tuple[float, float]:
        with recording(quiet=True):
            return self._source.energy_range(selection)

    def whole_field(self, selection: Selection) -> SkyPhotons:
        if isinstance(self._source, GivenExposure):
            raise ValueError(
                "an exposure to one direction cannot serve a search of the sky; give the "
                'spacecraft file, or "field" as the exposure'
            )
        band, cone = self._source.energy_range(selection), self._cuts.cone
        photons, account = self._index.everywhere(band, selection.has_energies)
        centre, finer = cone.centre if cone else Point(0, 0), self._by_psf_type
        psfs: dict[Any, Any] = (finer or self._response).psfs
        if self._psf is not None:
            psfs = for_types(self._psf, list(psfs), 0.68, centre, None)
        aperture = Aperture(centre, psfs, 0.68, band, type_column="psf_type" if finer else "type")
        photons = photons | {"r68": aperture.r68(photons)}
        return sky_photons(photons, account, MET, band, [cone] if cone else [], selection)

    def select(self, selection: Selection) -> Extraction:
        selection = selection.defaulting_to_circle(self._cuts.cone)
        aperture = self._aperture(selection)
        aperture.check(self._name)
        band = aperture.energy_range
        timeline, sightings = self._source.expose(self._response, aperture, selection)
        # The margin at the limb stays that of the narrow aperture: the rest holds little weight.
        aperture = aperture.holding(selection.aperture_fraction)
        response, origin = self._response, self._origin
        if selection.weights and (finer := self._by_psf_type):
            psfs: dict[Any, Any] = finer.psfs
            aperture = replace(aperture, psfs=psfs, type_column="psf_type")
            details = {**origin.details, "event_types": list(PARTITIONS["PSF"])}
            response, origin = finer, replace(origin, details=details)
        if timeline.quantity == "flux":  # This stands unless the angles turn out to be known.
            fraction = aperture.mean_containment(*source_weights(response, selection, band))
            timeline = replace(timeline, containment=fraction)
        reach = max(selection.reach_around(aperture), reach_for_share(aperture))
        photons, account = self._index.around(aperture, reach, selection.has_energies)
        shift = MET.offset_from(timeline.clock)
        found = Extraction(
            photons | {"time": photons["time"] + shift},
            timeline,
            account,
            band,
            [aperture],
            FileFacts(origin, cone=self._cuts.cone),
            ExposureChecks(
                sample=self._index.field | {"time": self._index.field["time"] + shift},
                has_phase_cut=self._cuts.phase_share < 1,
            ),
            KnownResponse(
                area=response.mean_area(energy_grid(band)[1]),
                add_angles=partial(_at_own_angles, response, sightings, selection),
            ),
        )
        if isinstance(self._source, GivenExposure):
            if_flat = sweeping_instrument({"INSTRUME": "LAT"})
            return replace(
                found, checks=replace(found.checks, warning_if_flat=if_flat, is_given=True)
            )
        if isinstance(self._source, SpacecraftExposure):
            found = without_removed_times(found, self._source.pointing.removed, selection)
        else:
            found = cut_in_time(found, timeline.exposure.intervals, "good time", is_chosen=True)
            if cut := account.left - found.account.left:
                note(f"{cut} photons in the aperture lie outside the GTIs")
        return replace(found, checks=replace(found.checks, photons_are_cut=True))
