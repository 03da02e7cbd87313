"""The significance of a whole flare: against its surroundings, and against the period's mean.

Each step of a bright flare's chain only just passes against the one before, so the peak's own sigma
says little of the flare. Its clusters are therefore tested again, against one that is far wider.
"""

import numpy as np

from ...core.methods import Span
from ...core.probability import to_sigma
from ...core.pruning import effective_length
from ..data import TreeData
from ..light_curve import own_clusters

ROOT = 0


def _events(tree: TreeData, cluster: int) -> Span:
    own = tree.event_slice(cluster)
    return int(own.start), int(own.stop) - 1


def _length(tree: TreeData, cluster: int) -> float:
    return tree.clusters["x_max"][cluster] - tree.clusters["x_min"][cluster]


def _sigma_against(tree: TreeData, ids: np.ndarray, base: int) -> float:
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
    return max(float(to_sigma(method.log_false_alarm(log_p, parent, tree.meta["n_tol"]))), 0.0)


def flare_sigma(tree: TreeData, branch: np.ndarray) -> float:
    """The significance of a flare against the cluster from which its ``branch`` grows."""
    clusters, own = tree.clusters, own_clusters(tree, branch)
    searched = float(clusters["sigma"][own].max())
    if clusters["is_deep"][branch[-1]]:
        # It was tested against its valleys, and may lie below its parent.
        return float(clusters["sigma"][branch].max())
    if tree.method.weights is not None:
        own = own[1:]  # Only its own test allows for the trimming of a peak.
    return max(searched, _sigma_against(tree, own, clusters["parent"][branch[-1]]))


def sigma_against_mean(tree: TreeData, branch: np.ndarray) -> float:
    """The significance of a flare against the whole period, whatever else was found in it."""
    top = branch[-1]
    if tree.clusters["parent"][top] == ROOT and not tree.clusters["is_deep"][top]:
        return flare_sigma(tree, branch)
    return _sigma_against(tree, own_clusters(tree, branch), ROOT)
