"""One column of numbers or times from a file, for ``scanclust scan``."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time, TimeDelta

from ..io.fits import is_fits, open_fits
from ..io.ogip import column_name, event_table
from ..io.paths import is_list_of_files
from ..io.tables import hdu_class, main_tables, read_any_table
from ..io.text.heading import find_name, listing, name_key
from ..io.text.numbers import parse_unit
from ..io.text.table import TextTable, is_date_heading
from ..notes import recording, warn
from ..utils.checks import finite_floats
from .column_remarks import remark_on_exposure, remark_on_other_columns, remark_on_time_scale

USUAL_NAMES = (
    "time", "date", "mjd", "met", "t", "x", "datetime", "timestamp",
    "date_obs", "arrival_time", "jd", "utc",
)  # fmt: skip
_TIME_OF_DAY_NAMES = ("time", "timeobs", "ut", "utc", "timeut", "timeutc")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")
_LAST_HHMMSS = 240_000
# What numbers in a column of dates may be, by the range that they lie in.
_DAY_COUNTS = (
    (1000, 2200, "decimal years"),
    (15_000, 80_000, "MJD, or a spreadsheet's serial days, which are MJD - 15018"),
    (2.3e6, 2.6e6, "Julian dates"),
    (1e7, 3e7, "YYYYMMDD, whose months are not evenly spaced"),
)


def _choose(names: list[str], width: int, column: str | None, path: Path) -> int:
    """The index of the ``column``, given by name or by number from 1, or else of the usual one."""
    present = listing(names) if names else f"{width} columns with no heading"
    if column is None:
        # Beside a y, an x is a place on a detector.
        usual = tuple(n for n in USUAL_NAMES if n != "x" or "Y" not in names)
        index = 0 if width == 1 else find_name(names, usual, path)
        if index is None:
            raise ValueError(f"{path} has {present}: say which to scan with --column")
        return index
    index = names.index(column) if names.count(column) == 1 else find_name(names, (column,), path)
    if index is None and column.isdecimal() and 1 <= int(column) <= width:
        index = int(column) - 1
    if index is None:
        raise ValueError(f"{path} has no column {column} (it has: {present})")
    return index


def _remark_on_numeric_dates(values: np.ndarray, heading: str, path: Path | str) -> None:
    """Warn that a column headed like dates holds numbers, and say what they may be."""
    low, high = values.min(), values.max()
    guesses = [f"; they look like {what}" for a, b, what in _DAY_COUNTS if a <= low and high <= b]
    warn(
        f"{path}: column {heading!r} holds numbers, not calendar dates{''.join(guesses)}. They are "
        "scanned as plain numbers, and the results are in the same unit"
    )


def _with_time_of_day(table: TextTable, index: int) -> TextTable | None:
    """The days and the times of day as one column, if the table has them in two."""

    def holds_times_of_day(column: int) -> bool:
        return any(map(_TIME_OF_DAY.match, table.cells(column)))

    times_of_day = [i for i, name in enumerate(table.names) if name_key(name) in _TIME_OF_DAY_NAMES]
    days = [i for i, name in enumerate(table.names) if is_date_heading(name)]
    if index in times_of_day and len(days) == 1:
        day = days[0]
        times_of_day = [index]
    elif index in days:
        day = index
    else:
        return None
    times_of_day = [column for column in times_of_day if holds_times_of_day(column)]
    if not times_of_day or any(":" in cell for cell in table.cells(day)):
        return None
    return table.joined(day, times_of_day[0])


def _remark_on_unused_days(table: TextTable, index: int, values: np.ndarray) -> None:
    """Warn if numbers may be times of day, such as 0.75 or 1808, whose days are beside them."""
    is_time_of_day = bool(table.names) and name_key(table.names[index]) in _TIME_OF_DAY_NAMES
    if not is_time_of_day or values.min() < 0 or values.max() > _LAST_HHMMSS:
        return
    for column, name in enumerate(table.names):
        is_day = is_date_heading(name) or name_key(name) in ("mjd", "jd", "day", "doy")
        if is_day and any(a != b for a, b in pairwise(table.cells(column))):
            time = table.names[index]
            warn(
                f"{table.path}: column {time!r} is scanned as plain numbers, and {name!r} is not "
                f"used. For times of day, write them like 18:08:30; otherwise say --column {time}"
            )
            return


def _from_text(table: TextTable, index: int) -> Any:
    """The column at ``index`` of a text table, as a Time if it holds dates, or else as numbers."""
    if (joined := _with_time_of_day(table, index)) is not None:
        return joined.dates(0)
    if table.holds_dates(index):
        return table.dates(index)
    values = table.numbers(index)
    if is_date_heading(table.heading(index)):
        _remark_on_numeric_dates(values, table.heading(index), table.path)
    elif values.min() > 1e7 and table.count_compact_dates(index) == len(table):
        warn(
            f"{table.path}: the values look like YYYYMMDD, but are scanned as plain numbers. "
            "If they are dates, head the column 'date'"
        )
    return values


def _table_with(hdus: fits.HDUList, column: str | None) -> Any:
    """The file's main table, unless only events under a name of their own have the ``column``."""
    main = main_tables(hdus)[0]
    events = event_table(hdus)
    name = (column or "TIME").upper()
    if events is not None and column_name(events, name) and not column_name(main, name):
        return events
    return main


def _read_table(path: Path, column: str | None, native_times: bool = False) -> Any:
    """The table of a file in which to look for the ``column``."""
    if is_list_of_files(path):
        raise ValueError(f"{path} is a list of files, and 'scan' reads one; use 'scanclust run'")
    if is_fits(path):
        with open_fits(path) as hdus:
            if main_tables(hdus) and (hdu := _table_with(hdus, column)) is not main_tables(hdus)[0]:
                return Table.read(
                    hdu, unit_parse_strict="silent", astropy_native=native_times
                ).copy()
    return read_any_table(path, native_times)


def _is_time(name: str) -> bool:
    """Whether a column has one of the usual names of times."""
    return name_key(name) in map(name_key, USUAL_NAMES)


def _remark_on_fits(path: Path, name: str) -> None:
    """Warn of what the file says about its times, and a scan of one column cannot heed."""
    with open_fits(path) as hdus:
        table = _table_with(hdus, name)
        gtis = [h for h in hdus[1:] if "GTI" in h.name or hdu_class(h) == "GTI"]
        if "SC_DATA" not in hdus and any(gti.header.get("NAXIS2", 0) > 1 for gti in gtis):
            warn(f"{path.name} has gaps in its GTIs, which 'scan' ignores; use 'scanclust run'")
        if _is_time(name):
            remark_on_exposure({**hdus[0].header, **table.header}, table.columns.names, path)
        if name.upper() != "TIME":
            return
        columns = {column.upper() for column in table.columns.names}
        if hdu_class(table).startswith("LIGHT") or columns & {"RATE", "COUNTS"}:
            warn(f"{path.name} is a binned light curve, but 'scan' takes each row for one event")
        keys = [key for key in ("TIMEZERO", "TIMEZERI", "TIMEZERF") if table.header.get(key)]
        if keys:
            stated = " and ".join(f"{key} = {table.header[key]}" for key in keys)
            warn(f"{path.name} has {stated}, which 'scan' does not add; use 'scanclust run'")


def _from_table(table: Table, index: int, path: Path) -> Any:
    """The column at ``index`` of a FITS or ECSV table, as times or as numbers with their unit."""
    values = table.columns[index]
    name = table.colnames[index]
    if is_fits(path):
        _remark_on_fits(path, name)
        if values.shape[1:] == (2,):  # The FITS standard splits a precise time in two.
            values = _read_table(path, name, native_times=True).columns[index]
    else:
        remark_on_other_columns(table.colnames, index, path)
        if _is_time(name):
            remark_on_exposure(table.meta, table.colnames, path)
    if isinstance(values, Time | TimeDelta):
        return values
    if getattr(values, "dtype", np.dtype(object)).kind not in "fiuSU" or values.ndim != 1:
        raise ValueError(f"{path}: column {name} does not hold one number or date in each row")
    if values.dtype.kind in "SU":
        return _from_text(TextTable.of_cells(path, name, values), 0)
    numbers = finite_floats(f"column {name} of {path}", values)
    if is_date_heading(name) and numbers.size:
        if numbers.min() > 1e7 and np.all(numbers % 1 == 0):
            return _from_text(TextTable.of_cells(path, name, numbers.astype(np.int64)), 0)
        _remark_on_numeric_dates(numbers, name, path)
    if values.unit is not None and parse_unit(str(values.unit)) != values.unit:
        # Astropy cannot compute with a unit that it did not recognise, such as "sec".
        values.unit = parse_unit(str(values.unit))
    return values


def read_column(path: Path, column: str | None) -> Any:
    """The values, as an array, a column with a unit, or a Time."""
    table = _read_table(path, column)
    if not len(table):
        raise ValueError(f"{path} holds no values")
    if not isinstance(table, TextTable):
        return _from_table(table, _choose(table.colnames, len(table.colnames), column, path), path)
    if table.may_be_decimals:
        doubt = f"{path} has 2 columns with no heading, or one with decimal commas"
        if column is None:
            raise ValueError(
                f"{doubt}. For two, say which to scan with --column; for one, put a heading "
                "such as 'time' above it"
            )
        warn(f"{doubt}. It was read as two; if it is one, put a heading such as 'time' above it")
    index = _choose(table.names, table.width, column, path)
    values = _from_text(table, index)
    remark_on_other_columns(table.names, index, path)
    # AGILE's photon files have no heading, and their first column is the time.
    is_time = _is_time(table.names[index]) if table.names else index == 0
    if is_time:
        remark_on_exposure({}, table.names, path)
    if isinstance(values, Time):
        remark_on_time_scale(table.preamble, path)
    elif column is None:
        _remark_on_unused_days(table, index, values)
    return values


def read_weights(path: Path, column: str) -> Any:
    """The numbers in one column."""
    with recording(quiet=True):  # Reading the values has given the file's warnings.
        table = _read_table(path, column)
    if isinstance(table, TextTable):
        return table.numbers(_choose(table.names, table.width, column, path))
    return table.columns[_choose(table.colnames, len(table.colnames), column, path)]
