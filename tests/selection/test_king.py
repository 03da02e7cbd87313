import astropy.units as u
import numpy as np
import pytest
from gammapy.irf import PSFKing
from scipy.integrate import quad

from gammapy_scanclust.instruments.lat.irfs import BuiltInPSF
from gammapy_scanclust.selection.king import DEFAULT_TAIL, King, tail_from_radii


def test_the_density_is_that_of_gammapy():
    radius = np.array([0.0, 0.1, 0.7])
    expected = PSFKing.evaluate_direct(radius * u.deg, gamma=2.2, sigma=0.2 * u.deg)
    np.testing.assert_allclose(King(0.2, 2.2).density(radius), expected.to_value("deg-2"))


@pytest.mark.parametrize("tail", [1.6, DEFAULT_TAIL, 8.0])
def test_shares_and_quantiles_are_integrals_of_the_density(tail):
    king = King.from_r68(0.8, tail)
    for radius, share in (0.8, 0.68), (king.quantile(0.95), 0.95):
        integral, _ = quad(lambda r: 2 * np.pi * r * king.density(r), 0, radius)
        assert integral == pytest.approx(share)
        assert king.share_within(radius) == pytest.approx(share)
    assert tail_from_radii(0.8, king.quantile(0.95)) == pytest.approx(tail, rel=1e-4)


def test_the_default_tail_is_the_lats_at_100_mev():
    psf, energy = BuiltInPSF("ALL"), np.array([100.0, 300.0, 1000.0])
    r68 = psf.radius(0.68, energy)
    tails = tail_from_radii(r68, psf.radius(0.95, energy))
    assert tails[0] == pytest.approx(DEFAULT_TAIL, abs=0.1)
    held = King.from_r68(r68, tails).share_within(King.from_r68(r68).quantile(0.9))
    assert held[1:] == pytest.approx([0.885, 0.87], abs=0.005)
