"""The rows of a text table, checked against its layout and stored compactly."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...notes import warn
from .angles import parse_angle
from .dates import shape_of
from .layout import Layout
from .lines import Block, filled_width, is_comment, is_filler, is_value, split, uncommented

SUMMARY = re.compile(r"(grand |sub-?)?(totals?|sum|mean|average):?", re.IGNORECASE)
# A right ascension and a declination, each in two or three words.
_SPACED_POSITION = re.compile(
    r"(?<!\S)(\d\d? +\d\d? +\d\d?(?:[.,]\d*)?) +([+\-\u2212]?\d\d? +\d\d? +\d\d?(?:[.,]\d*)?)(?!\S)"
    r"|(?<!\S)(\d\d +\d\d(?: +\d\d)?(?:[.,]\d*)?) +([+\-\u2212]\d\d +\d\d(?:[.,]\d*)?)(?!\S)"
)
_CATALOGUE = re.compile(r"\d[A-Z]+|GRB|PKS|TXS")
_NUMBER = re.compile(r"[+\-\u2212]?\d+([.,]\d*)?")


class Batch(NamedTuple):
    """Consecutive rows as one string, with ``stride`` cells to a row and a cell on each line.

    A string for each cell would take 60 bytes, however short the cell.
    """

    cells: str
    stride: int
    line_numbers: Sequence[int] | np.ndarray

    def column(self, index: int) -> list[str]:
        """The cells of one column."""
        cells = self.cells.split("\n")[index :: self.stride]
        return list(map(str.strip, cells))


class _Kind(Enum):
    """What a line needs: skipping, cutting along with its like, or reading on its own."""

    FILLER = auto()
    # Cutting at each delimiter gives the fields, so many lines can be cut at once.
    SIMPLE = auto()
    INTRICATE = auto()


def _doubt_of_position(match: re.Match[str]) -> tuple[bool, bool, int]:
    """A key by which the likeliest match of `_SPACED_POSITION` sorts first.

    Angles of three words come before those of two, then a declination with a sign, and then the
    match that ends last.
    """
    has_three_words = match[1] is not None
    lacks_sign = has_three_words and match[2][0].isdigit()
    return not has_three_words, lacks_sign, -match.end()


@dataclass
class RowReader:
    """Reads the lines below a heading. ``name_column`` holds free text, as in a source list."""

    path: Path
    layout: Layout
    ragged: bool = False
    name_column: int | None = None
    # The fewest fields in any row.
    narrowest: int = field(init=False)
    # For each kind of remark, the first one and their number.
    _remarks: dict[str, tuple[str, int]] = field(default_factory=dict)

    @property
    def _leeway(self) -> int:
        """By how many fields a row may be wider or narrower than the table."""
        return 1 if self.ragged else 0

    def read(self, blocks: list[Block]) -> list[Batch]:
        """All rows. ``blocks`` is emptied on the way, to free its memory."""
        self.narrowest = self.layout.width + self._leeway
        batches = []
        while blocks:
            start, block = blocks.pop(0)
            skipped = max(self.layout.first_line - start, 0)
            lines, shapes = (text.split("\n")[skipped:] for text in (block, shape_of(block)))
            if batch := self._read_block(start + skipped, lines, shapes):
                batches.append(batch)
        for first, count in self._remarks.values():
            warn(first + (f" (and {count - 1} more like it)" if count > 1 else ""))
        return batches

    def _cut(self, text: str) -> list[str]:
        """The cells of any number of simple lines, in one list."""
        text = text.replace('"', "")
        delimiter = self.layout.delimiter
        if delimiter != " ":
            return text.replace("\n", delimiter).split(delimiter)
        return text.split() if self.layout.width > 1 else text.split("\n")

    def _kind(self, shape: str) -> tuple[_Kind, int]:
        """The kind of the lines of this shape, and their number of fields if they are simple."""
        if is_filler(shape):
            return _Kind.FILLER, 0
        if is_comment(shape):
            return (_Kind.INTRICATE if "9" in shape and self.layout.width > 1 else _Kind.FILLER), 0
        fields = split(shape, self.layout.delimiter)
        width = self.layout.width
        simple = (
            filled_width(fields) <= width <= len(fields)
            and any(map(is_value, fields))
            and not SUMMARY.fullmatch(fields[0])
            and list(map(str.strip, self._cut(shape))) == fields
        )
        return (_Kind.SIMPLE, len(fields)) if simple else (_Kind.INTRICATE, 0)

    def _read_block(self, start: int, lines: list[str], shapes: list[str]) -> Batch | None:
        """The rows among ``lines``, whose numbers run from ``start``; None if there are none."""
        kinds = {shape: self._kind(shape) for shape in set(shapes)}
        numbers: Sequence[int] | np.ndarray = range(start, start + len(lines))
        if fillers := {shape for shape, (kind, _) in kinds.items() if kind is _Kind.FILLER}:
            keep = ~np.fromiter(map(fillers.__contains__, shapes), bool, len(shapes))
            lines = list(compress(lines, keep.tolist()))
            numbers = (start + np.flatnonzero(keep)).astype(np.int32)
        if not lines:
            return None
        (kind, stride), *others = set(kinds.values()) - {(_Kind.FILLER, 0)}
        if kind is _Kind.SIMPLE and not others:
            self.narrowest = min(self.narrowest, self.layout.width)
            return Batch("\n".join(self._cut("\n".join(lines))), stride, numbers)
        rows = {
            int(n): self._read_row(int(n), line) for n, line in zip(numbers, lines, strict=True)
        }
        kept = {number: "\n".join(row) for number, row in rows.items() if row}
        if not kept:
            return None
        stride = self.layout.width + self._leeway
        return Batch("\n".join(kept.values()), stride, np.array(list(kept), np.int32))

    def _remark(self, kind: str, number: int, text: str) -> None:
        """Count a remark of this ``kind``. Only the first of each kind is shown in full."""
        first, count = self._remarks.get(kind, (f"{self.path}, line {number}: {text}", 0))
        self._remarks[kind] = first, count + 1

    def _read_row(self, number: int, line: str) -> list[str] | None:
        """The fields of one line, padded to the table's width; None if it holds no data."""
        layout = self.layout
        if is_comment(line) and not self._is_marked_name(number, line):
            return None
        fields = self._fields(line)
        if fields in (layout.heading, layout.unit_row):  # Files were joined end to end.
            return None
        if len(fields) > 1 and SUMMARY.fullmatch(fields[0]) and self.name_column != 0:
            self._remark("total", number, f"the row {fields[0]!r} is not data, and is left out")
            return None
        stride = layout.width + self._leeway
        if len(fields) < layout.width - self._leeway or filled_width(fields) > stride:
            advice = "; put quotes around a name with spaces" if self._has_spaced_names else ""
            raise ValueError(
                f"{self.path}, line {number}: {len(fields)} fields, where the table has "
                f"{layout.width}{advice}"
            )
        if self._has_spaced_names:
            self._check_spaced_name(number, line, fields)
        self.narrowest = min(self.narrowest, len(fields))
        return fields[:stride] + [""] * (stride - len(fields))

    @property
    def _has_spaced_names(self) -> bool:
        """Whether spaces separate the fields, and may also stand within a name."""
        return self.layout.delimiter == " " and self.name_column is not None

    def _fields(self, line: str) -> list[str]:
        """The fields of a line. Between spaces, surplus words go to a position or to the name."""
        fields = split(line, self.layout.delimiter)
        if self.name_column is None or not self._has_spaced_names:
            return fields
        if len(fields) >= self.layout.width + 2:
            # The name may end in a number, so the position is the last run of numbers that fits.
            starts = [m.start() for m in re.finditer(r"(?<!\S)\d", line)]
            matches = [m for start in starts[:100] if (m := _SPACED_POSITION.match(line, start))]
            if matches:
                match = min(matches, key=_doubt_of_position)
                angles = " ".join(f'"{angle}"' for angle in match.groups() if angle)
                fields = split(line[: match.start()] + angles + line[match.end() :], " ")
        first = self.name_column
        words = fields[first : first + len(fields) - self.layout.width + 1]
        # A number with a point or a sign is a surplus column, but for names like 4C +21.35.
        rest = words[2:] if words and _CATALOGUE.fullmatch(words[0]) else words[1:]
        numbers = [word for word in rest if _NUMBER.fullmatch(word) or ":" in word]
        if len(words) < 2 or len(numbers) > 1 or not all(map(str.isdigit, numbers)):
            return fields
        return [*fields[:first], " ".join(words), *fields[first + len(words) :]]

    def _check_spaced_name(self, number: int, line: str, fields: list[str]) -> None:
        """Remark on a name whose last word would also do as a longitude."""
        name, following = [*fields[self.name_column :], ""][:2]
        *words, last = name.split() or [""]
        if not (words and last.isdecimal() and _NUMBER.fullmatch(following)) or f'"{name}"' in line:
            return
        if int(last) <= 360 and parse_angle(following, is_ra=False)[0] <= 90:
            remark = f"the name was taken to be {name!r}; in quotes it is beyond doubt"
            self._remark("name", number, remark)

    def _is_marked_name(self, number: int, line: str) -> bool:
        """Whether a line that starts like a comment is a row. If it could be either, say so."""
        bare = line.strip()
        quoted = bare.startswith('"')
        fields = self._fields(line if quoted else uncommented(line))
        values = sum(map(is_value, fields[1:]))
        fits = filled_width(fields) <= self.layout.width <= len(fields)
        in_words = self.layout.delimiter == " " or not values
        if not fits or (in_words and values < min(2, self.layout.width - 1)):
            return False
        if self.name_column == 0 and (quoted or not re.match(r"[#%!/]+\s", bare)):
            if not quoted:
                self._remark(
                    "kept",
                    number,
                    f"{self._fields(line)[0]!r} was read as a name. To make the line a comment, "
                    f"put a space after the {bare[0]}",
                )
            return True
        self._remark("comment", number, "left out as a comment, though it looks like a row")
        return False
