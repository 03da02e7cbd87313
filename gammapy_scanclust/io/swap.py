"""Replacing many files of a folder at one instant.

A file system renames one file at a time. So each file first becomes a symbolic link that leads,
through the one link ``shown``, to its old content. Turning ``shown`` to the new files changes them
all at once, and then each link gives way to the file that it leads to. Wherever the process dies,
the folder reads as all old or as all new, and `finish_swap` makes the files plain again.

Where there are no links, all the old files go before the first new one comes, and `finish_swap`
goes on from the point that was reached.
"""

import errno
import json
import os
import shutil
from pathlib import Path

from .writing import atomic

WORK_FOLDER = ".scanclust-overwrite"
# What a file system answers when it has no such link to give.
NO_LINKS = {errno.EPERM, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL, errno.EXDEV}


def staging_folder(folder: Path) -> Path:
    """The folder in which the new files are gathered, laid out as they will be in ``folder``."""
    return folder / WORK_FOLDER / "new"


def discard_staged(folder: Path) -> None:
    """Remove the new files. No swap may be under way."""
    if (folder / WORK_FOLDER).exists():
        shutil.rmtree(folder / WORK_FOLDER)


def swap_in(folder: Path, old: list[str], new: list[str]) -> None:
    """Replace the files ``old`` by the staged files ``new``, and touch no others.

    The names are relative to ``folder``, and each list has a file before those that refer to it.
    """
    old = [name for name in dict.fromkeys([*old, *new]) if (folder / name).exists()]
    work = folder / WORK_FOLDER
    try:
        with atomic(work / "plan.json", overwrite=True) as scratch:
            scratch.write_text(json.dumps({"old": old, "new": new}))
        for parent in {(folder / name).parent for name in new}:
            parent.mkdir(exist_ok=True)
        if _link_old_files(folder, old):
            for name in dict.fromkeys([*old, *new]):
                _make_link(folder / name, _way_through_shown(folder, name), work)
            _make_link(work / "shown", "new", work)
        else:
            (work / "removing").touch()
        finish_swap(folder)
    except BaseException:
        finish_swap(folder)
        raise


def finish_swap(folder: Path) -> None:
    """Complete a swap that has passed its turning point, and undo one that has not.

    With links, that point is the turning of ``shown``. Without them, the marker files ``removing``
    and ``arriving`` say that it has been passed, and which of those two stages was reached.
    """
    work = folder / WORK_FOLDER
    if not (work / "plan.json").exists():
        return
    plan = json.loads((work / "plan.json").read_text())
    is_swapped = False
    if (work / "shown").is_symlink():
        shown = work / (work / "shown").readlink()
        _replace_links_by_files(folder, [*plan["old"], *plan["new"]], shown)
        is_swapped = shown.name == "new"
    if (work / "removing").exists():
        for name in reversed(plan["old"]):
            (folder / name).unlink(missing_ok=True)
        (work / "removing").replace(work / "arriving")
    if (work / "arriving").exists():
        for name in plan["new"]:
            if (work / "new" / name).exists():
                shutil.move(work / "new" / name, folder / name)
        is_swapped = True
    _clear(work, keep=[] if is_swapped else ["new"])


def _replace_links_by_files(folder: Path, names: list[str], shown: Path) -> None:
    """Put the file from ``shown`` in the place of each of our links; remove a link with no file."""
    for name in dict.fromkeys(names):
        path = folder / name
        if path.is_symlink() and WORK_FOLDER in path.readlink().parts:
            if (shown / name).exists():
                (shown / name).replace(path)
            else:
                path.unlink()


def _clear(work: Path, keep: list[str]) -> None:
    """Empty the work folder. The plan goes last, so that an interruption here is noticed too."""
    for path in sorted(work.iterdir(), key=lambda path: path.name == "plan.json"):
        if path.name in keep:
            continue
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
    if not any(work.iterdir()):
        work.rmdir()


def _link_old_files(folder: Path, old: list[str]) -> bool:
    """Make the old files reachable through ``shown`` as well. False if there are no links here."""
    work = folder / WORK_FOLDER
    try:
        for name in old:
            (work / "old" / name).parent.mkdir(parents=True, exist_ok=True)
            (work / "old" / name).hardlink_to((folder / name).resolve())
        (work / "shown").symlink_to("old", target_is_directory=True)
    except OSError as error:
        if error.errno not in NO_LINKS:
            raise
        return False
    return True


def _way_through_shown(folder: Path, name: str) -> str:
    """The target of the link for ``name``. It is relative, so that the folder can be moved."""
    target = folder.resolve() / WORK_FOLDER / "shown" / name
    return os.path.relpath(target, (folder / name).parent.resolve())


def _make_link(path: Path, target: str, work: Path) -> None:
    """Make ``path`` a link, with no moment at which it is missing."""
    (work / "link").symlink_to(target, target_is_directory=path.is_dir())
    (work / "link").replace(path)
