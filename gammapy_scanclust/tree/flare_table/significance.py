"""The significance of a whole flare: against its surroundings, and against the period's mean.

Each step of a bright flare's chain only just passes against the one before, so the peak's own sigma
says little of the flare. Its clusters are therefore tested again, against one that is far wider.

A *branch* is the ids of a peak and of the clusters around it that hold no other peak, from the peak
outwards and without the root. Its *feature* says which of them are the flare: the *chain*, from the
peak out to the flare's ends; and on which cluster, the *base*, that stands.
"""

import numpy as np

from ..data import TreeData
from ..light_curves.unbinned import features
from .features import ROOT, Feature, sigma_against


def _feature_of(tree: TreeData, branch: np.ndarray) -> Feature:
    """The feature of a branch. In a tree that has no times, the flare is the whole branch."""
    if tree.timeline is None:
        return Feature(branch[0], branch, tree.clusters["parent"][branch[-1]])
    return features(tree)[tree.peak_ids.searchsorted(branch[0])]


def flare_sigma(tree: TreeData, branch: np.ndarray) -> float:
    """The sigma after trials of the flare of ``branch``, against the cluster on which it stands."""
    clusters, feature = tree.clusters, _feature_of(tree, branch)
    if clusters["is_deep"][branch[-1]] and feature.base not in branch:
        # It was tested against its valleys, and may lie below its parent.
        return float(clusters["sigma"][branch].max())
    of_search = float(clusters["sigma"][feature.chain].max())
    untested = feature.chain
    if tree.method.weights is not None and clusters["parent"][branch[0]] == feature.base:
        # The search made this very test of the peak, and allowed for its trimming.
        untested = feature.chain[1:]
    return max(of_search, sigma_against(tree, untested, feature.base))


def sigma_against_mean(tree: TreeData, branch: np.ndarray) -> float:
    """The sigma after trials of a flare against the whole period, whatever else that holds."""
    feature = _feature_of(tree, branch)
    if feature.base == ROOT and not tree.clusters["is_deep"][branch[-1]]:
        return flare_sigma(tree, branch)
    return sigma_against(tree, feature.chain, ROOT)
