import numpy as np
import pytest

from gammapy_scanclust import scan
from gammapy_scanclust.core.flux_likelihood import fit_scale
from gammapy_scanclust.tree.cluster_tree import data_of
from gammapy_scanclust.tree.photometry.likelihood import LikelihoodPhotometer
from tests.helpers import at


@pytest.mark.parametrize(("first", "last"), [(0, 19_999), (255, 2560), (777, 15_001)])
@pytest.mark.parametrize("flux", [0.05, 5.0])
def test_a_long_interval_has_the_flux_of_its_single_events(first, last, flux):
    time, weight = np.arange(20_000.0), np.random.default_rng(0).beta(0.4, 1.5, 20_000)
    timeline = data_of(scan(at(time[[0, -1]]))).timeline
    photometer = LikelihoodPhotometer(timeline, time, weight, flux * 0.2, 0.0)
    share = np.ones(last - first + 1)
    share[[0, -1]] = 0.5
    scale, error, *_ = fit_scale(weight[first : last + 1], share, flux * 0.2 * (last - first))
    span = time[[first]], time[[last]], None
    assert abs(photometer.net_flux(*span)[0] / (flux * 0.2) - scale) < 0.03 * error
    assert photometer.counting_error(*span)[0] == pytest.approx(flux * 0.2 * error, rel=0.01)
