"""A band's share of a measured background, against the off counts that measured it."""

import numpy as np
import pytest

from gammapy_scanclust.exposure.amounts import Amounts
from gammapy_scanclust.exposure.intervals import RunningTotal
from gammapy_scanclust.exposure.spectral_response import INDICES, SpectralResponse
from gammapy_scanclust.exposure.timeline import Timeline
from gammapy_scanclust.instruments.lat.photons import MET
from gammapy_scanclust.tree.photometry.bands import band_columns, bands_of
from gammapy_scanclust.tree.photometry.counting import Photometer
from gammapy_scanclust.tree.photometry.likelihood import LikelihoodPhotometer

# One run, with an off region twice as large as the aperture, and a soft and a hard band.
ON, OFF, ALPHA = np.array([900, 100]), np.array([1280, 80]), 0.5
EXPOSURE = 50.0
SHARE_OF_FLUX, SHARE_OF_COUNTS = np.array([0.9, 0.1]), np.array([0.8, 0.2])
BAND_EXPOSURE = EXPOSURE * SHARE_OF_COUNTS / SHARE_OF_FLUX
EVENTS = {"time": np.linspace(1, 99, ON.sum()), "energy": np.repeat([2.0, 20.0], ON)}
RESPONSE = SpectralResponse(
    edges=np.array([1.0, 10.0, 100.0]),
    start=np.zeros(1),
    flux=SHARE_OF_FLUX,
    model=SHARE_OF_COUNTS[None],
    weighted=SHARE_OF_COUNTS[None],
    power_laws=np.ones((INDICES.size, 1, 2)),
    background=OFF[None] / OFF.sum(),
)


def run_timeline():
    exposure = RunningTotal(np.array([0.0]), np.array([100.0]), np.array([EXPOSURE]))
    amounts = Amounts(
        background=exposure.with_amount(ALPHA * OFF.sum(keepdims=True)),
        background_err=exposure.with_amount(ALPHA * np.sqrt(OFF.sum(keepdims=True))),
    )
    return Timeline(MET, exposure, amounts=amounts)


def columns_of(photometer, flux_share=1.0):
    bands = bands_of(photometer, EVENTS, RESPONSE, [10.0])
    return band_columns(bands, *photometer.timeline.period, list(ON[:, None]), flux_share)


def test_a_band_has_the_flux_and_error_of_its_own_on_and_off_counts():
    columns = columns_of(Photometer(run_timeline()))
    assert columns["band_flux"].value[0] == pytest.approx((ON - ALPHA * OFF) / BAND_EXPOSURE)
    error = np.sqrt(ON + ALPHA**2 * OFF) / BAND_EXPOSURE
    assert columns["band_flux_err"].value[0] == pytest.approx(error)


def test_a_clusters_bands_share_the_photon_that_its_edges_cost():
    flux = columns_of(Photometer(run_timeline()), 0.999)["band_flux"].value[0]
    assert flux @ BAND_EXPOSURE == pytest.approx(ON.sum() - 1 - ALPHA * OFF.sum())


def test_with_weights_a_band_knows_its_background_less_well_than_the_whole_range():
    # Half of the photons are the source's. With equal weights the fit is counts less background.
    weights, relative_error = np.full(ON.sum(), 0.5), 0.05
    whole = LikelihoodPhotometer(run_timeline(), EVENTS["time"], weights, 10.0, relative_error)
    background = 500 * SHARE_OF_COUNTS
    background_err = background * relative_error * np.sqrt(ON.sum() / ON)
    columns = columns_of(whole)
    assert columns["band_flux"].value[0, 0] == pytest.approx((900 - 400) / BAND_EXPOSURE[0])
    error = np.sqrt(ON + background_err**2) / BAND_EXPOSURE
    assert columns["band_flux_err"].value[0, 0] == pytest.approx(error[0], rel=0.01)
    bands = bands_of(whole, EVENTS, RESPONSE, [10.0])
    assert bands[1].photometer.background_rel_err == pytest.approx(0.05 * 10**0.5)
