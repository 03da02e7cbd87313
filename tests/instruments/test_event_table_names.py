"""Event files whose tables have names of their own, and lists of files without '@'."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from gammapy_scanclust import EventData, LATData, ScanClustWarning, UnbinnedLightCurveEstimator
from gammapy_scanclust.instruments.shared.fingerprint import digest_of

TIME = np.sort(np.random.default_rng(0).uniform(0, 100, 60))
EVEN = np.arange(50.0)


def table(name, header=(), **columns):
    hdu = fits.table_to_hdu(Table(columns))
    hdu.header.update({"MJDREF": 58000.0} | dict(header) | ({"EXTNAME": name} if name else {}))
    return hdu


def read(tmp_path, *tables, gti_name="GTI"):
    gti = table(gti_name, START=[0.0], STOP=[100.0])
    fits.HDUList([fits.PrimaryHDU(), gti, *tables]).writeto(tmp_path / "a.fits")
    return EventData.read(tmp_path / "a.fits")


@pytest.mark.parametrize(
    ("name", "gti_name", "others"),
    [
        ("photon list", "GTI", []),
        ("", "", []),
        ("CALIBRATED", "GTI", [table("HK", TIME=TIME[:9])]),
        ("EVT", "GTI", [table("TEMPERATURES", TIME=EVEN, PI=EVEN)]),
        ("EVT", "GTI", [table("COMMANDS", TIME=TIME[:9])]),
    ],
)
def test_the_only_table_that_can_hold_events_is_read(name, gti_name, others, tmp_path):
    data = read(tmp_path, *others, table(name, Time=TIME, PHA=TIME), gti_name=gti_name)
    tree = UnbinnedLightCurveEstimator(None).run(data)
    assert tree.table["counts"][0] == 60
    assert any("marks no table as its events" in note for note in tree.meta["notes"])


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ([table("CURVE", TIME=TIME, RATE=TIME)], "its column RATE makes it a binned light curve"),
        ([table("DATA", {"HDUCLAS1": "LIGHTCURVE"}, TIME=TIME)], "marked as LIGHTCURVE"),
        ([table("DATA", TIME=EVEN)], "its times are evenly spaced"),
        ([table("A", TIME=TIME), table("", TIME=TIME)], "any of A, extension 3 could be"),
        ([table("DATA", MET=TIME)], r"nor any table with a TIME column \(it has: GTI, DATA\)"),
    ],
)
def test_a_table_that_may_hold_no_events_is_refused_with_the_cause(tables, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, *tables)


def test_a_second_table_of_events_is_not_dropped_in_silence(tmp_path):
    tables = [table(name, {"HDUCLAS1": "EVENTS"}, TIME=TIME) for name in ("DET_A", "DET_B")]
    with pytest.warns(ScanClustWarning, match="which are not read: DET_B"):
        read(tmp_path, *tables)


def test_photon_and_spacecraft_files_can_be_listed_without_an_at_sign(data, caldb, tmp_path):
    files = data / "lat/crab_day/ft1.fits.gz", data / "lat/crab_day/ft2.fits.gz"
    lists = tmp_path / "ft1.lst", tmp_path / "ft2.txt"
    for listing, path in zip(lists, files, strict=True):
        listing.write_text(f"{path}\n")
    listed, direct = (digest_of(LATData.read(*given, caldb).contents()) for given in (lists, files))
    assert listed == direct
