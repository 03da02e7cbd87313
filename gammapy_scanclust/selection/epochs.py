"""The spectral response of a selection, from the counts that each epoch of the data predicts."""

from typing import NamedTuple

import astropy.units as u
import numpy as np

from ..exposure.spectral_response import INDICES, SpectralResponse
from .selection import Selection, energy_grid

BINS_PER_DECADE = 8
Range = tuple[float, float]


class Epoch(NamedTuple):
    """A time with one response, such as a run, which measures the energies ``band``.

    ``counts`` has a row for each true energy and a column for each fine bin of the band. It is what
    the aperture gets from the selection's spectral model, in any scale.
    """

    start: float
    band: Range
    energy_true: np.ndarray
    counts: np.ndarray
    # In each fine bin: the background, and the source as the weights have it, if either is known.
    background: np.ndarray | None = None
    weighted: np.ndarray | None = None


def _bin_edges(band: Range, inner_edges: tuple[float, ...]) -> np.ndarray:
    """Even bins, among whose edges are the user's."""
    if outside := [edge for edge in inner_edges if not 1.001 * band[0] < edge < band[1] / 1.001]:
        raise ValueError(
            f"energy_edges has an edge at {outside[0]:.6g} MeV, but the data cover only "
            f"{band[0]:.6g} to {band[1]:.6g} MeV"
        )
    fixed = np.array([band[0], *inner_edges, band[1]])
    sizes = np.ceil(BINS_PER_DECADE * np.diff(np.log10(fixed)) - 0.01).clip(1).astype(int)
    parts = [np.geomspace(fixed[k], fixed[k + 1], n + 1)[:-1] for k, n in enumerate(sizes)]
    return np.append(np.concatenate(parts), band[1])


def shares_in_bins(band: Range, edges: np.ndarray) -> np.ndarray:
    """The share of each fine bin of ``band`` (row) that lies in each bin."""
    fine = np.log(energy_grid(band)[0])
    return np.diff(np.clip((np.log(edges) - fine[:-1, None]) / np.diff(fine)[:, None], 0, 1))


def spectral_response(selection: Selection, band: Range, epochs: list[Epoch]) -> SpectralResponse:
    """The response for fluxes within ``band``."""
    edges = _bin_edges(band, selection.inner_edges)
    model, weighted, power_laws, background = [], [], [], []
    for epoch in epochs:
        into_bins = shares_in_bins(epoch.band, edges)

        def shares(fine: np.ndarray, into_bins: np.ndarray = into_bins) -> np.ndarray:
            return fine @ into_bins / (fine.sum() or 1.0)

        dnde = selection.spectral_model(epoch.energy_true * u.MeV).value
        ratio = (epoch.energy_true / band[0]) ** -INDICES[:, None] / np.where(
            dnde > 1e-200, dnde, np.inf
        )
        model.append(shares(epoch.counts.sum(axis=0)))
        weighted.append(model[-1] if epoch.weighted is None else shares(epoch.weighted))
        power_laws.append(ratio @ epoch.counts @ into_bins / (epoch.counts.sum() or 1.0))
        if epoch.background is not None:
            background.append(shares(epoch.background))
    return SpectralResponse(
        edges,
        np.array([epoch.start for epoch in epochs]),
        selection.spectrum(energy_grid(band)[0], band) @ shares_in_bins(band, edges),
        np.array(model),
        np.array(weighted),
        np.stack(power_laws, axis=1),
        np.array(background) if background else None,
    )
