"""Weights for observations: each run has its own response, PSF and measured background."""

from typing import NamedTuple

import numpy as np

from ...record.run import WeightModel
from ...selection.aperture import Aperture, Photons
from ...selection.psf import containment
from ...selection.selection import energy_grid
from ...selection.weighting.weights import chances, reference_flux
from .background import FIELD_EVENTS, FINE_BINS_IN_BAND, RunBackground, in_bands, steady_shares

RINGS = 30


class RunOdds(NamedTuple):
    """For each fine energy (row) and ring around the source: the odds at unit flux, and the source.

    ``source`` is the rate for a unit flux. ``rings`` has the edges of the rings, squared.
    """

    aperture: Aperture
    rings: np.ndarray
    odds: np.ndarray
    source: np.ndarray

    def _row(self, energy: np.ndarray) -> np.ndarray:
        return np.searchsorted(energy_grid(self.aperture.energy_range)[0][1:-1], energy)

    def at(self, photons: Photons) -> np.ndarray:
        """The odds of photons whose ``separation`` from the source is known."""
        ring = np.searchsorted(self.rings[1:-1], photons["separation"] ** 2)
        return self.odds[self._row(photons["energy"]), ring]

    def _inside(self, energy: np.ndarray) -> np.ndarray:
        """The share of each ring that the aperture holds, with a row for each energy."""
        squared = self.aperture.radius({"energy": energy})[:, None] ** 2
        return np.clip((squared - self.rings[:-1]) / np.diff(self.rings), 0, 1)

    def mean_weight(self, energy: np.ndarray, flux: float) -> np.ndarray:
        """The mean weight of a background event of each energy, anywhere in the aperture."""
        area = self._inside(energy) * np.diff(self.rings)
        return np.sum(area * chances(self.odds[self._row(energy)], flux), axis=1) / area.sum(axis=1)

    def source_weight(self, flux: float) -> np.ndarray:
        """The summed weight a second from a source of unit flux, in each fine bin."""
        inside = self._inside(energy_grid(self.aperture.energy_range)[1])
        return np.sum(inside * self.source * chances(self.odds, flux), axis=1)


def run_odds(
    aperture: Aperture,
    energy_true: np.ndarray,
    area: np.ndarray,
    off: RunBackground,
    duration: float,
) -> RunOdds:
    """``area`` is the live area for each true and measured energy, from `Run.response`."""
    edges, energy = energy_grid(aperture.energy_range)
    radii = np.linspace(0, aperture.extent, RINGS + 1)
    if aperture.point_like:  # Nothing is known of the PSF within the cut.
        cuts = aperture.radius({"energy": energy})[:, None]
        source = area.sum(axis=0)[:, None] * np.diff(radii**2) / cuts**2
    else:
        every_energy = np.broadcast_to(radii, (energy_true.size, radii.size))
        source = area.T @ np.diff(containment(aperture.psfs[""], energy_true, every_energy))

    n_bands = max(round(energy.size / FINE_BINS_IN_BAND), 1)
    band = np.arange(energy.size) * n_bands // energy.size
    own_band = band[np.searchsorted(edges[1:-1], off.energy)]
    # The ring gives the level. Its few events give a noisy spectrum, which the field steadies.
    density = off.weight / aperture.radius({"energy": off.energy}) ** 2
    field = np.bincount(own_band, minlength=n_bands) + 0.5
    level = density.sum() or off.amounts["background"].sum() / aperture.extent**2
    ring_events = density.sum() ** 2 / (density @ density) if density.any() else 0.0
    shape = field / field.sum()
    measured = np.bincount(own_band, density, n_bands) / level * ring_events
    background = level * shape * (measured + FIELD_EVENTS) / (shape * ring_events + FIELD_EVENTS)
    by_band = np.add.reduceat(source, np.searchsorted(band, np.arange(n_bands)))
    odds = duration * by_band / (background[:, None] * np.diff(radii**2))
    return RunOdds(aperture, radii**2, odds[band], source)


def add_weighted_amounts(
    parts: list[dict[str, np.ndarray]],
    photons: list[Photons],
    on_weights: list[np.ndarray],
    offs: list[RunBackground],
    off_weights: list[np.ndarray],
    predicted: list[np.ndarray],
    bands: np.ndarray,
) -> None:
    """Give each run's intervals their background and steady source in summed weights.

    ``off_weights`` is what each event of the ring would weigh in the aperture. ``predicted`` is a
    steady source's summed weight in each of the ``bands``, by the spectral model.
    """
    excess = []
    for part, own, on, off, weight in zip(
        parts, photons, on_weights, offs, off_weights, strict=True
    ):
        shape, terms = part["background"] / part["background"].sum(), off.weight * weight
        part["weighted_background"] = shape * terms.sum()
        part["weighted_background_err"] = shape * np.linalg.norm(terms)
        found = np.histogram(own["energy"], bands, weights=on * own["inside"])[0]
        excess.append(found - np.histogram(off.energy, bands, weights=terms)[0])
    unit = max(weights.max(initial=1e-300) for weights in on_weights)
    shares = steady_shares(np.array(predicted), np.array(excess) / unit)
    for part, share in zip(parts, shares, strict=True):
        duration = part["stop"] - part["start"]
        part["weighted_steady"] = share * duration / duration.sum()


def add_own_weights(
    parts: list[dict[str, np.ndarray]],
    photons: list[Photons],
    offs: list[RunBackground],
    odds: list[RunOdds],
    bands: np.ndarray,
) -> WeightModel:
    """Give each run's photons their ``weight``, and return the model of those weights."""
    own_odds = [run.at(own) * own["inside"] for run, own in zip(odds, photons, strict=True)]
    contained = sum(part["contained"].sum() for part in parts)
    flux = reference_flux(np.concatenate(own_odds), contained)
    off_weights, predicted = [], []
    for part, own, values, run, off in zip(parts, photons, own_odds, odds, offs, strict=True):
        own["weight"] = chances(values, flux)
        off_weights.append(np.zeros(off.weight.size))
        off_weights[-1][off.weight > 0] = run.mean_weight(off.energy[off.weight > 0], flux)
        rate = in_bands(run.source_weight(flux), run.aperture.energy_range, bands)
        predicted.append(rate * np.sum(part["stop"] - part["start"]))
    on_weights = [own["weight"] for own in photons]
    add_weighted_amounts(parts, photons, on_weights, offs, off_weights, predicted, bands)
    level, errors = (
        [part[f"weighted_{k}"].sum() for part in parts] for k in ("background", "background_err")
    )
    error = float(np.linalg.norm(errors) / (sum(level) or 1.0))
    return WeightModel(flux, error)
