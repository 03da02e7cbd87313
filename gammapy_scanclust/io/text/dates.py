"""Calendar dates as people write them, in files and on the command line.

Cells that differ only in their digits have the same *shape*. Each shape is matched once, and
the digits of all its cells are then read together.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np
from astropy.time import Time

from .numbers import CellError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = (
    r"(?P<name>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|(?:nov|dec)(?:ember)?)\.?"
)
_YEAR, _DAY = r"(?P<year>\d{4})", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_ANY_YEAR = r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_TIME_OF_DAY = (
    r"(?:(?:[T_:]|,? +(?:at )?)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<subsecond>\d*))?)?(?: ?(?P<half>[ap])m)?)?"
)
_SCALE = r"(?: *\(?(?P<scale>Z|UTC?|GMT|TT|TAI|TDB)\)?)?"
_OFFSET = r"(?(hour)(?: ?(?P<sign>[+-])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?)"
_DAYS = (
    rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}(?:\.(?P<subday>\d+))?",
    rf"{_YEAR}[-/ ]{_NAME}[-/ ]+{_DAY}(?:\.(?P<subday>\d+))?",
    rf"{_WEEKDAY}{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?(?P<year>\d{{4}}|(?<=[-/])\d\d)",
    rf"{_WEEKDAY}{_NAME}[- ]+{_DAY}(?:, *|[- ]){_YEAR}",
    rf"{_DAY}\.(?P<month>\d\d?)\.{_ANY_YEAR}",
    rf"(?P<first>\d\d?)[-/](?P<middle>\d\d?)[-/]{_ANY_YEAR}",
    rf"{_YEAR}:(?P<day_of_year>\d{{3}})",
)
_COMPACT = (
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?:[T_ -]?(?P<hour>\d\d):?(?P<minute>\d\d)"
    r"(?::?(?P<second>\d\d)(?:[.,](?P<subsecond>\d+))?)?)?"
)
_FORMS = [
    re.compile(form + _SCALE + _OFFSET, re.I)
    for form in (*(d + _TIME_OF_DAY for d in _DAYS), _COMPACT)
]
# Any date but one of digits alone, for finding it within a line. There, a signed number after a
# space is a time zone only if it is written like one.
DATE_PATTERN = r"(?i:{}(?:[+-][\d:]+| [+-]\d\d:?\d\d)?)".format(
    re.sub(r"\(\?P<\w+>", "(?:", f"(?:{'|'.join(_DAYS)}){_TIME_OF_DAY}{_SCALE}")
)
_DATE = re.compile(rf"{DATE_PATTERN}|\d{{8}}T\d{{4}}.*")
# Digits that could be YYYYMMDD, perhaps with a time of day, on a line of their own.
COMPACT_DATE = re.compile(
    r"^(?:1[6-9]|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
    r"(?:[T_ -]?[0-2]\d:?[0-5]\d(?::?[0-6]\d(?:\.\d+)?)?)?$",
    re.MULTILINE,
)
_TO_NINES = bytes.maketrans(b"012345678", b"9" * 9)
# In 01/02/2024, "first" and "middle" are the day and the month, in an order that is not yet known.
_DAY_FIELDS = ("year", "month", "day", "first", "middle", "day_of_year")
_TIME_FIELDS = ("hour", "minute", "second", "zone_hour", "zone_minute")
_FIELDS = _DAY_FIELDS + _TIME_FIELDS
_LONGEST_DATE = 80
_ADVICE = "write it as in ISO 8601, like 2024-02-01T18:30:00"


def shape_of(text: str) -> str:
    """``text`` with a 9 for every digit."""
    return text.encode(errors="replace").translate(_TO_NINES).decode()


def looks_like_date(text: str) -> bool:
    """Whether ``text`` has the form of a date, and cannot be a number."""
    return len(text) <= _LONGEST_DATE and bool(_DATE.match(text))


@lru_cache(maxsize=4096)
def _match(shape: str) -> re.Match[str] | None:
    """The match of the first of the known forms that fits a date's shape."""
    return next(filter(None, (form.fullmatch(shape) for form in _FORMS)), None)


def _read_shape(cells: list[str], match: re.Match[str]) -> dict[str, np.ndarray]:
    """The fields of cells that all have the shape that gave ``match``."""
    texts = {name: text for name, text in match.groupdict().items() if text}
    codes = np.frombuffer("".join(cells).encode(), np.uint8).reshape(len(cells), -1)

    def digits(name: str) -> np.ndarray:
        start, stop = match.span(name)
        return (codes[:, start:stop] - ord("0")) @ 10.0 ** np.arange(stop - start)[::-1]

    fields = {name: digits(name) for name in _FIELDS if name in texts}
    if "name" in texts:
        fields["month"] = np.full(len(cells), _MONTHS.index(texts["name"][:3].lower()) + 1)
    if "subsecond" in texts:
        fields["second"] += digits("subsecond") / 10.0 ** len(texts["subsecond"])
    if "subday" in texts:
        minutes, fields["second"] = np.divmod(
            86400 * digits("subday") / 10.0 ** len(texts["subday"]), 60
        )
        fields["hour"], fields["minute"] = np.divmod(minutes, 60)
    if "half" in texts:
        hour = fields["hour"] % 12 + (12 if texts["half"].lower() == "p" else 0)
        # There is no 13 pm. The hour 99 is refused later, with the other faults of the calendar.
        fields["hour"] = np.where(fields["hour"] > 12, 99, hour)
    if texts.get("sign") == "-":
        fields |= {name: -fields[name] for name in ("zone_hour", "zone_minute") if name in fields}
    return fields


def _read_fields(cells: list[str], scale: str) -> tuple[dict[str, np.ndarray], dict[str, int]]:
    """Each cell's fields, -1 for those of the day that it lacks; and each scale's first cell."""
    rows_of = defaultdict(list)
    for row, shape in enumerate(shape_of("\n".join(cells)).split("\n")):
        rows_of[shape].append(row)
    fields = {name: np.full(len(cells), -1.0) for name in _DAY_FIELDS}
    fields |= {name: np.zeros(len(cells)) for name in _TIME_FIELDS}
    scales: dict[str, int] = {}
    for shape, rows in rows_of.items():
        match = _match(shape) if shape.isascii() and len(shape) <= _LONGEST_DATE else None
        if match is None or (match["hour"] and match.groupdict().get("subday")):
            raise CellError(rows[0], f"is not a date in a known form or time zone; {_ADVICE}")
        if len(match["year"]) < 4:
            raise CellError(rows[0], f"is ambiguous, with a year of two digits; {_ADVICE}")
        stated = (match["scale"] or ("utc" if match["sign"] else scale)).lower()
        scales.setdefault(stated if stated in ("tt", "tai", "tdb") else "utc", rows[0])
        for name, values in _read_shape([cells[row] for row in rows], match).items():
            fields[name][rows] = values
    return fields, scales


def _to_time(fields: dict[str, np.ndarray], scale: str, day_first: bool) -> Time:
    """The times that the fields state, less their zone's offset. An impossible one is refused."""
    year, month, day, first, middle, day_of_year, hour, minute, _, zone_hour, zone_minute = (
        fields[name].astype(np.int64) for name in _FIELDS
    )
    day = np.where(first < 0, day, first if day_first else middle)
    month = np.where(first < 0, month, middle if day_first else first)
    counted = day_of_year >= 0
    day, month = np.where(counted, day_of_year, day), np.where(counted, 1, month)
    start = (12 * (year - 1970) + month - 1).astype("M8[M]")
    date = start.astype("M8[D]") + (day - 1)
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (date < start + np.where(counted, 12, 1))
    valid &= (hour < 24) & (minute < 60) & (abs(zone_hour) <= 14)
    valid &= np.isin(abs(zone_minute), (0, 30, 45))

    days, minutes = np.divmod(60 * (hour - zone_hour) + minute - zone_minute, 1440)
    date += days
    months = date.astype("M8[M]")
    years, month = np.divmod(months.astype(np.int64), 12)
    # A leap second can only end June or December.
    may_leap = (minutes == 1439) & (date + 1 == months + 1) & (month % 6 == 5) & (scale == "utc")
    valid &= fields["second"] < np.where(may_leap, 61, 60)
    if not valid.all():
        raise CellError(int(np.argmin(valid)), "is not a day and time of the calendar")
    parts = {
        "year": years + 1970,
        "month": month + 1,
        "day": (date - months).astype(np.int64) + 1,
        "hour": minutes // 60,
        "minute": minutes % 60,
        "second": fields["second"],
    }
    return Time(parts, format="ymdhms", scale=scale)


def _is_day_first(batches: Iterable[list[str]]) -> bool:
    """Whether 01/02/2024 is in February. Only a number above 12 in some date can tell."""
    highest = np.zeros(2, int)  # Of the first and of the middle numbers.
    example = None
    done = 0
    for cells in batches:
        text = "\n".join(cells)
        pattern = re.compile(r"^(\d\d?)[-/](\d\d?)[-/]\d{4}", re.MULTILINE)
        if match := pattern.search(text):
            example = done + text.count("\n", 0, match.start()) if example is None else example
            pairs = np.array(list(set(pattern.findall(text))), int)
            highest = np.maximum(highest, pairs.max(axis=0))
        done += len(cells)
    if example is not None and np.sum(highest > 12) != 1:
        cause = "the dates disagree on" if highest[0] > 12 else "nothing shows"
        raise CellError(example, f"is ambiguous: {cause} whether day or month is first; {_ADVICE}")
    return bool(highest[0] > 12)


def parse_dates(batches: Callable[[], Iterable[list[str]]], scale: str = "utc") -> Time:
    """Read a column of dates.

    Parameters
    ----------
    batches : callable
        Gives the cells, in lists that are small enough to work on. It is called twice.
    scale : str
        The time scale of the dates that state none.
    """
    day_first = _is_day_first(batches())
    done = 0
    times: list[Time] = []
    for cells in batches():
        try:
            fields, scales = _read_fields(cells, scale)
            common = times[0].scale if times else next(iter(scales))
            if others := [row for name, row in scales.items() if name != common]:
                raise CellError(others[0], f"is not in {common.upper()}, as the dates above it are")
            times.append(_to_time(fields, common, day_first))
        except CellError as error:
            raise CellError(done + error.index, str(error)) from None
        done += len(cells)
    if not times:
        return Time([], format="mjd", scale=scale)
    time: Time = np.concatenate(times)
    time.format = "isot"
    return time
