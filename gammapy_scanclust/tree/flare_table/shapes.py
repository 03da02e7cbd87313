"""Flare profiles of unit peak and unit FWHM, peaking at 0, and photon times drawn from them.

``exposure`` is the running total of the exposure over time, and times are in seconds on its clock.
*Knots* are the sorted times between which a profile is taken as constant.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...exposure.intervals import RunningTotal

# Eq. 9 of the paper with equal rise and decay times, in units of that time: the time from
# its start to its peak, and its FWHM.
_PULSE_PEAK = np.log(2)
_PULSE_FWHM = 2 * np.arcsinh(1.0)
# A profile is drawn as this many even steps.
STEPS = 4000


def _pulse(phase: np.ndarray) -> np.ndarray:
    """The paper's pulse, of height 1, at these times from its peak in units of its FWHM."""
    decay = np.exp(-np.maximum(phase * _PULSE_FWHM + _PULSE_PEAK, 0.0))
    return 4 * decay * (1 - decay)


class Shape(NamedTuple):
    """A profile, which is zero or negligible outside ``start`` to ``stop``, in units of FWHM."""

    profile: Callable[[np.ndarray], np.ndarray]
    start: float
    stop: float

    def knots(self, peak: float, fwhm: float) -> np.ndarray:
        """Even times that cover a flare of this ``peak`` time and ``fwhm``, in their unit."""
        return peak + fwhm * np.linspace(self.start, self.stop, STEPS + 1)


SHAPES = {
    "pulse": Shape(_pulse, -_PULSE_PEAK / _PULSE_FWHM, 8.0),
    "triangle": Shape(lambda phase: np.maximum(1 - np.abs(phase), 0.0), -1.0, 1.0),
    # 80 % of the events lie in the flat top, as in appendix A.
    "trapezoid": Shape(lambda phase: np.clip(3 - 5 * np.abs(phase), 0.0, 1.0), -0.6, 0.6),
    "box": Shape(lambda phase: 1.0 * (np.abs(phase) <= 0.5), -0.5, 0.5),
}


def shape_named(name: str) -> Shape:
    """The shape that a user names, or an error that lists them."""
    if name not in SHAPES:
        raise ValueError(f"shape must be one of {', '.join(SHAPES)}, not {name!r}")
    return SHAPES[name]


def middles(knots: np.ndarray) -> np.ndarray:
    """The middle of each step between two knots."""
    return (knots[1:] + knots[:-1]) / 2


def draw_times(
    exposure: RunningTotal, knots: np.ndarray, expected: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Sorted random times, of which ``expected`` come on average between each two knots.

    Within each such step they follow ``exposure``, which does not change their number.
    """
    cumulative = np.append(0.0, np.cumsum(expected))
    drawn = np.sort(rng.uniform(0, cumulative[-1], rng.poisson(cumulative[-1])))
    return exposure.time_at(np.interp(drawn, cumulative, exposure.at(knots)))


def draw_steady(exposure: RunningTotal, expected: float, rng: np.random.Generator) -> np.ndarray:
    """Sorted random times that follow ``exposure``, in a Poisson number of mean ``expected``."""
    return exposure.time_at(np.sort(rng.uniform(0, exposure.total, rng.poisson(expected))))


def draw_flare(
    exposure: RunningTotal,
    shape: Shape,
    peak: float,
    fwhm: float,
    flux: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Sorted times of the photons of one flare, which has ``flux`` at the time ``peak``.

    All times are in seconds, and ``flux`` is in the inverse of the unit of ``exposure``.

    The flare stands on nothing: no steady emission or background is drawn.
    """
    knots = shape.knots(peak, fwhm)
    expected = flux * shape.profile((middles(knots) - peak) / fwhm) * np.diff(exposure.at(knots))
    return draw_times(exposure, knots, expected, rng)
