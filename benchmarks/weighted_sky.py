"""Model skies for the weighted studies: cells of photons, each with its counts and its weight."""

from dataclasses import dataclass, replace
from functools import cache

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.data import DataStore
from gammapy.modeling.models import PowerLawSpectralModel

from gammapy_scanclust.instruments.dl3.background import measure_background
from gammapy_scanclust.instruments.dl3.data import ObservationsData
from gammapy_scanclust.instruments.dl3.weights import run_odds
from gammapy_scanclust.instruments.lat.cuts import PARTITIONS
from gammapy_scanclust.instruments.lat.irfs import BuiltInResponse
from gammapy_scanclust.selection.selection import Selection, energy_grid
from gammapy_scanclust.utils.geometry import cap_area

from .common import DATA

YEAR_CM2S, BAND, INDEX = 3e10, (100.0, 3e5), 2.2
# Diffuse intensity above 100 MeV (cm-2 s-1 sr-1) and its index, and the source's steady flux.
SITES = {
    "High latitude": (2.5e-5, 2.3, 0.0),
    "Galactic plane": (4e-4, 2.1, 0.0),
    "Bright source": (2.5e-5, 2.3, 5e-7),
}


@dataclass
class Sky:
    """Counts in each cell for the whole period: of a source of unit flux, and of the background."""

    source: np.ndarray
    background: np.ndarray
    steady_flux: float
    weight: np.ndarray | None = None

    @property
    def steady(self) -> np.ndarray:
        return self.background + self.steady_flux * self.source

    def weighted(self, assumed: "Sky | None" = None) -> "Sky":
        """With the weights that the estimator's fit tends to, for a source as in ``assumed``."""
        source = (assumed or self).source
        flux = max(self.steady_flux, np.sum(source**2 / self.steady) ** -0.5)
        for _ in range(5):
            flux = max(
                self.steady_flux, np.sum(source**2 / (self.background + flux * source)) ** -0.5
            )
        return replace(self, weight=flux * source / (flux * source + self.background))

    def weights(self, counts: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """The weights of ``n`` photons that are spread over the cells as ``counts`` is."""
        if self.weight is None:
            return np.ones(n)
        return rng.permutation(np.repeat(self.weight, rng.multinomial(n, counts / counts.sum())))


def power_law(index: float) -> np.ndarray:
    shares = -np.diff(energy_grid(BAND)[0] ** (1 - index))
    return shares / shares.sum()


@cache
def lat_sky(site: str, weighted: bool, index: float = INDEX) -> Sky:
    """A LAT year: PSF types within 90 % of the PSF, or else FRONT and BACK within R68."""
    intensity, background_index, flux = SITES[site]
    response = BuiltInResponse(PARTITIONS["PSF" if weighted else "FB"])
    energy = energy_grid(BAND)[1]
    area = response.mean_area(energy)
    area *= YEAR_CM2S / np.sum(area * power_law(INDEX))
    fractions = np.linspace(0, 0.9 if weighted else 0.68, 31)
    radii = np.array([[psf.radius(f, energy) for f in fractions] for psf in response.psfs.values()])
    steradians = np.diff(cap_area(radii), axis=1) * np.radians(1) ** 2
    source = (area * power_law(index))[:, None] * np.diff(fractions)[:, None]
    background = intensity * (area * power_law(background_index))[:, None] * steradians
    sky = Sky(source.ravel(), background.ravel(), flux)
    return sky.weighted() if weighted else sky


@cache
def cta_sky(weighted: bool) -> Sky:
    """A run of the first CTA data challenge, 0.7 deg off axis, for an index of 2.5."""
    observation = DataStore.from_dir(DATA / "gammapy-data/cta-1dc/index/gps").obs(110380)
    position: SkyCoord = observation.pointing.fixed_icrs.directional_offset_by(
        120 * u.deg, 0.7 * u.deg
    )
    selection = Selection.checked(position, None, PowerLawSpectralModel(index=2.5))
    data, selection = ObservationsData(observation), replace(selection, weights=weighted)
    (used,), band = data._used_runs(selection)
    aperture, run = data._aperture(used, selection), used.run
    energy_true, energy, area = run.response(selection, used.offset, used.band, band)
    table = run_odds(
        aperture, energy_true, area, measure_background(run, aperture, ()), run.duration
    )
    source = run.duration * table.source * table._inside(energy)
    source, odds = source[source > 0], table.odds[source > 0]
    sky = Sky(source, source / odds, 0.0)
    return sky.weighted() if weighted else sky
