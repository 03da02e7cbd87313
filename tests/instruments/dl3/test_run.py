"""Thresholds, filters and backgrounds of single DL3 runs."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from gammapy.data import DataStore, EventList, FixedPointingInfo, Observation, ObservationFilter
from gammapy.irf import EnergyDispersion2D, PSFKing
from gammapy.maps import MapAxis
from gammapy.modeling.models import PowerLawSpectralModel
from regions import CircleSkyRegion

from gammapy_scanclust import Exposure, ScanClustWarning
from gammapy_scanclust import UnbinnedLightCurveEstimator as Estimator
from gammapy_scanclust.exposure.clock import Clock
from gammapy_scanclust.instruments.dl3.run import Run
from tests.helpers import CRAB, PKS, POSITION, START
from tests.instruments.dl3 import toy

CENTRE = SkyCoord(0, 0, unit="deg", frame="galactic")
BAND = [1.2, 50] * u.TeV


@pytest.fixture(scope="module")
def cta(data):
    observation = DataStore.from_dir(data / "gammapy-data/cta-1dc/index/gps").obs(110380)
    observation.bkg = None  # Astropy warns of its unit.
    return observation


@pytest.fixture(scope="module")
def run(hess):
    observation = hess.obs(33801)
    events = observation.events
    events.table["PHASE"] = np.random.default_rng(0).random(len(events.table))
    return observation.copy(in_memory=True, events=events)


def filtered(observation, *event_filters, **options):
    copy = observation.copy(in_memory=True)
    copy.obs_filter = ObservationFilter(event_filters=list(event_filters), **options)
    return copy


def custom(parameter, values):
    return {"type": "custom", "opts": {"parameter": parameter, "values": values}}


def with_events(observation, table):
    return observation.copy(in_memory=True, events=EventList(table))


def test_no_stated_threshold_means_no_cut(cta):
    circle = CircleSkyRegion(CENTRE, 0.2 * u.deg)
    inside = cta.events.radec.separation(CENTRE) < circle.radius
    assert Estimator(CENTRE, region=circle).run(cta).table["counts"][0] == inside.sum()


def test_a_lower_edge_alone_or_an_upper_one_is_honoured(cta):
    for edges, mev in ([0.04, np.inf], [4e4, 1.6e8]), ([0, 0.05], [3e4, 5e4]):
        tree = Estimator(CENTRE, edges * u.TeV).run(cta)
        assert tree.meta["energy_range_mev"] == pytest.approx(mev, rel=1e-3)


def test_a_placeholder_threshold_gives_way_to_the_area(data):
    veritas = Observation.read(data / "gammapy-data/veritas/crab-point-like-ED/64080.fits.gz")
    low = Estimator(CRAB).run(veritas).meta["energy_range_mev"][0] * u.MeV
    assert 0.08 * u.TeV < low < 0.2 * u.TeV
    assert veritas.aeff.evaluate(energy_true=1.1 * low, offset=0.5 * u.deg) > 0


def test_a_phase_filter_cuts_events_and_exposure_alike(run):
    whole, part = (
        Estimator(PKS, BAND).run(o) for o in (run, filtered(run, custom("PHASE", (0.2, 0.5))))
    )
    assert (part.exposure.total / whole.exposure.total).value == pytest.approx(0.3)
    phase = run.events.table["PHASE"][whole.rows(0)]
    assert part.table["counts"][0] == np.sum((phase >= 0.2) & (phase < 0.5))


@pytest.mark.parametrize(("inverted", "share"), [(False, 0.25), (True, 0.75)])
def test_a_time_filter_cuts_the_exposure(run, inverted, share):
    span = run.tstart + [0.25, 0.5] * run.gti.time_sum
    part = filtered(run, time_filter=span, inverted_time=inverted)
    whole, kept = (Exposure.from_observations([o], PKS).total for o in (run, part))
    assert (kept / whole).value == pytest.approx(share)


def test_an_energy_filter_bounds_the_range(run):
    tree = Estimator(PKS).run(filtered(run, custom("ENERGY", [2, 10] * u.TeV)))
    assert tree.meta["energy_range_mev"] == pytest.approx([2e6, 1e7])


def test_filters_of_unknown_effect_are_refused_by_name(run):
    with pytest.raises(ValueError, match="observation 33801 has a filter on EVENT_ID"):
        Estimator(PKS).run(filtered(run, custom("EVENT_ID", (0, 10**13))))
    small = {"type": "sky_region", "opts": {"regions": CircleSkyRegion(PKS, 0.02 * u.deg)}}
    with pytest.raises(ValueError, match="does not hold the whole aperture"):
        Estimator(PKS).run(filtered(run, small))


@pytest.mark.parametrize("n_off", [1, 3])
def test_a_source_dependent_file_takes_its_background_from_its_off_places(data, n_off):
    path = next(data.glob("gammapy-data/magic/rad_max/data/*747*"))
    magic, rng = Observation.read(path), np.random.default_rng(1)
    table, axis = magic.events.table[:4000], magic.pointing.fixed_icrs
    turn = np.arange(4000) % (n_off + 1) * 360 * u.deg / (n_off + 1)
    places = axis.directional_offset_by(axis.position_angle(CRAB) + turn, axis.separation(CRAB))
    table["RA"], table["DEC"], table["ENERGY"] = (
        places.ra,
        places.dec,
        rng.uniform(1, 2, 4000) * u.TeV,
    )
    table["TIME"] = magic.gti.time_start[0] + rng.random(4000) * magic.gti.time_delta[0]
    with pytest.warns(ScanClustWarning, match="abruptly"):
        (root,) = Estimator(CRAB).run(with_events(magic, table)).table
    assert root["background"] == pytest.approx(root["counts"]) == 4000 / (n_off + 1)
    assert root["background_err"] == pytest.approx((root["counts"] / n_off) ** 0.5)


def test_a_cloud_that_clears_is_no_flare(cta):
    """The whole field's rate drops to a fifth, and the aperture's with it."""
    table = cta.events.table
    late = table["TIME"] > cta.tstart + 0.3 * cta.gti.time_sum
    cloudy = with_events(cta, table[~late | (np.random.default_rng(0).random(len(table)) < 0.2)])
    blank = cta.pointing.fixed_icrs.directional_offset_by(180 * u.deg, 1 * u.deg)
    estimator = Estimator(blank, region=CircleSkyRegion(blank, 0.3 * u.deg))
    assert len(estimator.run(cloudy)) == 1
    assert len(estimator.run(cloudy, background=False)) > 1


def toy_exposure(observations, edges=(1, 10), index=2):
    """The exposure of each run, over the area and the livetime."""
    model = PowerLawSpectralModel(index=index)
    exposure = Exposure.from_observations(observations, POSITION, edges * u.TeV, model)
    return exposure.exposure.value / (toy.AREA * 900)


@pytest.mark.parametrize(
    ("limits", "tev"),
    [({}, [0.1, 100]), ({"LO_THRES": 0.5}, [0.5, 100]), ({"HI_THRES": 5.0}, [0.1, 5])],
)
def test_the_stated_thresholds_bound_the_default_energies(limits, tev):
    observation = toy.observation(limits=limits)
    observation.events.table["ENERGY"][:] = np.geomspace(50, 2e5, 7)[
        np.arange(len(observation.events.table)) % 7
    ]
    tree = toy.run(observation, energy_edges=None)
    assert np.array(tree.meta["energy_range_mev"]) / 1e6 == pytest.approx(tev)
    assert (
        tev[0]
        <= tree.events()["energy"].min() / 1e6
        < tree.events()["energy"].max() / 1e6
        <= tev[1]
    )


def test_the_default_energies_are_safe_in_every_run():
    first = toy.observation(limits={"LO_THRES": 0.5, "HI_THRES": 5.0})
    second = toy.observation(start=2000, obs_id=2, limits={"LO_THRES": 1.0, "HI_THRES": 20.0})
    tree = toy.run([second, first], energy_edges=None)
    assert tree.meta["energy_range_mev"] == pytest.approx([1e6, 5e6])
    assert tree.meta["obs_ids"] == ["1", "2"]


@pytest.mark.parametrize("index", [2, 3])
def test_a_run_with_narrower_safe_energies_has_their_share_of_the_flux(index):
    observation = toy.observation(limits={"LO_THRES": 2.0, "HI_THRES": 5.0})
    share = (2 ** (1 - index) - 5 ** (1 - index)) / (1 - 10 ** (1 - index))
    assert toy_exposure([observation], index=index) == pytest.approx([share], rel=1e-3)


def test_a_run_with_no_safe_energies_is_left_out():
    runs = [toy.observation(), toy.observation(start=2000, obs_id=2, limits={"LO_THRES": 10.0})]
    with pytest.warns(ScanClustWarning, match="observations 2 have no safe energies"):
        assert toy_exposure(runs) == pytest.approx([1])


def test_the_area_is_read_at_the_sources_offset():
    observation = toy.observation()
    observation.aeff.data = observation.aeff.data * [1, 0.5, 0.1]
    assert toy_exposure([observation]) == pytest.approx([0.75], rel=1e-3)


def test_energies_that_are_measured_too_high_raise_the_exposure():
    migra = MapAxis.from_edges([0.5, 1.2, 1.8, 3], name="migra")
    density = np.ones((30, 1, 3)) * np.array([0, 1.5, 0])[:, None]
    edisp = EnergyDispersion2D([toy.ENERGY, migra, toy.OFFSET], density)
    mean_square = (1.8**3 - 1.2**3) / 3 / 0.6
    found = toy_exposure([toy.observation(edisp=edisp)], index=3)
    assert found == pytest.approx([mean_square], rel=0.01)


def test_the_flux_is_the_excess_over_area_livetime_and_containment():
    tree = toy.run(toy.observation(toy.spiral(POSITION, 0, 0.09, 100)), containment=0.5)
    root, contained = tree.table[0], 0.5 * toy.AREA * 900
    assert root["excess"] == pytest.approx(100, abs=4)
    assert root["net_flux"] * contained == pytest.approx(root["excess"], rel=1e-3)
    assert tree.meta["mean_containment"] == pytest.approx(0.5, rel=1e-3)


def test_a_phase_cut_in_the_header_scales_the_exposure():
    observation = toy.observation(DSTYP1="PHASE", DSVAL1="0.2:0.6")
    assert toy_exposure([observation]) == pytest.approx([0.4])


def test_a_phase_filter_beyond_a_turn_keeps_what_lies_within_it(run):
    whole, part = (
        Exposure.from_observations([o], PKS).total
        for o in (run, filtered(run, custom("PHASE", (0.7, 1.5))))
    )
    assert (part / whole).value == pytest.approx(0.3)


def test_a_filter_on_a_slow_phase_is_refused():
    observation = toy.observation()
    observation.events.table["PHASE"] = 0.25
    observation.obs_filter = ObservationFilter(event_filters=[custom("PHASE", (0.2, 0.7))])
    with pytest.raises(ValueError, match="spans 50% of a turn"):
        toy_exposure([observation])


def test_the_default_energies_start_where_the_events_do_within_the_areas_rise():
    observation = toy.observation()
    observation.aeff.data = observation.aeff.data * np.repeat([0, 0.09, 1], [5, 5, 20])[:, None]
    assert toy.run(observation, energy_edges=None).meta["energy_range_mev"][0] == pytest.approx(1e6)
    observation.events.table["ENERGY"][0] = 500
    low = toy.run(observation, energy_edges=None).meta["energy_range_mev"][0]
    assert low == pytest.approx(5e5, rel=1e-5)


def test_runs_have_the_containment_of_their_own_psf():
    runs = [toy.observation(), toy.observation(start=2000, obs_id=2)]
    for observation, sigma in zip(runs, (0.1, 0.2), strict=True):
        observation.psf = PSFKing(
            [toy.ENERGY, toy.OFFSET],
            np.full((30, 3), np.array((1e4, sigma), [("gamma", float), ("sigma", float)])),
            unit={"gamma": u.one, "sigma": u.deg},
        )
    estimator = Estimator(POSITION, [1, 10] * u.TeV, region=CircleSkyRegion(POSITION, 0.2 * u.deg))
    shares = 1 - np.exp([-2, -0.5])
    series = estimator.run(runs).to_time_series()
    contained = (series["counts"] / series["flux"] / series["exposure"]).value
    assert contained == pytest.approx(shares, rel=2e-3)


def test_a_pointing_far_from_the_events_earns_a_warning():
    mispointed = toy.observation(pointing=POSITION)
    elsewhere = POSITION.directional_offset_by(0 * u.deg, 3 * u.deg)
    mispointed._pointing = FixedPointingInfo(fixed_icrs=elsewhere)
    with pytest.warns(ScanClustWarning, match="its events centre 3 deg from there"):
        Run(mispointed, Clock.starting_at(START))
