import astropy.units as u
import numpy as np
import pytest
from gammapy.estimators.utils import compute_lightcurve_fvar
from gammapy.modeling.models import PowerLawSpectralModel

from gammapy_scanclust import UnbinnedLightCurveEstimator as Estimator
from gammapy_scanclust import scan
from gammapy_scanclust.exposure.intervals import RunningTotal
from gammapy_scanclust.tree.light_curves.slivers import Segments, without_slivers
from tests.helpers import PKS, at, event_list, flat_exposure, seconds


def rate(time):
    return 0.5 + 8 * np.exp(-np.abs(time - 400) / 60) + 20 * np.exp(-np.abs(time - 750) / 5)


def flaring_across_gaps(seed):
    """A tree of five runs with random ends, and the edges of the runs."""
    rng = np.random.default_rng(seed)
    start = np.arange(0, 1000, 200.0)
    edges = np.column_stack([start, start + rng.uniform(120, 180, 5)])
    time = rng.uniform(0, 1000, 30_000)
    time = time[30 * rng.random(time.size) < rate(time)]
    time = time[np.searchsorted(edges.ravel(), time) % 2 == 1]
    return Estimator(None, containment=1).run(event_list(time), flat_exposure(edges, 1.0)), edges


@pytest.mark.parametrize("seed", range(15))
def test_every_interval_measures_the_true_flux(seed):
    tree, edges = flaring_across_gaps(seed)
    series = tree.to_time_series()
    start, stop = seconds(series["time_min"]), seconds(series["time_max"])
    truth = rate(np.linspace(start, stop, 200)).mean(axis=0) * (stop - start)
    assert truth.min() > 2 and np.all(np.abs(series["counts"] - truth) < 5 * np.sqrt(truth))
    assert series["counts"].sum() == tree.table["counts"][0]
    assert np.sum(stop - start) == pytest.approx(np.diff(edges).sum())


@pytest.mark.parametrize("which", ["peaks", "flares"])
def test_gtis_hold_just_their_clusters_photons(which):
    for seed in range(15):
        tree, _ = flaring_across_gaps(seed)
        gti, time = tree.to_gti(which), seconds(tree.events()["time"])
        start, stop = seconds(gti.time_start), seconds(gti.time_stop)
        counts = np.searchsorted(time, stop) - np.searchsorted(time, start)
        clusters = tree.peaks if which == "peaks" else tree.flares(0)
        assert counts.sum() == clusters["counts"].sum() and counts.min() > 0
        assert np.min(stop - start) > 0.01


def test_a_peak_of_few_photons_keeps_its_interval():
    tree = scan(at(np.append(np.arange(0, 1000, 10.0), 505 + 0.01 * np.arange(6))))
    series = tree.to_time_series()
    assert series["counts"].tolist() == [51, 6, 49]
    assert series["rate"][1].value == pytest.approx(100, rel=1e-3)


def test_the_variability_of_pks_2155_is_that_of_even_bins(hess):
    night = hess.get_observations(range(33787, 33802))
    tree = Estimator(PKS, [0.4, 100] * u.TeV, PowerLawSpectralModel(index=3.4)).run(night)
    series = tree.to_time_series()
    assert np.min(series["time_max"] - series["time_min"]) > 5 * u.s
    flux = np.histogram(tree.exposure.cumulative(tree.events()["time"]).value, 40)[0]
    (found,) = compute_lightcurve_fvar(tree.to_flux_points())
    assert found["fvar"] == pytest.approx(flux.std() / flux.mean(), rel=0.3)
    assert found["fvar_err"] < 0.05


@pytest.mark.parametrize(
    ("edges", "counts", "tops", "left"),
    [
        ([0, 100, 100, 102, 102, 200], [100, 9, 500], [], [100, 509]),
        ([0, 100, 100, 102, 102, 200], [100, 2, 500], [], [102, 500]),
        ([0, 100, 100, 102, 102, 200], [100, 10, 500], [], [100, 10, 500]),
        ([0, 100, 100, 102, 102, 200], [100, 9, 500], [101], [100, 9, 500]),
        ([0, 100, 100, 111, 111, 200], [100, 0, 500], [], [100, 0, 500]),
        ([0, 100, 110, 111, 150, 250], [100, 2, 500], [], [102, 500]),
        ([0, 100, 140, 141, 150, 250], [100, 2, 500], [], [100, 502]),
        ([0, 100, 140, 141, 150, 250], [100, 0, 500], [], [100, 500]),
        ([0, 100, 140, 144, 150, 250], [10, 2, 50], [], [10, 2, 50]),
    ],
)
def test_a_sliver_joins_the_likest_neighbour_or_else_the_nearest(edges, counts, tops, left):
    start, stop = np.reshape(edges, (-1, 2)).T.astype(float)
    domain = RunningTotal(start, stop, stop - start)
    pieces = without_slivers(Segments(start, stop, np.array(counts)), domain, np.array(tops))
    assert pieces.counts.tolist() == left
