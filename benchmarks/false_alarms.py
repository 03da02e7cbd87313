"""The false-alarm rate on uniform samples, with seeds that the calibration did not use."""

import numpy as np
from scipy.stats import norm

from gammapy_scanclust import scan
from gammapy_scanclust.core.calibration import critical_log_p, trials_for
from gammapy_scanclust.core.tolerance import LEAST_FIRST_N_TOL, safe_n_tol
from tools.null import least_log_p, simulate_null

from .common import report, spread

SEED = 77
LEVELS = (2, 3, 4, 5)
SAMPLES = {
    3: 4_000_000,
    10: 4_000_000,
    100: 4_000_000,
    1000: 2_000_000,
    10_000: 120_000,
    100_000: 16_000,
}
FIVE_SIGMA = (5, 50, 300_000_000)


def fixed_alarms(n: int, n_tol: int, samples: int) -> np.ndarray:
    """Alarms at each of LEVELS, from the compiled search and the shipped thresholds."""
    rng = np.random.default_rng([SEED, n, n_tol, samples])
    limits = [critical_log_p(norm.logsf(level), n, trials_for(n_tol)) for level in LEVELS]
    alarms = np.zeros(len(LEVELS), int)
    for done in range(0, samples, 10**7):
        log_p = simulate_null(n, n_tol, min(10**7, samples - done), rng)
        alarms += [np.count_nonzero(log_p < limit) for limit in limits]
    return alarms


def auto_alarms(n: int, samples: int, screen: bool = True) -> np.ndarray:
    """Alarms at each of LEVELS, from `scan` itself with n_tol="auto".

    With ``screen``, the compiled search first sets aside the samples whose first pass is far
    from the lowest level, since a call of `scan` costs more than a small sample does.
    """
    rng, n_tol = np.random.default_rng([SEED, n, 0, samples]), max(LEAST_FIRST_N_TOL, safe_n_tol(n))
    limit = critical_log_p(norm.logsf(LEVELS[0]), n, trials_for(n_tol)) + 0.1 if screen else 1.0
    alarms, batch = np.zeros(len(LEVELS), int), max(10**6 // n, 1)
    for done in range(0, samples, batch):
        spacings = rng.standard_exponential((min(batch, samples - done), n + 1))
        for x in spacings[least_log_p(spacings, n_tol, n_tol > LEAST_FIRST_N_TOL) < limit].cumsum(
            axis=1
        ):
            for i, level in enumerate(LEVELS):
                if len(scan(x[:-1], 0, x[-1], level)) == 1:
                    break
                alarms[i] += 1
    return alarms


def _alarms(n: int, n_tol: int | str, samples: int) -> np.ndarray:
    return auto_alarms(n, samples) if n_tol == "auto" else fixed_alarms(n, n_tol, samples)


def main() -> None:
    jobs = [FIVE_SIGMA] + [(n, t, size) for n, size in SAMPLES.items() for t in (1, 10, 50, "auto")]
    # The longest jobs start first, so that no core waits at the end.
    results = spread(_alarms, jobs[:1] + jobs[:0:-1])
    results = results[:1] + results[:0:-1]
    rows = []
    for (n, n_tol, samples), alarms in zip(jobs, results, strict=True):
        expected = samples * norm.sf(LEVELS)
        ratios = [
            f"{found / mean:.2f} ± {mean**-0.5:.2f}" if mean > 20 else ""
            for found, mean in zip(alarms, expected, strict=True)
        ]
        rows.append([f"{n:,}", n_tol, f"{samples:,}", *ratios])
    report("false_alarms", ["N", "n_tol", "Samples", *(f"{s} sigma" for s in LEVELS)], rows)
