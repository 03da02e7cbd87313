"""One column of numbers or times from a file, for ``scanclust scan``."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.time import Time

from ..files import is_fits, open_fits
from ..notes import warn
from ..tables import read_any_table
from ..texttable import TextTable, find_name

USUAL_NAMES = ("time", "date", "mjd", "met", "t", "x", "datetime", "timestamp")


def _choose(names: list[str], width: int, column: str | None, path: Path) -> int:
    listing = ", ".join(names) or f"{width} columns with no heading"
    if column is None:
        index = 0 if width == 1 else find_name(names, USUAL_NAMES, path)
        if index is None:
            raise ValueError(f"{path} has {listing}: say which to scan with --column")
        return index
    index = find_name(names, (column,), path)
    if index is None and column.isdecimal() and 1 <= int(column) <= width:
        index = int(column) - 1
    if index is None:
        raise ValueError(f"{path} has no column {column} (it has: {listing})")
    return index


def read_column(path: Path, column: str | None) -> Any:
    """The values, as an array, a column with a unit, or a Time."""
    table = read_any_table(path)
    if isinstance(table, TextTable):
        if not table.rows:
            raise ValueError(f"{path} holds no values")
        index = _choose(table.names, table.width, column, path)
        return table.dates(index) if table.holds_dates(index) else table.numbers(index)
    if is_fits(path):
        with open_fits(path) as hdus:
            if "SC_DATA" not in hdus and "GTI" in hdus and hdus["GTI"].header["NAXIS2"] > 1:
                warn(f"{path.name} has gaps in its GTIs, which 'scan' ignores; use 'scanclust run'")
    values = table.columns[_choose(table.colnames, len(table.colnames), column, path)]
    if not isinstance(values, Time) and values.dtype.kind in "SU":
        return Time(np.char.replace(np.asarray(values, str), " ", "T"), format="isot", scale="utc")
    return values
