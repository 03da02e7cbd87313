"""Which of the nested clusters around a peak make up the one flare that its row describes.

A peak may be a chance spike on a plateau, and a real flare may stand on a high state that lasts for
years. So the row has a *top*, which gives its time and height, and a *flare*, which gives its
start, stop, fluence and significance. ``benchmarks/widths.py`` tests the constants.
"""

from typing import NamedTuple

import numpy as np

from ...core.methods import Span
from ...core.probability import to_sigma
from ...core.pruning import effective_length
from ..data import TreeData

ROOT = 0
# A flare lasts while it is above the quiet level by this share of its top.
FLARE_LEVEL = 0.1
# A cluster is a spike if its parent lasts this many times as long, and if a wider cluster of its
# branch is this many times as significant. The steps in the chain of one flare are far smaller.
SPIKE_LENGTHS, BODY_OVER_SPIKE = 4.0, 2.0
# A spike is the flare if it has this significance within its parent, and if it is this many times
# as high, so that the parent lies below its half maximum. Of the chance spikes that pass at
# 3 sigma, one in 400 reaches 4.5.
SURE_SIGMA, LEAST_SPIKE_HEIGHT = 4.5, 2.0
# With fewer photons than this it has no shape to describe, and its row goes to the body.
LEAST_SPIKE_PHOTONS = 15
# Exponential and Lorentzian flares are above a tenth for 3.3 and 3 times as long as above a half.
# A cluster that lasts longer than the first of these multiples must rise above the period's mean.
# One that lasts longer than the second is a high state, and no tail.
USUAL_WIDTHS, MOST_WIDTHS = 5.0, 15.0
# Such a long tail must be above that mean, or that high state, by this many errors.
TAIL_SIGMA = 3.0


class Feature(NamedTuple):
    """The ids of the clusters that make up a row.

    ``own`` runs from the peak out to the flare. ``base`` is the cluster on which the flare stands.
    """

    top: int
    own: np.ndarray
    base: int

    @property
    def flare(self) -> int:
        return int(self.own[-1])


def _events(tree: TreeData, cluster: int) -> Span:
    own = tree.event_slice(cluster)
    return int(own.start), int(own.stop) - 1


def _length(tree: TreeData, cluster: int) -> float:
    return tree.clusters["x_max"][cluster] - tree.clusters["x_min"][cluster]


def sigma_against(tree: TreeData, ids: np.ndarray, base: int) -> float:
    """The sigma after trials of the strongest of ``ids`` within ``base``; 0 if none stands out."""
    length = _length(tree, base)
    if base != ROOT:
        length = effective_length(length, int(tree.clusters["counts"][base]))
    method, parent = tree.method, _events(tree, base)
    chances = [
        method.log_scan_probability(_events(tree, i), parent, _length(tree, i) / length)
        for i in ids
    ]
    log_p = min(chances, default=0.0)
    if log_p == 0:
        return 0.0
    return max(float(to_sigma(method.log_false_alarm(log_p, parent, tree.record.n_tol))), 0.0)


class _Chain:
    """The clusters of one branch from the peak outwards, and their heights above the quiet level.

    Its methods take and return places in the branch.
    """

    def __init__(self, tree: TreeData, branch: np.ndarray, quiet: float) -> None:
        self.tree, self.ids = tree, branch
        start, stop = (tree.clusters[name][branch] for name in ("time_min", "time_max"))
        flux, error = tree.counted_fluxes
        self.height, self.error = flux[branch] - quiet, error[branch]
        self.mean_height = max(flux[ROOT] - quiet, 0.0)
        self.duration, self.exposure = stop - start, tree.in_time().contained(start, stop)

    def top(self) -> int:
        """The innermost cluster that is not a minor spike on a more significant body."""
        significance, top = self.height / self.error, 0
        for parent in range(1, self.ids.size):
            is_short = self.exposure[parent] > SPIKE_LENGTHS * self.exposure[parent - 1]
            is_minor = significance[parent:].max() > BODY_OVER_SPIKE * significance[:parent].max()
            if is_short and is_minor and not self._is_flare_on(parent, top):
                top = parent
        return top

    def _is_flare_on(self, parent: int, top: int) -> bool:
        if self.height[top] < LEAST_SPIKE_HEIGHT * self.height[parent]:
            return False
        if self.tree.effective_counts[self.ids[parent - 1]] < LEAST_SPIKE_PHOTONS:
            return False
        return sigma_against(self.tree, self.ids[top:parent], self.ids[parent]) >= SURE_SIGMA

    def _bounded_by(self, level: float, top: int, end: int | None = None) -> int:
        """The cluster with the most counts above a level is the one that ends at that level."""
        return top + int(np.argmax(((self.height - level) * self.exposure)[top:end]))

    def _ring(self, inner: int, outer: int) -> tuple[float, float]:
        """The height of what lies in ``outer`` but not in ``inner``, and its error."""
        pair = [inner, outer]
        exposure = np.diff(self.exposure[pair])[0]
        if exposure <= 0:
            return float(self.height[outer]), np.inf
        variance = np.ptp((self.error * self.exposure)[pair] ** 2)
        excess = np.diff((self.height * self.exposure)[pair])[0]
        return excess / exposure, np.sqrt(variance) / exposure

    def flare(self, top: int) -> tuple[int, int | None]:
        """The cluster that ends at a tenth of ``top``, and any high state that lies around it."""
        height = self.height[top]
        width = self.duration[self._bounded_by(height / 2, top)]
        flare = self._bounded_by(FLARE_LEVEL * height, top)
        if self.duration[flare] <= USUAL_WIDTHS * width:
            return flare, None
        n_usual = int(np.sum(self.duration <= USUAL_WIDTHS * width))
        n_allowed = int(np.sum(self.duration <= MOST_WIDTHS * width))
        high_state, floor = None, self.mean_height
        if flare >= n_allowed:
            high_state = flare
            floor = max(floor, self._ring(n_usual - 1, flare)[0])
        level = floor + FLARE_LEVEL * (height - floor)
        usual, tailed = (self._bounded_by(level, top, end) for end in (n_usual, n_allowed))
        tail, error = self._ring(usual, tailed)
        return tailed if tail - floor > TAIL_SIGMA * error else usual, high_state


def feature_of(tree: TreeData, branch: np.ndarray, quiet: float) -> Feature:
    """The feature of the peak at the start of ``branch``, in a tree with this quiet level."""
    chain = _Chain(tree, branch, quiet)
    top = chain.top()
    flare, high_state = chain.flare(top)
    base = tree.clusters["parent"][branch[-1]] if high_state is None else branch[high_state]
    return Feature(int(branch[top]), branch[: flare + 1], int(base))
