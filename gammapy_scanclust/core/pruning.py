"""Removal of random clusters (Pacciani 2018, section 6).

A *candidate* is any cluster that linking gives, and a *survivor* is a significant one. ``first``
and ``last`` have the first and last event of each candidate, and ``low`` and ``high`` are those of
the `Sample`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .calibration import Trials, critical_log_p, log_false_alarm
from .jit import kernel
from .probability import log_scan_probability, may_exceed, squared_sigma_floor

# Clusters below this size are so many that it pays to remember which lengths have failed.
REMEMBERED_SIZES = 512


class Survivor(NamedTuple):
    """A cluster's index among the candidates, and its log chance before and after the trials."""

    candidate: int
    log_p_scan: float
    log_p: float


#: An array of survivors has this type, with the fields of `Survivor`.
SURVIVOR = np.dtype([("candidate", np.int64), ("log_p_scan", float), ("log_p", float)])


class Stretch(NamedTuple):
    """The events ``first`` to ``last``, and the ``length`` over which they are taken to spread."""

    first: int
    last: int
    length: float


class Leaves(NamedTuple):
    """The first and last event of each survivor that holds no other, from left to right."""

    first: np.ndarray
    last: np.ndarray


class _Parent(NamedTuple):
    """The root or a survivor, as the cluster against which those within it are tested.

    They must have a log scan probability below ``limit``, whose `squared_sigma_floor` is ``floor``.
    """

    first: int
    counts: int
    length: float
    limit: float
    floor: float


@kernel
def effective_length(length: float, counts: int) -> float:
    """A cluster's length, widened for the half gaps beyond its first and last event."""
    return length * (1.0 + 1.0 / counts)


@kernel
def as_array(survivors: list[Survivor]) -> np.ndarray:
    """The survivors as an array of `SURVIVOR`."""
    rows = np.empty(len(survivors), SURVIVOR)
    for k, survivor in enumerate(survivors):
        rows[k]["candidate"] = survivor.candidate
        rows[k]["log_p_scan"] = survivor.log_p_scan
        rows[k]["log_p"] = survivor.log_p
    return rows


@kernel
def prune(
    low: np.ndarray,
    high: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    root_counts: int,
    root_length: float,
    log_alpha: float,
    trials: Trials,
    each: int,
) -> np.ndarray:
    """The survivors among the candidates of a root, each tested against its nearest ancestor.

    They are an array of `SURVIVOR`, parents first and right to left. ``log_alpha`` is the log of
    the false-alarm probability. The events given are every ``each``-th of those that count.
    """
    survivors = [Survivor(0, 0.0, 0.0) for _ in range(0)]  # An empty list whose type numba knows.
    limit = critical_log_p(log_alpha, root_counts, trials, log_alpha)
    parent = _Parent(-1, root_counts, float(root_length), limit, squared_sigma_floor(limit))
    ancestors = [parent]
    # For each small size, the shortest length that has failed within the present parent.
    failed = np.full(min(REMEMBERED_SIZES, root_counts + 1), np.inf)
    # Reversed, the candidates come parents first and right to left.
    for c in range(first.size - 1, -1, -1):
        i: Any = np.int64(first[c])
        j: Any = np.int64(last[c])
        if j < parent.first:
            while j < ancestors[-1].first:
                ancestors.pop()
            parent = ancestors[-1]
            failed.fill(np.inf)
        counts = (j - i) * each + 1
        length = high[np.uint64(j)] - low[np.uint64(i)]
        if (counts < failed.size and length >= failed[counts]) or length <= 0.0:
            continue
        share = length / parent.length
        log_p = 0.0
        if may_exceed(counts, parent.counts, share, parent.floor):
            log_p = log_scan_probability(counts, parent.counts, share, parent.limit)
        if log_p < 0.0:
            survivors.append(Survivor(c, log_p, log_false_alarm(log_p, parent.counts, trials)))
            limit = critical_log_p(log_alpha, counts, trials, parent.limit)
            length = effective_length(length, counts)
            parent = _Parent(i, counts, length, limit, squared_sigma_floor(limit))
            ancestors.append(parent)
            failed.fill(np.inf)
        elif counts < failed.size:
            failed[counts] = length
    return as_array(survivors)


def leaves(first: np.ndarray, last: np.ndarray, survivors: np.ndarray) -> Leaves:
    """The survivors that hold no other."""
    index = np.sort(survivors["candidate"])
    first, last = first[index], last[index]
    # Candidates follow their descendants, so a leaf lies beyond the survivor before it.
    is_leaf = np.ones(index.size, bool)
    is_leaf[1:] = first[1:] > last[:-1]
    return Leaves(first[is_leaf], last[is_leaf])


@kernel
def densest_leaf(
    first: np.ndarray, last: np.ndarray, survivors: np.ndarray, x: np.ndarray
) -> tuple[int, int]:
    """The first and last event of the densest leaf, among survivors as `prune` lists them."""
    greatest_density = 0.0
    span: Any = (0, 0)
    for k in range(len(survivors)):
        candidate = survivors[k]["candidate"]
        i, j = np.int64(first[candidate]), np.int64(last[candidate])
        is_leaf = k == len(survivors) - 1 or last[survivors[k + 1]["candidate"]] < i
        density = (j - i) / (x[j] - x[i])
        if is_leaf and density > greatest_density:
            greatest_density = density
            span = (i, j)
    return span


@kernel
def likeliest_within(
    first: np.ndarray, last: np.ndarray, survivors: np.ndarray, x: np.ndarray, i: int, j: int
) -> tuple[int, int]:
    """The first and last event of the part of the leaf ``i`` to ``j`` that stands out most.

    It is what `weighted.edges.trimmed` makes of a peak, for events that count alike.
    """
    begin, end = 0, x.size - 1
    for k in range(len(survivors)):
        c = survivors[k]["candidate"]
        if first[c] <= i and last[c] >= j and last[c] - first[c] > j - i:
            begin, end = first[c] + 0, last[c] + 0
    while end - begin > j - i:
        inside = (j - i) / (x[j] - x[i])
        outside = (end - begin - j + i) / (x[end] - x[begin] - x[j] + x[i])
        gain = math.log(inside / outside)
        # ``value`` is the running log likelihood ratio. The best part is its greatest rise.
        best, span = 0.0, (i, j)
        least, opening = np.inf, i
        for k in range(i, j + 1):
            value = gain * (k - i) - (inside - outside) * (x[k] - x[i])
            if value - least > best:
                best, span = value - least, (opening, k)
            if value < least:
                least, opening = value, k
        if span == (i, j):
            break
        i, j = span
    return i, j
