"""The points beneath a tree: a binned light curve of the user's, or of the tree's own events."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...exposure.intervals import Intervals
from ...exposure.timeline import Timeline
from ...notes import warn
from ...utils.checks import positive_integer
from ..data import TreeData
from ..light_curves.binned import Curve, as_curve
from ..light_curves.segment_table import N_SIGMA_UL
from ..photometry.bands import Band
from .axes import TimeAxis
from .bins import even_bins, suitable_bins

# A bin with less than this share of the usual exposure for its length has an error that would
# set the scale, and is not drawn.
LEAST_EXPOSURE = 0.2


def checked_light_curve(tree: TreeData, light_curve: Any, span: tuple[float, float]) -> Any:
    """The argument of `ClusterTree.plot` as None, a bool, a number of bins or a `Curve`."""
    if light_curve is None or isinstance(light_curve, Curve):
        return light_curve
    if isinstance(light_curve, bool | np.bool_):
        return bool(light_curve)
    if isinstance(light_curve, int | float | np.number):
        return positive_integer("light_curve", light_curve)
    curve, timeline = as_curve(light_curve, tree), tree.in_time()
    start, stop = np.append(curve.start, curve.failed[0]), np.append(curve.stop, curve.failed[1])
    if not np.any((stop > timeline.start) & (start < timeline.stop)):
        period = timeline.clock.describe(timeline.start, timeline.stop)
        raise ValueError(f"the light curve has no bin within the tree's period, {period}")
    if not np.any((stop > span[0]) & (start < span[1])):
        warn("the light curve has no bin within time_range")
    return curve


def own_bins(tree: TreeData, band: Band, light_curve: Any, span: tuple[float, float]) -> Intervals:
    """As many even bins as ``light_curve`` says, if it is a number; or else suitable ones."""
    if isinstance(light_curve, bool | Curve | None):
        return suitable_bins(tree, band, span)
    return even_bins(*span, light_curve)


def well_exposed(timeline: Timeline, bins: Intervals) -> Intervals:
    start, stop = bins
    exposure = timeline.contained(start, stop)
    start, stop, exposure = (values[exposure > 0] for values in (start, stop, exposure))
    if not start.size:
        return start, stop
    rate = exposure / (stop - start)
    shown = rate > LEAST_EXPOSURE * np.median(rate)
    return start[shown], stop[shown]


def counts_in(bins: Intervals, time: np.ndarray) -> np.ndarray:
    """The last bin also has the events on its very end."""
    start, stop = bins
    return time.searchsorted(stop + 1e-6 * (stop == stop[-1:])) - time.searchsorted(start)


def _own(ax: Axes, tree: TreeData, axis: TimeAxis, bins: Intervals, net: bool) -> None:
    timeline = axis.timeline
    start, stop = well_exposed(timeline, bins)
    if not start.size:
        return
    counts, exposure = (
        counts_in((start, stop), tree.events["time"]),
        timeline.contained(start, stop),
    )
    timeline.warn_if_inexact(start, stop, "a bin of the plot")
    flux = tree.photometer.net_flux(start, stop, counts) if net else counts / exposure
    error = tree.photometer.counting_error(start, stop, counts.clip(1))
    error = np.sqrt(error**2 + flux**2 * tree.photometer.field_count_variance(start, stop))
    # A weighted flux cannot be negative, so faint bins would pile up at zero.
    faint = np.zeros(flux.size, bool)
    if tree.has_source_flux or (ax.get_yscale() == "log" and net == tree.photometer.is_net):
        limit, ts = tree.likelihood.limits(start, stop, N_SIGMA_UL)
        faint = ts < N_SIGMA_UL**2
        axis.limits(ax, start[faint], stop[faint], limit[faint])
    if not faint.all():
        axis.points(ax, *(a[~faint] for a in (start, stop, flux, error)), label="Binned")


def draw_binned(
    ax: Axes, tree: TreeData, axis: TimeAxis, light_curve: Any, net: bool, span: tuple[float, float]
) -> None:
    """Draw the result of `checked_light_curve` within ``span``."""
    if isinstance(light_curve, Curve):
        curve = light_curve
        shown = (curve.stop > span[0]) & (curve.start < span[1])
        faint = shown & np.isfinite(curve.limit)
        axis.limits(ax, curve.start[faint], curve.stop[faint], curve.limit[faint])
        points = (curve.start, curve.stop, curve.flux, curve.error)
        axis.points(ax, *(values[shown & ~faint] for values in points), label="Light curve")
    elif light_curve:
        whole = Band(tree.events["time"], tree.photometer)
        _own(ax, tree, axis, own_bins(tree, whole, light_curve, span), net)
