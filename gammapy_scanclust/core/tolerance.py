"""The choice of n_tol (Pacciani 2018, appendix A), from ``tools/make_tolerance.py``."""

import json
from bisect import bisect_left
from functools import cache
from importlib.resources import files

# The first search uses at least this: a small n_tol is less sensitive to broad, faint flares.
LEAST_FIRST_N_TOL = 50
# The false-alarm rate is simulated up to this.
LARGEST_N_TOL = 500


@cache
def _shipped() -> dict[str, list[int]]:
    return json.loads((files(__package__) / "tolerance.json").read_text())


def safe_n_tol(counts: int) -> int:
    """The least n_tol with which a flare of up to ``counts`` events rarely splits."""
    table = _shipped()
    if counts <= table["counts"][-1]:
        return table["n_tol"][bisect_left(table["counts"], counts)]
    # Beyond the simulations it keeps growing about as the square root of the counts.
    return min(round(table["n_tol"][-1] * (counts / table["counts"][-1]) ** 0.5), LARGEST_N_TOL)
