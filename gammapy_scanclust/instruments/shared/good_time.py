"""The good time and dead time of an OGIP event file, for the whole detector or for each chip."""

import re
from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ...exposure import intervals
from ...exposure.clock import Clock
from ...exposure.intervals import Intervals, RunningTotal
from ...io.ogip import header_number, is_barycentred
from ...notes import note, warn
from .time_frame import TimeFrame

# The columns in which XMM-Newton and Chandra say which chip an event is from.
CHIP_COLUMNS = ("CCDNR", "CCD_ID")
# Keywords that disagree on the livetime by more than this fraction earn a warning.
LIVETIME_TOLERANCE = 0.05


def _referred_chips(header: Mapping[str, Any]) -> dict[str, int | None]:
    """The GTI tables that the data subspace names, with the chip that each is for, if one.

    The subspace is a union of components, one for each chip. ``2DSREF3`` is the third cut of the
    second component, which has the first one's values wherever it states none.
    """
    columns = {key[5:]: str(v).upper() for key, v in header.items() if key.startswith("DSTYP")}
    chip_cut = next((n for n, column in columns.items() if column in CHIP_COLUMNS), None)
    chips: dict[str, int | None] = {}
    for key, table in header.items():
        if (match := re.fullmatch(r"(\d*)DSREF(\d+)", key)) and columns.get(match[2]) == "TIME":
            value = header.get(f"{match[1]}DSVAL{chip_cut}", header.get(f"DSVAL{chip_cut}", ""))
            single = re.fullmatch(r"(\d+)(:\1)?", str(value).strip())
            name = str(table).strip(": ").upper()
            chip = int(single[1]) if single else None
            # A table that several chips refer to is for none in particular.
            chips[name] = chip if chips.get(name, chip) == chip else None
    return chips


def _looks_like_gti(hdu: Any) -> bool:
    """Whether a table with no standard name says that it is good time, or has no name at all."""
    if hdu.header.get("HDUCLAS1") == "GTI" or re.search("GTI|GOOD.?TIME", hdu.name):
        return True
    # A table with a name of its own may as well list the bad times.
    is_nameless = not hdu.name and not hdu.is_image
    return is_nameless and [name.upper() for name in hdu.columns.names] == ["START", "STOP"]


def _gti_tables(hdus: fits.HDUList, events: Any) -> list[tuple[int | None, Any]]:
    """Each table of good time that bears on ``events``, after its chip or None."""
    referred = _referred_chips(events.header)
    tables = []
    for hdu in hdus[1:]:
        names = [hdu.name, str(hdu.header.get("HDUNAME", "")).upper()]
        cited = next((name for name in names[::-1] if name in referred), None)
        if numbered := re.fullmatch(r"(?:STDGTI|GTI)(\d*)", hdu.name):
            chip = hdu.header.get("CCD_ID", int(numbered[1]) if numbered[1] else None)
            if cited and referred[cited] is not None:
                chip = referred[cited]
            elif len(numbered[1]) > 2:
                chip = None  # The number counts XMM-Newton's selections, not its chips.
            tables.append((chip, hdu))
        elif cited:
            tables.append((referred[cited], hdu))
    return tables or [(None, hdu) for hdu in hdus[1:] if _looks_like_gti(hdu)]


def read_gtis(
    hdus: fits.HDUList, path: Path, events: Any, clock: Clock
) -> dict[int | None, Intervals]:
    """The good time of each chip that has its own; under None, that which holds for all."""
    good: dict[int | None, Intervals] = {}
    for chip, hdu in _gti_tables(hdus, events):
        if "TIMEREF" in hdu.header and is_barycentred(hdu.header) != is_barycentred(events.header):
            raise ValueError(
                f"{path} has barycentred times in only one of its events and its {hdu.name} table"
            )
        frame = TimeFrame(hdu, path, events.header, hdus[0].header)
        start, stop = frame.seconds("START", clock), frame.seconds("STOP", clock)
        if np.any(stop < start):
            raise ValueError(f"{path}: GTI row {np.argmax(stop < start)} stops before it starts")
        merged = intervals.union(start[stop > start], stop[stop > start])
        good[chip] = shared_time([merged, good.get(chip, merged)])
    return good


def shared_time(gtis: list[Intervals]) -> Intervals:
    """The time that lies in all of ``gtis``."""
    return reduce(lambda a, b: intervals.intersect(a, b)[:2], gtis)


def live_fraction(
    header: Mapping[str, Any], origin: str, good_seconds: float, chip: int | None = None
) -> float:
    """The share of the good time in which events could be recorded.

    It is DEADC or DTCOR, or else LIVETIME over ONTIME, or else LIVETIME over ``good_seconds``.
    """
    livetime, ontime = (header_number(header, key, origin) for key in ("LIVETIME", "ONTIME"))
    if chip is not None:
        for keys in (f"LIVETI{chip:02d}", f"ONTIME{chip:02d}"), (f"LIVTIME{chip}", f"ONTIME{chip}"):
            chip_livetime, chip_ontime = (header_number(header, key, origin) for key in keys)
            if chip_livetime and chip_ontime:
                livetime, ontime = chip_livetime, chip_ontime
    key = "DEADC" if header.get("DEADC") else "DTCOR"
    stated = header_number(header, key, origin)
    if not stated:
        fraction = livetime / (ontime or good_seconds) if livetime and good_seconds else 1.0
        if fraction > 1.001:
            note(f"LIVETIME in {origin} exceeds its good time, so no dead time is applied")
        return min(fraction, 1.0)
    if not 0 < stated <= 1.001:
        raise ValueError(f"{origin} has {key} = {stated:g}; the live fraction lies within 0 and 1")
    if livetime and ontime and abs(livetime / (stated * ontime) - 1) > LIVETIME_TOLERANCE:
        warn(
            f"{origin}: LIVETIME in the header is {livetime:.1f} s, but ONTIME and {key} give "
            f"{stated * ontime:.1f} s; {key} is used"
        )
    # A file that was cut in time keeps its old keywords, so only a deficit tells of a fault.
    elif livetime and livetime < (1 - LIVETIME_TOLERANCE) * stated * good_seconds and chip is None:
        warn(
            f"{origin}: LIVETIME in the header is {livetime:.1f} s, but the GTIs times {key} give "
            f"{stated * good_seconds:.1f} s, which is used"
        )
    return min(stated, 1.0)


def joint_livetime(
    gtis: list[Intervals], fractions: list[float], counts: np.ndarray
) -> RunningTotal:
    """The livetime of chips with their own good time, live fraction and number of events.

    Each second counts by the share of the steady rate that falls on the chips that were live.
    So a gap in one chip neither loses the others' events nor passes for a dip.
    """
    livetime = np.array([np.sum(stop - start) for start, stop in gtis]) * fractions
    rates = (counts if counts.any() else livetime) / np.where(livetime > 0, livetime, np.inf)
    edges = np.unique(np.concatenate([np.ravel(gti) for gti in gtis]))
    middle = (edges[1:] + edges[:-1]) / 2
    live = np.zeros(middle.size)
    for gti, fraction, rate in zip(gtis, fractions, rates, strict=True):
        live[intervals.contains(gti, middle)] += fraction * rate / rates.sum()
    return RunningTotal(edges[:-1], edges[1:], live * np.diff(edges)).positive()
