import numpy as np
import pytest

from gammapy_scanclust.selection.psf import FRACTIONS, TablePSF


@pytest.mark.parametrize("fraction", [0.1, FRACTIONS[70], 0.68, 0.9])
def test_a_table_of_gaussians_gives_their_radii_between_its_nodes(fraction):
    energy, radius = np.array([100.0, 1e4]), np.linspace(1e-3, 8, 8000)
    psf = TablePSF(energy, radius, -np.expm1(-((radius / [[1.0], [0.25]]) ** 2) / 2))
    expected = np.sqrt(-2 * np.log1p(-fraction)) * np.array([1, 0.5, 0.25])
    np.testing.assert_allclose(psf.radius(fraction, np.array([100, 1e3, 1e4])), expected, rtol=5e-4)
