"""Which flares rise by no more than the instrument's systematic error.

That error is the share by which the instrument's response may be wrong, such as 0.03. A *run* is
one observation of a Cherenkov telescope.
"""

import numpy as np

from ...record.run import DL3, LAT
from ..data import TreeData
from ..light_curves.slivers import Segments
from ..light_curves.unbinned import branches

# The share by which the response may be wrong: over time for the LAT, between runs for DL3.
# These are conventions, which the estimator's ``systematic_error`` replaces. They move no number.
DEFAULT_ERRORS = {LAT: 0.03, DL3: 0.2}
# A peak that is this significant within its own runs owes nothing to errors between runs.
WITHIN_RUN_SIGMA = 3.0


def systematic_error(tree: TreeData) -> float:
    """The share by which the response may be wrong: the user's, or else the instrument's.

    It is 0 for an instrument that has no default.
    """
    request = tree.record.request
    if request is not None and request.systematic_error is not None:
        return request.systematic_error
    return DEFAULT_ERRORS.get(tree.record.origin.instrument, 0.0)


def _stands_out_of_its_run(tree: TreeData, cluster: int) -> bool:
    """Whether a cluster lies within one run, and is significantly above the rest of that run.

    Only then can it be told from a change of the response between two runs.
    """
    timeline, photometer = tree.in_time(), tree.photometer
    start, stop = tree.clusters["time_min"][cluster], tree.clusters["time_max"][cluster]
    # Each run has its own measurement of the background, so the breaks between those part the runs.
    run_edges = np.concatenate([[timeline.start], timeline.background_breaks, [timeline.stop]])
    following = min(int(run_edges.searchsorted(start, "right")), run_edges.size - 1)
    run_start, run_stop = run_edges[following - 1], run_edges[following]
    if stop > run_stop:
        return False
    # The run has three pieces: before the cluster, the cluster with its last event, and after it.
    edges = np.array([run_start, start, np.nextafter(stop, np.inf), run_stop])
    pieces = Segments(edges[:-1], edges[1:], np.diff(tree.events["time"].searchsorted(edges)))
    is_cluster = np.array([False, True, False])
    is_rest = ~is_cluster & (timeline.contained(pieces.start, pieces.stop) > 0)
    if not is_rest.any():
        return False
    flux, error = photometer.joint_flux(Segments(*(values[is_cluster] for values in pieces)))
    rest, rest_error = photometer.joint_flux(Segments(*(values[is_rest] for values in pieces)))
    return bool(flux - rest > WITHIN_RUN_SIGMA * np.hypot(error, rest_error))


def _counts_and_exposure(tree: TreeData) -> tuple[np.ndarray, np.ndarray]:
    """For each cluster, the counts that an error of the response scales, and their exposure.

    An error of the exposure scales the source and the sky's background alike, so the counts are all
    events, or their weight. A Cherenkov telescope measures its background, so there they are the
    source's alone. Only ratios of counts over exposure between clusters are meant to be used.
    """
    timeline, span = tree.in_time(), (tree.clusters["time_min"], tree.clusters["time_max"])
    if tree.record.origin.instrument == DL3:
        exposure = timeline.contained(*span)
        return exposure * tree.table[tree.photometer.net_column].value, exposure
    counts = tree.table["counts" if tree.weights is None else "weight"].value.astype(float)
    return counts, timeline.domain.between(*span)


def _outside_children(tree: TreeData, amounts: np.ndarray) -> np.ndarray:
    """The amount of each cluster, less those of the clusters directly within it.

    ``amounts`` has anything that adds up, such as counts, for each cluster.
    """
    return amounts - np.bincount(tree.clusters["parent"][1:], amounts[1:], len(tree))


def within_systematics(tree: TreeData) -> np.ndarray:
    """For each peak, whether no cluster of its flare rises by more than the systematic error.

    The rise is relative to the *base*: the cluster from which the flare branches, less all clusters
    within that.

    A peak that stands out within its own Cherenkov run is never within the error.

    The result is False for a flare that does not rise above its base or has no base to measure, and
    for all flares if the error is 0.
    """
    is_within = np.zeros(tree.peak_ids.size, bool)
    if tree.timeline is None or not (error := systematic_error(tree)) or not is_within.size:
        return is_within
    counts, exposure = _counts_and_exposure(tree)
    base_counts, base_exposure = _outside_children(tree, counts), _outside_children(tree, exposure)
    has_runs = tree.record.origin.instrument == DL3
    for row, branch in enumerate(branches(tree)):
        base = tree.clusters["parent"][branch[-1]]
        if min(base_counts[base], base_exposure[base], exposure[branch].min()) <= 0:
            continue
        highest = np.max(counts[branch] / exposure[branch])
        rise = highest * base_exposure[base] / base_counts[base] - 1
        if 0 < rise <= error:
            is_within[row] = not (has_runs and _stands_out_of_its_run(tree, branch[0]))
    return is_within
