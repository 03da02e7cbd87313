"""The compiled part of the scan: the best cluster at each of some trial positions."""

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

# Clusters that are more likely than this, after the trials in time, are not looked for.
LOG_P_WEAKEST = math.log(0.03)
# Photons are left out if they have less than this share of the weight that matters most.
LIGHTEST = 0.05
#: A position's best cluster: its log chance after the trials in time, or 0 if there is none; its
#: first and last photon; its share of the clock; and the effective counts in it and in the period.
CLUSTER = np.dtype(
    [
        ("log_p", float),
        ("first", np.int64),
        ("last", np.int64),
        ("share", float),
        ("counts", float),
        ("total_counts", float),
    ]
)


class NearbyPhotons(NamedTuple):
    """The photons that may count at some positions, in time order.

    ``x``, ``y`` and ``z`` make a unit vector. At an angle whose cosine exceeds ``least_cosine``, a
    photon weighs ``amplitude / (1 + steepness * (1 - cosine)) ** 2``. ``passed`` is the share of
    its ``run`` that lies before it.
    """

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    least_cosine: np.ndarray
    steepness: np.ndarray
    amplitude: np.ndarray
    run: np.ndarray
    passed: np.ndarray


@kernel
def _levels(weight: np.ndarray) -> np.ndarray:
    """As `core.weights.levels_of`, for at least three weights."""
    first = second = third = 0.0
    for w in weight:
        if w > third:
            first, second, third = max(w, first), min(max(w, second), first), min(w, second)
    top, level = min(first, MOST_OVER_THIRD * third), np.empty(weight.size, np.uint8)
    for i in range(weight.size):
        steps = LEVELS_PER_OCTAVE * math.log2(top / weight[i])
        level[i] = min(max(int(steps + 0.5), 0), N_LEVELS - 1)
    return level


@kernel
def _as_chances(odds: np.ndarray) -> float:
    """Turn ``odds`` for a source of one photon into chances for the source that fits them best.

    Returns the weight below which a photon adds nothing worth its time.
    """
    counts = 1.0
    for _ in range(4):
        found = slope = 0.0
        for value in odds:
            share = value / (1.0 + counts * value)
            found, slope = found + share, slope + share * share
        # One over the sum is nearly linear in the counts, and is 1 at the best fit.
        counts = max(counts + found * (found - 1.0) / slope, 1.0)
    for i in range(odds.size):
        odds[i] /= 1.0 + counts * odds[i]
    return LIGHTEST * slope / found


@kernel
def _best_at(
    low: np.ndarray, cell: float, weight: np.ndarray, trials: WeightedTrials
) -> tuple[float, int, int]:
    """The log chance of the best cluster after the trials in time, or 0; and its end events."""
    weights = summed(_levels(weight))
    counts = count_levels(weights, 0, weight.size - 1)
    units = linking_units(counts)
    n_tol = round(LEAST_FIRST_N_TOL * weight.size / effective_counts(counts, units))
    polynomial = tail_polynomial(counts, WeightedTrials(n_tol, *trials[1:]))
    limit = weighted_critical_log_p(LOG_P_WEAKEST, polynomial)
    log_p, first, last = best_cluster(low, low + cell, weights, units, n_tol, limit, limit)
    return weighted_false_alarm(log_p, polynomial) if log_p < 0.0 else 0.0, first, last


@kernel
def fill_best_clusters(
    clusters: np.ndarray,
    places: np.ndarray,
    photons: NearbyPhotons,
    run_shares: np.ndarray,
    cell: float,
    are_odds: bool,
    trials: WeightedTrials,
) -> None:
    """Fill in a `CLUSTER` for each of the unit vectors ``places``.

    ``run_shares`` has each run's share of the clock, for each place. Photons that count at a place
    add ``cell`` less to the clock than others do. If the weights ``are_odds``, they are turned into
    chances for the source that fits the place best; otherwise they count as they are.
    """
    x, y, z, least_cosine, steepness, amplitude, run, passed = photons
    low, weight, index = np.empty(x.size), np.empty(x.size), np.empty(x.size, np.int64)
    for p in range(len(places)):
        place_x, place_y, place_z = places[p]
        length = run_shares[p]
        start = np.cumsum(length) - length
        n_near = 0
        for i in range(x.size):
            cosine = place_x * x[i] + place_y * y[i] + place_z * z[i]
            if cosine > least_cosine[i] and length[run[i]] > 0.0:
                weight[n_near] = amplitude[i] / (1.0 + steepness[i] * (1.0 - cosine)) ** 2
                index[n_near] = i
                n_near += 1
        lightest = _as_chances(weight[:n_near]) if are_odds and n_near > 0 else 0.0
        n = 0
        for k in range(n_near):
            if weight[k] > lightest:
                i = index[k]
                low[n] = start[run[i]] + length[run[i]] * passed[i] - cell * n
                weight[n], index[n] = weight[k], i
                n += 1
        if n < 3:
            continue
        total = 1.0 - cell * n
        log_p, first, last = _best_at(low[:n] / total, cell / total, weight[:n], trials)
        cluster = clusters[p]
        cluster["log_p"] = log_p
        cluster["first"] = index[first]
        cluster["last"] = index[last]
        cluster["share"] = (low[last] - low[first] + cell) / total
        if log_p < 0.0:
            one_count = np.sum(weight[:n] ** 2) / weight[:n].sum()
            cluster["counts"] = weight[first : last + 1].sum() / one_count
            cluster["total_counts"] = weight[:n].sum() / one_count
