"""Positions, quantities and times as they are typed."""

import re
from typing import Any

import astropy.units as u
from astropy.coordinates import SkyCoord
from astropy.time import Time

from ..clock import Clock, use_installed_leap_seconds

# A bare number below the first is an MJD, and one above the second is mission time.
LARGEST_MJD, LEAST_MET = 1e5, 1e7


def quantity(option: str, text: str | None, *units: str) -> u.Quantity | None:
    """A value with a unit like one of ``units``. A bare angle is in degrees."""
    if text is None:
        return None
    try:
        value = u.Quantity(text)
    except (TypeError, ValueError):
        value = None
    if value is not None and value.unit == u.one and units == ("deg",):
        return value * u.deg
    if value is None or not value.unit.is_equivalent(units):
        raise ValueError(
            f"{option} needs a number and a unit, such as '1 {units[0]}', not {text!r}"
        )
    return value


def position(text: str) -> SkyCoord:
    words = re.split(r"\s*[,;]\s*|\s+", text.replace("\u2212", "-").strip())
    frame = words.pop(0).lower() if words[0].lower() in ("icrs", "fk5", "galactic") else "icrs"
    try:
        if len(words) not in (2, 6):
            raise ValueError
        lon, lat = " ".join(words[: len(words) // 2]), " ".join(words[len(words) // 2 :])
        in_hours = frame != "galactic" and bool(re.search("[: ]", lon))
        return SkyCoord(lon, lat, unit=("hourangle" if in_hours else "deg", "deg"), frame=frame)
    except (ValueError, u.UnitsError):
        raise ValueError(
            f"--position {text!r} is not like '329.717 -30.226', '21:58:52 -30:13:32' or "
            "'galactic 17.7 -52.2'"
        ) from None


def time(option: str, text: str, clock: Clock, has_met: bool = True) -> Time:
    """An MJD in the data's time scale, an ISO date in UTC, or seconds on the data's ``clock``."""
    use_installed_leap_seconds()
    if number := re.fullmatch(
        r"(mjd|met)?[\s:=]*([+\-]?\d+\.?\d*(?:e[+\-]?\d+)?)", text.strip().lower()
    ):
        kind, value = number[1], float(number[2])
        if kind == "mjd" or (kind is None and 0 < value < LARGEST_MJD):
            return Time(value, format="mjd", scale=clock.scale)
        if has_met and (kind == "met" or value > LEAST_MET):
            return clock.time(value)
    else:
        try:
            return Time(
                text.strip().replace(" ", "T").removesuffix("Z"), format="isot", scale="utc"
            )
        except ValueError:
            pass
    met = ", or 'MET 243216466'" if has_met else ""
    raise ValueError(
        f"{option} {text!r} is not a time like 'MJD 57745', '2016-12-23T12:00:00'{met}"
    )


def n_tol(text: str) -> Any:
    return int(text) if text.isdecimal() else text.lower()


def obs_ids(text: str) -> list[range]:
    """Numbers and ranges, such as ``23523,33787-33801``."""
    parts = [re.fullmatch(r"(\d+)(?:-(\d+))?", part) for part in re.split(r"[,\s]+", text.strip())]
    if not all(parts):
        raise ValueError(f"--obs-ids {text!r} is not like 23523,33787-33801")
    return [range(int(p[1]), int(p[2] or p[1]) + 1) for p in parts if p]
