"""The names and units of the columns of a text table."""

import re

from .angles import degrees_per
from .lines import is_value, split
from .numbers import parse_unit

_NAME_AND_UNIT = re.compile(r"(.*?)\s*[\[(]([^\[\]()]*)[\])]")
# Words that make one heading, though spaces also separate the columns.
_PHRASE = re.compile(
    r"(?:source|object|target) name|right ascension|date time|(?:arrival|event) time", re.I
)
_FORMAT = re.compile(r"utc?|tt|tai|tdb|m?jd|iso|[jb]\d{4}|[ymdhs]+([-:/ T.][ymdhs]+)+", re.I)


def name_key(name: str) -> str:
    """A column's name without its letter case and punctuation."""
    return re.sub(r"[\W_]", "", name).lower()


def find_name(names: list[str], aliases: tuple[str, ...], origin: object) -> int | None:
    """The index of the first alias among ``names``, whatever the case and punctuation."""
    keys = [name_key(name) for name in names]
    for alias in aliases:
        if len(matches := [i for i, key in enumerate(keys) if key == name_key(alias)]) > 1:
            spellings = listing([names[i] for i in matches])
            raise ValueError(f"{origin} has more than one column named {alias}: {spellings}")
        if matches:
            return matches[0]
    return None


def listing(names: list[str]) -> str:
    """The first names of a heading, for a message."""
    shown = ", ".join(name[:60] for name in names[:40] if name)
    if len(names) > 40:
        shown += ", ..."
    return shown or "no heading"


def split_heading(line: str, delimiter: str, width: int | None = None) -> list[str]:
    """As `split`. Between spaces, words that belong together are joined, down to ``width``."""
    if delimiter != " ":
        return split(line, delimiter)
    fields = split(line, " ")
    if len(fields) == width:
        return fields
    if width == 1:
        return [" ".join(fields)]
    joined: list[str] = []
    for field in fields:
        last = joined[-1] if joined else ""
        in_brackets = field[:1] in ("(", "[") or last.count("(") > last.count(")")
        if last and len(last) < 100 and (in_brackets or _PHRASE.fullmatch(f"{last} {field}")):
            joined[-1] += f" {field}"
        else:
            joined.append(field)
    return joined


def is_unit_row(fields: list[str], ruled: bool) -> bool:
    """Whether the fields are units. Above a ruler, where VizieR puts them, half may be unknown."""
    texts = [field.strip('[]()-" ') for field in fields]
    # VizieR writes a factor of 1e-5 as 10-5.
    if any(is_value(text) and not re.fullmatch(r"10[+-]\d+", text) for text in texts):
        return False
    known = [
        len(text) < 40
        and bool(_FORMAT.fullmatch(text) or degrees_per(text) or parse_unit(text) is not None)
        for text in set(texts)
        if not text[:1].isdigit() or ruled
    ]
    return 2 * sum(known) >= len(known) if ruled else sum(known) == len(set(texts))


def names_and_units(heading: list[str], unit_row: list[str] | None) -> tuple[list[str], list[str]]:
    """The bare names, and for each what its brackets and the row of units hold."""
    names, units = [], []
    for index, name in enumerate(heading):
        stated = [unit_row[index].strip('[]()-" ')] if unit_row and index < len(unit_row) else []
        if len(name) < 200 and (match := _NAME_AND_UNIT.fullmatch(name)) and match[1]:
            name = match[1]
            stated = (
                stated if any(stated) and not _FORMAT.fullmatch(match[2]) else [match[2], *stated]
            )
        names.append(name)
        units.append(" ".join(dict.fromkeys(filter(None, map(str.strip, stated)))))
    return names, units
