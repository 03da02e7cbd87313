"""Errors that name the file, whichever library stumbled over it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def naming_in_errors(origin: str | Path, fault: str = "cannot be read") -> Iterator[None]:
    """Make any error in the block name ``origin``, followed by ``fault`` and the cause."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    # Astropy, Gammapy, YAML and zlib raise errors of many unrelated types on a damaged file.
    except Exception as error:
        if isinstance(error, ValueError | OSError) and Path(origin).name in str(error):
            raise
        is_key = isinstance(error, KeyError) and bool(error.args)
        cause = " ".join(str(error.args[0] if is_key else error).split())[:300]
        if is_key and " " not in cause:
            cause = f"it lacks {cause}"
        raise ValueError(f"{origin} {fault}: {cause or type(error).__name__}") from error
