"""A table from a file of any of the usual kinds."""

from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.table import Table, vstack

from ..notes import warn
from .errors import naming_in_errors
from .fits import is_fits, open_fits
from .text.encoding import decode_file, warn_of_code_page
from .text.lines import BLOCK_SIZE, LONGEST_LINE, in_blocks
from .text.table import NamedRows, TextTable, table_of


def hdu_class(hdu: Any) -> str:
    """What an extension says it is: its HDUCLAS1, in capitals."""
    return str(hdu.header.get("HDUCLAS1", "")).strip().upper()


def main_tables(hdus: fits.HDUList) -> list[Any]:
    """The event tables of a file, whatever they are named; or else its first table."""
    tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
    events = [h for h in tables if h.name == "EVENTS" or hdu_class(h) in ("EVENT", "EVENTS")]
    return sorted(events, key=lambda hdu: hdu.name != "EVENTS") or tables[:1]


def _read_fits(path: Path, native_times: bool) -> Table:
    """The first of the `main_tables` of a FITS file."""
    with open_fits(path) as hdus:
        if not (tables := main_tables(hdus)):
            raise ValueError(f"{path} holds no table")
        if len(tables) > 1:
            warn(
                f"{path} has {len(tables)} event tables; only the first, {tables[0].name}, is read"
            )
        with naming_in_errors(path, "cannot be read as a FITS table"):
            table = Table.read(tables[0], unit_parse_strict="silent", astropy_native=native_times)
            return table.copy()


def _line_end(text: str, start: int, beyond: int) -> int:
    """The end of the first line past ``beyond`` at which no quote since ``start`` is open."""
    quotes = 0
    stop = start
    while stop < len(text) and (stop == start or quotes % 2):
        end = text.find("\n", max(stop, beyond)) + 1 or len(text)
        quotes += text.count('"', stop, end)
        stop = end
        if stop - beyond > LONGEST_LINE:
            raise ValueError(f"a row has more than {LONGEST_LINE} characters, or an open quote")
    return stop


def _read_ecsv(text: str) -> Table:
    """Read a piece at a time, because Astropy's reader needs 100 bytes or more for each cell."""
    start = 0
    while text.startswith(("#", "\n"), start):
        start = text.find("\n", start) + 1 or len(text)
    start = _line_end(text, start, start)
    header = text[:start].splitlines()
    pieces: list[Table] = []
    while start < len(text) or not pieces:
        stop = _line_end(text, start, start + BLOCK_SIZE)
        pieces.append(Table.read(header + text[start:stop].splitlines(), format="ascii.ecsv"))
        start = stop
    for piece in pieces[1:]:
        piece.meta.clear()
    return vstack(pieces, join_type="exact", metadata_conflicts="silent")


def read_any_table(
    path: Path, native_times: bool = False, named: NamedRows | None = None
) -> Table | TextTable:
    """Read a FITS, ECSV or plain text table.

    Parameters
    ----------
    path : `~pathlib.Path`
        The file. Of a FITS file, the event table is read, or else the first table.
    native_times : bool
        Whether the time columns of a FITS table become `~astropy.time.Time`.
    named : `NamedRows`, optional
        For plain text whose rows have names, which may hold spaces or start like a comment.
    """
    if is_fits(path):
        return _read_fits(path, native_times)
    text, code_page_assumed = decode_file(path)
    if text[:1000].lstrip().startswith("# %ECSV"):
        if code_page_assumed:
            warn_of_code_page(str(path), next(letter for letter in text if not letter.isascii()))
        with naming_in_errors(path, "cannot be read as ECSV"):
            return _read_ecsv(text.lstrip())
    blocks = in_blocks(text, path)
    del text
    return table_of(blocks, path, code_page_assumed, named=named)
