"""Joining the pieces of a flattened tree that are too small to have a flux of their own.

A tree cut at every edge leaves pieces of a photon or two, between nested clusters and beside
gaps. Their edges were chosen by those very photons, so their fluxes are biased, and their errors
swamp any statistic of the light curve. Such a piece is called a *sliver*.

*Pieces* are disjoint intervals of seconds, in order, with their counts, and are named by their
indices. Two *touch* if no gap parts them. The *domain* is the variable in which steady emission is
uniform, usually cumulative exposure. A piece's *size* is its length in that, and its *density* is
its counts over its size. ``peak_times`` has a second within each peak, in order.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from ...exposure.intervals import Intervals, RunningTotal

# A piece stands alone if it holds this many photons, or would at the flux of each neighbour. It
# is a convention, at which a flux is known to a third. Joining keeps the counts and the exposure.
LEAST_COUNTS = 10
# A whole stretch between long gaps is a sliver below this share of the mean stretch's exposure.
# That too is a convention.
LEAST_STRETCH_SHARE = 0.05


class Segments(NamedTuple):
    """Disjoint intervals in seconds, each with exposure, and the number of events in each."""

    start: np.ndarray
    stop: np.ndarray
    counts: np.ndarray

    @property
    def intervals(self) -> Intervals:
        """The starts and the stops, without the counts."""
        return self.start, self.stop


def _log_likelihood(counts: float, size: float) -> float:
    """The Poisson log likelihood of a piece at its own density, less terms that joining keeps."""
    return counts * math.log(counts / size) if counts else 0.0


def _holds(pieces: Segments, times: np.ndarray) -> np.ndarray:
    """Whether each piece holds any of the sorted ``times``."""
    return np.searchsorted(times, pieces.stop) > np.searchsorted(times, pieces.start)


class _Chain:
    """Pieces that are being joined, by their first numbers. Each knows the ones that it touches.

    A piece's ``size`` is its length in the domain. When two are joined, the earlier one remains.
    """

    def __init__(self, pieces: Segments, domain: RunningTotal, peak_times: np.ndarray) -> None:
        self.start = pieces.start
        self.stop = pieces.stop.copy()
        self.counts: list[float] = pieces.counts.tolist()
        self.size: list[float] = domain.between(*pieces.intervals).clip(1e-300).tolist()
        self.has_peak = _holds(pieces, peak_times)
        self.remains = np.ones(self.start.size, bool)
        touches = (pieces.stop[:-1] == pieces.start[1:]).tolist()
        self.before = [None, *(k if touch else None for k, touch in enumerate(touches))]
        self.after = [*(k + 1 if touch else None for k, touch in enumerate(touches)), None]

    def neighbours(self, piece: int) -> list[int]:
        """The pieces that touch this one, the earlier first."""
        return [other for other in (self.before[piece], self.after[piece]) if other is not None]

    def is_sliver(self, piece: int) -> bool:
        """Whether a piece has under `LEAST_COUNTS`, and would at its fainter neighbour's density.

        One that holds a peak is no sliver, and nor is one that touches no other.
        """
        neighbours = self.neighbours(piece)
        if self.has_peak[piece] or not neighbours:
            return False
        least_density = min(self.counts[other] / self.size[other] for other in neighbours)
        return max(self.counts[piece], self.size[piece] * least_density) < LEAST_COUNTS

    def _loss(self, piece: int, other: int) -> float:
        """How far the log likelihood falls if two pieces are given one flux."""
        apart = sum(_log_likelihood(self.counts[k], self.size[k]) for k in (piece, other))
        counts = self.counts[piece] + self.counts[other]
        return apart - _log_likelihood(counts, self.size[piece] + self.size[other])

    def join_to_likest(self, piece: int) -> int:
        """Join a piece to the neighbour that is most like it, and give the joined piece's index.

        That is the neighbour with which one common flux costs the least likelihood.
        """
        likest = min(self.neighbours(piece), key=lambda other: self._loss(piece, other))
        early, late = sorted([piece, likest])
        self.counts[early] += self.counts[late]
        self.size[early] += self.size[late]
        self.stop[early] = self.stop[late]
        self.has_peak[early] |= self.has_peak[late]
        self.remains[late] = False
        following = self.after[late]
        self.after[early] = following
        if following is not None:
            self.before[following] = early
        return early

    def segments(self) -> Segments:
        """The pieces that remain."""
        counts = np.array(self.counts)
        return Segments(self.start[self.remains], self.stop[self.remains], counts[self.remains])


def _join_touching(pieces: Segments, domain: RunningTotal, peak_times: np.ndarray) -> Segments:
    """Join each sliver, the smallest first, to the touching neighbour that is most like it."""
    chain = _Chain(pieces, domain, peak_times)
    waiting = sorted((size, piece) for piece, size in enumerate(chain.size))
    while waiting:
        size, piece = heapq.heappop(waiting)
        # A piece that has been joined since it was queued is gone, or has another size.
        is_current = chain.remains[piece] and size == chain.size[piece]
        if is_current and chain.is_sliver(piece):
            joined = chain.join_to_likest(piece)
            for changed in (joined, *chain.neighbours(joined)):
                heapq.heappush(waiting, (chain.size[changed], changed))
    return chain.segments()


def _joined_to_next(pieces: Segments, piece: int) -> Segments:
    """``pieces``, with the one at the index ``piece`` joined to the next, across any gap."""
    counts = np.delete(pieces.counts, piece + 1)
    counts[piece] += pieces.counts[piece + 1]
    return Segments(np.delete(pieces.start, piece + 1), np.delete(pieces.stop, piece), counts)


def _join_isolated(pieces: Segments, domain: RunningTotal, peak_times: np.ndarray) -> Segments:
    """Of the slivers between two gaps, drop the empty, and join others across the shorter gap.

    Such a sliver holds no peak and has under `LEAST_COUNTS`. It is also too small to expect so many
    at the mean density, and under `LEAST_STRETCH_SHARE` of the mean size between two gaps.
    """
    n_stretches = 1 + np.count_nonzero(pieces.stop[:-1] < pieces.start[1:])
    mean_stretch = domain.total / n_stretches
    size_for_least_counts = LEAST_COUNTS * domain.total / max(pieces.counts.sum(), 1)
    least_size = min(LEAST_STRETCH_SHARE * mean_stretch, size_for_least_counts)
    while pieces.start.size > 1:
        gaps = pieces.start[1:] - pieces.stop[:-1]
        gap_before, gap_after = np.append(np.inf, gaps), np.append(gaps, np.inf)
        is_small = (domain.between(*pieces.intervals) < least_size) & (pieces.counts < LEAST_COUNTS)
        is_sliver = is_small & (gap_before > 0) & (gap_after > 0) & ~_holds(pieces, peak_times)
        if not is_sliver.any():
            break
        sliver = int(np.argmax(is_sliver))
        if pieces.counts[sliver] == 0:
            pieces = Segments(*(np.delete(values, sliver) for values in pieces))
        elif gap_before[sliver] < gap_after[sliver]:
            pieces = _joined_to_next(pieces, sliver - 1)
        else:
            pieces = _joined_to_next(pieces, sliver)
    return pieces


def without_slivers(pieces: Segments, domain: RunningTotal, peak_times: np.ndarray) -> Segments:
    """``pieces`` with every sliver joined to a neighbour, or dropped if it is empty and isolated.

    A peak is significant however few its photons, so a piece that holds one is no sliver.
    """
    return _join_isolated(_join_touching(pieces, domain, peak_times), domain, peak_times)
