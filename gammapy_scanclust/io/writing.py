"""Writing files whole or not at all."""

import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from astropy.table import Table
from astropy.time import Time


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Refuse a path at which there is a file, unless it may be overwritten."""
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; use overwrite to replace it")


def _with_system_reason(error: OSError, scratch: Path) -> OSError:
    """``error``, or the system's own if it has no number and writing to ``scratch`` fails again.

    NumPy and Astropy drop the system's reason for a short write.
    """
    if error.errno is None:
        try:
            with scratch.open("ab") as stream:
                stream.write(bytes(2**16))
        except OSError as reason:
            return reason
    return error


@contextmanager
def atomic(path: Path, overwrite: bool) -> Iterator[Path]:
    """A scratch path with the same ending, which becomes ``path`` if the block succeeds.

    An `OSError` on the way, such as that of a full disk, is raised again with ``path`` in it.
    """
    refuse_existing(path, overwrite)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist")
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name[-100:]}")
    try:
        yield scratch
        with scratch.open("r+b") as stream:
            os.fsync(stream.fileno())
        refuse_existing(path, overwrite)
        scratch.replace(path)
    except FileExistsError:
        raise
    except OSError as error:
        cause = _with_system_reason(error, scratch)
        if cause.errno is None:
            raise OSError(f"{error} while writing {path}") from error
        raise OSError(cause.errno, f"{cause.strerror} while writing", str(path)) from error
    finally:
        if os.path.lexists(scratch):  # On a read-only disk even removing nothing is an error.
            scratch.unlink()


def ecsv_text(table: Table) -> str:
    """A table as ECSV, for Astropy and for TOPCAT.

    A time is one column of MJD, good to a microsecond, which Astropy reads back as a `Time`.
    """
    table = table.copy(copy_data=False)
    times = []
    for name, column in list(table.columns.items()):
        if isinstance(column, Time):
            times.append(name)
            table[name] = column.replicate(format="mjd")
            table[name].out_subfmt = "*"
            description = f"{column.info.description or name} (MJD, {column.scale.upper()})"
            table[name].info.description = description
        elif column.dtype.kind == "U" and any(
            cell and cell.strip().splitlines() != [cell] for cell in column.ravel().tolist()
        ):
            # Readers go by lines, and trim them. Objects are written as JSON, which escapes.
            table[name] = column.astype(object)
    stream = io.StringIO()
    table.write(stream, format="ascii.ecsv", serialize_method={Time: "formatted_value"})
    text = stream.getvalue()
    for name in times:
        # Astropy needs this YAML tag to make a Time, and TOPCAT refuses a file once it meets it.
        # By YAML's rules for merging, the longer line means the same. But TOPCAT's parser takes
        # the inner value of a nested merge, and so never meets the tag.
        tagged = f"value: !astropy.table.SerializedColumn {{name: {name}}}"
        merged = f"<<: {{<<: {{value: {name}}}, {tagged}}}"
        text = text.replace(f"\n#       {tagged}", f"\n#       {merged}")
    return text


def write_ecsv(table: Table, path: Path, overwrite: bool) -> None:
    """Write `ecsv_text` in UTF-8."""
    text = ecsv_text(table)
    with atomic(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
