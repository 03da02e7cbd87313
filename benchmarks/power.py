"""Detection power against Bayesian Blocks and binned searches, at one false-alarm rate."""

import matplotlib.pyplot as plt
import numba
import numpy as np
from scipy.stats import binom

from gammapy_scanclust import scan

from .common import report, save, spread
from .robustness import draw

STEADY, FALSE_ALARM = 1000, 0.01
WIDTHS = [1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3]
METHODS = ["scan", "Bayesian Blocks", "100 bins", "2 to 16,384 bins"]


@numba.njit(cache=True)
def best_partition(x, prior):
    """Fitness and number of blocks of astropy's ``bayesian_blocks(x, ncp_prior=prior)``.

    Tuning and measuring take some 50,000 partitions, which is too many for astropy's speed.
    """
    n = x.size
    edges = np.concatenate((x[:1], (x[1:] + x[:-1]) / 2, x[-1:]))
    best, blocks = np.zeros(n + 1), np.zeros(n + 1, np.int64)
    for stop in range(1, n + 1):
        best[stop] = -np.inf
        for start in range(stop):
            counts = stop - start
            value = best[start] + counts * np.log(counts / (edges[stop] - edges[start])) - prior
            if value > best[stop]:
                best[stop], blocks[stop] = value, blocks[start] + 1
    return best[n] + prior * blocks[n], blocks[n]


def critical_prior(x: np.ndarray, prior: float = 4.0) -> float:
    """The prior from which Bayesian Blocks gives one block; ``prior`` if that is enough."""
    flat = x.size * np.log(x.size / (x[-1] - x[0]))
    while (partition := best_partition(x, prior + 1e-9))[1] > 1:
        prior = (partition[0] - flat) / (partition[1] - 1)
    return prior


def critical_sigma(x: np.ndarray) -> float:
    """The n_sigma from which `scan` gives no cluster; 1.5 if that is enough."""
    low, high = 1.5, 8.0
    while high - low > 1e-3 and len(scan(x, 0, 1, low)) > 1:
        middle = (low + high) / 2
        low, high = (middle, high) if len(scan(x, 0, 1, middle)) > 1 else (low, middle)
    return low


def binned(x: np.ndarray, rng: np.random.Generator, numbers) -> float:
    """-log of the least trial-corrected chance of a bin's counts, with ties broken at random."""
    scores = []
    for n_bins in numbers:
        top = np.bincount((x * n_bins).astype(int)).max()
        tail = binom.sf(top, x.size, 1 / n_bins) + rng.random() * binom.pmf(top, x.size, 1 / n_bins)
        scores.append(-np.log(n_bins * tail + 1e-300))
    return max(scores)


def statistics(x: np.ndarray, rng: np.random.Generator, limits=None) -> list:
    """Each method's statistic; or, given their ``limits``, whether each raises an alarm."""
    bins = [binned(x, rng, [100]), binned(x, rng, 2 ** np.arange(1, 15))]
    if limits is None:
        return [critical_sigma(x), critical_prior(x), *bins]
    return [
        len(scan(x, 0, 1, limits[0])) > 1,
        best_partition(x, limits[1])[1] > 1,
        *(bins > limits[2:]),
    ]


def null_runs(seed: int, runs: int, limits=None) -> np.ndarray:
    rng = np.random.default_rng([85, seed])
    return np.array([statistics(np.sort(rng.random(STEADY)), rng, limits) for _ in range(runs)])


def counts_for_half(shape: str, width: float, limits: np.ndarray, runs: int) -> np.ndarray:
    """For each method, the mean flare counts that it detects in half the runs."""
    rng = np.random.default_rng([86, int(1e4 * width), len(shape)])
    grid = (3 + 4.5 * np.sqrt(STEADY * width * (1 + (shape == "pulse")))) * np.geomspace(
        0.55, 3.5, 10
    )
    power = []
    for mean in grid:
        alarms = []
        for _ in range(runs):
            flare = rng.uniform(width / 2, 1 - 1.5 * width) + width * draw(
                shape, rng.poisson(mean), rng
            )
            x = np.append(rng.random(STEADY), flare[(flare > 0) & (flare < 1)])
            alarms.append(statistics(np.sort(x), rng, limits))
        power.append(np.mean(alarms, axis=0))
    curves = np.maximum.accumulate(power).T
    return np.exp([np.interp(0.5, curve, np.log(grid), np.nan, np.nan) for curve in curves])


def tuned_limits() -> np.ndarray:
    """Each method's threshold for FALSE_ALARM, measured on steady samples."""
    runs = spread(null_runs, [(seed, 3000) for seed in (0, 1)])
    return np.quantile(np.concatenate(runs), 1 - FALSE_ALARM, axis=0)


def main() -> None:
    limits = tuned_limits()
    rates = np.concatenate(spread(null_runs, [(s, 3000, limits) for s in (2, 3)])).mean(axis=0)
    jobs = [(shape, width, limits, 200) for shape in ("box", "pulse") for width in WIDTHS]
    needed = np.array(spread(counts_for_half, jobs))
    rows = [["False alarms on new samples", "", *(f"{100 * rate:.2f} %" for rate in rates)]]
    rows += [
        [job[0], f"{job[1]:g}", *(f"{v:.1f}" for v in row)]
        for job, row in zip(jobs, needed, strict=True)
    ]
    report("power", ["Shape", "FWHM / period", *METHODS], rows)
    plot(needed.round(1))


def plot(needed: np.ndarray) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    for ax, shape, block in zip(axes, ("Box", "Pulse"), np.split(needed, 2), strict=True):
        for method, values in zip(METHODS, block.T, strict=True):
            ax.semilogx(WIDTHS, values / block[:, 0], "o-", ms=3, label=method)
        ax.set(xlabel="FWHM / period", title=shape, ylim=(0.7, 1.8))
    axes[0].set_ylabel("Photons needed, over those that scan needs")
    axes[0].legend(frameon=False, loc="lower center", ncols=2)
    save(figure, "power")
