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
    """The feature of a branch: which clusters are its flare, and on which one that stands.

    The result has ids of clusters. Besides the chain and the base it has the ``top``, which gives
    the flare's time and height: the peak, or a cluster around it if the peak is a minor spike.

    In a tree that has no times, the top is the peak, the chain is the whole branch, and the base is
    the parent of its outermost cluster.
    """
    if tree.timeline is None:
        return Feature(top=branch[0], chain=branch, base=tree.clusters["parent"][branch[-1]])
    return features(tree)[tree.peak_ids.searchsorted(branch[0])]


def flare_sigma(tree: TreeData, branch: np.ndarray) -> float:
    """The sigma after trials of the flare of ``branch``, against the cluster on which it stands.

    It is the highest that any cluster of the chain has, in the search or when tested against the
    base. A *deep* flare, which the search between the peaks found, keeps the sigma of that search
    unless its base is in its own branch.
    """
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
    """The sigma after trials of a flare against the whole period, whatever else that holds.

    It is that of the chain's strongest cluster within the root, or 0 if none stands out.
    """
    feature = _feature_of(tree, branch)
    # A flare on the root has had this test, unless the deep search tested it against its valleys.
    if feature.base == ROOT and not tree.clusters["is_deep"][branch[-1]]:
        return flare_sigma(tree, branch)
    return sigma_against(tree, feature.chain, ROOT)
