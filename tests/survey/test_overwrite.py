"""Old results stay until the new ones are complete, whatever stops an overwrite."""

import errno
import itertools
import os
import shutil

import astropy.units as u
import pytest

from gammapy_scanclust import ClusterTree, ScanClustWarning, UnbinnedLightCurveEstimator
from gammapy_scanclust.io.swap import WORK_FOLDER, finish_swap, staging_folder, swap_in
from gammapy_scanclust.survey.folder import tree_file
from tests.helpers import CRAB, POSITION, at
from tests.survey.inputs import NORTH, contents, events, survey

NEW = {"data": events(n_flare=80), "sources": {"flaring": POSITION, "added": NORTH}}
USERS = {"notes.txt": b"mine", "trees/plot.png": b"mine", "trees/lc_202401011200.fits": b"mine"}
CHANGES = ("link", "symlink", "replace", "rename", "unlink", "mkdir", "rmdir", "fsync")


def fill(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


@pytest.fixture(scope="module")
def old_and_new(tmp_path_factory):
    """The files of two surveys, each with the user's own among them."""
    folders = tmp_path_factory.mktemp("old"), tmp_path_factory.mktemp("new")
    survey(folders[0]), survey(folders[1], **NEW)
    copied = {"trees/copy_0123456789ab.fits": (folders[0] / tree_file("steady")).read_bytes()}
    return [contents(folder) | USERS | copied for folder in folders]


@pytest.fixture
def folder(old_and_new, tmp_path):
    fill(tmp_path / "out", old_and_new[0])
    return tmp_path / "out"


def before_each_change(patch, action):
    """Call ``action`` before every step that changes the disk, other than its own steps."""
    busy = []

    def watched(function):
        def step(*arguments, **options):
            if not busy:
                busy.append(True)
                try:
                    action()
                finally:
                    busy.clear()
            return function(*arguments, **options)

        return step

    for name in CHANGES:
        patch.setattr(os, name, watched(getattr(os, name)))


def forbid_links(patch):
    def refuse(*arguments, **options):
        raise OSError(errno.EPERM, "Operation not permitted")

    patch.setattr(os, "symlink", refuse)


def has_links(folder):
    return any(path.is_symlink() for path in folder.rglob("*"))


def test_an_overwrite_leaves_the_new_survey_and_the_users_files(folder, old_and_new):
    result = survey(folder, overwrite=True, **NEW)
    assert contents(folder) == old_and_new[1] and not has_links(folder)
    assert not (folder / WORK_FOLDER).exists()
    assert result.folder == folder and result.tree("flaring").table["counts"][0] == 210


def test_the_trees_of_an_unfinished_survey_are_replaced_too(folder, old_and_new):
    for name in ("flares.ecsv", "sources.ecsv", "trees.sha256"):
        (folder / name).unlink()
    survey(folder, overwrite=True, **NEW)
    assert contents(folder) == old_and_new[1]


def test_if_every_source_fails_nothing_changes(folder, old_and_new):
    with pytest.raises(ValueError, match=r"every source failed.* kept.*does not overlap"):
        survey(folder, overwrite=True, time_range=at([5000, 6000]))
    assert contents(folder) == old_and_new[0]


def test_if_some_sources_fail_the_survey_is_complete(folder):
    with pytest.warns(ScanClustWarning, match="1 of 2 sources failed"):
        survey(folder, overwrite=True, sources={"flaring": POSITION, "steady": CRAB})
    assert not (folder / tree_file("steady")).exists()


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.slow
def test_a_kill_at_any_step_leaves_no_mix(folder, old_and_new, tmp_path, monkeypatch, links):
    # A copy made before a step is what a kill at that step would leave.
    copies = []

    def copy():
        copies.append(shutil.copytree(folder, tmp_path / str(len(copies)), symlinks=True))

    with monkeypatch.context() as patch:
        if not links:
            forbid_links(patch)
        before_each_change(patch, copy)
        survey(folder, overwrite=True, **NEW)
    assert contents(folder) == old_and_new[1] and any(map(has_links, copies)) == links
    for left in copies:
        seen = contents(left, hidden=False)
        assert any(seen.items() <= whole.items() for whole in old_and_new)
        if links or "sources.ecsv" in seen:
            assert seen in old_and_new
    for left in copies[::7]:
        survey(left, overwrite=True, **NEW)
        assert contents(left) == old_and_new[1] and not has_links(left)
    for left in copies:
        finish_swap(left)
        assert contents(left, hidden=False) in old_and_new and not has_links(left)


def test_resuming_finishes_a_swap_that_was_killed(folder, old_and_new, tmp_path, monkeypatch):
    def copy_after_the_turn():
        if contents(folder, hidden=False) == old_and_new[1] and not (tmp_path / "left").exists():
            shutil.copytree(folder, tmp_path / "left", symlinks=True)

    with monkeypatch.context() as patch:
        before_each_change(patch, copy_after_the_turn)
        survey(folder, overwrite=True, **NEW)
    survey(tmp_path / "left", **NEW)
    assert contents(tmp_path / "left") == old_and_new[1] and not has_links(tmp_path / "left")


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_an_error_at_any_step_of_the_swap_leaves_plain_files(tmp_path, monkeypatch, error, links):
    old, new = {"trees/a": b"1", "trees/b": b"2", "list": b"3"}, {"trees/c": b"4", "list": b"5"}
    for fatal in itertools.count():
        folder, steps = tmp_path / str(fatal), itertools.count()
        fill(folder, old), fill(staging_folder(folder), new)

        def fail(steps=steps, fatal=fatal):
            if next(steps) == fatal:
                raise error

        with monkeypatch.context() as patch:
            if not links:
                forbid_links(patch)
            before_each_change(patch, fail)
            try:
                swap_in(folder, list(old), list(new))
            except type(error) as raised:
                assert raised is error or raised.__cause__ is error
        assert not has_links(folder)
        if contents(folder, hidden=False) != new:
            assert contents(folder, hidden=False) == old and contents(staging_folder(folder)) == new
        if next(steps) <= fatal:
            break
    assert fatal > 10


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_an_interrupted_overwrite_resumes(folder, old_and_new, monkeypatch, error):
    run, searched = UnbinnedLightCurveEstimator.run, []

    def fail_at_the_second(self, *arguments, **options):
        searched.append(self.position)
        if len(searched) == 2:
            raise error
        return run(self, *arguments, **options)

    monkeypatch.setattr(UnbinnedLightCurveEstimator, "run", fail_at_the_second)
    with pytest.raises(type(error)):
        survey(folder, overwrite=True, **NEW)
    assert contents(folder, hidden=False) == old_and_new[0]
    with pytest.raises(ValueError, match="overwrite again to resume"):
        survey(folder, **NEW)
    assert survey(folder).sources["name"].tolist() == ["flaring", "steady"]
    survey(folder, overwrite=True, **NEW)
    assert contents(folder) == old_and_new[1]
    assert len(searched) == 3 and searched[2].separation(NORTH) < 1e-9 * u.deg


def test_an_interrupted_overwrite_of_other_inputs_is_not_used(folder, old_and_new, monkeypatch):
    write = ClusterTree.write

    def write_and_stop(tree, path):
        write(tree, path)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ClusterTree, "write", write_and_stop)
        survey(folder, overwrite=True, data=events(n_flare=99))
    survey(folder, overwrite=True, **NEW)
    assert contents(folder) == old_and_new[1]


def test_a_write_that_is_cut_short_names_the_file(folder, old_and_new):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # The system then refuses to go on with a tree, as it does on a full disk.
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(OSError, match=f"while writing.*{tree_file('flaring')}") as raised:
            survey(folder, overwrite=True, **NEW)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert raised.value.errno == errno.EFBIG
    assert contents(folder, hidden=False) == old_and_new[0]


def test_two_surveys_cannot_share_a_folder(folder, old_and_new, monkeypatch):
    pytest.importorskip("fcntl")
    write = ClusterTree.write

    def write_and_intrude(tree, path):
        write(tree, path)
        with pytest.raises(OSError, match="another search is writing"):
            survey(folder)

    monkeypatch.setattr(ClusterTree, "write", write_and_intrude)
    survey(folder, overwrite=True, **NEW)
    assert contents(folder) == old_and_new[1]
