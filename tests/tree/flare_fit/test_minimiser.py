import numpy as np
import pytest
from iminuit import Minuit

from gammapy_scanclust.tree.flare_fit.errors import _Walk
from gammapy_scanclust.tree.flare_fit.minimiser import Point, Profiler, minimise


def two_counts(p):
    """Poisson counts of 9 for the sum of two rates, and of 30 for ten times the second."""
    total, second = np.exp(p).sum(), 10 * np.exp(p[1])
    cost = total - 9 * np.log(total) + second - 30 * np.log(second)
    return cost, np.exp(p) * (1 - 9 / total) + [0, second - 30]


def first(p):
    return p[0], np.array([1.0, 0.0])


@pytest.fixture
def profiler():
    curvature = np.diag([4.0, 30.0])
    return Profiler(two_counts, minimise(two_counts, np.zeros(2), curvature), curvature)


def test_the_interval_is_that_of_minos(profiler):
    minuit = Minuit(lambda p: two_counts(p)[0], [1.0, 1.0])
    minuit.errordef = 0.5
    errors = minuit.migrad().minos().merrors[0]
    assert np.exp(profiler.minimum.parameters) == pytest.approx([6, 3], rel=0.02)
    found = [profiler.bound(first, side, 30 * side) - np.log(6) for side in (-1, 1)]
    assert found == pytest.approx([errors.lower, errors.upper], rel=0.04)


def test_a_side_that_the_data_do_not_bound_is_open(profiler):
    # With no first rate at all, the cost is higher by that of 2.6 sigma.
    assert np.isfinite(profiler.bound(first, -2, -30)) and profiler.bound(first, -3, -30) == -np.inf
    assert profiler.bound(first, 1, np.log(7)) == np.inf and not profiler.found_better


def test_a_time_that_may_be_zero_has_its_limit_at_two_sigma():
    # The parameter is the log of a time that was measured as 1 +/- 3.
    def cost(parameters):
        time = np.exp(parameters)
        return float((time[0] - 1) ** 2 / 18), (time - 1) * time / 9

    profiler = Profiler(cost, Point(np.zeros(1), 0.0), np.array([[1 / 9]]))
    walk = _Walk(profiler, lambda parameters: (parameters[0], np.ones(1)), -8, 8)
    interval = walk.time_scale(is_rough=False)
    assert interval.upper_limit == pytest.approx(7, rel=0.1) and np.isnan(interval.lower_limit)
