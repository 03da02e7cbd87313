"""The lines of a text table: in blocks that bound the memory, and split into fields."""

import csv
import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from .dates import DATE_PATTERN, looks_like_date
from .numbers import MISSING

# Characters in a block. As lists of strings they take up to 30 times as many bytes.
BLOCK_SIZE = 2**19
LONGEST_LINE = 2**22
# A quote that is not closed within this many lines is taken for a stray one.
_MOST_LINES_IN_FIELD = 20
_BROKEN_FIELD = re.compile(
    r'^(?![#%!]|//)(?:[^"\n]*+"[^"\n]*+")*+(?:[^"\n]*[,;\t|])? *+"'
    rf'(?:(?:[^"\n]|"")*+\n){{1,{_MOST_LINES_IN_FIELD}}}(?:[^"\n]|"")*+" *(?:[,;\t|].*)?$',
    re.MULTILINE,
)
_COMMENT = re.compile(r'\s*"?(?!#(?:N/A|[A-Z/0-9]+[!?]|##+[,;\t]))(?:[#%!]|//)')
# What spreadsheets, Markdown, databases and HEASARC's batch interface put around a table.
_WRAPPING = re.compile(
    r'"?sep=.?"?|```\w*|<END>|Batch(Start|End)|\(\d+ rows?\)|Number of (rows|columns): *\d+', re.I
)
# A number or a sexagesimal angle, well formed or not.
_VALUE = re.compile(
    r"[<>+\-\u2212\u2013]?\s*+(?:[.,]?\d[\d.,:/'\u2019+\-\u2212\seEdDTZ]*+"
    r"|\d[\d.,]*+ ?(?:deg|[hd°º])[\d.,ms'\"\u2032\u2033 ]*+)"
)
_WORD = re.compile(rf'"((?:[^"]|"")*)"(?!\S)|({DATE_PATTERN}(?!\S)|\S+)')
_MAY_HOLD_DATE = re.compile(r"\d:\d|[A-Za-z]{2}")

# The number of a block's first line, and its text.
Block = tuple[int, str]


def _on_one_line(match: re.Match[str]) -> str:
    """A row with line breaks within quotes, as one line."""
    # Empty lines take the place of the breaks, so that later lines keep their numbers.
    return match[0].replace("\n", " ") + "\n" * match[0].count("\n")


def in_blocks(text: str, path: Path) -> list[Block]:
    """Runs of whole lines, each with the number of its first. Quoted line breaks become spaces."""
    blocks = []
    start = 0
    number = 1
    carried = ""  # The lines at the end of the last block in which a quote was still open.
    while start < len(text):
        stop = text.find("\n", start + BLOCK_SIZE)
        stop = len(text) if stop < 0 else stop
        if stop - text.rfind("\n", 0, stop) > LONGEST_LINE:
            line = text.count("\n", 0, stop) + 1
            raise ValueError(
                f"{path}, line {line}: more than {LONGEST_LINE} characters; put a row on each line"
            )
        block = carried + text[start:stop]
        start = stop + 1
        carried = ""
        if '"' in block:
            for _ in range(_MOST_LINES_IN_FIELD):
                block, joined = _BROKEN_FIELD.subn(_on_one_line, block)
                if not joined:
                    break
            cut = block.rfind("\n", 0, block.rfind('"'))
            tail = block[cut + 1 :]
            is_open = tail.count('"') % 2 == 1 and tail.count("\n") < _MOST_LINES_IN_FIELD
            if is_open and start < len(text):
                carried = tail + "\n"
                if cut < 0:
                    continue
                block = block[:cut]
        blocks.append((number, block))
        number += block.count("\n") + 1
    return blocks


def numbered_lines(blocks: list[Block], first: int = 1) -> Iterator[tuple[int, str]]:
    """The lines that are not empty, with their numbers, from the line ``first`` on."""
    for start, block in blocks:
        if start + block.count("\n") >= first:
            numbered = enumerate(block.split("\n"), start)
            yield from ((number, line) for number, line in numbered if line and number >= first)


def is_comment(line: str) -> bool:
    """Whether the line starts with a comment mark. A spreadsheet's ``#REF!`` is none."""
    return bool(_COMMENT.match(line))


def uncommented(line: str) -> str:
    """A comment without its mark."""
    return line.strip(" ").lstrip("#%/! ")


def is_ruler(line: str) -> bool:
    """Whether the line is drawn with dashes or the like."""
    return len(line.strip()) > 2 and not line.strip("-=_|+:;,\t ") and not is_empty(line)


def is_empty(line: str) -> bool:
    """Whether the line has nothing but delimiters."""
    return not line.strip(',;|\t "\f')


def is_filler(line: str) -> bool:
    """Whether the line is empty, or only frames the table."""
    return is_empty(line) or is_ruler(line) or bool(_WRAPPING.fullmatch(line.strip()))


@lru_cache(maxsize=2**14)
def _is_short_value(field: str) -> bool:
    """As `is_value`, remembered, since the same shapes recur in every row."""
    return bool(_VALUE.fullmatch(field)) or field.lower() in MISSING or looks_like_date(field)


def is_value(field: str) -> bool:
    """Whether the field is a number, an angle, a date or a mark for a missing one."""
    return _is_short_value(field) if len(field) < 100 else bool(_VALUE.fullmatch(field))


def split(line: str, delimiter: str) -> list[str]:
    """The fields of a line. The delimiter " " is any run of blanks that is not within a date."""
    if delimiter == " ":
        if '"' not in line and not _MAY_HOLD_DATE.search(line):
            return line.split()
        return [word or quoted.replace('""', '"').strip() for quoted, word in _WORD.findall(line)]
    if '"' not in line:
        return list(map(str.strip, line.split(delimiter)))
    return list(
        map(str.strip, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)))
    )


def filled_width(fields: list[str]) -> int:
    """The number of fields, less the empty ones at the end."""
    width = len(fields)
    while width and not fields[width - 1]:
        width -= 1
    return width
