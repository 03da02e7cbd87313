"""The likelihood of a group of flares, in the stretch of time around them."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import chdtrc

from ...core.flare_likelihood import (
    DECAY,
    HEIGHT,
    N_PARAMETERS,
    PEAK,
    RISE,
    Sampling,
    cost_and_slope,
    flux_and_slopes,
)
from ...core.flux_likelihood import best_scale
from ...core.ticks import in_cells, rounding_noise
from ...exposure.timeline import Timeline
from ..data import TreeData, once
from ..search import cells_of
from .minimiser import Point, minimise
from .profiles import Profile

# Knots lie this share of their distance from a peak apart, and no closer than that share of its
# shorter time scale or of so many spacings of its photons.
KNOT_STEP, LEAST_SPACINGS = 0.06, 3.0
EVEN_KNOTS = 65
# The exposure between two knots is read at so many times.
READINGS = 16
# Beyond its range a parameter meets a wall of this softness, in units of its typical change.
SOFTNESS = 0.02
# The test of the fit covers the flare above this share of its height, in bins of at least so many
# effective photons.
TESTED_LEVEL, LEAST_IN_BIN = 0.05, 8
# Its bins can be shorter than the steps between the knots, which are therefore divided.
FINER = 8


class Flares(NamedTuple):
    """For each flare, a row of parameters, the ends of their ranges, and its photons' spacing.

    Times are seconds, and fluxes are in units of the likelihood's reference flux.
    """

    parameters: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    spacing: np.ndarray


def knots_around(
    peaks: np.ndarray, scales: np.ndarray, start: float, stop: float, step: float = KNOT_STEP
) -> np.ndarray:
    """Times from start to stop that are close together near each peak."""
    parts = [np.linspace(start, stop, EVEN_KNOTS)]
    for peak, scale in zip(peaks, scales, strict=True):
        ends = np.arcsinh((np.array([start, stop]) - peak) / scale)
        parts.append(peak + scale * np.sinh(np.arange(ends[0], ends[1], step)[1:]))
    return np.unique(np.concatenate(parts).clip(start, stop))


def exposure_of_knots(timeline: Timeline, knots: np.ndarray) -> np.ndarray:
    """The weights that integrate, over the exposure, a flux that is linear between the knots."""
    times = knots[:-1, None] + np.diff(knots)[:, None] * (np.arange(READINGS) + 0.5) / READINGS
    mean_gathered = timeline.contained(knots[0], times).mean(axis=1)
    whole = timeline.contained(knots[0], knots[-1])
    return np.diff(mean_gathered, prepend=0.0, append=whole).clip(0)


@once
def _untied_times(tree: TreeData) -> np.ndarray:
    """The events, with those of one tick or one bin of the exposure spread evenly over it."""
    time, timeline, tick = tree.events["time"], tree.in_time(), tree.record.tick
    if not (tick or timeline.resolution):
        return time
    early, late = cells_of(time, timeline, tick)
    return in_cells(early, late, np.diff(early) <= rounding_noise(time)).x


class Window:
    """The cost of the flares ``members`` and a steady level, between ``start`` and ``stop``."""

    def __init__(
        self, tree: TreeData, profile: Profile, flares: Flares, members: slice, span: np.ndarray
    ) -> None:
        self.profile = profile
        self.photometer = photometer = tree.likelihood
        own, spacing = flares.parameters[members], flares.spacing[members]
        scales = np.maximum(np.exp(own[:, [RISE, DECAY]].min(axis=1)), LEAST_SPACINGS * spacing)
        knots = knots_around(own[:, PEAK], scales, *span)
        time = _untied_times(tree)
        events = slice(time.searchsorted(span[0]), time.searchsorted(span[1], "right"))
        self.time = time[events]
        before = (knots.searchsorted(self.time, "right") - 1).clip(0, knots.size - 2)
        self.data = Sampling(
            knots,
            photometer.reference_flux * exposure_of_knots(photometer.timeline, knots),
            before,
            (self.time - knots[before]) / np.diff(knots)[before],
            photometer.weight[events],
        )
        # A field's count has noise of its own, which widens every error by the root of this.
        ids = tree.peak_ids[members]
        edges = (tree.clusters[name][ids] for name in ("time_min", "time_max"))
        self.noise = 1 + float(
            np.max(photometer.field_count_variance(*edges) * tree.effective_counts[ids])
        )

        root_of_height = np.exp(own[:, HEIGHT].max() / 2)
        typical = np.ones(own.shape)
        typical[:, PEAK] = np.exp(own[:, [RISE, DECAY]]).sum(axis=1).clip(spacing)
        self.typical = np.append(root_of_height, typical)
        self.lowest = np.append(-1e3 * root_of_height, flares.lowest[members])
        self.highest = np.append(1e3 * root_of_height, flares.highest[members])

    def flux(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flux at the knots, and its derivatives."""
        return flux_and_slopes(parameters, self.profile.is_pulse, self.data.knots)

    def cost(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus log L, and its gradient."""
        within = np.minimum(np.maximum(parameters, self.lowest), self.highest)
        flux, slopes = self.flux(within)
        value, slope = cost_and_slope(flux, self.data)
        gradient = slopes @ slope
        beyond = parameters - within
        if beyond.any():
            # The slope dies away within the wall, which so has no kink and cannot be run through.
            softness = SOFTNESS * self.typical
            depth = beyond / softness
            value += gradient @ (softness * np.tanh(depth)) + depth @ depth / 2
            gradient = gradient * (1 - np.tanh(depth) ** 2) + depth / softness
        return value / self.noise, gradient / self.noise

    def _flux_of_photons(self, flux: np.ndarray) -> np.ndarray:
        return np.interp(self.time, self.data.knots, flux)

    def curvature(self, parameters: np.ndarray) -> np.ndarray:
        """The Fisher information, with enough added that no direction is flat."""
        data = self.data
        flux, slopes = self.flux(parameters.clip(self.lowest, self.highest))
        squared = (data.weight / (1 - data.weight + data.weight * self._flux_of_photons(flux))) ** 2
        at_knots = np.bincount(data.before + (data.along > 0.5), squared, flux.size)
        information = (slopes * at_knots) @ slopes.T
        information[0, 0] += 2 * abs(cost_and_slope(flux, data)[1].sum())
        return information / self.noise + np.diag(self.typical**-2)

    def fit(self, start: np.ndarray) -> Point:
        """The minimum that lies downhill of ``start``."""
        point = Point(start, np.inf)
        for _ in range(4):  # The curvature at the start may be far from that at the minimum.
            last, point = (
                point,
                minimise(self.cost, point.parameters, self.curvature(point.parameters)),
            )
            if point.cost > last.cost - 0.01:
                break
        within = point.parameters.clip(self.lowest, self.highest)
        return Point(within, self.cost(within)[0])

    def goodness(self, parameters: np.ndarray, member: int) -> tuple[float, int, float]:
        """The chi-square, degrees of freedom and p-value of the fit to one of the flares.

        The flare is cut into bins of equal expected counts. The statistic sums the likelihood
        ratios of a free factor on the model in each.
        """
        data, own = self.data, parameters[1:].reshape(-1, N_PARAMETERS)[member]
        knots = np.interp(
            np.arange(0, data.knots.size - 0.99, 1 / FINER), np.arange(data.knots.size), data.knots
        )
        flux = flux_and_slopes(parameters, self.profile.is_pulse, knots)[0]
        height = self.profile.flux(own[None], knots)
        if (high := np.flatnonzero(height > TESTED_LEVEL * height.max())).size < 3:
            return np.nan, 0, np.nan
        # The model's counts up to each knot, and up to each photon.
        exposure, at_photons = (
            self.photometer.timeline.contained(knots[0], t) for t in (knots, self.time)
        )
        gathered = self.photometer.reference_flux * cumulative_trapezoid(flux, exposure, initial=0)
        source = data.weight * np.interp(self.time, knots, flux)
        chance, place = (
            source / (source + 1 - data.weight),
            np.interp(at_photons, exposure, gathered),
        )
        ends = gathered[high[[0, -1]]]
        effective = np.sum(chance[slice(*place.searchsorted(ends))] ** 2)
        n_bins = int(min(effective / LEAST_IN_BIN, 2 * effective**0.4))
        if n_bins <= N_PARAMETERS:
            return np.nan, 0, np.nan
        cuts, in_bin = (
            place.searchsorted(np.linspace(ends[0], ends[1], n_bins + 1)),
            np.ptp(ends) / n_bins,
        )
        statistic = 0.0
        for weight in np.split(chance.clip(None, 1 - 1e-9), cuts)[1:-1]:
            change = best_scale(weight, np.ones(weight.size), in_bin) - 1
            statistic += 2 * (np.log1p(weight * change).sum() - change * in_bin) / self.noise
        return statistic, n_bins - N_PARAMETERS, float(chdtrc(n_bins - N_PARAMETERS, statistic))
