"""The significance of a whole flare: against its surroundings, and against the period's mean.

Each step of a bright flare's chain only just passes against the one before, so the peak's own sigma
says little of the flare. Its clusters are therefore tested again, against one that is far wider.
"""

import numpy as np

from ..data import TreeData
from ..light_curves.unbinned import features
from .features import ROOT, Feature, sigma_against


def _feature_of(tree: TreeData, branch: np.ndarray) -> Feature:
    """A tree that has no times has no flare table, and its flare is the whole branch."""
    if tree.timeline is None:
        return Feature(branch[0], branch, tree.clusters["parent"][branch[-1]])
    return features(tree)[tree.peak_ids.searchsorted(branch[0])]


def flare_sigma(tree: TreeData, branch: np.ndarray) -> float:
    """The significance of the flare of ``branch``, against the cluster on which it stands."""
    clusters, (_, own, base) = tree.clusters, _feature_of(tree, branch)
    if clusters["is_deep"][branch[-1]] and base not in branch:
        # It was tested against its valleys, and may lie below its parent.
        return float(clusters["sigma"][branch].max())
    searched = float(clusters["sigma"][own].max())
    if tree.method.weights is not None and clusters["parent"][own[0]] == base:
        own = own[1:]  # The search made this very test, and allowed for the trimming of the peak.
    return max(searched, sigma_against(tree, own, base))


def sigma_against_mean(tree: TreeData, branch: np.ndarray) -> float:
    """The significance of a flare against the whole period, whatever else was found in it."""
    _, own, base = _feature_of(tree, branch)
    if base == ROOT and not tree.clusters["is_deep"][branch[-1]]:
        return flare_sigma(tree, branch)
    return sigma_against(tree, own, ROOT)
