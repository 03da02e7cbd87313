"""The source's flux from weighted events (Kerr 2019, ApJ 885, 92).

If each weight w is the chance that its event is the source's at a reference flux, then for the
flux ``scale`` times that one

    log L = sum of log(1 - w + w scale) - scale * expected,

where ``expected`` is the source's counts at the reference flux. The slope of log L falls steadily
and is convex, so Newton's method from below reaches its one maximum without fail.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import kernel


class ScaleFit(NamedTuple):
    """The flux that fits best, in units of the reference flux.

    Attributes
    ----------
    scale, error : float
        That flux and its error.
    ts : float
        The test statistic: twice the rise of log L from no flux to that one.
    pull : float
        How much the scale falls for each unit by which the log of the background rises.
    """

    scale: float
    error: float
    ts: float
    pull: float


class _Derivatives(NamedTuple):
    """The slope of log L by the scale, and minus its curvature."""

    slope: float
    information: float


@kernel
def _derivatives(
    weight: np.ndarray, share: np.ndarray, expected: float, scale: float
) -> _Derivatives:
    slope, information = -expected, 0.0
    for i in range(weight.size):
        term = weight[i] / (1.0 + weight[i] * (scale - 1.0))
        slope += share[i] * term
        information += share[i] * term * term
    return _Derivatives(slope, information)


@kernel
def _log_likelihood(weight: np.ndarray, share: np.ndarray, expected: float, scale: float) -> float:
    total = -scale * expected
    for i in range(weight.size):
        total += share[i] * math.log1p(weight[i] * (scale - 1.0))
    return total


@kernel
def best_scale(weight: np.ndarray, share: np.ndarray, expected: float) -> float:
    """The scale that fits best, or 0 if less would. Each event counts by its ``share``.

    Weights must be below 1.
    """
    scale = 0.0
    for _ in range(200):
        slope, information = _derivatives(weight, share, expected, scale)
        if slope <= 0.0:
            break
        # Newton's step for the reciprocal of the summed terms, which is concave and nearly linear.
        step = slope / information * (1.0 + slope / expected)
        scale += step
        if step * step * information < 1e-12:
            break
    return scale


@kernel
def _distance_to(
    weight: np.ndarray, share: np.ndarray, expected: float, best: float, step: float, fall: float
) -> float:
    """How far from ``best``, in the direction of ``step``, log L is lower by ``fall``."""
    level = _log_likelihood(weight, share, expected, best) - fall
    scale = max(best + step, 0.0)
    for _ in range(200):
        miss = _log_likelihood(weight, share, expected, scale) - level
        if abs(miss) < 1e-4 or (scale == 0.0 and miss > 0.0):
            break
        following = scale - miss / _derivatives(weight, share, expected, scale).slope
        if following > 0.0:
            scale = following
        elif scale > 1e-3 * best:  # The step would pass zero, which is then approached slowly.
            scale /= 10
        else:
            scale = 0.0
    return abs(scale - best)


@kernel
def fit_scale(weight: np.ndarray, share: np.ndarray, expected: float) -> ScaleFit:
    """`best_scale`, with its error and its significance.

    The error is half the interval within which log L falls by a half, or the upper part of that
    interval where the lower one is cut off at zero.
    """
    best = best_scale(weight, share, expected)
    slope, information = _derivatives(weight, share, expected, best)
    ts = 2 * (
        _log_likelihood(weight, share, expected, best)
        - _log_likelihood(weight, share, expected, 0.0)
    )
    error = 1.0 / (math.sqrt(information) - 2 * min(slope, 0.0))
    if best < 10 * error:
        up = _distance_to(weight, share, expected, best, error, 0.5)
        down = _distance_to(weight, share, expected, best, -error, 0.5) if ts > 1.0 else up
        error = (up + down) / 2
    pull = (slope + expected) / information - best if information > 0.0 and best > 0.0 else 0.0
    return ScaleFit(best, error, max(ts, 0.0), pull)


@kernel
def scale_limit(weight: np.ndarray, share: np.ndarray, expected: float, n_sigma: float) -> float:
    """The upper limit on the scale, at which 2 log L is lower by ``n_sigma`` squared."""
    best, error, _, _ = fit_scale(weight, share, expected)
    return best + _distance_to(weight, share, expected, best, n_sigma * error, n_sigma**2 / 2)
