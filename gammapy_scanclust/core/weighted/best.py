"""The most significant cluster of weighted events, without the rest of the tree."""

from typing import Any

import numpy as np

from ..jit import kernel
from ..linking import fill_candidates
from ..probability import LOG_P_CEILING, squared_sigma_floor
from ..pruning import Stretch
from .edges import MOST_GAIN, Peak, trimmed
from .linking import weighted_thresholds
from .probability import log_weighted_probability, may_be_significant
from .weights import Weights


@kernel
def best_cluster(
    low: np.ndarray,
    high: np.ndarray,
    weights: Weights,
    unit: np.ndarray,
    n_tol: int,
    limit: float,
    tightest: float = -np.inf,
) -> Peak:
    """The best cluster after trimming. Its ``log_p`` is 0 unless it is below ``limit``.

    The events lie in cells of one width, from ``low`` to ``high``, within 0 to 1. Candidates are
    screened by their summed weight, which can miss a strong cluster of light events. So the screen
    follows the best log P only down to ``tightest``.
    """
    n = low.size
    gaps = weighted_thresholds(low, weights.level, unit, n_tol)
    first, last = np.empty(n, np.int32), np.empty(n, np.int32)
    count = fill_candidates(gaps, first, last, np.empty(n, np.int32), np.empty(n))
    best, bar = -1, min(limit + MOST_GAIN, LOG_P_CEILING)
    floor = squared_sigma_floor(bar)
    total, squares = weights.total, weights.squares
    for c in range(count - 1, -1, -1):
        i: Any = np.int64(first[c])
        j: Any = np.int64(last[c])
        sums = total[j + 1] - total[i], squares[j + 1] - squares[i], total[n], squares[n]
        if may_be_significant(*sums, high[j] - low[i], floor):
            log_p = log_weighted_probability(weights, i, j, 0, n - 1, high[j] - low[i], bar)
            if log_p < 0.0:
                best, bar, floor = c, log_p, squared_sigma_floor(max(log_p, tightest))
    if best < 0:
        return Peak(0.0, 0, 0)
    i, j = np.int64(first[best]), np.int64(last[best])
    peak = trimmed(low, high, weights, (i, j), Stretch(0, n - 1, 1.0))
    return peak if peak.log_p < limit else Peak(0.0, peak.first, peak.last)
