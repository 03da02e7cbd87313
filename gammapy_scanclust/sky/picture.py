"""The picture of a sky search: the map of significance, with the flares ringed and labelled."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import WcsNDMap

from ..tree.plots.labels import energy_range_text

# The colours start at the first sigma, and end at the map's highest, held between the other two.
COLOUR_RANGE = 2.0, 6.0, 15.0
# Flares within these shares of the map's width, across and up, share a label of so many lines.
LABEL_SIZE, MOST_LINES = np.array([0.08, 0.03]), 4
# Of several fields, so many get a panel, with so many in a row.
MOST_PANELS, PANELS_IN_ROW = 6, 3


def _is_whole_sky(sky_map: WcsNDMap) -> bool:
    return sky_map.geom.projection == "AIT"


def _add_axes(figure: Any, sky_map: WcsNDMap, place: Any = 111) -> Any:
    from astropy.visualization.wcsaxes.frame import EllipticalFrame, RectangularFrame

    frame = EllipticalFrame if _is_whole_sky(sky_map) else RectangularFrame
    return figure.add_subplot(place, projection=sky_map.geom.wcs, frame_class=frame)


def _new_figure(overview: WcsNDMap, fields: list[WcsNDMap]) -> list[Any]:
    """The axes for the ``overview``, and beneath them those for each of the ``fields``."""
    import matplotlib.pyplot as plt

    if not fields:
        size = (10, 4.8) if _is_whole_sky(overview) else (7.5, 6)
        return [_add_axes(plt.figure(figsize=size, layout="constrained"), overview)]
    n_columns = min(len(fields), PANELS_IN_ROW)
    n_rows = 1 + -(-len(fields) // n_columns)
    figure = plt.figure(figsize=(11, 3.9 * n_rows), layout="constrained")
    cells = figure.add_gridspec(n_rows, n_columns)
    top = _add_axes(figure, overview, cells[0, :])
    panels = [_add_axes(figure, field, cells[n_columns + k]) for k, field in enumerate(fields)]
    return [top, *panels]


def _draw_map(ax: Any, sky_map: WcsNDMap, highest: float) -> Any:
    from matplotlib import colormaps

    colours = colormaps["YlOrRd"].with_extremes(bad="white", under="0.94")
    limits = {"vmin": COLOUR_RANGE[0], "vmax": highest}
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
    spare = LABEL_SIZE[1] * n_columns
    is_shown = np.all((pixels > -spare) & (pixels < np.array([n_columns, n_rows]) + spare), axis=1)
    groups: dict[int, list[str]] = {}
    for row in np.flatnonzero(is_shown):
        is_near = np.all(np.abs(pixels - pixels[row]) < LABEL_SIZE * n_columns, axis=1)
        groups.setdefault(int(np.argmax(is_near & is_shown)), []).append(labels[row])
    ax.scatter(*pixels[is_shown].T, s=160, facecolors="none", edgecolors="navy")
    for first, texts in groups.items():
        lines = texts if len(texts) <= MOST_LINES else [*texts[:MOST_LINES], "..."]
        side = 1 if pixels[first, 0] < 0.7 * n_columns else -1
        ax.annotate(
            "\n".join(lines),
            pixels[first],
            (9 * side, 6),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            color="navy",
            fontsize="small",
            bbox={"facecolor": "white", "alpha": 0.7, "edgecolor": "none", "pad": 1},
        )


def _most_significant(fields: list[WcsNDMap]) -> list[int]:
    """The indices, in order, of the fields that get a panel. A single field needs none."""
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
    """Draw the ``overview`` on ``ax``, or else in a new figure with panels of the ``fields``."""
    chosen, panels = [], []
    if ax is None:
        chosen = _most_significant(fields)
        ax, *panels = _new_figure(overview, [fields[index] for index in chosen])
    highest = float(np.clip(np.nanmax(overview.data), *COLOUR_RANGE[1:]))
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
