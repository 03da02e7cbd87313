"""Event tables in OGIP FITS files: how to find them, their columns and their times."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.io import fits

from ..notes import note

# Values of TIMEREF for times that were moved away from the detector.
MOVED_FRAMES = ("SOLARSYSTEM", "BARYCENT", "HELIOCENT", "GEOCENT")
# A table with a TIME column is no event list if its name or class, or a column, is one of these.
OTHER_TABLE = re.compile(
    r"GTI|LIGHT.?CURVE|SPECTRUM|RESPONSE|TEMPORAL|HOUSEKEEP|ATTITUDE|ORBIT|POINTING|EXPOSU|BADPIX"
    r"|(^|[^A-Z])(RATE|LC|HK|ATT|MKF|SC_DATA|PREFILTER)($|[^A-Z])"
)
BIN_COLUMNS = ("RATE", "COUNTS", "FLUX", "COUNT_RATE", "FRACEXP", "EXPOSURE", "ERROR")
# Of several tables with a TIME column, the events are the one that has any of these.
EVENT_COLUMNS = ("ENERGY", "PI", "PHA")
# Rows are samples or bins if, of at least so many steps in time, this share is of one length.
STEPS_TO_JUDGE = 10
EVEN_SHARE = 0.95


def declared_event_tables(hdus: fits.HDUList) -> list[Any]:
    """The tables that are named EVENTS, and then those that HDUCLAS1 marks as events."""
    tables = [hdu for hdu in hdus[1:] if not hdu.is_image]
    named = [hdu for hdu in tables if hdu.name == "EVENTS"]
    marked = [hdu for hdu in tables if keyword(hdu.header, "HDUCLAS1") in ("EVENT", "EVENTS")]
    return named + [hdu for hdu in marked if hdu.name != "EVENTS"]


def timed_tables(hdus: fits.HDUList) -> list[Any]:
    """The tables that have a TIME column."""
    return [hdu for hdu in hdus[1:] if not hdu.is_image and column_name(hdu, "TIME")]


def why_no_events(hdu: Any) -> str:
    """Why one of the `timed_tables` cannot be taken for events; empty if it can."""
    for label in (keyword(hdu.header, "HDUCLAS1"), hdu.name.upper()):
        if OTHER_TABLE.search(label):
            return f"it is marked as {label}"
    for name in BIN_COLUMNS:
        if column_name(hdu, name):
            return f"its column {name} makes it a binned light curve"
    time = hdu.data[column_name(hdu, "TIME")][:100_000]
    if time.ndim != 1 or time.dtype.kind not in "fiu":
        return "its TIME is not one number in each row"
    steps = np.diff(time.astype(float))
    if steps.size >= STEPS_TO_JUDGE and (usual := np.median(steps)) > 0:
        is_usual = np.isclose(steps, usual, rtol=0.01, atol=0)
        if is_usual.mean() >= EVEN_SHARE:
            return "its times are evenly spaced, as those of bins or of housekeeping are"
    return ""


def event_table(hdus: fits.HDUList) -> Any:
    """The table of events, whatever its name; None if the file has none, or leaves it in doubt."""
    if declared := declared_event_tables(hdus):
        return declared[0]
    possible = [hdu for hdu in timed_tables(hdus) if not why_no_events(hdu)]
    if len(possible) > 1:
        possible = [hdu for hdu in possible if any(column_name(hdu, c) for c in EVENT_COLUMNS)]
    return possible[0] if len(possible) == 1 else None


def keyword(header: Mapping[str, Any], key: str) -> str:
    """The text of a keyword in upper case; empty if it is absent."""
    return str(header.get(key) or "").strip().upper()


def header_number(header: Mapping[str, Any], key: str, origin: object) -> float:
    """The number in a keyword, which some files write as text; 0 if it is absent."""
    try:
        return float(keyword(header, key).replace("D", "E") or 0)
    except ValueError:
        raise ValueError(f"{origin} has {key} = {header[key]!r}, which is not a number") from None


def is_barycentred(header: Mapping[str, Any]) -> bool:
    """Whether the times were moved to the barycentre, or to the Sun's or the Earth's centre."""
    return keyword(header, "TIMEREF").startswith(MOVED_FRAMES) or (
        keyword(header, "TIMESYS") == "TDB"
    )


def column_name(hdu: Any, name: str) -> str | None:
    """The column ``name`` in any letter case. HAWC has RA and ra; the exact spelling wins."""
    names = hdu.columns.names
    return name if name in names else next((n for n in names if n.upper() == name), None)


def believed_tick(time: np.ndarray, stated: float, origin: str) -> float | None:
    """The ``stated`` TIMEDEL, unless the times lie between its ticks as often as on them."""
    if stated <= 0:
        return None
    time = np.sort(time[:100_000])
    following = np.searchsorted(time, time + stated / 4)
    has_next = following < time.size
    steps = (time[following[has_next]] - time[has_next]) / stated
    steps = steps[steps < 100]  # Over more ticks than this, the rounding of TIMEDEL adds up.
    # Of times that know no tick, at least 60 % miss one by this much.
    if steps.size >= 10 and np.mean(np.abs(steps - np.rint(steps)) > 0.2) > 0.4:
        note(f"the times in {origin} are finer than its TIMEDEL of {stated:g} s, which is ignored")
        return None
    return stated
