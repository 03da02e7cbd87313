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


def _one_epoch(extraction: Extraction, selection: Selection, band: tuple[float, float]) -> Epoch:
    """The counts that the spectral model predicts, if one response holds throughout."""
    edges, energy = energy_grid(band)
    contained = np.ones((1, energy.size))
    if extraction.response.angular:
        contained = extraction.response.angular.containment
    elif extraction.apertures and (aperture := extraction.apertures[0]).psfs:
        contained = np.array([aperture.containment(psf, energy) for psf in aperture.psfs.values()])
    area = contained * (1.0 if extraction.response.area is None else extraction.response.area)
    counts = np.diag(area.sum(axis=0) * selection.spectrum(edges, band))
    weighted = None
    if (fitted_shares := extraction.weighting.fitted_shares) is not None:
        weighted = np.sum(contained * fitted_shares, axis=0)
    return Epoch(extraction.timeline.start, band, energy, counts, weighted=weighted)


def _with_spectrum_of_column(
    response: SpectralResponse, extraction: Extraction
) -> SpectralResponse:
    """Chances from a column add up to the source's counts, in the spectrum that they assume."""
    photons, inside = extraction.photons, extraction.photons["inside"]
    bins = response.bin_of(photons["energy"][inside])
    summed = np.bincount(bins, photons["weight"][inside], response.flux.size)
    expected = response.model.mean(axis=0) * summed.sum()
    weighted = response.model * (summed + TRUST_IN_MODEL) / (expected + TRUST_IN_MODEL)
    return replace(response, weighted=weighted / weighted.sum(axis=1, keepdims=True))


def _by_view(extraction: Extraction, selection: Selection, edges: np.ndarray) -> ByView:
    """How the source's counts in the bins between ``edges`` change with the view."""
    angular = extraction.response.angular
    assert angular and extraction.energy_range
    counts = angular.source_counts(detected_shares(extraction, selection) * angular.containment)
    counts = counts @ shares_in_bins(extraction.energy_range, edges)
    shares = ratio_or_zero(counts, counts.sum(axis=1, keepdims=True))
    factors = ratio_or_zero(shares, counts.sum(axis=0) / counts.sum())
    # Files keep single precision, and a tree must be the same after it was stored.
    return ByView(angular.views, factors.astype(np.float32))


def _energy_band(extraction: Extraction) -> tuple[float, float] | None:
    """The energies that were searched, or else the photons' own, in MeV; None if unbounded."""
    energy, band = extraction.photons.get("energy"), extraction.energy_range
    if energy is None:
        return None
    if band is None and energy.size:
        band = float(energy.min()), float(energy.max())
    return band if band is not None and 0 < band[0] < band[1] < np.inf else None


def response_of(extraction: Extraction, selection: Selection) -> SpectralResponse | None:
    """How the source's photons spread over energy; None if the events have no energies."""
    if (band := _energy_band(extraction)) is None:
        if selection.inner_edges:
            raise ValueError("fluxes in bands need energies, and a lowest and a highest edge")
        return None
    if (
        selection.inner_edges
        and extraction.timeline.quantity == "flux"
        and not extraction.response.knows_area
    ):
        warn("the exposure is not known by energy, so it is taken to be the same in every band")
    response = spectral_response(
        selection, band, extraction.response.epochs or [_one_epoch(extraction, selection, band)]
    )
    if extraction.response.angular:
        response = replace(response, by_view=_by_view(extraction, selection, response.edges))
    if extraction.weighting.model and isinstance(selection.weights, str):
        return _with_spectrum_of_column(response, extraction)
    return response
