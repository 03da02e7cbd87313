from pathlib import Path

import pytest

from gammapy_scanclust.io.paths import files_named


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lists").mkdir()
    for name in ("here", "both", "lists/both", "lists/beside", "a2", "a1", "a[1]"):
        Path(name).write_text(name)


def found(files):
    return [path.read_text() for path in files_named(files)]


def test_names_in_a_list_are_sought_in_the_working_folder_and_then_beside_it(monkeypatch):
    monkeypatch.setenv("FIRST", "a1")
    Path("lists/list").write_text("here\n  'both' \n# a2\n\"beside\"\n$FIRST\n")
    assert found("@lists/list") == ["here", "both", "lists/beside", "a1"]


def test_a_glob_is_sorted_and_gives_way_to_a_file_of_that_name():
    assert found(["here", "a?"]) == ["here", "a1", "a2"]
    assert found("a[12]") == ["a1", "a2"] and found("a[1]") == ["a[1]"]


@pytest.mark.parametrize(("name", "fault"), [("lists", "is a folder"), ("b", "does not exist")])
def test_what_is_no_file_is_named(name, fault):
    with pytest.raises(FileNotFoundError, match=f"{name} {fault}"):
        files_named(name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("prefix", ["", "@"])
def test_a_list_needs_no_at_sign_and_may_hold_patterns(encoding, prefix):
    Path("lists/ft1.lst").write_text("# photons\r\nhere\r\n\r\nbeside\r\na?\r\n", encoding)
    assert found(f"{prefix}lists/ft1.lst") == ["here", "lists/beside", "a1", "a2"]
    assert found(["lists/*.lst", "both"]) == ["here", "lists/beside", "a1", "a2", "both"]


@pytest.mark.parametrize("text", ["here\ngone.fits\n", "gone.fits.gz\n"])
def test_a_list_that_names_a_missing_file_says_so(text):
    Path("ft1.lst").write_text(text)
    with pytest.raises(FileNotFoundError, match=r"gone\.fits.* does not exist.* list ft1\.lst"):
        files_named("ft1.lst")


@pytest.mark.parametrize(
    "text",
    ["", "here\n1.5\n2.5\n", "TIME,FILE\n1.5,a.fits\n", "1.5 a.fits\n", "~nobody\n", "x" * 5000],
    ids=range(6),
)
def test_a_table_is_no_list(text):
    Path("table").write_text(text)
    assert files_named("table") == [Path("table")]
