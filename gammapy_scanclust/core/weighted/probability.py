"""The scan probability of a cluster of weighted events.

If the source rises by the factor 1 + a in a window that covers the share f of its parent, then

    log L = sum over the window of log(1 + a w) - sum over the parent of log(1 + f a w),

given the weights w. That needs no model of the background. At the best a, the chance that some
window of this length does as well is about

    P = exp(-log L) (Q (1 - f) / f + 1) / sqrt(2 pi J),

where Q sums (a w / (1 + a w))^2 over the window and J is the curvature of log L in log a. For
equal weights this is the formula of `probability`, with Stirling's approximation. For one event
of any weight it is of order 1, so one event is never a cluster.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import kernel
from .weights import LEVELS, N_LEVELS, Weights, count_levels

# Where the window holds its whole parent the best rise is infinite; this is as good.
MAX_LOG_RISE = 70.0


class _Moments(NamedTuple):
    """The sums of q and of q^2, where q is the chance that an event is due to the rise."""

    total: float
    squares: float


@kernel
def _moments(counts: np.ndarray, rise: float) -> _Moments:
    first = second = 0.0
    for c in range(N_LEVELS):
        if counts[c]:
            q = rise * LEVELS[c] / (1.0 + rise * LEVELS[c])
            first += counts[c] * q
            second += counts[c] * q * q
    return _Moments(first, second)


@kernel
def log_gain(counts: np.ndarray, rise: float) -> float:
    """The sum of log(1 + rise w) over events with these ``counts`` in each level."""
    total = 0.0
    for c in range(N_LEVELS):
        if counts[c]:
            total += counts[c] * math.log1p(rise * LEVELS[c])
    return total


@kernel
def best_rise(inside: np.ndarray, parent: np.ndarray, share: float, guess: float) -> float:
    """The rise that maximises log L, by Newton's method within a shrinking bracket."""
    low, high, log_rise = -np.inf, MAX_LOG_RISE, min(math.log(guess), MAX_LOG_RISE)
    for _ in range(100):
        seen, seen_squared = _moments(inside, math.exp(log_rise))
        expected, expected_squared = _moments(parent, share * math.exp(log_rise))
        if seen >= expected:
            low = log_rise
        else:
            high = log_rise
        slope = seen_squared / seen - expected_squared / expected
        if slope > 0.0:
            step = math.log(seen / expected) / slope
        else:
            step = 3.0 if low == log_rise else -3.0
        step = min(max(step, -3.0), 3.0)
        if abs(step) < 1e-7 or high - low < 1e-7:
            break
        log_rise = log_rise + step if low < log_rise + step < high else (low + high) / 2
    return math.exp(log_rise)


@kernel
def may_be_significant(
    total: float,
    squares: float,
    parent_total: float,
    parent_squares: float,
    share: float,
    squared_sigma: float,
) -> bool:
    """Whether the window's summed weight exceeds its mean by enough to be worth a fit."""
    excess = total - share * parent_total
    variance = min(share * parent_squares * (1.0 - share), squares * (1.0 - total / parent_total))
    return excess > 0.0 and excess * excess > squared_sigma * variance


@kernel
def log_weighted_probability(
    weights: Weights, first: int, last: int, begin: int, end: int, share: float, limit: float
) -> float:
    """Log scan probability of the events ``first`` to ``last`` among ``begin`` to ``end``.

    They cover ``share`` of that parent. The result is 0 wherever it would exceed ``limit``.
    """
    k = last - first + 1
    total = weights.total[last + 1] - weights.total[first]
    parent_total = weights.total[end + 1] - weights.total[begin]
    mean = share * parent_total
    if total <= mean or not 0.0 < share < 1.0:
        return 0.0
    if k < 0.2 * parent_total:
        # Equal weights of the same sum would do better, and the parent's term is nearly linear.
        ratio = total / (0.9 * mean)
        if k * (math.log(ratio) - 1.0 + 1.0 / ratio) + math.log(share) + 1.5 < -limit:
            return 0.0
    inside, parent = count_levels(weights, first, last), count_levels(weights, begin, end)
    rise = best_rise(inside, parent, share, (total / mean - 1.0) * k / total)
    log_ratio = log_gain(inside, rise) - log_gain(parent, share * rise)
    squared = _moments(inside, rise).squares
    curvature = max(2.0 * math.pi * (squared - _moments(parent, share * rise).squares), 1.0)
    log_p = math.log((squared * (1.0 - share) / share + 1.0) / math.sqrt(curvature)) - log_ratio
    return log_p if log_p < limit else 0.0
