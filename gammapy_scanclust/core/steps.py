"""The whole period as steps of constant density, which follow dips as well as flares.

Steps are runs of the spacings between events, each with the weight of the event that closes it.
A step is split where a window within it, denser or sparser than the rest, is significant after the
trials of the whole period. Then the edges move to their most likely places, and any edge that is
not significant between its two neighbours is removed. The likelihood is that of
`weighted.probability`.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .jit import kernel
from .weighted.probability import best_rise, log_gain
from .weighted.weights import LEVELS, Weights, count_levels, sum_of, summed

# The windows' sizes grow by this factor, and each size is tried at so many starts within itself.
SIZE_GROWTH = 1.25
STARTS_IN_SIZE = 8
# Windows inside a step, and windows at its ends, each get this share of the false alarms.
ALARM_SHARE = 0.5


class Steps(NamedTuple):
    """For each edge: the event on which it lies, its log chance, and whether the density rises."""

    event: np.ndarray
    log_p: np.ndarray
    rises: np.ndarray


class _Contrast(NamedTuple):
    """How a window differs from the rest of its step.

    ``log_ratio`` is the log likelihood ratio of two densities against one. ``rise`` is that of
    whichever part is denser, and is negative if that is the rest. ``rate`` is the number of events
    that this rise adds for each unit of x.
    """

    log_ratio: float
    rise: float
    rate: float


class _Window(NamedTuple):
    """The log chance of a window after the trials, and the events on its two edges."""

    log_p: float
    begin: int
    end: int


@kernel
def _contrast(x: np.ndarray, weights: Weights, i: int, j: int, begin: int, end: int) -> _Contrast:
    """The spacings ``i`` to ``j - 1`` against the rest of the step from ``begin`` to ``end``."""
    length = x[end] - x[begin]
    share = (x[j] - x[i]) / length
    if not 0.0 < share < 1.0:
        return _Contrast(0.0, 0.0, 0.0)
    inside, whole = count_levels(weights, i, j - 1), count_levels(weights, begin, end - 1)
    sign = 1.0
    if sum_of(inside, LEVELS) < share * sum_of(whole, LEVELS):
        inside, share, sign = whole - inside, 1.0 - share, -1.0
    rise = best_rise(inside, whole, share, 1.0)
    rate = sum_of(whole, rise * LEVELS / (1.0 + share * rise * LEVELS)) / length
    log_ratio = max(log_gain(inside, rise) - log_gain(whole, share * rise), 0.0)
    return _Contrast(log_ratio, sign * rise, rate)


@kernel
def _n_sizes(n: float) -> float:
    """About how many sizes of window are tried among ``n`` spacings."""
    return 1.0 + math.log(max(n / 2, 1.0)) / math.log(SIZE_GROWTH)


@kernel
def _log_p_of_edge(log_ratio: float, n: int) -> float:
    """The log chance of one edge this strong, up or down, anywhere among ``n`` spacings."""
    return min(math.log(2 * _n_sizes(n) / math.sqrt(math.pi * max(log_ratio, 1.0))) - log_ratio, 0)


@kernel
def _crossings(counts: float, expected: float) -> float:
    """For each event, the chances that a sliding window has to reach such counts.

    It holds for a single spacing, long or short, and for many.
    """
    counts = max(counts, 1.0)
    return abs(counts - expected) * math.sqrt(counts / (2 * math.pi)) / max(counts, expected) ** 2


@kernel
def _extremes(x: np.ndarray, total: np.ndarray, begin: int, end: int, size: int) -> tuple[int, int]:
    """The starts of the sparsest and of the densest window of ``size`` spacings."""
    density = (total[end] - total[begin]) / (x[end] - x[begin])
    least, sparsest = np.inf, begin
    most, densest = -np.inf, begin
    for i in range(begin, end - size + 1, max(size // STARTS_IN_SIZE, 1)):
        counts, expected = total[i + size] - total[i], density * (x[i + size] - x[i])
        excess = (counts - expected) * abs(counts - expected) / (counts + 2 * expected)
        if excess < least:
            least, sparsest = excess, i
        if excess > most and expected > 0.0:
            most, densest = excess, i
    return sparsest, densest


@kernel
def _best_window(x: np.ndarray, weights: Weights, begin: int, end: int) -> _Window:
    """The least likely window of the step from the event ``begin`` to ``end``."""
    total, n = weights.total, end - begin
    summed_weight = total[end] - total[begin]
    unit = (weights.squares[end] - weights.squares[begin]) / summed_weight
    best = _Window(0.0, begin, end)
    size = 1
    while size < n and x[end] > x[begin]:
        sparsest, densest = _extremes(x, total, begin, end, size)
        for i in (begin, end - size, sparsest, densest):
            j = i + size
            log_ratio = _contrast(x, weights, i, j, begin, end).log_ratio
            if i == begin or j == end:
                log_p = _log_p_of_edge(log_ratio, n)
            else:
                # A small rise is told by the heavy events, and a large one by all. With equal
                # weights the two are the same test.
                share, heavy = (x[j] - x[i]) / (x[end] - x[begin]), summed_weight / unit
                trials = heavy * _crossings((total[j] - total[i]) / unit, share * heavy)
                trials += n * _crossings(size, share * n) * math.log(n / heavy)
                log_p = math.log(2 * _n_sizes(n) * (trials * (x.size - 1) / n + 1.0)) - log_ratio
            if log_p < best.log_p:
                best = _Window(log_p, i, j)
        size = max(size + 1, int(size * SIZE_GROWTH))
    return best


@kernel
def _best_edge(x: np.ndarray, weights: Weights, begin: int, edge: int, end: int) -> int:
    """The most likely place of the ``edge`` between two steps, at their present densities."""
    _, rise, rate = _contrast(x, weights, begin, edge, begin, end)
    if rise == 0.0:
        return edge
    gain, sign = np.log1p(abs(rise) * LEVELS), math.copysign(1.0, rise)
    best, gained = -np.inf, 0.0
    for i in range(begin + 1, end):
        gained += gain[weights.level[i - 1]]
        value = sign * (gained - rate * (x[i] - x[begin]))
        if value > best and x[begin] < x[i] < x[end]:
            best, edge = value, i
    return edge


def _split(x: np.ndarray, weights: Weights, edges: list[int], log_alpha: float) -> list[int]:
    """The ``edges``, with those of every significant window, until no step has one."""
    todo, result = list(pairwise(edges)), list(edges)
    while todo:
        begin, end = todo.pop()
        log_p, i, j = _best_window(x, weights, begin, end)
        if log_p < log_alpha:
            parts = sorted({begin, i, j, end})
            for k in range(1, len(parts) - 1):
                parts[k] = _best_edge(x, weights, *parts[k - 1 : k + 2])
            result += parts[1:-1]
            todo += pairwise(parts)
    return sorted(result)


def find_steps(
    x: np.ndarray, length: float, level: np.ndarray, seeds: np.ndarray, log_alpha: float
) -> Steps:
    """The edges among the sorted events ``x``, which lie from 0 to ``length``.

    ``level`` is that of each event's weight. The search starts with edges on the events ``seeds``.
    """
    x = np.concatenate([[min(x[0], 0.0)], x, [max(x[-1], length)]])
    weights = summed(np.append(level, level[-1]))
    edges = sorted({0, *(seeds + 1).tolist(), x.size - 1})
    edges = _split(x, weights, edges, log_alpha + math.log(ALARM_SHARE))

    def test(k: int) -> tuple[float, float]:
        begin, edge, end = edges[k - 1 : k + 2]
        log_ratio, rise, _ = _contrast(x, weights, begin, edge, begin, end)
        return _log_p_of_edge(log_ratio, end - begin), rise

    def move(inner: range) -> None:
        for k in inner:
            edges[k] = _best_edge(x, weights, *edges[k - 1 : k + 2])

    def inner(first: int, last: int) -> range:
        return range(max(first, 1), min(last + 1, len(edges) - 1))

    move(inner(1, len(edges)))
    log_p = [-np.inf, *(test(k)[0] for k in inner(1, len(edges))), -np.inf]
    while log_p[weakest := int(np.argmax(log_p))] >= log_alpha:
        del edges[weakest], log_p[weakest]
        move(inner(weakest - 1, weakest))
        for k in inner(weakest - 2, weakest + 1):
            log_p[k] = test(k)[0]
    rises = np.array([test(k)[1] < 0 for k in inner(1, len(edges))], bool)
    return Steps(np.array(edges[1:-1], np.int64) - 1, np.array(log_p[1:-1]), rises)
