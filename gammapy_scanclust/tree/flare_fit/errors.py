"""The quantities that a fit reports, each with its profile-likelihood interval.

A *group* is flares that are fitted together, and its ``window`` has their likelihood and the ranges
of their parameters. The *parameters* are the square root of the steady level, and then for each
flare its peak time and the natural logs of its height, rise time and decay time. ``first`` is the
index of a flare's first parameter. Times are in seconds on the tree's clock. Fluxes are in units of
the *reference flux*, which the events' weights assume; with no weights, it is the mean flux of all
the events.

A *quantity* is a function from the parameters to a value and its gradient. Its *profile* is the
best likelihood for each of its values. A likelihood ``is_rough`` if it has many small *tops*, which
are local maxima.

``window.profile`` is another thing: the shape of the flares in time.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...core.flare_likelihood import DECAY, HEIGHT, N_PARAMETERS, PEAK, RISE
from .groups import Group
from .minimiser import Function, Profiler
from .profiles import LOG_RATIOS
from .window import Window

TIME_SCALES = ("rise_time", "decay_time", "fwhm", "doubling_time")
# Limits are at this many sigma, as Gammapy's are.
N_SIGMA_LIMIT = 2.0
# A time whose error is below this, in its logarithm, needs no limit on that side: zero lies five
# such errors away.
SURELY_RESOLVED = 0.2
# An error below this share of the opposite one may be that of a small top of the likelihood. This
# is a convention; ``benchmarks/fits.py`` measures the coverage that results.
LOPSIDED = 0.2
# A profile may lead to a better minimum, from which the intervals are then made again.
MOST_RESTARTS = 2
DOWN, UP = -1, 1


class Interval(NamedTuple):
    """A value, its 68 % interval, and any limits.

    ``low`` and ``high`` are the interval's ends, and not errors. The limits are at 2 sigma. Each is
    NaN unless the other side is open at 2 sigma.
    """

    value: float
    low: float
    high: float
    lower_limit: float = np.nan
    upper_limit: float = np.nan

    def mapped(self, function: Callable[..., Any]) -> "Interval":
        """The interval of a rising ``function`` of the quantity."""
        return Interval(*function(np.array(self)))


UNKNOWN = Interval(np.nan, np.nan, np.nan)


class Quantities(NamedTuple):
    """What a fit reports of one flare.

    Times are in seconds. ``peak`` is the flux at the top, steady level included, in units of the
    likelihood's reference flux.
    """

    time_peak: Interval
    peak: Interval
    rise_time: Interval
    decay_time: Interval
    fwhm: Interval
    doubling_time: Interval
    asymmetry: Interval


def _linear(size: int, factors: dict[int, float]) -> Function:
    """The quantity that sums some of ``size`` parameters, each times its entry in ``factors``.

    The keys of ``factors`` are the indices of those parameters.
    """
    direction = np.zeros(size)
    direction[list(factors)] = list(factors.values())
    return lambda parameters: (float(direction @ parameters), direction)


def _log_peak(first: int) -> Function:
    """The quantity log(steady level + height), for the flare at ``first``."""

    def quantity(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        height = np.exp(np.clip(parameters[first + HEIGHT], -99, 99))  # It must not overflow.
        total = parameters[0] ** 2 + height
        direction = np.zeros(parameters.size)
        direction[0] = 2 * parameters[0] / total
        direction[first + HEIGHT] = height / total
        return float(np.log(total)), direction

    return quantity


def _log_width(first: int, spline: Any) -> Function:
    """The quantity that is the log of a width, in seconds, of the flare at ``first``.

    ``spline`` gives the log of that width over the decay time, from the log of rise over decay. It
    is continued as a straight line beyond its table.
    """

    def quantity(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        log_decay = parameters[first + DECAY]
        log_ratio = parameters[first + RISE] - log_decay
        tabulated = min(max(log_ratio, LOG_RATIOS[0]), LOG_RATIOS[-1])
        slope = float(spline(tabulated, 1))
        direction = np.zeros(parameters.size)
        direction[first + RISE] = slope
        direction[first + DECAY] = 1 - slope
        return log_decay + float(spline(tabulated)) + slope * (log_ratio - tabulated), direction

    return quantity


class _Walk:
    """The profile of one quantity, which cannot leave the range from ``lowest`` to ``highest``.

    A ``side`` is `DOWN` or `UP`.
    """

    def __init__(
        self, profiler: Profiler, quantity: Function, lowest: float, highest: float
    ) -> None:
        self.value = quantity(profiler.minimum.parameters)[0]

        @cache
        def bound(n_sigma: float) -> float:
            return profiler.bound(quantity, n_sigma, highest if n_sigma > 0 else lowest)

        #: The value at which the profile reaches a signed sigma; infinite if not within the range.
        self._bound = bound

    def _error(self, side: int) -> float:
        """The distance to where the profile reaches 1 sigma; infinite if it never does."""
        return abs(self._bound(side) - self.value)

    def _limit(self, side: int) -> float:
        """The value at which the profile reaches `N_SIGMA_LIMIT`; infinite if it never does."""
        if np.isinf(self._error(side)):
            return self._bound(side)
        return self._bound(side * N_SIGMA_LIMIT)

    def is_open(self, side: int) -> bool:
        """For the log of a time, whether it may be zero (`DOWN`) or endless (`UP`).

        That is so if the profile does not reach `N_SIGMA_LIMIT` on that side within the range. An
        error of at most `SURELY_RESOLVED` settles that it is not.
        """
        return self._error(side) > SURELY_RESOLVED and bool(np.isinf(self._limit(side)))

    def _cautious_error(self, side: int, is_rough: bool) -> float:
        """The error, but at least half the distance to 2 sigma if it may be that of a small top.

        It may be so if the likelihood is rough, or if the error is under `LOPSIDED` times that on
        the other side.
        """
        error = self._error(side)
        is_lopsided = error < LOPSIDED * self._error(-side)
        if (is_rough or is_lopsided) and np.isfinite(limit := self._limit(side)):
            return max(error, abs(limit - self.value) / N_SIGMA_LIMIT)
        return error

    def interval(self, is_rough: bool) -> Interval:
        """The 68 % interval. A likelihood ``is_rough`` if it has many small tops.

        The result has the best value, and the low and the high end, which are infinite where the
        profile never reaches 1 sigma. It has no limits.
        """
        low = self.value - self._cautious_error(DOWN, is_rough)
        return Interval(
            value=self.value, low=low, high=self.value + self._cautious_error(UP, is_rough)
        )

    def time_scale(self, is_rough: bool) -> Interval:
        """For the log of a time, the interval of the time itself, with any limits.

        It has the best value and the ends of its 68 % interval, in seconds. It has a 2 sigma upper
        limit if the time may be zero, and a lower one if it may be endless. Other limits are NaN.
        """
        lower = self._limit(DOWN) if self.is_open(UP) else np.nan
        upper = self._limit(UP) if self.is_open(DOWN) else np.nan
        return self.interval(is_rough)._replace(lower_limit=lower, upper_limit=upper).mapped(np.exp)


def _peak_flux(profiler: Profiler, window: Window, first: int, is_rough: bool) -> Interval:
    """The interval of the peak flux, steady level included, of the flare at ``first``.

    It has the best value and the ends of its 68 % interval, as fluxes and not their logs.
    """
    log_level = np.log(profiler.minimum.parameters[0] ** 2 + 1e-300)
    highest = np.logaddexp(window.highest[first + HEIGHT], log_level)
    walk = _Walk(profiler, _log_peak(first), window.lowest[first + HEIGHT], highest)
    return walk.interval(is_rough).mapped(np.exp)


def _asymmetry(profiler: Profiler, window: Window, first: int) -> Interval:
    """The interval of the asymmetry of the flare at ``first``.

    That is (decay - rise) / (decay + rise), or for a pulse the same of its two half widths. It lies
    from -1 to 1, and is positive if the decay is slower than the rise.
    """
    rise, decay, low, high = first + RISE, first + DECAY, window.lowest, window.highest
    log_ratio = _linear(low.size, {rise: 1, decay: -1})
    walk = _Walk(profiler, log_ratio, low[rise] - high[decay], high[rise] - low[decay])
    # The asymmetry falls as rise over decay grows, so the ends change places.
    swapped = walk.interval(is_rough=False).mapped(window.profile.asymmetry)
    return Interval(value=swapped.value, low=swapped.high, high=swapped.low)


def _quantities_of(profiler: Profiler, window: Window, first: int) -> Quantities:
    """The intervals of the flare that starts at the parameter ``first``.

    Each has a best value and the ends of its 68 % interval, as times or fluxes and not their logs.
    The time scales may also have 2 sigma limits. The asymmetry is NaN if the rise or the decay may
    take no time. ``profiler`` walks along profiles from the best fit.
    """
    size, profile = window.lowest.size, window.profile

    def walk(quantity: Function) -> _Walk:
        return _Walk(profiler, quantity, quantity(window.lowest)[0], quantity(window.highest)[0])

    rise, decay = walk(_linear(size, {first + RISE: 1})), walk(_linear(size, {first + DECAY: 1}))
    # An abrupt edge fits a little better at each photon, so the likelihood has many small tops.
    is_rough = rise.is_open(DOWN) or decay.is_open(DOWN)
    rise_time = rise.time_scale(is_rough)
    if profile.is_pulse:
        doubling_time = walk(_log_width(first, profile.log_doubling)).time_scale(is_rough)
    else:
        doubling_time = rise_time.mapped(lambda time: np.log(2) * time)
    return Quantities(
        rise_time=rise_time,
        decay_time=decay.time_scale(is_rough),
        fwhm=walk(_log_width(first, profile.log_fwhm)).time_scale(is_rough),
        doubling_time=doubling_time,
        time_peak=walk(_linear(size, {first + PEAK: 1})).interval(is_rough),
        peak=_peak_flux(profiler, window, first, is_rough),
        asymmetry=UNKNOWN if is_rough else _asymmetry(profiler, window, first),
    )


def intervals(group: Group) -> tuple[np.ndarray, list[Quantities]]:
    """The group's final parameters, and the intervals of each of its flares.

    The parameters differ from the group's own if a profile has led to a better fit. Each flare has
    a value, a 68 % interval and any limits for its peak time, peak flux, rise time, decay time,
    FWHM, doubling time and asymmetry.
    """
    window, best = group.window, group.best
    profiler = Profiler(window.cost, best, window.curvature(best.parameters))
    flares: list[Quantities] = []
    restarts = 0
    while (first := 1 + N_PARAMETERS * len(flares)) < best.parameters.size:
        flares.append(_quantities_of(profiler, window, first))
        if profiler.found_better and restarts < MOST_RESTARTS:
            best = window.fit(profiler.lowest.parameters)  # From the lowest cost that it has met.
            profiler = Profiler(window.cost, best, window.curvature(best.parameters))
            flares.clear()
            restarts += 1
    return best.parameters, flares
