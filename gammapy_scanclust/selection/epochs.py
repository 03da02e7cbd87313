"""The spectral response of a selection, from the counts that each epoch of the data predicts.

An *epoch* is a time in which the instrument's response is the same, such as a Cherenkov run; other
data are one epoch. A ``band`` is a (lowest, highest) energy in MeV. Its *fine bins* are the narrow
logarithmic bins of `energy_grid`. The response is kept in wider bins, here just called *bins*. The
*spectral model* is the spectrum that the selection assumes for the source.
"""

from typing import NamedTuple

import astropy.units as u
import numpy as np

from ..exposure.spectral_response import INDICES, SpectralResponse
from .selection import Selection, energy_grid

# The bins in which a tree keeps its response. Each spans three fine bins of `energy_grid`.
BINS_PER_DECADE = 8
# The lowest and the highest energy, in MeV.
Range = tuple[float, float]


class Epoch(NamedTuple):
    """A time with one response, from ``start`` in seconds, which measures the energies ``band``.

    ``counts`` has a row for each of ``energy_true`` (MeV) and a column for each fine bin of
    measured energy. It is what the aperture gets from the spectral model, in any scale.
    """

    start: float
    band: Range
    energy_true: np.ndarray
    counts: np.ndarray
    # In each fine bin: the background, and the source as the weights have it, if either is known.
    background: np.ndarray | None = None
    weighted: np.ndarray | None = None


def _bin_edges(band: Range, inner_edges: tuple[float, ...]) -> np.ndarray:
    """The edges in MeV of logarithmic bins over ``band``, which include the ``inner_edges``.

    Those are the user's edges in MeV between the ranges for which separate fluxes are wanted.
    """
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
    """The share of each fine bin of ``band`` (row) in each bin (column) of the ``edges`` in MeV.

    A fine bin that straddles an edge is divided by its width in log energy.
    """
    fine = np.log(energy_grid(band)[0])
    return np.diff(np.clip((np.log(edges) - fine[:-1, None]) / np.diff(fine)[:, None], 0, 1))


def _binned_shares(fine: np.ndarray, into_bins: np.ndarray) -> np.ndarray:
    """The share in each bin of the counts ``fine``, which are by fine bin; 0 if there are none.

    ``into_bins`` has the share of each fine bin (row) that lies in each bin (column).
    """
    return fine @ into_bins / (fine.sum() or 1.0)


def _power_law_counts(
    selection: Selection, epoch: Epoch, pivot: float, into_bins: np.ndarray
) -> np.ndarray:
    """The epoch's counts in each bin (column), for a power law of each photon index (row).

    The indices are `INDICES`. Each power law is 1 at the energy ``pivot`` in MeV, in the unit of
    the spectral model. The counts are in units of all that the spectral model gives in this epoch.
    ``into_bins`` has the share of each fine bin (row) that lies in each bin (column).
    """
    model = selection.spectral_model(epoch.energy_true * u.MeV).value
    power_laws = (epoch.energy_true / pivot) ** -INDICES[:, None]
    over_model = power_laws / np.where(model > 1e-200, model, np.inf)
    return over_model @ epoch.counts @ into_bins / (epoch.counts.sum() or 1.0)


def spectral_response(selection: Selection, band: Range, epochs: list[Epoch]) -> SpectralResponse:
    """How the aperture's counts in each epoch spread over bins of measured energy.

    The bins cover ``band``, the range of the whole search, of which an epoch may measure only its
    own ``band``. An epoch's ``counts`` are by true energy (row) and measured fine bin (column).

    The result has the bins' edges in MeV, the epochs' starts in seconds, and the share of the
    spectral model's flux in each bin. By epoch and bin, it has the shares of the counts for that
    model, for the spectrum that the weights assume, and for the background if known. It also has
    the counts of a power law of each photon index in `INDICES`, over the model's total counts.
    """
    edges = _bin_edges(band, selection.inner_edges)
    model, weighted, power_laws, background = [], [], [], []
    for epoch in epochs:
        into_bins = shares_in_bins(epoch.band, edges)
        counts = epoch.counts.sum(axis=0)
        as_weighted = counts if epoch.weighted is None else epoch.weighted
        model.append(_binned_shares(counts, into_bins))
        weighted.append(_binned_shares(as_weighted, into_bins))
        power_laws.append(_power_law_counts(selection, epoch, band[0], into_bins))
        if epoch.background is not None:
            background.append(_binned_shares(epoch.background, into_bins))
    return SpectralResponse(
        edges,
        np.array([epoch.start for epoch in epochs]),
        selection.spectrum(energy_grid(band)[0], band) @ shares_in_bins(band, edges),
        np.array(model),
        np.array(weighted),
        np.stack(power_laws, axis=1),
        np.array(background) if background else None,
    )
