"""Monte Carlo of the weighted search on steady samples, directly and by importance sampling.

False alarms are rare, so `sample_rare` puts a flare of about the threshold's strength into each
sample, in a window drawn from a grid, and gives the sample the weight that undoes it. That weight
sums the likelihood ratios of the grid's windows near the sample's best cluster. A sample whose
flare is not among those gets none, which keeps the estimate unbiased and the sum short.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from gammapy_scanclust.core.jit import kernel
from gammapy_scanclust.core.probability import LOG_P_CEILING
from gammapy_scanclust.core.weighted.best import best_cluster
from gammapy_scanclust.core.weighted.probability import log_gain
from gammapy_scanclust.core.weighted.weights import (
    LEVELS,
    N_LEVELS,
    Weights,
    count_levels,
    linking_units,
    summed,
)

# The grid's lengths are this far apart in logit, and its starts a quarter of a length.
LENGTH_STEP = 0.35
STARTS_PER_LENGTH = 4
# A window is near a cluster if it is within so many of the grid's lengths and starts.
NEAR_LENGTHS = 4
NEAR_STARTS = 5
SHORTEST = 1e-13


class _Grid(NamedTuple):
    """For each length: its starts, its chance of being drawn, and a rise for each strength."""

    share: np.ndarray
    n_starts: np.ndarray
    chance: np.ndarray
    rise: np.ndarray
    gain: np.ndarray
    cost: np.ndarray


@kernel
def _shuffled(counts: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Sorted uniform positions, and the levels of events with these ``counts`` in random order."""
    n = int(counts.sum())
    x, level = np.empty(n), np.empty(n, np.uint8)
    total, i = rng.standard_exponential(), 0
    for c in range(N_LEVELS):
        for _ in range(int(counts[c])):
            other = int(rng.random() * (i + 1))
            level[i] = level[other]
            level[other], x[i] = c, total
            total += rng.standard_exponential()
            i += 1
    return x / total, level


@kernel
def sample_steady(
    counts: np.ndarray, n_tol: int, n_samples: int, rng: np.random.Generator
) -> np.ndarray:
    """As `null.simulate_null`, for events with these ``counts`` in each level."""
    unit, result = linking_units(counts), np.empty(n_samples)
    for sample in range(n_samples):
        x, level = _shuffled(counts, rng)
        result[sample] = best_cluster(x, x, summed(level), unit, n_tol, LOG_P_CEILING).log_p
    return result


def _grid(counts: np.ndarray, strengths: np.ndarray) -> _Grid:
    """Flares whose expected log scan probabilities are about minus ``strengths``."""
    n = counts.sum()
    least = max(math.exp(-strengths.max() - 2) / n**2, SHORTEST)
    share = expit(np.arange(logit(least), math.log(n) + 1, LENGTH_STEP))

    def rise_for(f: float, strength: float) -> float:
        def shortfall(log_rise: float) -> float:
            gain, cost = (np.log1p(s * math.exp(log_rise) * LEVELS) for s in (1, f))
            expected = counts @ (f * np.exp(gain - cost) * gain - cost)
            return min(strength + max(-logit(f), 0), -0.8 * n * math.log(f)) - expected

        return math.exp(brentq(shortfall, -20, 90, xtol=1e-3))

    rise = np.array([[rise_for(f, strength) for strength in strengths] for f in share])
    # Below one event a window, the lengths crowd onto the few sizes that a cluster can have.
    chance = 1 / (1 + 0.5 * np.log(1 / (share * (counts @ LEVELS))).clip(0))
    chance *= np.where(share > 0.8, 0.2, 1.0)
    n_starts = np.ceil(STARTS_PER_LENGTH * np.maximum(1 / share - 1, 1)).astype(np.int64) + 1
    cost = np.array(
        [[log_gain(counts, f * a) for a in row] for f, row in zip(share, rise, strict=True)]
    )
    gain = np.log1p(rise[..., None] * LEVELS)
    return _Grid(share, n_starts, chance / chance.sum(), rise, gain, cost)


@kernel
def _with_flare(
    counts: np.ndarray, start: float, share: float, rise: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    inside = np.zeros(N_LEVELS)
    for c in range(N_LEVELS):
        chance = share * (1 + rise * LEVELS[c]) / (1 + share * rise * LEVELS[c])
        inside[c] = rng.binomial(int(counts[c]), min(chance, 1.0))
    (x, level), (flare_x, flare_level) = _shuffled(counts - inside, rng), _shuffled(inside, rng)
    x *= 1 - share
    cut = np.searchsorted(x, start)
    return (
        np.concatenate((x[:cut], start + share * flare_x, x[cut:] + share)),
        np.concatenate((level[:cut], flare_level, level[cut:])),
    )


@kernel
def _sample_weight(
    x: np.ndarray, weights: Weights, grid: _Grid, low: float, high: float, row: int, place: int
) -> float:
    """The weight of a sample whose flare was at ``row`` and ``place``, given its best cluster."""
    nearest = min(int(np.searchsorted(grid.share, high - low)), grid.share.size - 1)
    mixture, is_near = 0.0, False
    for r in range(max(nearest - NEAR_LENGTHS, 0), min(nearest + NEAR_LENGTHS, grid.share.size)):
        share, last_place = grid.share[r], int(grid.n_starts[r]) - 1
        step = (1 - share) / last_place
        middle = min(max(int((low + high - share) / 2 / step + 0.5), 0), last_place)
        for p in range(max(middle - NEAR_STARTS, 0), min(middle + NEAR_STARTS, last_place) + 1):
            is_near |= r == row and p == place
            first, end = np.searchsorted(x, p * step), np.searchsorted(x, p * step + share)
            inside = count_levels(weights, first, end - 1)
            for s in range(grid.rise.shape[1]):
                log_ratio = -grid.cost[r, s]
                for c in range(N_LEVELS):
                    log_ratio += inside[c] * grid.gain[r, s, c]
                mixture += math.exp(log_ratio) * grid.chance[r] / grid.n_starts[r]
    return grid.rise.shape[1] / mixture if is_near else 0.0


@kernel
def _sample_rare(
    counts: np.ndarray, n_tol: int, grid: _Grid, limit: float, n_samples: int, rng: Any
) -> np.ndarray:
    unit, result = linking_units(counts), np.zeros((2, n_samples))
    cumulative = np.cumsum(grid.chance)[:-1]
    for sample in range(n_samples):
        row = np.searchsorted(cumulative, rng.random())
        share, place = grid.share[row], int(rng.random() * grid.n_starts[row])
        rise = grid.rise[row, int(rng.random() * grid.rise.shape[1])]
        start = place * ((1 - share) / (grid.n_starts[row] - 1))
        x, level = _with_flare(counts, start, share, rise, rng)
        weights = summed(level)
        log_p, first, last = best_cluster(x, x, weights, unit, n_tol, limit)
        if log_p < 0.0:
            result[0, sample] = log_p
            result[1, sample] = _sample_weight(x, weights, grid, x[first], x[last], row, place)
    return result


def sample_rare(
    counts: np.ndarray, n_tol: int, log_ps: Any, n_samples: int, rng: np.random.Generator
) -> np.ndarray:
    """Terms whose means are the chances of a cluster below each log scan probability.

    The result has a row for each of ``log_ps``, and a column for each sample.
    """
    log_ps = np.asarray(log_ps, float)
    grid = _grid(counts, 1.0 - log_ps)
    least, weight = _sample_rare(counts, n_tol, grid, log_ps.max(), n_samples, rng)
    return weight * (least < log_ps[:, None])
