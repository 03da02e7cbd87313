"""Which flares rise by no more than the instrument's systematic error."""

import numpy as np

from ...record.run import DL3, LAT
from ..data import TreeData
from ..light_curves.slivers import Segments
from ..light_curves.unbinned import branches

# The share by which the response may be wrong: over time for the LAT, between runs for DL3.
DEFAULT_ERRORS = {LAT: 0.03, DL3: 0.2}
# A peak that is this significant within its own runs owes nothing to errors between runs.
WITHIN_RUN_SIGMA = 3.0


def systematic_error(tree: TreeData) -> float:
    """The share by which the response may be wrong: the user's, or else the instrument's."""
    request = tree.record.request
    if request is not None and request.systematic_error is not None:
        return request.systematic_error
    return DEFAULT_ERRORS.get(tree.record.origin.instrument, 0.0)


def _stands_out_of_its_runs(tree: TreeData, cluster: int) -> bool:
    timeline, clusters = tree.in_time(), tree.clusters
    start, stop = clusters["time_min"][cluster], clusters["time_max"][cluster]
    runs = np.concatenate([[timeline.start], timeline.background_breaks, [timeline.stop]])
    # Only a cluster within one run can be told from a change between two.
    run = min(int(runs.searchsorted(start, "right")), runs.size - 1)
    edges = np.array([runs[run - 1], start, np.nextafter(stop, np.inf), runs[run]])
    if stop > runs[run] or not np.any(around := timeline.contained(edges[:-1], edges[1:])[::2] > 0):
        return False
    counts = np.diff(tree.events["time"].searchsorted(edges))
    pieces = Segments(edges[:-1], edges[1:], counts)
    own, error = tree.photometer.joint_flux(Segments(*(a[1:2] for a in pieces)))
    rest, rest_error = tree.photometer.joint_flux(Segments(*(a[::2][around] for a in pieces)))
    return bool(own - rest > WITHIN_RUN_SIGMA * np.hypot(error, rest_error))


def within_systematics(tree: TreeData) -> np.ndarray:
    """For each peak, whether no cluster of its flare rises by more than the systematic error.

    The rise is over the cluster from which the flare branches, less all clusters within that. An
    error of the exposure scales the source and the sky's background alike, so it is the rise of
    all events. A Cherenkov telescope measures its background, so there it is that of the source.
    """
    result = np.zeros(tree.peak_ids.size, bool)
    if tree.timeline is None or not (error := systematic_error(tree)) or not result.size:
        return result
    clusters, timeline = tree.clusters, tree.timeline
    span = clusters["time_min"], clusters["time_max"]
    is_dl3 = tree.record.origin.instrument == DL3
    if is_dl3:
        size = timeline.contained(*span)
        amount = size * tree.table[tree.photometer.net_column].value
    else:
        size = timeline.domain.between(*span)
        amount = tree.table["counts" if tree.weights is None else "weight"].value.astype(float)
    rest_amount, rest_size = (
        values - np.bincount(clusters["parent"][1:], values[1:], len(tree))
        for values in (amount, size)
    )
    for i, branch in enumerate(branches(tree)):
        base = clusters["parent"][branch[-1]]
        if min(rest_amount[base], rest_size[base], size[branch].min()) > 0:
            rise = np.max(amount[branch] / size[branch]) * rest_size[base] / rest_amount[base] - 1
            result[i] = 0 < rise <= error and not (
                is_dl3 and _stands_out_of_its_runs(tree, branch[0])
            )
    return result
