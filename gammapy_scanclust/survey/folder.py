"""A survey's folder: which files are the survey's, and when they may be trusted or replaced."""

import hashlib
import json
import re
import shutil
from pathlib import Path

from ..io.swap import discard_staged, staging_folder, swap_in
from ..io.writing import atomic
from ..tree.cluster_tree import ClusterTree
from ..tree.storage.file import read_tree
from .settings import Record, changed_settings, digest, is_from_earlier_release, is_settings_record

SETTINGS_FILE, CHECKSUMS_FILE = "settings.json", "trees.sha256"
FLARES_FILE, SOURCES_FILE = TABLE_FILES = "flares.ecsv", "sources.ecsv"
RECORD_FILES = (SETTINGS_FILE, CHECKSUMS_FILE, *TABLE_FILES)
TREE_FILE = r"trees/[A-Za-z0-9+_-]+_[0-9a-f]{12}\.fits"


def tree_file(name: str) -> str:
    """A path that is safe on any file system, and differs for any two names."""
    code = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:12]
    return (
        f"trees/{re.sub(r'[^A-Za-z0-9+_-]+', '_', name)[:40].strip('_-') or 'source'}_{code}.fits"
    )


def _text_of(path: Path) -> str:
    return path.read_text("utf-8", errors="replace") if path.is_file() else ""


def _checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _stored_settings(folder: Path) -> Record | None:
    """The settings in ``folder``, or None if they are missing, damaged or another program's."""
    try:
        record = json.loads(_text_of(folder / SETTINGS_FILE))
    except ValueError:
        return None
    return record if is_settings_record(record) else None


def _is_named_for_its_source(folder: Path, file: str) -> bool:
    try:
        return tree_file(read_tree(folder / file).record.labels.name or "") == file
    except Exception:  # Whatever it is, it is not known to be the survey's.
        return False


def _own_trees(folder: Path) -> list[str]:
    """The trees that a survey wrote. A name of the right form is no proof: a user's may have it."""
    lists = _text_of(folder / CHECKSUMS_FILE) + _text_of(folder / SOURCES_FILE)
    listed = set(re.findall(TREE_FILE, lists))
    unfinished = not (folder / SOURCES_FILE).exists()
    present = sorted(f"trees/{path.name}" for path in folder.glob("trees/*.fits"))
    return [
        f for f in present if f in listed or (unfinished and _is_named_for_its_source(folder, f))
    ]


def _has_no_results(folder: Path) -> bool:
    """Whether the survey there ended, or was stopped, before any source succeeded."""
    is_listed = (folder / SOURCES_FILE).exists() or not (folder / FLARES_FILE).exists()
    lists = _text_of(folder / CHECKSUMS_FILE) + _text_of(folder / SOURCES_FILE)
    return is_listed and not re.search(TREE_FILE, lists) and not any(folder.glob("trees/*.fits"))


def _keep_copy(path: Path, label: str) -> None:
    """Copy ``path`` to a name with ``label``, which replaces no other file."""
    copy, number = path.with_stem(f"{path.stem}-{label}"), 1
    while copy.exists():
        if copy.read_bytes() == path.read_bytes():
            return
        number += 1
        copy = path.with_stem(f"{path.stem}-{label}-{number}")
    with atomic(copy, overwrite=False) as scratch:
        shutil.copyfile(path, scratch)


class SurveyFolder:
    """The place where one survey writes: ``home``, or a staging folder if it replaces results.

    Opening it changes no result. `begin` is the first step that does.

    Attributes
    ----------
    path : `~pathlib.Path`
        Where the files are written until `publish`.
    checksums : dict
        The SHA-256 of each tree that is known to come from these settings.
    unproven : list of str
        Trees of these sources that have no checksum, such as those of an earlier release.
    """

    def __init__(self, home: Path, settings: Record, files: list[str], overwrite: bool) -> None:
        self.home, self.settings = home, settings
        self.earlier_version: str | None = None
        if (home / "sky.json").exists():
            raise FileExistsError(f"{home} holds a search of the sky; use another folder")
        stored = _stored_settings(home)
        results = [file for file in (*TABLE_FILES, *files) if (home / file).exists()]
        results = results or _own_trees(home)
        if stored is None and (home / SETTINGS_FILE).exists() and not (overwrite and results):
            advice = "use another folder, or overwrite" if results else "move it away"
            raise ValueError(f"{home / SETTINGS_FILE} is damaged or is not a survey's; {advice}")
        self.replaces_results = overwrite and bool(results)
        self.path = staging_folder(home) if self.replaces_results else home
        if self.replaces_results and not self._is_staged():
            discard_staged(home)
        if not overwrite and stored is not None:
            self._check_resumable(stored)
        elif not overwrite and results:
            raise FileExistsError(f"{home / results[0]} exists; use another folder, or overwrite")
        self._sort_trees([file for file in files if (self.path / file).exists()])

    def _is_staged(self) -> bool:
        """Whether an overwrite with these settings was interrupted."""
        return digest(_stored_settings(staging_folder(self.home))) == digest(self.settings)

    def _check_resumable(self, stored: Record) -> None:
        if changed := changed_settings(stored, self.settings):
            if _has_no_results(self.home) and not staging_folder(self.home).exists():
                return
            advice = "use another folder, or overwrite"
            if self._is_staged():
                advice = "overwrite again to resume the interrupted survey that was to replace it"
            raise ValueError(
                f"{self.home} holds a survey made with other settings ({', '.join(changed)}); "
                + advice
            )
        if is_from_earlier_release(stored):
            self.earlier_version = stored["version"]

    def _heading(self) -> str:
        return f"# settings {digest(self.settings)}\n"

    def _sort_trees(self, files: list[str]) -> None:
        text = _text_of(self.path / CHECKSUMS_FILE)
        lines = re.findall(rf"([0-9a-f]{{64}})  ({TREE_FILE})\n", text)
        known = {file: code for code, file in lines} if text.startswith(self._heading()) else {}
        self.checksums = {f: known[f] for f in files if known.get(f) == _checksum(self.path / f)}
        self.unproven = [file for file in files if file not in self.checksums]
        if self.replaces_results:  # No user has had these yet, so they can simply be made again.
            while self.unproven:
                (self.path / self.unproven.pop()).unlink()
        elif changed := [file for file in self.unproven if file in known]:
            others = f" (as are {len(changed) - 1} more trees)" * (len(changed) > 1)
            raise ValueError(
                f"{self.path / changed[0]} is damaged, or is not the tree that this survey wrote"
                f"{others}; move it away to search that source again, or overwrite"
            )

    def begin(self) -> None:
        """Take the folder, with its `unproven` trees, which the caller has checked by now."""
        (self.path / "trees").mkdir(parents=True, exist_ok=True)
        for folder in ("", "trees/"):
            for leftover in self.home.glob(f"{folder}.partial-????????-*"):
                file = folder + leftover.name.split("-", 2)[2]
                if file in RECORD_FILES or re.fullmatch(TREE_FILE, file):
                    leftover.unlink()
        if self.earlier_version:
            # The tables are about to be made again, and the old numbers may be in print.
            for file in TABLE_FILES:
                if (self.path / file).exists():
                    _keep_copy(self.path / file, self.earlier_version)
        self.checksums |= {file: _checksum(self.path / file) for file in self.unproven}
        self._write_checksums()
        with atomic(self.path / SETTINGS_FILE, overwrite=True) as scratch:
            scratch.write_text(json.dumps(self.settings, indent=1))

    def _write_checksums(self) -> None:
        lines = [f"{code}  {file}\n" for file, code in sorted(self.checksums.items())]
        with atomic(self.path / CHECKSUMS_FILE, overwrite=True) as scratch:
            scratch.write_text(self._heading() + "".join(lines))

    def add(self, file: str, tree: ClusterTree) -> None:
        """Write a finished source's tree, and record its checksum."""
        tree.write(self.path / file)
        self.checksums[file] = _checksum(self.path / file)
        path = self.path / CHECKSUMS_FILE
        try:
            with path.open("a") as stream:
                stream.write(f"{self.checksums[file]}  {file}\n")
        except OSError as error:
            raise OSError(error.errno, f"{error.strerror} while writing", str(path)) from error

    def publish(self) -> None:
        """With the tables written, put the survey in the place of any that it replaces."""
        self._write_checksums()  # In order, so that the file does not depend on who finished first.
        if self.replaces_results:
            old = [*_own_trees(self.home), *RECORD_FILES]
            swap_in(self.home, old, [*sorted(self.checksums), *RECORD_FILES])

    def abandon(self) -> None:
        """Give up an overwrite, and leave the old results."""
        discard_staged(self.home)
