"""What each run gives for one source, and the timeline that the runs make together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...exposure.amounts import Amounts
from ...exposure.clock import Clock
from ...exposure.intervals import Intervals, RunningTotal
from ...exposure.timeline import Timeline
from ...notes import warn
from ...selection.aperture import Aperture, Photons
from ...selection.epochs import Epoch
from .background import RunBackground, background_spectrum, in_bands, steady_shares
from .run import Run, RunResponse

# A wrong spectral model earns a warning if it moves one run's flux against another's by this
# factor, and the source has this many counts and sigma to measure its spectrum. These conventions
# change no number.
BIAS_TO_WARN = 1.3
LEAST_EXCESS_TO_WARN = 200
LEAST_SIGMA_TO_WARN = 10


@dataclass(frozen=True, eq=False)
class RunPart:
    """One run's photons in and around the aperture, with its response and its background."""

    run: Run
    aperture: Aperture
    # Their ``row`` counts through the events of all runs, as does that of the background.
    photons: Photons
    response: RunResponse
    # As ``response.area``, for the photons that fall inside the aperture.
    contained_area: np.ndarray
    # None if no background is measured.
    background: RunBackground | None

    @property
    def off(self) -> RunBackground:
        """The background, for the steps that cannot do without one."""
        if self.background is None:
            raise ValueError(f"the background of {self.run.name} was not measured")
        return self.background

    @property
    def intervals(self) -> Intervals:
        """The good time, in the background's bins if there are any."""
        return self.run.gti if self.background is None else self.background.intervals

    @property
    def seconds(self) -> np.ndarray:
        """The length of each of the `intervals`."""
        start, stop = self.intervals
        return stop - start

    @property
    def exposure(self) -> np.ndarray:
        """The exposure in cm2 s in each of the `intervals`."""
        return self.response.area.sum() * self.seconds

    @property
    def contained(self) -> np.ndarray:
        """The exposure times the containment, in cm2 s, in each of the `intervals`."""
        return self.contained_area.sum() * self.seconds

    def epoch(self) -> Epoch:
        """The run's response by energy, from which the tree's spectral response is made."""
        spectrum = None
        if self.background is not None:
            spectrum = background_spectrum(self.background, self.aperture)
        band, energy_true = self.aperture.energy_range, self.response.energy_true
        return Epoch(self.run.start, band, energy_true, self.contained_area, spectrum)

    def predicted_counts(self, bands: np.ndarray) -> np.ndarray:
        """The counts of a source of unit flux between the edges ``bands``, which are in MeV."""
        rates = self.contained_area.sum(axis=0)
        return self.run.duration * in_bands(rates, self.aperture.energy_range, bands)

    def excess_counts(self, bands: np.ndarray) -> np.ndarray:
        """The counts in the aperture less the background, between the edges ``bands``."""
        on = np.histogram(self.photons["energy"][self.photons["inside"]], bands)[0]
        return on - np.histogram(self.off.energy, bands, weights=self.off.weight)[0]

    def spread_evenly(self, amount: float) -> np.ndarray:
        """An ``amount`` shared out between the `intervals` by their length."""
        return amount * self.seconds / self.seconds.sum()


class SteadySky(NamedTuple):
    """What a steady sky puts into the aperture, in each interval of one run.

    The background and its error are counts, or else sums of weights. ``source_share`` is the share
    of the source's total over all runs.
    """

    background: np.ndarray
    background_err: np.ndarray
    source_share: np.ndarray


def steady_sky_in_counts(parts: list[RunPart], bands: np.ndarray) -> list[SteadySky]:
    """For each run, its background and its share of a steady source with the measured spectrum."""
    predicted = np.array([part.predicted_counts(bands) for part in parts])
    excess = np.array([part.excess_counts(bands) for part in parts])
    shares = steady_shares(predicted, excess)
    background = sum(part.off.counts.sum() for part in parts)
    if excess.sum() > max(LEAST_EXCESS_TO_WARN, LEAST_SIGMA_TO_WARN * np.sqrt(background)):
        _warn_if_biased(shares, predicted.sum(axis=1))
    return [
        SteadySky(part.off.counts, part.off.counts_err, part.spread_evenly(share))
        for part, share in zip(parts, shares, strict=True)
    ]


def _warn_if_biased(shares: np.ndarray, predicted: np.ndarray) -> None:
    """Warn if the runs' measured ``shares`` are out of proportion to their ``predicted`` counts."""
    bias = shares[predicted > 0] / predicted[predicted > 0]
    if bias.max() > BIAS_TO_WARN * bias.min():
        warn(
            "the photons' spectrum is not that of spectral_model, which biases the flux of one "
            f"run against another by a factor of up to {bias.max() / bias.min():.1f}; the search "
            "allows for this, but for fluxes set spectral_model"
        )


def joined_exposure(intervals: Sequence[Intervals], exposure: Sequence[np.ndarray]) -> RunningTotal:
    """The ``exposure`` of all runs, in those of their ``intervals`` that have any."""
    start, stop = np.concatenate(intervals, axis=1)
    return RunningTotal(start, stop, np.concatenate(exposure)).positive()


def joined_timeline(
    clock: Clock,
    parts: list[RunPart],
    in_counts: list[SteadySky] | None,
    in_weights: list[SteadySky] | None,
) -> Timeline:
    """The runs one after another, with their steady sky in counts and in weights, where known."""
    by_run = [part.exposure for part in parts]
    exposure = joined_exposure([part.intervals for part in parts], by_run)
    has_exposure = np.concatenate(by_run) > 0

    def running_total(amounts: list[np.ndarray]) -> RunningTotal:
        return exposure.with_amount(np.concatenate(amounts)[has_exposure])

    def amounts_of(skies: list[SteadySky]) -> Amounts:
        return Amounts(
            background=running_total([sky.background for sky in skies]),
            background_err=running_total([sky.background_err for sky in skies]),
            steady=running_total([sky.source_share for sky in skies]),
        )

    contained = running_total([part.contained for part in parts])
    amounts = replace(
        Amounts() if in_counts is None else amounts_of(in_counts),
        contained=contained,
        in_weights=None if in_weights is None else amounts_of(in_weights),
    )
    return Timeline(
        clock,
        exposure,
        containment=float(contained.amount.sum() / exposure.total),
        amounts=amounts,
        background_breaks=np.array([part.intervals[0][0] for part in parts[1:]]),
    )
