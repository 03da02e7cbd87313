import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gammapy.data import DataStore, EventList
from gammapy.datasets import SpectrumDataset
from gammapy.makers import SpectrumDatasetMaker
from gammapy.maps import MapAxis, RegionGeom
from gammapy.modeling.models import PowerLawSpectralModel, SkyModel
from regions import CircleSkyRegion

from benchmarks import real_data
from gammapy_scanclust import ClusterTree, Exposure, ScanClustWarning
from gammapy_scanclust import UnbinnedLightCurveEstimator as Estimator
from gammapy_scanclust.estimator import configuration
from gammapy_scanclust.flares.confusion import likelihood
from gammapy_scanclust.instruments.dl3.data import ObservationsData
from gammapy_scanclust.instruments.extraction.steps import extract
from tests.helpers import CRAB, PKS, assert_same_table

SOFT = PowerLawSpectralModel(index=3.4)


@pytest.fixture(scope="module")
def night(data):
    return ObservationsData(real_data.pks_night())


def in_memory(hess, obs_id):
    return hess.obs(obs_id).copy(in_memory=True)


def test_pks_2155_peak_whatever_the_spectral_model(night):
    with pytest.warns(ScanClustWarning, match="spectrum is not that of spectral_model"):
        trees = [Estimator(PKS, [0.4, 100] * u.TeV).run(night)]
    trees += [Estimator(PKS, [0.4, 100] * u.TeV, SOFT).run(night), Estimator(PKS).run(night)]
    for tree in trees:
        peak = tree.peaks[np.argmax(tree.peaks["flux"])]
        assert peak["time_min"].mjd < 53945.913 and peak["time_max"].mjd > 53945.896
    assert trees[2].meta["energy_range_mev"][0] == pytest.approx(1.0715e6, rel=1e-4)


def test_pks_2155_flux_matches_the_likelihood_light_curve(night, tmp_path):
    tree = Estimator(PKS, [0.5915, 6.185] * u.TeV, SOFT).run(night)
    (peak,), curve = tree.peaks, Table.read(real_data.PKS_CURVE, hdu=1)
    overlap = np.minimum(curve["time_max"], peak["time_max"].mjd) - np.maximum(
        curve["time_min"], peak["time_min"].mjd
    )
    official = np.average(
        (curve["norm"] * curve["ref_flux"]).value.ravel(), weights=overlap.value.clip(0)
    )
    assert peak["flux"] == pytest.approx(official, rel=0.1) and peak["net_flux"] < peak["flux"]
    tree.write(tmp_path / "tree.fits")
    assert_same_table(ClusterTree.read(tmp_path / "tree.fits").table, tree.table)


def test_rows_count_on_through_the_observations_as_given(hess):
    observations = hess.get_observations([33790, 33789])
    tree = Estimator(PKS, spectral_model=SOFT).run(observations)
    ids = np.concatenate([o.events.table["EVENT_ID"] for o in observations])
    assert ids[tree.rows(0)].tolist() == tree.events()["event_id"].tolist()
    assert tree.events()["obs_id"][[0, -1]].tolist() == [33789, 33790]


def test_crab_is_steady(hess):
    with pytest.warns(ScanClustWarning, match="1 of 411 selected events lie outside"):
        assert len(Estimator(CRAB).run(hess.get_observations([23523, 23526, 23559, 23592]))) == 1


@pytest.mark.parametrize("low", [0.4, None])
def test_blank_sky_is_steady(night, low):
    assert real_data.blank_alarms(12, low, None, night) == 0


def test_a_steady_soft_source_is_steady_across_thresholds(hess):
    """Two runs with thresholds of 0.25 and 1.07 TeV, filled with a source of index 3.4."""
    rng, observations = np.random.default_rng(0), [in_memory(hess, i) for i in (33794, 33787)]
    edges = np.geomspace(0.26, 50, 30) * u.TeV
    for i, observation in enumerate(observations):
        events = observation.events
        table = events.table[events.radec.separation(PKS).deg > 0.3]
        bands = [
            edges[j : j + 2]
            for j in range(29)
            if edges[j + 1].value > observation.aeff.meta["LO_THRES"]
        ]
        means = [
            (
                Exposure.from_observations([observation], PKS, b, SOFT).total
                * 100
                * SOFT.integral(*b)
            ).to_value("")
            for b in bands
        ]
        energy = np.repeat([b[1].value * 0.999 for b in bands], rng.poisson(means))
        source = table[rng.integers(len(table), size=energy.size)]
        source["TIME"] = observation.tstart + rng.random(energy.size) * observation.gti.time_sum
        source["RA"], source["DEC"], source["ENERGY"] = PKS.ra, PKS.dec, energy * u.TeV
        observations[i] = observation.copy(
            in_memory=True, events=EventList.from_stack([EventList(table), EventList(source)])
        )
    estimator = Estimator(PKS, edges[[0, -1]])
    with pytest.warns(ScanClustWarning, match="spectrum is not that"):
        assert len(estimator.run(observations)) == 1
    assert len(estimator.run(observations, background=False)) > 1


def test_expected_counts_match_gammapys_npred(hess):
    observation, region = hess.obs(33793), CircleSkyRegion(PKS, 0.11 * u.deg)
    energy = MapAxis.from_energy_bounds("0.5 TeV", "10 TeV", 1)
    true = MapAxis.from_energy_bounds("0.1 TeV", "50 TeV", 100, name="energy_true")
    empty = SpectrumDataset.create(RegionGeom.create(region, axes=[energy]), true)
    dataset = SpectrumDatasetMaker(["exposure", "edisp"], containment_correction=True).run(
        empty, observation
    )
    dataset.models = SkyModel(SOFT.copy())
    tree = Estimator(PKS, energy.edges, SOFT, region=region).run([observation])
    ours = tree.exposure.total * tree.meta["mean_containment"] * SOFT.integral(*energy.edges)
    assert ours.to_value("") == pytest.approx(dataset.npred().data.sum(), rel=0.02)


def test_the_background_is_that_of_blank_apertures(night):
    places = PKS.directional_offset_by(np.arange(0, 360, 30) * u.deg, 0.8 * u.deg)
    roots = [
        Estimator(p, [1.1, 100] * u.TeV, region=CircleSkyRegion(p, 0.15 * u.deg))
        .run(night)
        .table[0]
        for p in places
    ]
    counts, background = (sum(root[name] for root in roots) for name in ("counts", "background"))
    assert abs(counts - background) < 3 * counts**0.5 and counts > 500


def test_an_exclusion_region_keeps_a_source_out_of_the_background(hess):
    observation = in_memory(hess, 33790)
    events = observation.events
    del events.table.meta["RA_OBJ"]
    observation, pointing = (
        observation.copy(in_memory=True, events=events),
        observation.pointing.fixed_icrs,
    )
    mirror = pointing.directional_offset_by(pointing.position_angle(PKS) + 180 * u.deg, 0.5 * u.deg)
    levels = [
        Estimator(mirror, exclusion=regions).run(observation).table["background"][0]
        for regions in (None, CircleSkyRegion(PKS, 0.3 * u.deg))
    ]
    assert levels[0] > 2 * levels[1]
    on_axis = Estimator(pointing, exclusion=CircleSkyRegion(PKS, 0.3 * u.deg)).run(observation)
    assert on_axis.table["background"][0] == pytest.approx(levels[1], rel=0.4)


def test_cta_and_magic(data):
    store = DataStore.from_dir(data / "gammapy-data/cta-1dc/index/gps")
    centre = SkyCoord(0, 0, unit="deg", frame="galactic")
    assert len(Estimator(centre).run(store.get_observations([110380, 111140, 111159]))) == 1
    magic = DataStore.from_dir(data / "gammapy-data/magic/rad_max/data").get_observations(
        required_irf="point-like"
    )
    tree = Estimator(CRAB, [0.3, 30] * u.TeV, PowerLawSpectralModel(index=2.5)).run(magic)
    assert len(tree) == 1 and tree.meta["mean_containment"] == pytest.approx(1)
    assert tree.table["time_min"].scale == "utc"
    selection = configuration(Estimator.from_tree(tree))[0]
    datasets = likelihood._reduce(magic, extract(ObservationsData(magic), selection), selection)
    datasets.models = SkyModel(selection.spectral_model)
    scale = sum(d.excess.data.sum() for d in datasets) / sum(
        d.npred_signal().data.sum() for d in datasets
    )
    gammapy = scale * selection.spectral_model.integral(0.3 * u.TeV, 30 * u.TeV)
    assert tree.table["net_flux"][0] == pytest.approx(gammapy.to_value("cm-2 s-1"), rel=0.07)
    with pytest.raises(ValueError, match="RAD_MAX"):
        Estimator(CRAB, region=CircleSkyRegion(CRAB, 0.1 * u.deg)).run(magic)


def test_selected_time_has_its_own_exposure(hess):
    observations = hess.get_observations([33790])
    half = observations[0].tstart + [0, 0.5] * observations[0].gti.time_sum
    whole, part = (
        Exposure.from_observations(o, PKS).total
        for o in (observations, observations.select_time([half]))
    )
    assert (part / whole).value == pytest.approx(0.5)


def test_a_short_header_livetime_warns_with_both_values(hess):
    observation = in_memory(hess, 33801)
    events = observation.events
    events.table.meta["LIVETIME"] *= 0.8
    with pytest.warns(ScanClustWarning, match=r"header is 1278\.9 s.*give 1598\.7 s"):
        Estimator(PKS).run(observation.copy(in_memory=True, events=events))


def test_bad_observations_are_named(hess):
    with pytest.raises(ValueError, match="outside the field of view"):
        Estimator(CRAB).run(hess.obs(33801))
    with pytest.warns(ScanClustWarning, match="field of view of observations 23523"):
        Estimator(PKS).run(hess.get_observations([23523, 33801]))
    with pytest.raises(ValueError, match="33801 and 33801 overlap"):
        Estimator(PKS).run([hess.obs(33801)] * 2)
    with pytest.raises(ValueError, match="outside the safe range"):
        Estimator(PKS, [1, 100] * u.GeV).run(hess.obs(33801))
    with pytest.raises(ValueError, match="needs a position"):
        Estimator(None).run(hess.obs(33801))
