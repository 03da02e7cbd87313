import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time
from gammapy.estimators import FluxPoints
from gammapy.maps import MapAxis, RegionGeom, RegionNDMap, TimeMapAxis
from gammapy.modeling.models import PowerLawSpectralModel, SkyModel

from gammapy_scanclust import ScanClustWarning
from gammapy_scanclust.flares import check_confusion, plot_confusion
from tests.helpers import FLUX, START, at
from tests.tree.box import AREA, TIMES, box_tree
from tests.tree.test_plots import error_bars

# The flare touches five of these nine bins, and the first two are the faintest.
EDGES = 50.3 + 100 * np.arange(10)
ON = (np.arange(9) >= 2) & (np.arange(9) < 7)
COUNTS = np.histogram(TIMES, EDGES)[0]
OWN_RISE = (COUNTS[ON].sum() / 500 - 1) / AREA
OWN_ERROR = np.hypot(np.sqrt(COUNTS[ON].sum()) / 500, np.sqrt(200) / 200) / AREA


@pytest.fixture(scope="module")
def box():
    return box_tree(spectral_model=PowerLawSpectralModel(index=3))


def curve(flux, error, gev=(0.5, 2), edges=EDGES, **more):
    """Flux points with the same values in each bin of energy."""
    energy = MapAxis.from_energy_edges((gev * u.GeV).to("TeV"))
    time = TimeMapAxis(edges[:-1] * u.s, edges[1:] * u.s, START)
    geom = RegionGeom.create(None, axes=[energy, time])
    maps = {
        name: RegionNDMap(geom, np.reshape(v, (-1, 1, 1, 1)) * np.ones(geom.data_shape), unit=FLUX)
        for name, v in {"flux": flux, "flux_err": error, **more}.items()
    }
    return FluxPoints.from_maps(maps, "flux", SkyModel(PowerLawSpectralModel()))


@pytest.mark.parametrize(
    ("gev", "factor"), [((0.5, 2), 1), ((1, 4), 4), ((0.25, 2), 3.75 / 15.75)], ids=str
)
def test_flux_and_error_are_converted_to_the_trees_band_by_its_spectrum(box, gev, factor):
    (row,) = check_confusion(box, light_curve=curve(1e-3 + 4e-3 * ON, 1e-4, gev))
    assert row["curve_flux"] == pytest.approx(factor * 5e-3)
    assert row["curve_flux_err"] == pytest.approx(factor * 1e-4 / np.sqrt(5))


def test_bins_of_energy_add_with_their_errors_in_quadrature(box):
    (row,) = check_confusion(box, light_curve=curve(5e-3, 1e-4, (0.5, 1, 2)))
    assert (row["curve_flux"], row["curve_flux_err"]) == pytest.approx((1e-2, 1e-4 * 0.4**0.5))


def test_the_bands_that_were_observed_stand_for_one_that_was_not(box):
    points = curve(5e-3, 1e-4, (0.5, 1, 2))
    points.norm.data[:, 0] = np.nan
    # For an index of 2, a third of the flux lies in the upper band.
    assert check_confusion(box, light_curve=points)["curve_flux"][0] == pytest.approx(15e-3)


def test_an_upper_limit_is_half_of_itself_plus_or_minus_as_much(box):
    (row,) = check_confusion(box, light_curve=curve(np.nan, np.nan, flux_ul=6e-3))
    assert (row["curve_flux"], row["curve_flux_err"]) == pytest.approx((3e-3, 3e-3 / np.sqrt(5)))


@pytest.mark.parametrize(("share", "verdict"), [(0.49, "confused"), (0.51, "ok")])
def test_the_curve_must_show_half_of_the_rise(box, share, verdict):
    (row,) = check_confusion(box, light_curve=curve(1e-3 + share * OWN_RISE * ON, 2e-4))
    spread = np.hypot(2e-4 * np.sqrt(1 / 5 + 1 / 2), OWN_ERROR)
    assert row["curve_ratio"] == pytest.approx(share) and row["verdict"] == verdict
    assert row["curve_sigma"] == pytest.approx((1 - share) * OWN_RISE / spread)


def test_n_sigma_says_from_where_a_shortfall_counts(box):
    flat = curve(1e-3, 1e-3)
    sigma = check_confusion(box, light_curve=flat)["curve_sigma"][0]
    tables = [check_confusion(box, light_curve=flat, n_sigma=sigma + d) for d in (-0.01, 0.01)]
    assert [table["verdict"][0] for table in tables] == ["confused", "inconclusive"]


def test_with_no_other_bins_only_a_known_background_gives_a_rise(box):
    lone = curve(5e-3, 1e-4, edges=np.array([250.3, 750.3]))
    assert check_confusion(box, light_curve=lone)["verdict"][0] == "inconclusive"
    (row,) = check_confusion(box_tree(background=0.2 / u.s), light_curve=lone)
    rise = (5e-3 * AREA - (298 / 300 - 0.2)) / (COUNTS[ON].sum() / 500 - 298 / 300)
    assert row["curve_ratio"] == pytest.approx(rise)


@pytest.mark.parametrize(("start", "flux"), [(-350, 4e-3), (-450, 5e-3)])
def test_a_bin_mostly_outside_the_period_is_left_out(box, start, flux):
    points = curve([3e-3, 5e-3], 1e-4, edges=np.array([start, 400, 800]))
    assert check_confusion(box, light_curve=points)["curve_flux"][0] == pytest.approx(flux)


def test_a_repository_file_has_bins_around_its_times_and_its_own_band(box, tmp_path):
    met = (at([250, 750]) - Time("2001-01-01", scale="utc")).to_value("s")
    (tmp_path / "curve.csv").write_text(
        "MET,Photon Flux [0.1-100 GeV](photons cm-2 s-1),Photon Flux Error(photons cm-2 s-1)\n"
        f"{met[0]:.3f},0.2,0.01\n{met[1]:.3f},< 0.3,-\n"
    )
    table = check_confusion(box, light_curve=tmp_path / "curve.csv")
    ax = plot_confusion(box, table, tmp_path / "curve.csv").axes[0]
    x, flux, half, error = error_bars(ax, "Light curve")
    factor = (0.5**-2 - 2**-2) / (0.1**-2 - 100**-2)
    assert [*x, *half] == pytest.approx([250, 250], abs=0.01)
    assert [*flux, *error] == pytest.approx(factor * np.array([0.2, 0.01]))
    (limit,) = (line.get_xydata()[0] for line in ax.lines if line.get_label() == "Limits")
    assert limit == pytest.approx([750, 0.3 * factor], rel=1e-4)
    assert ax.texts[0].get_text() == f"1: {table['verdict'][0]}"
    assert ax.texts[0].xy == pytest.approx((0.5, 1))


@pytest.mark.parametrize(
    ("share", "sigma", "verdict"),
    [(0.7, 3.1, "ok"), (0.7, 2.9, "inconclusive"), (3, 2.9, "inconclusive")],
)
def test_ok_needs_a_significant_rise_and_the_power_to_have_missed_it(box, share, sigma, verdict):
    error = min(share, 1) * OWN_RISE / sigma / np.sqrt(1 / 5 + 1 / 2)
    table = check_confusion(box, light_curve=curve(1e-3 + share * OWN_RISE * ON, error))
    assert table["verdict"][0] == verdict


def test_bins_count_by_their_exposure():
    points = curve([3e-3, 6e-3], 1e-4, edges=np.array([200, 500, 800]))
    (row,) = check_confusion(box_tree(gap=(520, 580)), light_curve=points)
    assert row["curve_flux"] == pytest.approx(np.average([3e-3, 6e-3], weights=[300, 240]))


def test_limits_that_leave_room_for_the_flare_do_not_condemn_it(box):
    # A true rise raises an upper limit by as much, and half of the limit by only half as much.
    edges = np.arange(0.3, 1000, 10)
    limit = 1e-3 + 0.8 * OWN_RISE * ((edges[:-1] > 300) & (edges[:-1] < 700))
    (row,) = check_confusion(box, light_curve=curve(np.nan, np.nan, edges=edges, flux_ul=limit))
    assert row["curve_ratio"] < 0.5 and row["curve_sigma"] > 3
    assert row["verdict"] == "inconclusive" and "leave room" in row["reason"]


def test_gammapys_failed_fits_are_left_out(box):
    points = curve(1e-3, 1e-4)
    points._data["success"] = points.norm.copy(data=~ON.reshape(-1, 1, 1, 1))
    with pytest.warns(ScanClustWarning, match="5 of the 9 bins"):
        assert "fit failed" in check_confusion(box, light_curve=points)["reason"][0]


@pytest.mark.parametrize(
    ("points", "reason"),
    [
        (curve(1e-3, 1e-4, edges=np.array([0, 100, 200])), "no bin at the peak"),
        (curve(1e-3, 1e-4, edges=np.array([0, 3000, 6000])), "mostly outside"),
        (curve(1e-3, 1e-4, edges=np.array([250, 750])), "no bin outside"),
        (curve(1e-3, 1e-2), "not significantly so"),
        (curve(1e-3 + OWN_RISE * ON, 1e-2), "rise is not significant"),
        (curve(np.nan, np.nan, flux_ul=1e-3 + 4 * OWN_RISE * ON), "upper limits at the peak"),
        (curve(1e-3 + 10 * OWN_RISE * ON, 3e-3), "errors are too large"),
    ],
)
def test_an_inconclusive_check_says_why(box, points, reason):
    (row,) = check_confusion(box, light_curve=points)
    assert row["verdict"] == "inconclusive"
    assert row["reason"].startswith("light curve: ") and reason in row["reason"]


@pytest.mark.parametrize("name", ["exposure", "psf", "neighbours"])
def test_what_only_the_data_need_is_not_taken_in_silence(box, name):
    with pytest.warns(ScanClustWarning, match=f"no use for {name}"):
        check_confusion(box, light_curve=curve(1e-3, 1e-4), **{name: {}})
