"""How a FITS table counts time."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from ...exposure.clock import DAY, Clock
from ...io.ogip import column_name
from ...utils.checks import finite_floats

# Keywords that belong together, and so come whole from one header.
KEY_GROUPS = (
    ("MJDREF", "MJDREFI", "MJDREFF"),
    ("TIMEZERO", "TIMEZERI", "TIMEZERF"),
    ("TIMESYS",),
    ("TIMEUNIT",),
)
UNIT_SPELLINGS = {"sec": "s", "secs": "s", "seconds": "s", "days": "d"}


class TimeFrame:
    """How one extension counts time. Keywords that it lacks come from ``fallbacks``, in order.

    A time in the table, times ``unit`` plus ``zero``, is in seconds on the ``clock``.
    """

    def __init__(self, hdu: Any, path: Path, *fallbacks: Mapping[str, Any]) -> None:
        self.hdu = hdu
        self.path = path
        self.header: dict[str, Any] = {}
        for group in KEY_GROUPS:
            for header in (hdu.header, *fallbacks):
                if stated := {key: header[key] for key in group if key in header}:
                    self.header |= stated
                    break
        self.clock = Clock.from_header(self.header, str(path))
        self.unit = self._to_seconds(self.header.get("TIMEUNIT", "s"))
        keys = ("TIMEZERI", "TIMEZERF") if "TIMEZERI" in self.header else ("TIMEZERO",)
        self.zero = self.unit * sum(float(self.header.get(key, 0.0)) for key in keys)

    def _to_seconds(self, unit: str) -> float:
        """The seconds in a unit of time, as a header spells it."""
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
