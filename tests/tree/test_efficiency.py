"""The flux for an efficiency, with searches whose chances are known in closed form."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import poisson

from gammapy_scanclust.tree.efficiency import Placements, flux_for_efficiency

EXPOSURE = np.linspace(0.005, 0.995, 100) ** 2


@pytest.mark.parametrize("steady", [0.1, 30, 3000])
@pytest.mark.parametrize("efficiency", [0.5, 0.9])
def test_the_flux_is_that_of_a_search_by_counting(steady, efficiency):
    rng = np.random.default_rng(0)

    def is_found(photons, expected):
        return photons + rng.poisson(expected) > 3 + expected + 5 * np.sqrt(expected)

    def true_efficiency(flux):
        expected = steady * EXPOSURE
        return poisson.sf(3 + expected + 5 * np.sqrt(expected), expected + flux * EXPOSURE).mean()

    flux = flux_for_efficiency(
        is_found, Placements(EXPOSURE, steady * EXPOSURE), efficiency, 1000, rng
    )
    truth = brentq(lambda flux: true_efficiency(flux) - efficiency, 1, 1e5)
    assert flux == pytest.approx(truth, rel=0.05)


@pytest.mark.parametrize(("is_found", "unexposed"), [(False, 0), (True, 11)])
def test_an_efficiency_that_is_out_of_reach_has_no_flux(is_found, unexposed):
    exposure = np.where(np.arange(100) < unexposed, 0.0, 1.0)
    placements, rng = Placements(exposure, exposure), np.random.default_rng(0)
    assert flux_for_efficiency(lambda *_: is_found, placements, 0.9, 100, rng) == np.inf
