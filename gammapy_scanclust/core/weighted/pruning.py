"""Removal of random clusters of weighted events: `pruning`, with the weighted test.

Peaks are also trimmed. The best candidate that narrowly fails is trimmed too, and tested again.
"""

from typing import Any, NamedTuple

import numpy as np

from ..jit import kernel
from ..probability import LOG_P_CEILING, squared_sigma_floor
from ..pruning import Stretch, Survivor, as_array, effective_length
from .calibration import (
    TailPolynomial,
    WeightedTrials,
    tail_polynomial,
    weighted_critical_log_p,
    weighted_false_alarm,
)
from .edges import MOST_GAIN, trimmed
from .probability import log_weighted_probability, may_be_significant
from .weights import Weights, count_levels


class _Parent(NamedTuple):
    """The root or a survivor, as the cluster against which those within it are tested.

    They must have a log scan probability below ``limit``, which allows for the ``trials``.
    """

    stretch: Stretch
    trials: TailPolynomial
    limit: float


class _Ancestor(NamedTuple):
    """A parent, and where its own part starts in the lists of survivors and of near misses."""

    parent: _Parent
    first_survivor: int
    first_miss: int


class _Tested(NamedTuple):
    """The index of a candidate, and its log scan probability before trimming."""

    candidate: int
    log_p: float


@kernel
def _as_parent(
    weights: Weights, stretch: Stretch, log_alpha: float, trials: WeightedTrials
) -> _Parent:
    polynomial = tail_polynomial(count_levels(weights, stretch.first, stretch.last), trials)
    return _Parent(stretch, polynomial, weighted_critical_log_p(log_alpha, polynomial))


@kernel
def _next_passing(
    low: np.ndarray,
    high: np.ndarray,
    weights: Weights,
    first: np.ndarray,
    last: np.ndarray,
    start: int,
    leftmost: int,
    parent: Stretch,
    limit: float,
) -> _Tested:
    """The first candidate, from ``start`` down, whose log P is below ``limit``.

    At a candidate that lies before the event ``leftmost``, or at -1, it stops with a log P of 0.
    """
    begin, end, span = parent
    floor = squared_sigma_floor(limit)
    total, squares = weights.total, weights.squares
    sums = total[end + 1] - total[begin], squares[end + 1] - squares[begin]
    for c in range(start, -1, -1):
        i: Any = np.int64(first[c])
        j: Any = np.int64(last[c])
        if j < leftmost:
            return _Tested(c, 0.0)
        share = (high[j] - low[i]) / span
        if may_be_significant(
            total[j + 1] - total[i], squares[j + 1] - squares[i], *sums, share, floor
        ):
            log_p = log_weighted_probability(weights, i, j, begin, end, share, limit)
            if log_p < 0.0:
                return _Tested(c, log_p)
    return _Tested(-1, 0.0)


@kernel
def _sharpened(
    low: np.ndarray,
    high: np.ndarray,
    weights: Weights,
    first: np.ndarray,
    last: np.ndarray,
    peak: int,
    peak_log_p: float,
    parent: _Parent,
) -> int:
    """The most significant candidate within a peak, unless another passes beside it.

    The first candidate to pass is the widest that can, so it only just passes, and its light
    events carry it well beyond the flare.
    """
    best, best_log_p, c = peak, peak_log_p, peak
    leftmost: Any = np.int64(first[peak])
    least_last, greatest_first = last[peak], first[peak]
    while True:
        c, log_p = _next_passing(
            low, high, weights, first, last, c - 1, leftmost, parent.stretch, parent.limit
        )
        if log_p == 0.0:
            break
        least_last, greatest_first = min(least_last, last[c]), max(greatest_first, first[c])
        if log_p < best_log_p:
            best, best_log_p = c, log_p
    is_alone = least_last >= first[best] and greatest_first <= last[best]
    return best if is_alone else peak


@kernel
def _as_peak(
    low: np.ndarray,
    high: np.ndarray,
    weights: Weights,
    first: np.ndarray,
    last: np.ndarray,
    c: int,
    parent: _Parent,
) -> Survivor:
    """A candidate as a survivor, with the probabilities that it has after trimming."""
    span: Any = np.int64(first[c]), np.int64(last[c])
    log_p = trimmed(low, high, weights, span, parent.stretch).log_p
    return Survivor(c, log_p, weighted_false_alarm(log_p, parent.trials))


@kernel
def _best_apart(
    first: np.ndarray,
    last: np.ndarray,
    misses: list[_Tested],
    survivors: list[Survivor],
    ancestor: _Ancestor,
) -> int:
    """The ancestor's best near miss that overlaps none of its survivors; or -1."""
    best, best_log_p = -1, 0.0
    for k in range(ancestor.first_miss, len(misses)):
        c, log_p = misses[k]
        is_free = log_p < best_log_p
        for m in range(ancestor.first_survivor, len(survivors)):
            if not is_free:
                break
            other = survivors[m].candidate
            is_free = first[other] > last[c] or last[other] < first[c]
        if is_free:
            best, best_log_p = c, log_p
    return best


@kernel
def prune_weighted(
    low: np.ndarray,
    high: np.ndarray,
    weights: Weights,
    first: np.ndarray,
    last: np.ndarray,
    root: Stretch,
    log_alpha: float,
    trials: WeightedTrials,
) -> np.ndarray:
    """The survivors among the candidates of a ``root``, as an array of `SURVIVOR`."""
    # Two empty lists whose types numba knows. A near miss fails, but may pass once it is trimmed.
    survivors = [Survivor(0, 0.0, 0.0) for _ in range(0)]
    misses = [_Tested(0, 0.0) for _ in range(0)]
    ancestors = [_Ancestor(_as_parent(weights, root, log_alpha, trials), 0, 0)]
    events = (low, high, weights, first, last)
    c = first.size
    while ancestors:
        ancestor = ancestors[-1]
        parent = ancestor.parent
        near_limit = min(parent.limit + MOST_GAIN, LOG_P_CEILING)
        # Reversed, the candidates come parents first and right to left.
        c, log_p = _next_passing(*events, c - 1, parent.stretch.first, parent.stretch, near_limit)
        if log_p < parent.limit:
            survivors.append(Survivor(c, log_p, weighted_false_alarm(log_p, parent.trials)))
            i: Any = np.int64(first[c])
            j: Any = np.int64(last[c])
            stretch = Stretch(i, j, effective_length(high[j] - low[i], j - i + 1))
            as_parent = _as_parent(weights, stretch, log_alpha, trials)
            ancestors.append(_Ancestor(as_parent, len(survivors), len(misses)))
        elif log_p < 0.0:
            misses.append(_Tested(c, log_p))
        else:
            # The parent has no more candidates, so this one waits for the ancestor above.
            c += 1
            while True:
                best = _best_apart(first, last, misses, survivors, ancestor)
                if best < 0:
                    break
                peak = _as_peak(*events, best, parent)
                if peak.log_p_scan >= parent.limit:
                    break
                survivors.append(peak)
            del misses[ancestor.first_miss :]
            ancestors.pop()
            is_peak = len(ancestors) > 0 and len(survivors) == ancestor.first_survivor
            if is_peak:
                above = ancestors[-1].parent
                best = _sharpened(*events, survivors[-1].candidate, survivors[-1].log_p_scan, above)
                survivors[-1] = _as_peak(*events, best, above)
    return as_array(survivors)
