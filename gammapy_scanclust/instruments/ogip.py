"""Times and good time intervals in OGIP FITS files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from .. import intervals
from ..checks import plain
from ..clock import Clock

TIME_KEYS = ("MJDREF", "MJDREFI", "MJDREFF", "TIMESYS", "TIMEUNIT")
ZERO_KEYS = ("TIMEZERO", "TIMEZERI", "TIMEZERF")


class TimeFrame:
    """How one extension counts time. Keywords that it lacks come from ``fallbacks``."""

    def __init__(self, hdu: Any, path: Path, *fallbacks: Mapping[str, Any]) -> None:
        self.hdu, self.path = hdu, path
        self.header: dict[str, Any] = {}
        for header in (*fallbacks[::-1], hdu.header):
            # A zero point comes whole from one header.
            for group in (TIME_KEYS[:3], ZERO_KEYS, TIME_KEYS[3:4], TIME_KEYS[4:]):
                if any(key in header for key in group):
                    self.header = {k: v for k, v in self.header.items() if k not in group}
                    self.header |= {key: header[key] for key in group if key in header}
        self.clock = Clock.from_header(self.header, str(path))
        self.unit = self._to_seconds(self.header.get("TIMEUNIT", "s"))
        keys = ZERO_KEYS[1:] if "TIMEZERI" in self.header else ZERO_KEYS[:1]
        self.zero = self.unit * sum(float(self.header.get(key, 0.0)) for key in keys)

    def _to_seconds(self, unit: str) -> float:
        name = unit.strip().lower()
        try:
            return float(u.Unit({"sec": "s", "seconds": "s", "days": "d"}.get(name, name)).to("s"))
        except ValueError:
            raise ValueError(f"{self.path}: {unit!r} is not a unit of time") from None

    def length(self, column: str) -> np.ndarray:
        """A column in seconds: by its own unit, or else by TIMEUNIT."""
        unit = self.hdu.columns[column].unit
        values = plain(f"{column} in {self.path}", self.hdu.data[column])
        return values * (self._to_seconds(unit) if unit else self.unit)

    def seconds(self, column: str, clock: Clock | None = None) -> np.ndarray:
        """A column of times, on ``clock`` or the extension's own."""
        return self.length(column) + (self.zero + self.clock.offset_from(clock or self.clock))


def read_gti(
    hdus: fits.HDUList, path: Path, events: Any, clock: Clock
) -> intervals.Intervals | None:
    """The file's good time, or None. Of several GTI extensions, the time that all share."""
    tables = [hdu for hdu in hdus[1:] if hdu.name == "GTI" or hdu.name.startswith("STDGTI")]
    good = None
    for hdu in tables:
        frame = TimeFrame(hdu, path, events.header, hdus[0].header)
        start, stop = frame.seconds("START", clock), frame.seconds("STOP", clock)
        if np.any(stop < start):
            raise ValueError(f"{path}: GTI row {np.argmax(stop < start)} stops before it starts")
        merged = intervals.union(start[stop > start], stop[stop > start])
        good = merged if good is None else intervals.intersect(good, merged)[:2]
    return good
