"""Fluxes in several bands of energy, over the intervals of one search."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...exposure.amounts import Amounts
from ...exposure.intervals import RunningTotal
from ...exposure.spectral_response import SpectralResponse
from ...exposure.timeline import Timeline
from .counting import Photometer
from .likelihood import LikelihoodPhotometer


class Band(NamedTuple):
    """The times of a band's photons, and what measures their flux."""

    time: np.ndarray
    photometer: Photometer

    def counts(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The photons from each ``first`` time to the ``last``, both included."""
        return self.time.searchsorted(last, "right") - self.time.searchsorted(first)

    def columns(self, start: Any, stop: Any, counts: Any, gaps: Any) -> dict[str, Any]:
        """The net flux and its error. They are NaN where the band was not observed."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            columns = self.photometer.columns(start, stop, counts, gaps)
        seen = np.where(self.photometer.timeline.contained(start, stop) > 0, 1.0, np.nan)
        name = self.photometer.net_column
        return {ending: columns[name + ending] * seen for ending in ("", "_err")}


def _bins_of_bands(response: SpectralResponse, edges: list[float]) -> list[slice]:
    """The response's bins in each of the bands between the inner ``edges``, in MeV."""
    cuts = [0, *np.abs(np.log(response.edges[:, None] / edges)).argmin(axis=0), response.flux.size]
    return list(map(slice, cuts[:-1], cuts[1:]))


def _contained_in_band(timeline: Timeline, response: SpectralResponse, bins: slice) -> np.ndarray:
    """For each interval, the counts in the aperture for a unit flux in the ``bins``."""
    if timeline.quantity == "rate":
        return timeline.contained_amount
    share = response.share_in(bins, response.model, timeline.exposure)
    if timeline.quantity == "flux":
        return timeline.contained_amount * share / response.flux[bins].sum()
    if response.by_view is not None:  # A relative flux needs only the change with the angle.
        return timeline.contained_amount * share / response.model[0, bins].sum()
    return timeline.contained_amount


def contained_by_band(
    timeline: Timeline, response: SpectralResponse, edges: list[float]
) -> tuple[RunningTotal, ...]:
    """The contained exposure of each band between the inner ``edges``, in MeV."""
    if timeline.amounts.bands:  # A shortened exposure keeps them, as they cannot be made again.
        return timeline.amounts.bands
    return tuple(
        timeline.exposure.with_amount(_contained_in_band(timeline, response, bins))
        for bins in _bins_of_bands(response, edges)
    )


def _photometer_of(
    whole: Photometer,
    response: SpectralResponse,
    bins: slice,
    own: np.ndarray,
    contained: np.ndarray,
) -> Photometer:
    """For the ``own`` photons of the energies ``bins``, whose exposure is ``contained``."""
    timeline, exposure = whole.timeline, whole.timeline.exposure
    amounts = Amounts(contained=exposure.with_amount(contained))
    if timeline.has_background and response.background is not None:
        share = response.share_in(bins, response.background, exposure)
        amounts = replace(
            amounts,
            background=exposure.with_amount(timeline.background_amount * share),
            # The band holds that share of the events that measured the background.
            background_err=exposure.with_amount(timeline.background_err_amount * np.sqrt(share)),
        )
    in_band = replace(timeline, amounts=amounts)
    if not isinstance(whole, LikelihoodPhotometer):
        return Photometer(in_band)
    period = np.array([timeline.start]), np.array([timeline.stop])
    at_unit_flux = response.contained(timeline, period) * response.weighted
    flux = whole.reference_flux * at_unit_flux[:, bins].sum() / max(contained.sum(), 1e-300)
    # Each band has a background of its own, which fewer photons measure.
    error = whole.background_rel_err * np.sqrt(whole.weight.sum() / (whole.weight @ own or 1))
    return LikelihoodPhotometer(in_band, whole.time[own], whole.weight[own], flux, error)


def bands_of(
    whole: Photometer, events: dict[str, np.ndarray], response: SpectralResponse, edges: list[float]
) -> list[Band]:
    """The bands between the inner ``edges``, in MeV, of a tree that has this photometer."""
    timeline, own_bin, bands = whole.timeline, response.bin_of(events["energy"]), []
    period = np.array([timeline.start]), np.array([timeline.stop])
    amounts = [total.amount for total in contained_by_band(timeline, response, edges)]
    for bins, contained in zip(_bins_of_bands(response, edges), amounts, strict=True):
        own = (own_bin >= bins.start) & (own_bin < bins.stop)
        photometer = _photometer_of(whole, response, bins, own, contained)
        if timeline.quantity == "relative_flux":  # Each band is relative to its own mean.
            mean = photometer.net_flux(*period, own.sum(keepdims=True))[0] or 1.0
            photometer = _photometer_of(whole, response, bins, own, mean * contained)
        bands.append(Band(events["time"][own], photometer))
    return bands


def band_columns(
    bands: list[Band],
    start: np.ndarray,
    stop: np.ndarray,
    counts: list[np.ndarray],
    kept: Any = 1.0,
) -> dict[str, Any]:
    """Columns with an entry for each band. Of the ``counts``, the share ``kept`` gives the flux."""
    if not bands:
        return {}
    found = [band.columns(start, stop, n, n * kept) for band, n in zip(bands, counts, strict=True)]
    name = f"band_{bands[0].photometer.timeline.quantity}"
    columns = {name + end: np.stack([row[end] for row in found], axis=1) for end in ("", "_err")}
    return {"band_counts": np.stack(counts, axis=1)} | columns
