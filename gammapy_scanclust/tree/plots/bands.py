"""The flux in each band of energy.

Times are in seconds on the tree's clock. ``span`` is the time that is shown, and ``axis`` turns
seconds and fluxes into the plot's coordinates. A *net* flux has the background subtracted if that
is known, and otherwise still includes it. The *steps* are the intervals of constant flux of
`ClusterTree.steps`.
"""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ...exposure.intervals import Intervals, complement, intersect, union
from ..data import TreeData
from ..light_curves.segment_table import limits_in_band
from ..light_curves.slivers import Segments
from ..light_curves.steps import step_segments
from ..light_curves.unbinned import counted
from ..photometry.bands import Band
from .axes import PEAK, Span, TimeAxis
from .binned import counts_in, well_exposed
from .labels import energy_range_text


def band_names(tree: TreeData) -> list[str]:
    """The energies of each band in words, such as "0.3 to 1 GeV"."""
    return [energy_range_text(edges) for edges in pairwise(tree.record.band_edges_mev)]


def band_colours(tree: TreeData) -> np.ndarray:
    """An RGBA colour for each band, from dark to light, which needs no colour vision."""
    return plt.get_cmap("viridis")(np.linspace(0, 0.8, len(tree.bands)))


def _observed_times(band: Band) -> Intervals:
    """The intervals of all time but that in which the band was not observed.

    A band has no exposure in a run of a higher threshold, for example. A gap in the exposure of all
    bands counts as observed only if the band was on both its sides. The outer ends may be infinite.
    """
    timeline = band.photometer.timeline
    start, stop = timeline.exposure.intervals
    unobserved = np.flatnonzero(timeline.contained_amount <= 0)
    stop_before = np.append(-np.inf, stop)[unobserved]
    start_after = np.append(start, np.inf)[unobserved + 1]
    return complement(union(stop_before, start_after))


def _observed_extent(band: Band, start: np.ndarray, stop: np.ndarray) -> Intervals:
    """Each interval from the first to the last time at which the band was observed in it.

    Both are NaN for an interval in which it never was.
    """
    piece_start, piece_stop, interval = intersect((start, stop), _observed_times(band))
    first, last = np.full(start.shape, np.nan), np.full(start.shape, np.nan)
    np.fmin.at(first, interval, piece_start)
    np.fmax.at(last, interval, piece_stop)
    return first, last


def draw_band_steps(ax: Axes, tree: TreeData, axis: TimeAxis, span: Span, is_net: bool) -> None:
    """Draw each band's net flux in the steps of the whole range, where the band was observed.

    ``is_net`` says whether the rest of the plot has the background subtracted. If it has not, and
    that is known, the legend marks the bands as "net".
    """
    steps = step_segments(tree).segments
    ending = ", net" if tree.photometer.is_net and not is_net else ""
    for band, name, colour in zip(tree.bands, band_names(tree), band_colours(tree), strict=True):
        start, stop, counts = counted(steps.intervals, band.time)
        flux = band.measure(start, stop, counts, counts).flux.value
        style = {"color": colour, "lw": 1.3, "ls": "-.", "zorder": 1.4, "label": name + ending}
        start, stop, step = intersect((start, stop), _observed_times(band))
        shown = span.overlaps(start, stop)
        axis.steps(ax, start[shown], stop[shown], flux[step[shown]], **style)


def draw_band_peaks(ax: Axes, tree: TreeData, number: int, axis: TimeAxis, span: Span) -> None:
    """Draw the net flux and error that the tree's table gives each peak in one band.

    ``number`` is the band's index, from 0 for the lowest energies.
    """
    name = f"band_{axis.timeline.quantity}"
    flux, error = (tree.table[key].value[:, number] for key in (name, f"{name}_err"))
    start, stop = tree.clusters["time_min"], tree.clusters["time_max"]
    shown = tree.clusters["is_peak"] & span.overlaps(start, stop) & np.isfinite(flux)
    start, stop = _observed_extent(tree.bands[number], start[shown], stop[shown])
    axis.points(
        ax,
        start,
        stop,
        flux[shown],
        error[shown],
        fmt="o",
        color=PEAK,
        ms=4,
        lw=1.4,
        zorder=3,
        label="Peaks",
    )


def draw_band_points(ax: Axes, band: Band, axis: TimeAxis, bins: Intervals, colour: object) -> bool:
    """Draw one band's net flux in the time ``bins``, and say whether any bin observed it.

    A bin below 2 sigma is drawn as its 2 sigma upper limit. Poorly exposed bins are left out.
    """
    start, stop = well_exposed(band.photometer.timeline, bins)
    if not start.size:
        return False
    counts = counts_in((start, stop), band.time)
    flux, error = band.measure(start, stop, counts, counts)
    limit, faint = limits_in_band(band, Segments(start, stop, counts), flux, error)
    start, stop = _observed_extent(band, start, stop)
    axis.limits(ax, start[faint], stop[faint], limit.value[faint], color=colour)
    bright = ~faint
    axis.points(
        ax, start[bright], stop[bright], flux.value[bright], error.value[bright], color=colour
    )
    return True
