"""Monte Carlo of the search on uniform samples: the distribution of Theta."""

import numpy as np

from gammapy_scanclust.core.jit import kernel
from gammapy_scanclust.core.linking import fill_candidates, link_range, link_workspace
from gammapy_scanclust.core.probability import (
    LOG_P_CEILING,
    log_scan_probability,
    may_exceed,
    squared_sigma_floor,
)

EVENTS_PER_BATCH = 500_000


@kernel
def least_log_p(spacings: np.ndarray, n_tol: int, ladder: bool = False) -> np.ndarray:
    """As `simulate_null`, for samples given as rows of the N + 1 gaps between start and stop."""
    n = spacings.shape[1] - 1
    x, gaps, work = np.empty(n), np.empty(n - 1), link_workspace(n, n_tol)
    first, last, open_first = np.empty(n, np.int32), np.empty(n, np.int32), np.empty(n, np.int32)
    open_threshold = np.empty(n)
    # For each cluster size, the least length that is known to lie above the ceiling.
    harmless = np.ones(n + 1)
    floor = squared_sigma_floor(LOG_P_CEILING)
    result = np.zeros(spacings.shape[0])
    for sample in range(result.size):
        total = 0.0
        for i in range(n):
            total += spacings[sample, i]
            x[i] = total
        scale = 1.0 / (total + spacings[sample, n])
        link_range(x, n_tol, ladder, 0, n - 1, work, gaps)
        for c in range(fill_candidates(gaps, first, last, open_first, open_threshold)):
            k = last[c] - first[c] + 1
            w = (x[last[c]] - x[first[c]]) * scale
            if w < harmless[k] and may_exceed(k, n, w, floor):
                log_p = log_scan_probability(k, n, w, LOG_P_CEILING)
                if log_p == 0.0 and w > 0.0:
                    harmless[k] = w
                result[sample] = min(result[sample], log_p)
    return result


def simulate_null(n: int, n_tol: int, n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """The least log scan probability over all clusters, in each of many uniform samples.

    It is 0 for a sample in which none lies below ``LOG_P_CEILING``.
    """
    batch = max(1, EVENTS_PER_BATCH // n)
    sizes = [min(batch, n_samples - done) for done in range(0, n_samples, batch)]
    # Summed exponential spacings are a sorted uniform sample, without the sort.
    return np.concatenate(
        [least_log_p(rng.standard_exponential((size, n + 1)), n_tol) for size in sizes]
    )
