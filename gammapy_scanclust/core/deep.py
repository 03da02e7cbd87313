"""Flares below the mean: a second search in the stretches between known peaks.

A candidate there is a flare of its own if it stands above the valley on the way to each
neighbouring peak. The wing of a bright flare never does: towards the peak the density rises.

Each stretch is searched at the chosen significance, with the trials of its own events, just as
each cluster is searched for children.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import kernel
from .linking import Candidates
from .methods import Method
from .probability import log_scan_probability, may_exceed, squared_sigma_floor
from .pruning import SURVIVOR, Stretch, Survivor, effective_length, leaves
from .ticks import Sample
from .weighted.probability import log_weighted_probability, may_be_significant
from .weighted.weights import Weights

# Valleys of 1/2, 1, 2, 4, ... times the candidate's counts are tried.
VALLEY_GROWTH = 2
MIN_VALLEY_COUNTS = 8
# Clusters below this size are screened by a Poisson term, whose log is high by at most the slack.
SMALL_SIZES = 8
SLACK = 3.0


class _Screen(NamedTuple):
    """A candidate's least squared sigma, and the most events that a valley may predict for it."""

    squared_sigma: float
    most_predicted: float


class _Best(NamedTuple):
    """The index of the best candidate, or -1 if none passes, and its log scan probability."""

    candidate: int
    log_p: float


@kernel
def _valley(low: np.ndarray, high: np.ndarray, i: int, j: int, size: int, side: int) -> float:
    """The length of the events ``i`` to ``j`` with a valley of ``size`` events on one side.

    The event that closes the valley is not counted in it.
    """
    return high[j] - high[i - size - 1] if side < 0 else low[j + size + 1] - low[i]


@kernel
def _may_pass(
    weights: Weights | None, i: int, j: int, begin: int, end: int, share: float, floor: float
) -> bool:
    """Whether the events ``i`` to ``j`` exceed their ``share`` by enough to be worth a test."""
    if weights is None:
        return may_exceed(j - i + 1, end - begin + 1, share, floor)
    total, squares = weights.total, weights.squares
    own = total[j + 1] - total[i], squares[j + 1] - squares[i]
    parent = total[end + 1] - total[begin], squares[end + 1] - squares[begin]
    return may_be_significant(*own, *parent, share, floor)


@kernel
def _may_stand_out(
    low: np.ndarray,
    high: np.ndarray,
    weights: Weights | None,
    i: int,
    j: int,
    room: int,
    side: int,
    screen: _Screen,
) -> bool:
    """False only if no valley on one side can make the events ``i`` to ``j`` significant.

    That ``side`` is -1 for the left and 1 for the right, and has ``room`` for so many events.
    """
    length = high[j] - low[i]
    size = max((j - i + 1) // VALLEY_GROWTH, MIN_VALLEY_COUNTS)
    while True:
        valley = min(size, room)
        span = _valley(low, high, i, j, valley, side)
        if weights is not None or valley * length <= screen.most_predicted * span:
            begin, end = (i - valley, j) if side < 0 else (i, j + valley)
            if _may_pass(weights, i, j, begin, end, length / span, screen.squared_sigma):
                return True
        if size >= room:
            return False
        size *= VALLEY_GROWTH


@kernel
def _log_p_above_valley(
    low: np.ndarray,
    high: np.ndarray,
    weights: Weights | None,
    i: int,
    j: int,
    stretch: tuple[int, int],
    side: int,
    limit: float,
    floor: float,
) -> float:
    """Log chance of events ``i`` to ``j`` if those on one ``side`` in their stretch are as dense.

    The scan probability within candidate plus valley is scaled up to the whole stretch, since the
    candidate could have been anywhere in it. Between two peaks a candidate must pass on both
    sides, which makes up for the choice of valley. At an end of the data each valley is a trial.
    """
    left, right = stretch
    room = i - left - 1 if side < 0 else right - j - 1
    is_at_end = left < 0 or right >= low.size
    k = j - i + 1
    length = high[j] - low[i]
    best = 0.0
    tried = 0
    size = max(k // VALLEY_GROWTH, MIN_VALLEY_COUNTS)
    while True:
        valley = min(size, room)
        share = length / _valley(low, high, i, j, valley, side)
        begin, end = (i - valley, j) if side < 0 else (i, j + valley)
        places = (right - left - 1) / (k + valley)
        log_p = 0.0
        if _may_pass(weights, i, j, begin, end, share, floor):
            bar = limit - math.log(places)
            if weights is None:
                log_p = log_scan_probability(k, k + valley, share, bar)
            else:
                log_p = log_weighted_probability(weights, i, j, begin, end, share, bar)
        if log_p < 0.0:
            best = min(best, log_p + math.log(places))
        tried += 1
        if size >= room:
            if best >= limit:
                return 0.0
            return best + math.log(tried) if is_at_end else best
        size *= VALLEY_GROWTH


@kernel
def _most_predicted(n: int, limit: float) -> np.ndarray:
    """For each small size, the events that a valley may predict for a cluster among ``n``.

    If it predicts m, the chance is at least n m^(k - 1) / (k - 1)!, less `SLACK`.
    """
    most = np.full(SMALL_SIZES + 1, np.inf)
    for k in range(2, SMALL_SIZES):
        predicted = math.exp((limit + SLACK - math.log(n) + math.lgamma(k)) / (k - 1))
        most[k] = predicted if predicted < k / 4 else np.inf
    return most


@kernel
def _best_between(
    low: np.ndarray,
    high: np.ndarray,
    weights: Weights | None,
    first: np.ndarray,
    last: np.ndarray,
    left: int,
    right: int,
    limit: float,
) -> _Best:
    """The candidate that stands out most between the events ``left`` and ``right`` of two peaks.

    They are -1 and the sample size where the stretch ends at the edge of the data.
    """
    best = -1
    floor = squared_sigma_floor(limit)
    most_predicted = _most_predicted(right - left - 1, limit)
    for c in range(np.searchsorted(last, left + 1), np.searchsorted(last, right)):
        i, j = np.int64(first[c]), np.int64(last[c])
        if i <= left or high[j] <= low[i]:
            continue
        events = (low, high, weights, i, j)
        screen = _Screen(floor, most_predicted[min(j - i + 1, SMALL_SIZES)])
        if left >= 0 and not _may_stand_out(*events, i - left - 1, -1, screen):
            continue
        if right < low.size and not _may_stand_out(*events, right - j - 1, 1, screen):
            continue
        log_p = -np.inf
        for side in (-1, 1):
            if log_p < limit and (left >= 0 if side < 0 else right < low.size):
                on_side = _log_p_above_valley(
                    low, high, weights, i, j, (left, right), side, limit, floor
                )
                log_p = max(log_p, on_side)
        if log_p < limit:
            best, limit, floor = c, log_p, squared_sigma_floor(log_p)
    return _Best(best, limit)


def find_hidden(
    sample: Sample,
    candidates: Candidates,
    known: np.ndarray,
    log_alpha: float,
    method: Method,
    n_tol: int,
) -> np.ndarray:
    """Clusters between the ``known`` peaks that stand above their valleys, with descendants.

    Both ``known`` and the result are arrays of `SURVIVOR`.
    """
    n = sample.x.size
    first, last, _ = candidates

    def between(left: int, survivors: np.ndarray, right: int) -> list[tuple[int, int]]:
        """The two events that bound each stretch which the survivors' peaks leave free."""
        peaks = leaves(first, last, survivors)
        return list(zip([left, *peaks.last.tolist()], [*peaks.first.tolist(), right], strict=True))

    hidden = [np.empty(0, SURVIVOR)]
    stretches = between(-1, known, n) if known.size else []
    while stretches:
        left, right = stretches.pop()
        stretch = left + 1, right - 1
        if right - left <= MIN_VALLEY_COUNTS:
            continue
        limit = method.critical_log_p(log_alpha, stretch, n_tol)
        c, log_p = _best_between(
            sample.low, sample.high, method.weights, first, last, left, right, limit
        )
        if c < 0:
            continue
        counts = int(last[c] - first[c]) + 1
        length = effective_length(sample.high[last[c]] - sample.low[first[c]], counts)
        inside = slice(int(last.searchsorted(first[c], side="right")), c)
        root = Stretch(int(first[c]), int(last[c]), length)
        survivor = Survivor(c, log_p, method.log_false_alarm(log_p, stretch, n_tol))
        descendants = method.prune(sample, candidates, inside, root, log_alpha, n_tol)
        hidden.append(np.concatenate([np.array([survivor], SURVIVOR), descendants]))
        stretches += between(left, hidden[-1], right)
    return np.concatenate(hidden)
