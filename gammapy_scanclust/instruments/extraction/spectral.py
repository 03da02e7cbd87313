"""The spectral response of an extraction, from whatever its instrument knows."""

from dataclasses import replace

import numpy as np

from ...exposure.spectral_response import ByView, SpectralResponse
from ...notes import warn
from ...selection.angular_response import ratio_or_zero
from ...selection.epochs import Epoch, shares_in_bins, spectral_response
from ...selection.selection import Selection, energy_grid
from .angles import detected_shares
from .parts import Extraction

# In a column's weights, a bin of energy needs this summed weight to count as much as the model.
TRUST_IN_MODEL = 5.0


def _one_epoch(found: Extraction, selection: Selection, band: tuple[float, float]) -> Epoch:
    edges, energy = energy_grid(band)
    caught = np.ones((1, energy.size))
    if found.response.angular:
        caught = found.response.angular.containment
    elif found.apertures and (aperture := found.apertures[0]).psfs:
        caught = np.array([aperture.containment(psf, energy) for psf in aperture.psfs.values()])
    area = caught * (1.0 if found.response.area is None else found.response.area)
    counts = np.diag(area.sum(axis=0) * selection.spectrum(edges, band))
    weighted = (
        None
        if found.weighting.fitted_shares is None
        else np.sum(caught * found.weighting.fitted_shares, axis=0)
    )
    return Epoch(found.timeline.start, band, energy, counts, weighted=weighted)


def _with_spectrum_of_column(response: SpectralResponse, found: Extraction) -> SpectralResponse:
    """Chances from a column add up to the source's counts, in the spectrum that they assume."""
    photons, inside = found.photons, found.photons["inside"]
    bins = response.bin_of(photons["energy"][inside])
    summed = np.bincount(bins, photons["weight"][inside], response.flux.size)
    expected = response.model.mean(axis=0) * summed.sum()
    weighted = response.model * (summed + TRUST_IN_MODEL) / (expected + TRUST_IN_MODEL)
    return replace(response, weighted=weighted / weighted.sum(axis=1, keepdims=True))


def _by_view(found: Extraction, selection: Selection, edges: np.ndarray) -> ByView:
    """How the source's counts in the bins between ``edges`` change with the view."""
    angular = found.response.angular
    assert angular and found.energy_range
    counts = angular.source_counts(detected_shares(found, selection) * angular.containment)
    counts = counts @ shares_in_bins(found.energy_range, edges)
    shares = ratio_or_zero(counts, counts.sum(axis=1, keepdims=True))
    factors = ratio_or_zero(shares, counts.sum(axis=0) / counts.sum())
    # Files keep single precision, and a tree must be the same after it was stored.
    return ByView(angular.views, factors.astype(np.float32))


def response_of(found: Extraction, selection: Selection) -> SpectralResponse | None:
    """None if the events have no energies."""
    energy, band = found.photons.get("energy"), found.energy_range
    if energy is not None and band is None and energy.size and 0 < energy.min() < energy.max():
        band = float(energy.min()), float(energy.max())
    if energy is None or band is None or not 0 < band[0] < band[1] < np.inf:
        if selection.inner_edges:
            raise ValueError("fluxes in bands need energies, and a lowest and a highest edge")
        return None
    if (
        selection.inner_edges
        and found.timeline.quantity == "flux"
        and not found.response.knows_area
    ):
        warn("the exposure is not known by energy, so it is taken to be the same in every band")
    response = spectral_response(
        selection, band, found.response.epochs or [_one_epoch(found, selection, band)]
    )
    if found.response.angular:
        response = replace(response, by_view=_by_view(found, selection, response.edges))
    if found.weighting.model and isinstance(selection.weights, str):
        return _with_spectrum_of_column(response, found)
    return response
