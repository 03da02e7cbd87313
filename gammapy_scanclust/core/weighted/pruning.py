"""Removal of random clusters of weighted events: `pruning`, with the weighted test.

Peaks are also trimmed. The best candidate that narrowly fails is trimmed too, and tested again.
"""

from typing import Any

import numpy as np

from ..jit import kernel
from ..null import LOG_P_CEILING
from ..probability import squared_sigma_floor
from ..pruning import as_rows, effective_length
from .calibration import (
    WeightedTrials,
    tail_polynomial,
    weighted_critical_log_p,
    weighted_false_alarm,
)
from .edges import MOST_GAIN, trimmed
from .probability import log_weighted_probability, may_be_significant
from .weights import Weights, count_levels

# A surviving cluster as a parent: its first and last event and its length, its `tail_polynomial`,
# and its limit on log P.
Parent = tuple[tuple[int, int, float], tuple[float, float, float], float]


@kernel
def _as_parent(
    weights: Weights, i: int, j: int, length: float, log_alpha: float, trials: WeightedTrials
) -> Parent:
    polynomial = tail_polynomial(count_levels(weights, i, j), trials)
    return (i, j, length), polynomial, weighted_critical_log_p(log_alpha, polynomial)


@kernel
def _next_passing(
    low: np.ndarray,
    high: np.ndarray,
    weights: Weights,
    first: np.ndarray,
    last: np.ndarray,
    start: int,
    leftmost: int,
    parent: tuple[int, int, float],
    limit: float,
) -> tuple[int, float]:
    """The first candidate, from ``start`` down, whose log P is below ``limit``; and that.

    At a candidate that lies before the event ``leftmost``, or at -1, it stops with a log P of 0.
    """
    (begin, end, span), floor = parent, squared_sigma_floor(limit)
    total, squares = weights.total, weights.squares
    sums = total[end + 1] - total[begin], squares[end + 1] - squares[begin]
    for c in range(start, -1, -1):
        i: Any = np.int64(first[c])
        j: Any = np.int64(last[c])
        if j < leftmost:
            return c, 0.0
        share = (high[j] - low[i]) / span
        if may_be_significant(
            total[j + 1] - total[i], squares[j + 1] - squares[i], *sums, share, floor
        ):
            log_p = log_weighted_probability(weights, i, j, begin, end, share, limit)
            if log_p < 0.0:
                return c, log_p
    return -1, 0.0


@kernel
def _sharpened(
    low: np.ndarray,
    high: np.ndarray,
    weights: Weights,
    first: np.ndarray,
    last: np.ndarray,
    peak: int,
    peak_log_p: float,
    parent: Parent,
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
            low, high, weights, first, last, c - 1, leftmost, parent[0], parent[2]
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
    parent: Parent,
) -> tuple[int, float, float]:
    """A candidate as a survivor, with the probabilities that it has after trimming."""
    span: Any = np.int64(first[c]), np.int64(last[c])
    log_p = trimmed(low, high, weights, span, parent[0])[2]
    return c, log_p, weighted_false_alarm(log_p, parent[1])


@kernel
def _best_apart(
    first: np.ndarray,
    last: np.ndarray,
    near: list[tuple[int, float]],
    kept: list[tuple[int, float, float]],
    begins: tuple[int, int],
) -> int:
    """The best of the candidates ``near`` the limit that overlaps none of those ``kept``; or -1.

    Each list counts from its place in ``begins``.
    """
    best, best_log_p = -1, 0.0
    for k in range(begins[0], len(near)):
        c, log_p = near[k]
        is_free = log_p < best_log_p
        for m in range(begins[1], len(kept)):
            if not is_free:
                break
            is_free = first[kept[m][0]] > last[c] or last[kept[m][0]] < first[c]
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
    root: tuple[int, int, float],
    log_alpha: float,
    trials: WeightedTrials,
) -> np.ndarray:
    """The survivors within a ``root``, which is given by its first event, last event and length."""
    survivors = [(0, 0.0, 0.0) for _ in range(0)]
    near = [(0, 0.0) for _ in range(0)]
    # The surviving ancestors, each with the places where its own part of those two lists starts.
    chain = [(_as_parent(weights, root[0], root[1], root[2], log_alpha, trials), 0, 0)]
    events, c = (low, high, weights, first, last), first.size
    while chain:
        parent, own_survivors, own_near = chain[-1]
        span, polynomial, limit = parent
        # Reversed, the candidates come parents first and right to left.
        c, log_p = _next_passing(
            *events, c - 1, span[0], span, min(limit + MOST_GAIN, LOG_P_CEILING)
        )
        if log_p < limit:
            survivors.append((c, log_p, weighted_false_alarm(log_p, polynomial)))
            i: Any = np.int64(first[c])
            j: Any = np.int64(last[c])
            length = effective_length(high[j] - low[i], j - i + 1)
            chain.append(
                (_as_parent(weights, i, j, length, log_alpha, trials), len(survivors), len(near))
            )
        elif log_p < 0.0:
            near.append((c, log_p))
        else:
            c += 1
            while True:
                best = _best_apart(first, last, near, survivors, (own_near, own_survivors))
                peak = _as_peak(*events, best, parent) if best >= 0 else (0, 0.0, 0.0)
                if peak[1] >= limit:
                    break
                survivors.append(peak)
            del near[own_near:]
            chain.pop()
            if len(chain) and len(survivors) == own_survivors:
                best = _sharpened(*events, survivors[-1][0], survivors[-1][1], chain[-1][0])
                survivors[-1] = _as_peak(*events, best, chain[-1][0])
    return as_rows(survivors)
