import numpy as np
import pytest

from gammapy_scanclust import ScanClustWarning
from gammapy_scanclust.instruments.extraction.weighing import _neighbours_that_matter


def test_a_neighbour_that_outshines_the_source_is_named_and_a_negligible_one_is_dropped():
    photons = {"weight": np.full(10, 0.01), "inside": np.ones(10, bool)}
    shares = {"Bright": np.full(10, 0.9), "Faint": np.full(10, 1e-7)}
    with pytest.warns(ScanClustWarning, match="put down to the neighbour Bright"):
        chances = _neighbours_that_matter(photons, shares)
    assert list(chances) == ["Bright"]
    assert chances["Bright"] == pytest.approx(np.full(10, 0.99 * 0.9))
