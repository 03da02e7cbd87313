"""Names and positions in a table, as catalogues and people head and write them."""

import re
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from ..notes import warn
from ..utils.checks import finite_floats
from .text.angles import degrees_per, parse_angle, split_position
from .text.heading import find_name, listing, name_key
from .text.numbers import MISSING
from .text.rows import SUMMARY
from .text.table import NamedRows, TextTable

NAME = (
    "name", "source_name", "source", "object", "object_name", "target", "target_name",
    "src_name", "main_id", "identifier", "designation", "common_name", "psrj", "psr_name",
)  # fmt: skip
# More names than this, with their positions, would not fit in 2 GB.
MOST_TEXT_SOURCES = 4_000_000
# The pulsar catalogues write RAJD for J2000 degrees.
_FRAME_WORDS = r"j?2000(?:\.?0)?|j(?=d\b)|icrs|fk5|b?1950(?:\.?0)?|fk4"
_FRAME_HEADINGS = r"equinox|frame|radesys|radecsys|coordsys|coordsystem"
_FRAME_CELLS = {"icrs": r"j?2000(\.0*)?|icrs|fk5", "fk4": r"b?1950(\.0*)?|fk4"}
_SUFFIX = rf"((?:{_FRAME_WORDS}|deg(?:rees?)?|rad|hms|dms|hours?|hrs?|h|d)*)"
_ROLES = {
    "ra": re.compile(rf"(?:ra|rightascension){_SUFFIX}"),
    "dec": re.compile(rf"(?:declination|decl|dec|de){_SUFFIX}"),
    "glon": re.compile(r"(?:glon|lii|l|gall|gal(?:actic)?lon(?:g|gitude)?)(deg|)"),
    "glat": re.compile(r"(?:glat|bii|b|galb|gal(?:actic)?lat(?:itude)?)(deg|)"),
    "both": re.compile(rf"(?:coord(?:\d|s|inates)?|position|radec){_SUFFIX}"),
}
# The parts of a position in the machine-readable tables of journals.
_PARTS = ("RAh", "RAm", "RAs"), ("DE-", "DEd", "DEm", "DEs")
_NO_POSITION = MISSING | {"", "no coord."}


class _Coordinate(NamedTuple):
    """A column of angles. ``frame`` and ``unit`` are empty unless its heading states them."""

    column: int
    frame: str
    unit: str


def _stated_frame(stated: str, role: str) -> str:
    """The frame that the lower-case words of a heading name; empty if they name none."""
    if role == "both" and "gal" in stated:
        return "galactic"
    if re.search("1950|fk4", stated):
        return "fk4"
    return "icrs" if re.search(_FRAME_WORDS, stated) else ""


def _bare_unit(text: str) -> str:
    """What is left of a lower-case unit or suffix without the words for frames and notations."""
    return re.sub(rf"{_FRAME_WORDS}|gal\w*|sexagesimal|decimal", "", text).strip(' ,;/"')


class _Drawbacks(NamedTuple):
    """What counts against a column of angles, the gravest first. So the least is the best."""

    needs_conversion: bool
    is_single_letter: bool
    has_suffix: bool
    # VizieR's own _RAJ2000 is always in degrees, and precessed if need be.
    is_not_viziers: bool


def _candidates(names: list[str], units: list[str], role: str, origin: str) -> list[_Coordinate]:
    """The columns that can play one of the `_ROLES`, the best first."""
    ranked: list[tuple[_Drawbacks, _Coordinate]] = []
    seen = set()
    for index, (name, unit) in enumerate(zip(names, units, strict=True)):
        # A heading like "RA (J2000) [deg]" has had only its last brackets taken off.
        if len(name) > 80 or not (match := _ROLES[role].fullmatch(name_key(name))):
            continue
        suffix = match[1]
        frame = _stated_frame(f"{suffix} {unit}".lower(), role)
        drawbacks = _Drawbacks(
            needs_conversion=frame in ("fk4", "galactic"),
            is_single_letter=name_key(name) in ("l", "b"),
            has_suffix=bool(suffix),
            is_not_viziers=not name.startswith("_"),
        )
        if (key := (drawbacks, name_key(name), unit)) in seen:
            raise ValueError(f"{origin} has more than one column named {name}")
        seen.add(key)
        angle_unit = _bare_unit(unit.lower()) or _bare_unit(suffix)
        ranked.append((drawbacks, _Coordinate(index, frame, angle_unit)))
    # Of equals, the column further left comes first.
    return [coordinate for _, coordinate in sorted(ranked)]


def _find_position(
    names: list[str], units: list[str], origin: str
) -> tuple[str, _Coordinate, _Coordinate] | None:
    """The frame, and the columns of longitude and latitude, which may be one and the same."""
    for roles in (("ra", "dec"), ("glon", "glat")):
        for lon in _candidates(names, units, roles[0], origin):
            lats = _candidates(names, units, roles[1], origin)
            for lat in sorted(lats, key=lambda lat: lat.frame != lon.frame):
                if {lon.frame, lat.frame} != {"icrs", "fk4"}:
                    frame = "galactic" if roles[0] == "glon" else lon.frame or lat.frame
                    return frame, lon, lat
    return next(((c.frame, c, c) for c in _candidates(names, units, "both", origin)), None)


def _is_heading(names: list[str]) -> bool:
    """Whether these words are the heading of a list of sources."""
    unique = list({name_key(name): name for name in names}.values())
    position_columns = _find_position(unique, [""] * len(unique), "")
    if position_columns is None:
        return False
    _, lon, lat = position_columns
    # The word "position" alone may be part of a title.
    return lon != lat or _find_names(unique) is not None


def _find_names(
    names: list[str], origin: str = "the source list", preamble: str = ""
) -> int | None:
    """The index of the column that holds the sources' names, if one does."""
    # VizieR heads the names with the catalogue's acronym, and marks that column in a comment.
    marked = re.findall(r"^#Column\s+(\S+).*meta\.id;meta\.main", preamble, re.MULTILINE)
    acronyms = [name for name in names if re.fullmatch(r"_?\d[A-Z]{3}", name)]
    return find_name(names, (*NAME, *marked[:1], *acronyms[:1]), origin)


SOURCE_ROWS = NamedRows(_is_heading, _find_names)


def _unit_size(coordinate: _Coordinate, name: str, origin: object) -> float | None:
    """The degrees in the unit that a column's heading states; None if it states none."""
    size = degrees_per(coordinate.unit) if coordinate.unit else None
    if coordinate.unit and size is None:
        raise ValueError(
            f"{origin}: column {name} is in {coordinate.unit!r}, which is neither a unit of "
            "angle nor J2000 or B1950"
        )
    return size


def _parse_column(
    table: TextTable, coordinate: _Coordinate, is_ra: bool, part: int | None
) -> tuple[np.ndarray, bool]:
    """Degrees, NaN where there are none, and whether they were sexagesimal.

    ``part`` is 0 or 1 where each cell holds both angles.
    """
    column = coordinate.column
    name = table.names[column]
    size = _unit_size(coordinate, name, table.path) if part is None else None
    degrees = np.full(len(table), np.nan)
    # The first row that is sexagesimal, under True, and the first that is decimal, under False.
    first_row: dict[bool, int] = {}
    for row, cell in enumerate(table.cells(column)):
        if cell.lower() in _NO_POSITION:
            continue
        try:
            text = cell if part is None else split_position(cell)[part]
            degrees[row], sexagesimal = parse_angle(text, is_ra, size)
        except ValueError as error:
            raise table.error(row, column, error) from None
        # A rough declination may stop at its degrees.
        if sexagesimal or is_ra or not degrees[row].is_integer():
            first_row.setdefault(sexagesimal, row)
    if len(first_row) > 1:
        # A spreadsheet turns some sexagesimal angles into decimal days.
        raise table.error(max(first_row.values()), column, "mixes sexagesimal and decimal angles")
    if is_ra and True in first_row and size == 1 and "m" not in coordinate.unit:
        warn(
            f"{table.path}: the sexagesimal angles of column {name} were read as degrees, as its "
            "heading says. If they are hours, head it 'RA [h:m:s]'"
        )
    return degrees, True in first_row


def _degrees(
    table: Table | TextTable, coordinate: _Coordinate, is_ra: bool, part: int | None, origin: str
) -> tuple[np.ndarray, bool]:
    """As `_parse_column`, for a table of any kind."""
    if isinstance(table, TextTable):
        return _parse_column(table, coordinate, is_ra, part)
    column = table.columns[coordinate.column]
    name = table.colnames[coordinate.column]
    if column.ndim != 1 or (part is not None and column.dtype.kind in "fiu"):
        raise ValueError(f"{origin}: column {name} does not hold one position for each source")
    if column.dtype.kind in "fiu":
        size = _unit_size(coordinate, name, origin) or 1.0
        return finite_floats(f"{name} in {origin}", column) * size, False
    cells = TextTable.of_cells(origin, name, column)
    return _parse_column(cells, coordinate._replace(column=0), is_ra, part)


def _from_parts(table: TextTable) -> tuple[np.ndarray, np.ndarray]:
    """RA and Dec in degrees, from a column for each of hours, minutes, seconds and so on."""
    lon, lat = (
        _parse_column(
            table.joined(*map(table.names.index, parts)), _Coordinate(0, "", ""), is_ra, None
        )[0]
        for parts, is_ra in zip(_PARTS, (True, False), strict=True)
    )
    return lon, lat


def _rows_to_keep(
    names: list[str] | None, lon: np.ndarray, lat: np.ndarray, origin: str
) -> np.ndarray:
    """All rows but those with no position, and a last one that sums or averages the others."""
    keep = ~(np.isnan(lon) & np.isnan(lat))
    if not keep.all():
        rows = np.flatnonzero(~keep)
        shown = listing([names[row] if names else f"row {row + 1}" for row in rows[:41]])
        warn(f"{origin} has no position for {shown}: left out")
    if names and len(names) > 1 and keep[-1] and SUMMARY.fullmatch(names[-1]):
        for total in (np.nansum, np.nanmean):
            if all(np.isnan(a[-1]) or abs(total(a[:-1]) - a[-1]) < 0.01 for a in (lon, lat)):
                warn(f"{origin}: the row {names[-1]!r} sums up the others, and is left out")
                keep[-1] = False
                break
    return keep


def _frame_with_columns(table: Table | TextTable, frame: str, origin: str) -> str:
    """``frame``, which the headings state or leave empty, after any column that states one."""
    for index, name in enumerate(table.names if isinstance(table, TextTable) else table.colnames):
        if not re.fullmatch(_FRAME_HEADINGS, name_key(name)):
            continue
        if isinstance(table, TextTable):
            cells = table.strings(index)
        else:
            cells = np.asarray(table.columns[index]).astype(str).tolist()
        words = {cell.strip().lower() for cell in cells} - MISSING - {""}
        frames = {
            next((f for f, pattern in _FRAME_CELLS.items() if re.fullmatch(pattern, word)), word)
            for word in words
        }
        frames |= {"icrs" if frame == "fk5" else frame} - {""}
        if frame != "galactic" and (len(frames) > 1 or frames - _FRAME_CELLS.keys()):
            raise ValueError(
                f"{origin}: column {name!r} says {', '.join(sorted(words)[:4])}. Give all "
                "in one frame, with the columns ra and dec (J2000 or B1950), or glon and glat"
            )
        frame = frame or next(iter(frames), "")
    return frame


def _read_positions(table: Table | TextTable, origin: str) -> tuple[str, np.ndarray, np.ndarray]:
    """The Astropy frame, and each row's longitude and latitude in degrees, or NaN."""
    if isinstance(table, TextTable):
        columns, units = table.names, table.units
        if {*_PARTS[0], *_PARTS[1]} <= set(columns):
            return _frame_with_columns(table, "", origin) or "icrs", *_from_parts(table)
    else:
        columns = table.colnames
        units = [str(getattr(column, "unit", None) or "") for column in table.columns.values()]
    if (position_columns := _find_position(columns, units, origin)) is None:
        raise ValueError(
            f"{origin} needs the columns ra and dec, or glon and glat (it has: {listing(columns)})"
        )
    frame, first, second = position_columns
    frame = _frame_with_columns(table, frame, origin)
    parts = (0, 1) if first == second else (None, None)
    lon, lon_sexagesimal = _degrees(table, first, frame != "galactic", parts[0], origin)
    lat, lat_sexagesimal = _degrees(table, second, False, parts[1], origin)
    could_be_hours = frame != "galactic" and not first.unit and not np.any(lon > 24)
    if could_be_hours and lat_sexagesimal and not lon_sexagesimal:
        warn(f"{origin}: RA was read as degrees. If it is decimal hours, head it 'RA [h]'")
    preamble = table.preamble if isinstance(table, TextTable) else ""
    # Where other columns are headed B1950, the mention is theirs.
    if (
        not frame
        and re.search("B1950|FK4", preamble)
        and not re.search("1950|FK4", str([columns, units]))
    ):
        warn(f"{origin} mentions B1950, but was read as J2000. For B1950, head it 'RA (B1950)'")
    return frame or "icrs", lon, lat


def read_sources(table: Table | TextTable, origin: str) -> tuple[SkyCoord, Any, np.ndarray]:
    """The positions in a table, their names or None, and the rows that they are in."""
    names: list[str] | None = None
    if isinstance(table, TextTable):
        if len(table) > MOST_TEXT_SOURCES:
            raise ValueError(f"{origin} has more than {MOST_TEXT_SOURCES} sources; use FITS")
        if (index := _find_names(table.names, origin, table.preamble)) is not None:
            names = table.strings(index)
    else:
        if (index := _find_names(table.colnames, origin)) is not None:
            names = [n.decode() if isinstance(n, bytes) else str(n) for n in table.columns[index]]
        for column in table.columns.values():
            if isinstance(column, SkyCoord):
                return column, names, np.arange(len(table))
    frame, lon, lat = _read_positions(table, origin)
    keep = _rows_to_keep(names, lon, lat, origin)
    if (bad := keep & ~((np.abs(lon) <= 360) & (np.abs(lat) <= 90))).any():
        row = int(np.argmax(bad))
        raise ValueError(
            f"{origin}: the position of {names[row] if names else f'row {row + 1}'} "
            f"({lon[row]:g}, {lat[row]:g} deg) is incomplete or out of range"
        )
    if names is not None:
        names = [name for name, kept in zip(names, keep, strict=True) if kept]
    return SkyCoord(lon[keep], lat[keep], unit="deg", frame=frame), names, np.flatnonzero(keep)
