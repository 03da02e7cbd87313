"""Errors of intervals with few photons or none."""

import numpy as np
import pytest
from scipy.stats import norm, poisson

from gammapy_scanclust.exposure.amounts import Amounts
from gammapy_scanclust.exposure.intervals import RunningTotal
from gammapy_scanclust.exposure.timeline import Timeline
from gammapy_scanclust.instruments.lat.photons import MET
from gammapy_scanclust.tree.light_curves.slivers import Segments
from gammapy_scanclust.tree.photometry.counting import Photometer
from gammapy_scanclust.tree.photometry.likelihood import LikelihoodPhotometer

START, STOP, EXPOSURE = np.array([0.0]), np.array([100.0]), 50.0


def timeline(**amounts):
    amounts = {name: np.array([value]) for name, value in amounts.items()}
    exposure = RunningTotal(START, STOP, np.array([EXPOSURE]))
    return Timeline(MET, exposure, amounts=Amounts.from_columns(exposure, amounts))


@pytest.mark.parametrize(("counts", "background"), [(0, 2.0), (0, 4.5), (1, 8.0), (5, 15.0)])
def test_a_deficit_is_as_many_errors_as_its_poisson_chance(counts, background):
    photometer = Photometer(timeline(background=background, background_err=0.0))
    n = np.array([counts])
    columns = photometer.columns(START, STOP, n, n)
    sigma = norm.ppf(poisson.cdf(counts, background))
    error = columns["net_flux_err"].value[0]
    assert columns["net_flux"].value[0] / error == pytest.approx(sigma, abs=0.4)
    assert photometer.counting_error(START, STOP, n)[0] == pytest.approx(error)
    assert photometer.joint_flux(Segments(START, STOP, n))[1] == pytest.approx(error)


def test_an_empty_interval_has_the_error_of_one_photon_with_weights_too():
    none = np.array([0])
    weighted = LikelihoodPhotometer(timeline(), np.empty(0), np.empty(0), 3.0, 0.1)
    for photometer in (Photometer(timeline()), weighted):
        columns = photometer.columns(START, STOP, none, none)
        assert columns["flux"][0] == 0 and columns["flux_err"].value[0] == 1 / EXPOSURE


def test_no_intervals_have_no_limits():
    photometer = LikelihoodPhotometer(timeline(), np.empty(0), np.empty(0), 3.0, 0.0)
    assert [values.size for values in photometer.limits(np.empty(0), np.empty(0), 2)] == [0, 0]
