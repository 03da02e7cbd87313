"""From a tree to the best fit: first guesses, groups of overlapping flares, and their windows.

A flare's *parameters* are its peak time and the natural logs of its height above the steady level,
its rise time and its decay time. Those of a *group* are the square root of its steady level, and
then each flare's. Its *window* is the time, and the likelihood, in which it is fitted. A flare's
*top* is the cluster that gives its time and height. Times are in seconds on the tree's clock.
Fluxes are in units of the *reference flux*, which the events' weights assume; with no weights, it
is the mean flux of all the events.

The constants are conventions. They set where a fit starts, how far it may go and which photons it
sees, and ``benchmarks/fits.py`` measures the bias and the coverage that result.
"""

from typing import NamedTuple

import numpy as np

from ...core.flare_likelihood import DECAY, HEIGHT, N_PARAMETERS, PEAK, RISE
from ..data import TreeData
from ..flare_table.stretches import effective_counts, flare_edges, fluxes_of, rows_of
from ..light_curves.unbinned import quiet_level
from .minimiser import Point
from .profiles import Profile
from .window import Flares, Window, flare_parameters

# At most this many flares are fitted together. A longer chain is cut where it overlaps least.
MOST_IN_GROUP = 8
# A window reaches this many lengths of a flare beyond it, for the steady level.
MARGIN = 3.0
# A fitted flare lasts from this many rise times before its peak to as many decay times after,
# where it has fallen to about a tenth; and longer towards a fainter neighbour.
FITTED_LENGTH = 3.0
# The top of a flare is about this many times its mean.
TOP_OVER_MEAN = 2.5
# A fitted height is at most this many times the flux of the top cluster, and at least so many
# e-folds below its first guess.
MOST_OVER_PEAK = 10.0
E_FOLDS_BELOW = 6
# No time scale is below this share of the spacing of the peak's photons.
SHORTEST = 0.2
# No time scale is above so many lengths of the flare.
LONGEST = 30.0
# The first guess of the rise and the decay time is one part in so many of the flare's length.
SCALES_IN_FLARE = 5
# The peak may lie this share of the flare's length outside it.
PEAK_BEYOND = 0.25
# Besides a symmetric flare, the fit starts from these ratios of rise to decay.
STARTING_RATIOS = (0.2, 5.0)
# The parameter of the steady level is its root, which has no slope at zero. So no fit starts from
# a level below this share of the flare's height.
LEAST_LEVEL = 0.01


class Layout(NamedTuple):
    """Which flares are fitted together, and the ``start`` and ``stop`` of the time that is used.

    ``is_cut_before`` and ``is_cut_after`` say whether the first and the last of the ``members``
    overlap a flare of another group.
    """

    members: slice
    start: float
    stop: float
    is_cut_before: bool
    is_cut_after: bool


class Group(NamedTuple):
    """Flares that were fitted together, with their likelihood and its best point."""

    layout: Layout
    window: Window
    best: Point


class _Extents(NamedTuple):
    """The start and the stop of something, for each flare."""

    start: np.ndarray
    stop: np.ndarray

    @property
    def length(self) -> np.ndarray:
        return self.stop - self.start


def _top_extents(tree: TreeData) -> _Extents:
    """The edges of the flares' tops."""
    tops = [row.top for row in rows_of(tree)]
    return _Extents(np.array([top.start for top in tops]), np.array([top.stop for top in tops]))


class _Guess(NamedTuple):
    """For each flare, the first value of one parameter, and the ends of its range."""

    value: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


def _guess_peak_time(tree: TreeData, flares: _Extents) -> _Guess:
    """The guess of each peak time, the middle of its top; and a range short of the next tops.

    ``flares`` has their starts and stops. The range reaches `PEAK_BEYOND` of a flare's length
    outside it, but at most half way to the next top.
    """
    timeline, tops, beyond = tree.in_time(), _top_extents(tree), PEAK_BEYOND * flares.length
    between = (tops.stop[:-1] + tops.start[1:]) / 2
    earliest = np.maximum(flares.start - beyond, np.append(timeline.start, between))
    latest = np.minimum(flares.stop + beyond, np.append(between, timeline.stop))
    return _Guess(value=(tops.start + tops.stop) / 2, lowest=earliest, highest=latest)


def _guess_log_height(tree: TreeData) -> _Guess:
    """The guess and the range of the log of each flare's height.

    It is the height of the top cluster, or less if that is a spike far above the flare's mean.
    """
    rows, quiet, reference_flux = rows_of(tree), quiet_level(tree), tree.likelihood.reference_flux
    top_flux, top_error = fluxes_of(tree, [row.top for row in rows])
    flux, error = fluxes_of(tree, [row.flare for row in rows])
    height = np.minimum(top_flux - quiet, TOP_OVER_MEAN * (flux - quiet))
    log_height = np.log(np.maximum(height, error) / reference_flux)
    highest = np.log(MOST_OVER_PEAK * (top_flux + top_error) / reference_flux)
    return _Guess(value=log_height, lowest=log_height - E_FOLDS_BELOW, highest=highest)


def _guess_log_time_scale(tree: TreeData, flares: _Extents, spacing: np.ndarray) -> _Guess:
    """The guess and the range of the log of each flare's rise time, and of its decay time alike.

    ``spacing`` is the seconds between photons at the top of each flare.
    """
    # Nothing is known within a tick of the event times, or within a bin of the exposure.
    unresolved = max(tree.record.tick, tree.in_time().resolution) / 2
    shortest = np.log(np.maximum(SHORTEST * spacing, unresolved))
    # The range spans at least three e-folds, and the guess lies half a one within it.
    longest = np.maximum(np.log(LONGEST * flares.length), shortest + 3)
    guess = np.maximum(np.log(flares.length / SCALES_IN_FLARE), shortest + 0.5)
    return _Guess(value=guess, lowest=shortest, highest=longest)


def _first_guess(tree: TreeData, flares: _Extents) -> Flares:
    """The parameters from which the fits start, and their ranges.

    ``flares`` has their starts and stops. The result has a row for each flare, with no steady
    level, and its ``spacing``: the seconds between photons at its top.
    """
    counts = np.array([effective_counts(tree, row.flare) for row in rows_of(tree)])
    spacing = flares.length / np.maximum(counts, 1) / TOP_OVER_MEAN
    time_scale = _guess_log_time_scale(tree, flares, spacing)
    guesses = _guess_peak_time(tree, flares), _guess_log_height(tree), time_scale, time_scale
    return Flares(
        parameters=np.column_stack([guess.value for guess in guesses]),
        lowest=np.column_stack([guess.lowest for guess in guesses]),
        highest=np.column_stack([guess.highest for guess in guesses]),
        spacing=spacing,
    )


def _members_of_groups(separation: np.ndarray) -> list[slice]:
    """A slice of the flares for each group, in time order.

    ``separation`` has a value for each two successive flares, which is under 1 if they overlap.
    Those that do share a group, but one of over `MOST_IN_GROUP` is cut where it overlaps least.
    """
    todo, groups = [(0, separation.size + 1)], []
    while todo:
        first, end = todo.pop()
        inner = separation[first : end - 1]
        if not inner.size or (inner.max() < 1 and end - first <= MOST_IN_GROUP):
            groups.append(slice(first, end))
        else:
            cut = first + 1 + int(np.argmax(inner))
            todo += [(cut, end), (first, cut)]
    return groups


def _with_margins(tree: TreeData, flares: _Extents) -> np.ndarray:
    """The start and the stop of a time that holds the ``flares``, and shows the steady level.

    Around a flare that fills a night the margins fall in the days, and the fit would take the flare
    for the steady level. Margins with less exposure than the flares are thus measured in exposure.
    """
    exposure = tree.in_time().exposure
    start = np.min(flares.start - MARGIN * flares.length)
    stop = np.max(flares.stop + MARGIN * flares.length)
    before, after = exposure.at(np.array([flares.start.min(), flares.stop.max()]))
    if exposure.between(start, stop) < 2 * (after - before):
        margin = MARGIN * np.max(exposure.between(*flares))
        earlier, later = exposure.time_at(np.array([before - margin, after + margin]))
        return np.array([min(start, earlier), max(stop, later)])
    return np.array([start, stop])


def _layouts(tree: TreeData, peaks: np.ndarray, flares: _Extents) -> list[Layout]:
    """The groups of the flares that peak at the times ``peaks``. Their windows do not overlap.

    ``flares`` has their starts and stops. Each layout has a slice of the flares, the start and the
    stop of its window, and whether its first and its last flare overlap one of another group.
    """
    timeline, tops = tree.in_time(), _top_extents(tree)
    # For each pair of successive flares, how far the two reach towards each other.
    decay, rise = flares.stop[:-1] - peaks[:-1], peaks[1:] - flares.start[1:]
    # Two flares overlap unless their peaks are at least twice as far apart as that.
    separation = np.diff(peaks) / (2 * (decay + rise))
    valleys = peaks[:-1] + np.diff(peaks) * decay / (decay + rise)
    valleys = valleys.clip(tops.stop[:-1], tops.start[1:])
    limits = np.concatenate([[timeline.start], valleys, [timeline.stop]])
    overlaps = np.pad(separation < 1, 1)
    layouts = []
    for members in _members_of_groups(separation):
        span = _with_margins(tree, _Extents(flares.start[members], flares.stop[members]))
        start, stop = span.clip(limits[members.start], limits[members.stop])
        cut_before, cut_after = overlaps[members.start], overlaps[members.stop]
        layouts.append(
            Layout(members, start, stop, is_cut_before=cut_before, is_cut_after=cut_after)
        )
    return layouts


def _skewed(flare: np.ndarray, ratio: float) -> np.ndarray:
    """The parameters of a symmetric ``flare``, changed to this ``ratio`` of rise to decay.

    The sum of the two times stays, and so does the middle of the flare.
    """
    skewed = flare.copy()
    skewed[[RISE, DECAY]] += np.log(np.array([2 * ratio, 2]) / (1 + ratio))
    skewed[PEAK] -= np.exp(flare[DECAY]) * (1 - ratio) / (1 + ratio)
    return skewed


def _best_of_starts(window: Window, start: np.ndarray) -> Point:
    """The best of the fits from ``start``, and from skewed forms of each of its flares in turn.

    ``start`` is the group's first parameters, and not a time. The result has the best parameters
    and their cost, which is minus the log likelihood.
    """
    best = window.fit(start)
    for first in range(1, start.size, N_PARAMETERS):
        flare = slice(first, first + N_PARAMETERS)
        for ratio in STARTING_RATIOS:
            parameters = best.parameters.copy()
            parameters[flare] = _skewed(start[flare], ratio)
            point = window.fit(parameters.clip(window.lowest, window.highest))
            if point.cost < best.cost:
                best = point
    return best


def _fitted_extents(flares: _Extents, parameters: np.ndarray) -> _Extents:
    """The extents of the ``flares``, widened to hold the profiles with these ``parameters``.

    ``parameters`` has a row for each flare, without the steady level.
    """
    log_height = np.pad(parameters[:, HEIGHT], 1, "edge")
    # A flare matters for half a time scale more with each e-fold by which it tops a neighbour.
    before = FITTED_LENGTH + (log_height[1:-1] - log_height[:-2]).clip(0) / 2
    after = FITTED_LENGTH + (log_height[1:-1] - log_height[2:]).clip(0) / 2
    rise = np.minimum(np.exp(parameters[:, RISE]), flares.length)
    decay = np.minimum(np.exp(parameters[:, DECAY]), flares.length)
    return _Extents(
        np.minimum(flares.start, parameters[:, PEAK] - before * rise),
        np.maximum(flares.stop, parameters[:, PEAK] + after * decay),
    )


def fit_groups(tree: TreeData, profile: Profile) -> list[Group]:
    """Fit ``profile`` to every flare of a tree, and give the groups in time order.

    It takes two rounds. The second has the knots, groups and windows that suit the first's flares.
    Each group has its layout (which flares, and what time), its window, and its ``best`` point: the
    parameters, and minus their log likelihood.
    """
    if not tree.peak_ids.size:
        return []
    extents = _Extents(*flare_edges(tree))
    flares = _first_guess(tree, extents)
    peaks = flares.parameters[:, PEAK].copy()
    least_level = LEAST_LEVEL * np.exp(flares.parameters[:, HEIGHT])
    quiet = quiet_level(tree) / tree.likelihood.reference_flux
    root_level = np.sqrt(np.maximum(quiet, least_level))

    def window_and_start(layout: Layout) -> tuple[Window, np.ndarray]:
        """The likelihood of a group, and the parameters that its flares have so far."""
        window = Window(tree, profile, flares, layout.members, (layout.start, layout.stop))
        start = np.append(root_level[layout.members].min(), flares.parameters[layout.members])
        return window, start

    for layout in _layouts(tree, peaks, extents):
        best = _best_of_starts(*window_and_start(layout)).parameters
        flares.parameters[layout.members] = flare_parameters(best)
        # The second round may start from a tenth of the least level, whose root is 0.3.
        least_root = 0.3 * np.sqrt(least_level[layout.members].min())
        root_level[layout.members] = max(abs(best[0]), least_root)

    groups = []
    for layout in _layouts(tree, peaks, _fitted_extents(extents, flares.parameters)):
        window, start = window_and_start(layout)
        groups.append(Group(layout, window, best=window.fit(start)))
    return groups
