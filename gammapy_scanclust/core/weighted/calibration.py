"""The effective number of trials in a weighted search; see `calibration` for the idea.

``tools/make_weighted_calibration.py`` fits log M, on many kinds of weights, as a polynomial in
five numbers that describe a parent cluster and one for the depth in the tail.
"""

import json
import math
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from ..calibration import CURVED_UP_TO, PIVOT, false_alarm_of
from ..jit import kernel
from .weights import LEVELS, effective_counts, linking_units


class WeightedTrials(NamedTuple):
    """The fit: the power of each feature in each term, and the features' simulated range."""

    n_tol: int
    powers: np.ndarray
    coefficients: np.ndarray
    low: np.ndarray
    high: np.ndarray


class TailPolynomial(NamedTuple):
    """log M for one parent, as the coefficients of 1, of `tail_depth` and of its square."""

    constant: float
    linear: float
    quadratic: float


@cache
def _shipped() -> tuple[np.ndarray, ...]:
    table = json.loads((files(__package__) / "calibration.json").read_text())
    return tuple(np.array(table[name]) for name in WeightedTrials._fields[1:])


def weighted_trials_for(n_tol: int) -> WeightedTrials:
    """The shipped fit, for a search with this ``n_tol``."""
    return WeightedTrials(n_tol, *_shipped())


@kernel
def features(counts: np.ndarray, n_tol: int) -> np.ndarray:
    """The effective number of events, the reach of n_tol, and three measures of unevenness.

    Each is on a scale over which log M bends little.
    """
    n, n_effective = counts.sum(), effective_counts(counts, LEVELS)
    reach = min(n_tol, n - 1) * effective_counts(counts, linking_units(counts)) / n
    light = math.log(effective_counts(counts, np.sqrt(LEVELS)) / n_effective)
    heavy = math.log(n_effective / effective_counts(counts, LEVELS**2))
    return np.array(
        [
            math.log(math.log(1.0 + n_effective)) - 1.0,
            math.log(1.0 + math.log(1.0 + reach)) - 1.0,
            light / (1.0 + light) * 2.0 - 0.5,
            heavy / (1.0 + heavy) * 2.0 - 0.5,
            math.log(1.0 + math.log(n / n_effective)) - 0.5,
        ]
    )


@kernel
def tail_depth(log_p: float) -> float:
    """The last feature. Beyond about 6 sigma the trials are taken to stay level."""
    return math.log(min(max(-log_p, 4.0), CURVED_UP_TO) / PIVOT)


@kernel
def tail_polynomial(counts: np.ndarray, trials: WeightedTrials) -> TailPolynomial:
    """The trials within a parent that has these ``counts`` in each level of weight."""
    values = features(counts, trials.n_tol)
    result = np.zeros(3)
    for t in range(trials.coefficients.size):
        term = trials.coefficients[t]
        for f in range(values.size):
            for _ in range(trials.powers[t, f]):
                term *= min(max(values[f], trials.low[f]), trials.high[f])
        result[trials.powers[t, values.size]] += term
    return TailPolynomial(result[0], result[1], result[2])


@kernel
def weighted_false_alarm(log_p: float, polynomial: TailPolynomial) -> float:
    """As `calibration.log_false_alarm`, for a parent with this `tail_polynomial`."""
    s = tail_depth(log_p)
    log_trials = polynomial.constant + s * (polynomial.linear + s * polynomial.quadratic)
    return false_alarm_of(log_p, max(log_trials, 0.0))


@kernel
def weighted_critical_log_p(log_alpha: float, polynomial: TailPolynomial) -> float:
    """The inverse of `weighted_false_alarm`."""
    log_p = log_alpha
    for _ in range(12):  # M changes so slowly that each step gains a digit.
        log_p += log_alpha - weighted_false_alarm(log_p, polynomial)
    return log_p
