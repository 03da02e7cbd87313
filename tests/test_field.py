"""The field as the exposure."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from gammapy.data import EventList
from regions import CircleSkyRegion

from benchmarks import field_count
from gammapy_scanclust import ClusterTree, LATData, ScanClustWarning, run_survey
from gammapy_scanclust import UnbinnedLightCurveEstimator as Estimator
from gammapy_scanclust.core.ticks import among_field_events
from gammapy_scanclust.flares import background_from_quiet_period, check_confusion
from gammapy_scanclust.simulation import Flare, Source, lat_r68, sensitivity_study, simulate_events
from tests.helpers import (
    CRAB,
    FLUX,
    POSITION,
    START,
    assert_same_table,
    at,
    event_list,
    flat_exposure,
)
from tests.instruments.event_files import warnings_given

BAND = [0.5, 300] * u.GeV
CIRCLE = CircleSkyRegion(POSITION, 1 * u.deg)


def sky(exposure, sources, seed=1):
    return simulate_events(exposure, sources, 2e-5 * FLUX / u.sr, energy_edges=BAND, seed=seed)


@pytest.fixture(scope="module")
def flaring(exposure):
    flare = Flare(START + 40 * u.day, 8e-7 * FLUX, 4 * u.day, "box")
    return sky(exposure, Source(POSITION, 1e-7 * FLUX, [flare]))


@pytest.mark.parametrize("options", [{}, {"region": CIRCLE}, {"weights": True}], ids=str)
def test_the_field_gives_the_flux_of_the_true_exposure_over_its_mean(flaring, exposure, options):
    estimator = Estimator(POSITION, **options)
    true, tree = (estimator.run(flaring, given, lat_r68) for given in (exposure, "field"))
    (peak,), (true_peak,) = tree.peaks, true.peaks
    assert peak["relative_flux"] == pytest.approx(
        true_peak["flux"] / true.table["flux"][0], rel=0.15
    )
    assert tree.table["relative_flux"][0] == pytest.approx(1, abs=0.01)
    assert abs(peak["time_min"].mjd - 58038) < 0.5 and "flux" not in tree.table.colnames
    assert "peak_relative_flux" in tree.flares(0).colnames


@pytest.mark.parametrize("name", ["tree.fits", "tree.ecsv"])
def test_a_relative_tree_is_labelled_and_comes_back_from_its_file(flaring, name, tmp_path):
    tree = Estimator(POSITION).run(flaring, "field", lat_r68)
    tree.write(tmp_path / name)
    again = ClusterTree.read(tmp_path / name)
    assert_same_table(again.table, tree.table)
    assert_same_table(again.flares(0), tree.flares(0))
    assert again.meta["format_version"] == 2 and "with the field as the exposure" in str(again)
    assert again.plot(light_curve=10).get_ylabel() == "Flux over its mean"
    assert check_confusion(again, flaring, "field", lat_r68)["verdict"].tolist() == ["ok"]


def test_a_survey_takes_the_field(flaring, tmp_path):
    options = {"exposure": "field", "psf": lat_r68, "n_sim": 0, "progress": False}
    assert len(run_survey(flaring, {"a": POSITION}, tmp_path, **options).flares) == 1


def test_each_event_adds_half_a_count_to_the_field_count():
    sample, length = among_field_events(np.array([0.0, 4.0, 4.0, 10.0]), 2.0)
    assert (sample.low.tolist(), sample.high.tolist(), length) == ([0, 5, 6], [1, 6, 7], 13)


@pytest.mark.slow
def test_the_field_counts_noise_gives_no_false_alarms():
    rate, error = field_count.ideal_rates(3, 1000, 12_000)[0]
    # So poor a field makes the search cautious: the full study finds 0.41 times nominal.
    assert 0.28 < rate < 0.55 and error < 0.05


def test_a_rich_field_costs_little_flux():
    assert 1 < field_count.extra_flux(30, 0.1, 300) < 1.1


def test_a_bright_flare_elsewhere_does_not_bend_the_field_count(exposure):
    other = POSITION.directional_offset_by(0 * u.deg, 7 * u.deg)
    flare = Flare(START + 50 * u.day, 3e-6 * FLUX, 30 * u.day, "box")
    events = sky(exposure, [Source(POSITION, 1e-7 * FLUX), Source(other, None, [flare])])
    with pytest.warns(ScanClustWarning, match="or a bright neighbour flares"):
        tree = Estimator(POSITION).run(events, "field", lat_r68)
    assert len(tree) == 1 and any("parts of the field that vary" in n for n in tree.meta["notes"])


def test_a_gradient_of_exposure_cancels_for_a_source_off_the_middle():
    rng, n = np.random.default_rng(0), 60_000
    offset, east = (
        np.append(rng.uniform(-3, 9, n), np.zeros(6000)),
        np.append(rng.uniform(-6, 6, n), np.zeros(6000)),
    )
    time = rng.uniform(0, 1000, offset.size)
    # Too gentle for any patch to be left out as variable.
    kept = rng.random(time.size) < 0.5 * (1 + 0.02 * offset * np.sign(time - 500))
    events = event_list(time[kept], offset[kept])
    events.table["RA"] += east[kept]
    tree = Estimator(POSITION, region=CircleSkyRegion(POSITION, 0.1 * u.deg)).run(events, "field")
    share = tree.exposure.cumulative(START + 500 * u.s) / tree.exposure.total
    assert float(share) == pytest.approx(0.5, abs=0.012)


def test_too_few_events_around_or_no_position_is_refused():
    events = event_list(np.arange(130.0), np.append(np.zeros(100), np.linspace(3, 5, 30)))
    with pytest.raises(ValueError, match="too few events to serve as the exposure: 30 around"):
        Estimator(POSITION, region=CIRCLE).run(events, "field")
    with pytest.raises(ValueError, match="needs a position"):
        Estimator(None).run(events, "field")
    with pytest.raises(ValueError, match='or "field"'):
        Estimator(POSITION, region=CIRCLE).run(events)
    assert len(Estimator(POSITION, region=CIRCLE).run(events, flat_exposure([0, 130]))) >= 1


def test_hawcs_crab_is_steady(data):
    events = EventList.read(next(data.glob("gammapy-data/hawc/*/events/*.fits.gz")))
    for radius in 0.3, 0.5, 1.0:
        tree = Estimator(CRAB, region=CircleSkyRegion(CRAB, radius * u.deg)).run(events, "field")
        assert len(tree) == 1 and tree.table["counts"][0] > 50


def test_a_source_at_the_edge_of_the_data_keeps_a_good_field_count(data):
    with warnings_given():
        photons = LATData.read(data / "lat/ecliptic_9yr/*.fits", exposure="field")
        tree = Estimator(SkyCoord(350.883, -3.285, unit="deg")).run(photons)
    assert tree.flares(0)["sigma"].max() > 8


@pytest.mark.parametrize("weights", [False, True])
def test_lat_photons_from_before_pass_8_need_no_spacecraft_file(data, weights):
    with pytest.raises(ValueError, match="--exposure field"):
        LATData.read(data / "lat/allsky_2008/ft1.fits")
    places = SkyCoord([226.104, 128.836, 98.476], [10.494, -45.176, 17.770], unit="deg")
    with warnings_given():
        photons = LATData.read(data / "lat/allsky_2008/ft1.fits", exposure="field")
        peaks = [len(Estimator(p, weights=weights).run(photons).peaks) for p in places]
    assert peaks == [1, 0, 0]  # PKS 1502+106, Vela and Geminga


def test_blank_places_and_a_real_pointing_give_no_flare(data):
    assert field_count.DATA.samefile(data) and field_count.blank_alarms(False, 10) == 0
    assert field_count.real_pointing_rate((1300, 500, 0), False, 60)[0] < 3


@pytest.mark.slow
def test_a_bright_flares_wings_stay_out_of_the_field_count():
    period = flat_exposure([0, 10 * 86400])
    source = Source(
        POSITION, 3e-7 * FLUX, [Flare(START + 5 * u.day, 4e-5 * FLUX, 0.3 * u.day, "box")]
    )
    ratios = []
    for seed in range(30):  # One ratio scatters by 0.13.
        options = {"energy_edges": [1, 300] * u.GeV, "radius": 8 * u.deg, "seed": seed}
        events = simulate_events(period, source, 6e-5 * FLUX / u.sr, **options)
        true, tree = (Estimator(POSITION).run(events, e, lat_r68) for e in (period, "field"))
        (flare,), (true_flare,) = tree.flares(0), true.flares(0)
        assert flare["flag"] == "few_field" and flare["fluence_err"] > 0.08 * flare["fluence"]
        ratios.append(flare["fluence"] * true.table["flux"][0] / true_flare["fluence"])
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


def test_a_burst_that_outshines_the_field_has_a_warning():
    period = flat_exposure([0, 10 * 86400])
    source = Source(POSITION, None, [Flare(START + 5 * u.day, 1.0 * FLUX, 5 * u.s, "box")])
    events = simulate_events(period, source, 2e-5 * FLUX / u.sr, seed=1)
    with pytest.warns(ScanClustWarning, match="outshines the field"):
        Estimator(POSITION).run(events, "field", lat_r68)


def test_peek_marks_the_peak_where_the_counts_rise(flaring):
    tree = Estimator(POSITION).run(flaring, "field", lat_r68)
    (band,) = tree.peek().axes[0].patches
    assert band.get_x() == pytest.approx(float(tree.exposure.cumulative(tree.peaks["time_min"][0])))


def test_what_needs_a_true_exposure_says_so(flaring):
    tree = Estimator(POSITION).run(flaring, "field", lat_r68)
    with pytest.raises(ValueError, match="needs a true exposure"):
        sensitivity_study(tree.exposure, [1e-6] * FLUX, [1] * u.day)
    with pytest.raises(ValueError, match="needs a true exposure"):
        background_from_quiet_period(tree, START + [0, 20] * u.day, 0.0)


def test_a_fits_errors_have_the_noise_of_the_field():
    grid = np.linspace(0, 1000, 100_001)
    below = np.cumsum(1 + 40 / (np.exp((400 - grid) / 8) + np.exp((grid - 400) / 24))) * grid[1]
    own, field = np.interp(np.arange(0.5, below[-1]), below, grid), np.arange(0.05, 1000, 0.1)
    events = event_list(np.append(own, field), np.repeat([0.0, 4.0], [own.size, field.size]))
    estimator, true = Estimator(POSITION, region=CIRCLE), flat_exposure([0, 1000])
    trees = [estimator.run(events, given) for given in (true, "field")]
    exact, noisy = (tree.fit_flares()["decay_time_err"][0] for tree in trees)
    (peak,) = trees[1].peaks
    of_field = 10 * (peak["time_max"] - peak["time_min"]).sec
    assert noisy / exact == pytest.approx(np.sqrt(1 + peak["counts"] / of_field), rel=0.1)


@pytest.mark.parametrize("n_field", [5000, 150_000])
def test_directions_that_are_rounded_to_a_few_pixels_give_no_false_flare(n_field):
    rng = np.random.default_rng(5)
    offset = np.append(np.zeros(40), rng.choice([-4.0, 4.0], n_field))
    events = event_list(rng.uniform(0, 1000, offset.size), offset)
    tree = Estimator(POSITION, region=CIRCLE).run(events, "field")
    assert not len(tree.peaks) and tree.meta["field_events"] == min(n_field, 50_000)
    tenths = np.diff(tree.exposure.cumulative(at(np.arange(11) * 100)))
    assert np.ptp(tenths) < 0.2 * tenths.mean()
