"""The whole period, with a panel for each flare.

A ``span`` is the time that is shown, in seconds on the tree's clock, and an *axis* turns such
seconds into the plot's x. ``options`` are the arguments of `ClusterTree.plot_flares`. A *band* is a
part of the energy range.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.time import Time
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec

from ..data import TreeData
from ..flare_table.printing import decimals, time_unit
from ..flare_table.significance import flare_sigma, sigma_against_mean
from ..flare_table.stretches import flare_edges
from ..light_curves.unbinned import branches
from .axes import PEAK, Span, TimeAxis
from .bands import band_colours, band_names, draw_band_peaks, draw_band_points
from .binned import bins_for_events, checked_light_curve
from .figures import (
    Options,
    draw_in_time,
    flux_label,
    format_own_axes,
    plot_tree,
    shade_gaps,
    shown_span,
    shows_bands,
    time_limits,
)

MOST_PANELS = 12
PANELS_IN_ROW = 3
# A panel shows this many lengths of its flare on each side.
MARGIN = 1.5
# The heights of the whole period, of a band and of a row of flares, in inches.
TOP_HEIGHT = 3.4
BAND_HEIGHT = 1.5
ROW_HEIGHT = 2.6


def _axis_for(whole: TimeAxis, span: Span) -> TimeAxis:
    """The axis of a panel: that of the ``whole`` period, unless it is MJD and the panel is short.

    MJD would then have too many digits, so the time is given since a round MJD, in a smaller unit.
    """
    unit = time_unit(span.length / 3)
    clock = whole.timeline.clock
    if whole.zero is not None or unit == u.day:
        return whole
    middle = clock.time((span.start + span.stop) / 2)
    places = decimals(span.length * u.s.to(u.day), 2)
    zero = Time(round(middle.mjd, places), format="mjd", scale=middle.scale)
    return TimeAxis(
        whole.timeline, float(clock.seconds(zero)), unit=unit, since=f"MJD {zero.mjd:.{places}f}"
    )


class _Panel(NamedTuple):
    """A flare, by the id of its peak, and the time that its panel shows."""

    peak: int
    span: Span
    sigma: float
    branch: np.ndarray


def _panels(tree: TreeData, options: Options) -> list[_Panel]:
    """A panel for each flare within the time shown; if there are fits, only for those fitted.

    Each has the id of its ``peak``, the ``span`` that it shows, the flare's ``sigma`` after trials,
    and its ``branch``: the ids of the peak and of the clusters that hold no other peak.
    """
    start, stop = flare_edges(tree)
    wanted = shown_span(tree, options).overlaps(start, stop)
    if options.fits is not None:
        from ..flare_fit.curve import FittedCurve

        wanted &= np.isin(tree.peak_ids, FittedCurve.of(tree, options.fits).ids)
    margin = MARGIN * (stop - start)
    timeline = tree.in_time()
    start, stop = np.clip([start - margin, stop + margin], timeline.start, timeline.stop)
    return [
        _Panel(int(tree.peak_ids[i]), Span(start[i], stop[i]), flare_sigma(tree, branch), branch)
        for i, branch in enumerate(branches(tree))
        if wanted[i]
    ]


def _title(tree: TreeData, panel: _Panel) -> str:
    """A panel's title: the id of the flare's peak, and its sigma against its surroundings.

    Its sigma against the mean of the whole period follows, if that differs. Both are after trials.
    """
    sigma = f"{panel.sigma:.1f}"
    sigma_mean = f"{sigma_against_mean(tree, panel.branch):.1f}"
    title = rf"Flare {panel.peak}: {sigma}$\,\sigma$"
    return title if sigma_mean == sigma else rf"{title} ($\sigma_\mathrm{{mean}}$ {sigma_mean})"


def _draw_bands(tree: TreeData, axes: list[Axes], axis: TimeAxis, options: Options) -> None:
    """Draw each band's net flux, in bins and for the peaks, on its own one of the ``axes``.

    They are drawn apart, since a band of high energy would look flat beside one of low.
    """
    span = shown_span(tree, options)
    names, colours = band_names(tree), band_colours(tree)
    for number, (ax, band) in enumerate(zip(axes, tree.bands, strict=True)):
        bins = bins_for_events(tree, band, options.light_curve, span)
        shade_gaps(ax, axis.timeline, axis, span)
        draw_band_peaks(ax, tree, number, axis, span)
        if not draw_band_points(ax, band, axis, bins, colours[number]):
            ax.text(0.5, 0.5, "Not observed", ha="center", va="center", transform=ax.transAxes)
            ax.set_yticks([])
        elif options.log:
            ax.set_yscale("log")
        format_own_axes(ax, *time_limits(axis, span), mean=0.0, may_be_negative=False)
        ax.set_title(names[number], loc="right", fontsize="small", pad=3)
        ax.tick_params(labelbottom=ax is axes[-1])
    axes[len(axes) // 2].set_ylabel(flux_label(tree, tree.photometer.is_net))
    axes[-1].set_xlabel(axis.label)


def _most_significant(tree: TreeData, panels: list[_Panel]) -> list[_Panel]:
    """Up to `MOST_PANELS` of the ``panels``, in time order."""
    chosen = sorted(panels, key=lambda panel: -panel.sigma)[:MOST_PANELS]
    return sorted(chosen, key=lambda panel: tree.clusters["time_min"][panel.peak])


def _figure_and_grid(n_bands: int, n_panels: int) -> tuple[Figure, GridSpec]:
    """A new figure, with rows for the whole period, for each band, and for the flares' panels."""
    n_columns = 2 if n_panels == 4 else min(max(n_panels, 1), PANELS_IN_ROW)
    n_rows = math.ceil(n_panels / n_columns)
    heights = [TOP_HEIGHT] + [BAND_HEIGHT] * n_bands + [ROW_HEIGHT] * n_rows
    width = 7.5 if n_columns == 1 else 9.5
    figure = plt.figure(figsize=(width, sum(heights)), layout="constrained")
    return figure, figure.add_gridspec(len(heights), n_columns, height_ratios=heights)


def plot_flares(tree: TreeData, options: Options) -> Figure:
    """A new figure of the whole period, with any bands beneath it, and then each flare."""
    span = shown_span(tree, options)
    flares = _panels(tree, options)
    panels = _most_significant(tree, flares)
    labels = {panel.peak: (str(panel.peak), PEAK) for panel in panels}
    if len(panels) == 1 and panels[0].span.length > 0.8 * span.length:
        panels = []  # Its panel would be the top one again.
    n_bands = len(tree.bands) if shows_bands(tree, options) else 0
    curve = checked_light_curve(tree, options.light_curve, span)
    options = replace(options, light_curve=True if curve is None else curve, bands=False)

    figure, grid = _figure_and_grid(n_bands, len(panels))
    top = plot_tree(tree, figure.add_subplot(grid[0, :]), replace(options, labels=labels))
    axis = TimeAxis.of(tree, options.time_zero)
    if n_bands:
        axes = [figure.add_subplot(grid[1 + row, :], sharex=top) for row in range(n_bands)]
        _draw_bands(tree, axes, axis, options)
    for place, panel in enumerate(panels):
        row, column = divmod(place, grid.ncols)
        ax = figure.add_subplot(grid[1 + n_bands + row, column])
        draw_in_time(tree, ax, _axis_for(axis, panel.span), panel.span, options)
        ax.locator_params(axis="x", nbins=3 if grid.ncols == PANELS_IN_ROW else 5)
        ax.set_title(_title(tree, panel), loc="right", fontsize="medium")
        if column > 0:
            ax.set_ylabel("")
    if len(flares) > MOST_PANELS:
        words = f"The {MOST_PANELS} most significant of {len(flares)} flares"
        figure.supxlabel(words, fontsize="medium")
    return figure
