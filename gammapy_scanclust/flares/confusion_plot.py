"""The figure of a confusion check."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..tree.cluster_tree import ClusterTree, data_of
from ..tree.data import TreeData
from ..tree.plots.axes import TimeAxis
from ..tree.plots.figures import Options, plot_tree
from ..tree.plots.labels import legend_above
from ..utils.names import for_matplotlib

COLOURS = {"ok": "#009e73", "confused": "#cc0000", "inconclusive": "0.4"}
MOST_REASONS = 3


def _values(column: Any) -> np.ndarray:
    """A column's numbers, with NaN where it is masked. One read from a file may have no mask."""
    return np.ma.filled(column.data, np.nan)


def _is_known(column: Any) -> np.ndarray:
    """Whether each row of a column has a number."""
    return np.isfinite(_values(column))


def _check_is_of(tree: TreeData, table: Table) -> None:
    """Refuse a table that is not the result of `check_confusion` for this tree."""
    if "verdict" not in getattr(table, "colnames", ()):
        raise TypeError("table must be the one that check_confusion returned, with its verdicts")
    if not np.isin(table["id"], tree.peak_ids).all():
        raise ValueError("this table is not of this tree's peaks")


def _write_reasons(figure: Figure, table: Table) -> None:
    """Why the first few inconclusive peaks are so, beneath the panels."""
    if "reason" not in table.colnames:
        return
    rows = table[table["verdict"] == "inconclusive"]
    lines = [textwrap.fill(f"{row['id']}: {row['reason']}", 170) for row in rows[:MOST_REASONS]]
    if len(rows) > MOST_REASONS:
        lines.append(f"The table has the reasons of {len(rows) - MOST_REASONS} more peaks.")
    if lines:
        figure.supxlabel("\n".join(lines), fontsize="small", color=COLOURS["inconclusive"])


def _plot_offsets(ax: Axes, table: Table) -> None:
    """Draw the centre of each peak's excess, and any culprits, in degrees from the source."""
    ax.plot(0, 0, "+", color="black", ms=14, label="Source")
    for row in table[_is_known(table["offset"])]:
        place = row["offset_east"], row["offset_north"]
        colour = COLOURS[row["spatial"]]
        ax.errorbar(*place, row["offset_err"], row["offset_err"], "o", color=colour, ms=4)
        ax.annotate(str(row["id"]), place, (4, 4), textcoords="offset points", color=colour)
    blamed = table[_is_known(table["culprit_east"])]
    for name, east, north in set(blamed.iterrows("culprit", "culprit_east", "culprit_north")):
        ax.plot(east, north, "*", color="#e69f00", ms=11)
        ax.annotate(
            for_matplotlib(name),
            (east, north),
            (0, -14),
            textcoords="offset points",
            ha="center",
        )
    reach = 1.3 * max(np.abs([*ax.get_xlim(), *ax.get_ylim()]))
    ax.set(xlim=(reach, -reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel="East [deg]", ylabel="North [deg]")
    legend_above(ax, "Centre of each peak's excess")


def plot_confusion(tree: ClusterTree, table: Table, light_curve: Any = None) -> Figure:
    """Draw the result of `check_confusion`.

    One panel shows the tree, with each peak's verdict. If the spatial check was made, another
    shows where on the sky each peak's excess is centred.

    Parameters
    ----------
    tree : `~gammapy_scanclust.ClusterTree`
        The tree that was checked.
    table : `~astropy.table.Table`
        The table that `check_confusion` returned.
    light_curve : `~gammapy.estimators.FluxPoints`, path or table, optional
        The light curve that was given to the check, to draw beneath the tree.

    Returns
    -------
    figure : `~matplotlib.figure.Figure`
        The new figure.
    """
    data = data_of(tree)
    _check_is_of(data, table)
    has_offsets = "offset" in table.colnames
    widths = [2, 1] if has_offsets else [1]
    figure, axes = plt.subplots(
        ncols=len(widths),
        figsize=(11, 4.2),
        layout="constrained",
        squeeze=False,
        width_ratios=widths,
    )
    ax = axes[0, 0]
    axis = TimeAxis.of(data)
    start, stop = (data.clusters[name][table["id"]] for name in ("time_min", "time_max"))
    if "likelihood" in table.colnames:
        flux, error = (_values(table[name]) for name in ("likelihood_flux", "likelihood_flux_err"))
        axis.points(
            ax, start, stop, flux, error, fmt="s", color="black", zorder=4, label="Likelihood"
        )
    labels = {
        int(row["id"]): (f"{row['id']}: {row['verdict']}", COLOURS[row["verdict"]]) for row in table
    }
    net = data.photometer.is_net
    plot_tree(data, ax, Options(light_curve, net=net, bands=False, labels=labels))
    _write_reasons(figure, table)
    if has_offsets:
        _plot_offsets(axes[0, 1], table)
    return figure
