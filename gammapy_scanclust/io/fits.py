"""Opening FITS files that are whole, with errors that name them."""

import os
import threading
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning

from .errors import naming_in_errors
from .paths import FITS_SIGNATURE, existing_file
from .text.encoding import open_binary

# Warning filters are global, and a survey reads files in threads.
_FILTERS = threading.Lock()


def is_fits(path: Path) -> bool:
    with open_binary(path) as stream:
        return stream.read(len(FITS_SIGNATURE)) == FITS_SIGNATURE


@contextmanager
def open_fits(path: Path) -> Iterator[fits.HDUList]:
    """Open a FITS file that is whole. An error while it is open names it."""
    if not is_fits(existing_file(path)):
        raise ValueError(f"{path} is not a FITS file")
    with naming_in_errors(path), open_binary(path) as stream:
        size = stream.seek(0, os.SEEK_END)
        stream.seek(0)
        try:
            with _FILTERS, warnings.catch_warnings():
                # Astropy only warns of a short file; the check below is an error.
                warnings.simplefilter("ignore", AstropyUserWarning)
                hdus = fits.open(stream, lazy_load_hdus=False)
        except (OSError, zlib.error) as error:
            raise ValueError(f"{path} is truncated or corrupt: {error}") from None
        with hdus:
            last = hdus.fileinfo(len(hdus) - 1)
            end = last["datLoc"] + hdus[-1].size
            stream.seek(min(last["datLoc"] + last["datSpan"], size))
            if size < end or stream.read(8).strip(b"\0 "):
                raise ValueError(f"{path} is truncated: it ends within an extension")
            yield hdus


def refuse_twins(hdus: fits.HDUList, name: str, path: Path) -> None:
    """Refuse a file with several extensions called ``name``, since only one would be read."""
    if (count := sum(hdu.name == name for hdu in hdus)) > 1:
        raise ValueError(f"{path} has {count} {name} extensions; merge them into one")


def extension(hdus: fits.HDUList, name: str, path: Path, kind: str, columns: Iterable[str]) -> Any:
    """The table ``name``, which must have ``columns``; ``kind`` says what file was expected."""
    if name not in hdus:
        names = ", ".join(hdu.name for hdu in hdus[1:]) or "none"
        raise ValueError(f"{path} is not {kind}: it has no {name} extension (it has: {names})")
    refuse_twins(hdus, name, path)
    if hdus[name].is_image:
        raise ValueError(f"{path} is not {kind}: its {name} extension is not a table")
    present = {column.upper() for column in hdus[name].columns.names}
    if missing := [column for column in columns if column not in present]:
        raise ValueError(f"{path} is not {kind}: {name} lacks {', '.join(missing)}")
    return hdus[name]
