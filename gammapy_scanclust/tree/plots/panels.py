"""The whole period, with a panel for each flare."""

import math
from dataclasses import replace
from typing import NamedTuple

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.time import Time
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..data import TreeData
from ..flare_table.printing import decimals, time_unit
from ..flare_table.significance import flare_sigma, sigma_against_mean
from ..flare_table.stretches import flare_edges
from ..light_curves.unbinned import branches
from .axes import PEAK, TimeAxis
from .bands import band_colours, band_names, draw_band_peaks, draw_band_points
from .binned import checked_light_curve, own_bins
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

MOST_PANELS, IN_ROW = 12, 3
# A panel shows this many lengths of its flare on each side.
MARGIN = 1.5
# The heights of the whole period, of a band and of a row of flares, in inches.
TOP_HEIGHT, BAND_HEIGHT, ROW_HEIGHT = 3.4, 1.5, 2.6


def _axis_for(whole: TimeAxis, start: float, stop: float) -> TimeAxis:
    """MJD has too many digits for a short panel, whose time is therefore since a round one."""
    unit, clock = time_unit((stop - start) / 3), whole.timeline.clock
    if whole.zero is not None or unit == u.day:
        return whole
    middle = clock.time((start + stop) / 2)
    places = decimals((stop - start) * u.s.to(u.day), 2)
    zero = Time(round(middle.mjd, places), format="mjd", scale=middle.scale)
    return TimeAxis(
        whole.timeline, float(clock.seconds(zero)), unit=unit, since=f"MJD {zero.mjd:.{places}f}"
    )


class _Panel(NamedTuple):
    """A flare, by the id of its peak, and the time that its panel shows."""

    peak: int
    span: tuple[float, float]
    sigma: float
    branch: np.ndarray


def _panels(tree: TreeData, options: Options) -> list[_Panel]:
    """One for each flare that is within the time shown, and among any fits."""
    span, (start, stop) = shown_span(tree, options), flare_edges(tree)
    wanted = (stop > span[0]) & (start < span[1])
    if options.fits is not None:
        from ..flare_fit.curve import FittedCurve

        wanted &= np.isin(tree.peak_ids, FittedCurve.of(tree, options.fits).ids)
    margin, timeline = MARGIN * (stop - start), tree.in_time()
    start, stop = np.clip([start - margin, stop + margin], timeline.start, timeline.stop)
    return [
        _Panel(int(tree.peak_ids[i]), (start[i], stop[i]), flare_sigma(tree, branch), branch)
        for i, branch in enumerate(branches(tree))
        if wanted[i]
    ]


def _title(tree: TreeData, panel: _Panel) -> str:
    own, against_mean = f"{panel.sigma:.1f}", f"{sigma_against_mean(tree, panel.branch):.1f}"
    title = rf"Flare {panel.peak}: {own}$\,\sigma$"
    return title if against_mean == own else rf"{title} ($\sigma_\mathrm{{mean}}$ {against_mean})"


def _draw_bands(tree: TreeData, axes: list[Axes], axis: TimeAxis, options: Options) -> None:
    """Each band on axes of its own, since a hard one would be flat on the scale of a soft one."""
    span = shown_span(tree, options)
    names, colours = band_names(tree), band_colours(tree)
    for number, (ax, band) in enumerate(zip(axes, tree.bands, strict=True)):
        bins = own_bins(tree, band, options.light_curve, span)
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


def plot_flares(tree: TreeData, options: Options) -> Figure:
    span, panels = shown_span(tree, options), _panels(tree, options)
    labels = {panel.peak: (str(panel.peak), PEAK) for panel in panels}
    n_flares, n_bands = len(panels), len(tree.bands) if shows_bands(tree, options) else 0
    panels = sorted(panels, key=lambda panel: -panel.sigma)[:MOST_PANELS]
    panels.sort(key=lambda panel: tree.clusters["time_min"][panel.peak])
    if n_flares > MOST_PANELS:
        labels = {panel.peak: labels[panel.peak] for panel in panels}
    if n_flares == 1 and np.ptp(panels[0].span) > 0.8 * (span[1] - span[0]):
        panels = []  # Its panel would be the top one again.
    curve = checked_light_curve(tree, options.light_curve, span)
    options = replace(options, light_curve=True if curve is None else curve, bands=False)

    n_columns = 2 if len(panels) == 4 else min(len(panels), IN_ROW) or 1
    n_rows = math.ceil(len(panels) / n_columns)
    heights = [TOP_HEIGHT] + [BAND_HEIGHT] * n_bands + [ROW_HEIGHT] * n_rows
    figure = plt.figure(
        figsize=(7.5 if n_columns == 1 else 9.5, sum(heights)), layout="constrained"
    )
    grid = figure.add_gridspec(len(heights), n_columns, height_ratios=heights)
    whole = plot_tree(tree, figure.add_subplot(grid[0, :]), replace(options, labels=labels))
    axis = TimeAxis.of(tree, options.time_zero)
    if n_bands:
        axes = [figure.add_subplot(grid[1 + row, :], sharex=whole) for row in range(n_bands)]
        _draw_bands(tree, axes, axis, options)
    for place, panel in enumerate(panels):
        row, column = divmod(place, n_columns)
        ax = figure.add_subplot(grid[1 + n_bands + row, column])
        draw_in_time(tree, ax, _axis_for(axis, *panel.span), panel.span, options)
        ax.locator_params(axis="x", nbins=3 if n_columns == IN_ROW else 5)
        ax.set_title(_title(tree, panel), loc="right", fontsize="medium")
        if column:
            ax.set_ylabel("")
    if n_flares > MOST_PANELS:
        words = f"The {MOST_PANELS} most significant of {n_flares} flares"
        figure.supxlabel(words, fontsize="medium")
    return figure
