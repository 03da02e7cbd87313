"""A row's times, width, height and sigma belong to one feature."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from gammapy.modeling.models import PowerLawSpectralModel

from benchmarks import widths as study
from gammapy_scanclust import LATData, ScanClustWarning, UnbinnedLightCurveEstimator, scan
from gammapy_scanclust.notes import recording
from gammapy_scanclust.tree.flare_table.table import _whole_flag
from tests.helpers import PKS, POSITION, at, event_list, flat_exposure, seconds


def tree_of(*boxes, seed=0, **options):
    """Each box is a start, a stop and a number of photons."""
    rng = np.random.default_rng(seed)
    time = np.concatenate([rng.uniform(*box) for box in boxes])
    return scan(at(time), at(0), at(1000), **options)


def edges(row):
    return [seconds(row["time_min"]), seconds(row["time_max"])]


def test_a_faint_spike_on_a_plateau_gives_its_row_to_the_plateau():
    tree = tree_of((0, 1000, 2000), (300, 700, 4000), (350, 351.5, 28), seed=4)
    (peak,), (row,) = tree.peaks, tree.flares(0)
    assert 3 < peak["sigma"] < 4.5 and peak["counts"] < 100
    assert edges(row) == pytest.approx([300, 700], abs=10) and row["sigma"] > 30
    assert row["fwhm"] * 86400 == pytest.approx(400, rel=0.25) and row["flag"] == "structured"
    assert row["peak_rate"] == pytest.approx(12, rel=0.2)
    assert seconds(row["time_peak"]) == pytest.approx(500, abs=20)


def test_a_sure_flare_on_a_long_high_state_has_its_own_edges_and_sigma():
    (row,) = tree_of((0, 1000, 2000), (300, 700, 4000), (650, 653, 120)).flares(0)
    (alone,) = tree_of((0, 1000, 12_000), (650, 653, 120)).flares(0)
    assert edges(row) == pytest.approx([650, 653], abs=3)
    assert row["sigma"] == pytest.approx(alone["sigma"], rel=0.2)
    assert row["sigma_mean"] > row["sigma"] + 3


def test_a_stretch_at_about_the_mean_is_no_part_of_a_flare():
    (row,) = tree_of((0, 400, 800), (400, 1000, 3000), (900, 960, 900)).flares(0)
    assert edges(row) == pytest.approx([900, 960], abs=20)


def test_a_long_tail_is_part_of_its_flare():
    (row,) = tree_of((0, 1000, 1000), (500, 502, 2000), (502, 520, 4000)).flares(0)
    assert edges(row) == pytest.approx([500, 520], abs=0.5)
    assert row["fluence"] == pytest.approx(6000, rel=0.03)


def test_a_flare_of_pmn_j2322_does_not_start_years_early(data, caldb):
    photons = LATData.read(data / "lat/ecliptic_9yr/*.fits", caldb=caldb, exposure="field")
    (row,) = (
        UnbinnedLightCurveEstimator(SkyCoord(350.759, -7.633, unit="deg")).run(photons).flares(0)
    )
    assert 57800 < row["time_min"].mjd < 57850 < row["time_peak"].mjd < 57875


@pytest.mark.parametrize(
    ("name", "runs", "least_ok"),
    [("Red noise, slope 1.5", 20, 2), ("Gaussians on a plateau", 20, 5), ("FREDs", 20, 10)],
)
def test_rows_that_are_ok_have_the_true_width(name, runs, least_ok):
    tally = study.tally(name, runs, 0)
    assert tally.ok >= least_ok and tally.wrong == 0


@pytest.mark.parametrize(
    ("name", "seed", "flag"),
    [
        ("FREDs", 20_040, "structured"),
        ("Gaussians on a plateau", 80_162, "structured"),
        ("Red noise, slope 1", 100_466, "structured"),
        ("Red noise, slope 1", 100_408, "restless"),
        ("Red noise, slope 1.5", 110_524, "restless"),
    ],
)
def test_a_wrong_width_with_no_significant_spike_is_flagged(name, seed, flag):
    rows = study.judged_rows(study.JUDGING[name], seed)
    wrong = [row.flag for row in rows if study.is_wrong(row.ratio)]
    assert flag in wrong and "ok" not in wrong


def flares_in(rate):
    return study.observe(np.random.default_rng(0), rate, "evenly").flares(0)


@pytest.mark.parametrize(
    ("height", "shelf", "flag"), [(12, 0, "ok"), (12, 0.15, "restless"), (300, 0.15, "ok")]
)
def test_a_flare_above_a_raised_level_is_ok_only_if_it_is_bright(height, shelf, flag):
    phase = (study.GRID - 500) / 10
    (row,) = flares_in(1 + height * np.maximum(study.gaussian(phase), shelf * (np.abs(phase) < 10)))
    assert row["flag"] == flag and row["fwhm"] * 86400 == pytest.approx(10, rel=0.4)


def test_flares_that_are_well_apart_are_ok_however_many():
    flares = [30 * study.gaussian((study.GRID - middle) / 5) for middle in range(50, 1000, 100)]
    flags = flares_in(1 + sum(flares))["flag"].tolist()
    assert len(flags) == 10 and flags.count("ok") >= 9


def test_chance_among_very_many_photons_is_no_spike():
    rate = 5 + 2500 * study.plateau((study.GRID - 500) / 20)
    assert flares_in(rate)["flag"].tolist() == ["ok"]


def test_clear_flares_that_stand_alone_are_ok():
    tally = study.tally("Clear Gaussians (over 10 sigma)", 30, 0)
    assert tally.rows == 30 and tally.ok >= 27 and tally.wrong == 0


def test_no_lone_flare_is_blended():
    trees = (
        study.simulate(study.JUDGING["Faint Gaussians (4 to 10 sigma)"], k)[1] for k in range(40)
    )
    flags = {str(tree.flares(0)["flag"][0]) for tree in trees if len(tree.peaks) == 1}
    assert "blended" not in flags and {"ok", "unconstrained"} <= flags


def test_a_chance_spike_on_a_drift_does_not_take_the_drifts_sigma():
    rate = np.interp(study.GRID, [0, 490, 510, 560, 600, 1000], [19, 11, 30, 28, 17, 1])
    tree = study.observe(np.random.default_rng(52), rate, "evenly")
    (peak,), (row,) = tree.peaks, tree.flares(0)
    assert (peak["time_max"] - peak["time_min"]).sec < 2 and row["flag"] != "ok"
    assert (row["time_max"] - row["time_min"]).sec > row["fwhm"] * 86400 > 50


def test_both_tables_say_where_their_widths_disagree():
    rng = np.random.default_rng(0)
    parts = rng.uniform(0, 1000, 500), rng.normal(502, 0.8, 600), 500 + rng.exponential(15, 2000)
    tree = scan(at(np.concatenate(parts)), at(0), at(1000))
    table, fits = tree.flares(0), tree.fit_flares()
    assert table["flag"].tolist() == ["differs"] and "differs" in fits["flag"][0]
    assert table["fwhm_fit"][0] == pytest.approx(fits["fwhm"][0], rel=0.1)
    assert fits["fwhm"][0] > 2 * fits["fwhm_table"][0] == 2 * table["fwhm"][0]
    assert "disagree: " in str(table) and "disagree: " in str(fits) and "disagree: " in str(tree)


@pytest.mark.parametrize("arguments", [{"seed": 3}, {"shape": "box"}], ids=str)
def test_options_of_the_simulations_are_not_ignored_without_any(tree, arguments):
    with pytest.warns(ScanClustWarning, match="no effect with n_sim=0"):
        tree.flares(0, **arguments)


def test_a_bad_seed_is_refused_even_with_no_flare():
    with pytest.raises(ValueError, match="seed must be"):
        scan(at(np.arange(100.0))).flares(seed=-1)


def burst_in_a_sparse_field(weights):
    """The field has an event each 1000 s. A burst and three stray photons share one such gap."""
    rng = np.random.default_rng(0)
    field, steady = np.arange(500.0, 1e6, 1000), rng.uniform(0, 1e6, 60)
    own = np.concatenate([steady, [400_520, 400_560, 400_700], rng.uniform(401_400, 401_410, 30)])
    places = POSITION.directional_offset_by(
        rng.uniform(0, 360, field.size + own.size) * u.deg,
        np.append(np.sqrt(rng.uniform(4, 36, field.size)), rng.uniform(0, 0.2, own.size)) * u.deg,
    )
    events = event_list(np.append(field, own), RA=places.ra.deg * u.deg, DEC=places.dec.deg * u.deg)
    estimator = UnbinnedLightCurveEstimator(POSITION, weights=weights)
    return estimator.run(events, "field", lambda energy: np.full(energy.shape, 0.5) * u.deg)


@pytest.mark.filterwarnings("ignore::gammapy_scanclust.ScanClustWarning")
@pytest.mark.parametrize("weights", [False, True])
def test_a_row_follows_its_photons_where_the_field_is_sparse(weights):
    tree = burst_in_a_sparse_field(weights)
    (peak,), (row,) = tree.peaks, tree.flares(0)
    assert seconds(peak["time_min"]) < 401_000 and row["counts"] == 30
    assert [*edges(row), seconds(row["time_peak"])] == pytest.approx(
        [401_400, 401_410, 401_405], abs=2
    )
    assert seconds(tree.time_intervals("flares")[0]) == pytest.approx(edges(row), abs=1e-3)
    assert row["peak_relative_flux"] > 30 * peak["relative_flux"]


@pytest.mark.parametrize(("assumed", "caution"), [(3.0, "spectrum"), (3.7, "")])
def test_a_fit_says_if_its_index_rejects_the_assumed_one(hess, assumed, caution):
    runs = hess.get_observations([33787, 33788, 33789])
    model = PowerLawSpectralModel(index=assumed)
    with recording(quiet=True):
        tree = UnbinnedLightCurveEstimator(PKS, [0.5, 10] * u.TeV, model).run(runs)
    fits = tree.fit_flares()
    assert fits["assumed_index"][0] == pytest.approx(assumed, abs=0.02)
    assert fits["caution"][0] == caution and ("spectral_model" in str(fits)) == bool(caution)


def test_grb_080916c_is_not_ok_with_a_width_that_the_fit_contradicts(data, caldb):
    folder = data / "lat/grb080916c"
    with recording(quiet=True):
        photons = LATData.read(next(folder.glob("*.csv")), next(folder.glob("gll_pt*")), caldb)
        tree = UnbinnedLightCurveEstimator(SkyCoord(119.85, -56.64, unit="deg")).run(photons)
    (row,) = tree.flares(0)
    assert row["flag"] == "restless differs" and row["fwhm_fit"] > 3 * row["fwhm"]


def test_a_triangle_on_flanks_that_do_not_fall_has_no_width():
    # Chance gives this flat top a triangle of a quarter of its width, and the fit agrees with that.
    _, tree = study.simulate(study.TUNING["Mesas"], 1_003_088)
    (row,) = tree.flares(0)
    assert row["flag"] == "unconstrained" and row["fwhm"] is np.ma.masked


def rows_of_pairs(separation, runs):
    """The rows of triangles of FWHM 30 and 600 photons, in the runs that resolve the pair."""
    phases = [(study.GRID - middle) / 30 for middle in (400, 400 + separation)]
    rate = 1.3 + 20 * sum(study.triangle(phase) for phase in phases)
    trees = [study.observe(np.random.default_rng(seed), rate, "evenly") for seed in range(runs)]
    return [row for tree in trees if len(tree.peaks) == 2 for row in tree.flares(0)]


def test_flares_with_no_valley_between_them_are_blended():
    flags = [row["flag"] for row in rows_of_pairs(48, 30)]
    assert len(flags) > 30 and set(flags) == {"blended"}


def test_a_neighbour_does_not_leave_only_the_narrow_widths_ok():
    rows = rows_of_pairs(60, 20)
    widths = [row["fwhm"] * 86400 for row in rows if row["flag"] == "ok"]
    assert len(widths) > 0.4 * len(rows) and np.median(widths) == pytest.approx(28, abs=2)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("n_beyond", "is_part"), [(5, False), (40, True)])
def test_a_few_photons_beyond_a_long_gap_are_no_part_of_a_flare(side, n_beyond, is_part):
    flare, beyond = np.linspace(200, 299.9, 1000), 600 + 0.1 * np.arange(1, n_beyond + 1)
    time = np.concatenate([np.arange(0.5, 200), flare, beyond, np.arange(606, 1000)])
    edges = np.array([0, 300, 600, 1000])
    time, edges = (np.sort(500 + side * (values - 500)) for values in (time, edges))
    tree = UnbinnedLightCurveEstimator(None).run(event_list(time), flat_exposure(edges))
    (row,) = tree.flares(0)
    assert (row["time_max"] - row["time_min"]).sec == pytest.approx(404 if is_part else 100, abs=3)
    assert (tree.peaks["time_max"] - tree.peaks["time_min"]).sec > 400 and row["flag"] == "gaps"
    interval = seconds(tree.time_intervals("flares")[0])
    assert interval == pytest.approx([seconds(row["time_min"]), seconds(row["time_max"])], abs=0.01)


def test_a_bright_flare_that_fills_its_runs_is_not_short_of_photons(hess):
    with recording(quiet=True):
        runs = hess.get_observations([33789, 33790, 33800])
        (row,) = UnbinnedLightCurveEstimator(PKS, weights=True).run(runs).flares(0)
    assert row["flag"] == "gaps" and row["time_max"].mjd == pytest.approx(53945.934, abs=1e-3)


@pytest.mark.parametrize(
    ("flag", "unobserved", "differs", "whole"),
    [
        ("ok", 0.04, False, "ok"),
        ("ok", 0.04, True, "differs"),
        ("ok", 0.06, True, "partial differs"),
        ("structured", 0.06, True, "structured differs"),
        ("restless", 0, False, "restless"),
    ],
)
def test_differs_hides_no_other_flag(flag, unobserved, differs, whole):
    assert _whole_flag(flag, unobserved, differs) == whole


def test_no_seed_is_needed_without_simulations(tree):
    assert tree.flares(0, seed=None)["fwhm"].tolist() == tree.flares(0)["fwhm"].tolist()
