"""The lines of the clusters, and the marks and labels of the peaks.

``lines`` has an entry for each cluster, by id, in the coordinates of the axes. A *caution* is words
such as "sun" or "systematic", for why a flare may be false or its flux biased. A *deep* cluster is
one that ``deep=True`` found.
"""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from ..data import TreeData
from ..flare_table.cautions import caution_column
from .axes import CLUSTER, DEEP, PEAK
from .labels import TopLabel, in_points, label_along_top

# A cluster's line has this opacity if it lies at least so many points above its parent's. Nearer
# lines fade in proportion, so that a stack of any number is no more than a tint behind the data.
CLUSTER_OPACITY = 0.45
CLUSTER_ROOM = 3.0


class ClusterLines(NamedTuple):
    """Where each cluster is drawn, in the coordinates of the axes, and whether it is in view."""

    left: np.ndarray
    right: np.ndarray
    height: np.ndarray
    error: np.ndarray
    is_shown: np.ndarray


def _inner_clusters(tree: TreeData, lines: ClusterLines) -> np.ndarray:
    """The ids of the clusters in view that are neither a peak nor the root."""
    return np.flatnonzero(lines.is_shown & ~tree.clusters["is_peak"])[1:]


def fade_crowded_clusters(ax: Axes, tree: TreeData, lines: ClusterLines) -> None:
    """Fade each drawn cluster that lies close above its parent. The axes' limits must be set."""
    inner = _inner_clusters(tree, lines)
    if not inner.size:
        return
    ax.get_ylim()  # This makes Matplotlib apply any limits that it has yet to choose.
    _, pixels = ax.transData.transform(np.column_stack([np.ones(len(tree)), lines.height])).T
    room = in_points(ax, np.abs(pixels[inner] - pixels[tree.clusters["parent"][inner]]))
    drawn: Any = [artist for artist in ax.collections if artist.get_label() == "Clusters"][-1]
    opacity = CLUSTER_OPACITY * np.fmin(room / CLUSTER_ROOM, 1)
    drawn.set_color(to_rgba_array(drawn.get_colors(), opacity).tolist())


def _draw_peaks(ax: Axes, lines: ClusterLines, chosen: np.ndarray, **style: Any) -> None:
    """Draw the clusters that the mask ``chosen`` picks as crosses, of their length and error."""
    if not chosen.any():
        return
    middle = (lines.left + lines.right)[chosen] / 2
    half_length = (lines.right - lines.left)[chosen] / 2
    height, error = lines.height[chosen], lines.error[chosen]
    ax.errorbar(middle, height, error, half_length, ms=4, lw=1.4, zorder=3, **style)


def draw_clusters(ax: Axes, tree: TreeData, lines: ClusterLines) -> None:
    """Draw the root as a black line, the peaks as crosses, and the clusters between as lines."""
    left, right, height = lines.left, lines.right, lines.height
    is_deep = tree.clusters["is_deep"]
    ax.hlines(height[0], left[0], right[0], color="black", lw=0.9, zorder=1.3, label="Mean")
    inner = _inner_clusters(tree, lines)
    if inner.size:
        colours = to_rgba_array(np.where(is_deep[inner], DEEP, CLUSTER).tolist(), CLUSTER_OPACITY)
        style: dict[str, Any] = {"lw": 0.8, "zorder": 1.2, "label": "Clusters"}
        ax.hlines(height[inner], left[inner], right[inner], colours.tolist(), **style)
    is_peak = tree.clusters["is_peak"] & lines.is_shown
    _draw_peaks(ax, lines, is_peak & ~is_deep, fmt="o", color=PEAK, label="Peaks")
    _draw_peaks(ax, lines, is_peak & is_deep, fmt="D", color=DEEP, label="Deep peaks")


def cautions_of(tree: TreeData, fits: Any, is_shown: np.ndarray) -> dict[int, str]:
    """The words of caution for each peak in view, by its id; an empty text if it has none.

    ``is_shown`` says of each cluster whether it is in view. ``fits`` is None, or a table of
    `ClusterTree.fit_flares`, whose cautions include those of the peak and are used in their place.
    """
    cautions = dict(zip(tree.peak_ids.tolist(), caution_column(tree).tolist(), strict=True))
    if fits is not None and "caution" in fits.colnames:
        words = np.ma.filled(np.ma.atleast_1d(fits["caution"]).astype(str), "").tolist()
        cautions |= zip(np.atleast_1d(fits["id"]).tolist(), words, strict=True)
    return {peak: words for peak, words in cautions.items() if is_shown[peak]}


def mark_peaks(
    ax: Axes, lines: ClusterLines, cautions: dict[int, str], names: dict[int, tuple[str, str]]
) -> None:
    """Ring the peaks that have a caution, and write that and any name above them.

    ``cautions`` has every peak in view, by id. ``names`` has a text and a colour for some of them.
    """
    middle = (lines.left + lines.right) / 2
    labels = []
    for peak, caution in cautions.items():
        name, colour = names.get(peak, ("", PEAK))
        text = ", ".join(part for part in (name, caution) if part)
        if text:
            labels.append(TopLabel(float(middle[peak]), text, colour))
    doubted = [peak for peak, caution in cautions.items() if caution]
    if doubted:
        distinct_words = dict.fromkeys(" ".join(cautions.values()).split())
        label = f"Caution: {', '.join(distinct_words)}"
        style: dict[str, Any] = {"ms": 11, "mfc": "none", "color": "black", "zorder": 3.5}
        ax.plot(middle[doubted], lines.height[doubted], "o", label=label, **style)
    if labels:
        label_along_top(ax, labels)
