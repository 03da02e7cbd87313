"""The lines of the clusters, and the marks and labels of the peaks."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from ..data import TreeData
from ..flare_table.cautions import caution_column
from .axes import CLUSTER, DEEP, PEAK
from .labels import TopLabel, label_along_top

# A cluster's line has this opacity if it lies at least so many points above its parent's. Nearer
# lines fade in proportion, so that a stack of any number is no more than a tint behind the data.
CLUSTER_OPACITY, CLUSTER_ROOM = 0.45, 3.0


def _inner_clusters(tree: TreeData, shown: np.ndarray) -> np.ndarray:
    """The ids of the clusters that are neither a peak nor the root."""
    return np.flatnonzero(shown & ~tree.clusters["is_peak"])[1:]


def fade_crowded_clusters(ax: Axes, tree: TreeData, height: Any, shown: np.ndarray) -> None:
    """To be called once the limits of the axes are set."""
    if not (inner := _inner_clusters(tree, shown)).size:
        return
    ax.get_ylim()  # This makes Matplotlib apply any limits that it has yet to choose.
    pixels = ax.transData.transform(np.column_stack([np.ones(len(tree)), height]))[:, 1]
    room = np.abs(pixels[inner] - pixels[tree.clusters["parent"][inner]]) * 72 / ax.figure.dpi
    lines: Any = [c for c in ax.collections if c.get_label() == "Clusters"][-1]
    colours = np.array(lines.get_colors())
    colours[:, 3] = CLUSTER_OPACITY * np.fmin(room / CLUSTER_ROOM, 1)
    lines.set_color(colours.tolist())


def draw_clusters(
    ax: Axes, tree: TreeData, edges: np.ndarray, height: Any, error: Any, shown: np.ndarray
) -> None:
    (left, right), deep = edges, tree.clusters["is_deep"]
    peak = tree.clusters["is_peak"] & shown
    ax.hlines(height[0], left[0], right[0], color="black", lw=0.9, zorder=1.3, label="Mean")
    if (inner := _inner_clusters(tree, shown)).size:
        colours = to_rgba_array(np.where(deep[inner], DEEP, CLUSTER).tolist(), CLUSTER_OPACITY)
        lines = height[inner], left[inner], right[inner]
        ax.hlines(*lines, colours.tolist(), lw=0.8, zorder=1.2, label="Clusters")
    for chosen, colour, marker, label in (
        (peak & ~deep, PEAK, "o", "Peaks"),
        (peak & deep, DEEP, "D", "Deep peaks"),
    ):
        if chosen.any():
            middle, half = (left + right)[chosen] / 2, (right - left)[chosen] / 2
            style: dict[str, Any] = {"fmt": marker, "color": colour, "ms": 4, "lw": 1.4}
            ax.errorbar(middle, height[chosen], error[chosen], half, zorder=3, label=label, **style)


def cautions_of(tree: TreeData, fits: Any, shown: np.ndarray) -> dict[int, str]:
    """The words of caution for each peak that is shown. Those of a fit include the peak's own."""
    cautions = dict(zip(tree.peak_ids.tolist(), caution_column(tree).tolist(), strict=True))
    if fits is not None and "caution" in fits.colnames:
        words = np.ma.filled(np.ma.atleast_1d(fits["caution"]).astype(str), "").tolist()
        cautions |= zip(np.atleast_1d(fits["id"]).tolist(), words, strict=True)
    return {peak: words for peak, words in cautions.items() if shown[peak]}


def mark_peaks(
    ax: Axes, places: np.ndarray, cautions: dict[int, str], names: dict[int, tuple[str, str]]
) -> None:
    """Ring the peaks that have a caution, and write that and any of the ``names`` above them.

    ``places`` has the x and the y of every cluster.
    """
    labels = []
    for peak in cautions:
        name, colour = names.get(peak, ("", PEAK))
        if text := ", ".join(filter(None, (name, cautions[peak]))):
            labels.append(TopLabel(float(places[0, peak]), text, colour))
    if doubted := [peak for peak in cautions if cautions[peak]]:
        words = dict.fromkeys(" ".join(cautions[peak] for peak in doubted).split())
        style: dict[str, Any] = {"ms": 11, "mfc": "none", "color": "black", "zorder": 3.5}
        ax.plot(*places[:, doubted], "o", label=f"Caution: {', '.join(words)}", **style)
    if labels:
        label_along_top(ax, labels)
