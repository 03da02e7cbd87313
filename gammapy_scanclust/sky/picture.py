"""The picture of a sky search: the map of significance, with the flares ringed and labelled.

A "field" is the map of one separate part of the sky that was searched. The "overview" is one map of
all the fields. Their values are in sigma, after the trials in time alone. ``positions`` and
``labels`` have an entry for each flare.
"""

import math
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import WcsNDMap

from ..tree.plots.labels import energy_range_text

# The colours start at this sigma. They end at the map's highest, held within the range below.
LOWEST_COLOUR_SIGMA = 2.0
HIGHEST_COLOUR_RANGE = (6.0, 15.0)
# The size of a label, as shares of the map's width. Flares that lie within it share the label.
LABEL_WIDTH = 0.08
LABEL_HEIGHT = 0.03
MOST_LINES_IN_LABEL = 4
# Of several fields, so many get a panel.
MOST_PANELS = 6
PANELS_IN_ROW = 3


def _is_whole_sky(sky_map: WcsNDMap) -> bool:
    """Whether the map is an ellipse of the whole sky, and not a flat map of a part."""
    return sky_map.geom.projection == "AIT"


def _add_axes(figure: Any, sky_map: WcsNDMap, place: Any = 111) -> Any:
    """New sky axes for the map, at a ``place`` that `Figure.add_subplot` takes."""
    from astropy.visualization.wcsaxes.frame import EllipticalFrame, RectangularFrame

    frame = EllipticalFrame if _is_whole_sky(sky_map) else RectangularFrame
    return figure.add_subplot(place, projection=sky_map.geom.wcs, frame_class=frame)


def _new_figure(overview: WcsNDMap, fields: list[WcsNDMap]) -> list[Any]:
    """Make a figure, and return its axes: first the overview's, then a panel for each field."""
    import matplotlib.pyplot as plt

    if not fields:
        size = (10, 4.8) if _is_whole_sky(overview) else (7.5, 6)
        return [_add_axes(plt.figure(figsize=size, layout="constrained"), overview)]
    n_columns = min(len(fields), PANELS_IN_ROW)
    n_rows = 1 + math.ceil(len(fields) / n_columns)
    figure = plt.figure(figsize=(11, 3.9 * n_rows), layout="constrained")
    cells = figure.add_gridspec(n_rows, n_columns)
    top = _add_axes(figure, overview, cells[0, :])
    panels = [_add_axes(figure, field, cells[n_columns + k]) for k, field in enumerate(fields)]
    return [top, *panels]


def _draw_map(ax: Any, sky_map: WcsNDMap, highest: float) -> Any:
    """Draw the map with a grid, in colours up to ``highest`` sigma, and return the image."""
    from matplotlib import colormaps

    colours = colormaps["YlOrRd"].with_extremes(bad="white", under="0.94")
    limits = {"vmin": LOWEST_COLOUR_SIGMA, "vmax": highest}
    image = ax.imshow(sky_map.data, colours, interpolation="nearest", **limits)
    ax.coords.grid(color="0.6", linewidth=0.4)
    if _is_whole_sky(sky_map):
        for axis, spacing in zip(ax.coords, (60, 30), strict=True):
            axis.set_major_formatter("d")
            axis.set_axislabel("")
            axis.set_ticks(spacing=spacing * u.deg)
    else:
        for axis, name in zip(ax.coords, ("RA", "Dec"), strict=True):
            axis.set_major_formatter("d.d")
            axis.set_axislabel(f"{name} (deg)")
    return image


def _mark_flares(ax: Any, sky_map: WcsNDMap, positions: SkyCoord, labels: list[str]) -> None:
    """Ring each flare on the map. Flares that lie together share one label, with a line each."""
    n_rows, n_columns = sky_map.geom.data_shape
    pixels = np.transpose(sky_map.geom.wcs.world_to_pixel(positions)).reshape(-1, 2)
    # A flare may be located a little beyond the last position that was searched.
    spare = LABEL_HEIGHT * n_columns
    is_shown = np.all((pixels > -spare) & (pixels < np.array([n_columns, n_rows]) + spare), axis=1)
    label_pixels = np.array([LABEL_WIDTH, LABEL_HEIGHT]) * n_columns
    lines_by_first_flare: dict[int, list[str]] = {}
    for flare in np.flatnonzero(is_shown):
        is_near = np.all(np.abs(pixels - pixels[flare]) < label_pixels, axis=1)
        first_near = int(np.argmax(is_near & is_shown))
        lines_by_first_flare.setdefault(first_near, []).append(labels[flare])
    ax.scatter(*pixels[is_shown].T, s=160, facecolors="none", edgecolors="navy")
    for first, lines in lines_by_first_flare.items():
        if len(lines) > MOST_LINES_IN_LABEL:
            lines = [*lines[:MOST_LINES_IN_LABEL], "..."]
        column, row = pixels[first]
        has_room_on_right = column < 0.7 * n_columns
        ax.annotate(
            "\n".join(lines),
            (column, row),
            (9 if has_room_on_right else -9, 6),
            textcoords="offset points",
            ha="left" if has_room_on_right else "right",
            color="navy",
            fontsize="small",
            bbox={"facecolor": "white", "alpha": 0.7, "edgecolor": "none", "pad": 1},
        )


def _most_significant(fields: list[WcsNDMap]) -> list[int]:
    """The indices, in rising order, of the `MOST_PANELS` fields with the highest significance.

    These get a panel each. A single field needs none, so the list is then empty.
    """
    if len(fields) == 1:
        return []
    peaks = np.array([np.nanmax(field.data) for field in fields])
    return sorted(np.argsort(-peaks, kind="stable")[:MOST_PANELS].tolist())


def draw_sky(
    ax: Any,
    overview: WcsNDMap,
    fields: list[WcsNDMap],
    positions: SkyCoord,
    labels: list[str],
    energy_range_mev: tuple[float, float],
) -> Any:
    """Draw the ``overview`` with its flares and a colour bar, and return its axes.

    If ``ax`` is None a new figure is made, which for several ``fields`` also has panels of the most
    significant. ``energy_range_mev`` is shown as the title.
    """
    chosen: list[int] = []
    panels: list[Any] = []
    if ax is None:
        chosen = _most_significant(fields)
        ax, *panels = _new_figure(overview, [fields[index] for index in chosen])
    highest = float(np.clip(np.nanmax(overview.data), *HIGHEST_COLOUR_RANGE))
    image = _draw_map(ax, overview, highest)
    _mark_flares(ax, overview, positions, labels)
    title = energy_range_text(energy_range_mev)
    if _is_whole_sky(overview):
        title += ", in Galactic coordinates"
    ax.set_title(title, fontsize="medium")
    for index, panel in zip(chosen, panels, strict=True):
        _draw_map(panel, fields[index], highest)
        _mark_flares(panel, fields[index], positions, labels)
        panel.set_title(f"Field {index + 1} of {len(fields)}", fontsize="medium")
        middle = overview.geom.wcs.world_to_pixel(fields[index].geom.center_skydir)
        ax.annotate(
            f"Field {index + 1}",
            middle,
            (0, -16),
            textcoords="offset points",
            ha="center",
            fontsize="small",
        )
    label = "Significance before the trials of the sky (sigma)"
    ax.figure.colorbar(image, ax=[ax, *panels], label=label, extend="both", shrink=0.85)
    return ax
