"""Bins for a tree's own events, chosen to show its flares.

Times are in seconds on the tree's clock. ``span`` is the time that is shown, and a *band* is the
events of a range of energy, which may be the whole one. *Effective* counts are the number of
unweighted events that would hold as much information.
"""

import numpy as np

from ...exposure.intervals import Intervals, intersect
from ..data import TreeData
from ..photometry.bands import Band
from .axes import Span

# The period is first cut into bins of about so many effective events, within these numbers.
EVENTS_IN_BIN = 12
FEWEST_BINS = 8
MOST_BINS = 40
# Bins are then halved until a cluster has so many, or until there are too many to tell apart.
BINS_IN_CLUSTER = 4
MOST_REFINED_BINS = 200


def even_bins(start: float, stop: float, number: int) -> Intervals:
    """So many equal bins from ``start`` to ``stop``."""
    edges = np.linspace(start, stop, number + 1)
    return edges[:-1], edges[1:]


def _effective_counts(band: Band, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The effective number of the band's events in each interval of seconds."""
    counts = band.time.searchsorted(stop) - band.time.searchsorted(start)
    return band.photometer.effective_counts(start, stop, counts)


def _shortest_bin(tree: TreeData) -> float:
    """The seconds that a bin must last: two ticks, or twice the exposure's resolution."""
    return 2 * max(tree.in_time().resolution, tree.record.tick)


def _coarse_bins(tree: TreeData, band: Band, span: Span) -> Intervals:
    """Even bins in seconds over the span; or, if the observations are far apart, within each."""
    whole = np.array([span.start]), np.array([span.stop])
    effective = _effective_counts(band, *whole)[0]
    number = int(np.clip(effective / EVENTS_IN_BIN, FEWEST_BINS, MOST_BINS))
    if shortest := _shortest_bin(tree):
        number = max(min(number, int(span.length / shortest)), 1)
    start, stop, _ = intersect(tree.in_time().stretches(span.length / number), whole)
    if not start.size:
        return start, stop
    # The stretches share the bins by their lengths, but no bin is under half of an even one.
    numbers = np.rint(number * (stop - start) / max(np.sum(stop - start), span.length / 2))
    stretches = zip(start, stop, numbers.clip(1).astype(int), strict=True)
    start, stop = np.concatenate([even_bins(*stretch) for stretch in stretches], axis=1)
    return start, stop


def _should_be_halved(
    tree: TreeData, band: Band, start: np.ndarray, stop: np.ndarray
) -> np.ndarray:
    """Whether each bin is too long for a cluster that it touches, and has the events for two.

    It is too long if the cluster is shorter than `BINS_IN_CLUSTER` such bins.
    """
    timeline = tree.in_time()
    length = stop - start
    # These have a row for each cluster but the root, and `blurs` a column for each bin.
    begin, end = (tree.clusters[name][1:, None] for name in ("time_min", "time_max"))
    blurs = (end > start) & (begin < stop) & (end - begin < BINS_IN_CLUSTER * length)
    has_events = _effective_counts(band, start, stop) >= EVENTS_IN_BIN
    # An exposure that is a count of the field's events needs enough of those too.
    has_exposure = timeline.exposure.between(start, stop) >= EVENTS_IN_BIN * timeline.field_event
    return blurs.any(axis=0) & has_events & has_exposure & (length >= 2 * _shortest_bin(tree))


def suitable_bins(tree: TreeData, band: Band, span: Span) -> Intervals:
    """Bins in seconds for the events of ``band``: even in quiet times, and shorter in a flare."""
    start, stop = _coarse_bins(tree, band, span)
    while start.size:
        halved = _should_be_halved(tree, band, start, stop)
        if not halved.any() or start.size + halved.sum() > MOST_REFINED_BINS:
            break
        middle = (start + stop)[halved] / 2
        start, stop = np.sort(np.append(start, middle)), np.sort(np.append(stop, middle))
    if (tick := tree.record.tick) and tree.events["time"].size:  # Each bin holds whole ticks.
        origin = tree.events["time"][0] - tick / 2
        start, stop = origin + tick * np.rint((np.array([start, stop]) - origin) / tick)
    return start, stop
