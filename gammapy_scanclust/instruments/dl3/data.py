"""Gammapy Observations of Cherenkov telescopes: CTA, H.E.S.S., MAGIC, VERITAS."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.data import Observation, Observations

from ...exposure.amounts import Amounts
from ...exposure.clock import Clock, use_installed_leap_seconds
from ...exposure.intervals import Intervals, RunningTotal
from ...exposure.timeline import Timeline
from ...io.errors import naming_in_errors
from ...notes import note, recording, warn
from ...record.run import DL3, Origin
from ...selection.accounting import APERTURE, EventAccount
from ...selection.aperture import Aperture, Photons
from ...selection.epochs import Epoch
from ...selection.photon_lists import (
    describe_directions,
    describe_energies,
    field_sample,
    in_aperture,
    in_energy_range,
    stack,
)
from ...selection.psf import OutsideFieldOfView, contents, for_types, irf_offset
from ...selection.selection import Selection, energy_grid
from ...utils.checks import checked_weights
from ..base import InstrumentData
from ..extraction.parts import ExposureChecks, Extraction, FileFacts, KnownResponse, Weighting
from ..sky_photons import SkyPhotons
from .background import (
    background_spectrum,
    in_bands,
    measure_background,
    report_idle_exclusion,
    steady_shares,
)
from .run import Range, Run, good_time_of, refuse_overlap
from .sky_photons import field_of_runs
from .store import is_dl3, read_observations
from .weights import add_own_weights, add_weighted_amounts, run_odds


@dataclass
class _View:
    """A run as it sees the source."""

    run: Run
    offset: float
    band: Range
    first_row: int


class ObservationsData(InstrumentData):
    """Observations, with any ``psf`` that is to replace their own."""

    name = "DL3"
    sees_catalog_energies = False
    options = frozenset({"obs_ids", "exclude"})

    def __init__(self, observations: Any, psf: Any = None) -> None:
        self.observations = (
            [observations] if isinstance(observations, Observation) else list(observations)
        )
        if not self.observations:
            raise ValueError("there are no observations")
        self.psf = psf
        use_installed_leap_seconds()  # Before Gammapy reads any time in UTC.
        if not (timed := [gti for gti in map(good_time_of, self.observations) if len(gti.table)]):
            raise ValueError("the observations have no good time intervals")
        self.clock = Clock.starting_at(timed[0].time_start, "GTI")

    @classmethod
    def recognises(cls, path: Path, options: Mapping[str, Any]) -> bool:
        return is_dl3(path)

    @classmethod
    def from_files(
        cls, paths: Sequence[Path], options: Mapping[str, Any], targets: SkyCoord | None
    ) -> Self:
        return cls(read_observations(paths, options.get("obs_ids"), targets))

    @classmethod
    def from_gammapy(cls, data: Any, exposure: Any, psf: Any) -> Self | None:
        is_list = isinstance(data, list | tuple) and all(isinstance(o, Observation) for o in data)
        if not is_list and not isinstance(data, Observation | Observations):
            return None
        if exposure is not None:
            raise ValueError(f"{type(data).__name__} has its own exposure; give none")
        return cls(data, psf)

    @cached_property
    def runs(self) -> list[Run]:
        runs = []
        for observation in self.observations:
            with (
                naming_in_errors(f"observation {observation.obs_id}"),
                recording(quiet=True) as remarks,
            ):
                runs.append(Run(observation, self.clock))
            runs[-1].remarks = remarks
        return runs

    def column(self, name: str) -> np.ndarray:
        self.columns = stack([run.columns for run in self.runs if run.photons])
        return super().column(name)

    def prepare_survey(self) -> None:
        self.runs  # noqa: B018

    def contents(self) -> list[Any]:
        return [[run.contents() for run in self.runs], self.clock, contents(self.psf, [""])]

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
        if not views and not unseen:
            raise ValueError("the observations have no good time")
        if not views:
            raise OutsideFieldOfView(f"{unseen[0][1]} (observation {unseen[0][0]}, and all others)")
        if unseen:
            ids = ", ".join(str(obs_id) for obs_id, _ in unseen)
            warn(f"the position is outside the field of view of observations {ids}, left out")

        safe = np.array([view.band for view in views])
        low, high = selection.range_or(_default_range([view.run for view in views], selection))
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
        for remark in (remark for view in views for remark in view.run.remarks):
            warn(remark)
        if raised := [v.band[0] for v in views if v.band[0] > 1.001 * low]:
            note(
                f"{len(raised)} of {len(views)} observations start at a higher safe energy (up to "
                f"{max(raised) / 1e6:.3g} TeV); their flux is extrapolated with spectral_model"
            )
        refuse_overlap(view.run for view in views)
        return views, (low, high)

    def searched_energies(self, selection: Selection) -> Range:
        with recording(quiet=True):
            return self._views(selection)[1]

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
        running = RunningTotal(amounts.pop("start"), amounts.pop("stop"), amounts.pop("exposure"))
        timeline = Timeline(self.clock, running, amounts=Amounts.from_columns(running, amounts))
        if "contained" not in amounts:
            return timeline
        containment = float(amounts["contained"].sum() / running.total)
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
            position, psfs, selection.aperture_fraction, view.band, selection.region, label=label
        )

    def select(self, selection: Selection) -> Extraction:
        views, flux_range = self._views(selection)
        photon_parts: list[Photons] = []
        parts, apertures, predicted, excess, offs, odds, epochs = [], [], [], [], [], [], []
        bands = energy_grid(flux_range)[0][::2]
        bands[-1] = flux_range[1]
        for view in views:
            run = view.run
            aperture = self._aperture(view, selection)
            if selection.weights is True and not aperture.is_round:
                raise ValueError(
                    "weights=True for observations needs no region, or a circle around the source"
                )
            run.check_covers(aperture)
            energy_true, energy, area = run.response(selection, view.offset, view.band, flux_range)
            contained = area * aperture.containment(aperture.psfs[""], energy_true, energy)
            photons = in_aperture(run.events, aperture, selection.reach)
            photon_parts.append(photons | {"row": photons["row"] + view.first_row})
            apertures.append(aperture)
            areas = {"exposure": area.sum(), "contained": contained.sum()}
            epochs.append(Epoch(run.gti[0][0], view.band, energy_true, contained))
            if not selection.measure_background:
                parts.append(_amounts(run.gti, **areas))
                continue
            off = measure_background(run, aperture, selection.exclusion)
            parts.append(_amounts(off.intervals, **areas) | off.amounts)
            epochs[-1] = epochs[-1]._replace(background=background_spectrum(off, aperture))
            offs.append(off._replace(row=off.row + view.first_row))
            if selection.weights is True:
                odds.append(run_odds(aperture, energy_true, area, off, run.duration))
            predicted.append(run.duration * in_bands(contained.sum(axis=0), view.band, bands))
            on = np.histogram(photons["energy"][photons["inside"]], bands)[0]
            excess.append(on - np.histogram(off.energy, bands, weights=off.weight)[0])
        if predicted:
            report_idle_exclusion([view.run for view in views], selection.exclusion)
            _add_steady_source(parts, np.array(predicted), np.array(excess))
        model = None
        if selection.weights is True:
            model = add_own_weights(parts, photon_parts, offs, odds, bands)
        elif selection.weights:
            column = self.column(selection.weights)
            used = np.concatenate([off.row[off.weight > 0] for off in offs])
            checked_weights(
                f"the column {selection.weights}", np.append(column[used], 1), used.size + 1
            )
            weights = [np.where(off.weight > 0, column[off.row], 0.0) for off in offs]
            own = [np.nan_to_num(column[photons["row"]]) for photons in photon_parts]
            add_weighted_amounts(parts, photon_parts, own, offs, weights, predicted, bands)
        photons = stack(photon_parts)
        account = self._account(views, photons, apertures[0], flux_range, selection.has_energies)
        return Extraction(
            photons,
            self._join(parts),
            account,
            flux_range,
            apertures,
            FileFacts(Origin(DL3, obs_ids=tuple(str(view.run.obs_id) for view in views))),
            ExposureChecks(
                sample=field_sample(stack([view.run.events for view in views])),
                has_phase_cut=any(view.run.cuts.phase_share < 1 for view in views),
            ),
            KnownResponse(epochs=epochs),
            Weighting(model),
        )

    def whole_field(self, selection: Selection) -> SkyPhotons:
        band = selection.range_or(_default_range(self.runs, selection))
        return field_of_runs(self.runs, self.psf, self.clock, band, selection)

    def _account(
        self, views: list[_View], photons: Photons, aperture: Aperture, band: Range, is_chosen: bool
    ) -> EventAccount:
        """From the events of all observations to the ``photons`` that are inside."""
        used = [view.run.events for view in views]
        account = EventAccount(sum(run.events["time"].size for run in self.runs if run.photons))
        account = account.after(
            "observations", sum(events["time"].size for events in used), str, is_chosen=True
        )

        def energies() -> str:
            return describe_energies(stack(used)["energy"], band)

        for name, bands in (
            ("energy", [band] * len(views)),
            ("safe energy", [v.band for v in views]),
        ):
            left = sum(map(np.count_nonzero, map(in_energy_range, used, bands)))
            account = account.after(name, left, energies, is_chosen)
        inside = int(np.count_nonzero(photons["inside"]))
        return account.after(APERTURE, inside, lambda: describe_directions(stack(used), aperture))


def _default_range(runs: list[Run], selection: Selection) -> Range:
    """The energies that are safe in every run: then no threshold can pass for variability.

    Where that would leave nothing beside an edge that the user gave, it is those safe in any.
    """
    lows, highs = np.transpose([run.safe_range for run in runs])
    low, high = max(min(run.lowest_energy for run in runs), lows.max()), highs.min()
    if selection.weights:  # Each run is weighed within its own range.
        low, high = min(max(run.lowest_energy, run.safe_range[0]) for run in runs), highs.max()
    asked = selection.energy_range or (0.0, np.inf)
    return float(low if low < asked[1] else lows.min()), float(
        high if high > asked[0] else highs.max()
    )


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
