import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from scipy.stats import chi2

from benchmarks import fits as study
from gammapy_scanclust import Background, ClusterTree, UnbinnedLightCurveEstimator, scan
from gammapy_scanclust.io.writing import write_ecsv
from gammapy_scanclust.simulation import Flare, Source, lat_r68, simulate_events
from gammapy_scanclust.tree.cluster_tree import data_of
from gammapy_scanclust.tree.flare_fit.agreement import default_groups
from gammapy_scanclust.tree.flare_fit.goodness import goodness
from tests.helpers import FLUX, POSITION, START, at, event_list, flat_exposure, seconds

GRID = np.linspace(0, 1000, 200_001)


def exponentials(t0, rise, decay):
    early, late = ((t0 - GRID) / rise).clip(None, 600), ((GRID - t0) / decay).clip(None, 600)
    return 1 / (np.exp(early) + np.exp(late))


def evenly(rate):
    """Times with no noise: one at each whole count."""
    below = np.append(0, np.cumsum((rate[1:] + rate[:-1]) / 2) * GRID[1])
    return np.interp(np.arange(0.5, below[-1]), below, GRID)


def fitted(rate, profile="exponential", **options):
    return scan(at(evenly(rate)), at(0), at(1000), **options).fit_flares(profile)


def in_seconds(row, *names):
    return [row[name] * 86400 for name in names]


def half_widths(flare):
    above = GRID[flare > flare.max() / 2]
    return GRID[np.argmax(flare)] - above[0], above[-1] - GRID[np.argmax(flare)]


def test_every_quantity_of_a_flare_without_noise():
    flare = 80 * exponentials(400, 8, 24)
    (row,) = fitted(2 + flare)
    assert seconds(row["time_peak"]) == pytest.approx(GRID[np.argmax(flare)], abs=0.1)
    times = in_seconds(row, "rise_time", "decay_time", "fwhm", "doubling_time")
    assert times == pytest.approx([8, 24, sum(half_widths(flare)), 8 * np.log(2)], rel=0.01)
    assert [row["peak_rate"], row["asymmetry"]] == pytest.approx([2 + flare.max(), 0.5], rel=0.01)
    assert row["flag"] == "ok" and row["p_value"] > 0.999 and row["rise_time_ul"] is np.ma.masked
    assert row["index"] is np.ma.masked and row["index_flag"] == "no_energies"


def test_the_errors_are_those_of_the_fisher_information():
    def rate(p):
        return p[0] + p[1] * exponentials(*p[2:])

    def derived(p):
        top = GRID[np.argmax(rate(p))]
        return np.array(
            [
                top,
                rate(p).max(),
                p[3],
                p[4],
                sum(half_widths(rate(p) - p[0])),
                (p[4] - p[3]) / (p[4] + p[3]),
            ]
        )

    best, steps = np.array([2.0, 300, 400, 8, 24]), np.diag([0.1, 5, 0.5, 0.4, 1])
    slopes, jacobian = (
        np.array([f(best + s) - f(best - s) for s in steps]) / 2 for f in (rate, derived)
    )
    (row,) = fitted(rate(best))
    used = (seconds(row["fit_min"]) < GRID) & (seconds(row["fit_max"]) > GRID)
    covariance = np.linalg.inv((slopes * used / rate(best)) @ slopes.T * GRID[1])
    names = "time_peak", "peak_rate", "rise_time", "decay_time", "fwhm", "asymmetry"
    errors = np.array([row[f"{name}_err"] for name in names]) * [86400, 1, 86400, 86400, 86400, 1]
    assert errors == pytest.approx(np.sqrt(np.diag(jacobian.T @ covariance @ jacobian)), rel=0.06)


def test_the_papers_pulse():
    since = (GRID - 300).clip(0)
    flare = 400 * (1 - np.exp(-since / 10)) * np.exp(-since / 30)
    (row,), (before, after) = fitted(2 + flare, "pulse"), half_widths(flare)
    times = in_seconds(row, "rise_time", "decay_time", "fwhm", "doubling_time")
    assert times == pytest.approx([10, 30, before + after, before], rel=0.03)
    assert row["asymmetry"] == pytest.approx((after - before) / (after + before), abs=0.01)


def test_overlapping_flares_are_fitted_together_and_others_apart():
    flares = [(200, 5, 20, 200), (260, 10, 6, 120), (800, 3, 3, 100)]
    table = fitted(3 + sum(height * exponentials(*p) for *p, height in flares), deep=True)
    found = np.transpose(in_seconds(table, "rise_time", "decay_time"))
    assert found == pytest.approx(np.array(flares)[:, 1:3], rel=0.02)
    assert table["group"].tolist() == [0, 0, 1] and table.meta["fastest_id"] == table["id"][2]
    assert table["model_level"] == pytest.approx(3, rel=0.02)


def test_a_chain_that_is_too_long_is_cut_and_flagged():
    table = fitted(
        1 + sum(30 * exponentials(t0, 4, 5) for t0 in 200 + 36 * np.arange(10)), deep=True
    )
    assert len(table) == 10 and np.bincount(table["group"]).max() <= 8
    cuts = np.diff(table["group"]) > 0
    assert ["crowded" in flag for flag in table["flag"]] == (
        np.append(cuts, False) | np.append(False, cuts)
    ).tolist()


def test_an_abrupt_rise_has_a_limit_and_no_value():
    (row,) = fitted(1 + 20 * (GRID > 500) * np.exp(-(GRID - 500).clip(0) / 20))
    assert row["flag"] == "unresolved" and 0.05 < row["rise_time_ul"] * 86400 < 1
    assert row["rise_time"] is np.ma.masked and row["doubling_time"] is np.ma.masked
    assert row["doubling_time_ul"] == pytest.approx(np.log(2) * row["rise_time_ul"])
    assert (
        row["decay_time"] * 86400 == pytest.approx(20, rel=0.03)
        and row["asymmetry"] is np.ma.masked
    )


@pytest.mark.parametrize("side", [1, -1])
def test_a_side_beyond_the_end_of_the_data_has_no_value_and_no_limit(side):
    table = fitted((2 + 60 * np.exp(-GRID / 30))[::side])
    (row,), (seen, unseen) = table, ["decay_time", "rise_time"][::side]
    assert "gaps" in row["flag"] and row[seen] * 86400 == pytest.approx(30, rel=0.03)
    for name in (unseen, f"{unseen}_ul", "peak_rate", "fwhm", "time_peak_err", "asymmetry"):
        assert row[name] is np.ma.masked


def test_a_flare_that_fills_a_night_claims_nothing_of_the_day():
    nights = flat_exposure((86400 * np.add.outer(np.arange(20), [0, 0.1])).ravel(), area=35_000)
    flare = Flare(START + 10.05 * u.day, 2e-6 * FLUX, 0.4 * u.day)
    for seed in range(6):
        events = simulate_events(nights, Source(POSITION, 2e-7 * FLUX, [flare]), seed=seed)
        tree = UnbinnedLightCurveEstimator(POSITION).run(events, nights, lat_r68)
        table, flares, steps = tree.fit_flares(), tree.flares(0), tree.steps()
        assert (
            "gaps" in table["flag"][0]
            and table["peak_flux"].mask.all()
            and flares["fwhm"].mask.all()
        )
        assert 58010 < flares["time_peak"][0].mjd < 58010.1
        assert tree.to_temporal_model(table)(flare.time_peak).value == pytest.approx(7, rel=0.35)
        high = steps[np.argmax(steps["flux"])]
        assert [high["time_min"].mjd, high["time_max"].mjd] == pytest.approx(
            [58010, 58010.1], abs=0.01
        )


def test_rounded_times_do_not_spoil_the_goodness():
    time = np.floor(evenly(2 + 80 * exponentials(400, 15, 24)) / 5) * 5 + 2.5
    (row,) = scan(at(time), at(0), at(1000)).fit_flares()
    assert row["p_value"] > 0.9 and row["rise_time"] * 86400 == pytest.approx(15, rel=0.03)


def test_chi2_of_the_true_profile_has_the_degrees_of_freedom_that_are_stated():
    rate, rng = 0.3 + 60 * exponentials(400, 3, 6), np.random.default_rng(0)
    expected = np.cumsum(rate) * GRID[1]
    tests = []
    for _ in range(150):
        time = np.interp(rng.uniform(0, expected[-1], rng.poisson(expected[-1])), expected, GRID)
        (group, *_) = default_groups(data_of(scan(at(time), at(0), at(1000), n_tol=50)))
        tests.append(goodness(group.window, group.best.parameters, 0))
    statistic, dof, p_value = np.transpose(tests)
    assert p_value == pytest.approx(chi2.sf(statistic, dof))
    # Chance moves the mean by 0.5. Without the four fitted parameters it would be -4.
    assert np.mean(statistic - dof) == pytest.approx(0, abs=1.7)


def test_the_p_value_of_a_row_is_that_of_its_chi2(tree):
    table = tree.fit_flares()
    assert table["p_value"].tolist() == pytest.approx(chi2.sf(table["chi2"], table["dof"]))


def test_a_box_is_a_poor_fit():
    (row,) = fitted(1 + 60 * (np.abs(GRID - 500) < 40))
    assert "poor_fit" in row["flag"] and row["chi2"] > 3 * row["dof"]


def test_the_fit_goes_through_the_exposure_and_the_background():
    edges = np.arange(0, 1001, 12.5)[1:]
    good = np.searchsorted(edges, GRID) % 2 == 1
    time = evenly(good * (1 + 5 + 100 * exponentials(400, 15, 40)) + 1e-9)
    time = time[np.searchsorted(edges, time) % 2 == 1]
    estimator = UnbinnedLightCurveEstimator(None, [0.5, 2] * u.GeV, containment=0.5)
    tree = estimator.run(event_list(time), flat_exposure(edges), background=Background(5 / u.s))
    (row,) = tree.fit_flares()
    assert in_seconds(row, "rise_time", "decay_time") == pytest.approx([15, 40], rel=0.01)
    assert row["model_level"] * 500 == pytest.approx(1, rel=0.03) and row["p_value"] > 0.99


def test_a_spike_of_a_few_photons_does_not_stand_for_the_flare():
    time = np.append(evenly(0.3 + 3 * exponentials(400, 20, 20)), 401 + 0.001 * np.arange(7))
    tree = scan(at(time), at(0), at(1000), n_tol=1)
    assert tree.peaks["counts"].tolist() == [7] and tree.flares(0)["counts"][0] > 100
    assert 40 < tree.fit_flares()["fwhm"][0] * 86400 < 60


@pytest.mark.slow
@pytest.mark.parametrize("weights", [False, True])
def test_noisy_flares_come_back_unbiased_and_within_their_errors(weights):
    ratio, covered, known = study.summary(found := study.runs_of(500, "exponential", weights, 30))
    assert len(found) == 30 and known.min() == 1
    assert ratio == pytest.approx(1, abs=0.07) and covered.mean() == pytest.approx(0.68, abs=0.1)


def test_a_tree_from_a_file_has_the_same_fits(tree, tmp_path):
    table = tree.fit_flares()
    tree.write(tmp_path / "tree.fits")
    again = ClusterTree.read(tmp_path / "tree.fits").fit_flares()
    for name in ("rise_time", "fwhm_errp", "index", "quiet_index", "p_value"):
        assert again[name].tolist() == table[name].tolist()
    assert all(column.info.description for column in table.itercols())


def test_the_temporal_model_follows_the_fit_also_from_a_file(tmp_path):
    rate = 2 + 80 * exponentials(400, 8, 24)
    tree = scan(at(evenly(rate)), at(0), at(1000))
    write_ecsv(tree.fit_flares(), tmp_path / "fits.ecsv", False)
    model = tree.to_temporal_model(Table.read(tmp_path / "fits.ecsv"))
    norm = model(at(GRID[500:-500:997], "utc")).value.ravel()
    assert norm == pytest.approx(rate[500:-500:997] / rate.mean(), rel=0.02)


def test_a_tree_with_no_flare_has_an_empty_table_with_the_same_columns():
    steady = scan(at(np.arange(100.0)))
    empty = steady.fit_flares()
    assert not len(empty) and empty.colnames == fitted(2 + 80 * exponentials(400, 8, 24)).colnames
    with pytest.raises(ValueError, match="no fitted flare"):
        steady.to_temporal_model(empty)


def test_slips_are_named(tree):
    with pytest.raises(ValueError, match="exponential, pulse"):
        tree.fit_flares("gauss")
    with pytest.raises(ValueError, match="no times"):
        scan(np.arange(9.0)).fit_flares()
    with pytest.raises(TypeError, match="fit_flares returns"):
        tree.plot(fits=tree.flares(0))
    with pytest.raises(ValueError, match="not of this tree"):
        tree.plot(fits=fitted(2 + 80 * exponentials(400, 8, 24)))
