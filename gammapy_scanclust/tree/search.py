"""The search for events in time: into the clustering domain, and back."""

from dataclasses import replace

import numpy as np

from ..core.search import Settings, search
from ..core.ticks import Sample, among_field_events, choose_tick, in_cells, on_ticks, rounding_noise
from ..exposure.intervals import Intervals
from ..exposure.timeline import Timeline
from .data import TreeData


def cells_of(time: np.ndarray, timeline: Timeline, tick: float) -> Intervals:
    """The times within which each event is known to lie."""
    if timeline.resolution > tick:
        return timeline.cells(time)
    return (time - tick / 2, time + tick / 2) if tick else (time, time)


def _in_domain(
    time: np.ndarray, timeline: Timeline, tick: float, field_count: np.ndarray | None
) -> tuple[Sample, float, Intervals]:
    """The events in the domain, its length, and the times between which each is taken to lie."""
    domain = timeline.domain
    if field_count is not None:
        counts = np.append(field_count, max(domain.total, field_count.max(initial=0.0)))
        return *among_field_events(counts, timeline.field_event), (time, time)
    early, late = cells = cells_of(time, timeline, tick)
    if timeline.resolution > tick:
        return in_cells(domain.at(early), domain.at(late), np.diff(early) == 0), domain.total, cells
    x = domain.at(time)
    if not tick:
        return Sample.exact(x), domain.total, cells
    # A time may have been rounded down to the start of a GTI, so its tick is not cut there.
    half = domain.rate(time) * tick / 2
    low, high = np.minimum(x - half, domain.at(early)), np.maximum(x + half, domain.at(late))
    return in_cells(low, high, np.diff(time) <= rounding_noise(time)), domain.total, cells


def search_in_time(
    time: np.ndarray,
    timeline: Timeline,
    tick: float | None,
    settings: Settings,
    weights: np.ndarray | None = None,
    field_count: np.ndarray | None = None,
) -> tuple[dict[str, np.ndarray], int, float]:
    """Clusters of the sorted seconds ``time``, with the n_tol and the tick that were used.

    On a clock of field events, ``field_count`` is the exposure at the last one before each time.
    """
    tick = choose_tick(time, tick, rounding_noise(time))
    sample, length, (early, late) = _in_domain(time, timeline, tick, field_count)
    clusters, n_tol = search(sample, 0.0, length, settings, weights=weights)
    first = clusters["first_event"][1:]
    last = first + clusters["counts"][1:] - 1
    clusters["time_min"] = np.append(timeline.start, early[first].clip(timeline.start))
    clusters["time_max"] = np.append(timeline.stop, late[last].clip(None, timeline.stop))
    return clusters, n_tol, tick


def sample_of(tree: TreeData) -> tuple[Sample, float, float]:
    """The events as the tree's search saw them, and the start and stop of its domain."""
    if tree.timeline is None:
        x, clusters = tree.events["x"], tree.clusters
        sample = on_ticks(x, tree.record.tick, rounding_noise(x))
        return sample, float(clusters["x_min"][0]), float(clusters["x_max"][0])
    time, timeline, count = tree.events["time"], tree.timeline, tree.events.get("field_count")
    if timeline.field_event and count is None:
        count = timeline.domain.at(time)
    sample, length, _ = _in_domain(time, timeline, tree.record.tick, count)
    return sample, 0.0, length


def missed_without_deep(tree: TreeData) -> int:
    """How many more peaks the tree would have with ``deep=True``."""
    if tree.record.settings.deep or len(tree) == 1:
        return 0
    settings = replace(tree.record.settings, deep=True)
    found = search(*sample_of(tree), settings, weights=tree.weights).columns
    return max(int(found["is_peak"].sum()) - tree.peak_ids.size, 0)
