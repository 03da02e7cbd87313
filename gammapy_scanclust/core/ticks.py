"""Tied and quantised values: what is known of each event is a cell, not a point."""

from typing import NamedTuple

import numpy as np

from ..notes import warn
from .jit import kernel

# Each event of the sample adds this much to the field count; `among_field_events` says why.
FIELD_STEP = 0.5


class Sample(NamedTuple):
    """Sorted events. Each lies between ``low`` and ``high``, and is linked as if at ``x``.

    A cluster's length runs from the ``low`` of its first event to the ``high`` of its last, so
    it is never shorter than a cell. ``tied`` marks the gaps inside a cell.
    """

    x: np.ndarray
    low: np.ndarray
    high: np.ndarray
    tied: np.ndarray | None = None

    @classmethod
    def exact(cls, x: np.ndarray) -> "Sample":
        """Events whose positions are known exactly."""
        return cls(x, x, x)


def rounding_noise(x: np.ndarray) -> float:
    """Differences this small, in the sorted ``x``, come from floating-point rounding."""
    return 2 * float(np.spacing(max(abs(x[0]), abs(x[-1])))) if x.size else 0.0


class GapCounts(NamedTuple):
    """How many gaps are negative or NaN, and how many are no longer than the rounding noise."""

    unordered: int
    tied: int


@kernel
def count_gaps(x: np.ndarray, noise: float) -> GapCounts:
    """The gaps of ``x`` that are out of order, and those that are no longer than ``noise``."""
    right = x[1:]
    unordered = tied = 0
    for j in range(right.size):
        gap = right[j] - x[j]
        unordered += not gap >= 0.0
        tied += gap <= noise
    return GapCounts(unordered, tied)


def infer_tick(x: np.ndarray, noise: float) -> float:
    """The step to which the sorted ``x`` were rounded, judged from their ties; 0 if none tie.

    On a lattice, gaps of one tick are at least as common as groups of ties. So the tick is the
    gap whose rank is half the number of groups. Unlike the least gap, that is not misled by a
    few values recorded with more digits.
    """
    if not count_gaps(x, noise).tied:
        return 0.0
    gaps = np.diff(x)
    tied = gaps <= noise
    groups = int(tied[0]) + np.count_nonzero(tied[1:] & ~tied[:-1])
    distinct = gaps[~tied]
    if not distinct.size:
        return np.inf
    rank = min(int(groups) // 2, distinct.size - 1)
    return float(np.partition(distinct, rank)[rank])


def in_cells(low: np.ndarray, high: np.ndarray, tied: np.ndarray) -> Sample:
    """Events known only to their cells. Those that share a cell are spread evenly over it.

    Left on one point, many ties would hide the density from the linking.
    """
    if not low.size:
        return Sample.exact(low)
    opens = np.concatenate([[True], ~tied])
    starts = np.flatnonzero(opens)
    cell = np.cumsum(opens) - 1
    sizes = np.diff(starts, append=low.size)
    # Cells overlap where the tick is longer than the gaps; the spread must keep the order.
    centre = (low[starts] + high[starts]) / 2
    room = np.diff(centre, prepend=-np.inf, append=np.inf)
    width = np.minimum((high - low)[starts], np.minimum(room[:-1], room[1:])).clip(0)
    place = (np.arange(low.size) - starts[cell] + 0.5) / sizes[cell] - 0.5
    return Sample(np.maximum.accumulate(centre[cell] + place * width[cell]), low, high, tied)


def on_ticks(x: np.ndarray, tick: float, noise: float) -> Sample:
    """Sorted values that were rounded to ``tick``."""
    if not tick:
        return Sample.exact(x)
    return in_cells(x - tick / 2, x + tick / 2, np.diff(x) <= noise)


def choose_tick(x: np.ndarray, stated: float | None, noise: float) -> float:
    """The tick of the sorted ``x``: as stated, unless their ties show a coarser one."""
    tied = count_gaps(x, noise).tied
    if not tied or (stated and tied < max(0.1 * x.size, 20)):
        return stated or 0.0
    tick = infer_tick(x, noise)
    if np.isinf(tick) or (stated and tick < 1.5 * stated):
        return stated or 0.0
    if count_gaps(x, tick / 2).tied - tied > 0.05 * x.size:
        warn(
            f"{tied} of {x.size} events repeat another's value, more than a clock tick explains. "
            "If rows are duplicated, remove them: they inflate every significance"
        )
    return tick


def among_field_events(counts: np.ndarray, field_event: float) -> tuple[Sample, float]:
    """Events placed by the field count, and the length of the period in that count.

    ``counts`` has that count at each event and then at the end, with ``field_event`` for each one
    counted. The count has Poisson noise of its own. Adding half a count for each event of the
    sample makes a cluster's excess scatter as with an exact exposure, whatever the ratio of the
    two kinds. It also gives a length to events that have no field event between them.
    """
    step = FIELD_STEP * field_event
    low = counts + step * np.arange(counts.size)
    return Sample(low[:-1] + step / 2, low[:-1], low[:-1] + step), float(low[-1])
