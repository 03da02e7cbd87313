"""A survey's folder: which files are the survey's, and when they may be trusted or replaced."""

import hashlib
import re
import shutil
from pathlib import Path

from ..io.result_folder import OVERWRITE_ADVICE, ResultFolder, StoredSettings, file_checksum
from ..io.writing import atomic
from ..tree.cluster_tree import ClusterTree
from ..tree.storage.file import read_tree
from .settings import changed_settings, digest, is_from_earlier_release, is_survey_settings

SETTINGS_FILE = "settings.json"
CHECKSUMS_FILE = "trees.sha256"
FLARES_FILE = "flares.ecsv"
SOURCES_FILE = "sources.ecsv"
TABLE_FILES = (FLARES_FILE, SOURCES_FILE)
# Every survey writes these, beside its trees.
FIXED_FILES = (SETTINGS_FILE, CHECKSUMS_FILE, *TABLE_FILES)
# The pattern of the paths that `tree_file` gives.
TREE_FILE = r"trees/[A-Za-z0-9+_-]+_[0-9a-f]{12}\.fits"


def tree_file(name: str) -> str:
    """The path of a source's tree within the folder.

    It is safe on any file system, and a hash makes it differ for any two names.
    """
    readable = re.sub(r"[^A-Za-z0-9+_-]+", "_", name)[:40].strip("_-") or "source"
    name_hash = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:12]
    return f"trees/{readable}_{name_hash}.fits"


def _text_of(path: Path) -> str:
    """The text of a file, or "" if there is no such file."""
    return path.read_text("utf-8", errors="replace") if path.is_file() else ""


def _listed_trees(folder: Path) -> set[str]:
    """The paths of the trees that the checksums or the table of sources mention."""
    text = _text_of(folder / CHECKSUMS_FILE) + _text_of(folder / SOURCES_FILE)
    return set(re.findall(TREE_FILE, text))


def _is_named_for_its_source(folder: Path, file: str) -> bool:
    """Whether ``file`` is a tree, and has the path that a survey would give to its source."""
    try:
        return tree_file(read_tree(folder / file).record.labels.name or "") == file
    except Exception:  # Whatever it is, it is not known to be the survey's.
        return False


def _trees_of_survey(folder: Path) -> list[str]:
    """The trees that a survey wrote. A name of the right form is no proof: a user's may have it.

    An unfinished survey may not have listed a tree yet, so there the tree itself is asked.
    """
    listed = _listed_trees(folder)
    is_unfinished = not (folder / SOURCES_FILE).exists()
    present = sorted(f"trees/{path.name}" for path in folder.glob("trees/*.fits"))
    return [
        file
        for file in present
        if file in listed or (is_unfinished and _is_named_for_its_source(folder, file))
    ]


def _has_no_results(folder: Path) -> bool:
    """Whether the survey there ended, or was stopped, before any source succeeded."""
    if (folder / FLARES_FILE).exists() and not (folder / SOURCES_FILE).exists():
        return False  # Nothing says that the sources of this table of flares failed.
    return not _listed_trees(folder) and not any(folder.glob("trees/*.fits"))


def _keep_copy(path: Path, label: str) -> None:
    """Copy ``path`` to a name with ``label``, which replaces no other file."""
    copy = path.with_stem(f"{path.stem}-{label}")
    number = 1
    while copy.exists():
        if copy.read_bytes() == path.read_bytes():
            return
        number += 1
        copy = path.with_stem(f"{path.stem}-{label}-{number}")
    with atomic(copy, overwrite=False) as scratch:
        shutil.copyfile(path, scratch)


class SurveyFolder(ResultFolder):
    """The place where one survey writes: ``home``, or the staging folder if it replaces results.

    Opening it changes no result. `begin` is the first step that does.

    Attributes
    ----------
    tree_files : list of str
        The path that each source's tree has, or will have, within the folder.
    replaces_results : bool
        Whether ``home`` holds results that this survey is to overwrite.
    checksums : dict
        The SHA-256 of each tree that is known to come from these settings, by its path.
    unproven : list of str
        Trees of these sources that have no checksum, such as those of an earlier release.
    earlier_version : str or None
        The release that wrote the folder, if one of an earlier release is being resumed.
    """

    settings_file = SETTINGS_FILE
    kind = "survey"

    def __init__(
        self, home: Path, settings: StoredSettings, overwrite: bool, tree_files: list[str]
    ) -> None:
        super().__init__(home, settings, overwrite)
        self.tree_files = tree_files
        self.replaces_results = False
        self.checksums: dict[str, str] = {}
        self.unproven: list[str] = []
        self.earlier_version: str | None = None

    @property
    def working(self) -> Path:
        """The folder in which the files are written until `publish`."""
        return self.staging if self.replaces_results else self.home

    def _settings_in(self, folder: Path) -> StoredSettings | None:
        content = self._read_settings_file(folder)
        return content if is_survey_settings(content) else None

    def _check_contents(self) -> None:
        """Refuse a folder that may be neither resumed nor replaced, and sort the trees in it."""
        if (self.home / "sky.json").exists():
            raise FileExistsError(f"{self.home} holds a search of the sky; use another folder")
        stored = self._settings_in(self.home)
        results = [file for file in (*TABLE_FILES, *self.tree_files) if (self.home / file).exists()]
        if not results:
            results = _trees_of_survey(self.home)
        self.replaces_results = self.overwrite and bool(results)
        has_unreadable_settings = stored is None and (self.home / SETTINGS_FILE).exists()
        if self.replaces_results:
            self._prepare_staging()
        elif has_unreadable_settings:
            advice = OVERWRITE_ADVICE if results else "move it away"
            raise ValueError(
                f"{self.home / SETTINGS_FILE} is damaged or is not a survey's; {advice}"
            )
        elif stored is None and results:
            raise FileExistsError(f"{self.home / results[0]} exists; {OVERWRITE_ADVICE}")
        elif stored is not None and not self.overwrite:
            self._check_resumable(stored)
        self._sort_trees()

    def _check_resumable(self, stored: StoredSettings) -> None:
        """Raise an error if the settings have changed, unless the folder has nothing to lose."""
        changed = changed_settings(stored, self.settings)
        if not changed:
            if is_from_earlier_release(stored):
                self.earlier_version = stored["version"]
            return
        if _has_no_results(self.home) and not self.staging.exists():
            return
        advice = OVERWRITE_ADVICE
        if self._can_resume_staged():
            advice = "overwrite again to resume the interrupted survey that was to replace it"
        raise self._other_settings_error(changed, advice)

    def _checksums_heading(self) -> str:
        """The first line of the file of checksums, which ties them to the present settings."""
        return f"# settings {digest(self.settings)}\n"

    def _recorded_checksums(self) -> dict[str, str]:
        """The checksums in the file, by the tree's path; none if they are of other settings."""
        text = _text_of(self.working / CHECKSUMS_FILE)
        if not text.startswith(self._checksums_heading()):
            return {}
        lines = re.findall(rf"([0-9a-f]{{64}})  ({TREE_FILE})\n", text)
        return {file: checksum for checksum, file in lines}

    def _sort_trees(self) -> None:
        """Put each tree that is present among the `checksums` or the `unproven`.

        A tree that does not match its recorded checksum is an error.
        """
        recorded = self._recorded_checksums()
        damaged = []
        for file in self.tree_files:
            path = self.working / file
            if not path.exists():
                continue
            if recorded.get(file) == file_checksum(path):
                self.checksums[file] = recorded[file]
            elif self.replaces_results:
                path.unlink()  # No user has had a staged tree, so it can simply be made again.
            elif file in recorded:
                damaged.append(path)
            else:
                self.unproven.append(file)
        if damaged:
            others = f" (as are {len(damaged) - 1} more trees)" if len(damaged) > 1 else ""
            raise ValueError(
                f"{damaged[0]} is damaged, or is not the tree that this survey wrote"
                f"{others}; move it away to search that source again, or overwrite"
            )

    def begin(self) -> None:
        """Record the settings, and adopt the `unproven` trees, which the caller has checked."""
        (self.working / "trees").mkdir(parents=True, exist_ok=True)
        self._remove_half_written_files()
        if self.earlier_version:
            # The tables are about to be made again, and the old numbers may be in print.
            for file in TABLE_FILES:
                if (self.working / file).exists():
                    _keep_copy(self.working / file, self.earlier_version)
        self.checksums |= {file: file_checksum(self.working / file) for file in self.unproven}
        self._write_checksums()
        self._write_settings_file(self.working, self.settings)

    def _remove_half_written_files(self) -> None:
        """Remove the scratch files that `atomic` left when an earlier survey was killed."""
        for subfolder in ("", "trees/"):
            for leftover in self.home.glob(f"{subfolder}.partial-????????-*"):
                intended = subfolder + leftover.name.split("-", 2)[2]
                if intended in FIXED_FILES or re.fullmatch(TREE_FILE, intended):
                    leftover.unlink()

    def _write_checksums(self) -> None:
        """Write all the `checksums` anew, in the order of the paths."""
        lines = [f"{checksum}  {file}\n" for file, checksum in sorted(self.checksums.items())]
        with atomic(self.working / CHECKSUMS_FILE, overwrite=True) as scratch:
            scratch.write_text(self._checksums_heading() + "".join(lines))

    def add(self, file: str, tree: ClusterTree) -> None:
        """Write a finished source's tree, and record its checksum."""
        tree.write(self.working / file)
        self.checksums[file] = file_checksum(self.working / file)
        path = self.working / CHECKSUMS_FILE
        try:
            with path.open("a") as stream:
                stream.write(f"{self.checksums[file]}  {file}\n")
        except OSError as error:
            raise OSError(error.errno, f"{error.strerror} while writing", str(path)) from error

    def publish(self) -> None:
        """With the tables written, put the survey in the place of any that it replaces."""
        self._write_checksums()  # In order, so that the file does not depend on who finished first.
        if self.replaces_results:
            old = [*_trees_of_survey(self.home), *FIXED_FILES]
            self._replace_results(old, [*sorted(self.checksums), *FIXED_FILES])
