"""Astropy times as float64 seconds, good to 0.1 microseconds over 20 years."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from astropy.time import Time

from ..utils.checks import finite_floats
from . import intervals

DAY = 86400.0


@cache
def use_installed_leap_seconds() -> None:
    """Make Astropy's once-a-process check of its leap seconds, without a download."""
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False):
        Time(51910, format="mjd", scale="utc").tt  # noqa: B018


def _in_scale(time: Time, scale: str) -> Time:
    """``time`` in another time scale, with no download of leap seconds."""
    if time.scale != scale and "utc" in (time.scale, scale):
        use_installed_leap_seconds()
    return getattr(time, scale)


def _in_tt(name: str, time: Any) -> Time:
    """A user's time, or list of times, in TT; an error that gives its ``name`` if it is none."""
    if not isinstance(time, Time):
        try:
            if not all(isinstance(item, Time) for item in time):
                raise TypeError
            time = Time([_in_scale(item, "tt") for item in time])
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be an astropy Time, not {type(time).__name__}") from None
    if time.masked and np.any(time.mask):
        raise ValueError(f"{name} has {np.count_nonzero(time.mask)} masked times; remove them")
    finite_floats(name, time.jd1 + time.jd2)
    return _in_scale(time, "tt")


@dataclass(frozen=True)
class Clock:
    """Seconds since the Julian date ``jd1 + jd2`` in TT. Times come back in ``scale``."""

    jd1: float
    jd2: float
    scale: str = "tt"

    @classmethod
    def starting_at(cls, time: Any, name: str = "time") -> "Clock":
        """A clock whose zero is the earliest of ``time``, and that keeps its scale."""
        tt = _in_tt(name, time)
        zero = tt.min() if tt.size else Time("J2000")
        return cls(float(zero.jd1), float(zero.jd2), getattr(time, "scale", "tt"))

    @classmethod
    def from_header(cls, header: Mapping[str, Any], origin: str) -> "Clock":
        """The reference time of an OGIP header: MJDREFI and MJDREFF, or MJDREF, in TIMESYS."""

        def number(key: str) -> float:
            """A keyword's value, which may be text with Fortran's D for its exponent."""
            return float(str(header.get(key, 0)).upper().replace("D", "E"))

        if "MJDREFI" not in header and "MJDREF" not in header:
            raise ValueError(f"{origin} has no MJDREF or MJDREFI, so its times have no zero point")
        if "MJDREFI" in header:
            day, fraction = number("MJDREFI"), number("MJDREFF")
        else:
            day, fraction = number("MJDREF"), 0.0
        scale = str(header.get("TIMESYS", "TT")).strip().lower()
        if scale not in ("tt", "tai", "utc", "tdb"):
            raise ValueError(f"{origin} has TIMESYS = {scale.upper()}; use TT, TAI, UTC or TDB")
        return cls.starting_at(Time(day, fraction, format="mjd", scale=scale))

    def seconds(self, time: Any, name: str = "time") -> np.ndarray:
        """Seconds on this clock of a time in any scale."""
        tt = _in_tt(name, time)
        return np.asarray((tt.jd1 - self.jd1) * DAY + (tt.jd2 - self.jd2) * DAY)

    def time(self, seconds: Any) -> Time:
        """The inverse of `seconds`."""
        days, rest = np.divmod(np.asarray(seconds, float), DAY)
        time = Time(self.jd1 + days, self.jd2 + rest / DAY, format="jd", scale="tt")
        return _in_scale(time, self.scale).replicate(format="mjd")

    def offset_from(self, other: "Clock") -> float:
        """What to add to this clock's seconds to get the other's."""
        return (self.jd1 - other.jd1) * DAY + (self.jd2 - other.jd2) * DAY

    def span(self, time_range: Any) -> tuple[float, float]:
        """Start and stop in seconds of a pair of times."""
        seconds = self.seconds(time_range, "time_range")
        if seconds.shape != (2,) or seconds[0] >= seconds[1]:
            raise ValueError("time_range must be two times, the earlier one first")
        return float(seconds[0]), float(seconds[1])

    def in_words(self, seconds: float) -> str:
        """A time as an ISO date in TT, to the microsecond."""
        return str(Time(self.time(seconds).tt, precision=6).isot)

    def describe(self, start: float, stop: float) -> str:
        """A span of seconds, for messages."""
        return "MJD {:.5f} to {:.5f}".format(*self.time([start, stop]).mjd)


def check_time_range(time_range: Any) -> None:
    """Refuse what is no start and stop on any clock."""
    Clock.starting_at(Time("J2000", scale="tt")).span(time_range)


def gti_seconds(gti: Any, clock: Clock) -> intervals.Intervals:
    """The union of a Gammapy GTI's intervals, in seconds."""
    if not len(gti.table):
        return np.empty(0), np.empty(0)
    start, stop = clock.seconds(gti.time_start, "GTI"), clock.seconds(gti.time_stop, "GTI")
    if np.any(stop < start):
        raise ValueError(f"GTI row {np.argmax(stop < start)} stops before it starts")
    return intervals.union(start[stop > start], stop[stop > start])
