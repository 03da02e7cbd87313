"""Legends, titles and labels, all outside the part of the axes that holds data."""

from typing import Any

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes

from ...utils.names import for_matplotlib

# The widths, in points, of a symbol in the legend and of a small letter; and the height of a row.
HANDLE_WIDTH, LETTER_WIDTH, ROW_HEIGHT = 30, 5.0, 14
MOST_LABEL_ROWS = 3


def energy_range_text(edges_mev: Any) -> str:
    """A range of energies in the unit that suits its lower edge."""
    units = (unit for unit in (u.TeV, u.GeV, u.MeV) if edges_mev[0] >= 0.0999 * unit.to(u.MeV))
    unit = next(units, u.keV)
    low, high = (np.array(edges_mev, float) * u.MeV).to_value(unit)
    return f"{float(f'{low:.3g}'):g} to {float(f'{high:.4g}'):g} {unit}"


def with_unit(name: str, unit: Any) -> str:
    return f"{name} [{unit:latex_inline}]" if unit and unit != u.one else name


def _size_in_points(ax: Axes) -> np.ndarray:
    return np.array(ax.bbox.size) * 72 / ax.figure.dpi


def legend_above(ax: Axes, title: str = "", heading: str | None = None) -> None:
    """The legend over the top right corner, where it covers nothing, and any title above that."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    n_columns = int(
        np.clip(
            (_size_in_points(ax)[0] - 30)
            // (HANDLE_WIDTH + LETTER_WIDTH * np.mean([len(label) for label in entries] or 0)),
            1,
            len(entries) or 1,
        )
    )
    legend = ax.legend(
        entries.values(),
        entries,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=n_columns,
        frameon=False,
        fontsize="small",
        title=heading,
        title_fontsize="small",
        borderaxespad=0,
        columnspacing=1.2,
        handlelength=1.5,
        alignment="right",
    )
    for handle in legend.get_lines():
        handle.set_alpha(1)  # The first of many lines may have been faded.
    if title:
        rows = -(-len(entries) // n_columns) + bool(heading)
        ax.set_title(for_matplotlib(title), pad=8 + ROW_HEIGHT * rows)


def label_along_top(ax: Axes, labels: list[tuple[float, str, str]]) -> None:
    """Write each (x, text, colour) in rows that are made for them above the data.

    Where the rows are full, a label is left out.
    """
    (width, height), limits = _size_in_points(ax), ax.get_xlim()
    ends: list[float] = []
    for x, text, colour in sorted(labels):
        half = LETTER_WIDTH * len(text) / 2 + 3
        middle = np.clip(width * (x - limits[0]) / (limits[1] - limits[0]), half, width - half)
        row = next((k for k, end in enumerate(ends) if end < middle - half), len(ends))
        if row < MOST_LABEL_ROWS:
            ends[row : row + 1] = [middle + half]
            place, shift = (middle / width, 1), (0, -4 - row * (ROW_HEIGHT - 3))
            style: dict[str, Any] = {"ha": "center", "va": "top", "fontsize": "small"}
            ax.annotate(text, place, shift, "axes fraction", "offset points", color=colour, **style)
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(np.array(ax.get_ylim()))
    top = bottom + (top - bottom) / (1 - min(len(ends) * ROW_HEIGHT / height, 0.5))
    ax.set_ylim(top=scale.inverted().transform(np.array([top]))[0])
