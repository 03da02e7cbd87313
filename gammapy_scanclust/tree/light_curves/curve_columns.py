"""The columns of a binned light curve as plain arrays, in the units that are asked for.

A light curve comes as an Astropy table or as a text file, and either may state units. Every
number of the LAT's formats is read here, so that no unit is overlooked.
"""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy.time import Time

from ...io.text.heading import find_name, listing, names_and_units
from ...io.text.numbers import MISSING, parse_unit
from ...io.text.table import TextTable

TRUE_WORDS = ("true", "t", "yes", "y", "1", "1.0")
FALSE_WORDS = ("false", "f", "no", "n", "0", "0.0")
_PHOTONS = re.compile(r"\b(photons?|ph|counts?|cts?)\b", re.IGNORECASE)
# Astropy writes a unit with brackets of its own, as in "flux [1 / (s cm2)]".
_NAME_AND_NESTED_UNIT = re.compile(r"(?P<name>[\w ]+?) ?[\[(](?P<unit>[^\[\]]*\([^\[\]]*)[\])]")
_ENERGY_UNITS = {"kev": "keV", "mev": "MeV", "gev": "GeV", "tev": "TeV"}


def _conversion_factor(stated: str, wanted: str) -> float | None:
    """What a number in the unit ``stated`` is multiplied by to be in ``wanted``; or None.

    It is None if the two do not convert. Photons have no dimension here. A spreadsheet may have
    changed the letter case.
    """
    as_written = _PHOTONS.sub("ph", stated)
    in_usual_case = re.sub(r"[kmgt]ev", lambda unit: _ENERGY_UNITS[unit[0]], as_written.lower())
    for spelling in (as_written, in_usual_case):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", u.UnitsWarning)  # It frowns on "ph/cm2/s".
            unit = parse_unit(spelling)
        if unit is None:
            continue
        for without_photons in (unit, unit / u.ph):
            if without_photons.is_equivalent(wanted):
                return float(without_photons.to(wanted))
    return None


class CurveColumns:
    """A table's columns, by their names in any letter case. ``origin`` names it in messages."""

    def __init__(self, table: Table | TextTable, origin: str) -> None:
        self.table = table
        self.origin = origin
        if isinstance(table, TextTable):
            names, units = list(table.names), list(table.units)
        else:  # A table that was read from text may still have its units in brackets.
            names, units = names_and_units(table.colnames, None)
        for position, name in enumerate(names):
            if match := _NAME_AND_NESTED_UNIT.fullmatch(name):
                names[position], units[position] = match["name"], match["unit"]
        self.names = names
        self._units_in_heading = units

    def __len__(self) -> int:
        return len(self.table)

    def has(self, *names: str) -> bool:
        """Whether the table has all of these columns."""
        return all(find_name(self.names, (name,), self.origin) is not None for name in names)

    def _position(self, name: str) -> int:
        """The index, from 0, of the column ``name``; an error if the table lacks it."""
        position = find_name(self.names, (name,), self.origin)
        if position is None:
            raise ValueError(f"{self.origin} has no column {name} (it has: {listing(self.names)})")
        return position

    def _as_text(self, name: str) -> tuple[TextTable, int]:
        """A text table that has the column, and the column's number in it."""
        position = self._position(name)
        if isinstance(self.table, TextTable):
            return self.table, position
        return TextTable.of_cells(self.origin, name, self.table.columns[position]), 0

    def stated_unit(self, name: str) -> str:
        """The unit that a column states; empty if it states none."""
        position = self._position(name)
        if isinstance(self.table, Table):
            unit = getattr(self.table.columns[position], "unit", None)
            if unit is not None:
                return str(unit)
        return self._units_in_heading[position]

    def factor(self, name: str, unit: str) -> float:
        """What the column ``name`` is multiplied by to be in ``unit``; 1 if it states no unit."""
        stated = self.stated_unit(name)
        factor = _conversion_factor(stated, unit) if stated else 1.0
        if factor is None:
            raise ValueError(
                f"{self.origin}: column {name} is in {stated!r}, not a unit like {unit}"
            )
        return factor

    def check_units_are_clear(self, names: Sequence[str], unit: str) -> None:
        """Refuse columns of one kind if some state no unit, and others a unit that is not ``unit``.

        Those with none could then be in either.
        """
        present = [name for name in names if self.has(name)]
        bare = [name for name in present if not self.stated_unit(name)]
        unusual = [name for name in present if not np.isclose(self.factor(name, unit), 1.0)]
        if bare and unusual:
            raise ValueError(
                f"{self.origin}: column {unusual[0]} is in {self.stated_unit(unusual[0])!r}, and "
                f"column {bare[0]} states no unit; give each its unit"
            )

    def words(self, name: str) -> list[str]:
        """The cells of a column as text."""
        text, position = self._as_text(name)
        return [cell.strip() for cell in text.cells(position)]

    def numbers(self, name: str, strip: str = "") -> np.ndarray:
        """The numbers of a column in its own unit, read without the characters ``strip``.

        An empty cell is NaN, and so is every row of a column that the table lacks.
        """
        if not self.has(name):
            return np.full(len(self), np.nan)
        if isinstance(self.table, Table):
            column: Any = self.table.columns[self._position(name)]
            if isinstance(column, Time) or column.ndim != 1:
                raise ValueError(f"{self.origin}: column {name} must have one number in each row")
            if column.dtype.kind in "fiub":
                values = np.asarray(column, float)
                return np.where(getattr(column, "mask", False), np.nan, values)
        text, position = self._as_text(name)
        return text.numbers_or_nan(position, strip)

    def in_unit(self, name: str, unit: str) -> np.ndarray:
        """The numbers of a column, converted to ``unit``; as they are if it states no unit.

        An empty cell is NaN, and so is every row of a column that the table lacks.
        """
        factor = self.factor(name, unit) if self.has(name) else 1.0
        return factor * self.numbers(name)

    def mission_times(self, name: str) -> np.ndarray:
        """A column of the LAT's mission elapsed time (MET), or of Astropy times, in MET seconds."""
        # The instruments import Gammapy, which takes seconds that a plot of `scan` need not wait.
        from ...instruments.lat.photons import MET

        position = self._position(name)
        if isinstance(self.table, Table) and isinstance(self.table.columns[position], Time):
            return MET.seconds(self.table.columns[position], name)
        seconds = self.in_unit(name, "s")
        if not np.isfinite(seconds).all():
            text, position = self._as_text(name)
            raise text.error(int(np.argmin(np.isfinite(seconds))), position, "is not a time")
        return seconds

    def flags(self, name: str, default: bool) -> np.ndarray:
        """A column of true and false. An empty cell, or a missing column, gives ``default``."""
        flags = np.full(len(self), default)
        if not self.has(name):
            return flags
        text, position = self._as_text(name)
        for row, cell in enumerate(text.cells(position)):
            word = cell.strip().lower()
            if word in TRUE_WORDS or word in FALSE_WORDS:
                flags[row] = word in TRUE_WORDS
            elif word and word not in MISSING:
                raise text.error(row, position, "is neither True nor False")
        return flags
