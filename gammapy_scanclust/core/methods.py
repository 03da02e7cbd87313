"""The two methods behind one interface: the paper's, and that for weighted events."""

import numpy as np

from .calibration import critical_log_p, log_false_alarm, trials_for
from .jit import with_numpy_memory
from .linking import Candidates, critical_thresholds
from .probability import log_scan_probability
from .pruning import Stretch, prune
from .ticks import Sample
from .tolerance import LEAST_FIRST_N_TOL, safe_n_tol
from .weighted.calibration import (
    TailPolynomial,
    tail_polynomial,
    weighted_critical_log_p,
    weighted_false_alarm,
    weighted_trials_for,
)
from .weighted.linking import weighted_thresholds
from .weighted.probability import log_weighted_probability
from .weighted.pruning import prune_weighted
from .weighted.weights import (
    Weights,
    count_levels,
    effective_counts,
    levels_of,
    linking_units,
    summed,
)

# The first and last event of a cluster.
Span = tuple[int, int]


def _indexed_among_all(within: slice, survivors: np.ndarray) -> np.ndarray:
    """The survivors of a part of the candidates, with their indices among all."""
    survivors["candidate"] += within.start
    return survivors


class Method:
    """The paper's method, in which every event counts alike."""

    weights: Weights | None = None

    def __init__(self, n_events: int) -> None:
        self.whole: Span = (0, n_events - 1)

    def safe_n_tol(self, span: Span, least: int = 1) -> int:
        """An n_tol with which a flare of these events rarely splits."""
        return max(least, safe_n_tol(span[1] - span[0] + 1))

    def first_n_tol(self) -> int:
        """The n_tol of the search that can raise an alarm."""
        return self.safe_n_tol(self.whole, LEAST_FIRST_N_TOL)

    def thresholds(self, x: np.ndarray, n_tol: int, n_jobs: int, ladder: bool) -> np.ndarray:
        """For each gap, the threshold above which it is linked. Weights always use a ladder."""
        return critical_thresholds(x, n_tol, n_jobs, ladder)

    def prune(
        self,
        sample: Sample,
        candidates: Candidates,
        within: slice,
        root: Stretch,
        log_alpha: float,
        n_tol: int,
    ) -> np.ndarray:
        """The significant candidates among those ``within`` a root, as an array of `SURVIVOR`."""
        counts = root.last - root.first + 1
        events = sample.low, sample.high, candidates.first[within], candidates.last[within]
        survivors = prune(*events, counts, root.length, log_alpha, trials_for(n_tol), 1)
        return _indexed_among_all(within, survivors)

    def log_scan_probability(self, span: Span, parent: Span, share: float) -> float:
        """The log chance of a cluster that covers ``share`` of its parent, before trials."""
        return log_scan_probability(span[1] - span[0] + 1, parent[1] - parent[0] + 1, share, 0.0)

    def log_false_alarm(self, log_p: float, parent: Span, n_tol: int) -> float:
        """That chance after the trials within the parent."""
        return log_false_alarm(log_p, parent[1] - parent[0] + 1, trials_for(n_tol))

    def critical_log_p(self, log_alpha: float, parent: Span, n_tol: int) -> float:
        """The inverse of `log_false_alarm`."""
        return critical_log_p(log_alpha, parent[1] - parent[0] + 1, trials_for(n_tol))


class WeightedMethod(Method):
    """The method for events that have these levels of weight."""

    weights: Weights

    def __init__(self, level: np.ndarray) -> None:
        super().__init__(level.size)
        self.weights = with_numpy_memory(summed)(level)
        self.units = linking_units(count_levels(self.weights, *self.whole))

    def safe_n_tol(self, span: Span, least: int = 1) -> int:
        counts = count_levels(self.weights, *span)
        effective = effective_counts(counts, self.units)
        return round(max(least, safe_n_tol(round(effective))) * counts.sum() / effective)

    def thresholds(self, x: np.ndarray, n_tol: int, n_jobs: int, ladder: bool) -> np.ndarray:
        return with_numpy_memory(weighted_thresholds)(x, self.weights.level, self.units, n_tol)

    def prune(
        self,
        sample: Sample,
        candidates: Candidates,
        within: slice,
        root: Stretch,
        log_alpha: float,
        n_tol: int,
    ) -> np.ndarray:
        events = sample.low, sample.high, self.weights
        spans = candidates.first[within], candidates.last[within]
        rows = prune_weighted(*events, *spans, root, log_alpha, weighted_trials_for(n_tol))
        return _indexed_among_all(within, rows)

    def log_scan_probability(self, span: Span, parent: Span, share: float) -> float:
        return log_weighted_probability(self.weights, *span, *parent, share, 0.0)

    def _polynomial(self, parent: Span, n_tol: int) -> TailPolynomial:
        return tail_polynomial(count_levels(self.weights, *parent), weighted_trials_for(n_tol))

    def log_false_alarm(self, log_p: float, parent: Span, n_tol: int) -> float:
        return weighted_false_alarm(log_p, self._polynomial(parent, n_tol))

    def critical_log_p(self, log_alpha: float, parent: Span, n_tol: int) -> float:
        return weighted_critical_log_p(log_alpha, self._polynomial(parent, n_tol))


def method_for(n_events: int, weights: np.ndarray | None) -> Method:
    """The method for events with these positive weights. If they are all alike, the paper's."""
    if weights is None or n_events < 2 or not (level := levels_of(weights)).any():
        return Method(n_events)
    return WeightedMethod(level)
