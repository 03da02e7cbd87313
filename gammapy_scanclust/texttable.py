"""Tables in text files: found among titles and comments, and never guessed where ambiguous."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.time import Time

from .clock import use_installed_leap_seconds
from .notes import warn
from .text import UNKNOWN_LETTER, read_text

_COMMENT = ("#", "%", "//", "!")
_SPREADSHEET_ERROR = re.compile(r'"?#(N/A|[A-Z/0]+[!?]|##+(?=[,;\t]))')
_DECORATION = re.compile(r'"?sep=."?|[-=_|+ ]{3,}|```\w*')
_OPEN_QUOTE = re.compile(r'(^|[,;\t|] *)"[^"]*$')
_CLOSING_QUOTE = re.compile(r'[^"]*" *([,;\t|]|$)')
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_MISSING = {"nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf", "-", "--"}
# A number, a date or a sexagesimal angle, well formed or not.
_VALUE = re.compile(r"[<>+\-\u2212]?\s*([.,]?\d[\d.,:/'+\-\u2212\seEdDTZ]*|\d+[hd] ?\d+m[\d.,s ]*)")
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_DATE_AND_TIME = re.compile(r"(\d{4}-\d\d-\d\d) (\d\d:)")
_COMMA_DECIMAL = re.compile(r"[+\-]?\d+,\d+([eE][+\-]?\d+)?")
_GROUPED = {mark: re.compile(rf"[+\-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_SPACE_GROUPS = re.compile(r"(?<=\d)[ '\u00a0\u202f\u2009](?=\d{3}(\D|$))")
_NAME_AND_UNIT = re.compile(r"(.*?)\s*[\[(]([^\[\]()]*)[\])]")
# The delimiter is judged on this many lines from the end, away from any title.
_JUDGED_LINES = 200


def _is_value(field: str) -> bool:
    return bool(_VALUE.fullmatch(field)) or field.lower() in _MISSING


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = _DATE_AND_TIME.sub(r"\1T\2", line).replace("\t", " ").strip()
    if '"' in line:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = [f for f in line.split(" ") if f] if delimiter == " " else line.split(delimiter)
    return [field.strip() for field in fields]


def _delimiter(lines: list[str]) -> str:
    judged = lines[-_JUDGED_LINES:]
    unquoted = [re.sub(r'"[^"]*"', "x", line) for line in judged]
    for delimiter in ";\t|,":
        # Tabs before or after a lone value only indent it.
        if 2 * sum(delimiter in line.strip() for line in unquoted) <= len(judged):
            continue
        if delimiter != ",":
            return delimiter
        words = [line.split() for line in unquoted if "," in line]
        pairs = all(_COMMA_DECIMAL.fullmatch(w) for row in words for w in row if "," in w)
        # Decimal commas: between spaces, or in one column under a heading of one field.
        one_heading = any("," not in line and not _is_value(line.strip()) for line in lines[:20])
        if not (pairs and (len(words[-1]) > 1 or one_heading)):
            return ","
    return " "


@dataclass
class TextTable:
    """The cells of a text table. ``names`` is empty where it has no heading."""

    path: Path
    names: list[str]
    units: list[str]
    rows: list[list[str]]
    line_numbers: list[int]

    @property
    def width(self) -> int:
        return len(self.names) or min(map(len, self.rows), default=0)

    def find(self, *aliases: str) -> int | None:
        """The column with the first of these names that is present, in any letter case."""
        return find_name(self.names, aliases, self.path)

    def require(self, *aliases: str) -> int:
        if (index := self.find(*aliases)) is None:
            found = ", ".join(self.names) or "no heading"
            raise ValueError(f"{self.path} has no column {aliases[0]} (it has: {found})")
        return index

    def _fail(self, row: int, column: int, cause: str) -> ValueError:
        name = self.names[column] if self.names else column + 1
        cell = self.rows[row][column][:60]
        return ValueError(
            f"{self.path}, line {self.line_numbers[row]}, column {name}: {cell!r} {cause}"
        )

    def strings(self, column: int) -> list[str]:
        cells = [row[column] for row in self.rows]
        for row, cell in enumerate(cells):
            if UNKNOWN_LETTER in cell:
                raise self._fail(row, column, "is in an unknown encoding; save the file as UTF-8")
        return cells

    def holds_dates(self, column: int) -> bool:
        return bool(self.rows) and bool(_ISO.match(self.rows[0][column]))

    def dates(self, column: int) -> Time:
        """ISO 8601 dates, in UTC unless they state an offset."""
        cells = []
        for row, cell in enumerate(self.strings(column)):
            cell = cell.replace(" ", "T", 1).replace(",", ".").removesuffix("Z")
            try:
                date = datetime.fromisoformat(cell.replace(":60", ":59"))  # A leap second is valid.
            except ValueError:
                raise self._fail(row, column, "is not an ISO date") from None
            if date.tzinfo:
                cell = date.astimezone(UTC).replace(tzinfo=None).isoformat()
            cells.append(cell)
        use_installed_leap_seconds()
        return Time(cells, format="isot", scale="utc")

    def _decimal_mark(self, column: int, cells: list[str]) -> str:
        """The column's decimal mark. ``1,234`` alone could be either, so the file must tell."""

        def evidence(values: list[str]) -> set[str]:
            marks = set()
            for value in values:
                present = sorted((m for m in ".," if m in value), key=value.rfind)
                if len(present) == 1 and _GROUPED[present[0]].fullmatch(value):
                    if value.count(present[0]) > 1:
                        marks.add(".,".replace(present[0], ""))
                elif present and _VALUE.fullmatch(value):
                    marks.add(present[-1])
            return marks

        marks = evidence(cells) or evidence([c for row in self.rows[:1000] for c in row])
        commas = [row for row, cell in enumerate(cells) if "," in cell]
        if len(marks) == 1 or not commas:
            return marks.pop() if len(marks) == 1 else "."
        cause = "mixes decimal commas with decimal points" if marks else "is ambiguous"
        raise self._fail(commas[0], column, f"{cause}; write numbers like 1234.5")

    def numbers(self, column: int) -> np.ndarray:
        """Finite numbers, with a decimal point or comma."""
        cells = [row[column] for row in self.rows]
        try:
            values = np.array(cells, float)
            # Where other columns have decimal commas, a point may group thousands.
            if np.isfinite(values).all() and not any("," in c for r in self.rows[:1000] for c in r):
                return values
        except ValueError:
            pass
        cells = [_SPACE_GROUPS.sub("", cell).replace("\u2212", "-") for cell in cells]
        decimal = self._decimal_mark(column, cells)
        grouping = ".,".replace(decimal, "")
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            whole, mark, fraction = cell.partition(decimal)
            if _GROUPED[grouping].fullmatch(whole):
                whole = whole.replace(grouping, "")
            try:
                text = f"{whole}{'.' if mark else ''}{fraction}"
                values[row] = np.nan if grouping in whole else float(text.lower().replace("d", "e"))
            except ValueError:
                values[row] = np.nan
            if not np.isfinite(values[row]):
                is_date = re.match(r"\d+[/. ]\w+[/. ]\d+", cell)
                raise self._fail(
                    row, column, "is not an ISO 8601 date" if is_date else "is not a finite number"
                )
        return values

    def numbers_or_nan(self, column: int, strip: str = "") -> np.ndarray:
        """As `numbers`, less the characters ``strip``, and NaN where a cell is marked as empty."""
        cells = [row[column].strip(strip) for row in self.rows]
        empty = np.array([not cell or cell.lower() in _MISSING for cell in cells], bool)
        rows = [
            [*row[:column], "0" if gap else cell, *row[column + 1 :]]
            for row, cell, gap in zip(self.rows, cells, empty, strict=True)
        ]
        return np.where(empty, np.nan, replace(self, rows=rows).numbers(column))

    def quantity(self, column: int, unit: str) -> np.ndarray:
        """Numbers in ``unit``, converted from the unit in the heading if it states one."""
        stated = self.units[column] if self.units else ""
        try:
            factor = 1.0 if stated.lower() in ("", unit.lower()) else u.Unit(stated).to(unit)
        except ValueError:
            raise ValueError(
                f"{self.path}: column {self.names[column]} is in {stated!r}, not a unit like {unit}"
            ) from None
        return self.numbers(column) * factor


def find_name(names: list[str], aliases: tuple[str, ...], origin: object) -> int | None:
    """The index of the first alias among ``names``, whatever the case and punctuation."""
    keys = [re.sub(r"[\W_]", "", name).lower() for name in names]
    for alias in aliases:
        key = re.sub(r"[\W_]", "", alias).lower()
        if keys.count(key) > 1:
            raise ValueError(f"{origin} has more than one column named {alias}")
        if key in keys:
            return keys.index(key)
    return None


def _is_unit_row(fields: list[str]) -> bool:
    texts = [field.strip("[]()-") for field in fields]
    units = (u.Unit(text, parse_strict="silent") for text in texts)
    known = not any(isinstance(unit, u.UnrecognizedUnit) for unit in units)
    return known and len(fields) > 1 and not any(map(_is_value, texts))


def _heading(fields: list[str], unit_row: list[str] | None) -> tuple[list[str], list[str]]:
    matches = [_NAME_AND_UNIT.fullmatch(field) for field in fields]
    names = [m[1] if m else field for m, field in zip(matches, fields, strict=True)]
    if unit_row:
        return names, [unit.strip("[]()-") for unit in unit_row]
    return names, [m[2].strip() if m else "" for m in matches]


def _content_lines(text: str) -> tuple[list[int], list[str], list[tuple[int, str]]]:
    """Numbers and text of the lines that hold something, and the comments with their numbers."""
    numbers, lines, comments = [], [], []
    raw = text.split("\n")
    for index, line in enumerate(raw):
        bare = line.strip()
        if bare.lstrip('"').startswith(_COMMENT) and not _SPREADSHEET_ERROR.match(bare):
            comments.append((index + 1, bare.lstrip("#%/! ")))
        elif bare.strip(',;|\t "') and not _DECORATION.fullmatch(bare):
            if line.count('"') % 2 and _OPEN_QUOTE.search(line):  # A line break within a field.
                following = range(index + 1, min(index + 20, len(raw)))
                end = next((i for i in following if '"' in raw[i]), index)
                if end > index and _CLOSING_QUOTE.match(raw[end]):
                    line = " ".join(raw[index : end + 1])
                    raw[index + 1 : end + 1] = [""] * (end - index)
            numbers.append(index + 1)
            lines.append(line)
    return numbers, lines, comments


def read_table(path: Path, ragged: bool = False) -> TextTable:
    """Read a table separated by commas, semicolons, tabs, bars or spaces.

    With ``ragged``, rows may have one field more or less than most rows have.
    """
    numbers, lines, comments = _content_lines(read_text(path))
    if not lines:
        return TextTable(path, [], [], [], [])
    delimiter = _delimiter(lines)
    try:
        rows = [_split(line, delimiter) for line in lines]
    except csv.Error as error:
        raise ValueError(f"{path} is not a table: {error}") from None
    if delimiter == " " and all(len(row) == 1 for row in rows[-_JUDGED_LINES:][-2:]):
        # One column: its heading and any title may hold spaces.
        rows = [r if any(map(_is_value, r[:1])) else [" ".join(r)] for r in rows[:50]] + rows[50:]

    # A delimiter at the end of every row adds no column.
    judged = rows[-_JUDGED_LINES:][::-1]
    width = Counter(map(len, judged)).most_common(1)[0][0]
    while width > 1 and not any(row[width - 1] for row in rows if len(row) >= width):
        width -= 1
    rows = [row[:width] if not any(row[width:]) else row for row in rows]

    if len(rows) > 1 and len(rows[-1]) > 1 and _TOTAL.fullmatch(rows[-1][0]):
        warn(
            f"{path}, line {numbers.pop()}: the row {rows.pop()[0]!r} is not data, and is left out"
        )

    first, heading, unit_row = _find_data(rows, width)
    if heading is None and (above := [c for n, c in comments if n < numbers[0]]):
        commented = _split(above[-1], delimiter)
        if len(commented) == width and not any(map(_is_value, commented)):
            heading = commented
    for row, number in zip(rows[:first], numbers, strict=False):
        if 2 * sum(map(_is_value, row)) > len(row):
            warn(f"{path}, line {number}: taken for a title and left out, though it holds numbers")
    for row, number in zip(rows[first:], numbers[first:], strict=True):
        if abs(len(row) - width) > ragged:
            raise ValueError(f"{path}, line {number}: {len(row)} fields, where most have {width}")
    names, units = _heading(heading, unit_row) if heading else ([], [])
    return TextTable(path, names, units, rows[first:], numbers[first:])


def _find_data(rows: list[list[str]], width: int) -> tuple[int, list[str] | None, list[str] | None]:
    """The index of the first row of data, and the heading and row of units above it."""
    words: list[int] = []
    for index, row in enumerate(rows):
        values, filled = sum(map(_is_value, row)), sum(map(bool, row))
        if words and words[-1] == index - 1 and len(row) == width and _is_unit_row(row):
            return index + 1, rows[index - 1], row
        # A table written with its index has no heading over the first column.
        if not values and len(row) == width and 2 * filled > width - (not row[0]):
            words.append(index)
        elif values and (words or 2 * values >= filled):
            break
    else:
        # No numbers at all: a heading with no rows, or with names only.
        words, index = words[:1], len(rows)
    return (words[-1] + 1, rows[words[-1]], None) if words else (index, None, None)
