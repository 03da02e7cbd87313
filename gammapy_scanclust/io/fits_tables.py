"""FITS extensions as the bytes that Astropy would write, without making each header anew.

Astropy takes some ten milliseconds for a table, however short, and holds the GIL meanwhile. A
survey writes thousands that differ only in their rows. So Astropy makes each kind of header once,
for an empty table, and only the card that holds the length is changed afterwards.

With Astropy writing every table, a survey of the ten-year sky of ``benchmarks/sky_survey.py`` takes
1.5 times the CPU time for each source, on one thread. The bytes are the same either way, as
``tests/io/test_fits_tables.py`` checks.
"""

import io
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table

BLOCK_BYTES = 2880
# The types that FITS stores as they are, but for the order of their bytes.
PLAIN_TYPES = {np.dtype(code) for code in ("i2", "i4", "i8", "f4", "f8")}
PRIMARY_CARDS = [tuple(card) for card in fits.PrimaryHDU().header.cards]


class Described(NamedTuple):
    """A column's values, with its unit and its comment, which is None for no card."""

    values: Any
    unit: Any = None
    comment: str | None = None


def _hdu_bytes(hdu: Any) -> bytes:
    """An extension as it stands in a file."""
    stream = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(stream)
    return stream.getvalue()[BLOCK_BYTES:]


def _by_astropy(name: str, columns: dict[str, Described], cards: tuple) -> bytes:
    """As `table_bytes`, for any kind of column, but slowly."""
    table = Table()
    for key, (values, unit, _) in columns.items():
        table[key] = (
            values if unit is None or hasattr(values, "unit") else Column(values, unit=unit)
        )
    hdu = fits.table_to_hdu(table)
    hdu.name = name
    for number, column in enumerate(columns.values(), start=1):
        if column.comment is not None:
            hdu.header[f"TCOMM{number}"] = column.comment
    hdu.header.update(cards)
    return _hdu_bytes(hdu)


@lru_cache(maxsize=64)
def _header(name: str, layout: tuple, cards: tuple) -> bytes:
    """The header of a table with no rows.

    ``layout`` has the name, type, unit and comment of each column.
    """
    empty = {key: Described(np.empty(0, kind), *rest) for key, kind, *rest in layout}
    return _by_astropy(name, empty, cards)


@lru_cache(maxsize=4)
def _image_header(name: str) -> bytes:
    """The header of an image with no pixels."""
    return fits.ImageHDU(np.empty(0, np.uint8), name=name).header.tostring().encode()


def _filled(header: bytes, axis: bytes, length: int, data: bytes) -> bytes:
    """An extension, from a ``header`` in which this ``axis`` has the length zero."""
    header = header.replace(b"%-8s= %20d" % (axis, 0), b"%-8s= %20d" % (axis, length), 1)
    return header + data + bytes(-len(data) % BLOCK_BYTES)


def image_bytes(name: str, data: bytes) -> bytes:
    """The extension ``name``, which holds the ``data`` as an image of one axis."""
    return _filled(_image_header(name), b"NAXIS1", len(data), data)


def _is_plain(values: Any) -> bool:
    """Whether a column has one number or flag in each row, with no mask and no scaling."""
    if type(values) not in (np.ndarray, Column) or values.ndim != 1:
        return False
    return values.dtype in PLAIN_TYPES or values.dtype == bool


def _as_stored(values: Any) -> np.ndarray:
    """A plain column as FITS holds it, but for the order of the bytes."""
    return np.where(values, b"T", b"F") if values.dtype == bool else np.asarray(values)


def table_bytes(name: str, columns: dict[str, Described], cards: tuple = ()) -> bytes:
    """The extension ``name``, whose header also has the ``cards``, as pairs of key and value."""
    if not all(_is_plain(column.values) for column in columns.values()):
        return _by_astropy(name, columns, cards)
    layout = tuple((key, c.values.dtype, c.unit, c.comment) for key, c in columns.items())
    arrays = [_as_stored(column.values) for column in columns.values()]
    rows = np.rec.fromarrays(arrays, formats=[array.dtype.newbyteorder(">") for array in arrays])
    return _filled(_header(name, layout, cards), b"NAXIS2", len(rows), rows.tobytes())
