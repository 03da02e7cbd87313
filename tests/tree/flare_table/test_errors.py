import numpy as np
import pytest

from gammapy_scanclust.core.pruning import SURVIVOR, likeliest_within
from gammapy_scanclust.tree.flare_table import errors
from gammapy_scanclust.tree.flare_table.marks import WeightDistributions

NAMES = "time_peak_err", "peak_flux_err", "fwhm_err"


def test_drawing_only_some_photons_gives_the_errors_of_drawing_all(tree, monkeypatch):
    some = tree.flares(800)
    monkeypatch.setattr(errors, "DRAWN_IN_FWHM", 10**9)
    every = tree.flares(800)
    for name in NAMES:
        assert some[name].value.mean() == pytest.approx(every[name].value.mean(), rel=0.1)


def test_a_thinned_simulation_is_judged_against_all_its_photons(tree, monkeypatch):
    calls, prune = [], errors.prune
    monkeypatch.setattr(errors, "prune", lambda *a: calls.append((a[4], a[-1])) or prune(*a))
    tree.flares(20)
    monkeypatch.setattr(errors, "DRAWN_IN_FWHM", 10**9)
    tree.flares(20)
    (some, thinning), (every, none) = np.reshape(calls, (2, -1, 2)).mean(axis=1)
    assert thinning > 2 and none == 1 and some == pytest.approx(every, rel=0.03)


def test_equal_weights_are_plain_counts_on_their_background():
    marks = WeightDistributions(np.full(9, 0.25), np.arange(1.0, 10), np.arange(1.0, 10), 2.0)
    assert marks.as_plain_counts(np.array([1.0, 7.0])) == pytest.approx((1, 6))


def test_uneven_weights_keep_their_information():
    weight = np.array([0.01, 0.9])
    marks = WeightDistributions(weight, np.array([1.0, 2.0]), np.ones(2), 1.0)
    fluxes = np.array([0.5, 8.0])
    efficiency, background = marks.as_plain_counts(fluxes)
    information = np.mean(weight / (1 - weight + np.outer(fluxes, weight)), axis=1)
    assert efficiency / (fluxes + background) == pytest.approx(information)


def test_a_simulated_peak_is_trimmed_as_a_weighted_one_is():
    x = np.concatenate([np.arange(100.0), 100 + np.arange(50) / 10, 105 + np.arange(100.0)])
    first, last, survivors = (
        np.array([80, 20]),
        np.array([170, 230]),
        np.array([(1, 0, 0), (0, 0, 0)], SURVIVOR),
    )
    assert likeliest_within(first, last, survivors, x, 80, 170) == (100, 150)
