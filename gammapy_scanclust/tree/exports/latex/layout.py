"""Columns of any length and width as floats that fit the page, and need no package."""

import re
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from string import ascii_lowercase
from typing import NamedTuple

# A float cannot break across pages, and loses what lies below the edge. So many lines of rows,
# with their caption and notes, fit on the shortest page of the standard classes.
MOST_LINES = 25
# The lines of a heading and its rules.
HEADING_LINES = 4
# LaTeX holds back at most 18 floats, and stops at the next.
MOST_WAITING_FLOATS = 8
# An article's 345 pt hold about so many digits of the smallest type, with the least spacing.
MOST_WIDTH, COLUMN_GAP = 100, 0.9
# The macro \flares is set in the largest type that fits. The caption and notes keep their size.
# In the smallest types, stacked errors are nearly as large as their number, and need higher rows.
FITTING = r"""\renewcommand{\arraystretch}{1.2}
\def\iftoolarge#1{\sbox0{\vbox{\flares}}%
  \ifdim\wd0>\linewidth #1\else\ifdim\dimexpr\ht0+\dp0>0.56\textheight #1\fi\fi}
\iftoolarge{\small}\iftoolarge{\tabcolsep=3pt \medmuskip=1mu}\iftoolarge{\footnotesize}%
\iftoolarge{\scriptsize\renewcommand{\arraystretch}{1.4}}\iftoolarge{\tabcolsep=1.5pt}%
\iftoolarge{\tiny\renewcommand{\arraystretch}{1.7}}%
\hbox to\linewidth{\hfil\vbox{\flares}\hfil}"""

# LaTeX leaves no room between a rule and the superscripts or subscripts beside it.
ROOM_AT_RULE = r"\noalign{\vskip2pt}"


class Column(NamedTuple):
    """All of it is LaTeX. A unit may take several lines."""

    title: str
    cells: list[str]
    unit: tuple[str, ...] = ()
    has_words: bool = False


def _width(column: Column) -> float:
    """The width of the column's longest cell, in digits of the smallest type."""

    def of_text(text: str) -> float:
        text = re.sub(r"\\(mathrm|texttt)|_\{-[^}]*\}", "", text).replace(r" \pm ", "+")
        text = re.sub(r"[${}^_]", "", re.sub(r"\\[A-Za-z]+", "+", text))
        narrow, wide = re.findall(r"[.,() filt]", text), re.findall(r"[A-Z<>+&%mw-]", text)
        return len(text) - 0.35 * len(narrow) + 0.7 * len(wide)

    return max(map(of_text, [column.title, *column.unit, *column.cells])) + COLUMN_GAP


def _blocks(columns: Sequence[Column], key: Column | None) -> list[list[Column]]:
    """The columns in groups that fit across the page. Each later group starts with ``key``.

    A table that is too wide parts first between its numbers and its words.
    """
    if sum(map(_width, columns)) <= MOST_WIDTH:
        return [list(columns)]
    blocks = [[columns[0]]]
    for before, column in pairwise(columns):
        is_full = sum(map(_width, [*blocks[-1], column])) > MOST_WIDTH
        if is_full or (column.has_words and not before.has_words and len(blocks) == 1):
            blocks.append([key] if key else [])
        blocks[-1].append(column)
    return blocks


def _tabular(columns: Sequence[Column], rows: range) -> str:
    def line(cells: Sequence[str]) -> str:
        return " & ".join(cells) + r" \\"

    rule = ROOM_AT_RULE + r"\hline" + ROOM_AT_RULE
    unit_rows = zip_longest(*(column.unit for column in columns), fillvalue="")
    lines = [
        rf"\hbox{{\begin{{tabular}}{{{'c' * len(columns)}}}",
        r"\hline\hline" + ROOM_AT_RULE,
        line([column.title for column in columns]),
        *(line(units) for units in unit_rows),
        rule,
        *(line([column.cells[row] for column in columns]) for row in rows),
        ROOM_AT_RULE + r"\hline",
        r"\end{tabular}}",
    ]
    return "\n".join(lines)


def _float(caption: str, tabulars: list[str], notes: str, is_continued: bool) -> str:
    lines = [r"\begin{table*}"]
    if is_continued:
        lines += [r"\addtocounter{table}{-1}", r"\caption[]{Continued.}"]
    else:
        lines.append(rf"\caption{{{caption}}}")
    lines += [r"\smallskip", r"\def\flares{%", "\\medskip\n".join(tabulars) + "}", FITTING]
    if notes:
        lines.append(rf"\smallskip\parbox{{\linewidth}}{{\footnotesize {notes}}}")
    return "\n".join([*lines, r"\end{table*}", ""])


def latex_floats(
    columns: list[Column],
    caption: str,
    notes: Sequence[Sequence[str]] = (),
    key: Column | None = None,
) -> str:
    """One table, in as many floats as it needs.

    ``notes`` has the sentences that bear on each row. The row gets a letter for each, and the
    float that holds the row spells them out. ``key`` is the column that names the rows.
    """
    letters = dict(
        zip(dict.fromkeys(n for row in notes for n in row), ascii_lowercase, strict=False)
    )
    if letters:
        marks = [",".join(sorted(letters[note] for note in row)) for row in notes]
        columns = [*columns, Column("Notes", marks, has_words=True)]
    blocks, n_rows = _blocks(columns, key), len(columns[0].cells)
    rows_in_float = (MOST_LINES + HEADING_LINES) // len(blocks) - HEADING_LINES
    floats = []
    for number, first in enumerate(range(0, n_rows, rows_in_float)):
        rows = range(first, min(first + rows_in_float, n_rows))
        used = {note for row in notes[rows.start : rows.stop] for note in row}
        spelt = "\n".join(f"({letter})~{note}" for note, letter in letters.items() if note in used)
        if number and not number % MOST_WAITING_FLOATS:
            floats.append("\\clearpage\n")
        tabulars = [_tabular(block, rows) for block in blocks]
        floats.append(_float(caption, tabulars, spelt, is_continued=number > 0))
    return "\n".join(floats)
