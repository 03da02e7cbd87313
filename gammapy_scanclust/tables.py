"""A table from a file of any of the usual kinds."""

from pathlib import Path

from astropy.table import Table

from .files import is_fits, open_fits
from .text import read_text
from .texttable import TextTable, read_table


def read_any_table(path: Path, native_times: bool = False) -> Table | TextTable:
    """The first table of a FITS file, an ECSV file, or a plain text table."""
    if is_fits(path):
        with open_fits(path) as hdus:
            tables = [hdu for hdu in hdus if not hdu.is_image]
            if not tables:
                raise ValueError(f"{path} holds no table")
            hdu = hdus["EVENTS"] if "EVENTS" in hdus else tables[0]
            return Table.read(hdu, unit_parse_strict="silent", astropy_native=native_times).copy()
    text = read_text(path)
    if text.startswith("# %ECSV"):
        return Table.read(text.splitlines(), format="ascii.ecsv")
    return read_table(path)
