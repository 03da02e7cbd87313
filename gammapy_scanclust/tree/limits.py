"""What would have been found: the flux at which most flares of a given length raise an alarm.

Box flares are put among simulated steady photons, and searched for as the tree's own were. Only
a part of a long period is simulated, and the threshold is raised for the trials of the rest.
"""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy.special import log_ndtr

from ..core.methods import method_for
from ..core.probability import to_sigma
from ..core.search import Settings, search
from ..core.ticks import Sample, among_field_events
from ..exposure.clock import DAY
from ..exposure.intervals import RunningTotal, intersect
from ..notes import warn
from ..utils.checks import checked_seed, in_unit, positive_integer
from ..utils.parallel import with_progress
from .columns import table_with_descriptions
from .data import TreeData
from .flare_table.marks import WeightDistributions
from .flare_table.printing import duration_text

# The simulated part is at least this many flares long, and has at least so many events.
FLARES_IN_PART, LEAST_IN_PART = 30, 300
# No flare is simulated with more photons than so many, plus ten times the steady ones within it.
MOST_PHOTONS = 10_000
# A flare must last this many ticks of the clock or bins of the exposure.
LEAST_CELLS = 4
ROUND_DURATIONS = np.array([1e-4, 1e-3, 0.01, 0.1, 1, 10, 60, 600, 3600, DAY, 10 * DAY, 100 * DAY])
# Longer flares are slow to simulate, and are left out unless they are asked for.
MOST_STEADY_EVENTS = 300
# A shortened exposure is even within each joined run, which hides its gaps. A limit holds if a
# flare lasts for so many runs, in all but this share of the period.
RUNS_IN_FLARE, MOST_BLURRED = 4, 0.05

DESCRIPTIONS = {
    "duration": "Length of a flare of constant flux",
    "observed": "Share of the period that the limit covers; the rest is in longer gaps",
}


class _Injector:
    """Flares of one ``duration``, at random times in which the source was observed."""

    def __init__(self, tree: TreeData, duration: float, rng: np.random.Generator) -> None:
        self.tree, self.duration, self.rng = tree, duration, rng
        timeline, n = tree.in_time(), int(tree.clusters["counts"][0])
        stretches = timeline.stretches(duration)
        self.observed = np.sum(stretches[1] - stretches[0]) / (timeline.stop - timeline.start)
        inner = np.array([timeline.start + duration / 2]), np.array([timeline.stop - duration / 2])
        start, stop, _ = intersect(stretches, inner)
        start, stop = (start, stop) if start.size else stretches
        self.centres = RunningTotal(start, stop, stop - start)
        shares, exposures = self._places(200)
        self.part = min(
            max(FLARES_IN_PART * shares.mean(), shares.max(), LEAST_IN_PART / max(n, 1)), 1
        )
        self.steady, self.typical = n * float(shares.mean()), float(np.median(exposures))
        self.marks = WeightDistributions.of(tree)
        self.is_automatic = tree.record.settings.n_tol == "auto"
        self.settings = self._settings(n)

    def _places(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The share of the domain, and the contained exposure, of flares at random times."""
        timeline = self.tree.in_time()
        middle = self.centres.time_at(self.centres.total * self.rng.random(size))
        span = middle - self.duration / 2, middle + self.duration / 2
        return timeline.domain.between(*span) / timeline.domain.total, timeline.contained(*span)

    def _steady_weights(self, size: int) -> np.ndarray | None:
        weights = self.tree.weights
        return None if weights is None or not weights.size else self.rng.choice(weights, size)

    def _settings(self, n: int) -> Settings:
        """Those of the search that can raise an alarm, with the same bar for a flare."""
        record, method = self.tree.record, self.tree.method
        n_tol = method.first_n_tol() if self.is_automatic else record.n_tol
        n_sigma = record.settings.n_sigma
        if self.part < 1:
            log_p = method.critical_log_p(log_ndtr(-n_sigma), method.whole, n_tol) + np.log(
                self.part
            )
            size = round(n * self.part)
            own = method_for(size, self._steady_weights(size))
            n_sigma = max(n_sigma, float(to_sigma(own.log_false_alarm(log_p, own.whole, n_tol))))
        return Settings(n_sigma, n_tol, False, record.settings.steps_per_decade)

    def is_found(self, flux: float, share: float, exposure: float) -> bool:
        rng, timeline, share = self.rng, self.tree.in_time(), min(share / self.part, 1.0)
        n_steady = rng.poisson(self.tree.clusters["counts"][0] * self.part)
        n_flare = rng.poisson(min(flux * exposure, 10 * (MOST_PHOTONS + 10 * self.steady)))
        start = rng.uniform(0, 1 - share)
        x = np.append(rng.random(n_steady), start + share * rng.random(n_flare))
        order = np.argsort(x)
        weights = self._steady_weights(x.size)
        if weights is not None:
            if self.marks:
                weights[n_steady:] = self.marks.of_source(n_flare, rng)
            weights = weights[order]
        sample, length = Sample.exact(x[order]), 1.0
        if timeline.field_event:
            n_field = self.part * timeline.domain.total / timeline.field_event
            counts = rng.poisson(n_field * np.diff(sample.x, prepend=0, append=1)).cumsum()
            sample, length = among_field_events(counts.astype(float), 1.0)
        found = search(sample, 0.0, length, self.settings, 1, weights, self.is_automatic).columns
        first, before = found["first_event"][1:], np.append(0, np.cumsum(order >= n_steady))
        return bool(np.any(before[first + found["counts"][1:]] > before[first]))

    def flux_for(self, efficiency: float, n_sim: int, progress: bool) -> float:
        """By stochastic approximation: the flux falls after a find, and rises after a miss."""
        photons = 2 + 2 * np.sqrt(self.steady)
        while (
            np.mean(
                [
                    self.is_found(photons / self.typical, *p)
                    for p in zip(*self._places(8), strict=True)
                ]
            )
            < 0.9 * efficiency
        ):
            photons *= 1.5
            if photons > MOST_PHOTONS + 10 * self.steady:
                return np.inf
        log_flux = [np.log(photons / self.typical)]
        places = np.transpose(self._places(n_sim))
        for k, place in enumerate(with_progress(places, "limit" * progress)):
            miss = efficiency - self.is_found(np.exp(log_flux[-1]), *place)
            log_flux.append(log_flux[-1] + miss * 3 / (k + 10) ** 0.75)
        return float(np.exp(np.mean(log_flux[n_sim // 5 :])))


def _least_duration(tree: TreeData) -> float:
    return LEAST_CELLS * max(tree.record.tick, tree.in_time().resolution)


def round_durations(tree: TreeData, number: int) -> np.ndarray:
    """Up to ``number`` lengths in seconds that suit the tree, the longest last."""
    timeline, n = tree.in_time(), max(tree.clusters["counts"][0], 1)
    start, stop = timeline.stretches()
    good = np.sum(stop - start)
    longest = min((timeline.stop - timeline.start) / 4, good / 2, good * MOST_STEADY_EVENTS / n)
    fitting = (longest >= ROUND_DURATIONS) & (_least_duration(tree) <= ROUND_DURATIONS)
    return ROUND_DURATIONS[fitting][-number:]


def _warn_if_shortened(tree: TreeData, seconds: np.ndarray) -> None:
    timeline = tree.in_time()
    runs = (timeline.exposure.stop - timeline.exposure.start)[timeline.joined]
    allowed = MOST_BLURRED * (timeline.stop - timeline.start)
    blurred = [s for s in seconds if runs[RUNS_IN_FLARE * runs > s].sum() > allowed]
    if blurred:
        warn(
            "this tree was stored with a shortened exposure, which hides its short gaps, so the "
            f"limit and the observed share are wrong for {', '.join(map(duration_text, blurred))}; "
            "run the estimator again to get them right"
        )


def limit_table(
    tree: TreeData, durations: Any, efficiency: float, n_sim: int, seed: int, progress: bool = False
) -> Table:
    timeline = tree.in_time()
    period, least = timeline.stop - timeline.start, _least_duration(tree)
    seconds = (
        round_durations(tree, 3)
        if durations is None
        else in_unit("durations", durations, "s").ravel()
    )
    if np.any((seconds <= 0) | (seconds < least) | (seconds > period / 2)):
        raise ValueError(
            f"durations must be above {least:.3g} s, for the clock and the exposure to resolve "
            f"them, and at most half of the period, which is {period / 2:.6g} s"
        )
    if not (isinstance(efficiency, float) and 0.1 <= efficiency <= 0.95):
        raise ValueError(f"efficiency must be a fraction from 0.1 to 0.95, not {efficiency!r}")
    if positive_integer("n_sim", n_sim) < 100:
        raise ValueError(f"n_sim must be at least 100, not {n_sim}")
    checked_seed(seed)
    _warn_if_shortened(tree, seconds)
    injectors = [_Injector(tree, duration, np.random.default_rng(seed)) for duration in seconds]
    name = f"{timeline.quantity}_ul"
    columns = {
        "duration": (seconds * u.s).to(u.day),
        name: np.array([i.flux_for(efficiency, n_sim, progress) for i in injectors])
        / timeline.unit,
        "observed": np.array([injector.observed for injector in injectors]),
    }
    words = {name: f"Rise above the steady level that is found in {efficiency:.0%} of cases"}
    meta = tree.provenance | {"efficiency": efficiency, "n_sim": int(n_sim), "seed": seed}
    return table_with_descriptions(columns, DESCRIPTIONS | words, meta)
