"""How a FITS table counts time."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from ...exposure.clock import DAY, Clock
from ...io.ogip import column_name
from ...utils.checks import finite_floats

TIME_KEYS = ("MJDREF", "MJDREFI", "MJDREFF", "TIMESYS", "TIMEUNIT")
ZERO_KEYS = ("TIMEZERO", "TIMEZERI", "TIMEZERF")
UNIT_SPELLINGS = {"sec": "s", "secs": "s", "seconds": "s", "days": "d"}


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
            return float(u.Unit(UNIT_SPELLINGS.get(name, name)).to("s"))
        except ValueError:
            raise ValueError(f"{self.path}: {unit!r} is not a unit of time") from None

    def length(self, column: str) -> np.ndarray:
        """A column in seconds: by its own unit, or else by TIMEUNIT."""
        if (name := column_name(self.hdu, column)) is None:
            raise ValueError(f"{self.path}: the table {self.hdu.name} has no column {column}")
        unit = self.hdu.columns[name].unit
        values = finite_floats(f"{column} in {self.path}", self.hdu.data[name])
        return values * (self._to_seconds(unit) if unit else self.unit)

    def seconds(self, column: str, clock: Clock | None = None) -> np.ndarray:
        """A column of times, on ``clock`` or the extension's own."""
        return self.length(column) + (self.zero + self.clock.offset_from(clock or self.clock))


def trigger_time(header: Mapping[str, Any], clock: Clock, time: np.ndarray) -> str | None:
    """A burst's trigger as an ISO date in TT, if the header has one near the events."""
    trigger = header.get("TRIGTIME")
    if not (isinstance(trigger, int | float) and time.size and np.abs(time - trigger).min() < DAY):
        return None
    return clock.in_words(trigger)
