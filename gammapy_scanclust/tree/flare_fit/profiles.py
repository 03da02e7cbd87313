"""The profiles that are fitted, and the widths that follow from a rise and a decay time.

A *profile* is the shape of a flare in time: "exponential" on both sides, or the paper's "pulse". A
flare's *parameters* are its peak time and the natural logs of its height, rise time and decay time.
Times may be in any one unit, and a flux is in that of the height. ``log_ratio`` is the natural log
of the rise time over the decay time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ...core.flare_likelihood import flux_and_slopes

# The widths are tabulated for logarithms of rise over decay within this range.
LOG_RATIOS = np.linspace(-12, 12, 97)


@dataclass(frozen=True)
class Profile:
    """One of the two shapes in `core.flare_likelihood`."""

    name: str
    is_pulse: bool

    def flux(self, flares: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The summed flux at sorted times, of flares that have a row of parameters each.

        It has no steady level.
        """
        total = np.zeros(time.size)
        for flare in flares:
            total += flux_and_slopes(np.append(0.0, flare), self.is_pulse, time)[0]
        return total

    def _half_width(self, log_ratio: float, side: int) -> float:
        """The time from the peak to half of the height, in decay times, before (-1) or after (1).

        ``log_ratio`` is the logarithm of rise over decay.
        """
        # This flare peaks at 0, and has a height of 1 and a decay time of 1.
        flare, rise = np.array([[0.0, 0.0, log_ratio, 0.0]]), np.exp(log_ratio)
        distance = np.geomspace(1e-2 * min(rise, 1), 30 * (1 + rise), 3000)
        # `flux` needs rising times, so those before the peak are reversed, and its result too.
        time = np.ascontiguousarray((side * distance)[::side])
        flux = self.flux(flare, time)[::side]
        return float(np.interp(-0.5, -flux, distance))

    @cached_property
    def _half_widths(self) -> np.ndarray:
        """The times between the peak and half of the height, in decay times.

        Row 0 is before the peak and row 1 after it. There is a column for each of `LOG_RATIOS`.
        """
        return np.array([[self._half_width(r, side) for r in LOG_RATIOS] for side in (-1, 1)])

    @cached_property
    def log_fwhm(self) -> CubicSpline:
        """The log of the FWHM over the decay time, by the log of rise over decay."""
        return CubicSpline(LOG_RATIOS, np.log(self._half_widths.sum(axis=0)))

    @cached_property
    def log_doubling(self) -> CubicSpline:
        """The log of the doubling time over the decay time, by the log of rise over decay.

        The doubling time is ln 2 times the rise time. A pulse's rise is not exponential, so its
        last doubling is taken, from half of the height to the peak.
        """
        if self.is_pulse:
            return CubicSpline(LOG_RATIOS, np.log(self._half_widths[0]))
        return CubicSpline(LOG_RATIOS, LOG_RATIOS + np.log(np.log(2)))

    def half_widths(self, rise: float, decay: float) -> np.ndarray:
        """The times from half of the height up to the peak, and down again, in their unit.

        ``rise`` and ``decay`` are the profile's two time scales, and not their logs.
        """
        log_ratio = np.log(rise / decay)
        logs = [np.interp(log_ratio, LOG_RATIOS, np.log(side)) for side in self._half_widths]
        return decay * np.exp(logs)

    def asymmetry(self, log_ratio: Any) -> np.ndarray:
        """(decay - rise) / (decay + rise); for a pulse, the same of its two half widths."""
        if not self.is_pulse:
            return -np.tanh(np.asarray(log_ratio) / 2)
        before, after = self._half_widths
        return np.interp(log_ratio, LOG_RATIOS, (after - before) / (after + before))


PROFILES = {p.name: p for p in (Profile("exponential", False), Profile("pulse", True))}


def profile_named(name: str) -> Profile:
    """The profile that a user names, or an error that lists them."""
    if not isinstance(name, str) or name not in PROFILES:
        raise ValueError(f"profile must be one of {', '.join(PROFILES)}, not {name!r}")
    return PROFILES[name]
