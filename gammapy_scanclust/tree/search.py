"""The search for events in time: into the domain, and back.

The *domain* is the variable in which steady emission is uniform, usually cumulative exposure.

Times are in seconds on the tree's clock. The *timeline* has the exposure and the domain as
functions of time. Its *resolution* and the ``tick`` are in seconds, and zero for none. An event's
*cell* is the interval in which it may have come.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.search import Settings, search
from ..core.ticks import Sample, among_field_events, choose_tick, in_cells, on_ticks, rounding_noise
from ..exposure.intervals import Intervals
from ..exposure.timeline import Timeline
from .data import TreeData


class SampleInDomain(NamedTuple):
    """Events as a search sees them, with the ends of the period, all in the domain's unit."""

    sample: Sample
    start: float
    stop: float


class SearchInTime(NamedTuple):
    """The columns of the clusters, with the n_tol and the tick in seconds that were used."""

    clusters: dict[str, np.ndarray]
    n_tol: int
    tick: float


def cells_of(time: np.ndarray, timeline: Timeline, tick: float) -> Intervals:
    """The earliest and the latest second at which each event may have come.

    That is its ``tick``, or its bin of the exposure if the exposure's resolution is coarser.
    """
    if timeline.resolution > tick:
        return timeline.cells(time)
    return (time - tick / 2, time + tick / 2) if tick else (time, time)


def _in_domain(
    time: np.ndarray,
    cells: Intervals,
    timeline: Timeline,
    tick: float,
    field_count: np.ndarray | None,
) -> SampleInDomain:
    """The events at the seconds ``time`` in the domain, which starts at zero.

    ``cells`` is their `cells_of`. If the exposure is a field count, ``field_count`` is its value
    just before each event, and the cells are not used.
    """
    domain = timeline.domain
    if field_count is not None:
        counts = np.append(field_count, max(domain.total, field_count.max(initial=0.0)))
        sample, length = among_field_events(counts, timeline.field_event)
        return SampleInDomain(sample, 0.0, length)
    early, late = cells
    if timeline.resolution > tick:
        sample = in_cells(domain.at(early), domain.at(late), np.diff(early) == 0)
    elif not tick:
        sample = Sample.exact(domain.at(time))
    else:
        # A time may have been rounded down to the start of a GTI, so its tick is not cut there.
        x = domain.at(time)
        half_tick = domain.rate(time) * tick / 2
        low = np.minimum(x - half_tick, domain.at(early))
        high = np.maximum(x + half_tick, domain.at(late))
        sample = in_cells(low, high, np.diff(time) <= rounding_noise(time))
    return SampleInDomain(sample, 0.0, domain.total)


def search_in_time(
    time: np.ndarray,
    timeline: Timeline,
    tick: float | None,
    settings: Settings,
    weights: np.ndarray | None = None,
    field_count: np.ndarray | None = None,
) -> SearchInTime:
    """Find the clusters among the events at the sorted seconds ``time``.

    The clusters get ``time_min`` and ``time_max`` in seconds. ``tick`` is the step in seconds to
    which the times were rounded, or None to infer it. If the exposure is a field count,
    ``field_count`` is its value at the last field event before each time.

    ``settings`` has the threshold in sigma, n_tol and the like, and ``weights`` has one for each
    event, or is None. The result has the clusters as an array for each column, the root first, and
    the n_tol and the tick that were used.
    """
    tick = choose_tick(time, tick, rounding_noise(time))
    early, late = cells_of(time, timeline, tick) if field_count is None else (time, time)
    in_domain = _in_domain(time, (early, late), timeline, tick, field_count)
    clusters, n_tol = search(*in_domain, settings, weights=weights)
    first = clusters["first_event"][1:]
    last = first + clusters["counts"][1:] - 1
    clusters["time_min"] = np.append(timeline.start, early[first].clip(timeline.start))
    clusters["time_max"] = np.append(timeline.stop, late[last].clip(None, timeline.stop))
    return SearchInTime(clusters, n_tol, tick)


def sample_of(tree: TreeData) -> SampleInDomain:
    """The events as the tree's search saw them, and the start and stop of its domain.

    All are in the domain's unit. For a tree with no times, the domain is the values themselves.
    """
    tick = tree.record.tick
    timeline = tree.timeline
    if timeline is None:
        x = tree.events["x"]
        start, stop = float(tree.clusters["x_min"][0]), float(tree.clusters["x_max"][0])
        return SampleInDomain(on_ticks(x, tick, rounding_noise(x)), start, stop)
    time = tree.events["time"]
    field_count = tree.events.get("field_count")
    if timeline.field_event and field_count is None:
        field_count = timeline.domain.at(time)
    return _in_domain(time, cells_of(time, timeline, tick), timeline, tick, field_count)


def missed_without_deep(tree: TreeData) -> int:
    """How many more peaks the tree would have with ``deep=True``.

    It repeats the search with that option, which also looks between the peaks. The result is 0 for
    a tree that had the option, or has no cluster.
    """
    if tree.record.settings.deep or len(tree) == 1:
        return 0
    settings = replace(tree.record.settings, deep=True)
    clusters = search(*sample_of(tree), settings, weights=tree.weights).columns
    return max(int(clusters["is_peak"].sum()) - tree.peak_ids.size, 0)
