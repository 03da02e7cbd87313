"""Errors of intervals with few photons or none."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm, poisson

from gammapy_scanclust.exposure.amounts import Amounts
from gammapy_scanclust.exposure.intervals import RunningTotal
from gammapy_scanclust.exposure.timeline import Timeline
from gammapy_scanclust.instruments.lat.photons import MET
from gammapy_scanclust.tree.light_curves.segment_table import limits_in_band
from gammapy_scanclust.tree.light_curves.slivers import Segments
from gammapy_scanclust.tree.photometry.bands import Band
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


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_an_exposure_of_field_events_has_their_binomial_scatter(share):
    n_field = 2000
    photometer = Photometer(replace(timeline(), field_event=EXPOSURE / n_field))
    in_interval = np.random.default_rng(0).binomial(n_field, share, 100_000)
    variance = photometer.field_count_variance(START, share * STOP)
    assert variance[0] == pytest.approx(in_interval.var() / in_interval.mean() ** 2, rel=0.02)


def test_one_of_four_runs_knows_its_background_half_as_well_as_all_four():
    # With equal weights the flux is the counts less the background: 2000 and 1000 in each run.
    runs = replace(timeline(), background_breaks=np.array([25.0, 50.0, 75.0]))
    time = (np.arange(8000) + 0.5) / 80
    photometer = LikelihoodPhotometer(runs, time, np.full(8000, 0.5), 4000 / EXPOSURE, 0.1)
    columns = photometer.columns(np.zeros(2), np.array([25.0, 100.0]), None, None)
    in_counts = columns["flux_err"].value * EXPOSURE * [0.25, 1]
    assert in_counts == pytest.approx(np.sqrt([2000 + 200**2, 8000 + 400**2]), rel=1e-3)


def test_the_limit_of_many_counts_is_two_whole_errors_above_the_flux():
    photometer = Photometer(timeline(background=10_000.0, background_err=300.0))
    counts = np.array([10_200])
    band = Band(np.linspace(1, 99, 10_200), photometer)
    flux, error = band.measure(START, STOP, counts, counts)
    limit, is_limit = limits_in_band(band, Segments(START, STOP, counts), flux, error)
    expected = 200 + 2 * np.sqrt(10_200 + 300**2)
    assert is_limit[0] and limit.value[0] * EXPOSURE == pytest.approx(expected, rel=2e-3)
