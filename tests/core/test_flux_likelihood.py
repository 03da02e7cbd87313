import numpy as np
import pytest
from scipy.optimize import brentq

from gammapy_scanclust.core.flux_likelihood import best_scale, fit_scale, scale_limit

WEIGHT, SHARE, EXPECTED = np.linspace(0.1, 0.9, 40), np.ones(40), 12.0


def log_likelihood(scale):
    return np.log(1 - WEIGHT + WEIGHT * scale).sum() - scale * EXPECTED


def test_equal_weights_give_the_counts_less_the_background():
    # With weights of 0.2, a source of 5 counts stands on a background of 20.
    assert best_scale(np.full(40, 0.2), SHARE, 5.0) == pytest.approx((40 - 20) / 5)
    assert best_scale(np.full(40, 0.2), SHARE, 11.0) == 0


@pytest.mark.parametrize("n_sigma", [1.0, 2.0, 3.0])
def test_at_the_limit_twice_the_log_likelihood_has_fallen_by_n_sigma_squared(n_sigma):
    highest = log_likelihood(
        brentq(lambda s: np.sum(WEIGHT / (1 - WEIGHT + WEIGHT * s)) - EXPECTED, 0, 10)
    )
    limit = scale_limit(WEIGHT, SHARE, EXPECTED, n_sigma)
    assert limit > best_scale(WEIGHT, SHARE, EXPECTED)
    assert 2 * (highest - log_likelihood(limit)) == pytest.approx(n_sigma**2, abs=1e-3)


def test_the_pull_is_the_fall_of_the_flux_with_more_background():
    step = 1e-3
    more = WEIGHT / (WEIGHT + (1 - WEIGHT) * np.exp(step))
    fit = fit_scale(WEIGHT, SHARE, EXPECTED)
    assert fit.pull == pytest.approx(
        (fit.scale - best_scale(more, SHARE, EXPECTED)) / step, rel=5e-3
    )
