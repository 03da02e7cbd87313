"""Rebuild core/tolerance.json: the n_tol that keeps a flare of given counts in one piece.

Simulates the three shapes of the paper's appendix A, without background. Seeded, parallel and
resumable. It needs core/calibration.json.
"""

import argparse
from pathlib import Path

import numpy as np

from gammapy_scanclust import scan
from gammapy_scanclust.tree.cluster_tree import data_of
from gammapy_scanclust.tree.flare_table.shapes import SHAPES, middles
from tools.montecarlo import run_jobs, write_table

SEED = 1804
NAMES = ["trapezoid", "triangle", "pulse"]
COUNTS = [100, 400, 1600, 6400, 25_000, 100_000]
TOLERANCES = [1, 3, 5, 10, 25, 50, 100, 200]
# A split flare is a false peak, so it is to be no likelier than a false alarm at 3 sigma.
TARGET = 0.00135
CHUNK = 200


def flare(name: str, counts: int, rng: np.random.Generator) -> tuple[np.ndarray, float, float]:
    """Sorted events of one flare, and the range in which they lie."""
    knots = SHAPES[name].knots(0.0, 1.0)
    below = np.append(0, np.cumsum(SHAPES[name].profile(middles(knots))))
    return np.interp(np.sort(rng.uniform(0, below[-1], counts)), below, knots), knots[0], knots[-1]


def count_splits(chunk: int, name: str, counts: int, n_tol: int | str) -> int:
    """In how many of CHUNK runs the flare has more than one peak."""
    rng = np.random.default_rng([SEED, chunk, NAMES.index(name), counts])
    trees = (scan(*flare(name, counts, rng), n_tol=n_tol) for _ in range(CHUNK))
    return sum(int(data_of(tree).peak_ids.size > 1) for tree in trees)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-jobs", type=int, default=2)
    parser.add_argument(
        "--journal", type=Path, default=Path(__file__).parents[1] / "build/tolerance.jsonl"
    )
    args = parser.parse_args()
    chunks = {
        counts: range(15 if counts < 10_000 else 8 if counts < 50_000 else 4) for counts in COUNTS
    }
    jobs = [
        (c, name, n, t) for n in COUNTS for c in chunks[n] for name in NAMES for t in TOLERANCES
    ]
    splits = run_jobs(count_splits, jobs, args.journal, args.n_jobs)
    shares = np.array(
        [
            [
                [np.mean([splits[c, name, n, t] for c in chunks[n]]) / CHUNK for t in TOLERANCES]
                for n in COUNTS
            ]
            for name in NAMES
        ]
    )
    # The least n_tol from which all larger ones are safe too, and never less for more counts.
    unsafe = np.maximum.accumulate(shares.max(axis=0)[:, ::-1] > TARGET, axis=1).sum(axis=1)
    chosen = np.maximum.accumulate(unsafe).clip(0, len(TOLERANCES) - 1)
    table = {
        "made_by": "tools/make_tolerance.py",
        "counts": COUNTS,
        "n_tol": [TOLERANCES[i] for i in chosen],
        "runs": [CHUNK * len(chunks[n]) for n in COUNTS],
        "shapes": NAMES,
        "tried": TOLERANCES,
        "split_share": shares.round(5).tolist(),
    }
    write_table("core/tolerance.json", table)


if __name__ == "__main__":
    main()
