import numpy as np
import pytest
from scipy.optimize import brentq

from gammapy_scanclust.tree.flare_fit.profiles import PROFILES


def test_an_even_flare_has_the_half_widths_of_a_hyperbolic_secant():
    assert PROFILES["exponential"].half_widths(3.0, 3.0) == pytest.approx(
        [3 * np.arccosh(2)] * 2, rel=1e-3
    )


def test_a_quick_rise_has_a_positive_asymmetry():
    assert PROFILES["exponential"].asymmetry(np.log(1 / 3)) == pytest.approx((3 - 1) / (3 + 1))


def test_a_pulses_doubling_and_asymmetry_are_those_of_its_half_widths():
    def over_half(time):  # The rise and the decay time are both 1.
        return (2 - np.exp(-time)) * np.exp(-time) - 0.5

    before, after = -brentq(over_half, -1, 0), brentq(over_half, 0, 10)
    pulse = PROFILES["pulse"]
    assert np.exp(pulse.log_doubling(0.0)) == pytest.approx(before, rel=1e-3)
    assert pulse.asymmetry(0.0) == pytest.approx((after - before) / (after + before), rel=1e-3)


@pytest.mark.parametrize(("name", "end"), [("exponential", -20.0), ("pulse", 0.0)])
def test_the_flux_doubles_in_the_doubling_time(name, end):
    """That is on the exponential part of the rise, or for a pulse just before its peak."""
    profile, rise, decay = PROFILES[name], 2.0, 5.0
    doubling = decay * np.exp(profile.log_doubling(np.log(rise / decay)))
    flare = np.array([[0.0, 0.0, np.log(rise), np.log(decay)]])
    before, after = profile.flux(flare, np.array([end - doubling, end]))
    assert after / before == pytest.approx(2, rel=0.01)
