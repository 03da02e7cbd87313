import os
import shutil
import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Column
from astropy.time import TimeDelta
from hypothesis import given
from hypothesis import strategies as st

from gammapy_scanclust import ScanClustWarning, scan, srs
from gammapy_scanclust.core.search import Settings, search
from gammapy_scanclust.core.ticks import on_ticks
from gammapy_scanclust.tree.cluster_tree import data_of
from tests.helpers import ROOT, at, flaring_times, seconds, spans


@given(
    st.integers(0, 1000),
    st.floats(-1e4, 1e4),
    st.floats(1e-9, 1e9),
    st.sampled_from([1, 10, "auto"]),
)
def test_shuffling_shifting_and_scaling_change_nothing(seed, shift, factor, n_tol):
    x = flaring_times(seed)
    moved = factor * (np.random.default_rng(seed).permutation(x) + shift)
    a, b = (
        scan(x, 0, 1000, n_tol=n_tol),
        scan(moved, factor * shift, factor * (1000 + shift), n_tol=n_tol),
    )
    assert spans(a) == spans(b) and len(a) > 1
    np.testing.assert_allclose(a.table["sigma"], b.table["sigma"], rtol=1e-5)


def test_rows_lead_back_to_the_input_which_is_untouched():
    x = np.random.default_rng(0).permutation(flaring_times())
    before = x.copy()
    tree = scan(x)
    peak = tree.peaks[0]
    assert set(tree.rows(peak["id"])) == set(
        np.flatnonzero((x >= peak["x_min"]) & (x <= peak["x_max"]))
    )
    np.testing.assert_array_equal(x, before)


def test_quantities_columns_and_times():
    x = flaring_times()
    plain = scan(x, 0, 1000)
    in_minutes = scan((x * u.s).to("min"), 0 * u.h, 1000 * u.s)
    in_time = scan(at(x, "utc"), at(0), at(1000, "tai"))
    column = scan(Column(x.astype(">f8"), unit="s"), 0 * u.s, 1000 * u.s)
    assert spans(plain) == spans(in_minutes) == spans(in_time) == spans(column)
    assert in_minutes.table["density"].unit == u.min**-1
    assert in_time.table["time_min"].scale == "utc"
    np.testing.assert_allclose(seconds(in_time.table["time_max"]), plain.table["x_max"], atol=1e-6)
    np.testing.assert_allclose(in_time.table["rate"], plain.table["density"])


@pytest.mark.parametrize("x", [[], [3.0], [2, 2, 2], at([]), at([1])], ids=range(5))
def test_too_few_events_give_the_root(x):
    tree = scan(x)
    assert tree.table["counts"].tolist() == [len(x)] and not len(tree.peaks)
    assert "0 peaks" in str(tree)


def test_values_outside_the_range_are_counted():
    with pytest.warns(ScanClustWarning, match="2 of 5 values lie outside"):
        tree = scan([0, 2, 3, 4, 9], 1, 5)
    assert tree.rows(0).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": [1, np.nan]}, "1 NaN"),
        ({"x": np.ma.array([1, 2], mask=[0, 1])}, "masked"),
        ({"x": [[1, 2]]}, "one-dimensional"),
        ({"x": ["a"]}, "must be numbers"),
        ({"x": [1, 2] * u.s, "start": 0}, "start needs a unit"),
        ({"x": at([1, 2]), "stop": 5}, "stop must be an astropy Time"),
        ({"stop": 5 * u.s}, "x is plain numbers"),
        ({"start": 3, "stop": 1}, "before stop"),
        ({"start": 5, "stop": 6}, "none of the 2 values"),
        ({"n_sigma": 0.9987}, "n_sigma"),
        ({"n_tol": 0}, "n_tol"),
        ({"n_tol": 2.5}, "n_tol"),
        ({"resolution": -1}, "resolution"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        scan(**{"x": [1, 2]} | arguments)


def test_the_papers_grid_finds_the_same_flare():
    (peak,) = scan(flaring_times(), steps_per_decade=20).peaks
    assert 395 < peak["x_min"] < peak["x_max"] < 415


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True, **options
    ).stdout


@pytest.mark.slow
def test_scan_needs_no_gammapy_and_compiles_once():
    scan(flaring_times())
    code = """
import sys
from gammapy_scanclust import scan
scan([1, 2, 4.5]).table
from gammapy_scanclust.core.pruning import prune
print("gammapy" in sys.modules, len(prune.stats.cache_misses), prune.targetoptions["nogil"])
"""
    assert python(code, cwd=ROOT).split() == ["False", "0", "True"]


@pytest.mark.slow
def test_works_where_no_cache_can_be_written(tmp_path):
    # Permissions do not bind root, so files stand where the cache folders would go.
    package = tmp_path / "gammapy_scanclust"
    shutil.copytree(ROOT / package.name, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "core" / "__pycache__").touch()
    (tmp_path / "blocked").touch()
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    env |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "blocked"))
    code = """
import numpy
from gammapy_scanclust.core.ticks import count_gaps
print(tuple(count_gaps(numpy.array([1.0, 1, 0]), 0.0)), count_gaps.stats.cache_path)
"""
    assert python(code, cwd=tmp_path, env=env).strip() == "(1, 2) None"


def test_a_huge_n_tol_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr("gammapy_scanclust.scanning.count_gaps", None)
    x = np.arange(200_000.0)
    for run in (lambda n_tol: scan(x, n_tol=n_tol), lambda n_tol: srs(x, 1.0, n_tol)):
        with pytest.raises(ValueError, match="too large for 200000 events: use at most 44"):
            run(10**9)
        with pytest.raises(ValueError, match="n_tol is too large"):
            run(10**30)


def test_the_search_itself_refuses_a_huge_n_tol(monkeypatch):
    monkeypatch.setattr("gammapy_scanclust.core.methods.critical_thresholds", None)
    with pytest.raises(ValueError, match="too large for 200000 events"):
        search(on_ticks(np.arange(200_000.0), 0.0, 0.0), 0, 200_000, Settings(n_tol=10**9))


def test_any_n_tol_serves_a_small_sample():
    x = flaring_times()
    assert scan(x, n_tol=10**12).peaks["counts"] == scan(x, n_tol=x.size).peaks["counts"]


def test_values_on_start_and_stop_are_inside():
    assert scan([5, 1, 3], 1, 5).rows(0).tolist() == [1, 2, 0]
    assert scan(at([1, 3, 5], "utc"), at(1), at(5, "tai")).rows(0).tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="before stop"):
        scan([1], 1, 1)


def test_an_open_end_is_that_of_the_values():
    ends = [
        scan([2, 3, 7], **given).table["x_min", "x_max"][0] for given in ({"start": 1}, {"stop": 9})
    ]
    assert [tuple(row) for row in ends] == [(1, 7), (2, 9)]


def test_rows_of_shuffled_values_count_those_that_were_left_out():
    with pytest.warns(ScanClustWarning, match="2 of 5"):
        tree = scan([9, 4, 0, 2, 3] * u.m, 100 * u.cm, 5 * u.m)
    assert tree.rows(0).tolist() == [3, 4, 1] and tree.events()["x"].quantity[0] == 2 * u.m


def test_the_tree_keeps_its_own_copy_of_sorted_values():
    x = np.arange(5.0)
    tree = scan(x)
    x[:] = 0
    assert tree.events()["x"].tolist() == [0, 1, 2, 3, 4]


def test_lists_of_quantities_or_times_and_time_differences():
    assert scan([1 * u.m, 300 * u.cm]).table["x_max"].quantity[0] == 3 * u.m
    assert scan([at(1), at(5)]).table["rate"][0] == pytest.approx(0.5)
    assert scan(TimeDelta([1, 2] * u.min)).table["x_max"].quantity[0].value == pytest.approx(120)
    assert scan(at([0, 600]), resolution=1 * u.min).meta["tick"] == 60


def test_srs_gives_its_edges_in_the_kind_of_the_values():
    x = np.array([0, 50, 51, 52, 100, 101.0])
    table = srs(x * u.m, 150 * u.cm)
    assert table["x_min"].quantity.to_value("m").tolist() == [50, 100]
    assert table["x_max"].quantity.to_value("m").tolist() == [52, 101]
    assert seconds(srs(at(x), 0.025 * u.min)["x_max"]) == pytest.approx([52, 101])
    with pytest.raises(ValueError, match="delta_thr"):
        srs(x, 0)


@pytest.mark.parametrize(
    "arguments",
    [
        {"n_sigma": 1.49},
        {"n_sigma": np.inf},
        {"n_tol": True},
        {"n_jobs": 0},
        {"steps_per_decade": 0},
        {"start": [0, 1]},
    ],
    ids=str,
)
def test_settings_just_out_of_range_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        scan([1, 2], **arguments)


def test_each_weight_stays_with_its_value_through_sorting_and_cuts():
    rng = np.random.default_rng(5)
    x = rng.uniform(0, 100, 200)
    weights = np.where(rng.random(200) < 0.2, 0.0, rng.uniform(0.1, 1, 200))
    with pytest.warns(match="lie outside start and stop"):
        events = data_of(scan(x, start=10, stop=90, weights=weights)).events
    expected = [row for row in np.argsort(x) if 10 <= x[row] <= 90 and weights[row] > 0]
    assert events["row"].tolist() == expected
    assert events["x"].tolist() == x[expected].tolist()
    assert events["weight"].tolist() == weights[expected].tolist()
