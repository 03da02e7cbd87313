import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time

from gammapy_scanclust import AGILEData, Exposure, ScanClustWarning
from gammapy_scanclust import UnbinnedLightCurveEstimator as Estimator
from gammapy_scanclust.flares import check_confusion
from gammapy_scanclust.instruments.agile.data import read_psd
from gammapy_scanclust.instruments.agile.files import EvtCuts, read_photons
from tests.helpers import CRAB, spans

NAME = "2018dq1_3600s_emin100_emax10000_r4.ap"
CTA_102 = SkyCoord(338.1517, 11.7308, unit="deg")


@pytest.fixture(scope="module")
def files(data):
    response = data / "agile/AG_GRID_G0017_SFMG_H0025"
    folder = data / "agile/cta102"
    return (
        folder / f"{NAME}.ph",
        folder / NAME,
        *(response.with_suffix(f".{k}.gz") for k in ("psd", "sar")),
    )


@pytest.mark.parametrize("position", [None, CTA_102])
def test_cta_102_peaks_for_days(files, position):
    tree = Estimator(position).run(AGILEData.read(*files[:2]))
    assert 57745 < tree.peaks["time_min"][0].mjd < tree.peaks["time_max"][0].mjd - 1 < 57759
    assert len(tree.peaks) == 1
    (peak,) = Estimator(position, n_tol=50).run(AGILEData.read(*files[:2])).peaks
    assert (peak["time_min"].mjd, peak["time_max"].mjd) == pytest.approx(
        (57748.8, 57754.2), abs=0.1
    )
    assert tree.table["counts"][0] == 2976 and tree.exposure.total.value == pytest.approx(
        7.478e8, rel=1e-3
    )
    assert Exposure.read(files[1]).resolution == 1 * u.h


def test_cta_102_is_not_confused(files):
    data = AGILEData.read(*files)
    tree = Estimator(None).run(data)
    assert check_confusion(tree, data)["verdict"].tolist() == ["ok"] and len(tree.peek().axes) == 3


def test_vela_is_steady(data):
    folder = data / "agile/vela"
    assert len(Estimator(None).run(AGILEData.read(folder / f"{NAME}.ph", folder / NAME))) == 1


def test_r68_is_that_of_the_psd_image(files):
    with fits.open(files[2]) as hdus:
        rho = hdus["WCS_TAB"].data["RHO"][0]
        below = np.cumsum(hdus[0].data[0, [4, 11], 6, 0] * rho, axis=1)  # 20 and 55 deg, 300 MeV
        near, far = (np.interp(0.68, row / row[-1], rho + 0.05) for row in below)
    assert near < read_psd(files[2]).radius(0.68, np.array([300.0]))[0] < far < 1.4 * near


def test_the_files_circle_cuts_the_aperture(files):
    with pytest.warns(ScanClustWarning, match="only to 4 deg"):
        tree = Estimator(CTA_102).run(AGILEData.read(*files))
    assert 0.6 < tree.meta["mean_containment"] < 0.68 and tree.table["counts"][0] < 2000
    assert np.any((tree.peaks["time_min"].mjd < 57751) & (tree.peaks["time_max"].mjd > 57751))


def test_a_narrower_range_scales_the_exposure(files):
    estimator = Estimator(CTA_102, [0.4, 10] * u.GeV)
    assert 7.6e8 < estimator.run(AGILEData.read(*files)).exposure.total.value < 1.2e9
    with pytest.warns(ScanClustWarning, match="approximate"):
        estimator.run(AGILEData.read(*files[:3]))


def test_appended_reruns_count_once(files, tmp_path):
    lines = files[0].read_text().splitlines()
    (tmp_path / f"{NAME}.ph").write_text("\n".join(lines + [f"{line} G" for line in lines[:100]]))
    (tmp_path / NAME).write_text(2 * files[1].read_text())
    with pytest.warns(ScanClustWarning, match="100 rows"):
        twice = AGILEData.read(tmp_path / f"{NAME}.ph", tmp_path / NAME)
    assert spans(Estimator(None).run(twice)) == spans(
        Estimator(None).run(AGILEData.read(*files[:2]))
    )


def test_a_photon_file_that_was_cut_short_warns(files, tmp_path):
    (tmp_path / "short.ap.ph").write_text("\n".join(files[0].read_text().splitlines()[:2000]))
    with pytest.warns(ScanClustWarning, match="has 2000 photons, but .* counts 2976"):
        AGILEData.read(tmp_path / "short.ap.ph", files[1])


def test_an_evt_file_gives_the_same_after_its_cuts(files, tmp_path):
    time, lon, lat, energy, theta, earth = np.loadtxt(files[0]).T[:6]
    sky = SkyCoord(lon, lat, unit="deg", frame="galactic").icrs
    table = Table(
        {
            "TIME": time,
            "RA": sky.ra.deg,
            "DEC": sky.dec.deg,
            "ENERGY": energy,
            "THETA": theta,
            "PH_EARTH": earth,
        }
    )
    table["PHASE"], table["EVSTATUS"], table.meta["EXTNAME"] = 0, "G", "EVENTS"
    for i, (column, bad) in enumerate(
        {"THETA": 70, "PH_EARTH": 60, "PHASE": 1, "EVSTATUS": "L"}.items()
    ):
        table.add_row(
            dict(table[500])
            | {
                column: bad,
                "TIME": time[500] + 0.01 * (i + 1),
                "ENERGY": 500,
                "RA": 338.15,
                "DEC": 11.73,
            }
        )
    table.write(tmp_path / "evt.fits")
    estimator = Estimator(CTA_102, [0.2, 10] * u.GeV)
    a, b = (estimator.run(AGILEData.read(p, *files[1:])) for p in (tmp_path / "evt.fits", files[0]))
    assert a.rows(0).tolist() == b.rows(0).tolist() and spans(a) == spans(b)


def test_bad_files_are_named(files, data):
    with pytest.raises(ValueError, match=r"not a whole AGILE \.ap\.ph file"):
        AGILEData.read(files[1], files[0])
    with pytest.raises(ValueError, match=r"not an AGILE \.ap file"):
        AGILEData.read(files[0], files[0])
    with pytest.raises(ValueError, match="do not overlap"):
        AGILEData.read(files[0], data / "agile/vela" / NAME)
    with pytest.raises(ValueError, match=r"not an AGILE \.psd file"):
        AGILEData.read(*files[:2], psf=files[3])
    with pytest.raises(ValueError, match="outside the field of view"):
        Estimator(CRAB).run(AGILEData.read(*files[:2]))


def test_seconds_count_from_the_epoch_in_agiles_own_files(files):
    first = np.loadtxt(files[1], usecols=(0, 2))
    start = Time(53005, 0.000777593, format="mjd", scale="tt") + first[first[:, 1] > 0, 0][0] * u.s
    assert abs(Exposure.read(files[1]).time_min[0] - start) < 0.1 * u.s


def test_the_psd_energies_are_lower_bin_edges(files):
    edges = fits.getdata(files[2], "WCS_TAB")["ENERGY"][0]
    assert edges[4:7].tolist() == [100, 173, 300]
    below, low, high = read_psd(files[2]).radius(0.68, np.array([172.0, 174.0, 299.0]))
    assert below > 1.1 * low and low == pytest.approx(high)


@pytest.mark.parametrize(("second", "kept"), [(1e8, [0, 2, 3]), (3e8, [0, 3, 4])])
def test_the_bad_phases_are_those_of_the_date(tmp_path, second, kept):
    table = Table({"TIME": second + np.arange(5.0), "PHASE": np.arange(5)})
    for name, value in {"RA": 1, "DEC": 2, "ENERGY": 500, "THETA": 10, "PH_EARTH": 100}.items():
        table[name] = value
    table["EVSTATUS"] = "G"
    table.write(tmp_path / "evt.fits")
    photons, account = read_photons([tmp_path / "evt.fits"], EvtCuts(60, 80, None, "G"))
    assert photons["row"].tolist() == kept and ("PHASE", 2) in account.totals().removed
