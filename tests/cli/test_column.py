import pytest
from astropy.io import fits
from astropy.table import Table

from gammapy_scanclust import ScanClustWarning
from gammapy_scanclust.cli.column import read_column
from tests.instruments.event_files import ogip_file, warnings_given


@pytest.fixture(params=["a.csv", "a.fits"])
def path(tmp_path, request):
    Table({"x": [1, 2], "MJD": [3, 4], "last": [5, 6]}).write(tmp_path / request.param)
    return tmp_path / request.param


@pytest.mark.parametrize(("column", "first"), [("1", 1), ("3", 5), ("LAST", 5), (None, 3)])
def test_a_column_is_chosen_by_number_by_name_or_as_the_most_usual(path, column, first):
    assert read_column(path, column).tolist() == [first, first + 1]


@pytest.mark.parametrize("column", ["0", "4"])
def test_numbers_count_from_one_to_the_last_column(path, column):
    with pytest.raises(ValueError, match=f"no column {column} .*x, MJD, last"):
        read_column(path, column)


@pytest.mark.parametrize(
    ("header", "column", "origin"),
    [
        ({"INSTRUME": "LAT"}, "ENERGY", "the Fermi-LAT"),
        ({}, "ZENITH_ANGLE", "the Fermi-LAT"),
        ({"TELESCOP": "AGILE"}, "ENERGY", "AGILE"),
        ({}, "EVSTATUS", "AGILE"),
        ({"TELESCOP": "HAWC"}, "ZENITH_ANGLE", "a drift scan"),
        ({"INSTRUME": "LAT", "DATATYPE": "LLE"}, "ZENITH_ANGLE", None),
        ({"INSTRUME": "GBM"}, "ENERGY", None),
    ],
)
@pytest.mark.parametrize("name", ["a.fits", "a.ecsv"])
def test_times_whose_exposure_is_far_from_flat_have_a_warning(
    header, column, origin, name, tmp_path
):
    Table({"TIME": [1.0, 2.5], column: [3, 4]}, meta=header).write(tmp_path / name)
    read_column(tmp_path / name, column)
    with warnings_given() as messages:
        read_column(tmp_path / name, None)
    assert [f"has events of {origin}, " in m for m in messages] == ([True] if origin else [])


@pytest.mark.parametrize(
    ("name", "text", "origin"),
    [
        ("a.csv", "time,event_class\n1,2\n3,4\n", "the Fermi-LAT"),
        ("a.ph", "1 2 3\n4 5 6\n", "AGILE"),
    ],
)
def test_so_have_their_tables_in_text(name, text, origin, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.warns(ScanClustWarning, match=f"has events of {origin}"):
        read_column(tmp_path / name, "1")


def test_events_under_their_own_name_are_found_behind_another_table(tmp_path):
    path = ogip_file(tmp_path / "a.fits", [1.0, 2.5, 7.0], {"GTI": [0, 9]}, name="PHOTONS")
    with fits.open(path) as hdus:
        fits.HDUList([hdus[0], hdus[2], hdus[1]]).writeto(tmp_path / "b.fits")
    assert read_column(tmp_path / "b.fits", None).tolist() == [1.0, 2.5, 7.0]
    assert read_column(tmp_path / "b.fits", "STOP").tolist() == [9]


def test_a_list_of_files_is_named_as_one(path):
    (listing := path.with_name("files.txt")).write_text(f"{path}\n")
    with pytest.raises(ValueError, match="is a list of files"):
        read_column(listing, None)
