"""Tables in text files: found among titles and comments, and never guessed where ambiguous."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.time import Time

from ...notes import warn
from .dates import COMPACT_DATE, looks_like_date, parse_dates, shape_of
from .encoding import UNKNOWN_LETTER, decode_file, warn_of_code_page
from .heading import find_name, listing, names_and_units
from .layout import HeadingTest, find_layout
from .lines import Block, in_blocks
from .numbers import MISSING, CellError, decimal_marks, parse_numbers, parse_unit
from .rows import Batch, RowReader

__all__ = ["NamedRows", "TextTable", "find_name", "is_date_heading", "read_table", "table_of"]

_DATE_HEADING = re.compile(r"(?<!candi)date|datum|fecha|y{4}-?mm-?dd", re.IGNORECASE)
_SCALE = re.compile(r"(?<![A-Za-z])(TT|TAI|TDB)(?![A-Za-z])", re.IGNORECASE)
_LOCAL_TIME = re.compile(r"(?i:local)|(UTC?|GMT) ?[+-]\d|(?<![A-Z])([A-Z]{1,2}[SD]T|[CEW]ET)\b")
_ROWS_IN_BATCH = 50_000


def is_date_heading(name: str) -> bool:
    """Whether a column of this name should hold dates."""
    return bool(_DATE_HEADING.search(name))


class NamedRows(NamedTuple):
    """How to know the heading of a list of named things, and its column of names."""

    is_heading: HeadingTest
    find_names: Callable[[list[str]], int | None]


@dataclass
class TextTable:
    """The cells of a text table. ``names`` is empty where it has no heading."""

    path: Path | str
    names: list[str]
    units: list[str]
    width: int
    batches: list[Batch] = field(repr=False)
    # The titles and comments above the rows.
    preamble: str = field(default="", repr=False)
    # Whether the file is not Unicode, and was read as Windows-1252.
    code_page_assumed: bool = False
    # Whether its two columns, which have no heading, could be one with decimal commas.
    may_be_decimals: bool = False
    row_word: str = "line"

    @classmethod
    def of_cells(cls, origin: Path | str, name: str, cells: Iterable[object]) -> "TextTable":
        """One column of strings from a table of another kind, to be read as those in text are."""
        texts = [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells]
        batches = []
        for start in range(0, len(texts), _ROWS_IN_BATCH):
            part = [text.replace("\n", " ") for text in texts[start : start + _ROWS_IN_BATCH]]
            batches.append(Batch("\n".join(part), 1, range(start + 1, start + 1 + len(part))))
        return cls(origin, [name], [""], 1, batches, row_word="row")

    def __len__(self) -> int:
        return sum(len(batch.line_numbers) for batch in self.batches)

    @property
    def rows(self) -> list[list[str]]:
        """Every cell, row by row."""
        return [list(row) for row in zip(*map(self.cells, range(self.width)), strict=True)]

    def find(self, *aliases: str) -> int | None:
        """The column with the first of these names that is present, in any letter case."""
        return find_name(self.names, aliases, self.path)

    def require(self, *aliases: str) -> int:
        """As `find`, but a missing column is an error."""
        if (index := self.find(*aliases)) is None:
            present = listing(self.names)
            raise ValueError(f"{self.path} has no column {aliases[0]} (it has: {present})")
        return index

    def heading(self, column: int) -> str:
        """The name of a column and its unit, as far as it has them."""
        return f"{self.names[column]} {self.units[column]}".strip() if self.names else ""

    def error(self, row: int, column: int, cause: object) -> ValueError:
        """An error that names the file, line, column and cell, followed by ``cause``."""
        for batch in self.batches:
            if row < len(batch.line_numbers):
                break
            row -= len(batch.line_numbers)
        has_name = bool(self.names) and self.names[column] != ""
        name = self.names[column] if has_name else column + 1
        return ValueError(
            f"{self.path}, {self.row_word} {batch.line_numbers[row]}, column {name}: "
            f"{batch.column(column)[row][:60]!r} {cause}"
        )

    def in_batches(self, column: int) -> Iterator[list[str]]:
        """The cells of a column, a few at a time."""
        return (batch.column(column) for batch in self.batches)

    def cells(self, column: int) -> Iterator[str]:
        """The cells of a column, one at a time."""
        return (cell for cells in self.in_batches(column) for cell in cells)

    def joined(self, *columns: int) -> "TextTable":
        """A table whose one column has the cells of these, with spaces between them."""
        batches = []
        for batch in self.batches:
            rows = zip(*map(batch.column, columns), strict=True)
            batches.append(Batch("\n".join(map(" ".join, rows)), 1, batch.line_numbers))
        name = " ".join(self.heading(column) for column in columns)
        return replace(self, names=[name], units=[""], width=1, batches=batches)

    def strings(self, column: int) -> list[str]:
        """The cells of a column, with a warning if their letters rest on a guessed code page."""
        cells = list(self.cells(column))
        for row, cell in enumerate(cells):
            if UNKNOWN_LETTER in cell:
                raise self.error(row, column, "is in an unknown encoding; save the file as UTF-8")
        if self.code_page_assumed and (cell := next((c for c in cells if not c.isascii()), "")):
            warn_of_code_page(str(self.path), cell)
        return cells

    def count_compact_dates(self, column: int) -> int:
        """The number of cells that could be dates of the form YYYYMMDD."""
        return sum(len(COMPACT_DATE.findall("\n".join(c))) for c in self.in_batches(column))

    def holds_dates(self, column: int) -> bool:
        """Whether most cells are dates. YYYYMMDD counts only under a heading like "date"."""
        count = 0
        for cells in self.in_batches(column):
            shapes = Counter(shape_of("\n".join(cells)).split("\n"))
            count += sum(n for shape, n in shapes.items() if looks_like_date(shape))
        if 2 * count < len(self) and is_date_heading(self.heading(column)):
            count += self.count_compact_dates(column)
        return 2 * count >= len(self) > 0

    def dates(self, column: int) -> Time:
        """Dates, in UTC unless they or their heading state a time scale, or they an offset."""
        heading = self.heading(column)
        if _LOCAL_TIME.search(heading):
            warn(f"{self.path}: dates with no offset were read as UTC, though headed {heading!r}")
        scale = match[0].lower() if (match := _SCALE.search(heading)) else "utc"
        try:
            return parse_dates(lambda: self.in_batches(column), scale)
        except CellError as error:
            raise self.error(error.index, column, error) from None

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return decimal_marks(batch.cells for batch in self.batches)

    def _decimal_mark(self, column: int) -> str:
        """The column's decimal mark. ``1,234`` alone could be either, so the file must tell."""
        if not any("," in batch.cells for batch in self.batches):
            return "."
        marks = decimal_marks(map("\n".join, self.in_batches(column))) or self._decimal_marks
        if len(marks) == 1:
            return next(iter(marks))
        row = next((row for row, cell in enumerate(self.cells(column)) if "," in cell), None)
        if row is None:
            return "."
        cause = "mixes decimal commas with decimal points" if marks else "is ambiguous"
        raise self.error(row, column, f"{cause}; write numbers like 1234.5")

    def numbers(self, column: int) -> np.ndarray:
        """Finite numbers, with a decimal point or comma."""
        decimal = self._decimal_mark(column)
        values = np.empty(len(self))
        done = 0
        for cells in self.in_batches(column):
            try:
                values[done : done + len(cells)] = parse_numbers(cells, decimal)
            except CellError as error:
                raise self.error(done + error.index, column, error) from None
            done += len(cells)
        return values

    def numbers_or_nan(self, column: int, strip: str = "") -> np.ndarray:
        """As `numbers`, less the characters ``strip``, and NaN where a cell is marked as empty."""
        batches = []
        empty = [np.zeros(0, bool)]
        for batch in self.batches:
            cells = batch.cells.split("\n")
            stripped = [cell.strip(strip) for cell in batch.column(column)]
            gaps = [not cell or cell.lower() in MISSING for cell in stripped]
            cells[column :: batch.stride] = [
                "0" if g else c for c, g in zip(stripped, gaps, strict=True)
            ]
            batches.append(batch._replace(cells="\n".join(cells)))
            empty.append(np.array(gaps))
        values = replace(self, batches=batches).numbers(column)
        values[np.concatenate(empty)] = np.nan
        return values

    def quantity(self, column: int, unit: str) -> np.ndarray:
        """Numbers in ``unit``, converted from the unit in the heading if it states one."""
        stated = self.units[column] if self.units else ""
        # These name the frame that is assumed anyway.
        bare = re.sub(r"(?i)J2000(\.0)?|ICRS", "", stated).strip(" ,;")
        parsed = parse_unit(unit if bare.lower() in ("", unit.lower()) else bare)
        if parsed is None or not parsed.is_equivalent(unit):
            raise ValueError(
                f"{self.path}: column {self.names[column]} is in {stated!r}, not a unit like {unit}"
            )
        values = self.numbers(column)
        values *= parsed.to(unit)
        return values


def table_of(
    blocks: list[Block],
    path: Path,
    code_page_assumed: bool,
    ragged: bool = False,
    named: NamedRows | None = None,
) -> TextTable:
    """The table in the lines of a file; see `read_table`. ``blocks`` is emptied."""
    try:
        layout = find_layout(blocks, path, ragged, named.is_heading if named else None)
        names, units = names_and_units(layout.heading[: layout.width], layout.unit_row)
        preamble = "\n".join(
            "\n".join(block.split("\n")[: layout.first_line - start])
            for start, block in blocks
            if start < layout.first_line
        )
        reader = RowReader(path, layout, ragged, named.find_names(names) if named else None)
        batches = reader.read(blocks)
    except csv.Error as error:
        raise ValueError(f"{path} is not a table: {error}") from None
    width = len(names) or (reader.narrowest if batches else 0)
    return TextTable(
        path, names, units, width, batches, preamble, code_page_assumed, layout.may_be_decimals
    )


def read_table(path: Path, ragged: bool = False) -> TextTable:
    """Read a table separated by commas, semicolons, tabs, bars or spaces.

    With ``ragged``, rows may have one field more or less than most rows have.
    """
    text, code_page_assumed = decode_file(path)
    blocks = in_blocks(text, path)
    del text
    return table_of(blocks, path, code_page_assumed, ragged)
