from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from scipy.special import eval_legendre

from gammapy_scanclust.instruments.lat.aperture_response import _area_around
from gammapy_scanclust.instruments.lat.irfs import Attitudes


@pytest.mark.parametrize("distance", [0.0, 3.0, 20.0])
@pytest.mark.parametrize("degree", [1, 4])
def test_the_area_around_a_source_is_the_mean_over_a_circle_of_so_many_degrees(distance, degree):
    """The mean of a Legendre polynomial over a circle follows from the addition theorem."""
    response = SimpleNamespace(
        area_at=lambda energy, attitudes: eval_legendre(degree, attitudes.cos_theta)
    )
    cos_theta = np.array([0.3, 0.7, 1.0])
    attitudes = Attitudes(cos_theta, None, np.ones(3))
    expected = eval_legendre(degree, cos_theta) * eval_legendre(
        degree, np.cos(distance * u.deg).value
    )
    assert _area_around(response, attitudes, np.array([1e3]), distance) == pytest.approx(expected)
