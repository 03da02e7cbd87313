"""The false-alarm rate on uniform samples, with seeds that the calibration did not use."""

import numpy as np
from scipy.stats import norm

from gammapy_scanclust import scan
from gammapy_scanclust.core.calibration import critical_log_p, trials_for
from gammapy_scanclust.core.null import simulate_null

from .common import report, spread

SEED = 77
LEVELS = (2, 3, 4, 5)
# Samples for each N: with a fixed n_tol, and through scan with "auto".
SAMPLES = {
    3: (20_000_000, 3_000_000),
    10: (20_000_000, 3_000_000),
    100: (8_000_000, 3_000_000),
    1000: (4_000_000, 3_000_000),
    10_000: (250_000, 250_000),
    100_000: (40_000, 30_000),
}
FIVE_SIGMA = (10, 50, 600_000_000)


def fixed_alarms(n: int, n_tol: int, samples: int) -> np.ndarray:
    """Alarms at each of LEVELS, from the compiled search and the shipped thresholds."""
    rng = np.random.default_rng([SEED, n, n_tol, samples])
    limits = [critical_log_p(norm.logsf(level), n, trials_for(n_tol)) for level in LEVELS]
    alarms = np.zeros(len(LEVELS), int)
    for done in range(0, samples, 10**7):
        log_p = simulate_null(n, n_tol, min(10**7, samples - done), rng)
        alarms += [np.count_nonzero(log_p < limit) for limit in limits]
    return alarms


def scan_alarms(n: int, n_tol: int | str, samples: int, deep: bool = False) -> np.ndarray:
    """Alarms at each of LEVELS, from `scan` itself."""
    rng = np.random.default_rng([SEED, n, 0, samples])
    alarms = np.zeros(len(LEVELS), int)
    for _ in range(samples):
        x = np.sort(rng.random(n))
        for i, level in enumerate(LEVELS):
            if len(scan(x, 0, 1, level, n_tol, deep=deep)) == 1:
                break
            alarms[i] += 1
    return alarms


def _alarms(n: int, n_tol: int | str, samples: int) -> np.ndarray:
    return (scan_alarms if n_tol == "auto" else fixed_alarms)(n, n_tol, samples)


def main() -> None:
    jobs = [(n, t, sizes[t == "auto"]) for n, sizes in SAMPLES.items() for t in (1, 10, 50, "auto")]
    jobs.append(FIVE_SIGMA)
    rows = []
    for (n, n_tol, samples), alarms in zip(jobs, spread(_alarms, jobs), strict=True):
        expected = samples * norm.sf(LEVELS)
        ratios = [
            f"{found / mean:.2f} ± {mean**-0.5:.2f}" if mean > 30 else ""
            for found, mean in zip(alarms, expected, strict=True)
        ]
        rows.append([f"{n:,}", n_tol, f"{samples:,}", *ratios])
    report("false_alarms", ["N", "n_tol", "Samples", *(f"{s} sigma" for s in LEVELS)], rows)
