"""Each lost photon is put down to its real cause, and arguments that cannot bear are named."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from gammapy.data import GTI

from gammapy_scanclust import LATData, ScanClustWarning
from gammapy_scanclust import UnbinnedLightCurveEstimator as Estimator
from gammapy_scanclust.instruments.lat.photons import MET
from tests.helpers import POSITION
from tests.instruments.lat import toy


@pytest.fixture(scope="module")
def toy_caldb(tmp_path_factory):
    return toy.write_caldb(tmp_path_factory.mktemp("caldb"))


@pytest.fixture
def files(tmp_path):
    def files(photons=(), **pointing):
        ft1 = toy.write_ft1(tmp_path / "ft1.fits", **dict(photons))
        return ft1, toy.write_ft2(tmp_path / "ft2.fits", **pointing)

    return files


def removed(tree):
    return {cut: count for cut, count in tree.meta["event_account"]["removed"] if count}


@pytest.mark.parametrize(
    ("pointing", "cut", "switch"),
    [
        ({"quality": np.array([1, -1, 0, 1])}, "data quality", "good_quality"),
        ({"config": np.array([1, 0, 0, 1])}, "LAT mode", "standard_mode"),
    ],
)
def test_a_quality_cut_is_named_with_the_way_to_lift_it(files, toy_caldb, pointing, cut, switch):
    ft1, ft2 = files(**pointing)
    with pytest.warns(ScanClustWarning, match=f"{cut} removes 2 of the 4 photons.*{switch}=no"):
        assert removed(Estimator(POSITION).run(LATData.read(ft1, ft2, toy_caldb))) == {cut: 2}
    options = {"spacecraft": ft2, "caldb": toy_caldb, switch: "no"}
    assert removed(Estimator(POSITION).run(LATData.from_files([ft1], options, None))) == {}
    with pytest.raises(ValueError, match=f"{switch} must be yes or no"):
        LATData.from_files([ft1], options | {switch: "maybe"}, None)


def test_bad_quality_outside_the_time_range_is_not_mentioned(files, toy_caldb):
    data = LATData.read(*files(quality=np.array([1, 1, 1, 0])), toy_caldb)
    tree = Estimator(POSITION).run(data, time_range=MET.time(toy.T0 + np.array([0.0, 80])))
    assert not any("quality" in note for note in tree.meta["notes"])


def test_the_limb_is_not_called_bad_quality(files, toy_caldb):
    tree = Estimator(POSITION).run(LATData.read(*files(zenith=[10, 10, 89, 10]), toy_caldb))
    assert removed(tree) == {"good time": 1}
    assert any("limb" in note for note in tree.meta["notes"])


def test_a_file_of_only_bad_quality_is_not_called_out_of_view(files, toy_caldb):
    with pytest.raises(ValueError, match="no good time: DATA_QUAL"):
        Estimator(POSITION).run(LATData.read(*files(quality=0), toy_caldb))


@pytest.mark.parametrize("gti", [(), (10, 10)])
@pytest.mark.parametrize("exposure", [None, "field"])
def test_an_empty_gti_is_named(files, toy_caldb, gti, exposure):
    ft1, ft2 = files({"gti": gti})
    with pytest.raises(ValueError, match="has no good time: its GTI table"):
        LATData.read(ft1, None if exposure else ft2, toy_caldb, exposure)


def test_a_given_gti_that_misses_the_file_is_named(files, toy_caldb):
    later = GTI(Table({"START": MET.time([toy.T0 + 500]), "STOP": MET.time([toy.T0 + 600])}))
    with pytest.raises(ValueError, match="the gti that was given leaves"):
        LATData.read(*files(), toy_caldb, gti=later)


def test_the_table_of_photons_may_have_another_name(files, toy_caldb):
    ft1, ft2 = files()
    fits.setval(ft1, "EXTNAME", value="PHOTONS", ext=1)
    assert Estimator(POSITION).run(LATData.read(ft1, ft2, toy_caldb)).table["counts"][0] == 4


def write_photons(path, seconds, heading="", cells=None):
    cells = cells or [""] * len(seconds)
    rows = [f"{toy.T0 + t},1000,343.49,16.15{c}" for t, c in zip(seconds, cells, strict=True)]
    path.write_text("\n".join([f"TIME,ENERGY,RA,DEC{heading}", *rows]))
    return path


@pytest.mark.filterwarnings("ignore::gammapy_scanclust.ScanClustWarning")
def test_photons_with_no_pointing_are_not_cut_by_zenith_angle(files, toy_caldb, tmp_path):
    photons = write_photons(tmp_path / "photons.csv", [5, 40, 100, 500, 900])
    tree = Estimator(POSITION).run(
        LATData.read(photons, files(zenith=[10, 10, 10, 120])[1], toy_caldb)
    )
    assert removed(tree) == {"spacecraft coverage": 2, "zenith angle": 1}


@pytest.mark.filterwarnings("ignore::gammapy_scanclust.ScanClustWarning")
def test_a_column_of_text_matters_only_as_weights(files, toy_caldb, tmp_path):
    cells = [",seen,0.5", ",twice,O.7", ",,1"]
    photons = write_photons(tmp_path / "photons.csv", [5, 40, 100], ",Remarks,prob", cells)
    data = LATData.read(photons, files()[1], toy_caldb)
    assert Estimator(POSITION).run(data).table["counts"][0] == 3
    with pytest.raises(ValueError, match=r"line 3, column prob: 'O\.7'"):
        Estimator(POSITION, weights="PROB").run(data)


def test_a_table_with_a_blank_theta_is_read_without_its_angles(files, toy_caldb, tmp_path):
    photons = write_photons(tmp_path / "photons.csv", [5, 40, 100], ",THETA", [",30", ",", ",31"])
    with pytest.warns(ScanClustWarning) as caught:
        data = LATData.read(photons, files()[1], toy_caldb)
    assert any("angles of incidence are not used" in str(one.message) for one in caught)
    assert Estimator(POSITION).run(data).table["counts"][0] == 3


@pytest.mark.parametrize(
    ("exposure", "option"),
    [
        (None, {"apcorr": False}),
        ("field", {"limb_margin": 3 * u.deg}),
        ("field", {"good_quality": False}),
        ("gtexposure", {"standard_mode": False}),
    ],
)
def test_an_argument_that_the_exposure_cannot_use_is_named(
    files, toy_caldb, tmp_path, exposure, option
):
    ft1, ft2 = files()
    if exposure == "gtexposure":
        exposure = toy.write_gtexposure(tmp_path / "lc.fits")
    with pytest.warns(ScanClustWarning, match=f"{next(iter(option))} has no effect"):
        LATData.read(ft1, None if exposure else ft2, toy_caldb, exposure, **option)


def test_photons_in_rows_with_no_livetime_are_not_blamed_on_the_limb(files, toy_caldb):
    data = LATData.read(*files(live=np.array([0.9, 0, 0, 0.9])), toy_caldb)
    with pytest.warns(ScanClustWarning, match="removes 2 of the 4 photons.*LIVETIME is zero"):
        tree = Estimator(POSITION).run(data)
    assert removed(tree) == {"livetime": 2}
    assert not any("limb" in note for note in tree.meta["notes"])
    with pytest.raises(ValueError, match=r"no good time: .*LIVETIME is zero"):
        Estimator(POSITION).run(LATData.read(*files(live=0), toy_caldb))


def test_a_zenith_cut_that_is_looser_than_the_files_is_named(files, toy_caldb):
    ft1, ft2 = files({"cuts": {"ZENITH_ANGLE": "0:90"}})
    with pytest.warns(ScanClustWarning, match="120 deg has no effect.*already cut at 90 deg"):
        data = LATData.read(ft1, ft2, toy_caldb, zenith_max=120 * u.deg)
    assert Estimator(POSITION).run(data).meta["zenith_max_deg"] == 90
    for zenith_max in (80 * u.deg, np.pi / 2 * u.rad):
        assert not LATData.read(ft1, ft2, toy_caldb, zenith_max=zenith_max).notes


def test_a_margin_at_a_limb_that_is_not_cut_is_named(files, toy_caldb):
    with pytest.warns(ScanClustWarning, match="limb_margin has no effect"):
        LATData.read(*files(), toy_caldb, zenith_max=180 * u.deg, limb_margin=3 * u.deg)


@pytest.mark.filterwarnings("ignore::gammapy_scanclust.ScanClustWarning")
def test_a_zenith_cut_with_no_zenith_angles_is_named(files, toy_caldb, tmp_path):
    photons = write_photons(tmp_path / "photons.csv", [5, 40, 100])

    def is_named(**options):
        data = LATData.read(photons, caldb=toy_caldb, **options)
        return any("zenith_max has no effect" in note for note in data.notes)

    assert is_named(exposure="field", zenith_max=80 * u.deg)
    assert not is_named(exposure="field")
    assert not is_named(spacecraft=files()[1], zenith_max=80 * u.deg)
