"""The figure with which to check a run."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...record.run import ApertureOutline
from ...utils.geometry import in_region
from ..data import TreeData
from ..exports.objects import to_regions
from .axes import CLUSTER, PEAK
from .figures import Options, plot_tree
from .labels import legend_above, with_unit

# Of more events than these, an even selection is drawn.
MOST_STEPS_DRAWN = 5000
MOST_PHOTONS_DRAWN = 3000


def _plot_counts(tree: TreeData, ax: Axes) -> None:
    """Draw the running count, or weight, of the events against the variable that was searched.

    A steady source follows the dashed line. The peaks are shaded.
    """
    timeline = tree.timeline
    clusters = tree.clusters
    x = timeline.domain.at(tree.events["time"]) if timeline else tree.events["x"]
    left, right = clusters["x_min"], clusters["x_max"]
    if timeline and timeline.field_event:  # The search's own axis also counts the source's events.
        left = timeline.domain.at(clusters["time_min"])
        right = timeline.domain.at(clusters["time_max"])
    weights = np.ones(x.size) if tree.weights is None else tree.weights
    total = np.cumsum(np.append(0, weights))
    shown = np.arange(0, x.size, x.size // MOST_STEPS_DRAWN + 1)
    ax.plot(
        [left[0], *x[shown], right[0]],
        [0, *total[shown + 1], total[-1]],
        color=CLUSTER,
        drawstyle="steps-post",
        label="Observed",
    )
    ax.plot([left[0], right[0]], [0, total[-1]], color="black", ls="--", lw=1, label="Steady")
    for peak in tree.peak_ids:
        ax.axvspan(left[peak], right[peak], color=PEAK, alpha=0.3)
    domain = tree.record.findings.domain if tree.record.findings else "time"
    ax.set_xlabel(with_unit(f"Cumulative {domain}" if timeline else "x", tree.unit))
    ax.set_ylabel("Cumulative counts" if tree.weights is None else "Cumulative weight")
    legend_above(ax)


def _draw_circles(aperture: ApertureOutline, ax: Axes) -> None:
    """Draw the widest and the narrowest circle of an aperture that changes with energy."""
    by_size = sorted(aperture.circles, key=lambda circle: -circle.radius_deg)
    for circle, dashes in ((by_size[0], "-"), (by_size[-1], "--")):
        style: dict[str, Any] = {"fill": False, "color": PEAK, "ls": dashes, "zorder": 3}
        ax.add_patch(plt.Circle((0, 0), circle.radius_deg, label=circle.label, **style))
    legend_above(ax)


def _draw_region(tree: TreeData, aperture: ApertureOutline, ax: Axes) -> None:
    """Draw the outline of a fixed region of any shape, as the contour of a grid of points.

    The axes are in degrees east and north of the ``aperture``'s centre.
    """
    reach = max(np.abs([*ax.get_xlim(), *ax.get_ylim()]))
    offsets = np.linspace(-reach, reach, 200)
    east, north = np.meshgrid(offsets, offsets)
    ra, dec = aperture.centre.offset(np.degrees(np.arctan2(east, north)), np.hypot(east, north))
    inside = in_region(to_regions(tree)[0], ra.ravel(), dec.ravel()).reshape(ra.shape)
    ax.contour(east, north, inside, [0.5], colors=PEAK, linewidths=1)


def _plot_aperture(tree: TreeData, aperture: ApertureOutline, ax: Axes) -> None:
    """Draw the aperture, with the photons in and around it, in degrees from its centre."""
    stride = tree.events["ra"].size // MOST_PHOTONS_DRAWN + 1
    for photons, every, colour in ((tree.surroundings, 1, "0.7"), (tree.events, stride, CLUSTER)):
        if photons:
            east, north = aperture.centre.project(photons["ra"][::every], photons["dec"][::every]).T
            ax.plot(east, north, ".", ms=1.5, color=colour, rasterized=True)
    if aperture.circles:
        _draw_circles(aperture, ax)
    else:
        _draw_region(tree, aperture, ax)
    ax.set(xlabel="East [deg]", ylabel="North [deg]", aspect="equal")
    ax.invert_xaxis()


def peek(tree: TreeData) -> Figure:
    """A new figure of the running count, the photons in any aperture, and the tree."""
    aperture = tree.record.aperture
    layout: Any = [["counts", "sky" if aperture else "counts"], ["tree", "tree"]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(10, 8), layout="constrained")
    _plot_counts(tree, axes["counts"])
    if aperture:
        _plot_aperture(tree, aperture, axes["sky"])
    plot_tree(tree, axes["tree"], Options())
    return figure
