"""Lists of named sources: tables, files and Gammapy source catalogues."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from ..utils.checks import finite_floats
from ..utils.geometry import Point
from .paths import existing_file
from .source_table import NAME, SOURCE_ROWS, read_sources
from .tables import read_any_table
from .text.heading import find_name
from .text.table import TextTable


class Sources(NamedTuple):
    """Names, and ICRS positions in degrees."""

    names: list[str]
    ra: np.ndarray
    dec: np.ndarray


def _from_coordinates(position: SkyCoord, names: Any = None) -> Sources:
    """The sources at ``position``. One with no name is called by its coordinates."""
    icrs = position.icrs.reshape(-1)
    ra, dec = finite_floats("RA", icrs.ra.deg), finite_floats("Dec", icrs.dec.deg)
    if names is None:
        return Sources([str(Point(*p)) for p in zip(ra, dec, strict=True)], ra, dec)
    texts = [(n.decode() if isinstance(n, bytes) else str(n)).strip() for n in names]
    return Sources([text or str(Point(ra[i], dec[i])) for i, text in enumerate(texts)], ra, dec)


class ListedSources(NamedTuple):
    """Sources, the table and the rows that list them, and what messages call that table."""

    sources: Sources
    table: Table | TextTable
    rows: np.ndarray
    origin: str


def listed_sources(sources: Any) -> ListedSources | None:
    """The sources of a file, a table or a Gammapy SourceCatalog; None for anything else."""
    if isinstance(sources, str | Path):
        path = existing_file(sources)
        table, origin = read_any_table(path, named=SOURCE_ROWS), str(path)
    elif isinstance(sources, Table):
        table, origin = sources, "the source table"
    elif hasattr(sources, "table") and hasattr(sources, "positions"):
        table, origin = sources.table, "the catalogue"
        index = find_name(table.colnames, NAME, origin)
        names = [s.name for s in sources] if index is None else table.columns[index]
        listed = _from_coordinates(sources.positions, names)
        return ListedSources(listed, table, np.arange(len(table)), origin)
    else:
        return None
    positions, names, rows = read_sources(table, origin)
    return ListedSources(_from_coordinates(positions, names), table, rows, origin)


def as_sources(sources: Any) -> Sources:
    """From a table, a file, a SkyCoord, a dict of SkyCoord, or a Gammapy SourceCatalog."""
    if isinstance(sources, Sources):
        return sources
    if (listed := listed_sources(sources)) is not None:
        return listed.sources
    if isinstance(sources, Mapping):
        ra, dec = np.reshape([Point.of(p, str(name)) for name, p in sources.items()], (-1, 2)).T
        return Sources([str(name) for name in sources], ra, dec)
    if isinstance(sources, list | tuple) and all(isinstance(s, SkyCoord) for s in sources):
        return as_sources({str(Point.of(position)): position for position in sources})
    if isinstance(sources, SkyCoord):
        return _from_coordinates(sources)
    raise TypeError(
        "sources must be a table, a file, a SkyCoord, a dict of them or a Gammapy source "
        f"catalogue, not {type(sources).__name__}"
    )
