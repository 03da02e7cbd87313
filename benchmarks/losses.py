"""Where other methods do better than `scan`, at the false-alarm rate of `power`."""

import numpy as np

from .common import report, spread
from .power import METHODS, STEADY, statistics, tuned_limits

RUNS = 400


def sample(case: str, rng: np.random.Generator) -> np.ndarray:
    x = rng.random(STEADY)
    if case == "dip":
        start = rng.uniform(0.1, 0.85)
        return x[(x < start) | (x > start + 0.02)]
    start = rng.integers(100) / 100
    return np.append(x, rng.uniform(start, start + 0.01, rng.poisson(15)))


def efficiency(case: str, limits: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng([89, len(case)])
    return np.mean([statistics(np.sort(sample(case, rng)), rng, limits) for _ in range(RUNS)], 0)


def main() -> None:
    cases = {
        "aligned": "A flare of 15 photons that fills exactly one of the 100 bins",
        "dip": "No photons for 2 % of the period",
    }
    limits = tuned_limits()
    shares = spread(efficiency, [(case, limits) for case in cases])
    rows = [
        [text, *(f"{100 * s:.0f} %" for s in row)]
        for text, row in zip(cases.values(), shares, strict=True)
    ]
    report("losses", ["Signal", *METHODS], rows)
