"""Sources that flare often or dip: the peaks and the steps, beside Bayesian Blocks."""

from itertools import pairwise

import numba
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.signal import find_peaks
from scipy.stats import norm

from gammapy_scanclust import scan
from gammapy_scanclust.tree.cluster_tree import data_of
from gammapy_scanclust.tree.light_curves.steps import steps_table

from .common import percent, report, spread

STEADY, FLARES, SEED = 4000, 30, 141
# Red noise is drawn in so many steps, and averaged over so many of them to say what a true peak is.
RED_STEPS, RED_SMOOTHING = 2**14, 16
METHODS = ["deep=False", "deep=True", "steps()", "Bayesian Blocks"]


@numba.njit(cache=True)
def pruned_blocks(x, prior):
    """The edges of astropy's ``bayesian_blocks(x, ncp_prior=prior)``, by PELT.

    A start that is worse than the best by more than the prior can never be the best again
    (Killick, Fearnhead & Eckley 2012).
    """
    n = x.size
    edges = np.concatenate((x[:1], (x[1:] + x[:-1]) / 2, x[-1:]))
    best, last = np.zeros(n + 1), np.zeros(n + 1, np.int64)
    alive, values, n_alive = np.zeros(n + 1, np.int64), np.empty(n + 1), 1
    for stop in range(1, n + 1):
        best[stop] = -np.inf
        for k in range(n_alive):
            counts = stop - alive[k]
            values[k] = best[alive[k]] + counts * np.log(counts / (edges[stop] - edges[alive[k]]))
            if values[k] - prior > best[stop]:
                best[stop], last[stop] = values[k] - prior, alive[k]
        kept = 0
        for k in range(n_alive):
            alive[kept] = alive[k]
            kept += values[k] >= best[stop]
        alive[kept], n_alive = stop, kept + 1
    chosen = [n]
    while chosen[-1]:
        chosen.append(last[chosen[-1]])
    return edges[np.array(chosen[::-1])]


def scargle_prior(n: int) -> float:
    """Astropy's prior for the false alarms of 3 sigma (Scargle et al. 2013, eq. 21)."""
    return 4 - np.log(73.53 * norm.sf(3) * n**-0.478)


def highest_blocks(edges: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Start and stop of the blocks that are above their neighbours."""
    density = np.histogram(x, edges)[0] / np.diff(edges)
    tops = find_peaks(np.pad(density, 1))[0] - 1 if density.size > 1 else np.empty(0, int)
    return np.column_stack([edges[tops], edges[tops + 1]])


def step_edges(tree) -> np.ndarray:
    steps = steps_table(data_of(tree))
    return np.append(steps["x_min"], steps["x_max"][-1])


def peaks_by_method(x: np.ndarray, with_blocks: bool = True) -> list[np.ndarray]:
    """The start and stop of each peak, for each of METHODS."""
    trees = [scan(x, 0, 1, deep=deep) for deep in (False, True)]
    clusters = [data_of(tree).clusters for tree in trees]
    found = [np.column_stack([c["x_min"], c["x_max"]])[c["is_peak"]] for c in clusters]
    found.append(highest_blocks(step_edges(trees[1]), x))
    if with_blocks:
        found.append(highest_blocks(pruned_blocks(x, scargle_prior(x.size)), x))
    return found


def matched(peaks: np.ndarray, begin: np.ndarray, end: np.ndarray) -> tuple[int, int]:
    """How many flares have a peak of their own, with its middle in them; and the peaks left."""
    middle = peaks.mean(axis=1, keepdims=True)
    within = (middle > begin) & (middle < end)
    found = int(within[linear_sum_assignment(within, maximize=True)].sum())
    return found, len(peaks) - found


def thirty_flares(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sorted events from 0 to 1, and when each pulse among them starts and has all but ended."""
    start = rng.uniform(0.02, 0.95, FLARES)
    decay, counts = (np.exp(rng.uniform(*np.log(r), FLARES)) for r in ([2e-4, 5e-3], [20, 1600]))
    flare = np.repeat(np.arange(FLARES), rng.poisson(counts))
    delay = rng.exponential(1, flare.size) + rng.exponential(0.5, flare.size)
    x = np.append(rng.random(STEADY), start[flare] + decay[flare] * delay)
    return np.sort(x[x < 1]), start - 0.5 * decay, start + 3 * decay


def red_noise(rng: np.random.Generator, slope: float, n: int) -> tuple[np.ndarray, ...]:
    """Events of a log-normal flux with a power-law spectrum, and the bounds of its peaks.

    A true peak is a maximum of the smoothed flux, from one minimum to the next.
    """
    frequency = np.arange(1, RED_STEPS // 2 + 1)
    noise = rng.normal(size=frequency.size) + 1j * rng.normal(size=frequency.size)
    log_flux = np.fft.irfft(np.append(0, noise * frequency ** (-slope / 2)))
    flux = np.exp(log_flux / log_flux.std())
    below = np.append(0, np.cumsum(flux)) / flux.sum()
    x = np.interp(np.sort(rng.random(n)), below, np.linspace(0, 1, RED_STEPS + 1))
    return x, flux / flux.mean()


def red_noise_runs(slope: float, n: int, runs: int) -> np.ndarray:
    """For each method: the mean number of peaks, and of those that are no true peak.

    A peak is true if the true flux in it exceeds that somewhere on the way to each next peak.
    """
    rng, rows = np.random.default_rng([SEED, int(10 * slope), n]), []
    grid = np.linspace(0, 1, RED_STEPS + 1)
    for _ in range(runs):
        x, flux = red_noise(rng, slope, n)
        smooth = np.convolve(flux, np.ones(RED_SMOOTHING) / RED_SMOOTHING, "same")
        below, row = np.append(0, np.cumsum(flux)) / RED_STEPS, []
        for peaks in peaks_by_method(x):
            level = np.diff(np.interp(peaks, grid, below))[:, 0] / np.diff(peaks)[:, 0]
            cells = (peaks * RED_STEPS).astype(int)
            valleys = [smooth[a[1] : b[0] + 1].min(initial=np.inf) for a, b in pairwise(cells)]
            highest = np.maximum(np.append(0, valleys), np.append(valleys, 0))
            row.append([len(peaks), np.sum(level <= highest)])
        rows.append(row)
    return np.mean(rows, axis=0)


def crowded_runs(seed: int, runs: int, with_blocks: bool = True) -> np.ndarray:
    rng = np.random.default_rng([SEED, seed])
    curves = (thirty_flares(rng) for _ in range(runs))
    return np.array(
        [[matched(p, *ends) for p in peaks_by_method(x, with_blocks)] for x, *ends in curves]
    )


def dips_seen(runs: int) -> int:
    """Runs in which a step of under half the mean lies in an empty 2 % of 1,000 events."""
    rng, seen = np.random.default_rng([SEED, 2]), 0
    for start in rng.uniform(0.1, 0.85, runs):
        x = rng.random(1000)
        steps = scan(x[(x < start) | (x > start + 0.02)], 0, 1).steps()
        seen += steps["density"][np.searchsorted(steps["x_max"], start + 0.01)] < 500
    return int(seen)


def steady_steps(n: int, spread_of_weights: float, runs: int, n_sigma: float) -> int:
    """Steady samples that have more than one step. Weights are log-normal."""
    rng, alarms = np.random.default_rng([SEED, n, int(spread_of_weights)]), 0
    for _ in range(runs):
        weights = rng.lognormal(0, spread_of_weights, n) if spread_of_weights else None
        alarms += len(scan(np.sort(rng.random(n)), 0, 1, n_sigma, weights=weights).steps()) > 1
    return alarms


def main() -> None:
    runs = np.concatenate(spread(crowded_runs, [(0, 150), (1, 150)]))
    mean, error = runs.mean(axis=0), runs.std(axis=0) / len(runs) ** 0.5
    cells = [
        [f"{m:.2f} ± {e:.2f}" for m, e in zip(*pair, strict=True)]
        for pair in zip(mean.T, error.T, strict=True)
    ]
    report(
        "crowded",
        ["", *METHODS],
        [["Flares with a peak of their own", *cells[0]], ["Other peaks", *cells[1]]],
    )

    jobs = [(slope, n, 30) for slope in (1.0, 2.0) for n in (3000, 30_000)]
    rows = [
        [f"{slope:g}", f"{n:,}", *(f"{peaks:.1f} ({false:.2f})" for peaks, false in found)]
        for (slope, n, _), found in zip(jobs, spread(red_noise_runs, jobs), strict=True)
    ]
    report("red_noise", ["Slope", "Events", *METHODS], rows)

    jobs = [
        (n, s, runs, 2.5) for n, runs in ((30, 8000), (1000, 8000), (30_000, 2000)) for s in (0, 2)
    ]
    rows = [["An empty 2 % of the period is seen, at 3 sigma", percent(dips_seen(1000), 1000)]]
    for (n, s, runs, _), alarms in zip(jobs, spread(steady_steps, jobs), strict=True):
        rows.append(
            [
                f"{n:,} steady{' weighted' * bool(s)} events have a step, at 2.5 sigma",
                percent(alarms, runs),
            ]
        )
    report("steps", ["Case", "Share of runs"], rows)
