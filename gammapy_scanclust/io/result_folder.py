"""What the folders of surveys and of sky searches have in common.

A settings file says which inputs the results belong to, so that a second call can resume or refuse
the folder. A lock keeps out other searches. Results that are to replace others are gathered in a
hidden staging folder, and `swap` then exchanges them all at once.
"""

import hashlib
import json
import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar, Self

from .paths import make_folder
from .swap import discard_staged, finish_swap, staging_folder, swap_in
from .writing import atomic

#: All that a search's results depend on, as plain data that JSON can hold.
StoredSettings = dict[str, Any]
OVERWRITE_ADVICE = "use another folder, or overwrite"


def file_checksum(path: Path) -> str:
    """The SHA-256 of a file, in hexadecimal."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def differing_keys(old: StoredSettings, new: StoredSettings) -> list[str]:
    """The keys whose values differ. A key that is missing counts as having the value None."""
    # Values are compared as text, because a model's limits are NaN, which equals nothing.
    return [key for key in new | old if json.dumps(old.get(key)) != json.dumps(new.get(key))]


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep a second search out of ``folder``, where the system has locks. A kill frees it."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BlockingIOError(f"another search is writing to {folder}") from None
        except OSError:
            pass  # Some network file systems have no locks.
        yield
    finally:
        with suppress(OSError):  # Closing alone would leave the lock with any forked process.
            fcntl.flock(descriptor, fcntl.LOCK_UN)
        os.close(descriptor)


class ResultFolder(ABC):
    """The folder of one search's results. Use `opened` to get one.

    A subclass says which files belong to its kind of search, and when they can be trusted.

    Attributes
    ----------
    home : `~pathlib.Path`
        The folder that the user named.
    staging : `~pathlib.Path`
        The hidden folder in which new results wait. It is laid out like ``home``.
    settings : dict
        The settings of the present call.
    overwrite : bool
        Whether the user allowed earlier results to be replaced.
    """

    #: The name of the JSON file that holds the settings.
    settings_file: ClassVar[str]
    #: What a message calls this kind of search.
    kind: ClassVar[str]

    def __init__(self, home: Path, settings: StoredSettings, overwrite: bool) -> None:
        self.home = home
        self.staging = staging_folder(home)
        self.settings = settings
        self.overwrite = overwrite

    @contextmanager
    def opened(self) -> Iterator[Self]:
        """Make and lock the folder for the length of the block, and check what it holds.

        An exchange of files that was killed is first completed or undone.
        """
        make_folder(self.home)
        with _locked(self.home):
            finish_swap(self.home)
            self._check_contents()
            yield self

    @abstractmethod
    def _check_contents(self) -> None:
        """Find what can be resumed, and raise an error if the folder must not be used."""

    @abstractmethod
    def _settings_in(self, folder: Path) -> StoredSettings | None:
        """The settings in ``folder``, or None if they are missing, damaged or another program's."""

    def _read_settings_file(self, folder: Path) -> Any:
        """The parsed JSON of the settings file in ``folder``, or None if it has no such text."""
        path = folder / self.settings_file
        if not path.is_file():
            return None
        try:
            return json.loads(path.read_text("utf-8", errors="replace"))
        except ValueError:
            return None

    def _write_settings_file(self, folder: Path, content: dict[str, Any]) -> None:
        """Write ``content`` as the settings file in ``folder``, whole or not at all."""
        with atomic(folder / self.settings_file, overwrite=True) as scratch:
            scratch.write_text(json.dumps(content, indent=1))

    def _other_settings_error(self, names: list[str], advice: str = OVERWRITE_ADVICE) -> ValueError:
        """The error for a folder whose results were made with other values of these settings."""
        return ValueError(
            f"{self.home} holds a {self.kind} made with other settings ({', '.join(names)}); "
            + advice
        )

    def _can_resume_staged(self) -> bool:
        """Whether the staging folder holds interrupted work that has the present settings."""
        staged = self._settings_in(self.staging)
        return staged is not None and not differing_keys(staged, self.settings)

    def _prepare_staging(self) -> None:
        """Discard any staged work, unless it can be resumed."""
        if not self._can_resume_staged():
            self.discard_staged()

    def discard_staged(self) -> None:
        """Give up the staged work, and leave the results in ``home`` as they are."""
        discard_staged(self.home)

    def _replace_results(self, old: list[str], new: list[str]) -> None:
        """Exchange the files ``old`` in ``home`` for the staged files ``new``; see `swap_in`."""
        swap_in(self.home, old, new)
