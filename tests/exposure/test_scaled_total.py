import pickle

import numpy as np
import pytest

from gammapy_scanclust.exposure.intervals import RunningTotal
from gammapy_scanclust.exposure.scaled_total import ScaledTotal
from gammapy_scanclust.exposure.views import Views


def exposure_and_views(n):
    rng = np.random.default_rng(n)
    start = 30.0 * np.arange(n)
    return RunningTotal(start, start + 20, rng.random(n)), rng.integers(0, 3, n).astype(np.uint16)


@pytest.mark.parametrize("n", [1, 64, 1024, 5000])
def test_a_scaled_total_has_the_numbers_of_its_amounts_written_out(n):
    exposure, view = exposure_and_views(n)
    factors = np.array([0.5, 1.0, 1.7])
    whole, scaled = (
        exposure.with_amount(exposure.amount * factors[view]),
        ScaledTotal(exposure, view, factors),
    )
    time = np.random.default_rng(0).uniform(-50, 30 * n + 50, (3, 4))
    assert np.array_equal(scaled.at(time), whole.at(time))
    assert (scaled.at(25.0), scaled.total) == (whole.at(25.0), whole.total)
    assert np.array_equal(scaled.rate(time), whole.rate(time))
    assert ("edges" in vars(scaled)) == (n < 1000)
    assert np.array_equal(pickle.loads(pickle.dumps(scaled)).edges, whole.edges)


def test_the_totals_by_view_count_the_parts_of_intervals():
    exposure, view = exposure_and_views(10)
    totals = Views(exposure.start, view).totals(
        exposure, (np.array([40, 95]), np.array([65, 110])), 3
    )
    shares = np.array([0, 0.5, 0.25, 0.75, 0, 0, 0, 0, 0, 0])
    assert totals == pytest.approx(np.bincount(view, shares * exposure.amount, 3))


def test_joined_intervals_keep_the_mix_of_views():
    # Each run of ten is on axis in its middle, where a sample of the middles would find only that.
    start = 30.0 * np.arange(10_000)
    whole = RunningTotal(start, start + 30, np.ones(start.size))
    views = Views(start, np.tile([0, 0, 0, 1, 1, 1, 1, 0, 0, 0], 1000))
    joined = whole.on(start[::10], start[9::10] + 30)
    assert views.for_joined(whole, joined).number.mean() == pytest.approx(0.4, abs=0.01)
    assert np.array_equal(views.for_joined(whole, whole).number, views.number)
