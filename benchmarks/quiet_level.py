"""How much the quiet level depends on the three conventions that define it."""

from dataclasses import replace
from unittest.mock import patch

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.time import Time

from gammapy_scanclust import Exposure, UnbinnedLightCurveEstimator
from gammapy_scanclust.simulation import Flare, Source, lat_r68, simulate_events
from gammapy_scanclust.tree.cluster_tree import data_of
from gammapy_scanclust.tree.light_curves import unbinned

from .common import report

RUNS, FLARES, DAYS = 30, 8, 300
FLUX = u.Unit("cm-2 s-1")
QUIET_FLUX = 1e-7
START, POSITION = Time(58000, format="mjd", scale="tt"), SkyCoord(343.49, 16.15, unit="deg")
EXPOSURE = Exposure(START, START + DAYS * u.day, 2.5e10 * u.Unit("cm2 s"))
CHANGES = [
    {"QUIET_SHARE": unbinned.QUIET_SHARE},
    {"QUIET_SHARE": 0.125},
    {"QUIET_SHARE": 0.5},
    {"QUIET_SIGMA": 2.0},
    {"QUIET_SIGMA": 4.0},
    {"QUIET_ROUNDS": 1},
    {"QUIET_ROUNDS": 10},
]


def flaring_tree(seed: int, weights: bool):
    """A source with flares of 3 to 30 times its quiet flux, on a background if it has weights."""
    rng = np.random.default_rng([20, seed])
    flares = [
        Flare(
            START + rng.uniform(0, DAYS) * u.day,
            3 * QUIET_FLUX * 10 ** rng.random() * FLUX,
            rng.uniform(1, 6) * u.day,
        )
        for _ in range(FLARES)
    ]
    background = 2e-5 * FLUX / u.sr if weights else None
    source = Source(POSITION, QUIET_FLUX * FLUX, flares)
    events = simulate_events(EXPOSURE, source, background, seed=rng)
    estimator = UnbinnedLightCurveEstimator(POSITION, weights=weights)
    return data_of(estimator.run(events, EXPOSURE, lat_r68))


def level_over_truth(trees: list) -> str:
    # A copy of a tree has forgotten its quiet level.
    ratios = [unbinned.quiet_level(replace(tree)) / QUIET_FLUX for tree in trees]
    return f"{np.mean(ratios):.3f} ± {np.std(ratios):.3f}"


def main() -> None:
    samples = [[flaring_tree(seed, weights) for seed in range(RUNS)] for weights in (False, True)]
    rows = []
    for change in CHANGES:
        ((name, value),) = change.items()
        with patch.object(unbinned, name, value):
            rows.append([f"{name} = {value:g}", *map(level_over_truth, samples)])
    header = ["Setting", "Level over the truth, mean and scatter", "The same with weights"]
    report("quiet_level", header, rows)
