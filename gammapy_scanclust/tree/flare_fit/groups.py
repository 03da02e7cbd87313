"""From a tree to the best fit: first guesses, groups of overlapping flares, and their windows."""

from typing import NamedTuple

import numpy as np

from ...core.flare_likelihood import DECAY, HEIGHT, N_PARAMETERS, PEAK, RISE
from ..data import TreeData
from ..flare_table.stretches import effective_counts, flare_edges, fluxes_of, rows_of
from ..light_curves.unbinned import quiet_level
from .minimiser import Point
from .profiles import Profile
from .window import Flares, Window

# At most this many flares are fitted together. A longer chain is cut where it overlaps least.
MOST_IN_GROUP = 8
# A window reaches this many lengths of a flare beyond it, for the steady level.
MARGIN = 3.0
# A fitted flare lasts from this many rise times before its peak to as many decay times after;
# and longer towards a fainter neighbour.
FITTED_LENGTH = 3.0
# The top of a flare is about this many times its mean, and at most so many times that of its peak.
TOP_OVER_MEAN, MOST_OVER_PEAK = 2.5, 10.0
# No time scale is below this share of the spacing of the peak's photons, or above so many lengths.
SHORTEST, LONGEST = 0.2, 30.0
# Besides a symmetric flare, the fit starts from these ratios of rise to decay.
STARTING_RATIOS = (0.2, 5.0)


class Group(NamedTuple):
    """Flares that were fitted together, from ``span[0]`` to ``span[1]``.

    ``is_cut`` says whether the first and the last of them overlap a flare of another group.
    """

    members: slice
    span: np.ndarray
    is_cut: np.ndarray
    window: Window
    best: Point


def _top_edges(tree: TreeData) -> np.ndarray:
    """A row of the starts of the flares' tops, and a row of their stops."""
    return np.array([[row.top.start, row.top.stop] for row in rows_of(tree)]).T


def _first_guess(tree: TreeData, extent: np.ndarray, quiet: float) -> Flares:
    (tops, flares), timeline = zip(*rows_of(tree), strict=True), tree.in_time()
    start, stop = _top_edges(tree)
    middle, length = (start + stop) / 2, extent[:, 1] - extent[:, 0]
    (top_flux, top_error), (flux, error) = fluxes_of(tree, tops), fluxes_of(tree, flares)
    highest = np.log(MOST_OVER_PEAK * (top_flux + top_error) / tree.likelihood.reference_flux)
    height = np.minimum(top_flux - quiet, TOP_OVER_MEAN * (flux - quiet))
    height = np.log(np.maximum(height, error) / tree.likelihood.reference_flux)
    counts = np.array([effective_counts(tree, flare) for flare in flares])
    spacing = length / np.maximum(counts, 1) / TOP_OVER_MEAN
    # Nothing is known within a tick of the clock, or within a bin of the exposure.
    shortest = np.log(
        np.maximum(SHORTEST * spacing, max(tree.record.tick, timeline.resolution) / 2)
    )
    longest = np.maximum(np.log(LONGEST * length), shortest + 3)
    scale = np.maximum(np.log(length / 5), shortest + 0.5)
    # A flare stays with its own peak, so that none takes the place of its neighbour.
    between = (stop[:-1] + start[1:]) / 2
    earliest = np.maximum(extent[:, 0] - length / 4, np.append(timeline.start, between))
    latest = np.minimum(extent[:, 1] + length / 4, np.append(between, timeline.stop))
    return Flares(
        np.column_stack([middle, height, scale, scale]),
        np.column_stack([earliest, height - 6, shortest, shortest]),
        np.column_stack([latest, highest, longest, longest]),
        spacing,
    )


def _divided(separation: np.ndarray, first: int, end: int) -> list[slice]:
    """The flares ``first`` to ``end - 1``, parted where they do not overlap or are too many."""
    todo, groups = [(first, end)], []
    while todo:
        first, end = todo.pop()
        inner = separation[first : end - 1]
        if not inner.size or (inner.max() < 1 and end - first <= MOST_IN_GROUP):
            groups.append(slice(first, end))
        else:
            cut = first + 1 + int(np.argmax(inner))
            todo += [(cut, end), (first, cut)]
    return groups


def _groups(
    tree: TreeData, peaks: np.ndarray, extent: np.ndarray
) -> list[tuple[slice, np.ndarray, np.ndarray]]:
    """The members, the window and the cut ends of each group. Windows do not overlap."""
    timeline, length = tree.in_time(), extent[:, 1] - extent[:, 0]
    after, before = extent[:-1, 1] - peaks[:-1], peaks[1:] - extent[1:, 0]
    # The distance between two peaks, over twice the lengths that they reach towards each other.
    separation = np.diff(peaks) / (2 * (after + before))
    top_start, top_stop = _top_edges(tree)
    own = top_stop[:-1], top_start[1:]
    valleys = np.clip(peaks[:-1] + np.diff(peaks) * after / (after + before), *own)
    limits = np.concatenate([[timeline.start], valleys, [timeline.stop]])
    result, overlaps = [], np.pad(separation < 1, 1)
    for members in _divided(separation, 0, peaks.size):
        start = np.min(extent[members, 0] - MARGIN * length[members])
        stop = np.max(extent[members, 1] + MARGIN * length[members])
        ends = [members.start, members.stop]
        result.append((members, np.clip([start, stop], *limits[ends]), overlaps[ends]))
    return result


def _best_of_starts(window: Window, start: np.ndarray) -> Point:
    best = window.fit(start)
    for own in range(1, start.size, N_PARAMETERS):
        for ratio in STARTING_RATIOS:
            skewed = best.parameters.copy()
            skewed[own : own + N_PARAMETERS] = start[own : own + N_PARAMETERS]
            skewed[[own + RISE, own + DECAY]] += np.log(np.array([2 * ratio, 2]) / (1 + ratio))
            skewed[own + PEAK] -= np.exp(start[own + DECAY]) * (1 - ratio) / (1 + ratio)
            point = window.fit(skewed.clip(window.lowest, window.highest))
            best = min(best, point, key=lambda p: p.cost)
    return best


def fit_groups(tree: TreeData, profile: Profile) -> list[Group]:
    """Fit every flare of a tree.

    The second round has the knots, groups and windows that suit the flares of the first.
    """
    if not tree.peak_ids.size:
        return []
    extent, quiet = np.column_stack(flare_edges(tree)), quiet_level(tree)
    state = _first_guess(tree, extent, quiet)
    middles, current = state.parameters[:, PEAK].copy(), state.parameters
    least = 0.01 * np.exp(current[:, HEIGHT])
    level = np.sqrt(np.maximum(quiet / tree.likelihood.reference_flux, least))
    groups: list[Group] = []
    for is_first in (True, False):
        groups = []
        for members, span, is_cut in _groups(tree, middles, extent):
            window = Window(tree, profile, state, members, span)
            start = np.append(level[members].min(), current[members])
            best = _best_of_starts(window, start) if is_first else window.fit(start)
            fitted = best.parameters
            current[members] = fitted[1:].reshape(-1, N_PARAMETERS)
            level[members] = max(abs(fitted[0]), 0.3 * np.sqrt(least[members].min()))
            groups.append(Group(members, span, is_cut, window, best))
        height = np.pad(current[:, HEIGHT], 1, "edge")
        brighter = (height[1:-1, None] - np.column_stack([height[:-2], height[2:]])).clip(0)
        scales = np.exp(current[:, [RISE, DECAY]]).clip(None, np.diff(extent))
        reach = (FITTED_LENGTH + brighter / 2) * scales * [-1, 1]
        ends = np.column_stack([extent, current[:, [PEAK]] + reach])
        extent = np.column_stack([ends.min(axis=1), ends.max(axis=1)])
    return groups
