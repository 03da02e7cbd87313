import numpy as np
import pytest

from gammapy_scanclust.selection.photon_lists import take


def test_a_mask_must_fit_the_photons():
    photons = {"time": np.arange(3.0), "energy": np.arange(3.0) + 100}
    assert take(photons, np.array([True, False, True]))["energy"].tolist() == [100, 102]
    with pytest.raises(IndexError):
        take(photons, np.array([True, False]))
