"""Joining the pieces of a flattened tree that are too small to have a flux of their own.

A tree cut at every edge leaves pieces of a photon or two, between nested clusters and beside
gaps. Their edges were chosen by those very photons, so their fluxes are biased, and their errors
swamp any statistic of the light curve.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from ...exposure.intervals import RunningTotal

# A piece stands alone if it holds this many photons, or would at the flux of each neighbour.
LEAST_COUNTS = 10
# A whole stretch between long gaps is a sliver below this share of the mean stretch's exposure.
LEAST_STRETCH_SHARE = 0.05


class Segments(NamedTuple):
    """Disjoint intervals in seconds, each with exposure, and the events in each."""

    start: np.ndarray
    stop: np.ndarray
    counts: np.ndarray


def _loss(counts: list[float], size: list[float]) -> float:
    """How far the Poisson log-likelihood falls if pieces are given one flux."""
    terms = [
        n * math.log(n / s) if n else 0.0
        for n, s in zip([*counts, sum(counts)], [*size, sum(size)], strict=True)
    ]
    return sum(terms[:-1]) - terms[-1]


def _joined(pieces: Segments, left: int) -> Segments:
    """With the piece ``left`` and the next one as one."""
    counts = np.delete(pieces.counts, left + 1)
    counts[left] += pieces.counts[left + 1]
    return Segments(np.delete(pieces.start, left + 1), np.delete(pieces.stop, left), counts)


def _holds(pieces: Segments, times: np.ndarray) -> np.ndarray:
    """Whether each piece holds any of the sorted ``times``."""
    return np.searchsorted(times, pieces.stop) > np.searchsorted(times, pieces.start)


def _join_touching(pieces: Segments, domain: RunningTotal, tops: np.ndarray) -> Segments:
    """Join each sliver, the smallest first, to the touching neighbour that is most like it."""
    size, counts = (
        domain.between(pieces.start, pieces.stop).clip(1e-300).tolist(),
        pieces.counts.tolist(),
    )
    stop, is_top, is_left = pieces.stop.copy(), _holds(pieces, tops), np.ones(len(size), bool)
    # The touching neighbours of each piece, or None.
    touches = (pieces.stop[:-1] == pieces.start[1:]).tolist()
    before = [None, *(k if touch else None for k, touch in enumerate(touches))]
    after = [*(k + 1 if touch else None for k, touch in enumerate(touches)), None]
    waiting = sorted(zip(size, range(len(size)), strict=True))
    while waiting:
        own_size, i = heapq.heappop(waiting)
        pairs = [
            (a, b) for a, b in ((before[i], i), (i, after[i])) if a is not None and b is not None
        ]
        if not is_left[i] or own_size != size[i] or is_top[i] or not pairs:
            continue
        faintest = min(counts[a + b - i] / size[a + b - i] for a, b in pairs)
        if max(counts[i], own_size * faintest) < LEAST_COUNTS:
            a, b = min(
                pairs, key=lambda pair: _loss([counts[k] for k in pair], [size[k] for k in pair])
            )
            counts[a], size[a], stop[a] = counts[a] + counts[b], size[a] + size[b], stop[b]
            is_top[a], is_left[b], after[a] = is_top[a] or is_top[b], False, after[b]
            if (following := after[a]) is not None:
                before[following] = a
            for k in (before[a], a, following):
                if k is not None:
                    heapq.heappush(waiting, (size[k], k))
    return Segments(pieces.start[is_left], stop[is_left], np.array(counts)[is_left])


def _join_isolated(pieces: Segments, domain: RunningTotal, tops: np.ndarray) -> Segments:
    """Drop each tiny stretch that is empty, and join any other across its shorter gap."""
    mean_stretch = domain.total / (1 + np.count_nonzero(pieces.stop[:-1] < pieces.start[1:]))
    least = min(
        LEAST_STRETCH_SHARE * mean_stretch,
        LEAST_COUNTS * domain.total / max(pieces.counts.sum(), 1),
    )
    while True:
        gaps = np.concatenate([[np.inf], pieces.start[1:] - pieces.stop[:-1], [np.inf]])
        small = (domain.between(pieces.start, pieces.stop) < least) & (pieces.counts < LEAST_COUNTS)
        slivers = small & (gaps[:-1] > 0) & (gaps[1:] > 0) & ~_holds(pieces, tops)
        if pieces.start.size == 1 or not slivers.any():
            return pieces
        i = int(np.argmax(slivers))
        if pieces.counts[i]:
            pieces = _joined(pieces, i - 1 if gaps[i] < gaps[i + 1] else i)
        else:
            pieces = Segments(*(np.delete(values, i) for values in pieces))


def without_slivers(pieces: Segments, domain: RunningTotal, tops: np.ndarray) -> Segments:
    """``pieces`` with every sliver joined to a neighbour.

    ``domain`` is the variable in which steady emission is uniform. ``tops`` has a time within each
    peak, in order: a peak is significant however few its photons are, so it is never a sliver.
    """
    return _join_isolated(_join_touching(pieces, domain, tops), domain, tops)
