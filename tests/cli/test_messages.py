"""A warning is printed once, an unused option gets one, and a system error names its file."""

import errno
import io
import sys
from pathlib import Path

import pytest

from gammapy_scanclust import ClusterTree
from gammapy_scanclust.cli import actions, main
from tests.helpers import flaring_times, run_cli
from tests.instruments.event_files import ogip_file

LONG = "n" * 300


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ogip_file(Path("x.fits"), flaring_times(), {"GTI": [0, 1000]})
    Path("x.txt").write_text("\n".join(map(str, flaring_times())))
    Path("list.csv").write_text("name,ra,dec\nA,1,2\n")


def test_a_warning_is_not_repeated_as_a_note_but_the_tree_keeps_it():
    said = run_cli("scan", "x.txt", "--start", 100, "-o", "t.fits")
    (note,) = ClusterTree.read("t.fits").meta["notes"]
    assert said.err.count(note) == 1 and note not in said.out and "ClusterTree" in said.out
    assert f"Note: {note}." in run_cli("info", "t.fits").out
    assert "--n-sim is not used" in run_cli("flares", "t.fits", "--n-sim", 5).err


def test_options_that_have_no_effect_get_a_warning():
    said = run_cli("run", "x.fits", "--fit", "--n-sim", 5, "--no-apcorr", "--containment", 0.9)
    for option in ("--n-sim is", "--no-apcorr are", "containment is"):
        assert (said.err + said.out).count(f"{option} not used") == 1


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["scan", "x.txt", "-o", f"{LONG}.fits"], f"too long: {LONG}.fits (--output)"),
        (["scan", "x.txt", "--config", LONG], f"too long: {LONG} (--config)"),
        (["run", "x.fits", "--name", "A", "--catalog", LONG], f"{LONG} (--catalog)"),
        (["run", LONG], f"too long: {LONG}"),
        (["demo", "-o", "x.txt/folder"], "Not a directory: x.txt/folder (--output)"),
        (["demo", "-o", "x.txt"], "x.txt (--output)"),
        (["survey", "x.fits", "--sources", "list.csv", "-o", "x.txt/a"], "x.txt/a (--output)"),
        (["run", "x.fits", "--exclude", "."], ". is a folder, not a file"),
    ],
)
def test_a_system_error_names_the_file_and_the_option(arguments, named):
    error = run_cli(*arguments, status=1).err.splitlines()[-1]
    assert named in error and "Errno" not in error


def test_an_error_that_knows_no_file_names_those_that_were_given(monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(actions, "scan", fail)
    error = run_cli("scan", "x.txt", "-o", "t.fits", status=1).err
    assert "Input/output error, at one of these: x.txt, --output t.fits" in error


@pytest.mark.parametrize(
    ("text", "cause"), [("image\ncircle(1,2,3)", "in pixels"), ("fk5\ncircle(1,2,-3)", "DS9")]
)
def test_a_file_of_regions_that_cannot_serve_is_named(text, cause):
    Path("e.reg").write_text(text)
    error = run_cli("run", "x.fits", "--exclude", "e.reg", status=1).err.splitlines()[-1]
    assert "e.reg" in error and cause in error


def test_a_full_disk_under_standard_output_is_not_blamed_on_a_file(monkeypatch, capsys):
    class Full(io.StringIO):
        def write(self, text):
            if text:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(text)

    monkeypatch.setattr(sys, "stdout", Full())
    with pytest.raises(SystemExit, match="1"):
        main(["scan", "x.txt"])
    assert "No space left on device while printing to standard output" in capsys.readouterr().err
