import warnings
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from astropy.time import Time

from gammapy_scanclust import Background, ClusterTree, ScanClustWarning, scan
from gammapy_scanclust import UnbinnedLightCurveEstimator as Estimator
from gammapy_scanclust.flares import background_from_quiet_period
from gammapy_scanclust.simulation import Flare, Source, lat_r68, simulate_events, survey_exposure
from gammapy_scanclust.tree.cluster_tree import data_of
from gammapy_scanclust.tree.storage import file as treefile
from gammapy_scanclust.tree.storage.shortening import shortened
from tests.helpers import FLUX, POSITION, START, at, flaring_times

ONE_DAY = START + [500.3, 501.3] * u.day


@pytest.fixture(scope="module")
def long_exposure():
    return survey_exposure(START, 2 * u.yr, step=100 * u.s)


@pytest.fixture(scope="module", params=[0.0, 1.0], ids=["steady", "flaring"])
def whole(request, long_exposure):
    flares = [Flare(START + day * u.day, 4e-6 * FLUX, 3 * u.day) for day in (30, 300)]
    source = Source(POSITION, 5e-8 * FLUX, flares if request.param else [])
    events = simulate_events(long_exposure, source, seed=1)
    background = Background(1e-8 * FLUX, 1e-9 * FLUX) if request.param else None
    return Estimator(POSITION).run(events, long_exposure, lat_r68, background=background)


def assert_close(a, b):
    assert a.colnames == b.colnames and len(a) == len(b)
    for name in a.colnames:
        if isinstance(a[name], Time):
            assert np.all(np.abs((a[name] - b[name]).to_value("s")) < 1e-4), name
        elif a[name].dtype.kind == "f":
            np.testing.assert_allclose(a[name], b[name], rtol=1e-6, err_msg=name)
        else:
            assert a[name].tolist() == b[name].tolist(), name


def test_a_tree_keeps_the_whole_exposure(whole, long_exposure):
    assert whole.exposure.exposure.size == np.count_nonzero(long_exposure.exposure) > 100_000
    truth = np.diff(long_exposure.cumulative(ONE_DAY))[0]
    assert u.isclose(background_from_quiet_period(whole, ONE_DAY, 0).exposure, truth, rtol=1e-9)


def test_shortening_changes_no_result(whole, tmp_path):
    whole.write(tmp_path / "whole.fits")
    ClusterTree(shortened(data_of(whole))).write(tmp_path / "short.fits")
    assert (tmp_path / "short.fits").stat().st_size < (tmp_path / "whole.fits").stat().st_size / 3
    short = ClusterTree.read(tmp_path / "short.fits")
    assert_close(ClusterTree(replace(data_of(short))).table, whole.table)
    assert_close(short.flares(20), whole.flares(20))
    assert_close(Table(short.to_time_series()), Table(whole.to_time_series()))
    assert_close(short.to_gti("flares").table, whole.to_gti("flares").table)
    np.testing.assert_allclose(*(t.to_flux_points().flux.data for t in (short, whole)), rtol=1e-6)
    assert shortened(data_of(short)) is data_of(short)


@pytest.mark.parametrize("name", ["tree.fits", "tree.ecsv"])
def test_what_needs_the_lost_detail_warns(whole, tmp_path, name):
    ClusterTree(shortened(data_of(whole))).write(tmp_path / name)
    short = ClusterTree.read(tmp_path / name)
    with pytest.warns(ScanClustWarning, match="exposure of the quiet period may be wrong"):
        background_from_quiet_period(short, ONE_DAY, 0)
    with pytest.warns(ScanClustWarning, match="right total"):
        assert u.isclose(short.exposure.total, whole.exposure.total)


def test_a_file_that_does_not_mark_its_joined_intervals_warns_too(whole, tmp_path, monkeypatch):
    take_apart = treefile._take_apart

    def unmarked(tree):
        record, arrays = take_apart(tree)
        del record["timeline"]["n_joined"], arrays["JOINED"]
        return record, arrays

    monkeypatch.setattr(treefile, "_take_apart", unmarked)
    ClusterTree(shortened(data_of(whole))).write(tmp_path / "tree.fits")
    with pytest.warns(ScanClustWarning, match="shortened exposure"):
        background_from_quiet_period(ClusterTree.read(tmp_path / "tree.fits"), ONE_DAY, 0)


@pytest.mark.parametrize("method", ["fit_flares", "steps"])
def test_fits_and_steps_are_the_fresh_ones_or_warn(whole, method):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        short = getattr(ClusterTree(shortened(data_of(whole))), method)()
    fresh = getattr(whole, method)()
    if not any("shortened exposure" in str(warning.message) for warning in said):
        assert_close(short, fresh)
    assert short["counts"].tolist() == fresh["counts"].tolist()


def test_limits_of_a_shortened_tree_are_the_fresh_ones_or_warn(whole):
    short = ClusterTree(shortened(data_of(whole)))
    with pytest.warns(ScanClustWarning, match="shortened exposure.* wrong for 10 min; run"):
        blurred, kept = short.upper_limits([10, 4320] * u.min, n_sim=200)
    brief, long = whole.upper_limits([10, 4320] * u.min, n_sim=200)
    assert blurred["observed"] > 1.3 * brief["observed"] and kept["observed"] == long["observed"]
    assert kept["flux_ul"] == pytest.approx(long["flux_ul"], rel=0.1)


def test_small_trees_are_left_alone():
    for tree in (scan(flaring_times()), scan(at(flaring_times()))):
        assert shortened(data_of(tree)) is data_of(tree)
