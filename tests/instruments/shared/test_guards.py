"""Photons and exposure that do not belong together are noticed, by every route."""

from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from gammapy.data import GTI, EventList
from gammapy.maps import RegionNDMap, TimeMapAxis
from regions import CircleSkyRegion

from gammapy_scanclust import EventData, Exposure, ScanClustWarning
from gammapy_scanclust import UnbinnedLightCurveEstimator as Estimator
from gammapy_scanclust.exposure.clock import Clock
from gammapy_scanclust.instruments.shared.guards import check_time_frames
from tests.helpers import CM2S, CRAB, POSITION, at, event_list, flat_exposure
from tests.instruments.event_files import ogip_file, warnings_given

EVERYTHING = Estimator(None, containment=1)
TIMES = np.random.default_rng(0).uniform(0, 1000, 2000)


def exposure_map():
    axis = TimeMapAxis.from_time_edges(at([0, 500]), at([500, 1000]))
    return RegionNDMap.create(None, axes=[axis], data=np.full((2, 1, 1), 1e5), unit="cm2 s")


ROUTES = [
    lambda: flat_exposure([0, 1000]),
    lambda: GTI.create(*[[0], [1000]] * u.s, at(0)),
    exposure_map,
]


@pytest.mark.parametrize("exposure", ROUTES)
@pytest.mark.parametrize("header", [{"TIMEREF": "SOLARSYSTEM"}, {"TIMEREF": "HELIOCENTRIC"}])
def test_barycentred_events_are_refused_with_any_local_exposure(exposure, header):
    with pytest.raises(ValueError, match="barycentred"):
        EVERYTHING.run(event_list(TIMES, meta=header), exposure())


@pytest.mark.parametrize("exposure", ROUTES)
@pytest.mark.parametrize(
    ("header", "word"),
    [
        ({"OBS_MODE": "DRIFT"}, "drift scan"),
        ({"TELESCOP": "HAWC"}, "drift scan"),
        ({"INSTRUME": "LAT"}, "Fermi-LAT"),
        ({"TELESCOP": "AGILE"}, "AGILE"),
    ],
)
def test_a_flat_exposure_for_a_sweeping_instrument_is_named(exposure, header, word):
    with pytest.warns(ScanClustWarning, match=f"{word}.*flat"):
        EVERYTHING.run(event_list(TIMES, meta=header), exposure())


def test_hawc_is_named_as_a_drift_scan_by_both_readers(data):
    (path,) = data.glob("gammapy-data/hawc/*/events/*")
    estimator = Estimator(CRAB, region=CircleSkyRegion(CRAB, 0.3 * u.deg))
    for inputs in [EventData.read(path)], [EventList.read(path), GTI.read(path)]:
        with warnings_given() as messages:
            estimator.run(*inputs)
        assert any("drift scan" in message for message in messages)


def orbits(phase):
    """Bins of 5 s whose exposure swings with a period of 50 s."""
    start = np.arange(0.0, 1000, 5)
    return start, 1.05 + np.sin(2 * np.pi * (start / 50 + phase))


@pytest.mark.parametrize(("phase", "warns"), [(0.0, False), (0.3, True)])
def test_photons_that_do_not_follow_the_exposure_are_noticed(phase, warns):
    rng, (start, true) = np.random.default_rng(1), orbits(0.0)
    time = rng.choice(start, 2000, p=true / true.sum()) + 5 * rng.random(2000)
    time = np.append(time, rng.uniform(435, 440, 300))  # A flare in a weak bin is no contradiction.
    exposure = Exposure(at(start), at(start + 5), orbits(phase)[1] * CM2S)
    with warnings_given() as messages:
        EVERYTHING.run(event_list(time), exposure)
    assert ["do not follow the exposure" in message for message in messages] == [True] * warns


def test_a_field_that_falls_silent_is_noticed():
    offset = np.random.default_rng(2).uniform(-3, 3, TIMES.size)
    estimator = Estimator(POSITION, containment=1, region=CircleSkyRegion(POSITION, 0.3 * u.deg))
    assert len(estimator.run(event_list(TIMES, offset), flat_exposure([0, 1000]))) == 1
    kept = (TIMES < 300) | (TIMES > 600)
    with pytest.warns(ScanClustWarning, match="whole field has no events from MJD 58000.003"):
        estimator.run(event_list(TIMES[kept], offset[kept]), flat_exposure([0, 1000]))


def test_events_and_good_time_that_never_meet_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"late\.fits .* do not overlap"):
        EventData.read(ogip_file(tmp_path / "late.fits", TIMES + 5000, {"GTI": [0, 1000]}))


def test_an_exposure_in_tdb_warns_of_events_that_are_not_barycentred():
    timeline = SimpleNamespace(clock=Clock(2451545.0, 0.0, "tdb"))
    check_time_frames({"TIMEREF": "SOLARSYSTEM", "TIMESYS": "TDB"}, timeline, "the events")
    with pytest.warns(ScanClustWarning, match="those of the events are not barycentred"):
        check_time_frames({"TIMEREF": "LOCAL", "TIMESYS": "TT"}, timeline, "the events")
