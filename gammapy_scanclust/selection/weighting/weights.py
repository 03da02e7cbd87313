"""Each photon's chance of being the source's, from the PSF, the spectrum and the field itself."""

from typing import NamedTuple

import numpy as np

from ...core.flux_likelihood import fit_scale
from ...utils.geometry import cap_area
from ..angular_response import AngularResponse
from ..aperture import Aperture, Photons
from ..catalogs.catalog import Catalog, flux_densities
from ..psf import PSF, quantile_table
from ..selection import Selection, energy_grid
from ..source_share import FINE_BINS_IN_BAND
from .mixture import Cells, Priors, background_rel_err, fit_mixture
from .profiles import AngularProfile, FixedProfile, Profile

# A band's background is fitted out to this many R68, or until it has this many photons beyond two.
FIT_RADIUS, LEAST_FAR_PHOTONS = 3.0, 50
# A band with more photons than this is fitted in cells of distance and position angle.
MOST_SINGLE_PHOTONS, RINGS, SECTORS = 100, 24, 16
# The number of photons that a catalogue's flux is worth: sources vary.
TRUST_IN_CATALOG, TRUST_IN_GUESS = 0.5, 0.01
# Within this many degrees of the Galactic plane, a circle's background may be far from even.
GALACTIC_PLANE, UNEVEN, EVEN = 10.0, 1.5, 1e-3
GALACTIC_POLE = 192.85948, 27.12825


class Odds(NamedTuple):
    """For each photon, the source's density at unit flux over that of everything else.

    ``neighbours`` has, by name, each neighbour's share of everything else. ``shares`` has the
    source's photons in each event type and fine energy, as they were fitted.
    """

    per_flux: np.ndarray
    containment: float
    background_rel_err: float
    neighbours: dict[str, np.ndarray]
    shares: np.ndarray


def _fit_radius(separation: np.ndarray, r68: float, most: float) -> float:
    far = separation[separation > 2 * r68]
    enough = (
        np.partition(far, LEAST_FAR_PHOTONS)[LEAST_FAR_PHOTONS]
        if far.size > LEAST_FAR_PHOTONS
        else most
    )
    return min(max(FIT_RADIUS * r68, enough), most)


def _in_cells(band: int, columns: np.ndarray, distance: np.ndarray, angle: np.ndarray) -> Cells:
    """``columns`` has the heights and the densities; ``distance`` is in units of R68."""
    counts: np.ndarray = np.ones(distance.size)
    if distance.size > MOST_SINGLE_PHOTONS:
        cell = (RINGS * distance / (1.5 + distance)).astype(int) * SECTORS
        cell += (angle / (2 * np.pi) % 1 * SECTORS).astype(int) % SECTORS
        counts = np.bincount(cell)
        columns = np.array([np.bincount(cell, column) for column in columns.T]).T[counts > 0]
        counts = counts[counts > 0]
        columns = columns / counts[:, None]
    return Cells(np.full(counts.size, band), counts, columns[:, :2], columns[:, 2], columns[:, 3:])


def _profiles(
    kind: int, psf: PSF, energy: np.ndarray, shares: np.ndarray, angular: AngularResponse | None
) -> list[Profile]:
    """The profile of one event type in each band. ``shares`` has a row of them for each band."""
    centres = np.exp(shares @ np.log(energy))
    if angular is None or not angular.psfs:
        return [FixedProfile(radii) for radii in quantile_table(psf, centres)]
    bands = zip(centres, psf.radius(0.68, centres), shares @ angular.psf_shares[kind], strict=True)
    return [AngularProfile(angular.psfs[kind], *band) for band in bands]


def _bands(
    psfs: list[PSF], energy: np.ndarray, shares: np.ndarray, angular: AngularResponse | None
) -> list[tuple]:
    """The event type, the fine bins, their R68 and the profile of each band."""
    groups = np.array_split(np.arange(energy.size), max(round(energy.size / FINE_BINS_IN_BAND), 1))
    bands = []
    for kind, psf in enumerate(psfs):
        in_band = np.zeros((len(groups), energy.size))
        for row, fine in zip(in_band, groups, strict=True):
            row[fine] = (shares[kind, fine] + 1e-300) / np.sum(shares[kind, fine] + 1e-300)
        r68, profiles = psf.radius(0.68, energy), _profiles(kind, psf, energy, in_band, angular)
        bands += [(kind, g, r68[g], profile) for g, profile in zip(groups, profiles, strict=True)]
    return bands


def fitted_odds(
    photons: Photons,
    aperture: Aperture,
    selection: Selection,
    area: np.ndarray,
    exposure: float,
    has_area: bool,
    angular: AngularResponse | None = None,
    view_fluxes: np.ndarray | None = None,
) -> Odds:
    """Fit the photons in and around the aperture, in each band of energy and event type.

    ``area`` is the relative effective area for each type and fine energy. ``exposure`` is that of
    the whole period, in cm2 s if ``has_area`` and else in seconds. With an ``angular`` response,
    each photon has the PSF of its own angle; ``view_fluxes`` is then the source's relative flux in
    each view, if that is not the same in all.
    """
    edges, energy = energy_grid(aperture.energy_range)
    spectrum = selection.spectrum(edges, aperture.energy_range)
    area = area / np.sum(area * spectrum)
    position, separation = aperture.position, photons["separation"]
    # The fit holds the source's photons against what the model gives at the angles of their times.
    as_seen, shares = angular, area * spectrum
    if angular is not None and view_fluxes is not None:
        as_seen = angular.for_fluxes(view_fluxes)
        shares = as_seen.area * spectrum
    catalog = Catalog.of_neighbours(selection.neighbours or [])
    others = [catalog.position_of(i) for i in range(len(catalog.parabolas))]
    distances = position.separation(catalog.sources.ra, catalog.sources.dec)
    fluences = (
        flux_densities(catalog.parabolas, energy)
        * np.diff(edges)
        * (exposure if has_area else 1e10)
    )
    # Where no header says so, the data still end at the farthest photon.
    most = min(aperture.limit, selection.reach * aperture.extent)
    if aperture.limit >= 180:
        most = max(min(most, separation.max(initial=0.0) * 1.0001), min(most, aperture.extent))

    bands = _bands(list(aperture.psfs.values()), energy, shares, as_seen)
    band_of = np.zeros(shares.shape, np.int16)  # Short integers are sorted in linear time.
    for number, (kind, fine, *_) in enumerate(bands):
        band_of[kind, fine] = number
    band = band_of[aperture.type_of(photons), np.searchsorted(edges[1:-1], photons["energy"])]
    members = np.split(
        np.argsort(band, kind="stable"), np.bincount(band, minlength=len(bands)).cumsum()[:-1]
    )

    pole = position.project(*GALACTIC_POLE)
    latitude, pole = 90 - np.hypot(*pole), pole / (np.hypot(*pole) or 1.0)
    densities, heights = np.zeros((band.size, 1 + len(others))), np.zeros((band.size, 2))
    cells, radii, in_circle, predicted = [], [], [], np.zeros(len(others))
    for number, ((kind, fine, r68, profile), rows) in enumerate(zip(bands, members, strict=True)):
        radius = _fit_radius(separation[rows], profile.r68, most)
        rows = rows[(separation[rows] < radius) | photons["inside"][rows]]
        ra, dec, own_r68 = (photons[name][rows] for name in ("ra", "dec", "r68"))
        own = {name: photons[name][rows] for name in ("r68", "cos_theta") if name in photons}
        counts = fluences[:, fine] @ area[kind, fine]
        caught = counts * profile.of_neighbours_within(radius, distances)
        densities[rows, 0] = profile.density(separation[rows], own)
        for j in np.flatnonzero(caught > 1e-4 * counts):
            densities[rows, 1 + j] = counts[j] * profile.density(others[j].separation(ra, dec), own)
            predicted[j] += caught[j]
        contained = np.average(profile.within(radius, r68), weights=shares[kind, fine] + 1e-300)
        radii.append(radius)
        in_circle.append(contained * shares[kind, fine].sum())
        fitted = separation[rows] < radius
        offset = position.project(ra, dec, separation[rows])
        height = np.clip(offset @ pole / radius, -1, 1)
        heights[rows] = np.column_stack([height, height * height])
        columns = np.column_stack([heights[rows], densities[rows] * cap_area(radius)])[fitted]
        columns[:, 2] /= contained
        distance, angle = (separation[rows] / own_r68)[fitted], np.arctan2(*offset[fitted].T)
        cells.append(_in_cells(number, columns, distance, angle))

    is_known = ~np.isnan(catalog.parabolas).any(axis=1) & has_area
    trust = np.where(is_known, TRUST_IN_CATALOG, TRUST_IN_GUESS)
    joined = Cells(*map(np.concatenate, zip(*cells, strict=True)))
    unevenness = np.where(abs(latitude) < np.array(radii) + GALACTIC_PLANE, UNEVEN, EVEN)
    priors = Priors(np.array(in_circle), unevenness, predicted, trust)
    fit = fit_mixture(joined, priors)
    shares = area * spectrum * np.exp(fit.spectrum)[band_of]
    shares /= shares.sum()
    source = exposure * np.bincount(band_of.ravel(), shares.ravel())[band] * densities[:, 0]
    steady = fit.background_at(band, heights) / cap_area(radii)[band]
    steady += densities[:, 1:] @ np.exp(fit.neighbours)
    if angular is None:
        containment = aperture.mean_containment(energy, shares)
    else:
        containment = float(np.sum(shares * angular.containment))
    return Odds(
        source / steady,
        containment,
        background_rel_err(fit, joined, priors),
        {
            catalog.sources.names[j]: np.exp(fit.neighbours[j]) * densities[:, 1 + j] / steady
            for j in np.flatnonzero(predicted)
        },
        shares,
    )


def chances(odds: np.ndarray, flux: float) -> np.ndarray:
    """The chance that each photon is the source's, if that has this ``flux``."""
    return odds * flux / (1 + odds * flux)


def reference_flux(odds: np.ndarray, contained_exposure: float) -> float:
    """The source's mean flux; or that flux's error if it is larger, as it is for a transient."""
    one_photon = 1 / contained_exposure
    weights = np.minimum(chances(odds, one_photon), 1 - 1e-9)
    photons, error, *_ = fit_scale(weights, np.ones(odds.size), 1.0)
    return float(max(photons, error) * one_photon)
