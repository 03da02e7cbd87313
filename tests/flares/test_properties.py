import astropy.units as u
import numpy as np
import pytest

from benchmarks import recovery
from gammapy_scanclust import UnbinnedLightCurveEstimator, scan
from tests.helpers import at, event_list, flat_exposure, seconds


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


@pytest.mark.parametrize("fwhm", [1, 30])
def test_pulses_come_back_and_are_covered(fwhm):
    result = recovery.flare_recovery(fwhm, "pulse", 25, n_sim=30)
    np.testing.assert_allclose(np.median(result[:, :2], axis=0), 1, atol=0.2)
    np.testing.assert_allclose(result[:, 2:].mean(axis=0), 0.68, atol=0.26)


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
