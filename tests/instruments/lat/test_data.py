import gzip
import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from gammapy.data import GTI, EventList
from gammapy.modeling.models import PowerLawSpectralModel
from regions import CircleSkyRegion

from benchmarks import real_data
from gammapy_scanclust import EventData, Exposure, LATData, ScanClustWarning
from gammapy_scanclust import UnbinnedLightCurveEstimator as Estimator
from gammapy_scanclust.instruments.lat import rows
from gammapy_scanclust.instruments.lat.photons import MET
from gammapy_scanclust.simulation import lat_r68
from gammapy_scanclust.utils.geometry import Point
from tests.helpers import CRAB, GRB_T0, assert_same_table, since_grb
from tests.instruments.event_files import edited

NOVA, GRB = real_data.NOVA, Point(119.85, -56.64).skycoord


@pytest.fixture(scope="module")
def ft1(data):
    return data / "lat/crab_day/ft1.fits.gz"


@pytest.fixture(scope="module")
def ft2(data):
    return data / "lat/crab_day/ft2.fits.gz"


@pytest.fixture(scope="module")
def crab(ft1, ft2, caldb):
    return Estimator(CRAB).run(LATData.read(ft1, ft2, caldb))


@pytest.fixture(scope="module")
def nova(data):
    return (
        data / "lat/nova_her2021/L21061511313126BB196350_PH00.fits",
        data / "lat/nova_her2021/SC00.fits",
    )


@pytest.mark.parametrize("name", real_data.CUBES)
def test_exposure_matches_the_official_cube(data, name):
    assert real_data.exposure_ratio(name) == pytest.approx(1, abs=0.01)


def test_r68_matches_gtpsf_and_the_built_in_fit(data):
    for folder in real_data.GTPSF:
        np.testing.assert_allclose(real_data.gtpsf_ratio(folder), 1, atol=0.05)
    np.testing.assert_allclose(real_data.built_in_ratio(), 1, atol=0.05)


def test_the_crab_day_is_steady(crab):
    assert len(crab) == 1 and crab.meta["irf"] == "P8R2_SOURCE_V6"
    assert crab.meta["energy_range_mev"] == [200, 20000]


def test_the_raw_nova_file_does_not_follow_the_orbit(nova, caldb):
    lat = LATData.read(*nova, caldb)
    # A wide aperture has enough photons to show the orbit, if the exposure were wrong.
    wide = Estimator(NOVA, [0.1, 300] * u.GeV, region=CircleSkyRegion(NOVA, 15 * u.deg))
    assert len(Estimator(NOVA).run(lat)) == len(wide.run(lat)) == 1
    with pytest.warns(ScanClustWarning) as caught:
        assert len(wide.run(EventList.read(nova[0]), GTI.read(nova[0]), lat_r68).peaks) > 10
    assert "flat exposure" in str(caught[0].message)


def test_grb_080916c_from_a_bare_table(data, caldb):
    folder = data / "lat/grb080916c"
    with pytest.warns(ScanClustWarning) as caught:
        lat = LATData.read(
            folder / "GRB080916C_PH00.csv", folder / "gll_pt_bn080916009_v10.fit", caldb
        )
    assumed, uncovered = (str(warning.message) for warning in caught)
    assert "mean PSF" in assumed and "gll_pt_bn080916009_v10.fit does not cover 2722" in uncovered
    for time_range in (None, MET.time(GRB_T0 + np.array([-300, 1400]))):
        (peak,) = Estimator(GRB).run(lat, time_range=time_range).peaks
        assert 0 < since_grb(peak["time_min"]) < since_grb(peak["time_max"]) < 25


def test_overlapping_files_count_once(ft1, ft2, caldb, crab, tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "ROWS_PER_CHUNK", 500)
    photons = [
        edited(ft1, tmp_path / f"ph{i}.fits", s)
        for i, s in enumerate([slice(600, None), slice(900)])
    ]
    pointing = [
        edited(ft2, tmp_path / f"sc{i}.fits", s)
        for i, s in enumerate([slice(None, 1000, -1), slice(1500)])
    ]
    (tmp_path / "list.txt").write_text(
        "# photons\r\nph0.fits\r\n\r\nph1.fits\r\n", encoding="utf-16"
    )
    monkeypatch.setenv("CALDB", str(caldb))
    for events in (photons, str(tmp_path / "ph*.fits"), f"@{tmp_path / 'list.txt'}"):
        assert_same_table(Estimator(CRAB).run(LATData.read(events, pointing)).table, crab.table)


def test_an_event_list_gives_the_same(ft1, ft2, caldb, crab):
    tree = Estimator(CRAB).run(LATData.read(EventList.read(ft1), ft2, caldb, gti=GTI.read(ft1)))
    assert tree.rows(0).tolist() == crab.rows(0).tolist()
    assert tree.table["flux"][0] == pytest.approx(crab.table["flux"][0], rel=1e-6)


def test_event_types_share_out_the_exposure(nova, caldb):
    def total(types):
        return (
            LATData.read(*nova, caldb, event_types=types, limb_margin=0 * u.deg)
            .exposure(NOVA)
            .total.value
        )

    whole = total(None)
    assert total("FRONT") + total("BACK") == pytest.approx(whole)
    assert total("PSF") == pytest.approx(whole, rel=0.03) == total("EDISP")
    front = Estimator(NOVA).run(LATData.read(*nova, caldb, event_types="front"))
    assert not fits.getdata(nova[0], 1)["CONVERSION_TYPE"][front.rows(0)].any()


def test_a_softer_spectrum_has_less_exposure(nova, caldb):
    lat = LATData.read(*nova, caldb)
    assert (
        lat.exposure(NOVA, spectral_model=PowerLawSpectralModel(index=3)).total
        < 0.9 * lat.exposure(NOVA).total
    )


def test_the_aperture_stays_clear_of_the_limb(nova, caldb):
    place = NOVA.directional_offset_by(0 * u.deg, 5 * u.deg)
    tree = Estimator(place).run(LATData.read(*nova, caldb, zenith_max=60 * u.deg))
    table = fits.getdata(nova[1], 1)
    row = np.searchsorted(table["START"], MET.seconds(tree.exposure.time_min) + 0.01) - 1
    zenith = Point.of(place).separation(table["RA_ZENITH"][row], table["DEC_ZENITH"][row])
    assert zenith.max() == pytest.approx(
        60 - max(r["radius_deg"] for r in tree.meta["aperture"]), abs=0.1
    )
    assert fits.getdata(nova[0], 1)["ZENITH_ANGLE"][tree.rows(0)].max() < 60


@pytest.mark.parametrize(
    ("column", "option"), [("DATA_QUAL", "good_quality"), ("LAT_CONFIG", "standard_mode")]
)
def test_quality_cuts_take_photons_and_exposure_alike(
    ft1, ft2, caldb, crab, tmp_path, column, option
):
    bad = edited(
        ft2, tmp_path / "sc.fits", columns={column: lambda v: v * (np.arange(v.size) > 1200)}
    )
    with pytest.warns(ScanClustWarning, match=f"{column} is not.*{option}=False"):
        tree = Estimator(CRAB).run(LATData.read(ft1, bad, caldb))
    assert tree.table["counts"][0] == np.sum(crab.events()["time"] > tree.table["time_min"][0]) < 80
    assert tree.exposure.total.value == pytest.approx(
        (crab.exposure.total - crab.exposure.cumulative(tree.table["time_min"][0])).value
    )
    assert (
        Estimator(CRAB).run(LATData.read(ft1, bad, caldb, **{option: False})).table["counts"][0]
        >= 98
    )


def test_a_small_circle_warns_and_is_corrected(ft1, ft2, caldb, tmp_path):
    small = edited(ft1, tmp_path / "ph.fits", DSVAL4="circle(83.6331,22.0145,1)")
    with pytest.warns(ScanClustWarning, match="ph.fits holds photons only to 1 deg"):
        tree = Estimator(CRAB, [0.2, 0.25] * u.GeV).run(LATData.read(small, ft2, caldb))
    fixed = Estimator(CRAB, [0.2, 0.25] * u.GeV, region=CircleSkyRegion(CRAB, 1 * u.deg)).run(
        LATData.read(ft1, ft2, caldb)
    )
    assert (
        tree.meta["mean_containment"] == pytest.approx(fixed.meta["mean_containment"])
        and tree.meta["mean_containment"] < 0.3
    )
    assert tree.rows(0).tolist() == fixed.rows(0).tolist()


def gtexposure_file(path, ft1, exposure, factor):
    """The layout that gtbin and gtexposure write, with bins of 86.4 s."""
    edges = 239557417.5 + 86.4 * np.arange(1001)
    values = factor * np.diff(exposure.cumulative(MET.time(edges)).value)
    columns = {
        "TIME": ("D", edges[:-1] + 43.2),
        "TIMEDEL": ("D", np.diff(edges)),
        "EXPOSURE": ("E", values),
    }
    rate = fits.BinTableHDU.from_columns(
        [fits.Column(k, f, array=v) for k, (f, v) in columns.items()], name="RATE"
    )
    rate.header.update(
        {k: v for k, v in fits.getheader(ft1, 1).items() if k.startswith(("DS", "MJD", "TIME"))}
    )
    rate.writeto(path)
    return path


@pytest.mark.parametrize("apcorr", [True, False])
def test_gtexposure_is_not_corrected_twice(ft1, ft2, caldb, tmp_path, apcorr):
    near = Point.of(CRAB).separation(*(fits.getdata(ft1, 1)[k] for k in ("RA", "DEC"))) < 1
    small = edited(ft1, tmp_path / "ph.fits", near, DSVAL4="CIRCLE(83.6331,22.0145,1)")
    circle = Estimator(None).run(LATData.read(small, ft2, caldb))
    factor = circle.meta["mean_containment"] if apcorr else 1
    path = gtexposure_file(tmp_path / "lc.fits", small, circle.exposure, factor)
    assert Exposure.read(path).total.value == pytest.approx(factor * circle.exposure.total.value)
    assert Exposure.read(path).resolution.value == pytest.approx(86.4)
    for edges in (None, [2, 20] * u.GeV):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*only to 1 deg")
            direct = Estimator(CRAB, edges).run(LATData.read(small, ft2, caldb))
            tree = Estimator(CRAB, edges).run(LATData.read(small, None, caldb, path, apcorr=apcorr))
        assert tree.table["flux"][0] == pytest.approx(direct.table["flux"][0], rel=0.03)


def test_gtexposure_works_without_caldb(ft1, crab, tmp_path):
    path = gtexposure_file(tmp_path / "lc.fits", ft1, crab.exposure, 1)
    with pytest.warns(ScanClustWarning, match="built-in"):
        lat = LATData.read(ft1, exposure=path)
    assert Estimator(CRAB).run(lat).table["flux"][0] == pytest.approx(
        crab.table["flux"][0], rel=0.03
    )
    with pytest.raises(ValueError, match=r"lc\.fits was made with other cuts"):
        LATData.read(ft1, exposure=path, event_types="FRONT")


def test_a_gtpsf_file_gives_the_aperture(data, nova, caldb):
    options = {"event_class": "CLEAN", "event_types": "PSF2"}
    with pytest.warns(ScanClustWarning, match="aperture leaves none"):
        radii = [
            Estimator(NOVA, [5, 300] * u.GeV)
            .run(LATData.read(*nova, caldb, psf=psf, **options))
            .to_regions()[0]
            .radius
            for psf in (None, data / "gammapy-data/fermi-gc/psf_00.fits")
        ]
    assert radii[0] != radii[1] and radii[0].value == pytest.approx(radii[1].value, rel=0.02)


def test_bad_files_are_named(data, ft1, ft2, nova, caldb, tmp_path):
    whole = gzip.decompress(ft2.read_bytes())
    (tmp_path / "short.fits").write_bytes(whole[:300_000])
    (tmp_path / "short.fits.gz").write_bytes(ft2.read_bytes()[:300_000])
    barycentred = edited(ft1, tmp_path / "bary.fits", TIMEREF="SOLARSYSTEM", TIMESYS="TDB")
    psf0 = nova[0].with_name("ft1_00.fits")
    cases = {
        r"ft2.fits.gz is a spacecraft \(FT2\) file.*swapped": (ft2, ft1),
        "ft1.fits.gz is a photon file.*swapped": (ft1, ft1),
        "short.fits is truncated": (ft1, tmp_path / "short.fits"),
        "short.fits.gz is truncated": (ft1, tmp_path / "short.fits.gz"),
        "expcube.fits.gz is not a LAT photon": (ft1.with_name("expcube.fits.gz"), ft2),
        "coal.csv is not a FITS file": (ft1, data / "generic/coal.csv"),
        "bary.fits has barycentred": (barycentred, ft2),
        "SC00.fits and .*ft1.fits.gz do not overlap": (ft1, nova[1]),
        "gtbin_selected_region.fit needs one exposure": (
            data / "lat/cta102/gtbin_selected_region.fit",
            None,
        ),
        "LLE events": (data / "lat/grb080916c/gll_lle_bn080916009_v10.fit", ft2),
        "made with different cuts": ([nova[0], psf0], nova[1]),
        "names no file": (str(tmp_path / "none*.fits"), ft2),
    }
    for message, files in cases.items():
        with pytest.raises((ValueError, OSError), match=message):
            LATData.read(*files, caldb)
    with pytest.raises(ValueError, match=r"P8R3_SOURCE_V3 does not match .*ft1\.fits\.gz"):
        LATData.read(ft1, ft2, caldb, irf="P8R3_SOURCE_V3")
    with pytest.raises(ValueError, match="cut to SOURCE photons"):
        LATData.read(ft1, ft2, caldb, event_class="TRANSIENT020")
    with pytest.raises(ValueError, match=r"do not match .*ft1_00\.fits"):
        LATData.read(psf0, nova[1], caldb, event_types="FB")
    with pytest.raises(FileNotFoundError, match="scanclust download caldb"):
        LATData.read(ft1, ft2)
    with pytest.raises(ValueError, match="needs an exposure"):
        EventData.read(ft1)
    with pytest.raises(ValueError, match="outside the field of view of ft1"):
        Estimator(NOVA).run(LATData.read(ft1, ft2, caldb))


def test_a_long_read_shows_a_progress_bar(ft1, ft2, caldb, capsys, monkeypatch):
    monkeypatch.setattr(rows, "PROGRESS_DELAY", 0)
    LATData.read(ft1, ft2, caldb, progress=False)
    assert not capsys.readouterr().err
    LATData.read(ft1, ft2, caldb)
    assert "spacecraft: 100%" in capsys.readouterr().err
