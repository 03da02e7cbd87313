"""The tree as disjoint intervals, and as flares."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .intervals import intersect
from .timeline import Timeline

if TYPE_CHECKING:
    from .tree import ClusterTree

# Edges closer than this many seconds are one: Gammapy's time axis refuses narrower bins.
LEAST_WIDTH = 1e-6
# The quiet level is that of the faintest intervals that hold this share of the exposure.
QUIET_SHARE = 0.25
# A flare lasts while it is above the quiet level by this share of its peak.
FLARE_LEVEL = 0.1


class Segments(NamedTuple):
    """Disjoint intervals in seconds, each with exposure, and the events in each."""

    start: np.ndarray
    stop: np.ndarray
    counts: np.ndarray


def net_flux(
    timeline: Timeline, start: np.ndarray, stop: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Flux or rate, less the background where that is known."""
    return (counts - timeline.background(start, stop)) / timeline.contained(start, stop)


def flatten(tree: "ClusterTree") -> Segments:
    """Cut the period at every cluster's edges and at long gaps."""
    timeline, clusters = tree._in_time(), tree._clusters
    time = tree._events["time"]
    # A cluster's last event belongs to it, so its end is moved just past that event.
    ends = np.nextafter(clusters["time_max"][1:], np.inf).clip(None, timeline.stop)
    edges = np.unique(np.concatenate([clusters["time_min"], ends, [timeline.stop]]))
    edges = edges[np.append(True, np.diff(edges) > LEAST_WIDTH)]
    start, stop, _ = intersect((edges[:-1], edges[1:]), timeline.stretches())
    real = (timeline.exposure.between(start, stop) > 0) & (stop - start > LEAST_WIDTH)
    start, stop = start[real], stop[real]
    cuts = np.searchsorted(time, (start[1:] + stop[:-1]) / 2)
    return Segments(start, stop, np.diff(cuts, prepend=0, append=time.size))


def quiet_level(tree: "ClusterTree") -> float:
    """The net flux on which the flares stand."""
    timeline = tree._in_time()
    start, stop, counts = flatten(tree)
    # Long gaps cut the period into pieces whose noise would drag a sorted mean down. So pieces
    # count as one unless a cluster's edge lies between them.
    edges = np.sort(np.append(tree._clusters["time_min"], tree._clusters["time_max"]))
    group = np.unique(np.searchsorted(edges, (start + stop) / 2), return_inverse=True)[1]
    exposure = np.bincount(group, timeline.contained(start, stop))
    excess = np.bincount(group, counts - timeline.background(start, stop))
    order = np.argsort(excess / exposure)
    quiet = order[: np.searchsorted(np.cumsum(exposure[order]), QUIET_SHARE * exposure.sum()) + 1]
    return float(excess[quiet].sum() / exposure[quiet].sum())


def branches(tree: "ClusterTree") -> list[np.ndarray]:
    """For each peak, the ids from itself up through the clusters that hold no other peak."""
    clusters = tree._clusters
    parent, deep = clusters["parent"], clusters["is_deep"]
    n_children = np.bincount(parent[1:], minlength=parent.size)
    result = []
    for peak in np.flatnonzero(clusters["is_peak"]):
        ids = [peak]
        while (up := parent[ids[-1]]) and n_children[up] == 1 and deep[up] == deep[peak]:
            ids.append(up)
        result.append(np.array(ids))
    return result


def flare_clusters(tree: "ClusterTree", quiet: float) -> np.ndarray:
    """For each peak, the id of the cluster that is its whole flare.

    The top of a branch will not do: around a bright flare it is nearly the whole period.
    """
    timeline, clusters = tree._in_time(), tree._clusters
    start, stop = clusters["time_min"], clusters["time_max"]
    exposure = timeline.contained(start, stop)
    excess = clusters["counts"] - timeline.background(start, stop) - quiet * exposure
    # The cluster with the most counts above the flare's lower level is bounded by that level.
    chosen = [
        ids[
            np.argmax(excess[ids] - FLARE_LEVEL * excess[ids[0]] / exposure[ids[0]] * exposure[ids])
        ]
        for ids in branches(tree)
    ]
    return np.array(chosen, int)
