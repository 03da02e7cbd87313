"""Removal of random clusters (Pacciani 2018, section 6)."""

from typing import Any, NamedTuple

import numpy as np

from .calibration import Trials, critical_log_p, log_false_alarm
from .jit import kernel
from .linking import Candidates
from .probability import log_scan_probability, may_exceed, squared_sigma_floor
from .ticks import Sample

# Clusters below this size are so many that it pays to remember which lengths have failed.
REMEMBERED_SIZES = 512


class Survivor(NamedTuple):
    """A significant cluster: its index among the candidates, and its chance probabilities."""

    candidate: int
    log_p_scan: float
    log_p: float


@kernel
def effective_length(length: float, counts: int) -> float:
    """A cluster's length, widened for the half gaps beyond its first and last event."""
    return length * (1.0 + 1.0 / counts)


@kernel
def _prune(
    low: np.ndarray,
    high: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    root_counts: int,
    root_length: float,
    log_alpha: float,
    trials: Trials,
) -> list[tuple[int, float, float]]:
    survivors = [(0, 0.0, 0.0) for _ in range(0)]
    limit = critical_log_p(log_alpha, root_counts, trials)
    # The chain of surviving ancestors of the cluster under test.
    chain = [(-1, root_counts, root_length, limit, squared_sigma_floor(limit))]
    begin, n, span, limit, floor = chain[-1]
    failed = np.full(min(REMEMBERED_SIZES, root_counts + 1), np.inf)
    # Reversed, the candidates come parents first and right to left.
    for c in range(first.size - 1, -1, -1):
        i: Any = np.int64(first[c])
        j: Any = np.int64(last[c])
        while j < begin:
            chain.pop()
            begin, n, span, limit, floor = chain[-1]
            failed[:] = np.inf
        k = j - i + 1
        length = high[np.uint64(j)] - low[np.uint64(i)]
        if (k < failed.size and length >= failed[k]) or length <= 0.0:
            continue
        w = length / span
        log_p = log_scan_probability(k, n, w, limit) if may_exceed(k, n, w, floor) else 0.0
        if log_p < 0.0:
            survivors.append((c, log_p, log_false_alarm(log_p, n, trials)))
            limit = critical_log_p(log_alpha, k, trials)
            chain.append((i, k, effective_length(length, k), limit, squared_sigma_floor(limit)))
            begin, n, span, limit, floor = chain[-1]
            failed[:] = np.inf
        elif k < failed.size:
            failed[k] = length
    return survivors


def prune(
    sample: Sample,
    candidates: Candidates,
    within: slice,
    root_counts: int,
    root_length: float,
    log_alpha: float,
    trials: Trials,
) -> list[Survivor]:
    """Test the candidates ``within`` a root, each against its nearest surviving ancestor."""
    first, last = candidates.first[within], candidates.last[within]
    rows = _prune(sample.low, sample.high, first, last, root_counts, root_length, log_alpha, trials)
    return [Survivor(within.start + c, log_p_scan, log_p) for c, log_p_scan, log_p in rows]
