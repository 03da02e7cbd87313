"""Rebuild core/weighted/calibration.json: the effective number of trials of a weighted search.

Each case draws weights from one of several generic families, with a random size and n_tol, and
finds its false-alarm rates by importance sampling. No instrument's weights are among them, so that
those can judge the fit. Seeded, parallel and resumable.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np

from gammapy_scanclust.core.weighted.calibration import features, tail_depth
from gammapy_scanclust.core.weighted.weights import (
    N_LEVELS,
    effective_counts,
    levels_of,
    linking_units,
)
from tools.montecarlo import run_jobs, write_table
from tools.weighted_null import sample_rare

ROOT = Path(__file__).parents[1]
SEED = 2019
LOG_PS = np.array([-4.5, -7.0, -10.0, -14.0, -20.0])
LARGEST_SIZE, LARGEST_REACH, DEGREE = 200_000, 600, 3
# In the cases after these, a few events hold nearly all the weight.
ORDINARY_CASES = 900


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_case(case: int) -> tuple[np.ndarray, int]:
    """The counts in each level of weight, and n_tol."""
    rng = np.random.default_rng([SEED, case])
    n = round(log_uniform(rng, 3, LARGEST_SIZE))
    families = [
        lambda: rng.lognormal(0, rng.uniform(0, 2.5), n),
        lambda: rng.gamma(log_uniform(rng, 0.05, 5), size=n),
        lambda: rng.beta(log_uniform(rng, 0.1, 3), log_uniform(rng, 0.3, 5), n),
        lambda: 1 / (1 + log_uniform(rng, 1, 1e4) * rng.random(n) ** rng.uniform(0.5, 2)),
        lambda: np.where(rng.random(n) < log_uniform(rng, 0.01, 1), 1, log_uniform(rng, 0.003, 1)),
        lambda: rng.random(n) ** -rng.uniform(0.1, 0.8),
    ]
    if case >= ORDINARY_CASES:
        n = round(log_uniform(rng, 10, 30_000))
        families = [
            lambda: rng.lognormal(0, rng.uniform(2.5, 5), n),
            lambda: np.where(
                np.arange(n) < log_uniform(rng, 2, 40), 1, log_uniform(rng, 1e-5, 0.1)
            ),
            lambda: rng.random(n) ** -rng.uniform(0.8, 3),
        ]
    weights = families[case % len(families)]().clip(1e-300)
    counts = np.bincount(levels_of(weights), minlength=N_LEVELS).astype(float)
    spread = n / effective_counts(counts, linking_units(counts))
    # Half of the cases have about the reach that "auto" gives.
    reach = log_uniform(rng, *((40, LARGEST_REACH) if rng.random() < 0.5 else (0.3, 60)))
    return counts, int(np.ceil(reach * spread))


def n_samples(counts: np.ndarray) -> int:
    return max(round(8e6 / (counts.sum() + 1500)), 200)


def simulate(case: int) -> list[float]:
    counts, n_tol = draw_case(case)
    rng = np.random.default_rng([SEED, case, 1])
    return sample_rare(counts, n_tol, LOG_PS, n_samples(counts), rng).mean(axis=1).tolist()


def fit(rates: dict) -> dict:
    """A quasi-likelihood fit of the mean, which the samples' long tail does not bias."""
    cases = [draw_case(case) for (case,) in rates]
    values = np.array([features(*case) for case in cases])
    rows = np.array([[*row, tail_depth(log_p)] for row in values for log_p in LOG_PS])
    powers = np.array(
        [
            p
            for p in product(range(DEGREE + 1), repeat=rows.shape[1])
            if sum(p) <= DEGREE and p[-1] < 3
        ]
    )
    basis = np.prod(rows[:, None, :] ** powers, axis=2)
    found, log_q = np.ravel(list(rates.values())), np.tile(np.log1p(-np.exp(LOG_PS)), len(cases))
    # A sample's relative variance is about 25, and no polynomial follows the truth to under 5 %.
    precision = 1 / (25 / np.repeat([n_samples(c) for c, _ in cases], LOG_PS.size) + 0.05**2)
    ridge = np.diag(4.0 * (powers.sum(axis=1) > 1))
    coefficients = 2.5 * (powers.sum(axis=1) == 0)
    for _ in range(60):
        exponent = np.exp(basis @ coefficients) * log_q
        rate = -np.expm1(exponent)
        slope = basis * (-np.exp(exponent) * exponent / rate)[:, None]
        score = slope.T @ (precision * (found / rate - 1)) - ridge @ coefficients
        coefficients += np.linalg.solve(slope.T @ (precision[:, None] * slope) + ridge, score) / 2
    precise = precision > np.median(precision)
    print(f"chi2 per rate: {np.mean(precision * (found / rate - 1) ** 2):.2f}")
    print(f"scatter of the better half, noise included: {np.std((found / rate)[precise]):.3f}")
    return {
        "powers": powers.tolist(),
        "coefficients": coefficients.round(5).tolist(),
        "low": values.min(axis=0).round(4).tolist(),
        "high": values.max(axis=0).round(4).tolist(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1140)
    parser.add_argument("--n-jobs", type=int, default=2)
    parser.add_argument("--journal", type=Path, default=ROOT / "build/weighted_calibration.jsonl")
    args = parser.parse_args()
    jobs = [(case,) for case in range(args.cases)]
    results = run_jobs(simulate, jobs, args.journal, args.n_jobs)
    table = {"made_by": f"tools/make_weighted_calibration.py --cases {args.cases}"}
    write_table("core/weighted/calibration.json", table | fit({job: results[job] for job in jobs}))


if __name__ == "__main__":
    main()
