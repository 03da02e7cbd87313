"""Numbers and units as people write them, in files and on the command line."""

import re
from collections.abc import Iterable

import astropy.units as u
import numpy as np

MISSING = frozenset({"nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf", "-", "--", "~"})
_SPACE_GROUPS = re.compile(r"[ '\u2019\u202f\u2009](?<=\d.)(?=\d{3}(?!\d))")
_GROUPED = {
    mark: re.compile(rf"^[+\-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?=[{other}]|$)", re.MULTILINE)
    for mark, other in (".,", ",.")
}
# A number that can be read only with this decimal mark. 1,234 and 1.234 prove nothing.
_PROOF = {
    mark: re.compile(
        rf"^ *[<>+\-\u2212\u2013]?(?:(?![1-9]\d{{0,2}}[{mark}]\d{{3}} *$)[\d{other} '\u202f]*+"
        rf"[{mark}]\d+(?:[eEdD][+\-\u2212]?\d+)?|[1-9]\d{{0,2}}(?:[{other}]\d{{3}}){{2,}}) *$",
        re.MULTILINE,
    )
    for mark, other in (".,", ",.")
}
_SPELLINGS = {
    "s": ("s", "sec", "secs", "second", "seconds", "met", "met s", "s met"),
    "min": ("mins", "minutes"),
    "h": ("hrs", "hours"),
    "d": ("day", "days"),
    "yr": ("years",),
    "deg": ("deg", "degs", "degree", "degrees", "°", "º"),
    "rad": ("radians",),
    **{unit: (unit.lower(),) for unit in ("keV", "MeV", "GeV", "TeV")},
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings}


class CellError(ValueError):
    """One of several cells cannot be read. The caller knows where it came from."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = int(index)


def with_ascii_minus(text: str) -> str:
    """``text`` with a hyphen for each minus sign, and for the en dash that stands in for one."""
    return text.replace("\u2212", "-").replace("\u2013", "-")


def parse_unit(text: str) -> u.UnitBase | None:
    """The unit that ``text`` names, as Astropy or people spell it, or None."""
    try:
        return u.Unit(_UNITS.get(" ".join(text.lower().replace(",", " ").split()), text))
    except (ValueError, TypeError):
        return None


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that are proven by some number, in texts with a cell on each line."""
    marks: set[str] = set()
    for text in texts:
        marks |= {
            m
            for m in {".", ","} - marks
            if (m in text or _is_grouped(text)) and _PROOF[m].search(text)
        }
    return marks


def _is_grouped(text: str) -> bool:
    """Whether some number has two marks three digits apart, which must then group thousands."""
    return bool(re.search(r",\d{3},", text) or re.search(r"\.\d{3}\.", text))


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def parse_numbers(cells: list[str], decimal: str = ".") -> np.ndarray:
    """Finite numbers with this decimal mark. The other mark, or a space, may group thousands."""
    text = "\n".join(cells)
    grouping = "," if decimal == "." else "."
    if grouping in text or _SPACE_GROUPS.search(text) or not text.isascii():
        text = _SPACE_GROUPS.sub("", with_ascii_minus(text))
        text = _GROUPED[grouping].sub(lambda match: match[0].replace(grouping, ""), text)
    # Python would take 2020_01 for a number. Fortran writes its exponents with a D.
    text = text.replace(grouping, "?").replace("_", "?").replace(decimal, ".")
    cells = text.replace("d", "e").replace("D", "e").split("\n")
    try:
        values = np.array(cells, float)
    except ValueError:
        values = np.array([_float_or_nan(cell) for cell in cells])
    if not np.isfinite(values).all():
        raise CellError(int(np.argmin(np.isfinite(values))), "is not a finite number")
    return values


def parse_number(text: str) -> float:
    """One number, with a decimal point or comma."""
    marks = decimal_marks([text.strip()])
    if "," in text and not marks:
        raise CellError(0, "is ambiguous; write numbers like 1234.5")
    return float(parse_numbers([text.strip()], marks.pop() if marks else ".")[0])
