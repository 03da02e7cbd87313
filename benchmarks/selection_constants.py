"""How far a result moves when a convention of the weights or of the field count is changed.

Each constant is halved and doubled in turn, on the same simulated skies. The table has the root
mean square change of a flux over those skies, in units of that flux's statistical error, for
whichever of the two changes moves it more. A second table gives the cost of a wrong PSF tail.
"""

import warnings
from functools import cache
from unittest import mock

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time
from gammapy.irf import PSFKing
from gammapy.maps import MapAxis
from regions import CircleSkyRegion

from gammapy_scanclust import Exposure, ScanClustWarning, UnbinnedLightCurveEstimator
from gammapy_scanclust.selection import field_count
from gammapy_scanclust.selection.aperture import Aperture
from gammapy_scanclust.selection.king import King
from gammapy_scanclust.selection.weighting import mixture, weights
from gammapy_scanclust.simulation import Flare, Source, lat_r68, simulate_events

from .common import report

FLUX = u.Unit("cm-2 s-1")
START = Time(58000, format="mjd", scale="tt")
EXPOSURE = Exposure(START, START + 100 * u.day, 5e9 * u.Unit("cm2 s"))
# The source is so far from the Galactic plane that only its wider circles may be uneven.
POSITION = SkyCoord(80, 14, unit="deg", frame="galactic").icrs
CATALOGUED = POSITION.directional_offset_by(90 * u.deg, 2 * u.deg)
EXCLUDED = POSITION.directional_offset_by(200 * u.deg, 3 * u.deg)
VARIABLE = POSITION.directional_offset_by(0 * u.deg, 6 * u.deg)
FLARE = Flare(START + 50 * u.day, 2e-6 * FLUX, 4 * u.day, "box")
FLARE_EDGES = START + [0, 48, 52, 100] * u.day
N_SKIES = 6

OF_WEIGHTS = {
    weights: [
        *("CIRCLE_R68", "LEAST_FAR_PHOTONS", "MOST_SINGLE_PHOTONS", "RINGS", "SECTORS"),
        *("LEAST_SHARE_IN_CIRCLE", "TRUST_IN_CATALOG", "TRUST_IN_GUESS", "GALACTIC_PLANE_DEG"),
        *("UNEVEN", "FINE_BINS_IN_BAND"),
    ],
    mixture: ["SPECTRAL_SCATTER", "LEAST_BACKGROUND"],
}
OF_FIELD_COUNT = [
    *("INNER_R68", "PATCH_EVENTS", "MOST_SECTORS", "MOST_RINGS", "SHARE_OF_STRONGEST"),
    *("WINGS_ALLOWED", "FAR_EVENTS", "TYPICAL_CONTAINMENT", "TILT_PENALTY"),
]


def catalog() -> Table:
    """One neighbour in the columns of 4FGL, with about the flux that it is simulated with."""
    row = {"Source_Name": "neighbour", "RAJ2000": CATALOGUED.ra.deg, "DEJ2000": CATALOGUED.dec.deg}
    row |= {"SpectrumType": "PowerLaw", "Pivot_Energy": 1000.0}
    return Table([row | {"PL_Flux_Density": 3e-11, "PL_Index": 2.0}])


@cache
def sky(seed: int):
    """A flaring source, two steady neighbours, one that flares, and an even background."""
    sources = [
        Source(POSITION, 5e-8 * FLUX, [FLARE]),
        Source(CATALOGUED, 1e-7 * FLUX),
        Source(EXCLUDED, 1e-7 * FLUX),
        Source(VARIABLE, None, [Flare(START + 20 * u.day, 1e-6 * FLUX, 5 * u.day, "box")]),
    ]
    return simulate_events(EXPOSURE, sources, 2e-5 * FLUX / u.sr, seed=[141, seed])


def run(estimator, *data):
    with warnings.catch_warnings(action="ignore", category=ScanClustWarning):
        return estimator.run(*data)


@cache
def weighted_estimator() -> UnbinnedLightCurveEstimator:
    region = CircleSkyRegion(EXCLUDED, 0.5 * u.deg)
    return UnbinnedLightCurveEstimator(POSITION, weights=True, catalog=catalog(), exclusion=region)


def mean_flux(seed: int) -> tuple[float, float]:
    """The source's mean flux from weights, and its error."""
    root = run(weighted_estimator(), sky(seed), EXPOSURE, lat_r68).table[0]
    return root["flux"], root["flux_err"]


def flare_over_mean(tree) -> float:
    """The share of the tree's exposure in the whole period over that in the flare's time."""
    before, after = tree.exposure.cumulative(FLARE_EDGES[1:3])
    return float(tree.exposure.total / (after - before))


def flare_flux(seed: int) -> tuple[float, float]:
    """The flare's relative flux up to a factor, and the error that the field count gives it."""
    tree = run(UnbinnedLightCurveEstimator(POSITION), sky(seed), "field", lat_r68)
    flux = flare_over_mean(tree)
    return flux, flux * np.sqrt(flux / tree.meta["field_events"])


def changes(module, name: str, measure, usual: np.ndarray) -> float:
    """The larger of the rms changes from halving and from doubling a constant, in errors."""
    value, moves = getattr(module, name), []
    for factor in 0.5, 2:
        with mock.patch.object(module, name, type(value)(value * factor)):
            fluxes = np.array([measure(seed)[0] for seed in range(len(usual))])
        moves.append(np.sqrt(np.mean(((fluxes - usual[:, 0]) / usual[:, 1]) ** 2)))
    return max(moves)


def king_psf(tail: float) -> PSFKing:
    """A PSF with the LAT's R68 at 1 GeV, and this tail."""
    energy = MapAxis.from_energy_bounds("0.1 GeV", "1 TeV", 4, name="energy_true")
    offset = MapAxis.from_edges([0, 10, 20] * u.deg, name="offset")
    values = np.array((tail, King.from_r68(0.8, tail).width), [("gamma", float), ("sigma", float)])
    return PSFKing([energy, offset], np.full((4, 2), values), unit={"gamma": u.one, "sigma": u.deg})


def flare_flux_over_true(true_tail: float, assumed_tail: float | None, n_skies: int) -> np.ndarray:
    """A bright flare's relative flux over the true one, in each sky.

    The wings are judged with the ``assumed_tail``, or as the package does it if that is None.
    """
    psf, ratios = king_psf(true_tail), []
    source = Source(
        POSITION, 5e-8 * FLUX, [Flare(START + 50 * u.day, 4e-6 * FLUX, 4 * u.day, "box")]
    )
    shape = Aperture.psf_shape
    if assumed_tail is not None:
        shape = mock.Mock(return_value=King.from_r68(tail=assumed_tail))
    for seed in range(n_skies):
        events = simulate_events(EXPOSURE, source, 2e-5 * FLUX / u.sr, psf=psf, seed=[142, seed])
        events.table.meta |= {"RA_PNT": POSITION.ra.deg, "DEC_PNT": POSITION.dec.deg}
        with mock.patch.object(Aperture, "psf_shape", shape):
            tree = run(UnbinnedLightCurveEstimator(POSITION), events, "field", psf)
        ratios.append(flare_over_mean(tree) * 4 / 100)
    return np.array(ratios)


def main() -> None:
    rows = []
    for result, measure, constants in [
        ("Mean flux, with weights", mean_flux, OF_WEIGHTS),
        ("A flare's relative flux", flare_flux, {field_count: OF_FIELD_COUNT}),
    ]:
        usual = np.array([measure(seed) for seed in range(N_SKIES)])
        for module, names in constants.items():
            for name in names:
                change = changes(module, name, measure, usual)
                rows.append([result, name, f"{getattr(module, name):g}", f"{change:.2f}"])
    report("selection_constants", ["Result", "Constant", "Value", "Change, in errors"], rows)

    rows = []
    for true_tail in 1.7, 2.2:
        ratios = [flare_flux_over_true(true_tail, assumed, 40) for assumed in (None, 2.2, 2.5)]
        rows.append([true_tail, *(f"{r.mean():.3f} ± {r.std() / r.size**0.5:.3f}" for r in ratios)])
    report("field_wings", ["True tail", "The PSF's own", "Assumed 2.2", "Assumed 2.5"], rows)
