"""Gammapy Observations of Cherenkov telescopes: CTA, H.E.S.S., MAGIC, VERITAS."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.data import Observation

from ..aperture import Aperture, Photons
from ..clock import Clock, use_installed_leap_seconds
from ..exposure import OVERLAP_TOLERANCE, gti_seconds
from ..intervals import Intervals, Ramp
from ..notes import note, warn
from ..psf import OutsideFieldOfView, contents, for_types, irf_offset
from ..sky import Point
from ..timeline import Timeline
from .base import Extraction, InstrumentData, Selection, energy_grid, in_aperture, stack
from .dl3_background import measure_background, steady_shares
from .eventlist import photons_of

Range = tuple[float, float]
LIVETIME_TOLERANCE = 0.05


class Run:
    """One observation, read once: Gammapy reads its files anew at each access."""

    def __init__(self, observation: Observation, clock: Clock) -> None:
        self.obs_id = observation.obs_id
        self.name = f"observation {self.obs_id}"
        self.aeff, self.edisp = observation.aeff, observation.edisp
        if self.aeff is None or self.aeff.tag != "aeff_2d":
            raise ValueError(f"{self.name} has no effective area by energy and offset")
        self.psf = observation.rad_max if self.aeff.is_pointlike else observation.psf
        if self.aeff.is_pointlike and self.psf is None:
            raise ValueError(f"{self.name} has point-like IRFs but no RAD_MAX")
        if observation.pointing.fixed_icrs is None:
            raise ValueError(f"{self.name} is a drift scan; only fixed pointings are supported")
        self.pointing = Point.of(observation.pointing.fixed_icrs)
        self.gti = gti_seconds(observation.gti, clock)
        self.duration = float(np.sum(self.gti[1] - self.gti[0]))

        events = observation.events
        header = {} if events is None else events.table.meta
        self.photons = None if events is None else photons_of(events, clock)
        if self.photons is not None and isinstance(self.obs_id, int | np.integer):
            self.photons["obs_id"] = np.full(self.photons["time"].size, self.obs_id, np.int64)
        self.live_fraction = header.get("DEADC") or 1 - observation.observation_dead_time_fraction
        self.header_livetime = header.get("LIVETIME")
        target: Any = header.get("RA_OBJ"), header.get("DEC_OBJ")
        self.target = Point(*target) if all(isinstance(v, int | float) for v in target) else None

    @property
    def safe_range(self) -> Range:
        """The safe energies in the header, within those where the area is tabulated."""
        low, high = self.aeff.axes["energy_true"].bounds.to_value("MeV")
        stated = [self.aeff.meta.get(key) for key in ("LO_THRES", "HI_THRES")]
        if not stated[0]:
            # Gammapy's rule where there is none: a tenth of the largest area.
            axis = self.aeff.axes["energy_true"]
            area = np.nan_to_num(self.aeff.data).max(axis=1)
            low = axis.edges[np.argmax(area >= 0.1 * area.max())].to_value("MeV")
        low, high = max(low, 1e6 * (stated[0] or 0)), min(high, 1e6 * (stated[1] or np.inf))
        return float(low), float(high)

    def check_livetime(self) -> None:
        # select_time leaves the old livetime in the header, so only a deficit tells of a fault.
        expected = self.duration * self.live_fraction
        if self.header_livetime and self.header_livetime < (1 - LIVETIME_TOLERANCE) * expected:
            warn(
                f"{self.name}: LIVETIME in the header is {self.header_livetime:.1f} s, but the "
                f"GTIs times DEADC give {expected:.1f} s, which is used"
            )

    def _migration(self, offset: float, energy_true: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The chance that each true energy is measured in each bin."""
        axis = self.edisp.axes["migra"]
        density = self.edisp.evaluate(
            offset=irf_offset(self.edisp, offset),
            energy_true=energy_true[:, None] * u.MeV,
            migra=axis.center,
        )
        shares = np.nan_to_num(density.value).clip(0) * axis.bin_width.value
        below = np.pad(shares.cumsum(axis=1), ((0, 0), (1, 0)))
        below /= np.maximum(below[:, -1:], 1e-30)
        migra = axis.edges.value
        rows = [np.interp(edges / e, migra, row) for e, row in zip(energy_true, below, strict=True)]
        return np.diff(rows, axis=1)

    def response(
        self, selection: Selection, offset: float, band: Range, flux_range: Range
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """True and measured energies, and the live area in cm2 that each pair contributes.

        Summed, it is the count rate within ``band`` for a unit flux in ``flux_range``.
        """
        edges, energy = energy_grid(band)
        true_edges, energy_true, migration = edges, energy, np.eye(energy.size)
        if self.edisp is not None:
            low, high = self.aeff.axes["energy_true"].bounds.to_value("MeV")
            true_edges, energy_true = energy_grid((max(low, band[0] / 10), min(high, band[1] * 10)))
            migration = self._migration(offset, energy_true, edges)
        area = self.aeff.evaluate(
            offset=irf_offset(self.aeff, offset), energy_true=energy_true * u.MeV
        )
        area = np.nan_to_num(area.to_value("cm2")).clip(0) * self.live_fraction
        weight = area * selection.spectrum(true_edges, flux_range)
        return energy_true, energy, weight[:, None] * migration


@dataclass
class _View:
    """A run as it sees the source."""

    run: Run
    offset: float
    band: Range
    first_row: int


class ObservationsData(InstrumentData):
    """Observations, with any ``psf`` that is to replace their own."""

    def __init__(self, observations: Any, psf: Any = None) -> None:
        self.observations = (
            [observations] if isinstance(observations, Observation) else list(observations)
        )
        if not self.observations:
            raise ValueError("there are no observations")
        self.psf = psf
        use_installed_leap_seconds()  # Before Gammapy reads any time in UTC.
        timed = [o for o in self.observations if len(o.gti.table)]
        if not timed:
            raise ValueError("the observations have no good time intervals")
        self.clock = Clock.starting_at(timed[0].gti.time_start, "GTI")

    @cached_property
    def runs(self) -> list[Run]:
        return [Run(observation, self.clock) for observation in self.observations]

    def _prepare_survey(self) -> None:
        self.runs  # noqa: B018

    def _contents(self) -> list[Any]:
        arrays = [a for r in self.runs for a in (r.aeff.data, *r.gti, *(r.photons or {}).values())]
        return arrays + contents(self.psf, [""])

    def _views(self, selection: Selection) -> tuple[list[_View], Range]:
        """The runs that see the source, in time order, and the energy range of the flux."""
        position = selection.needs_position("the exposure of observations")
        views, unseen, first_row = [], [], 0
        for run in self.runs:
            offset = float(run.pointing.separation(*position))
            try:
                irf_offset(run.aeff, offset)
                if run.duration:
                    views.append(_View(run, offset, run.safe_range, first_row))
            except OutsideFieldOfView as error:
                unseen.append((run.obs_id, error))
            first_row += 0 if run.photons is None else run.photons["time"].size
        if not views:
            raise OutsideFieldOfView(f"{unseen[0][1]} (observation {unseen[0][0]}, and all others)")
        if unseen:
            ids = ", ".join(str(obs_id) for obs_id, _ in unseen)
            warn(f"the position is outside the field of view of observations {ids}, left out")

        safe = np.array([view.band for view in views])
        # The default is safe in every run: then no change of threshold can pass for variability.
        low, high = selection.range_or((float(safe[:, 0].max()), float(safe[:, 1].min())))
        views = [replace(v, band=(max(v.band[0], low), min(v.band[1], high))) for v in views]
        if empty := [str(v.run.obs_id) for v in views if v.band[0] >= v.band[1]]:
            if len(empty) == len(views):
                raise ValueError(
                    "energy_edges lie outside the safe range of the observations, "
                    f"{safe.min() / 1e6:.3g} to {safe.max() / 1e6:.3g} TeV"
                )
            warn(
                f"observations {', '.join(empty)} have no safe energies in range, and are left out"
            )
        views = sorted((v for v in views if v.band[0] < v.band[1]), key=lambda v: v.run.gti[0][0])
        if raised := [v.band[0] for v in views if v.band[0] > 1.001 * low]:
            note(
                f"{len(raised)} of {len(views)} observations start at a higher safe energy (up to "
                f"{max(raised) / 1e6:.3g} TeV); their flux is extrapolated with spectral_model"
            )
        for a, b in pairwise(view.run for view in views):
            if a.gti[1][-1] > b.gti[0][0] + OVERLAP_TOLERANCE:
                raise ValueError(f"observations {a.obs_id} and {b.obs_id} overlap in time")
        return views, (low, high)

    def timeline(self, selection: Selection) -> Timeline:
        """The exposure alone."""
        views, flux_range = self._views(selection)
        parts = []
        for view in views:
            area = view.run.response(selection, view.offset, view.band, flux_range)[2].sum()
            parts.append(_amounts(view.run.gti, exposure=area))
        return self._join(parts)

    def _join(self, parts: list[dict[str, np.ndarray]]) -> Timeline:
        amounts = stack(parts)
        amounts = {name: values[amounts["exposure"] > 0] for name, values in amounts.items()}
        ramp = Ramp(amounts.pop("start"), amounts.pop("stop"), amounts.pop("exposure"))
        timeline = Timeline(self.clock, ramp, amounts=amounts)
        if "contained" not in amounts:
            return timeline
        containment = float(amounts["contained"].sum() / ramp.total)
        breaks = np.array([part["start"][0] for part in parts[1:]])
        return replace(timeline, containment=containment, background_breaks=breaks)

    def _aperture(self, view: _View, selection: Selection) -> Aperture:
        run, position = view.run, selection.needs_position("an aperture")
        if self.psf is not None and run.aeff.is_pointlike:
            raise ValueError("point-like IRFs hold for their RAD_MAX cut only: give no psf")
        psf = run.psf if self.psf is None else self.psf
        if psf is None:
            raise ValueError(f"{run.name} has no PSF; load it, or give one as psf")
        psfs = for_types(psf, [""], selection.containment, position, view.offset)
        label = f"obs {run.obs_id}"
        return Aperture(
            position, psfs, selection.containment, view.band, selection.region, label=label
        )

    def _extract(self, selection: Selection) -> Extraction:
        views, flux_range = self._views(selection)
        photon_parts: list[Photons] = []
        parts, apertures, predicted, excess = [], [], [], []
        bands = energy_grid(flux_range)[0][::2]
        bands[-1] = flux_range[1]
        for view in views:
            run = view.run
            if run.photons is None:
                raise ValueError(f"{run.name} has no events")
            run.check_livetime()
            aperture = self._aperture(view, selection)
            energy_true, energy, area = run.response(selection, view.offset, view.band, flux_range)
            contained = area * aperture.containment(aperture.psfs[""], energy_true, energy)
            photons = in_aperture(run.photons, aperture, selection.reach)
            photon_parts.append(photons | {"row": photons["row"] + view.first_row})
            apertures.append(aperture)
            areas = {"exposure": area.sum(), "contained": contained.sum()}
            if not selection.measure_background:
                parts.append(_amounts(run.gti, **areas))
                continue
            off = measure_background(
                run.photons, run.gti, run.pointing, run.target, aperture, selection.exclusion
            )
            parts.append(_amounts(off.intervals, **areas) | off.amounts)
            predicted.append(run.duration * _in_bands(contained.sum(axis=0), view.band, bands))
            on = np.histogram(photons["energy"][photons["inside"]], bands)[0]
            excess.append(on - np.histogram(off.energy, bands, weights=off.weight)[0])
        if predicted:
            _add_steady_source(parts, np.array(predicted), np.array(excess))
        meta = {"instrument": "DL3", "obs_ids": [str(view.run.obs_id) for view in views]}
        return Extraction(stack(photon_parts), self._join(parts), flux_range, apertures, None, meta)


def _in_bands(values: np.ndarray, band: Range, bands: np.ndarray) -> np.ndarray:
    """Amounts in the fine bins of ``band``, shared out between the edges ``bands``."""
    below = np.append(0.0, np.cumsum(values))
    return np.diff(np.interp(np.log(bands), np.log(energy_grid(band)[0]), below))


def _add_steady_source(
    parts: list[dict[str, np.ndarray]], predicted: np.ndarray, excess: np.ndarray
) -> None:
    """Give each run's intervals their share of a steady source with the measured spectrum."""
    shares = steady_shares(predicted, excess)
    for part, share in zip(parts, shares, strict=True):
        duration = part["stop"] - part["start"]
        part["steady"] = share * duration / duration.sum()
    seen = predicted.sum(axis=1) > 0
    bias = shares[seen] / predicted.sum(axis=1)[seen]
    background = sum(part["background"].sum() for part in parts)
    if excess.sum() > max(200, 10 * np.sqrt(background)) and bias.max() > 1.3 * bias.min():
        warn(
            "the photons' spectrum is not that of spectral_model, which biases the flux of one "
            f"run against another by a factor of up to {bias.max() / bias.min():.1f}; the search "
            "allows for this, but for fluxes set spectral_model"
        )


def _amounts(intervals: Intervals, **rates: float) -> dict[str, np.ndarray]:
    start, stop = intervals
    return {"start": start, "stop": stop} | {k: rate * (stop - start) for k, rate in rates.items()}
