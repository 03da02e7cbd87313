"""The points beneath a tree: a binned light curve of the user's, or of the tree's own events."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...exposure.intervals import Intervals, intersect
from ...utils.checks import positive_integer
from ..data import TreeData
from ..segment_table import N_SIGMA_UL
from .axes import BINNED, TimeAxis

# Bins that are chosen for the user hold about so many effective events, within these numbers.
EVENTS_IN_BIN, FEWEST_BINS, MOST_BINS = 12, 8, 40


def _even(start: float, stop: float, number: int) -> Intervals:
    edges = np.linspace(start, stop, number + 1)
    return edges[:-1], edges[1:]


def _suitable_bins(tree: TreeData, span: tuple[float, float]) -> Intervals:
    """Even bins; where the observations are far apart, within each of them."""
    timeline, ends = tree.in_time(), np.array(span)[:, None]
    counts = np.diff(tree.events["time"].searchsorted(ends), axis=0)[0]
    effective = tree.photometer.effective_counts(ends[0], ends[1], counts)[0]
    number = int(np.clip(effective / EVENTS_IN_BIN, FEWEST_BINS, MOST_BINS))
    if cell := max(timeline.resolution, tree.meta["tick"]):
        number = max(min(number, int((span[1] - span[0]) / cell / 2)), 1)
    stretches = timeline.stretches((span[1] - span[0]) / number)
    start, stop, _ = intersect(stretches, (ends[0], ends[1]))
    numbers = np.rint(number * (stop - start) / max(np.sum(stop - start), (span[1] - span[0]) / 2))
    numbers = numbers.clip(1).astype(int)
    parts = [_even(*stretch) for stretch in zip(start, stop, numbers, strict=True)]
    if not parts:
        return start, stop
    edges: np.ndarray = np.concatenate(parts, axis=1)
    if (tick := tree.meta["tick"]) and tree.events["time"].size:  # Each bin holds whole ticks.
        origin = tree.events["time"][0] - tick / 2
        edges = origin + tick * np.rint((edges - origin) / tick)
    return edges[0], edges[1]


def _limits(
    ax: Axes, axis: TimeAxis, start: np.ndarray, stop: np.ndarray, limit: np.ndarray
) -> None:
    if limit.size:
        left, right, height = axis(start), axis(stop), axis.flux_factor * limit
        ax.hlines(height, left, right, color=BINNED, lw=0.7, zorder=1.5)
        ax.plot((left + right) / 2, height, ls="", marker=11, ms=5, color=BINNED, label="Limits")


def _own(ax: Axes, tree: TreeData, axis: TimeAxis, bins: Intervals, net: bool) -> None:
    timeline, (start, stop), time = axis.timeline, bins, tree.events["time"]
    counts = time.searchsorted(stop + 1e-6 * (stop == stop[-1:])) - time.searchsorted(start)
    exposure = timeline.contained(start, stop)
    if not np.any(exposure > 0):
        return
    # A sliver of exposure gives a point whose error would set the scale.
    shown = exposure > 0.2 * np.median(exposure[exposure > 0])
    start, stop, counts, exposure = (a[shown] for a in (start, stop, counts, exposure))
    timeline.warn_if_inexact(start, stop, "a bin of the plot")
    flux = tree.photometer.net_flux(start, stop, counts) if net else counts / exposure
    error = tree.photometer.counting_error(start, stop, counts.clip(1))
    error = np.sqrt(error**2 + flux**2 * tree.photometer.clock_variance(start, stop))
    # A weighted flux cannot be negative, so faint bins would pile up at zero.
    faint = np.zeros(flux.size, bool)
    if "weight_model" in tree.meta or (ax.get_yscale() == "log" and net == tree.photometer.is_net):
        limit, ts = tree.likelihood.limits(start, stop, N_SIGMA_UL)
        faint = ts < N_SIGMA_UL**2
        _limits(ax, axis, start[faint], stop[faint], limit[faint])
    if not faint.all():
        axis.points(ax, *(a[~faint] for a in (start, stop, flux, error)), label="Binned")


def draw_binned(
    ax: Axes, tree: TreeData, axis: TimeAxis, light_curve: Any, net: bool, span: tuple[float, float]
) -> None:
    """Draw ``light_curve``, as `ClusterTree.plot` takes it, within ``span``."""
    if light_curve is True:
        _own(ax, tree, axis, _suitable_bins(tree, span), net)
    elif isinstance(light_curve, str | Path) or hasattr(light_curve, "flux"):
        from ..binned_curve import as_curve

        curve = as_curve(light_curve, tree)
        if not np.any((curve.stop > axis.timeline.start) & (curve.start < axis.timeline.stop)):
            period = axis.timeline.clock.describe(axis.timeline.start, axis.timeline.stop)
            raise ValueError(f"the light curve has no bin within the tree's period, {period}")
        shown = (curve.stop > span[0]) & (curve.start < span[1])
        faint = shown & np.isfinite(curve.limit)
        _limits(ax, axis, curve.start[faint], curve.stop[faint], curve.limit[faint])
        axis.points(ax, *(a[shown & ~faint] for a in curve[:4]), label="Light curve")
    elif light_curve is not False:
        _own(ax, tree, axis, _even(*span, positive_integer("light_curve", light_curve)), net)
