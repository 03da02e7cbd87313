"""The figure of a survey: where its sources lie, and when they flared."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator, ScalarFormatter

from ..tree.plots.labels import energy_range_text, legend_above
from ..utils.geometry import Point, mean_direction
from ..utils.names import for_matplotlib

# The chart of times has a row for at most this many sources.
MOST_ROWS = 25
# Sources within this many degrees of their middle are drawn on a flat map, which stretches the
# circles around that middle by a fifth at most. Others are drawn on the whole sky.
FLAT_WITHIN = 60.0
# The flat map is this much wider than high.
MAP_SHAPE = 2.0
LEAST_HEIGHT_DEG = 1.0
# The flat map has this share of its sources' spread to spare.
MARGIN = 0.25
# This many sources have their names on the map.
MOST_NAMED = 10
# The ends and the ticks of the colour bar.
SIGMA_RANGE = (2.0, 30.0)
SIGMA_TICKS = (2, 3, 5, 10, 30)


def _fit_to(ax: Axes, places: np.ndarray) -> None:
    """Give a flat map the limits that hold all ``places``, with east to the left."""
    middle = (places.min(axis=1) + places.max(axis=1)) / 2
    east, north = (1 + MARGIN) * np.ptp(places, axis=1)
    height = max(north, east / MAP_SHAPE, LEAST_HEIGHT_DEG)
    ax.set_xlim(middle[0] + np.array([0.5, -0.5]) * MAP_SHAPE * height)
    ax.set_ylim(middle[1] + np.array([-0.5, 0.5]) * height)
    ax.set_aspect("equal")


def _write_beside(ax: Axes, text: str, place: Any) -> None:
    """Write a small label beside a point, which is given in the axes' data coordinates."""
    style: dict[str, Any] = {"fontsize": "x-small", "color": "0.25", "in_layout": False}
    ax.annotate(for_matplotlib(text), place, (5, 3), textcoords="offset points", **style)


def _sky_axes(figure: Figure, place: Any, sources: Table) -> tuple[Axes, np.ndarray]:
    """Axes for the sky, and the sources' coordinates on them as a row of x and a row of y."""
    ra, dec = sources["ra"].value, sources["dec"].value
    centre = Point(*mean_direction(ra, dec))
    if centre.separation(ra, dec).max() < FLAT_WITHIN:
        ax = figure.add_subplot(place)
        ax.set(xlabel=f"East of {centre} [deg]", ylabel="North [deg]")
        places = centre.project(ra, dec).T
        _fit_to(ax, places)
        return ax, places
    ax = figure.add_subplot(place, projection="hammer")
    ax.set_xticks(np.radians([-120, -60, 0, 60, 120]), [])
    ax.set_yticks(np.radians([-60, -30, 0, 30, 60]))
    ax.set_xlabel("RA from 360 to 0 deg, and Dec")
    ax.grid(color="0.85")
    return ax, np.radians([180 - ra % 360, dec])


def _draw_sources(
    ax: Axes, places: np.ndarray, sources: Table, best_sigma: np.ndarray, style: dict[str, Any]
) -> PathCollection:
    """Mark every source at its ``places``, and return the dots of those that flare.

    ``best_sigma`` is the significance of each source's best flare, or -inf if it has none.
    """
    is_flaring = np.isfinite(best_sigma)
    is_searched = sources["status"] == "ok"
    for chosen, marker, label in (
        (is_searched & ~is_flaring, ".", "No flare"),
        (~is_searched, "x", "Not searched"),
    ):
        if chosen.any():
            ax.plot(
                *places[:, chosen], marker, color="0.6", ms=4, label=f"{label} ({chosen.sum()})"
            )
    x, y = places[:, is_flaring]
    label = f"Flaring ({is_flaring.sum()})"
    dots = ax.scatter(x, y, c=best_sigma[is_flaring], label=label, **style)
    legend_above(ax)
    if energy_range := sources.meta.get("energy_range_mev"):
        ax.set_title(energy_range_text(energy_range), loc="left", fontsize="medium")
    return dots


def _draw_times(
    ax: Axes, flares: Table, sources: Table, charted: np.ndarray, style: dict[str, Any]
) -> None:
    """Draw when the sources with the row numbers ``charted`` flared, each on a line of its own."""
    shown = flares[np.isin(flares["source"], charted)]
    line = np.argmax(shown["source"].value[:, None] == charted, axis=1)
    ax.hlines(line, shown["time_min"].mjd, shown["time_max"].mjd, color="0.4")
    ax.scatter(shown["time_peak"].mjd, line, c=shown["sigma"], **style)
    if "caution" in shown.colnames:  # The tables of the first release have none.
        cautions = np.ma.filled(shown["caution"], "")
        for time, height, caution in zip(shown["time_peak"].mjd, line, cautions, strict=True):
            if caution:
                _write_beside(ax, caution, (time, height))
    ax.set_yticks(range(charted.size), [for_matplotlib(name) for name in sources["name"][charted]])
    ax.set_xlabel(f"Time [MJD, {shown['time_peak'].scale.upper()}]")
    ax.set_ylim(charted.size - 0.4, -0.6)
    ax.ticklabel_format(axis="x", useOffset=False, scilimits=(-4, 7))
    ax.grid(axis="y", color="0.92")


def _add_colour_bar(figure: Figure, dots: PathCollection) -> None:
    """Add the scale of the dots' significance beside all the axes."""
    label = "Significance within the source's own search (sigma)"
    bar = figure.colorbar(dots, ax=figure.axes, label=label, extend="both", aspect=35)
    bar.ax.yaxis.set(major_locator=FixedLocator(SIGMA_TICKS), minor_locator=NullLocator())
    bar.ax.yaxis.set_major_formatter(ScalarFormatter())


def plot_overview(flares: Table, sources: Table) -> Figure:
    """A new figure with a map of a survey's sources and, if any flared, a chart of the times."""
    best_sigma = np.full(len(sources), -np.inf)
    np.maximum.at(best_sigma, flares["source"], flares["sigma"])
    n_flaring = np.isfinite(best_sigma).sum()
    charted = np.argsort(-best_sigma, kind="stable")[: min(n_flaring, MOST_ROWS)]
    heights = [4.2]
    if charted.size:
        heights.append(1 + 0.2 * charted.size)
    figure = plt.figure(figsize=(9, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    style = {"cmap": "plasma_r", "norm": LogNorm(*SIGMA_RANGE), "ec": "0.2", "lw": 0.5, "zorder": 3}

    sky, places = _sky_axes(figure, grid[0], sources)
    dots = _draw_sources(sky, places, sources, best_sigma, style)
    for source in charted[:MOST_NAMED]:
        _write_beside(sky, sources["name"][source], places[:, source])
    if charted.size:
        chart = figure.add_subplot(grid[1])
        _draw_times(chart, flares, sources, charted, style)
        if n_flaring > charted.size:
            title = f"The {charted.size} sources with the most significant flares"
            chart.set_title(title, fontsize="medium")
        _add_colour_bar(figure, dots)
    return figure
