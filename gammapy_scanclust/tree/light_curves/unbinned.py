"""The tree as disjoint intervals of seconds, its quiet level, and its flares.

*Segments* are disjoint intervals with the number of events in each. Times are in seconds on the
tree's clock. A flux is a plain number in the inverse of the exposure's unit: cm-2 s-1, or s-1 for a
rate, or none for a relative flux. A *net* flux has the background subtracted if that is known, and
otherwise still includes it. The *quiet time* is the intervals that give the quiet level. A *long
gap* lasts for over a day, or over 1 % of the period.
"""

from typing import NamedTuple

import numpy as np

from ...exposure.intervals import Intervals, intersect
from ..data import TreeData, once
from ..flare_table.features import Feature, feature_of
from ..photometry.counting import MeasuredFlux
from .slivers import Segments, without_slivers

# Edges closer than this many seconds are one: Gammapy's time axis refuses narrower bins.
LEAST_WIDTH = 1e-6
# The quiet level is that of the faintest intervals that hold this share of the exposure. The share
# is a convention. In benchmarks/quiet_level.py, for a source with eight flares and no weights, the
# level is 0.88 of the truth; it is 0.80 with half this share, and 0.95 with twice this share.
QUIET_SHARE = 0.25
# With weights, all intervals within this many of their own errors of that level are added, and the
# level is found again, so many times. Both are conventions. In that study the level is then 1.13 of
# the truth; it is 1.07 for 2 errors, 1.19 for 4, and no different after more rounds.
QUIET_SIGMA = 3.0
QUIET_ROUNDS = 3


class BoundingEvents(NamedTuple):
    """For each cluster, the seconds of four events. One that does not exist is infinitely far."""

    before: np.ndarray
    first: np.ndarray
    last: np.ndarray
    after: np.ndarray


def counted(spans: Intervals, time: np.ndarray) -> Segments:
    """``spans`` with their counts of the events at the sorted seconds ``time``.

    Every event is counted once: one that lies in no span goes to the nearest.
    """
    start, stop = spans
    cuts = np.searchsorted(time, (start[1:] + stop[:-1]) / 2)
    return Segments(start, stop, np.diff(cuts, prepend=0, append=time.size))


def bounding_events(tree: TreeData, ids: np.ndarray) -> BoundingEvents:
    """The times of the first and last event of the clusters ``ids``, and of those just outside.

    They are in seconds, as ``before``, ``first``, ``last`` and ``after``. Where no event comes
    before or after, that time is minus or plus infinity.
    """
    time = tree.events["time"]
    first = tree.clusters["first_event"][ids]
    after = first + tree.clusters["counts"][ids]
    index = np.array([first - 1, first, after - 1, after])
    times = time[index.clip(0, time.size - 1)]
    times[index < 0] = -np.inf
    times[index >= time.size] = np.inf
    return BoundingEvents(*times)


def widened_edges(tree: TreeData) -> Intervals:
    """The start and stop of each cluster in seconds, moved off the photons on which they lie.

    Between its first and its last photon a cluster has n photons in n - 1 spacings. Half a mean
    spacing more on each side makes counts over exposure its flux. An edge moves at most half way to
    the next photon, and not at all if it is that of a bin of the exposure. The root's edges stay.
    """
    timeline = tree.in_time()
    domain = timeline.domain
    ids = np.arange(1, len(tree))
    start, stop, counts = (tree.clusters[name][ids] for name in ("time_min", "time_max", "counts"))
    events = bounding_events(tree, ids)

    if timeline.resolution > tree.record.tick:
        half_spacing = np.zeros(ids.size)
    else:
        half_spacing = domain.between(start, stop) / np.maximum(counts - 1, 1) / 2
    early = domain.time_at(domain.at(events.first) - half_spacing)
    late = domain.time_at(domain.at(events.last) + half_spacing)
    # An edge that reaches a gap in the exposure must not leap far beyond the cluster.
    reach = (stop - start) / 2
    early = np.maximum(early, np.maximum((events.before + events.first) / 2, start - reach))
    late = np.minimum(late, np.minimum((events.last + events.after) / 2, stop + reach))
    # Intervals hold their start but not their stop, so the stop must lie past the last photon.
    late = np.maximum(late, np.nextafter(events.last, np.inf))
    return (
        np.append(timeline.start, np.minimum(early, start).clip(timeline.start)),
        np.append(timeline.stop, np.maximum(late, stop).clip(None, timeline.stop)),
    )


def _period_cut_at(tree: TreeData, edges: np.ndarray) -> Segments:
    """The exposed pieces of the period, when it is cut at the seconds ``edges`` and long gaps.

    ``edges`` must include the start and the stop of the period. Each piece comes with its counts.
    """
    timeline = tree.in_time()
    stretch_start, stretch_stop = timeline.stretches()
    edges = np.unique(edges)
    edges = edges[np.append(True, np.diff(edges) > LEAST_WIDTH)]
    edges[-1] = timeline.stop
    start, stop, _ = intersect((edges[:-1], edges[1:]), (stretch_start, stretch_stop))
    is_kept = (timeline.exposure.between(start, stop) > 0) & (stop - start > LEAST_WIDTH)
    start, stop = start[is_kept], stop[is_kept]
    # A piece that lay within a short gap goes to the one before, so only long gaps part pieces.
    stretch = np.searchsorted(stretch_start, start, side="right")
    stop[:-1] = np.where(np.diff(stretch) == 0, start[1:], stop[:-1])
    return counted((start, stop), tree.events["time"])


def _innermost_edges(edge: np.ndarray, event: np.ndarray) -> np.ndarray:
    """One ``edge`` for each ``event`` on which clusters have theirs: that of the innermost cluster.

    Both have an entry for each cluster: ``edge`` is the time of its start, or of its stop, and
    ``event`` is an index that is equal for clusters that share that end. The root's is left out.
    """
    # Parents come before their children, so in reverse the innermost is met first.
    _, innermost = np.unique(event[1:][::-1], return_index=True)
    return edge[1:][::-1][innermost]


def flatten(tree: TreeData) -> Segments:
    """The period cut at the clusters' edges and at long gaps, with no sliver left.

    A *sliver* is a piece with too few photons for a flux of its own, and is joined to a neighbour.
    """
    timeline = tree.in_time()
    time = tree.events["time"]
    first = tree.clusters["first_event"]
    after = first + tree.clusters["counts"]
    start, stop = widened_edges(tree)
    edges = [*timeline.period, _innermost_edges(start, first), _innermost_edges(stop, after)]
    pieces = _period_cut_at(tree, np.concatenate(edges))
    pieces = pieces._replace(counts=tree.photometer.effective_counts(*pieces))

    middle_event = (first + after) // 2
    peak_times = np.sort(time[middle_event[tree.clusters["is_peak"]]])
    segments = counted(without_slivers(pieces, timeline.domain, peak_times).intervals, time)
    timeline.warn_if_inexact(segments.start, segments.stop, "an exported interval")
    return segments


def _quiet_groups(tree: TreeData, groups: Segments, exposure: np.ndarray) -> np.ndarray:
    """The indices of the ``groups`` that make up the quiet time.

    A *group* is the time between two successive edges of clusters, and ``exposure`` has that of
    each, times the containment. The quiet ones are the faintest that hold `QUIET_SHARE` of it. If
    the weights give the source's own flux, all that are less than `QUIET_SIGMA` of their errors
    above that level are added.
    """
    flux = tree.photometer.net_flux(*groups)
    faintest_first = np.argsort(flux)
    gathered = np.cumsum(exposure[faintest_first])
    quiet = faintest_first[: np.searchsorted(gathered, QUIET_SHARE * exposure.sum()) + 1]
    if tree.has_source_flux:
        # Under a strong background the faintest are so by chance. All that agree with them count.
        error = tree.photometer.counting_error(*groups)
        for _ in range(QUIET_ROUNDS):
            level = np.average(flux[quiet], weights=exposure[quiet])
            quiet = np.union1d(quiet, np.flatnonzero(flux < level + QUIET_SIGMA * error))
    return quiet


@once
def quiet_intervals(tree: TreeData) -> Segments:
    """The faintest intervals between clusters' edges that hold `QUIET_SHARE` of the exposure.

    They are the quiet time. If the weights give the source's own flux, all intervals that are less
    than `QUIET_SIGMA` errors above their level are included too.
    """
    timeline = tree.in_time()
    # A cluster's last event belongs to it, so its end is moved just past that event.
    ends = np.nextafter(tree.clusters["time_max"], np.inf).clip(None, timeline.stop)
    edges = np.sort(np.append(tree.clusters["time_min"], ends))
    start, stop, counts = _period_cut_at(tree, edges)

    # Long gaps cut the period into pieces whose noise would drag a sorted mean down. So pieces
    # form one group unless a cluster's edge lies between them.
    _, group = np.unique(np.searchsorted(edges, start, side="right"), return_inverse=True)
    exposure = np.bincount(group, timeline.contained(start, stop))
    first_piece = np.searchsorted(group, np.arange(exposure.size), "left")
    last_piece = np.searchsorted(group, np.arange(exposure.size), "right") - 1
    groups = Segments(start[first_piece], stop[last_piece], np.bincount(group, counts))

    is_quiet = np.isin(group, _quiet_groups(tree, groups, exposure))
    return Segments(start[is_quiet], stop[is_quiet], counts[is_quiet])


@once
def quiet_level_and_error(tree: TreeData) -> MeasuredFlux:
    """The net flux of all the `quiet_intervals` together, and its counting error."""
    return tree.photometer.joint_flux(quiet_intervals(tree))


def quiet_level(tree: TreeData) -> float:
    """The net flux on which the flares stand, in the inverse of the exposure's unit."""
    return quiet_level_and_error(tree).flux


@once
def branches(tree: TreeData) -> list[np.ndarray]:
    """For each peak, its *branch*: its id, and those of the clusters that hold no other peak.

    They run from the peak outwards, and stop short of the root. The branch of a *deep* peak, one
    that ``deep=True`` found, stays among the deep clusters.
    """
    parent = tree.clusters["parent"]
    is_deep = tree.clusters["is_deep"]
    n_children = np.bincount(parent[1:], minlength=parent.size)
    all_branches = []
    for peak in tree.peak_ids:
        ids = [peak]
        above = parent[peak]
        while above != 0 and n_children[above] == 1 and is_deep[above] == is_deep[peak]:
            ids.append(above)
            above = parent[above]
        all_branches.append(np.array(ids))
    return all_branches


@once
def features(tree: TreeData) -> list[Feature]:
    """For each peak of a tree in time, the clusters that its row of the flare table describes.

    Each has ``chain``, the ids from the peak out to the cluster that is the whole flare, and
    ``base``, the id of the cluster on which the flare stands.
    """
    return [feature_of(tree, branch, quiet_level(tree)) for branch in branches(tree)]


def flare_clusters(tree: TreeData) -> np.ndarray:
    """For each peak, the id of the cluster that is its whole flare.

    That cluster's edges lie at about a tenth of the flare's height. The outermost one that holds no
    other peak will not do: around a bright flare it is nearly the whole period.
    """
    return np.array([feature.flare for feature in features(tree)], int)
