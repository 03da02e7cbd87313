"""A tree as a light curve."""

from dataclasses import dataclass, field, replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from astropy.time import Time
from matplotlib.axes import Axes
from matplotlib.ticker import ScalarFormatter

from ...exposure.timeline import Timeline
from ...notes import warn
from ..data import TreeData
from ..flare_table.fluence import LONGEST_BRIDGE
from ..light_curves.steps import step_segments, steps_table
from .axes import BINNED, GammapyTimeAxis, TimeAxis, axis_already_on, draw_steps
from .bands import draw_band_steps
from .binned import checked_light_curve, draw_binned
from .clusters import cautions_of, draw_clusters, fade_crowded_clusters, mark_peaks
from .labels import energy_range_text, legend_above, with_unit

FIT, STEPS, GAP = "#aa3377", "0.15", "0.93"
# Gaps are shaded if they are longer than this share of what is shown. If more than this many are
# under half a day, they are an orbit's, and only those so many times the usual one are shaded.
VISIBLE_GAP, MOST_GAPS, UNUSUAL_GAP = 0.01, 6, 2.5
PLAIN_BINS = 30
STEP_STYLE = {"color": STEPS, "lw": 0.9, "ls": (0, (4, 1.5)), "zorder": 2.5, "label": "Steps"}


@dataclass(frozen=True)
class Options:
    """The arguments of `ClusterTree.plot`."""

    light_curve: Any = None
    time_zero: Time | None = None
    net: bool = False
    time_range: Any = None
    log: bool = False
    fits: Any = None
    steps: bool = False
    bands: bool | None = None
    #: For the id of a peak, words to write above it before its cautions, and their colour.
    labels: dict[int, tuple[str, str]] = field(default_factory=dict)


def shown_span(tree: TreeData, options: Options) -> tuple[float, float]:
    """The part of the period that is asked for."""
    timeline = tree.in_time()
    if options.time_range is None:
        return timeline.start, timeline.stop
    start, stop = timeline.clock.span(options.time_range)
    if stop <= timeline.start or start >= timeline.stop:
        period = timeline.clock.describe(timeline.start, timeline.stop)
        raise ValueError(f"time_range lies outside the tree's period, {period}")
    return max(start, timeline.start), min(stop, timeline.stop)


def shows_bands(tree: TreeData, options: Options) -> bool:
    if options.bands and not tree.bands:
        raise ValueError("this tree has no bands; give the estimator three energy_edges or more")
    return bool(tree.bands) if options.bands is None else options.bands


def _is_net(tree: TreeData, options: Options) -> bool:
    """Weighted fluxes have no other form, and nor have fits."""
    if options.net and not (tree.timeline and tree.photometer.is_net):
        raise ValueError("this tree has no background to subtract")
    has_fit = options.fits is not None and tree.photometer.is_net
    return options.net or has_fit or tree.has_source_flux


def shade_gaps(ax: Axes, timeline: Timeline, axis: TimeAxis, span: tuple[float, float]) -> None:
    gaps = np.transpose(timeline.gaps(VISIBLE_GAP * (span[1] - span[0]), span))
    is_long = gaps[:, 1] - gaps[:, 0] > LONGEST_BRIDGE
    gaps, short = gaps[is_long], gaps[~is_long]
    while len(short) > MOST_GAPS:
        length = short[:, 1] - short[:, 0]
        short = short[length > UNUSUAL_GAP * np.median(length)]
    for gap in (*gaps, *short):
        ax.axvspan(*axis(gap), color=GAP, lw=0, zorder=0, label="No exposure")


def _energies(tree: TreeData) -> str:
    """The range of the search; or, if it had none, that of the events."""
    if edges := tree.record.energy_range_mev:
        return energy_range_text(edges)
    energy = tree.events.get("energy", np.empty(0))
    energy = energy[np.isfinite(energy)]
    return f"Events of {energy_range_text([energy.min(), energy.max()])}" if energy.size else ""


def _what_is_drawn(tree: TreeData, net: bool) -> str:
    """What sets the tree's flux apart from a light curve's, whose axis labels stay."""
    parts = _energies(tree), "background subtracted" if net else "background included"
    return f"Tree: {', '.join(filter(None, parts))}"


def format_own_axes(
    ax: Axes, start: float, stop: float, mean: float, may_be_negative: bool
) -> None:
    if stop > start:
        ax.set_xlim(start, stop)
    if not may_be_negative and ax.get_yscale() == "linear":
        ax.set_ylim(0, max(ax.get_ylim()[1], 1.3 * np.nan_to_num(mean)) or None)
    # Logarithmic axes, and those with a formatter of the user's, have none of these options.
    if isinstance(ax.xaxis.get_major_formatter(), ScalarFormatter):
        ax.ticklabel_format(axis="x", useOffset=False, scilimits=(-4, 7))
        ax.locator_params(axis="x", nbins=6)
    if isinstance(ax.yaxis.get_major_formatter(), ScalarFormatter):
        ax.ticklabel_format(axis="y", useMathText=True, scilimits=(-3, 4))


def _draw_fits(
    ax: Axes, tree: TreeData, axis: TimeAxis, fits: Any, span: tuple[float, float]
) -> None:
    from ..flare_fit.curve import FittedCurve

    curve, top = FittedCurve.of(tree, fits), ax.dataLim.y1
    for time, flux in curve.pieces(*span):
        flux, style = axis.flux_factor * flux, {"label": "Fit", "ls": "-"}
        if curve.is_doubtful[(curve.start <= time[0]) & (curve.stop >= time[-1])].any():
            # What it claims far above the data must not set the scale.
            flux, style = (
                np.where(flux < 1.5 * top, flux, np.nan),
                {"label": "Doubtful fit", "ls": ":"},
            )
        ax.plot(
            axis(time), flux, color=FIT, lw=1.4, zorder=2.8, label=style["label"], ls=style["ls"]
        )


def flux_label(tree: TreeData, net: bool) -> str:
    quantity = tree.in_time().quantity
    name = ("source " if tree.has_source_flux else "net ") * net + quantity
    if quantity == "relative_flux":
        return name.replace(quantity, "flux over its mean").capitalize()
    return name.capitalize() + (" [cm$^{-2}$ s$^{-1}$]" if quantity == "flux" else " [s$^{-1}$]")


def _floor_of_log_axis(ax: Axes, levels: np.ndarray) -> None:
    """A fit's wings, and a flux of nearly zero, would stretch the axis over many empty decades."""
    if ax.get_yscale() == "log" and np.any(levels > 0):
        bottom = max(ax.get_ylim()[0], 0.05 * levels[levels > 0].min())
        ax.set_ylim(bottom, ax.dataLim.y1 * (ax.dataLim.y1 / bottom) ** 0.05)


def _set_log_scale(ax: Axes, heights: np.ndarray) -> None:
    if np.any(heights > 0):
        ax.set_yscale("log")
    else:
        warn("no cluster has a positive flux, so the axis is not logarithmic")


def time_limits(axis: TimeAxis, span: tuple[float, float]) -> tuple[float, float]:
    """The ends of the x axis, with a margin where short runs would hide behind the frame."""
    length = span[1] - span[0]
    begin, end = axis.timeline.gaps(0.05 * length, span)
    is_sparse = np.sum(end.clip(*span) - begin.clip(*span)) > 0.8 * length
    margin = 0.02 * length if is_sparse else 0.0
    left, right = axis(np.array([span[0] - margin, span[1] + margin]))
    return left, right


def draw_in_time(
    tree: TreeData, ax: Axes, axis: TimeAxis, span: tuple[float, float], options: Options
) -> None:
    """All but the legend and the title. The light curve of ``options`` has been checked."""
    timeline, clusters, net = axis.timeline, tree.clusters, _is_net(tree, options)
    start, stop = clusters["time_min"], clusters["time_max"]
    name = f"net_{timeline.quantity}" if net else timeline.quantity
    height, error = (axis.flux_factor * tree.table[key].value for key in (name, f"{name}_err"))
    shown = (stop >= span[0]) & (start <= span[1])
    if options.log:
        _set_log_scale(ax, height)
    shade_gaps(ax, timeline, axis, span)
    light_curve = len(tree) == 1 if options.light_curve is None else options.light_curve
    draw_binned(ax, tree, axis, light_curve, net, span)
    draw_clusters(ax, tree, axis(np.array([start, stop])), height, error, shown)
    if shows_bands(tree, options):
        draw_band_steps(ax, tree, axis, span, net)
    if options.steps:
        steps = step_segments(tree)[0]
        flux = tree.photometer.columns(*steps, steps.counts)[name].value
        own = (steps.stop > span[0]) & (steps.start < span[1])
        axis.steps(ax, steps.start[own], steps.stop[own], flux[own], **STEP_STYLE)
    if options.fits is not None:
        _draw_fits(ax, tree, axis, options.fits, span)
    if not isinstance(axis, GammapyTimeAxis):
        ax.set(xlabel=axis.label, ylabel=flux_label(tree, net))
        format_own_axes(ax, *time_limits(axis, span), height[0], net and tree.weights is None)
        _floor_of_log_axis(ax, height[shown])
    elif options.time_range is not None:
        ax.set_xlim(*axis(np.array(span)))
    places = np.array([axis((start + stop) / 2), height])
    mark_peaks(ax, places, cautions_of(tree, options.fits, shown), options.labels)
    fade_crowded_clusters(ax, tree, height, shown)


def _draw_plain(tree: TreeData, ax: Axes, options: Options) -> None:
    clusters = tree.clusters
    edges, height = np.array([clusters["x_min"], clusters["x_max"]]), clusters["density"]
    if options.log:
        ax.set_yscale("log")
    if len(tree) == 1 and options.light_curve is None and edges[1, 0] > edges[0, 0]:
        number = int(np.clip(clusters["counts"][0] // 10, 1, PLAIN_BINS))
        counts, bins = np.histogram(tree.events["x"], number, tuple(edges[:, 0]))
        width = np.diff(bins)
        style: dict[str, Any] = {"fmt": ".", "color": BINNED, "lw": 0.7, "label": "Binned"}
        ax.errorbar(
            bins[1:] - width / 2, counts / width, np.sqrt(counts) / width, width / 2, **style
        )
    error = height / np.sqrt(np.maximum(clusters["counts"] - 1, 1))
    draw_clusters(ax, tree, edges, height, error, np.ones(len(tree), bool))
    if options.steps:
        steps = steps_table(tree)
        draw_steps(ax, *(steps[name].value for name in ("x_min", "x_max", "density")), **STEP_STYLE)
    ax.set(
        xlabel=with_unit("x", tree.unit), ylabel=with_unit("Density", tree.table["density"].unit)
    )
    format_own_axes(ax, edges[0, 0], edges[1, 0], height[0], False)
    fade_crowded_clusters(ax, tree, height, np.ones(len(tree), bool))


def plot_tree(tree: TreeData, ax: Axes | None, options: Options) -> Axes:
    needing_times = options.light_curve, options.time_zero, options.time_range, options.fits
    if any(value is not None and value is not False for value in needing_times):
        shown_span(tree, options)
    net = _is_net(tree, options)
    shows_bands(tree, options)
    if tree.timeline:
        curve = checked_light_curve(tree, options.light_curve, shown_span(tree, options))
        options = replace(options, light_curve=curve)
    ax = plt.gca() if ax is None else ax
    foreign = axis_already_on(ax, tree.timeline, options.time_zero)
    if tree.timeline:
        axis = foreign or TimeAxis.of(tree, options.time_zero)
        draw_in_time(tree, ax, axis, shown_span(tree, options), options)
    else:
        _draw_plain(tree, ax, options)
    heading = _what_is_drawn(tree, net) if foreign else _energies(tree)
    legend_above(ax, tree.record.labels.name or "", heading or None)
    return ax
