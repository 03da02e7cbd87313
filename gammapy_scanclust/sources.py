"""Lists of named sources: tables, files and Gammapy source catalogues."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle, SkyCoord
from astropy.table import Table

from .checks import plain
from .files import existing
from .sky import Point
from .tables import read_any_table
from .texttable import TextTable, find_name

NAME = ("name", "source_name", "source", "object")
FRAMES = {
    "icrs": (("ra", "raj2000", "ra_deg"), ("dec", "dej2000", "decj2000", "dec_deg", "de")),
    "galactic": (("glon", "l"), ("glat", "b")),
}
_SEXAGESIMAL = re.compile(r"[+\-]?\d+\s*[:hd ]\s*\d+\s*[:m ]")


class Sources(NamedTuple):
    """Names, and ICRS positions in degrees."""

    names: list[str]
    ra: np.ndarray
    dec: np.ndarray

    def position_of(self, name: str) -> Point:
        """The position of one source, whatever the case and spacing of its name."""
        keys = ["".join(n.split()).lower() for n in self.names]
        matches = [i for i, key in enumerate(keys) if key == "".join(name.split()).lower()]
        if len(matches) != 1:
            raise ValueError(f"the catalogue has {len(matches) or 'no'} sources named {name!r}")
        return Point(float(self.ra[matches[0]]), float(self.dec[matches[0]]))


def _from_coordinates(position: SkyCoord, names: Any = None) -> Sources:
    icrs = position.icrs.reshape(-1)
    ra, dec = plain("RA", icrs.ra.deg), plain("Dec", icrs.dec.deg)
    if names is None:
        return Sources([str(Point(*p)) for p in zip(ra, dec, strict=True)], ra, dec)
    return Sources(
        [(n.decode() if isinstance(n, bytes) else str(n)).strip() for n in names], ra, dec
    )


def _angles(table: Table | TextTable, index: int, in_hours: bool) -> np.ndarray:
    """A column in degrees. Sexagesimal right ascensions are in hours, unless they say."""
    if isinstance(table, TextTable):
        cells = [row[index] for row in table.rows]
    else:
        column = table.columns[index]
        if column.dtype.kind in "fiu":
            return plain(table.colnames[index], column) * (column.unit or u.deg).to("deg")
        cells = [str(cell) for cell in column]
    sexagesimal = [bool(_SEXAGESIMAL.match(cell.replace("\u2212", "-"))) for cell in cells]
    if not any(sexagesimal):
        return (
            table.quantity(index, "deg") if isinstance(table, TextTable) else np.array(cells, float)
        )
    if not all(sexagesimal):
        raise ValueError(
            f"the source list mixes sexagesimal angles with {cells[sexagesimal.index(False)]!r}"
        )
    unit = u.hourangle if in_hours else u.deg
    return Angle([cell.replace(",", ".") for cell in cells], unit).deg


def _from_table(table: Table | TextTable, origin: str) -> Sources:
    columns = table.names if isinstance(table, TextTable) else table.colnames
    names = None
    if (index := find_name(columns, NAME, origin)) is not None:
        names = table.strings(index) if isinstance(table, TextTable) else table.columns[index]
    if isinstance(table, Table):
        for column in table.columns.values():
            if isinstance(column, SkyCoord):
                return _from_coordinates(column, names)
    for frame, aliases in FRAMES.items():
        lon, lat = (find_name(columns, alias, origin) for alias in aliases)
        if lon is not None and lat is not None:
            angles = _angles(table, lon, frame == "icrs"), _angles(table, lat, False)
            if np.any(np.abs(angles[1]) > 90) or np.any(np.abs(angles[0]) > 360):
                raise ValueError(f"{origin} has coordinates out of range; they must be degrees")
            return _from_coordinates(SkyCoord(*angles, unit="deg", frame=frame), names)
    found = ", ".join(columns) or "no heading"
    raise ValueError(f"{origin} needs the columns ra and dec, or glon and glat (it has: {found})")


def as_sources(sources: Any) -> Sources:
    """From a table, a file, a SkyCoord, a dict of SkyCoord, or a Gammapy SourceCatalog."""
    if isinstance(sources, Sources):
        return sources
    if isinstance(sources, str | Path):
        path = existing(sources)
        return _from_table(read_any_table(path), str(path))
    if isinstance(sources, Mapping):
        ra, dec = np.reshape([Point.of(p, str(name)) for name, p in sources.items()], (-1, 2)).T
        return Sources([str(name) for name in sources], ra, dec)
    if isinstance(sources, list | tuple) and all(isinstance(s, SkyCoord) for s in sources):
        return as_sources({str(Point.of(position)): position for position in sources})
    if isinstance(sources, SkyCoord):
        return _from_coordinates(sources)
    if hasattr(sources, "positions") and hasattr(sources, "table"):
        index = find_name(sources.table.colnames, NAME, "the catalogue")
        names = [s.name for s in sources] if index is None else sources.table.columns[index]
        return _from_coordinates(sources.positions, names)
    if isinstance(sources, Table):
        return _from_table(sources, "the source table")
    raise TypeError(
        "sources must be a table, a file, a SkyCoord, a dict of them or a Gammapy source "
        f"catalogue, not {type(sources).__name__}"
    )
