"""Photon indices, and fluxes in bands."""

import astropy.units as u
import numpy as np
import pytest
from gammapy.data import EventList
from gammapy.maps import Map, MapAxis, TimeMapAxis
from gammapy.modeling.models import PowerLawSpectralModel

from benchmarks import fits as study
from gammapy_scanclust import Background, ClusterTree, LATData, ScanClustWarning
from gammapy_scanclust import UnbinnedLightCurveEstimator as Estimator
from gammapy_scanclust.simulation import Flare, Source, lat_r68, simulate_events
from tests.helpers import CRAB, FLUX, PKS, POSITION, START, event_list, flat_exposure

EDGES = [0.3, 1, 3, 300] * u.GeV
PERIOD = flat_exposure([0, 1e7])


def power_law(index):
    return PowerLawSpectralModel(index=index)


def shares(index):
    below = -(EDGES.value ** (1 - index))
    return np.diff(below) / np.ptp(below)


@pytest.fixture(scope="module")
def hardening():
    """A source of index 2.6 with a box flare of index 1.7, on a background of index 3."""
    flare = Flare(START + 5e6 * u.s, 2e-5 * FLUX, 3e5 * u.s, "box")
    sources = [Source(POSITION, 4e-7 * FLUX, spectral_model=power_law(2.6))]
    sources.append(Source(POSITION, None, [flare], spectral_model=power_law(1.7)))
    options = {"background_model": power_law(3), "radius": 8 * u.deg, "seed": 3}
    return simulate_events(PERIOD, sources, 6e-5 * FLUX / u.sr, **options)


def run(events, *arguments, exposure=PERIOD, **options):
    return Estimator(POSITION, *arguments, **options).run(events, exposure, lat_r68)


@pytest.fixture(scope="module")
def in_bands(hardening):
    with pytest.warns(ScanClustWarning, match="same in every band"):
        return run(hardening, EDGES, weights=True)


def test_with_weights_both_indices_are_the_sources_own(in_bands):
    (row,) = in_bands.fit_flares()
    assert abs(row["index"] - 1.71) < 2.5 * row["index_err"] < 0.04
    assert abs(row["quiet_index"] - 2.6) < 2.5 * row["quiet_index_err"] < 0.12
    assert row["index_flag"] == "flat_area" and row["index_by_run"] == row["index"]
    plain = (row["quiet_index"] - row["index"]) / np.hypot(row["index_err"], row["quiet_index_err"])
    assert row["index_change_sigma"] == pytest.approx(plain, rel=0.1)


def test_without_weights_the_index_is_of_the_excess(hardening):
    table = run(hardening).fit_flares()
    (row,) = table
    assert abs(row["index"] - 1.7) < 2.5 * row["index_err"] and row["quiet_index"] > 2.8
    assert row["index_flag"] == "background flat_area" and "of its excess" in str(table)


def test_a_steady_source_has_the_index_and_error_of_its_energies():
    energy = (1 - (np.arange(2000) + 0.5) / 2000) ** (-1 / 1.4)
    events = event_list(np.arange(2000.0), energy=np.random.default_rng(0).permutation(energy))
    tree = Estimator(None, [0, 1e4] * u.GeV).run(events, flat_exposure([0, 2000]))
    meta = tree.fit_flares().meta
    assert meta["quiet_index"] == pytest.approx(2.4, abs=0.005)
    assert meta["quiet_index_err"] == pytest.approx(1.4 / 2000**0.5, rel=0.03)


def test_an_area_that_changes_with_energy_is_allowed_for():
    sky = simulate_events(
        PERIOD, Source(POSITION, 2e-5 * FLUX, spectral_model=power_law(2.5)), seed=1
    )
    # The area grows as the root of the energy, so the counts have an index of 2.
    area = (sky.energy / (300 * u.GeV)).to_value("") ** 0.5
    events = EventList(sky.table[np.random.default_rng(0).random(area.size) < area])
    energy = MapAxis.from_energy_bounds("0.1 GeV", "1 TeV", 80, name="energy_true")
    times = TimeMapAxis(np.arange(1000) * 1e4 * u.s, np.arange(1, 1001) * 1e4 * u.s, START)
    exposure = Map.create(skydir=POSITION, npix=1, binsz=30, axes=[energy, times], unit="cm2 s")
    exposure.data[...] = 1e7 * (energy.center / (300 * u.GeV)).to_value("")[:, None, None] ** 0.5
    tree = run(events, EDGES, power_law(2.5), exposure=exposure)
    meta = tree.fit_flares().meta
    assert (
        meta["quiet_index"] == pytest.approx(2.5, abs=0.04)
        and meta["quiet_index_flag"] == "background"
    )
    root = tree.table[0]
    assert np.abs((root["band_flux"] - 2e-5 * shares(2.5)) / root["band_flux_err"]).max() < 2.5


def test_bands_come_from_one_search_and_have_the_true_fluxes(in_bands, hardening):
    whole = run(hardening, weights=True)
    assert in_bands.table["counts"].tolist() == whole.table["counts"].tolist()
    assert in_bands.table["band_counts"].sum(axis=1).tolist() == whole.table["counts"].tolist()
    steps = in_bands.steps()
    truth = 4e-7 * shares(2.6) + np.outer([0, 2e-5, 0], shares(1.7))
    pulls = (steps["band_flux"] - truth) / steps["band_flux_err"]
    assert np.abs(pulls).max() < 3 and np.all(steps["band_flux_err"] < 0.15 * truth)
    points = in_bands.to_flux_points("steps")
    assert u.allclose(points.geom.axes["energy"].edges, EDGES)
    assert points.flux.data[..., 0, 0] == pytest.approx(steps["band_flux"].value)
    assert u.allclose(Estimator.from_tree(in_bands).energy_edges, EDGES)


@pytest.mark.parametrize("name", ["tree.fits", "tree.ecsv"])
def test_bands_survive_a_file(in_bands, tmp_path, name):
    in_bands.write(tmp_path / name)
    assert np.all(
        ClusterTree.read(tmp_path / name).table["band_flux"] == in_bands.table["band_flux"]
    )


def test_slips_with_bands_are_named(hardening):
    with pytest.warns(ScanClustWarning), pytest.raises(ValueError, match="an edge at 200 MeV"):
        run(hardening, [0.1, 0.2, 1] * u.GeV)
    with pytest.raises(ValueError, match="has no spectrum"):
        Estimator(POSITION, EDGES).run(
            hardening, PERIOD, lat_r68, background=Background(1e-4 / u.s)
        )


@pytest.mark.parametrize("weights", [False, True])
def test_a_lat_band_has_the_flux_of_a_search_in_that_band(data, caldb, weights):
    folder = data / "lat/crab_day"
    lat = LATData.read(folder / "ft1.fits.gz", folder / "ft2.fits.gz", caldb, limb_margin=3 * u.deg)
    edges = [0.2, 0.8, 20] * u.GeV
    root = Estimator(CRAB, edges, weights=weights).run(lat).table[0]
    alone = [
        Estimator(CRAB, edges[k : k + 2], weights=weights).run(lat).table["flux"][0] for k in (0, 1)
    ]
    assert root["band_flux"] == pytest.approx(alone, rel=0.06 if weights else 0.02)


def test_hess_bands_are_net_and_absent_below_a_runs_threshold(hess):
    night, edges = hess.get_observations(range(33787, 33793)), [0.45, 0.7, 10] * u.TeV
    tree = Estimator(PKS, edges, power_law(3.4)).run(night)
    alone = Estimator(PKS, edges[1:], power_law(3.4)).run(night).table[0]
    assert tree.table["band_flux"][0, 1] == pytest.approx(alone["net_flux"], rel=0.01)
    first = tree.to_time_series()[0]
    assert np.isnan(first["band_flux"][0]) and first["band_flux"][1] > 0


def test_the_index_of_pks_2155_is_gammapys(data):
    tree, row = study.pks_flare(0.4 * u.TeV, False)
    theirs, error = study.gammapy_index(tree.time_intervals("flares")[0], 0.4 * u.TeV, False)
    assert abs(row["index"] - theirs) < 2 * np.hypot(row["index_err"], error)
    assert row["index_err"] == pytest.approx(error, rel=0.15)
    # Gammapy's fit with a flux for each run takes a minute, and gives 3.688 +/- 0.031.
    assert (
        row["index_by_run"] == pytest.approx(3.688, abs=0.03) and row["index_flag"] == "thresholds"
    )
    assert "With a flux for each run, its index is 3.6" in str(row.table)


def test_the_index_of_an_excess_has_the_noise_of_the_quiet_photons_too():
    rng = np.random.default_rng(0)
    times = np.append(np.arange(0, 2000.0), np.arange(2000, 4000, 0.5))
    shuffled = [rng.permutation(1 - (np.arange(n) + 0.5) / n) for n in (2000, 4000)]
    events = event_list(times, energy=np.concatenate(shuffled) ** (-1 / 1.4))
    (row,) = Estimator(None, [0, 1e4] * u.GeV).run(events, flat_exposure([0, 4000])).fit_flares()
    # The excess is 4,000 photons less 2,000, and so has the variance of 6,000.
    assert row["index_err"] == pytest.approx(1.4 * 6000**0.5 / 2000, rel=0.07)
