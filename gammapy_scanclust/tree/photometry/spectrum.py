"""The photon index of each flare and of the quiet time.

A photon's odds of being the source's, at the reference flux and spectrum, are multiplied by what
a power law would change in its bin of energy. The flux is then fitted as in `core.flux_likelihood`.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from ...core.flux_likelihood import best_scale
from ...exposure.intervals import Intervals
from ...exposure.spectral_response import INDICES, SpectralResponse
from ...notes import warn
from ..columns import masked
from ..data import TreeData
from ..light_curves.unbinned import quiet_intervals

# Odds beyond these add nothing but rounding errors.
MOST_ODDS = 1e7
# No index is given for a source that is less significant than this, as a test statistic.
LEAST_TS = 9.0
# Thresholds differ between runs, so a change of flux can pass for a change of spectrum. For
# index_by_run, a run in which the flare has this many photons gets a flux of its own.
OWN_FLUX_PHOTONS = 50.0

INDEX_DESCRIPTIONS = {
    "index": "Photon index from time_min to time_max; index_flag says of what",
    "index_err": "Mean of the two errors of index",
    "index_errn": "Error of index downwards (68 %), from the profile likelihood",
    "index_errp": "Error of index upwards (68 %), from the profile likelihood",
    "index_by_run": "The index if each Cherenkov run has a flux of its own; otherwise the same",
    "index_by_run_err": "Error (68 %) of index_by_run",
    "quiet_index": "Photon index of the quiet time, the same in every row",
    "quiet_index_err": "Error (68 %) of quiet_index",
    "index_change_sigma": "Significance of the difference between index_by_run and quiet_index",
    "index_flag": (
        "ok; background, if quiet_index includes it and index is of the excess over the quiet "
        "time; flat_area, if the area is not known by energy; thresholds, if index_by_run "
        "differs by over 1 sigma and is the one to quote; few_photons; or no_energies"
    ),
}


class Index(NamedTuple):
    """A photon index, with its errors downwards and upwards."""

    value: float = np.nan
    down: float = np.nan
    up: float = np.nan

    @property
    def error(self) -> float:
        return (self.down + self.up) / 2


class _Part(NamedTuple):
    """Photons that share one flux: their cells of the response, their odds and their exposure.

    The exposure is that of `SpectralResponse.contained`, times the reference flux.
    """

    cell: np.ndarray
    odds: np.ndarray
    exposure: np.ndarray


class _Spectrum:
    """The likelihood of an index. Its errors are widened by the root of ``noise``."""

    def __init__(self, response: SpectralResponse, parts: list[_Part], noise: float = 1.0) -> None:
        self.response, self.parts, self.noise = response, parts, noise

    def cost(self, index: float) -> float:
        """Minus the log likelihood ratio to no source, at the best fluxes."""
        counts, total = self.response.power_law(index), 0.0
        ratio = (counts / self.response.weighted.clip(1e-200)).ravel()
        for cell, odds, exposure in self.parts:
            expected = np.sum(exposure * self.response.weighted)
            odds = odds * ratio[cell] * (expected / np.sum(exposure * counts))
            weight = np.minimum(odds / (1 + odds), 1 - 1e-12)
            scale = best_scale(weight, np.ones(odds.size), expected)
            total += scale * expected - np.log1p(scale * odds).sum()
        return total / self.noise

    @cached_property
    def minimum(self) -> tuple[float, float]:
        """The best index and its cost."""
        coarse = INDICES[::2]
        near = coarse[np.argmin([self.cost(index) for index in coarse])]
        bounds = max(near - 1, INDICES[0]), min(near + 1, INDICES[-1])
        best = minimize_scalar(self.cost, bounds=bounds, options={"xatol": 2e-4})
        return float(best.x), float(best.fun)

    @cached_property
    def index(self) -> Index:
        """NaN if the source is too faint, or its interval leaves the table of indices."""
        best, least = self.minimum

        def beyond(index: float) -> float:
            return np.sqrt(2 * max(self.cost(index) - least, 0.0)) - 1

        if -2 * least < LEAST_TS or min(beyond(INDICES[0]), beyond(INDICES[-1])) <= 0:
            return Index()
        low, high = (brentq(beyond, best, end, xtol=1e-5, rtol=1e-4) for end in INDICES[[0, -1]])
        return Index(best, best - low, high - best)

    def sigma_against(self, other: Index) -> float:
        """The significance of the difference from an independent measurement."""
        if np.isnan(self.index.value + other.value):
            return np.nan
        error = other.up if self.index.value > other.value else other.down
        common = minimize_scalar(
            lambda index: self.cost(index) + ((index - other.value) / error) ** 2 / 2,
            bounds=sorted([self.index.value, other.value]),
        )
        return float(np.sqrt(2 * max(common.fun - self.minimum[1], 0.0)))


class _Photons:
    """A tree's photons in the cells of its response, with their odds at the reference flux."""

    def __init__(self, tree: TreeData, response: SpectralResponse) -> None:
        self.response, self.photometer = response, tree.likelihood
        time, weight = tree.events["time"], tree.likelihood.weight
        self.bin = response.bin_of(tree.events["energy"])
        self.cell = response.epoch_of(time) * response.flux.size + self.bin
        self.is_net = tree.has_source_flux or response.background is not None
        self.odds = np.minimum(weight / (1 - weight), MOST_ODDS)
        if not self.is_net:
            self.odds[:] = MOST_ODDS
        elif not tree.has_source_flux and response.background is not None:
            self.odds *= (response.weighted / response.background.clip(1e-200)).ravel()[self.cell]

    def within(self, spans: Intervals) -> tuple[np.ndarray, np.ndarray]:
        """The photons in these times, and their exposure as `_Part` has it."""
        time, (start, stop) = self.photometer.time, spans
        parts = map(np.arange, time.searchsorted(start), time.searchsorted(stop, "right"))
        # np.unique would hash these, which for a million takes far longer than sorting.
        rows = np.sort(np.concatenate(list(parts)), kind="stable")
        exposure = self.response.contained(self.photometer.timeline, spans)
        return rows[np.diff(rows, prepend=-1) > 0], self.photometer.reference_flux * exposure

    def steady(self, spans: Intervals) -> _Spectrum:
        rows, exposure = self.within(spans)
        # A measured background blurs the index about as it does the flux.
        flux, error = self.photometer.joint_flux(spans)
        chance = self.photometer.source_chance(flux, rows)
        pull = flux * (chance @ (1 - chance)) / (chance @ chance + 1e-300)
        noise = 1 + (self.photometer.background_rel_err * pull / error) ** 2
        return _Spectrum(self.response, [_Part(self.cell[rows], self.odds[rows], exposure)], noise)

    def flare(self, span: Intervals) -> tuple[_Spectrum, _Spectrum]:
        """The flare with one flux, and with one for each epoch."""
        rows, exposure = self.within(span)
        whole = _Spectrum(self.response, [_Part(self.cell[rows], self.odds[rows], exposure)])
        is_observed = exposure.any(axis=1)
        if np.count_nonzero(is_observed) == 1:
            return whole, whole
        epoch = self.cell[rows] // self.response.flux.size
        chance = self.photometer.source_chance(self.photometer.joint_flux(span)[0], rows)
        is_bright = np.bincount(epoch, chance**2, len(exposure)) >= OWN_FLUX_PHOTONS
        group = np.where(is_bright, np.arange(len(exposure)), -1)
        parts = [
            _Part(self.cell[own], self.odds[own], exposure * (group == g)[:, None])
            for g in np.unique(group[is_observed])
            for own in [rows[group[epoch] == g]]
        ]
        return whole, _Spectrum(self.response, parts)

    def excess(self, span: Intervals, quiet: tuple[np.ndarray, np.ndarray]) -> _Spectrum:
        """The flare above all that is steady, which the ``quiet`` photons measure."""
        (rows, exposure), shares = self.within(span), self.response.weighted
        # What the reference flux gives in the flare's time, and in each bin in the quiet time.
        expected, usual = np.sum(exposure * shares), np.sum(quiet[1] * shares, axis=0).clip(1e-200)
        # Two events more, which follow the model, leave no bin empty.
        steady = np.bincount(self.bin[quiet[0]], minlength=usual.size) + 2 * usual / usual.sum()
        odds = (usual / steady)[self.bin[rows]]
        scale = best_scale(odds / (1 + odds), np.ones(odds.size), expected)
        chance = scale * odds / (1 + scale * odds)
        steady_share = chance**2 @ (1 - chance) / (chance @ chance + 1e-300)
        noise = 1 + steady_share * expected / usual.sum()
        return _Spectrum(self.response, [_Part(self.cell[rows], odds, exposure)], noise)


def _flag(words: list[str], index: Index, by_run: Index) -> str:
    if np.isnan(index.value) and "no_energies" not in words:
        return "few_photons"
    return (
        " ".join(words + ["thresholds"] * bool(abs(index.value - by_run.value) > by_run.error))
        or "ok"
    )


def index_columns(tree: TreeData, flares: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
    """The columns for the clusters ``flares``, and the metadata for the quiet time."""
    quiet, words, change = Index(), ["no_energies"], np.full(flares.size, np.nan)
    found, by_run = [Index()] * flares.size, [Index()] * flares.size
    if tree.response is not None and tree.clusters["counts"][0]:
        if tree.response.by_view is not None and tree.in_time().joined.size:
            warn(
                "this tree was stored with a shortened exposure, which keeps only a sample of the "
                "source's angles, so its indices may differ by a part of their error from those of "
                "the search; run the estimator again to get them exactly"
            )
        photons, quiet_times = _Photons(tree, tree.response), quiet_intervals(tree)[:2]
        quiet, quiet_photons = photons.steady(quiet_times).index, photons.within(quiet_times)
        words = ["background"] * (not photons.is_net) + ["flat_area"] * (not tree.record.knows_area)
        for i, flare in enumerate(flares):
            span = tree.clusters["time_min"][[flare]], tree.clusters["time_max"][[flare]]
            if photons.is_net:
                whole, apart = photons.flare(span)
            else:
                whole = apart = photons.excess(span, quiet_photons)
            found[i], by_run[i], change[i] = whole.index, apart.index, apart.sigma_against(quiet)

    numbers = {
        "index": [index.value for index in found],
        "index_err": [index.error for index in found],
        "index_errn": [index.down for index in found],
        "index_errp": [index.up for index in found],
        "index_by_run": [index.value for index in by_run],
        "index_by_run_err": [index.error for index in by_run],
        "quiet_index": [quiet.value] * flares.size,
        "quiet_index_err": [quiet.error] * flares.size,
        "index_change_sigma": change.tolist(),
    }
    columns: dict[str, Any] = {name: masked(values, None) for name, values in numbers.items()}
    columns["index_flag"] = np.array(
        [_flag(words, *pair) for pair in zip(found, by_run, strict=True)], "U20"
    )
    meta: dict[str, Any] = {"quiet_index_flag": _flag(words, quiet, quiet)}
    if np.isfinite(quiet.value):
        meta |= {"quiet_index": float(quiet.value), "quiet_index_err": float(quiet.error)}
    return columns, meta
