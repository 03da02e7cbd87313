"""The compiled part of the scan: the best cluster in time at each of some trial positions.

A photon's weight at a position falls with its distance from it. The photons that weigh enough there
are "counted", and are kept in time order. Their times are measured on the position's field count,
which stands for the exposure and is scaled to run from 0 to 1. On it each takes up a short stretch,
its "cell". A "run" is one pointing of a telescope; data without pointings are one run.

A "log chance", or ``log_p``, is the natural log of the chance that a steady source gives so strong
a cluster, after the trials in time but not those of the positions. It is 0 if there is no cluster.
A `CLUSTER` is a record of a position's best cluster: its ``log_p``, its first and last photon, its
share of the field count, and the summed weight in it and in the whole period.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core.jit import kernel
from ..core.tolerance import LEAST_FIRST_N_TOL
from ..core.weighted.best import best_cluster
from ..core.weighted.calibration import (
    WeightedTrials,
    tail_polynomial,
    weighted_critical_log_p,
    weighted_false_alarm,
)
from ..core.weighted.weights import (
    LEVELS_PER_OCTAVE,
    MOST_OVER_THIRD,
    N_LEVELS,
    count_levels,
    effective_counts,
    linking_units,
    summed,
)

# Clusters with a larger chance than this (1.9 sigma), after the trials in time, are not looked for.
# Six independent positions make it 17 %, which is under the 1 sigma that a user can ask for.
LOG_P_WEAKEST = math.log(0.03)
# A photon is left out if it has less than this share of the typical weight. What a photon adds to
# the squared significance goes as its squared weight, so 400 such photons are worth a typical one.
LIGHTEST = 0.05
# `_levels` scales the weights by the third largest, so a position needs this many photons.
LEAST_PHOTONS = 3
# The Newton steps that fit a position's source. Any value of the fit gives a valid test.
NEWTON_STEPS = 4

#: A position's best cluster. If ``log_p`` is 0 there is none, and the other fields mean nothing.
CLUSTER = np.dtype(
    [
        # The natural log of its chance, after the trials in time but not those of the positions.
        ("log_p", float),
        # The indices of its first and last photon.
        ("first_photon", np.int64),
        ("last_photon", np.int64),
        # The share of the position's photons that a steady source would have in its interval.
        ("expected_share", float),
        # The summed weight in it and in the whole period, scaled to have the variance of a count.
        ("counts", float),
        ("total_counts", float),
    ]
)


class NearbyPhotons(NamedTuple):
    """The photons that may count at some positions, in time order. Each field has one value each.

    At an angle from a position, a photon weighs
    ``peak_weight / (1 + steepness * (1 - cos(angle))) ** 2``, which is a King profile of tail 2.
    """

    # The unit vector of the photon's direction.
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    # The cosine of the largest angle at which it counts.
    least_cosine: np.ndarray
    steepness: np.ndarray
    peak_weight: np.ndarray
    # The number of its run, and the share of that run's field count that lies before it. Data
    # without pointed runs are one run.
    run: np.ndarray
    share_before: np.ndarray


class _Counted(NamedTuple):
    """The photons that count at one position: their indices in `NearbyPhotons`, and weights."""

    photon: np.ndarray
    weight: np.ndarray


class _Cells(NamedTuple):
    """Where photons lie on a field count that runs from 0 to 1: from ``start``, for ``width``."""

    start: np.ndarray
    width: float


class _Interval(NamedTuple):
    """A cluster's log chance, or 0 if there is none, and its ends among the `_Counted` photons."""

    log_p: float
    first: int
    last: int


@kernel
def _photons_in_reach(
    position: np.ndarray, photons: NearbyPhotons, run_shares: np.ndarray, room: _Counted
) -> _Counted:
    """The indices and weights of the ``photons`` that reach the unit vector ``position``.

    ``run_shares`` has each run's share of the field count there. A run with none gives no photons.
    The result is a view of the arrays ``room``, which are used again for the next position.
    """
    position_x, position_y, position_z = position
    n = 0
    for i in range(photons.x.size):
        cosine = position_x * photons.x[i] + position_y * photons.y[i] + position_z * photons.z[i]
        if cosine > photons.least_cosine[i] and run_shares[photons.run[i]] > 0.0:
            falloff = (1.0 + photons.steepness[i] * (1.0 - cosine)) ** 2
            room.photon[n] = i
            room.weight[n] = photons.peak_weight[i] / falloff
            n += 1
    return _Counted(room.photon[:n], room.weight[:n])


@kernel
def _turn_odds_into_chances(odds: np.ndarray) -> float:
    """Turn ``odds`` into weights in place, and return the typical weight.

    The odds are the density of a source of one photon over the background's, at each photon. For a
    source of s photons, a photon is the source's with the chance ``s * odds / (1 + s * odds)``. The
    weights are these chances over s, for the s that fits best but is at least 1. The typical weight
    is the sum of their squares over their sum, as they were before the fit's last step.
    """
    source_counts = 1.0
    for _ in range(NEWTON_STEPS):
        total = 0.0
        squares = 0.0
        for value in odds:
            weight = value / (1.0 + source_counts * value)
            total += weight
            squares += weight * weight
        # One over the total is nearly linear in the source's counts, and is 1 at the best fit.
        source_counts = max(source_counts + total * (total - 1.0) / squares, 1.0)
    for i in range(odds.size):
        odds[i] /= 1.0 + source_counts * odds[i]
    return squares / total


@kernel
def _heavier_than(counted: _Counted, least_weight: float) -> _Counted:
    """The photons above ``least_weight``. They are moved to the front of the same arrays."""
    n = 0
    for k in range(counted.weight.size):
        if counted.weight[k] > least_weight:
            counted.photon[n] = counted.photon[k]
            counted.weight[n] = counted.weight[k]
            n += 1
    return _Counted(counted.photon[:n], counted.weight[:n])


@kernel
def _cells_of(
    counted: _Counted, photons: NearbyPhotons, run_shares: np.ndarray, cell_width: float
) -> _Cells:
    """The start of each counted photon's cell, and the cells' one width, as shares of the count.

    The runs follow each other on the position's field count, each for its entry in ``run_shares``.
    ``cell_width`` is the share of that count that a counted photon is to take up, or 0 if the cells
    are points. Otherwise each photon of the field has added twice ``cell_width`` to the count. The
    surplus half of each counted photon is taken out here (see `FIELD_STEP`), and the rest is scaled
    back to 1.
    """
    run_starts = np.cumsum(run_shares) - run_shares
    n = counted.photon.size
    total = 1.0 - cell_width * n
    start = np.empty(n)
    for k in range(n):
        i = counted.photon[k]
        run = photons.run[i]
        before = run_starts[run] + run_shares[run] * photons.share_before[i]
        start[k] = (before - cell_width * k) / total
    return _Cells(start, cell_width / total)


@kernel
def _levels(weight: np.ndarray) -> np.ndarray:
    """Round each weight to a level, a small integer by which the weighted search groups photons.

    Level k stands for ``top * 2 ** (-k / LEVELS_PER_OCTAVE)``, from k = 0 to ``N_LEVELS - 1``, and
    a weight beyond either end takes that end. ``top`` is the largest weight, but at most
    `MOST_OVER_THIRD` times the third largest, so that one or two photons cannot set the scale.
    There must be at least three weights, all positive. This is `levels_of` in a form that a kernel
    can call.
    """
    largest = second = third = 0.0
    for value in weight:
        if value > third:
            third = min(value, second)
            second = min(max(value, second), largest)
            largest = max(value, largest)
    top = min(largest, MOST_OVER_THIRD * third)
    level = np.empty(weight.size, np.uint8)
    for i in range(weight.size):
        steps = LEVELS_PER_OCTAVE * math.log2(top / weight[i])
        level[i] = min(max(int(steps + 0.5), 0), N_LEVELS - 1)
    return level


@kernel
def _best_interval(cells: _Cells, weight: np.ndarray, trials: WeightedTrials) -> _Interval:
    """The best cluster's log chance, and the indices in ``weight`` of its first and last photon.

    ``cells`` and ``weight`` are those of the counted photons. ``trials`` is the calibration of the
    trials in time; its ``n_tol`` is replaced by one that suits these weights. If no cluster has a
    log chance below `LOG_P_WEAKEST`, the log chance is 0 and the indices mean nothing.
    """
    weights = summed(_levels(weight))
    counts_by_level = count_levels(weights, 0, weight.size - 1)
    units = linking_units(counts_by_level)
    n_tol = round(LEAST_FIRST_N_TOL * weight.size / effective_counts(counts_by_level, units))
    trials_here = WeightedTrials(n_tol, trials.powers, trials.coefficients, trials.low, trials.high)
    polynomial = tail_polynomial(counts_by_level, trials_here)
    limit = weighted_critical_log_p(LOG_P_WEAKEST, polynomial)
    stop = cells.start + cells.width
    log_p, first, last = best_cluster(cells.start, stop, weights, units, n_tol, limit, limit)
    if log_p < 0.0:
        log_p = weighted_false_alarm(log_p, polynomial)
    return _Interval(log_p, first, last)


@kernel
def fill_best_clusters(
    clusters: np.ndarray,
    positions: np.ndarray,
    photons: NearbyPhotons,
    run_shares: np.ndarray,
    cell_width: float,
    weights_are_odds: bool,
    trials: WeightedTrials,
) -> None:
    """Fill in ``clusters``, a zeroed `CLUSTER` for each of the unit vectors ``positions``.

    ``run_shares`` has a row for each position, with each run's share of the field count there.
    ``cell_width`` is the share of that count that a counted photon takes up. If the
    ``weights_are_odds`` of a one-photon source against the background, they are turned into chances
    of being the source's, and the lightest are dropped; otherwise they count as they are.
    ``trials`` is the calibration of the trials in time. The clusters' ends are indices into
    ``photons``.
    """
    room = _Counted(np.empty(photons.x.size, np.int64), np.empty(photons.x.size))
    for p in range(len(positions)):
        counted = _photons_in_reach(positions[p], photons, run_shares[p], room)
        least_weight = 0.0
        if weights_are_odds and counted.weight.size > 0:
            least_weight = LIGHTEST * _turn_odds_into_chances(counted.weight)
        counted = _heavier_than(counted, least_weight)
        if counted.weight.size < LEAST_PHOTONS:
            continue
        cells = _cells_of(counted, photons, run_shares[p], cell_width)
        best = _best_interval(cells, counted.weight, trials)
        cluster = clusters[p]
        cluster["log_p"] = best.log_p
        cluster["first_photon"] = counted.photon[best.first]
        cluster["last_photon"] = counted.photon[best.last]
        cluster["expected_share"] = cells.start[best.last] + cells.width - cells.start[best.first]
        if best.log_p < 0.0:
            total_weight = counted.weight.sum()
            weight_of_one_count = np.sum(counted.weight**2) / total_weight
            weight_inside = counted.weight[best.first : best.last + 1].sum()
            cluster["counts"] = weight_inside / weight_of_one_count
            cluster["total_counts"] = total_weight / weight_of_one_count
