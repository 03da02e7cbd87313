"""The tree as disjoint intervals, and as flares."""

import numpy as np

from ...exposure.intervals import Intervals, intersect
from ..data import TreeData, once
from ..flare_table.features import Feature, feature_of
from .slivers import Segments, without_slivers

# Edges closer than this many seconds are one: Gammapy's time axis refuses narrower bins.
LEAST_WIDTH = 1e-6
# The quiet level is that of the faintest intervals that hold this share of the exposure.
QUIET_SHARE = 0.25
# With weights, all intervals within this many of their own errors of that level are added.
QUIET_SIGMA = 3.0


def counted(spans: Intervals, time: np.ndarray) -> Segments:
    """``spans`` with each of the sorted events counted once, in the span that is nearest."""
    start, stop = spans
    cuts = np.searchsorted(time, (start[1:] + stop[:-1]) / 2)
    return Segments(start, stop, np.diff(cuts, prepend=0, append=time.size))


def bounding_events(tree: TreeData, ids: np.ndarray) -> np.ndarray:
    """Four rows of times: the event before each cluster, its first, its last, and the one after."""
    time, first = tree.events["time"], tree.clusters["first_event"][ids]
    after = first + tree.clusters["counts"][ids]
    index = np.array([first - 1, first, after - 1, after])
    times = time[index.clip(0, time.size - 1)]
    return np.where(index < 0, -np.inf, np.where(index < time.size, times, np.inf))


def widened_edges(tree: TreeData) -> Intervals:
    """Start and stop of each cluster, moved off the photons on which they lie.

    Between its first and its last photon a cluster has n photons in n - 1 spacings. Half a mean
    spacing more on each side makes counts over exposure its flux. An edge moves at most half way to
    the next photon, and not at all if it is that of a bin of the exposure.
    """
    timeline, clusters = tree.in_time(), tree.clusters
    domain, ids = timeline.domain, np.arange(1, len(tree))
    start, stop, counts = (clusters[name][ids] for name in ("time_min", "time_max", "counts"))
    before, first, last, after = bounding_events(tree, ids)
    half_spacing = domain.between(start, stop) / np.maximum(counts - 1, 1) / 2
    half_spacing *= timeline.resolution <= tree.record.tick
    early = domain.time_at(domain.at(first) - half_spacing)
    late = domain.time_at(domain.at(last) + half_spacing)
    # An edge that reaches a gap in the exposure must not leap far beyond the cluster.
    reach = (stop - start) / 2
    early = np.maximum(early, np.maximum((before + first) / 2, start - reach))
    late = np.minimum(late, np.minimum((last + after) / 2, stop + reach))
    # Intervals hold their start but not their stop, so the stop must lie past the last photon.
    late = np.maximum(late, np.nextafter(last, np.inf))
    return (
        np.append(timeline.start, np.minimum(early, start).clip(timeline.start)),
        np.append(timeline.stop, np.maximum(late, stop).clip(None, timeline.stop)),
    )


def _cut(tree: TreeData, edges: np.ndarray) -> Segments:
    """The period, cut at ``edges`` and at long gaps."""
    timeline = tree.in_time()
    edges = np.unique(edges)
    edges = edges[np.append(True, np.diff(edges) > LEAST_WIDTH)]
    edges[-1] = timeline.stop
    start, stop, _ = intersect((edges[:-1], edges[1:]), timeline.stretches())
    real = (timeline.exposure.between(start, stop) > 0) & (stop - start > LEAST_WIDTH)
    start, stop = start[real], stop[real]
    # A piece that lay within a short gap goes to the one before, so only long gaps part pieces.
    stretch = np.searchsorted(timeline.stretches()[0], start, side="right")
    stop[:-1] = np.where(np.diff(stretch) == 0, start[1:], stop[:-1])
    return counted((start, stop), tree.events["time"])


def flatten(tree: TreeData) -> Segments:
    """The period cut at the clusters' edges and at long gaps, with no sliver left."""
    timeline, clusters, time = tree.in_time(), tree.clusters, tree.events["time"]
    start, stop = widened_edges(tree)
    # Nested clusters that share a photon as their edge all take the edge of the innermost.
    first, after = clusters["first_event"], clusters["first_event"] + clusters["counts"]
    edges = [np.array([timeline.start, timeline.stop])]
    for index, times in ((first, start), (after, stop)):
        edges.append(times[:0:-1][np.unique(index[:0:-1], return_index=True)[1]])
    tops = time[((first + after) // 2)[clusters["is_peak"]]]
    pieces = _cut(tree, np.concatenate(edges))
    pieces = pieces._replace(counts=tree.photometer.effective_counts(*pieces))
    segments = counted(without_slivers(pieces, timeline.domain, np.sort(tops))[:2], time)
    timeline.warn_if_inexact(segments.start, segments.stop, "an exported interval")
    return segments


@once
def quiet_intervals(tree: TreeData) -> Segments:
    """The faintest intervals between clusters' edges that hold `QUIET_SHARE` of the exposure."""
    timeline, clusters = tree.in_time(), tree.clusters
    # A cluster's last event belongs to it, so its end is moved just past that event.
    ends = np.nextafter(clusters["time_max"], np.inf).clip(None, timeline.stop)
    edges = np.sort(np.append(clusters["time_min"], ends))
    start, stop, counts = _cut(tree, edges)
    # Long gaps cut the period into pieces whose noise would drag a sorted mean down. So pieces
    # count as one unless a cluster's edge lies between them.
    group = np.unique(np.searchsorted(edges, start, side="right"), return_inverse=True)[1]
    exposure = np.bincount(group, timeline.contained(start, stop))
    first, last = (
        np.searchsorted(group, np.arange(exposure.size), side) for side in ("left", "right")
    )
    groups = start[first], stop[last - 1], np.bincount(group, counts)
    flux = tree.photometer.net_flux(*groups)
    order = np.argsort(flux)
    quiet = order[: np.searchsorted(np.cumsum(exposure[order]), QUIET_SHARE * exposure.sum()) + 1]
    if tree.has_source_flux:
        # Under a strong background the faintest are so by chance. All that agree with them count.
        error = tree.photometer.counting_error(*groups)
        for _ in range(3):
            level = np.average(flux[quiet], weights=exposure[quiet])
            quiet = np.union1d(quiet, np.flatnonzero(flux < level + QUIET_SIGMA * error))
    chosen = np.isin(group, quiet)
    return Segments(start[chosen], stop[chosen], counts[chosen])


@once
def quiet_level_and_error(tree: TreeData) -> tuple[float, float]:
    return tree.photometer.joint_flux(quiet_intervals(tree))


def quiet_level(tree: TreeData) -> float:
    """The net flux on which the flares stand."""
    return quiet_level_and_error(tree)[0]


@once
def branches(tree: TreeData) -> list[np.ndarray]:
    """For each peak, the ids from itself up through the clusters that hold no other peak."""
    clusters = tree.clusters
    parent, deep = clusters["parent"], clusters["is_deep"]
    n_children = np.bincount(parent[1:], minlength=parent.size)
    result = []
    for peak in np.flatnonzero(clusters["is_peak"]):
        ids = [peak]
        while (up := parent[ids[-1]]) and n_children[up] == 1 and deep[up] == deep[peak]:
            ids.append(up)
        result.append(np.array(ids))
    return result


@once
def features(tree: TreeData) -> list[Feature]:
    """For each peak of a tree in time, the clusters that its row describes."""
    return [feature_of(tree, branch, quiet_level(tree)) for branch in branches(tree)]


def flare_clusters(tree: TreeData) -> np.ndarray:
    """For each peak, the id of the cluster that is its whole flare.

    The end of a branch will not do: around a bright flare it is nearly the whole period.
    """
    return np.array([feature.flare for feature in features(tree)], int)
