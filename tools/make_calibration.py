"""Rebuild core/calibration.json: the effective number of trials M(N, n_tol, P_scan).

Simulates the search on uniform samples, and fits the share with a cluster below P_scan as
1 - (1 - P_scan)^M. Seeded, parallel and resumable.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

from gammapy_scanclust.core.calibration import PIVOT
from gammapy_scanclust.core.probability import LOG_P_CEILING
from tools.montecarlo import run_jobs, write_table
from tools.null import simulate_null

ROOT = Path(__file__).parents[1]
SEED = 2018
SIZES = [2, 3, 4, 5, 7, 10, 14, 20, 30, 50, 70, 100, 200, 400]
SIZES += [1000, 3000, 10**4, 30_000, 10**5, 10**6, 10**7]
TOLERANCES = [1, 2, 3, 5, 10, 20, 50, 100, 200, 500]
# Bin edges in -log(P_scan); the first and last bin are open.
EDGES = np.arange(-LOG_P_CEILING, 20.1, 0.5)


def simulate(round_: int, n: int, n_tol: int) -> list[int]:
    events = (4e7 if n < 1000 else 1.6e8) / (1 + n_tol / 100)
    rng = np.random.default_rng([SEED, round_, n, n_tol])
    log_p = simulate_null(n, n_tol, round(events / n), rng)
    return np.bincount(np.searchsorted(EDGES, -log_p), minlength=EDGES.size + 1).tolist()


def curvature(nodes: np.ndarray) -> np.ndarray:
    """Rows whose sum of squares approximates the integral of the squared second derivative."""
    slope = np.diff(np.eye(nodes.size), axis=0) / np.diff(nodes)[:, None]
    return np.diff(slope, axis=0) / np.sqrt((nodes[2:] - nodes[:-2]) / 2)[:, None]


def penalty() -> np.ndarray:
    """Keeps (a, b, c) smooth over the grid, so that large N, with few samples, borrows strength."""
    # In log log N the trials are nearly linear. Small samples are many, and need no smoothing.
    stiffness = np.minimum(np.array(SIZES) / 3000, 1.0) ** 0.5
    along_n = curvature(np.log(np.log(SIZES[1:]))) * stiffness[2:-1, None]
    along_n = np.kron(along_n, np.eye(len(TOLERANCES)))
    along_tol = np.kron(np.diag(stiffness[1:]), curvature(np.log(TOLERANCES)))
    rows = [np.kron(along_n, np.diag([10.0, 10.0, 10.0]))]
    rows += [np.kron(along_tol, np.diag([10.0, 30.0, 30.0]))]
    rows += [np.kron(np.eye(along_n.shape[1]), [[0.0, 0.0, 2.0]])]
    return np.vstack(rows)


def fit(histograms: dict) -> np.ndarray:
    """Penalised maximum likelihood of (a, b, c) in each cell of the grid."""
    counts = np.array([histograms[n, min(t, n - 1)] for n in SIZES[1:] for t in TOLERANCES])
    basis = np.log(EDGES / PIVOT)[:, None] ** np.arange(3)
    log_q = np.log1p(-np.exp(-EDGES))
    smooth = penalty()
    smooth = smooth.T @ smooth
    samples = counts.sum(axis=1, keepdims=True)
    beyond = 1 - counts.cumsum(axis=1)[:, :-1] / samples
    # The scan formula holds in the tail only, so edges with a larger share are left out: the
    # bins before the first edge that is used become one.
    limit = np.where(samples > 200_000, 0.1, 0.3)
    first = np.argmax(beyond < limit, axis=1)
    edge = np.maximum(np.arange(EDGES.size), first[:, None])
    ends, outer = ((0, 0), (1, 1)), ((0, 0), (1, 0))
    counts = -samples * np.diff(
        np.pad(np.take_along_axis(beyond, edge, 1), ends, constant_values=outer)
    )
    basis, log_q = basis[edge], log_q[edge]
    values = np.zeros((len(counts), 3))
    values[:, 0] = np.log(np.log1p(-beyond[np.arange(first.size), first]) / log_q[:, 0])
    for _ in range(40):  # Fisher scoring of the multinomial likelihood.
        exponent = np.exp(np.einsum("ci,cbi->cb", values, basis)) * log_q
        p = -np.diff(np.pad(-np.expm1(exponent), ends, constant_values=outer)).clip(None, -1e-300)
        slope = (-np.exp(exponent) * exponent)[..., None] * basis
        dp = -np.diff(np.pad(slope, (*ends, (0, 0))), axis=1)
        score = np.einsum("cb,cbi->ci", counts / p, dp).ravel() - smooth @ values.ravel()
        blocks = np.einsum("cbi,cbj->cij", samples[..., None] * dp / p[..., None], dp)
        values += np.linalg.solve(block_diag(*blocks) + smooth, score).reshape(-1, 3) / 2
    expected = p * samples
    used = expected > 10
    chi2 = ((counts - expected)[used] ** 2 / expected[used]).mean()
    print(f"chi2 per bin: {chi2:.2f} over {used.sum()} bins")
    # Two events make one cluster: exactly one trial.
    return np.pad(values.reshape(len(SIZES) - 1, len(TOLERANCES), 3), ((1, 0), (0, 0), (0, 0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--n-jobs", type=int, default=2)
    parser.add_argument("--journal", type=Path, default=ROOT / "build" / "calibration.jsonl")
    args = parser.parse_args()
    cells = sorted({(n, min(n_tol, n - 1)) for n in SIZES[1:] for n_tol in TOLERANCES})
    jobs = [(round_, *cell) for round_ in range(args.rounds) for cell in cells]
    results = run_jobs(simulate, jobs, args.journal, args.n_jobs)
    histograms = {
        cell: np.sum([results[round_, *cell] for round_ in range(args.rounds)], axis=0)
        for cell in cells
    }
    table = {
        "made_by": f"tools/make_calibration.py --rounds {args.rounds}",
        "n": SIZES,
        "n_tol": TOLERANCES,
        "samples_at_n_tol_50": [0] + [int(histograms[n, min(50, n - 1)].sum()) for n in SIZES[1:]],
        "coefficients": fit(histograms).round(4).tolist(),
    }
    write_table("core/calibration.json", table)


if __name__ == "__main__":
    main()
