"""The figure with which to check a run."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...record.run import ApertureOutline
from ..data import TreeData
from ..exports.objects import to_regions
from .axes import CLUSTER, PEAK
from .figures import Options, plot_tree
from .labels import legend_above, with_unit


def _plot_counts(tree: TreeData, ax: Axes) -> None:
    timeline, clusters = tree.timeline, tree.clusters
    x = timeline.domain.at(tree.events["time"]) if timeline else tree.events["x"]
    edges = np.array([clusters["x_min"], clusters["x_max"]])
    if timeline and timeline.field_event:  # The search's own axis also counts the source's events.
        edges = timeline.domain.at(np.array([clusters["time_min"], clusters["time_max"]]))
    ends = edges[:, 0]
    shown = np.arange(0, x.size, x.size // 5000 + 1)
    total = np.cumsum(np.append(0, np.ones(x.size) if tree.weights is None else tree.weights))
    ax.plot(
        [ends[0], *x[shown], ends[1]],
        [0, *total[shown + 1], total[-1]],
        color=CLUSTER,
        drawstyle="steps-post",
        label="Observed",
    )
    ax.plot(ends, [0, total[-1]], color="black", ls="--", lw=1, label="Steady")
    for low, high in edges.T[clusters["is_peak"]]:
        ax.axvspan(low, high, color=PEAK, alpha=0.3)
    domain = tree.record.findings.domain if tree.record.findings else "time"
    name = f"Cumulative {domain}" if timeline else "x"
    ax.set(
        xlabel=with_unit(name, tree.unit),
        ylabel=f"Cumulative {'counts' if tree.weights is None else 'weight'}",
    )
    legend_above(ax)


def _plot_aperture(tree: TreeData, aperture: ApertureOutline, ax: Axes) -> None:
    from ...utils.geometry import in_region

    centre = aperture.centre
    step = tree.events["ra"].size // 3000 + 1
    for photons, every, colour in ((tree.surroundings, 1, "0.7"), (tree.events, step, CLUSTER)):
        if photons:
            east, north = centre.project(photons["ra"][::every], photons["dec"][::every]).T
            ax.plot(east, north, ".", ms=1.5, color=colour, rasterized=True)
    if rows := aperture.circles:
        ordered = sorted(rows, key=lambda row: -row.radius_deg)
        for row, style in zip((ordered[0], ordered[-1]), ("-", "--"), strict=True):
            circle = plt.Circle(
                (0, 0),
                row.radius_deg,
                fill=False,
                color=PEAK,
                ls=style,
                zorder=3,
                label=row.label,
            )
            ax.add_patch(circle)
        legend_above(ax)
    else:
        reach = max(np.abs([*ax.get_xlim(), *ax.get_ylim()]))
        east, north = np.meshgrid(*[np.linspace(-reach, reach, 200)] * 2)
        ra, dec = centre.offset(np.degrees(np.arctan2(east, north)), np.hypot(east, north))
        inside = in_region(to_regions(tree)[0], ra.ravel(), dec.ravel()).reshape(ra.shape)
        ax.contour(east, north, inside, [0.5], colors=PEAK, linewidths=1)
    ax.set(xlabel="East [deg]", ylabel="North [deg]", aspect="equal")
    ax.invert_xaxis()


def peek(tree: TreeData) -> Figure:
    aperture = tree.record.aperture
    layout: Any = [["counts", "sky" if aperture else "counts"], ["tree", "tree"]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(10, 8), layout="constrained")
    _plot_counts(tree, axes["counts"])
    if aperture:
        _plot_aperture(tree, aperture, axes["sky"])
    plot_tree(tree, axes["tree"], Options())
    return figure
