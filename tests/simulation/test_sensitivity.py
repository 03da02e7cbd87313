import astropy.units as u
import numpy as np
import pytest
from scipy.stats import poisson

from gammapy_scanclust.simulation import sensitivity_study
from tests.helpers import FLUX, assert_same_table, flat_exposure


def study(**options):
    fluxes = [1e-4, 3e-3, 1e-2, 0.1] * FLUX
    return sensitivity_study(
        flat_exposure([0, 1000]),
        fluxes,
        [2, 20] * u.s,
        0.3 / u.s,
        3e-4 * FLUX,
        shape="triangle",
        n_runs=20,
        **options,
    )


@pytest.fixture(scope="module")
def serial():
    return study(progress=False)


def test_efficiency_rises_and_bright_flares_come_back(serial):
    efficiency = serial.table["efficiency"].reshape(2, 4)
    assert np.all(efficiency[:, 0] <= 0.05) and np.all(efficiency[:, -1] == 1)
    assert list(serial.table["flux_ratio", "fwhm_ratio"][-1]) == pytest.approx([1, 1], abs=0.1)
    limits = serial.thresholds
    assert (
        np.all(limits["flux_20"] < limits["flux_50"])
        and limits["flux_50"][0] > limits["flux_50"][1]
    )
    assert len(serial.plot().axes) == 4


def test_with_no_background_two_photons_are_a_flare():
    result = sensitivity_study(
        flat_exposure([0, 1e6]),
        2e-3 * FLUX,
        1 * u.s,
        containment=1,
        shape="box",
        n_runs=300,
        progress=False,
    )
    assert result.table["efficiency"][0] == pytest.approx(poisson.sf(1, 2), abs=0.09)
    assert np.isnan(result.thresholds["flux_50"][0])


def test_threads_and_dask_give_the_same(serial, cluster, capsys):
    assert_same_table(study(n_jobs=2).table, serial.table)
    assert "8/8" in capsys.readouterr().err
    assert_same_table(study(client=cluster, progress=False).table, serial.table)
