"""Short range search (SRS) and its iteration over all thresholds (Pacciani 2018, eq. 2).

The gap between events j and j+1 is linked when some window (i, i+k), k <= n_tol, spans it and
has ``x[i+k] - x[i] < k * threshold``. Each gap therefore has one critical threshold, and the
clusters for all thresholds are the nodes of the Cartesian tree of those values.

A *ladder* tries only some sizes of window, each about a fifth below the last. Its cost grows as the
logarithm of n_tol, and its clusters are nearly the same.
"""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .jit import kernel

# Gaps linked at a time: the three work rows then fit a 32 kB level-1 cache.
BLOCK = 1024
# Each size of window in a ladder is smaller than the last by one part in this many.
LADDER_STEP = 5
MIN_GAPS_PER_THREAD = 100_000
# Multiplying by 1/k is faster than dividing, but rounds twice. Thresholds this close are equal.
SAME = 1.0 + 8 * np.finfo(np.float64).eps
# Floats whose bits, read as integers, differ by less than this may be the SAME.
NEAR_BITS = 32
# The mask that clears a float's sign, which makes -0.0 equal to 0.0.
NO_SIGN = 2**63 - 1


class Candidates(NamedTuple):
    """Every cluster of the iterated search, children before parents and left to right."""

    first: np.ndarray
    last: np.ndarray
    threshold: np.ndarray


@kernel
def _narrow(
    left: np.ndarray, right: np.ndarray, k: int, step: int, wider: np.ndarray, out: np.ndarray
) -> None:
    """Least mean gap of each k-gap window and of all wider windows that hold it.

    ``wider`` has that value for the windows of ``k + step`` gaps.
    """
    scale = 1.0 / k
    shifted = wider[step:]
    for p in range(out.size):
        own = (right[p] - left[p]) * scale
        a, b = wider[p], shifted[p]
        held = a if a < b else b
        out[p] = own if own < held else held


@kernel
def link_workspace(n_events: int, n_tol: int) -> np.ndarray:
    """Scratch rows for `link_range`."""
    return np.empty((3, min(BLOCK, n_events) + 2 * min(n_tol, n_events) + 8))


@kernel
def link_range(
    x: np.ndarray, n_tol: int, ladder: bool, begin: int, end: int, work: np.ndarray, out: np.ndarray
) -> None:
    """Write the critical thresholds of gaps ``begin`` to ``end - 1`` into ``out``."""
    n = x.size
    reach = min(n_tol, n - 1)
    padded, wider, narrower = work[0], work[1], work[2]
    for start in range(begin, end, BLOCK):
        size = min(BLOCK, end - start)
        # Infinite padding gives the windows that leave the sample an infinite length.
        for p in range(size + 2 * reach - 1):
            i = start + 1 - reach + p
            padded[p] = -np.inf if i < 0 else np.inf if i >= n else x[i]
        for p in range(size + reach):
            wider[p] = np.inf
        k, step = reach, np.int64(1)  # A literal would compile the loop twice.
        while k:
            result = narrower[: size + k - 1] if k > 1 else out[start : start + size]
            _narrow(padded[reach - k :], padded[reach:], k, step, wider, result)
            wider, narrower = narrower, wider
            step = np.int64(max(1, k // LADDER_STEP) if ladder else 1)
            k -= int(step)


def critical_thresholds(
    x: np.ndarray, n_tol: int, n_jobs: int = 1, ladder: bool = False
) -> np.ndarray:
    """For each gap of the sorted sample ``x``, the threshold above which it is linked."""
    out = np.empty(max(x.size - 1, 0))

    def link(span: tuple[int, int]) -> None:
        link_range(x, n_tol, ladder, *span, link_workspace(x.size, n_tol), out)

    n_threads = min(n_jobs, out.size // MIN_GAPS_PER_THREAD)
    if n_threads > 1:
        with ThreadPoolExecutor(n_threads) as pool:
            edges = [out.size * i // n_threads for i in range(n_threads + 1)]
            list(pool.map(link, pairwise(edges)))
    elif out.size:
        link((0, out.size))
    return out


def snap_to_grid(thresholds: np.ndarray, steps_per_decade: int) -> np.ndarray:
    """Raise each threshold to the last step that links it in the paper's descending scan."""
    top = thresholds.max(initial=0.0)
    snapped = np.zeros_like(thresholds)
    positive = thresholds > 0
    steps = np.ceil(steps_per_decade * np.log10(top / thresholds[positive])) - 1
    snapped[positive] = top * 10 ** (-steps / steps_per_decade)
    return snapped


@kernel
def fill_candidates(
    gaps: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    open_first: np.ndarray,
    open_threshold: np.ndarray,
) -> int:
    """One stack pass over the critical thresholds ``gaps``; returns the number of clusters.

    The clusters' thresholds overwrite the gaps that have been read, which saves a quarter of
    the memory. The ``open_`` arrays are scratch space, one longer than ``gaps``.
    """
    # Each turn either closes a cluster or takes a gap. It is written without branches, which the
    # processor could not predict: every turn stores both outcomes, and keeps one.
    # Positive floats are compared as the integers of their bits, which is quicker.
    one, bits, open_bits = np.uint64(1), gaps.view(np.int64), open_threshold.view(np.int64)
    count = depth = j = start = np.uint64(0)
    open_threshold[0], open_first[0] = np.inf, 0
    while j < np.uint64(gaps.size):
        value, top, opened = bits[j] & NO_SIGN, open_bits[depth], np.uint64(open_first[depth])
        closes, opens = np.uint64(top < value), np.uint64(top > value)
        if abs(top - value) < NEAR_BITS and top != value:
            closes = np.uint64(open_threshold[depth] * SAME < gaps[j])
            opens = np.uint64(open_threshold[depth] > gaps[j] * SAME)
        first[count], last[count], bits[count] = opened, j, top
        open_first[depth + one], open_bits[depth + one] = start, value
        count += closes
        depth += opens - closes
        j += one - closes
        start = j + closes * (opened - j)
    for level in range(np.int64(depth), 0, -1):
        first[count], last[count] = open_first[level], gaps.size
        gaps[count] = open_threshold[level]
        count += one
    return np.int64(count)  # type: ignore[return-value]


def build_candidates(gaps: np.ndarray) -> Candidates:
    """The Cartesian tree of the critical thresholds, with equal values merged.

    ``gaps`` is overwritten.
    """
    index = np.int32 if gaps.size < 2**31 - 1 else np.int64
    first, last, open_first = (np.empty(gaps.size + 1, index) for _ in range(3))
    count = fill_candidates(gaps, first, last, open_first, np.empty(gaps.size + 1))
    return Candidates(first[:count], last[:count], gaps[:count])


def clusters_at(gaps: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """First and last event of each cluster at one threshold (plain SRS)."""
    linked = np.concatenate([[False], gaps * SAME < threshold, [False]])
    changes = np.flatnonzero(linked[1:] != linked[:-1])
    return changes[::2], changes[1::2]
