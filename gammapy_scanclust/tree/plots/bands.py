"""The flux in each band of energy."""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ...exposure.intervals import Intervals
from ..data import TreeData
from ..light_curves.segment_table import limits_in_band
from ..light_curves.steps import step_segments
from ..light_curves.unbinned import counted
from ..photometry.bands import Band
from .axes import PEAK, TimeAxis
from .binned import counts_in, well_exposed
from .labels import energy_range_text


def band_names(tree: TreeData) -> list[str]:
    return [energy_range_text(edges) for edges in pairwise(tree.record.band_edges_mev)]


def band_colours(tree: TreeData) -> np.ndarray:
    """From dark for the lowest energies to light, in an order that needs no colour vision."""
    return plt.get_cmap("viridis")(np.linspace(0, 0.8, len(tree.bands)))


def draw_band_steps(ax: Axes, tree: TreeData, axis: TimeAxis, span: tuple, is_net: bool) -> None:
    """Each band's flux in the significant steps of the whole range, on the axes of the tree."""
    steps = step_segments(tree)[0]
    shown = (steps.stop > span[0]) & (steps.start < span[1])
    ending = ", net" if tree.photometer.is_net and not is_net else ""
    for band, name, colour in zip(tree.bands, band_names(tree), band_colours(tree), strict=True):
        start, stop, counts = counted(steps[:2], band.time)
        flux = band.columns(start, stop, counts, counts)[""].value
        style = {"color": colour, "lw": 1.3, "ls": "-.", "zorder": 1.4, "label": name + ending}
        axis.steps(ax, start[shown], stop[shown], flux[shown], **style)


def draw_band_peaks(ax: Axes, tree: TreeData, number: int, axis: TimeAxis, span: tuple) -> None:
    """The flux that the tree's table gives each peak in the band of that ``number``."""
    name = f"band_{axis.timeline.quantity}"
    flux, error = (tree.table[key].value[:, number] for key in (name, f"{name}_err"))
    start, stop = tree.clusters["time_min"], tree.clusters["time_max"]
    shown = tree.clusters["is_peak"] & (stop > span[0]) & (start < span[1]) & np.isfinite(flux)
    points = (values[shown] for values in (start, stop, flux, error))
    axis.points(ax, *points, fmt="o", color=PEAK, ms=4, lw=1.4, zorder=3, label="Peaks")


def draw_band_points(ax: Axes, band: Band, axis: TimeAxis, bins: Intervals, colour: object) -> bool:
    """One band in ``bins``, with limits where it is faint; and whether any of them saw it."""
    start, stop = well_exposed(band.photometer.timeline, bins)
    if not start.size:
        return False
    counts = counts_in((start, stop), band.time)
    columns = band.columns(start, stop, counts, counts)
    flux, error = columns[""], columns["_err"]
    limit, faint = limits_in_band(band, (start, stop, counts), flux, error)
    axis.limits(ax, start[faint], stop[faint], limit.value[faint], color=colour)
    points = (values[~faint] for values in (start, stop, flux.value, error.value))
    axis.points(ax, *points, color=colour)
    return True
