"""Paths as users give them: expanded, globbed, listed, and checked."""

import os
import re
from collections.abc import Iterable
from glob import glob
from pathlib import Path

from .text.encoding import decode_file, open_binary, read_text

FITS_SIGNATURE = b"SIMPLE  "
# This holds the names of some ten thousand files, and is quick to rule out a table of photons.
LONGEST_LIST_BYTES = 2**20
DATA_FILE_NAME = re.compile(r"[^\s,;]+\.(fits?|fts|evt|ph)(\.gz)?", re.IGNORECASE)


def expanded_path(path: str | Path) -> Path:
    """``path`` with ``~`` and environment variables expanded, for reading and writing alike."""
    return Path(os.path.expandvars(path)).expanduser()


def existing_file(path: str | Path) -> Path:
    """The `expanded_path` path, which must be a local file."""
    path = expanded_path(path)
    if not path.is_file():
        kind = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise FileNotFoundError(f"{path} {kind}")
    return path


def make_folder(path: Path) -> None:
    """Make the folder ``path`` and those above it, unless it is there."""
    if path.exists() and not path.is_dir():
        raise FileExistsError(f"{path} is a file, not a folder")
    path.mkdir(parents=True, exist_ok=True)


def _listed_names(text: str) -> list[str]:
    """The names in a list of files, without quotes, comments and empty lines."""
    lines = [line.strip().strip("\"'") for line in text.splitlines()]
    return [line for line in lines if line and not line.startswith("#")]


def _matches(path: Path) -> list[Path]:
    """The file at ``path``, or else the files that match it as a pattern, if there are any."""
    if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises for a name that is too long)
        return [path]
    if not any(character in str(path) for character in "*?["):
        return []
    return [Path(match) for match in sorted(glob(str(path)))]  # noqa: PTH207


def _sought(name: str, listing: Path) -> list[Path]:
    """The files that a name in a list stands for: in the working folder, or else by the list."""
    path = Path(os.path.expanduser(os.path.expandvars(name)))  # noqa: PTH111 (it never raises)
    return _matches(path) or _matches(listing.parent / path)


def is_list_of_files(path: Path) -> bool:
    """Whether each line of a text file names another file, or looks like a data file's name."""
    with open_binary(path) as stream:
        if stream.read(len(FITS_SIGNATURE)) == FITS_SIGNATURE:
            return False
    try:
        names = _listed_names(decode_file(path, LONGEST_LIST_BYTES)[0])
    except ValueError:  # It is too long, or is no text.
        return False

    def names_a_file(name: str) -> bool:
        if DATA_FILE_NAME.fullmatch(name):
            return True
        return any(not match.samefile(path) for match in _sought(name, path))

    return bool(names) and all(map(names_a_file, names))


def _files_in_list(listing: Path) -> list[Path]:
    """The files that a text file names. A name that matches none is an error."""
    paths = []
    for name in _listed_names(read_text(listing)):
        if not (matches := _sought(name, listing)):
            raise FileNotFoundError(
                f"{name} does not exist, in the working folder or beside the list {listing} that "
                "names it"
            )
        paths += matches
    return paths


def files_named(files: str | Path | Iterable[str | Path]) -> list[Path]:
    """The files named by a path, a glob, a text file of names, or a list of those.

    The Fermitools want an ``@`` before the name of such a text file, and Fermipy does not.
    """
    if not isinstance(files, str | Path):
        paths = [path for item in files for path in files_named(item)]
    elif (name := str(files)).startswith("@"):
        paths = _files_in_list(existing_file(name[1:]))
    else:
        is_pattern = any(character in name for character in "*?[")
        given = _matches(expanded_path(name)) if is_pattern else [existing_file(name)]
        paths = []
        for path in given:
            is_list = path.is_file() and is_list_of_files(path)
            paths += _files_in_list(path) if is_list else [path]
    if not paths:
        raise FileNotFoundError(f"{files} names no file")
    return paths
