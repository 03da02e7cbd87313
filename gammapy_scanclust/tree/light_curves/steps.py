"""A tree's whole period as significant steps, up and down."""

from typing import Any

import numpy as np
from astropy.table import Table
from scipy.special import log_ndtr

from ...core.probability import to_sigma
from ...core.steps import Steps, find_steps
from ...exposure.intervals import Intervals
from ...exposure.timeline import LONG_GAP_SHARE
from ..columns import DESCRIPTIONS, masked, table_with_descriptions
from ..data import TreeData
from ..flare_table.fluence import LONGEST_BRIDGE
from ..search import cells_of, sample_of
from .segment_table import segment_table
from .slivers import Segments
from .unbinned import LEAST_WIDTH, counted

# An edge moves to a gap if that lowers the log likelihood by less than this.
MOST_LOSS = 4.0
STEP_SIGMA = "Significance, after trials, of the change from the step before; masked for the first"


def _steps(tree: TreeData) -> tuple[Steps, np.ndarray]:
    """The edges, and the places of the events between the start and the stop of the period."""
    sample, start, stop = sample_of(tree)
    x, clusters, peaks = sample.x - start, tree.clusters, tree.peak_ids
    padded = np.concatenate([[0.0], x, [stop - start]]) + start
    if x.size < 2 or stop <= start:
        return Steps(np.empty(0, np.int64), np.empty(0), np.empty(0, bool)), padded
    weights = tree.method.weights
    level = np.zeros(x.size, np.uint8) if weights is None else weights.level
    first = clusters["first_event"][peaks]
    seeds = np.append(first, first + clusters["counts"][peaks] - 1).astype(np.int64)
    return find_steps(
        x, stop - start, level, seeds, log_ndtr(-tree.record.settings.n_sigma)
    ), padded


def _off_the_events(steps: Steps, x: np.ndarray) -> np.ndarray:
    """The edges, moved so that their events belong to the denser step and bias neither.

    Each moves by half a mean spacing of that step, but at most half way to the next event.
    """
    at = np.concatenate([[0], steps.event + 1, [x.size - 1]])
    spacing, own = np.diff(x[at]) / np.diff(at), at[1:-1]
    early = np.minimum(spacing[1:], x[own] - x[own - 1])
    late = np.minimum(spacing[:-1], x[own + 1] - x[own])
    return x[own] + np.where(steps.rises, -early, late) / 2


def _at_gaps(tree: TreeData, start: np.ndarray, stop: np.ndarray) -> Intervals:
    """The steps, with any edge in a long gap, or as likely to be there, on the sides of that gap.

    A few photons of the next night would otherwise carry a step across the day.
    """
    timeline, time, domain = tree.in_time(), tree.events["time"], tree.in_time().domain
    begin, end = timeline.gaps(
        min(LONGEST_BRIDGE, LONG_GAP_SHARE * (timeline.stop - timeline.start))
    )
    if not begin.size:
        return start, stop
    start, stop, places = start.copy(), stop.copy(), domain.at(begin)

    def counts(low: float, high: float) -> float:
        span = np.array([low]), np.array([high])
        return float(
            tree.photometer.effective_counts(*span, np.diff(time.searchsorted([low, high])))[0]
        )

    for k in range(1, start.size):
        edge = start[k]
        gap = np.argmin(np.abs(places - domain.at(edge)))
        if start[k - 1] < begin[gap] and end[gap] < stop[k]:
            left, right = (
                max(counts(a, b), 0.5) / domain.between(a, b)
                for a, b in ((start[k - 1], edge), (edge, stop[k]))
            )
            moved = np.sign(edge - begin[gap]) * counts(*sorted([begin[gap], edge]))
            loss = moved * np.log(left / right) - (left - right) * domain.between(begin[gap], edge)
            if loss < MOST_LOSS:
                stop[k - 1], start[k] = begin[gap], end[gap]
    return start, stop


def step_segments(tree: TreeData) -> tuple[Segments, np.ndarray]:
    """The steps of a tree in time, and the significance of the edge at which each starts."""
    timeline, time = tree.in_time(), tree.events["time"]
    steps, x = _steps(tree)
    own, domain = time[steps.event], timeline.domain
    edges = domain.time_at(domain.at(own) + _off_the_events(steps, x) - x[steps.event + 1])
    early, late = cells_of(own, timeline, tree.record.tick)
    if timeline.resolution > tree.record.tick:
        edges = own
    late = np.maximum(late, own + LEAST_WIDTH)
    edges = np.where(steps.rises, np.minimum(edges, early), np.maximum(edges, late))
    start, sigma = np.append(timeline.start, edges), np.append(np.nan, to_sigma(steps.log_p))
    start = np.maximum.accumulate(start).clip(None, timeline.stop)
    stop = np.append(start[1:], timeline.stop)
    # Two edges within one tick or bin leave nothing between them.
    real = (stop - start > LEAST_WIDTH) & (timeline.exposure.between(start, stop) > 0)
    start = np.append(timeline.start, start[real][1:])
    stop = np.append(start[1:], timeline.stop)
    start, stop = _at_gaps(tree, start, stop)
    timeline.warn_if_inexact(start, stop, "a step")
    return counted((start, stop), time), np.append(np.nan, sigma[real][1:])


def _plain_steps(tree: TreeData) -> tuple[Table, np.ndarray]:
    steps, x = _steps(tree)
    edges = np.concatenate([x[:1], _off_the_events(steps, x), x[-1:]])
    counts = np.diff(steps.event + ~steps.rises, prepend=0, append=x.size - 2)
    unit: Any = tree.unit or 1.0
    width = np.where(np.diff(edges) > 0, np.diff(edges), np.nan) * unit
    columns = {"x_min": edges[:-1] * unit, "x_max": edges[1:] * unit, "counts": counts}
    columns |= {"density": counts / width, "density_err": np.sqrt(counts.clip(1)) / width}
    words = {"density": "Events per unit of x", "density_err": "Poisson error of density"}
    sigma = np.append(np.nan, to_sigma(steps.log_p))
    return table_with_descriptions(columns, DESCRIPTIONS | words), sigma


def steps_table(tree: TreeData) -> Table:
    if tree.timeline is None:
        table, sigma = _plain_steps(tree)
    else:
        segments, sigma = step_segments(tree)
        table = segment_table(tree, segments)
    table["step_sigma"] = masked(sigma, None)
    table["step_sigma"].description = STEP_SIGMA
    table.meta = tree.provenance
    return table
