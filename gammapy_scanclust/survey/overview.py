"""The figure of a survey: where its sources lie, and when they flared."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator, ScalarFormatter

from ..tree.plots.labels import energy_range_text, legend_above
from ..utils.geometry import Point, mean_direction
from ..utils.names import for_matplotlib

MOST_ROWS = 25
# Sources within this many degrees of their middle are drawn on a flat map, which stretches the
# circles around that middle by a fifth at most. Others are drawn on the whole sky.
FLAT_WITHIN = 60.0
# The flat map is this much wider than high, at least this many degrees high, and has this share
# of its sources' spread to spare.
MAP_SHAPE, LEAST_HEIGHT, MARGIN = 2.0, 1.0, 0.25
MOST_NAMED = 10
SIGMA_RANGE, SIGMA_TICKS = (2.0, 30.0), (2, 3, 5, 10, 30)


def _fit_to(ax: Axes, places: np.ndarray) -> None:
    """Give a flat map the limits that hold all ``places``, with east to the left."""
    middle = (places.min(axis=1) + places.max(axis=1)) / 2
    east, north = (1 + MARGIN) * np.ptp(places, axis=1)
    height = max(north, east / MAP_SHAPE, LEAST_HEIGHT)
    ax.set_xlim(middle[0] + np.array([0.5, -0.5]) * MAP_SHAPE * height)
    ax.set_ylim(middle[1] + np.array([-0.5, 0.5]) * height)
    ax.set_aspect("equal")


def _write_beside(ax: Axes, text: str, place: Any) -> None:
    style: dict[str, Any] = {"fontsize": "x-small", "color": "0.25", "in_layout": False}
    ax.annotate(for_matplotlib(text), place, (5, 3), textcoords="offset points", **style)


def _sky_axes(figure: Figure, place: Any, sources: Table) -> tuple[Axes, np.ndarray]:
    """Axes for the sky, and the sources' coordinates on them."""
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


def plot_overview(flares: Table, sources: Table) -> Figure:
    best = np.full(len(sources), -np.inf)
    np.maximum.at(best, flares["source"], flares["sigma"])
    flaring, searched = np.isfinite(best), sources["status"] == "ok"
    rows = np.argsort(-best, kind="stable")[: min(flaring.sum(), MOST_ROWS)]
    heights = [4.2, 1 + 0.2 * rows.size][: 1 + bool(rows.size)]
    figure = plt.figure(figsize=(9, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    sky, places = _sky_axes(figure, grid[0], sources)
    for chosen, marker, label in (
        (searched & ~flaring, ".", "No flare"),
        (~searched, "x", "Not searched"),
    ):
        if chosen.any():
            sky.plot(
                *places[:, chosen], marker, color="0.6", ms=4, label=f"{label} ({chosen.sum()})"
            )
    style: dict[str, Any] = {
        "cmap": "plasma_r",
        "norm": LogNorm(*SIGMA_RANGE),
        "ec": "0.2",
        "lw": 0.5,
        "zorder": 3,
    }
    label = f"Flaring ({flaring.sum()})"
    dots = sky.scatter(
        places[0, flaring], places[1, flaring], c=best[flaring], label=label, **style
    )
    for source in rows[:MOST_NAMED]:
        _write_beside(sky, sources["name"][source], places[:, source])
    legend_above(sky)
    if energy_range := sources.meta.get("energy_range_mev"):
        sky.set_title(energy_range_text(energy_range), loc="left", fontsize="medium")
    if not rows.size:
        return figure

    ax, shown = figure.add_subplot(grid[1]), flares[np.isin(flares["source"], rows)]
    row = np.argmax(shown["source"].value[:, None] == rows, axis=1)
    ax.hlines(row, shown["time_min"].mjd, shown["time_max"].mjd, color="0.4")
    ax.scatter(shown["time_peak"].mjd, row, c=shown["sigma"], **style)
    # The tables of the first release have no cautions.
    cautions = np.ma.filled(shown.columns.get("caution", [""] * len(shown)), "")
    for time, height, caution in zip(shown["time_peak"].mjd, row, cautions, strict=True):
        if caution:
            _write_beside(ax, caution, (time, height))
    ax.set_yticks(range(rows.size), [for_matplotlib(name) for name in sources["name"][rows]])
    ax.set(xlabel=f"Time [MJD, {shown['time_peak'].scale.upper()}]", ylim=(rows.size - 0.4, -0.6))
    ax.ticklabel_format(axis="x", useOffset=False, scilimits=(-4, 7))
    ax.grid(axis="y", color="0.92")
    if flaring.sum() > rows.size:
        ax.set_title(f"The {rows.size} sources with the most significant flares", fontsize="medium")
    label = "Significance within the source's own search (sigma)"
    bar = figure.colorbar(dots, ax=figure.axes, label=label, extend="both", aspect=35)
    bar.ax.yaxis.set(major_locator=FixedLocator(SIGMA_TICKS), minor_locator=NullLocator())
    bar.ax.yaxis.set_major_formatter(ScalarFormatter())
    return figure
