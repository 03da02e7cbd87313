"""A catalogue's columns, alike whether it came as FITS, as text, as a Table or as a QTable."""

import re

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..text.heading import name_key
from ..text.numbers import MISSING, parse_unit
from ..text.table import TextTable

# The row of a source that a table does not list.
ABSENT = -1


class Columns:
    """The cells of some ``rows`` of a table, by the name of their column in any letter case.

    A column that is absent reads as empty. So does one that cannot be read, and ``faults`` then
    says why.
    """

    def __init__(self, table: Table | TextTable, rows: np.ndarray, origin: str) -> None:
        self.table = table
        self.rows = rows
        self.origin = origin
        self.names: list[str] = table.names if isinstance(table, TextTable) else table.colnames
        self.faults: list[str] = []
        self._by_key = {name_key(name): index for index, name in enumerate(self.names)}

    def __len__(self) -> int:
        return self.rows.size

    def _index(self, name: str) -> int | None:
        """The index of a column, by its exact name or else by any spelling; None if absent."""
        if name in self.names:
            return self.names.index(name)
        return self._by_key.get(name_key(name))

    def has(self, *names: str) -> bool:
        """Whether all of these columns are present."""
        return all(self._index(name) is not None for name in names)

    def first_of(self, *names: str) -> str:
        """The first of these columns that is present, or else the last."""
        return next((name for name in names if self.has(name)), names[-1])

    def _all_texts(self, index: int) -> list[str]:
        """A column's text in every row of the table; empty if it does not hold text."""
        if isinstance(self.table, TextTable):
            return self.table.strings(index)
        column = self.table.columns[index]
        if getattr(column, "ndim", 0) != 1 or not hasattr(column, "dtype"):
            return [""] * len(self.table)
        if column.dtype.kind not in "SUO":
            return [""] * len(self.table)
        cells = np.ma.asarray(column).tolist()
        return [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells]

    def texts(self, name: str) -> list[str]:
        """The cells as text, which is empty where they have no value."""
        if (index := self._index(name)) is None:
            return [""] * len(self)
        cells = [cell.strip() for cell in self._all_texts(index)]
        cells = ["" if cell.lower() in MISSING else cell for cell in cells]
        return ["" if row == ABSENT else cells[row] for row in self.rows]

    def unit(self, name: str) -> str:
        """The unit that a column states, without the photons that some catalogues count in."""
        if (index := self._index(name)) is None:
            return ""
        if isinstance(self.table, TextTable):
            stated = self.table.units[index]
        else:
            stated = str(getattr(self.table.columns[index], "unit", None) or "")
        stated = re.sub(r"\b(ph|photons?)\b", "", stated).strip()
        return f"1{stated}" if stated.startswith("/") else stated

    def _all_numbers(self, name: str, index: int) -> np.ndarray:
        """A column's numbers in every row of the table, in its own unit, and NaN where masked."""
        if isinstance(self.table, TextTable):
            return self.table.numbers_or_nan(index)
        column = self.table.columns[index]
        if column.ndim != 1:
            raise ValueError(f"{self.origin}: column {name} has several values for each source")
        if column.dtype.kind in "SUO":
            return TextTable.of_cells(self.origin, name, column).numbers_or_nan(0)
        values = np.array(getattr(column, "unmasked", column), float)
        values[np.broadcast_to(getattr(column, "mask", False), values.shape)] = np.nan
        return values

    def _factor(self, name: str, unit: str) -> float:
        """What turns a column's numbers into ``unit``; 1 if either has no unit."""
        if not unit or not (stated := self.unit(name)):
            return 1.0
        parsed = parse_unit(stated)
        if parsed is None or not parsed.is_equivalent(unit):
            raise ValueError(f"{self.origin}: column {name} is in {stated!r}, not like {unit}")
        return float(parsed.to(unit))

    def numbers(self, name: str, unit: str = "", usual_unit: str | None = None) -> np.ndarray:
        """The cells in ``unit``, and NaN where they have no finite value.

        A column that states no unit, as in CSV, is in ``usual_unit``, or else in ``unit``.
        """
        if (index := self._index(name)) is None:
            return np.full(len(self), np.nan)
        try:
            values = self._all_numbers(name, index) * self._factor(name, unit)
        except ValueError as error:
            if str(error) not in self.faults:
                self.faults.append(str(error))
            return np.full(len(self), np.nan)
        if usual_unit and not self.unit(name):
            values = values * u.Unit(usual_unit).to(unit)
        values[~np.isfinite(values)] = np.nan
        return np.append(values, np.nan)[self.rows]  # The last is for the rows that are ABSENT.
