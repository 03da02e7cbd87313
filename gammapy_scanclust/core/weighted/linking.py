"""Eq. 2 for weighted events: a window's length is divided by its weight, not by its gaps.

Many light events can lie between two that matter, so windows must be long. Their sizes therefore
grow in steps of a quarter, and the cost grows only as the logarithm of n_tol.
"""

import numpy as np

from ..jit import kernel
from ..linking import BLOCK

WINDOW_GROWTH = 1.25


@kernel
def _narrow(
    x: np.ndarray, units: np.ndarray, k: int, step: int, wider: np.ndarray, out: np.ndarray
) -> None:
    """Least length a unit, of each k-gap window and of the two wider ones that share an end.

    Those two suffice, since a window is the union of its first and its last k gaps.
    """
    right, right_units, shifted = x[k:], units[k:], wider[step:]
    for p in range(out.size):
        own = (right[p] - x[p]) / (right_units[p] - units[p])
        a, b = wider[p], shifted[p]
        held = a if a < b else b
        out[p] = own if own < held else held


@kernel
def _link(x: np.ndarray, level: np.ndarray, unit: np.ndarray, n_tol: int, out: np.ndarray) -> None:
    n = x.size
    reach = max(min(n_tol, n - 1), 1)
    block = min(max(BLOCK, 4 * reach), n)
    work = np.empty((4, block + 2 * reach + 8))
    padded, units, wider, narrower = work[0], work[1], work[2], work[3]
    for start in range(0, n - 1, max(block, 1)):
        size = min(block, n - 1 - start)
        before = 0.0
        for p in range(size + 2 * reach - 1):
            i = start + 1 - reach + p
            padded[p] = -np.inf if i < 0 else np.inf if i >= n else x[i]
            own = unit[level[i]] if 0 <= i < n else 1.0
            units[p] = before + own / 2  # The two end events of a window count half.
            before += own
        wider[: size + reach] = np.inf
        k, step = reach, 0
        while k > 1:
            _narrow(
                padded[reach - k :], units[reach - k :], k, step, wider, narrower[: size + k - 1]
            )
            wider, narrower = narrower, wider
            step = max(1, k - round(k / WINDOW_GROWTH))
            k -= step
        _narrow(padded[reach - 1 :], units[reach - 1 :], 1, step, wider, out[start : start + size])


@kernel
def weighted_thresholds(
    x: np.ndarray, level: np.ndarray, unit: np.ndarray, n_tol: int
) -> np.ndarray:
    """As `linking.critical_thresholds`, where an event counts for the ``unit`` of its ``level``."""
    out = np.empty(max(x.size - 1, 0))
    _link(x, level, unit, n_tol, out)
    return out
