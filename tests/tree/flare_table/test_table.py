import astropy.units as u
import numpy as np
import pytest
from scipy.stats import binom, norm

from benchmarks import recovery
from gammapy_scanclust import AGILEData, UnbinnedLightCurveEstimator, scan
from gammapy_scanclust.core.calibration import log_false_alarm, trials_for
from tests.helpers import at, event_list, flat_exposure, seconds
from tests.tree.box import AREA, box_tree


def triangle(counts, peak, seed=0):
    rng = np.random.default_rng(seed)
    return np.append(rng.uniform(0, 1000, 1000), rng.triangular(peak - 20, peak, peak + 20, counts))


def test_a_triangle_comes_back_exactly():
    (flare,) = scan(at(triangle(100_000, 500)), at(0), at(1000)).flares(0)
    assert flare["fwhm"] * 86400 == pytest.approx(20, rel=0.03)
    assert flare["peak_rate"] == pytest.approx(5001, rel=0.02)
    assert flare["fluence"] == pytest.approx(100_000, rel=0.03)
    assert seconds(flare["time_peak"]) == pytest.approx(500, abs=1)
    assert 480 < seconds(flare["time_min"]) < 485 and 515 < seconds(flare["time_max"]) < 520
    assert flare["sigma"] > 100 and flare["fwhm_err"] is np.ma.masked


def test_the_table(tree):
    flares = tree.flares()
    assert flares["id"].tolist() == tree.peaks["id"].tolist() and set(flares["flag"]) == {"ok"}
    assert flares["waiting_time"].mask.tolist() == [True, False]
    assert flares["waiting_time"][1] == pytest.approx(40, abs=1)
    assert np.all(np.abs(flares["fwhm"] - 3) < 3 * flares["fwhm_err"])
    assert flares["fluence"].unit == u.cm**-2 and np.all(flares["sigma"] > tree.peaks["sigma"])
    assert np.all(tree.flares()["fwhm_err"] == flares["fwhm_err"])
    assert np.any(tree.flares(seed=1)["fwhm_err"] != flares["fwhm_err"])


@pytest.mark.slow
def test_pulses_come_back_and_are_covered():
    result = np.vstack([recovery.flare_recovery(fwhm, "pulse", 60, n_sim=20) for fwhm in (1, 30)])
    np.testing.assert_allclose(np.median(result[:, :2], axis=0), [0.92, 1.1], atol=0.05)
    assert np.median(result[:, 2]) == pytest.approx(1, abs=0.02)
    # Chance moves the coverage of each quantity by 0.043.
    width, top, fluence, time = result[:, 3:].mean(axis=0)
    np.testing.assert_allclose([width, top, time], 0.68, atol=0.09)
    # The quiet level is chosen for being faint, which costs the fluence of slow flares some cover.
    assert fluence == pytest.approx(0.62, abs=0.09)


def test_the_top_of_cta_102_is_not_below_its_peak_cluster(data):
    photons = next((data / "agile/cta102").glob("*.ph"))
    tree = UnbinnedLightCurveEstimator(None).run(AGILEData.read(photons, photons.with_suffix("")))
    (flare,) = tree.flares(0)
    assert flare["flag"] == "structured" and flare["peak_flux"] == tree.peaks["flux"][0]


def test_a_top_is_that_of_its_peak_cluster_or_of_the_plateau_that_its_row_describes():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        spike = rng.normal(500, rng.uniform(2, 30), rng.integers(50, 300))
        time = np.concatenate([rng.uniform(0, 1000, 300), rng.uniform(300, 700, 1500), spike])
        tree = scan(at(time), at(0), at(1000))
        for row, peak in zip(tree.flares(0), tree.peaks, strict=True):
            is_plateau = row["counts"] > 1500 and row["fwhm"] * 86400 > 250
            assert row["peak_rate"] >= (4.05 if is_plateau else peak["rate"])


@pytest.mark.parametrize("edges", [[0, 490, 505, 1000], [0, 503], [0, 503, 900, 1000]])
def test_gaps_mask_the_fwhm(edges):
    time = triangle(3000, 500)
    time = time[np.searchsorted(edges, time) % 2 == 1]
    flares = (
        UnbinnedLightCurveEstimator(None).run(event_list(time), flat_exposure(edges)).flares(20)
    )
    assert flares["fwhm"].mask.all() and set(flares["flag"]) == {"gaps"}


def test_a_spike_is_not_given_the_width_of_the_outburst_beneath_it():
    rng = np.random.default_rng(0)
    time = np.concatenate(
        [
            rng.triangular(200, 500, 800, 5000),
            rng.triangular(495, 500, 505, 300),
            rng.uniform(0, 1000, 300),
        ]
    )
    tree = scan(at(time), at(0), at(1000))
    (flare,) = tree.flares(0)
    assert flare["peak_rate"] >= tree.peaks["rate"][0]


def test_few_photons_mask_the_fwhm():
    tree = scan(at(np.append(np.arange(0, 1000, 10.0), 505 + 0.01 * np.arange(6))))
    (flare,) = tree.flares(20)
    assert flare["flag"] == "few_photons" and flare["fwhm"] is np.ma.masked
    assert flare["peak_rate"] == pytest.approx(tree.peaks["rate"][0])


@pytest.mark.parametrize("background", [0, 0.5])
def test_a_box_has_the_triangle_of_the_papers_two_lengths(background):
    flares = box_tree(background=background / u.s).flares(0)
    (flare,), quiet = flares, 298 / 300
    assert flares.meta["quiet_flux"] * AREA == pytest.approx(quiet - background)
    # The mean over 1.5 FWHM, which reaches into the 1.25 photons a second after the flare, is 5/7
    # of that over 0.5 FWHM, and that is 7/8 of the top.
    height, wing = 4 - quiet, 1.25 - quiet
    fwhm = 400 * (height - wing) / (5 / 7 * height - wing) / 1.5
    assert flare["fwhm"] * 86400 == pytest.approx(fwhm, rel=0.01)
    assert flare["peak_flux"] * AREA == pytest.approx(quiet + height * 8 / 7 - background, rel=1e-3)
    times = [seconds(flare[name]) for name in ("time_min", "time_peak", "time_max")]
    assert times == pytest.approx([300, 500, 700]) and flare["counts"] == 1601


def test_with_no_fit_the_errors_are_those_of_the_peak_cluster():
    time = np.append(np.arange(0, 1000, 10.0), 505 + 0.01 * np.arange(10))
    (flare,) = scan(at(time), n_tol=1).flares(0)
    assert flare["time_peak_err"] * 86400 == pytest.approx(0.045)
    assert (flare["peak_rate"], flare["peak_rate_err"]) == pytest.approx((100, 3 / 0.09))


def test_a_flares_sigma_is_that_of_its_best_cluster_against_the_whole():
    time = np.concatenate([np.arange(100), 100 + np.arange(100) / 4, 125 + np.arange(40) / 64])
    tree = scan(at(np.append(time, np.arange(127, 200))), n_tol=1, steps_per_decade=3)
    table, n = tree.table[1:], tree.table["counts"][0]
    k, w = table["counts"].value, (table["x_max"] - table["x_min"]).value / 199
    chance = np.min((k / w - n - 1) * binom.pmf(k, n, w) + 2 * binom.sf(k - 1, n, w))
    sigma = norm.isf(np.exp(log_false_alarm(np.log(chance), n, trials_for(1))))
    assert tree.flares(0)["sigma"][0] == pytest.approx(sigma) and sigma > table["sigma"].max()


def test_the_errors_cover_the_bias_of_the_shape_that_is_asked_for():
    tree = scan(at(triangle(5000, 500)), at(0), at(1000))
    right, wrong = (tree.flares(10, 4, shape) for shape in ("triangle", "box"))
    # A box comes back 8/7 as high as it is.
    assert wrong["peak_rate_err"][0] / wrong["peak_rate"][0] == pytest.approx(1 / 8, abs=0.03)
    assert right["peak_rate_err"][0] / right["peak_rate"][0] < 0.05
    assert [wrong.meta[key] for key in ("n_sim", "seed", "shape")] == [10, 4, "box"]


@pytest.mark.parametrize("arguments", [{"n_sim": 9}, {"n_sim": 10.0}, {"shape": "bell"}], ids=str)
def test_bad_arguments_are_named(tree, arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))} must be"):
        tree.flares(**arguments)


@pytest.mark.parametrize(
    ("edges", "resolution", "flag"),
    [
        ([497, 1000], None, "gaps"),
        ([0, 510, 518, 1000], None, "partial"),
        ([0, 508, 520, 1000], None, "gaps"),
        ([0, 1000], 4 * u.s, "ok"),
    ],
)
def test_a_width_needs_gaps_below_half_of_it(edges, resolution, flag):
    time = triangle(20_000, 500)
    events = event_list(time[np.searchsorted(edges, time) % 2 == 1])
    exposure = flat_exposure(edges, resolution=resolution)
    flares = UnbinnedLightCurveEstimator(None).run(events, exposure).flares(0)
    assert flares["flag"].tolist() == [flag]


def test_a_flare_lasts_while_it_is_above_a_tenth_of_its_peak():
    tree = scan(at(triangle(100_000, 500)), at(0), at(1000))
    (flare,), level = tree.flares(0), 0.1 * tree.peaks["rate"][0] / 5000
    duration = seconds(flare["time_max"]) - seconds(flare["time_min"])
    assert duration == pytest.approx(40 * (1 - level), abs=1)


def test_bins_of_over_a_quarter_of_the_width_mask_it():
    exposure = flat_exposure([0, 1000], resolution=6.25 * u.s)
    tree = UnbinnedLightCurveEstimator(None).run(event_list(triangle(20_000, 500)), exposure)
    assert tree.flares(0)["fwhm"].mask.tolist() == [True]


def test_coarse_bins_of_exposure_are_flagged_as_gaps():
    rng = np.random.default_rng(0)
    events = event_list(np.append(rng.uniform(0, 1000, 300), rng.triangular(480, 500, 520, 2000)))
    tree = UnbinnedLightCurveEstimator(None).run(
        events, flat_exposure([0, 1000], resolution=6.25 * u.s)
    )
    assert tree.flares(0)["flag"].tolist() == ["gaps"]
