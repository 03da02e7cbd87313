"""Warnings of what a table says about its times, and a scan of one column cannot heed."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..instruments.shared.guards import is_drift_scan
from ..io.ogip import keyword
from ..io.text.heading import name_key
from ..notes import warn

# Columns that change the meaning of the times beside them, and what to do about each.
_MEANINGFUL = {
    r"ampm|meridiem": "write the hours from 0 to 23",
    r"tz|timezone|zone|utcoffset": "put the offset after each time, as in 18:08:30+09:00",
    r"timesys|timescale": "dates are read as UTC",
    r"counts?|rate|flux|nevents": "each row is taken for one event, so bins cannot be scanned",
}
# Columns by which the events of an instrument that sweeps the sky are known without a header.
_LAT_COLUMNS = {"eventclass", "earthazimuthangle", "conversiontype", "zenithangle"}
_AGILE_COLUMNS = {"evstatus", "phearth"}
_OTHER_SCALE = re.compile(r"(?i)\btime ?(?:sys|system|scale)\b\W*(TT|TAI|TDB|GPS|TCB|TCG)\b")


def remark_on_other_columns(names: list[str], index: int, path: Path | str) -> None:
    """Warn of each column, beside the one at ``index``, that bears on the times."""
    for name in names[:index] + names[index + 1 :]:
        for pattern, advice in _MEANINGFUL.items():
            if re.fullmatch(pattern, name_key(name)):
                warn(f"{path}: column {name!r} is not used; {advice}")


def _uneven_exposure(header: Mapping[str, Any], names: list[str], path: Path) -> tuple[str, str]:
    """What makes these events' exposure far from flat, and the option that allows for it."""
    keys, instrument = set(map(name_key, names)), keyword(header, "INSTRUME")
    if is_drift_scan(header):
        return "a drift scan, whose exposure changes with each transit", "--exposure field"
    if keyword(header, "TELESCOP") == "AGILE" or keys & _AGILE_COLUMNS or ".ph" in path.suffixes:
        return "AGILE, whose exposure changes with each orbit", "--exposure and the .ap file"
    # The LAT's low-energy (LLE) events are taken over too short a time for the orbit to show.
    is_lat = instrument == "LAT" or (not instrument and bool(keys & _LAT_COLUMNS))
    if is_lat and "LLE" not in keyword(header, "DATATYPE"):
        options = "--spacecraft, or --exposure field"
        return "the Fermi-LAT, whose exposure changes with each orbit", options
    return "", ""


def remark_on_exposure(header: Mapping[str, Any], names: list[str], path: Path) -> None:
    """Warn if the header or the columns' ``names`` show that the exposure is far from flat."""
    origin, options = _uneven_exposure(header, names, path)
    if origin:
        warn(
            f"{path.name} has events of {origin}. 'scan' takes the exposure for flat, so its "
            f"peaks need not be flares; use 'scanclust run' with {options}"
        )


def remark_on_time_scale(preamble: str, path: Path | str) -> None:
    """Warn if the comments above a column of dates state a scale other than UTC."""
    if scale := _OTHER_SCALE.search(preamble):
        warn(f"{path} mentions the time scale {scale[1]}, but its dates are read and shown as UTC")
