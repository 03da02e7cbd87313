import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom, norm

from gammapy_scanclust.core.probability import (
    log_scan_probability,
    may_exceed,
    squared_sigma_floor,
    to_sigma,
)

windows = st.tuples(st.integers(2, 5000), st.floats(0, 1), st.floats(0.01, 0.999)).map(
    lambda v: (k := 2 + round(v[1] * (v[0] - 2)), v[0], v[2] * k / v[0])
)


@given(st.sampled_from([5, 10, 30, 100]), st.floats(0, 1))
def test_agrees_with_monte_carlo(n, share):
    k = 2 + round(share * (n - 2))
    x = np.sort(np.random.default_rng(n).random((20_000, n)), axis=1)
    w = np.quantile((x[:, k - 1 :] - x[:, : n - k + 1]).min(axis=1), 0.03)
    # 600 samples below the quantile: an error of 4 %.
    assert np.exp(log_scan_probability(k, n, w, 0.0)) == pytest.approx(0.03, rel=0.16)


@given(windows)
def test_is_the_formula(window):
    k, n, w = window
    expected = (k / w - n - 1) * binom.pmf(k, n, w) + 2 * binom.sf(k - 1, n, w)
    assert np.exp(log_scan_probability(k, n, w, 0.0)) == pytest.approx(
        min(expected, 1), rel=1e-8, abs=1e-290
    )


@settings(max_examples=1000)
@given(windows, st.floats(0.7, 1.1))
def test_the_cheap_bounds_never_refuse_a_cluster_that_passes(window, nearness):
    log_p = log_scan_probability(*window, 0.0)
    limit = float(np.clip(nearness * log_p, -500, -1))
    assert squared_sigma_floor(limit) <= norm.isf(np.exp(limit)) ** 2
    assert log_scan_probability(*window, limit) == (log_p if log_p < limit else 0.0)
    assert may_exceed(*window, squared_sigma_floor(limit)) or log_p >= limit


def test_sigma_stays_finite():
    sigma = to_sigma(log_scan_probability(500_000, 10**6, 1e-3, 0.0))
    assert sigma == pytest.approx(np.sqrt(-2 * binom.logpmf(500_000, 10**6, 1e-3)), rel=1e-4)
