"""The most likely edges of a weighted peak.

Linking takes in light events well beyond a flare, since a long window hardly notices them. So a
peak is trimmed to the stretch within it that fits best. That makes it more significant, which the
calibration allows for.
"""

from typing import NamedTuple

import numpy as np

from ..jit import kernel
from ..pruning import Stretch
from .probability import best_rise, log_weighted_probability
from .weights import LEVELS, Weights, count_levels, sum_of

# Trimming counts for no more than this in log P, so that few candidates need to be tried.
MOST_GAIN = 3.0


class Peak(NamedTuple):
    """A trimmed cluster: its log scan probability, and its first and last event."""

    log_p: float
    first: int
    last: int


@kernel
def _best_stretch(
    low: np.ndarray, high: np.ndarray, level: np.ndarray, gain: np.ndarray, rate: float
) -> tuple[int, int]:
    """The first and last of the events whose summed ``gain`` most exceeds ``rate`` times length."""
    best, first, last = -np.inf, 0, level.size - 1
    total, least, opening = 0.0, np.inf, 0
    for i in range(level.size):
        # Events that share a cell stay together.
        if (i == 0 or low[i] > low[i - 1]) and total - rate * (low[i] - low[0]) < least:
            least, opening = total - rate * (low[i] - low[0]), i
        total += gain[level[i]]
        closes = i == level.size - 1 or high[i + 1] > high[i]
        if closes and i > opening and total - rate * (high[i] - low[0]) - least > best:
            best, first, last = total - rate * (high[i] - low[0]) - least, opening, i
    return first, last


@kernel
def trimmed(
    low: np.ndarray,
    high: np.ndarray,
    weights: Weights,
    peak: tuple[int, int],
    parent: Stretch,
) -> Peak:
    """The best part of the cluster whose first and last event are ``peak``."""
    i, j = peak
    begin, end, length = parent
    around = count_levels(weights, begin, end)
    log_p = log_weighted_probability(weights, i, j, begin, end, (high[j] - low[i]) / length, 0.0)
    least, better = log_p - MOST_GAIN, log_p
    while better < 0.0:
        share = (high[j] - low[i]) / length
        rise = best_rise(count_levels(weights, i, j), around, share, 1.0)
        rate = sum_of(around, rise * LEVELS / (1 + share * rise * LEVELS)) / length
        events = slice(i, j + 1)
        first, last = _best_stretch(
            low[events], high[events], weights.level[events], np.log1p(rise * LEVELS), rate
        )
        share = (high[i + last] - low[i + first]) / length
        better = log_weighted_probability(weights, i + first, i + last, begin, end, share, log_p)
        if better < 0.0:
            i, j, log_p = i + first, i + last, better
    return Peak(max(log_p, least), i, j)
