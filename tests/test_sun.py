"""The Sun and the Moon: their places, the cautions, the cut and the simulated Sun."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord, get_body
from astropy.time import Time

from benchmarks import field_count
from gammapy_scanclust import ClusterTree, Exposure, LATData
from gammapy_scanclust import UnbinnedLightCurveEstimator as Estimator
from gammapy_scanclust.exposure import solar_system
from gammapy_scanclust.exposure.clock import Clock
from gammapy_scanclust.flares import check_confusion, plot_confusion
from gammapy_scanclust.simulation import Flare, Source, lat_r68, simulate_events
from gammapy_scanclust.utils.geometry import Point
from tests.helpers import CM2S, FLUX, START, event_list
from tests.instruments.event_files import warnings_given

YEAR = Exposure(START, START + 365 * u.day, 3e11 * CM2S)
PASSAGE = START + 180 * u.day
BAND = [1, 300] * u.GeV


def place_of(body, time):
    seen = get_body(body, time)
    return SkyCoord(seen.ra, seen.dec)


def year_at(position, flares=(), sun=False):
    source, options = (
        Source(position, 1e-9 * FLUX, flares),
        {"energy_edges": BAND, "radius": 3 * u.deg},
    )
    return (
        simulate_events(YEAR, source, 1e-6 * FLUX / u.sr, seed=1, sun=sun, **options),
        YEAR,
        lat_r68,
    )


@pytest.mark.parametrize("body", solar_system.BODIES)
def test_places_agree_with_astropys(body):
    for time in Time([54700.3, 57000.77, 60500.1], format="mjd", scale="tt"):
        clock, place = Clock.starting_at(time - 3 * u.day), Point.of(place_of(body, time))
        assert solar_system.distances(body, place, clock, np.array([3 * 86400.0]))[0] < 0.03


@pytest.mark.parametrize("weights", [False, True])
def test_the_quiet_sun_is_named_everywhere_and_can_be_cut(weights, tmp_path):
    position = place_of("sun", PASSAGE)
    data = year_at(position, sun=True)
    Estimator(position, weights=weights).run(*data).write(tmp_path / "tree.fits")
    tree = ClusterTree.read(tmp_path / "tree.fits")
    (flare,) = tree.flares(0)
    assert flare["caution"] == "sun" and abs(flare["time_peak"] - PASSAGE) < 1 * u.day
    assert " sun\n" in str(tree) and "sun" in [text.get_text() for text in tree.plot().texts]
    checks = check_confusion(tree, *data)
    assert checks["verdict", "culprit"].as_array().tolist() == [("confused", "Sun")]
    plot_confusion(tree, checks)

    cut = Estimator(position, weights=weights, cut_sun_and_moon=True).run(*data)
    assert len(cut) == 1 and 0.97 < cut.exposure.total / YEAR.total < 0.99
    assert np.abs((cut.events()["time"] - PASSAGE).jd).min() > 2
    assert Estimator.from_tree(cut).cut_sun_and_moon


def test_a_sources_own_flares_have_no_caution_though_the_sun_passes_in_one():
    position = place_of("sun", PASSAGE)
    flares = [
        Flare(PASSAGE, 2e-8 * FLUX, 60 * u.day, "box"),
        Flare(PASSAGE + 120 * u.day, 1e-7 * FLUX, 3 * u.day),
    ]
    assert Estimator(position).run(*year_at(position, flares)).flares(0)["caution"].tolist() == [
        "",
        "",
    ]


def test_a_long_flare_that_needs_the_passage_to_be_significant_has_its_caution():
    position = place_of("sun", PASSAGE)
    # Nearly two a day for a month and one otherwise, with nine more under the Sun.
    steady = np.r_[0.5:165, 165:195:0.55, 195.5:365]
    events = event_list(86400 * np.sort(np.append(steady, np.linspace(178.3, 181.7, 9))))
    events.table["RA"], events.table["DEC"] = position.ra, position.dec
    with warnings_given():
        (flare,) = Estimator(position, BAND).run(events, YEAR, lat_r68).flares(0)
    assert flare["caution"] == "sun" and (flare["time_max"] - flare["time_min"]).jd > 20


def test_a_flare_under_the_moon_has_its_caution():
    position = place_of("moon", PASSAGE)
    data = year_at(position, [Flare(PASSAGE, 1e-6 * FLUX, 1 * u.hour, "box")])
    assert Estimator(position).run(*data).flares(0)["caution"].tolist() == ["moon"]


def test_the_simulated_sun_has_its_published_flux():
    exposure = Exposure(PASSAGE, PASSAGE + 1 * u.day, 1e10 * CM2S)
    events = simulate_events(
        exposure,
        Source(place_of("sun", PASSAGE)),
        radius=90 * u.deg,
        energy_edges=[0.1, 300] * u.GeV,
        seed=1,
        sun=True,
    )
    assert np.sum(events.table["MC_ID"] == -1) / 1e10 == pytest.approx(4.6e-7 + 6.8e-7, rel=0.03)


def test_ten_years_of_the_quiet_sun_give_no_flare_without_a_caution():
    flagged, unflagged = field_count.quiet_sun(1.0, True, 12)
    assert flagged > 5 and unflagged == 0


@pytest.mark.parametrize("weights", [False, True])
def test_the_solar_flare_of_2012_is_the_suns_and_a_blazars_flares_are_not(data, weights):
    with warnings_given():
        photons = LATData.read(data / "lat/ecliptic_9yr/*.fits", exposure="field")
        blank, blazar = (
            Estimator(place, weights=weights).run(photons)
            for place in SkyCoord([347.79, 350.883], [-5.27, -3.285], unit="deg")
        )
        assert check_confusion(blank, photons)["culprit"].tolist() == ["Sun"]
    (flare,) = blank.flares(0)
    assert (int(flare["time_peak"].mjd), flare["caution"]) == (55993, "sun")
    assert set(blazar.flares(0)["caution"]) == {""}


def test_a_flare_within_the_systematic_error_is_still_named_as_the_suns():
    position = place_of("sun", PASSAGE)
    seconds = np.append(np.linspace(0, 10 * 86400, 20_000), np.linspace(4.5, 5.5, 600) * 86400)
    events = event_list(np.sort(seconds) + (PASSAGE - START - 5 * u.day).sec)
    events.table["RA"], events.table["DEC"] = position.ra, position.dec
    exposure = Exposure(PASSAGE - 5.001 * u.day, PASSAGE + 5.001 * u.day, 1e10 * CM2S)
    with warnings_given():
        tree = Estimator(position, systematic_error=0.5).run(events, exposure, lat_r68)
    assert tree.flares(0)["caution"].tolist() == ["sun systematic"]
