"""Legends, titles and labels, all outside the part of the axes that holds data.

A *point* is the typographic one, 1/72 inch.
"""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from ...utils.names import for_matplotlib

# Lengths in points: of a symbol in the legend, of a small letter, and the height of a row of text.
HANDLE_WIDTH = 30
LETTER_WIDTH = 5.0
ROW_HEIGHT = 14
# The power of ten of the y axis stands over the top left corner, and takes this many font sizes.
EXPONENT_WIDTH = 4.5
MOST_LABEL_ROWS = 3
POINTS_IN_INCH = 72


class TopLabel(NamedTuple):
    """Words to write along the top of the axes, above the place ``x`` of the x axis."""

    x: float
    text: str
    colour: str


def energy_range_text(edges_mev: Any) -> str:
    """A range of energies as words, such as "0.1 to 300 GeV", in the unit that suits its start.

    ``edges_mev`` is the lowest and the highest energy, in MeV.
    """
    units = (unit for unit in (u.TeV, u.GeV, u.MeV) if edges_mev[0] >= 0.0999 * unit.to(u.MeV))
    unit = next(units, u.keV)
    low, high = (np.array(edges_mev, float) * u.MeV).to_value(unit)
    return f"{float(f'{low:.3g}'):g} to {float(f'{high:.4g}'):g} {unit}"


def with_unit(name: str, unit: Any) -> str:
    """The label of an axis: ``name``, and in brackets its unit if it has one."""
    return f"{name} [{unit:latex_inline}]" if unit and unit != u.one else name


def in_points(ax: Axes, pixels: Any) -> Any:
    """A length in the pixels of the figure of ``ax``, converted to points."""
    return pixels * POINTS_IN_INCH / ax.figure.dpi


def _legend(ax: Axes, entries: dict[str, Any], n_columns: int, heading: str | None) -> Legend:
    """Put a legend over the top right corner, in place of any other.

    ``entries`` has the artist for each label.
    """
    return ax.legend(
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


def _widest_legend(ax: Axes, heading: str | None) -> Legend:
    """Draw the legend in the most columns that leave room for the y axis's power of ten."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    font_size = ax.yaxis.get_offset_text().get_fontproperties().get_size_in_points()
    room = in_points(ax, ax.bbox.width) - EXPONENT_WIDTH * font_size
    mean_letters = sum(map(len, entries)) / max(len(entries), 1)
    # Drawing a legend is slow, so the trials start from an estimate.
    estimate = round(room / (HANDLE_WIDTH + LETTER_WIDTH * mean_letters))
    n_columns = max(min(estimate, len(entries)), 1)
    legend = _legend(ax, entries, n_columns, heading)
    while n_columns > 1 and in_points(ax, legend.get_window_extent().width) > room:
        n_columns -= 1
        legend = _legend(ax, entries, n_columns, heading)
    return legend


def _make_room_above(ax: Axes, points: float) -> None:
    """Lower the top of a figure's only axes until so many ``points`` fit above them.

    A figure that has a layout engine, or other axes, is left as its maker arranged it.
    """
    figure = ax.figure
    if not isinstance(figure, Figure) or figure.get_layout_engine() or len(figure.axes) > 1:
        return
    top = 1 - points / in_points(ax, figure.bbox.height)
    if max(0.5, figure.subplotpars.bottom) < top < figure.subplotpars.top:
        figure.subplots_adjust(top=top)


def legend_above(ax: Axes, title: str = "", heading: str | None = None) -> None:
    """Draw the legend and its ``heading`` over the top right corner, and any title above that."""
    legend = _widest_legend(ax, heading)
    for handle in legend.get_lines():
        handle.set_alpha(1)  # The first of many lines may have been faded.
    height = in_points(ax, legend.get_window_extent().height)
    if title:
        ax.set_title(for_matplotlib(title), pad=height + ROW_HEIGHT / 3)
        height += 1.5 * ROW_HEIGHT
    _make_room_above(ax, height)


def _clear_top(ax: Axes, n_rows: int) -> None:
    """Raise the upper limit of the y axis, so that ``n_rows`` of text fit above the data."""
    share = min(n_rows * ROW_HEIGHT / in_points(ax, ax.bbox.height), 0.5)
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(np.array(ax.get_ylim()))
    top = bottom + (top - bottom) / (1 - share)
    ax.set_ylim(top=scale.inverted().transform(np.array([top]))[0])


def label_along_top(ax: Axes, labels: list[TopLabel]) -> None:
    """Write the labels above the data, each in the first row that has room for it.

    Where all `MOST_LABEL_ROWS` are full, a label is left out.
    """
    width = in_points(ax, ax.bbox.width)
    left, right = ax.get_xlim()
    row_ends: list[float] = []  # In points from the left edge.
    for label in sorted(labels):
        half = LETTER_WIDTH * len(label.text) / 2 + 3
        middle = np.clip(width * (label.x - left) / (right - left), half, width - half)
        free_rows = (row for row, end in enumerate(row_ends) if end < middle - half)
        row = next(free_rows, len(row_ends))
        if row == MOST_LABEL_ROWS:
            continue
        if row == len(row_ends):
            row_ends.append(0.0)
        row_ends[row] = middle + half
        ax.annotate(
            label.text,
            xy=(middle / width, 1),
            xycoords="axes fraction",
            xytext=(0, -4 - row * (ROW_HEIGHT - 3)),
            textcoords="offset points",
            color=label.colour,
            ha="center",
            va="top",
            fontsize="small",
        )
    _clear_top(ax, len(row_ends))
