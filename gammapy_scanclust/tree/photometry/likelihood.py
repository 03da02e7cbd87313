"""The source's own flux in intervals of seconds, from the weighted likelihood."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ...core.flux_likelihood import best_scale, fit_scale, scale_limit
from ...exposure.intervals import Intervals
from ...exposure.timeline import Timeline
from ..light_curves.slivers import Segments
from .counting import Photometer
from .weight_counts import EVENTS_IN_BLOCK, WeightCounts

# A weight of exactly 1 would say that there is no background, and make every TS infinite.
MOST_WEIGHT = 1 - 1e-9
# The events of a longer interval are taken in bins of weight.
MOST_SINGLE_EVENTS = 2000


def _fit(weight: np.ndarray, share: np.ndarray, expected: float) -> tuple[float, ...]:
    """`fit_scale`, with an error of at least one photon, as plain counts have.

    With no photon, log L falls by a half at half a photon. A source that gives two on average
    would then be four errors away, though it gives none once in seven times.
    """
    scale, error, ts, pull = fit_scale(weight, share, expected)
    return scale, max(error, 1 / expected), ts, pull


class LikelihoodPhotometer(Photometer):
    """For weights that are each event's chance of being the source's, at ``reference_flux``.

    The events of an interval are found by their time, so ``counts`` is not used. An event on an
    edge counts half, which is the weighted form of taking one less than a cluster's counts.
    ``background_rel_err`` is the relative error of the background in the whole period.
    """

    descriptions: ClassVar[dict[str, str]] = {
        f"{prefix}{name}{ending}": f"{error} {name} of the source alone, by weighted likelihood"
        for prefix in ("", "net_")
        for name in ("flux", "rate", "relative_flux")
        for ending, error in (("", "The"), ("_err", "Error of the"))
    }

    def __init__(
        self,
        timeline: Timeline,
        time: np.ndarray,
        weight: np.ndarray,
        reference_flux: float,
        background_rel_err: float,
    ) -> None:
        super().__init__(timeline)
        self.time, self.weight = time, np.minimum(weight, MOST_WEIGHT)
        self.reference_flux, self.background_rel_err = reference_flux, background_rel_err
        self._last_fits = b"", np.empty((4, 0))

    @property
    def is_net(self) -> bool:
        return True

    def _terms(self, start: Any, stop: Any) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """The arguments of the likelihood, for each interval."""
        start, stop = np.atleast_1d(start, stop)
        expected = (self.reference_flux * self.timeline.contained(start, stop)).clip(1e-300)
        first, inner_first, inner_end, end = (
            self.time.searchsorted(edge, side)
            for edge in (start, stop)
            for side in ("left", "right")
        )
        for k in range(start.size):
            inner, weight = (
                slice(inner_first[k] - first[k], inner_end[k] - first[k]),
                self.weight[first[k] : end[k]],
            )
            if (
                weight.size <= MOST_SINGLE_EVENTS
                or inner_end[k] - inner_first[k] < 2 * EVENTS_IN_BLOCK
            ):
                share = np.full(weight.size, 0.5)
                share[inner] = 1.0
            else:
                begin, after, counts = self._counts.whole_blocks(inner_first[k], inner_end[k])
                weight = np.concatenate(
                    [
                        self.weight[first[k] : begin],
                        self._counts.weight,
                        self.weight[after : end[k]],
                    ]
                )
                share = np.full(weight.size, 0.5)
                share[inner.start : weight.size - (end[k] - inner_end[k])] = 1.0
                share[begin - first[k] :][: counts.size] = counts
            yield weight, share, expected[k]

    @cached_property
    def _counts(self) -> WeightCounts:
        return WeightCounts(self.weight)

    def _fits(self, start: Any, stop: Any) -> np.ndarray:
        """The rows of `fit_scale`. Several columns of one table come from the same fits."""
        key, last = np.array([start, stop], float).tobytes(), self._last_fits
        if last[0] != key:
            fits = np.reshape([_fit(*terms) for terms in self._terms(start, stop)], (-1, 4)).T
            self._last_fits = last = key, fits
        return last[1]

    def net_flux(self, start: np.ndarray, stop: np.ndarray, counts: np.ndarray) -> np.ndarray:
        if (last := self._last_fits)[0] == np.array([start, stop], float).tobytes():
            return self.reference_flux * last[1][0]
        return self.reference_flux * np.array([best_scale(*t) for t in self._terms(start, stop)])

    def counting_error(self, start: np.ndarray, stop: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return self.reference_flux * self._fits(start, stop)[1]

    def limits(self, start: Any, stop: Any, n_sigma: float) -> tuple[np.ndarray, np.ndarray]:
        """The upper limit on the flux of each interval, and its test statistic."""
        scales = [scale_limit(*terms, n_sigma) for terms in self._terms(start, stop)]
        return self.reference_flux * np.array(scales), self._fits(start, stop)[2]

    def joint_flux(self, segments: Segments | Intervals) -> tuple[float, float]:
        weights, shares, expected = zip(*self._terms(*segments[:2]), strict=True)
        scale, error, *_ = _fit(np.concatenate(weights), np.concatenate(shares), sum(expected))
        return self.reference_flux * scale, self.reference_flux * error

    def effective_counts(self, start: Any, stop: Any, counts: Any) -> np.ndarray:
        start, stop = np.atleast_1d(start, stop)
        before, typical = self._summed_weight
        begin, end = (
            before[self.time.searchsorted(edge, "left")]
            + before[self.time.searchsorted(edge, "right")]
            for edge in (start, stop)
        )
        return (end - begin) / 2 / typical

    @cached_property
    def _summed_weight(self) -> tuple[np.ndarray, float]:
        """The weight before each event, and that of the events that hold the information."""
        typical = self.weight @ self.weight / self.weight.sum() if self.weight.size else 1.0
        return np.append(0.0, np.cumsum(self.weight)), float(typical)

    def source_chance(self, flux: float, events: Any = slice(None)) -> np.ndarray:
        """The chance that each of the ``events`` is the source's, if that has this ``flux``."""
        source = self.weight[events] * flux / self.reference_flux
        return source / (source + 1 - self.weight[events])

    def columns(
        self, start: np.ndarray, stop: np.ndarray, counts: np.ndarray, gaps: np.ndarray
    ) -> dict[str, Any]:
        scale, error, ts, pull = self._fits(start, stop)
        # Each of several measurements of the background is less precise than their sum.
        breaks = self.timeline.background_breaks
        measurements = 1 + breaks.searchsorted(stop) - breaks.searchsorted(start, "right")
        shift = pull * self.background_rel_err * np.sqrt((breaks.size + 1) / measurements.clip(1))
        shift = np.hypot(shift, scale * np.sqrt(self.field_count_variance(start, stop)))
        unit, name = self.reference_flux / self.timeline.unit, self.timeline.quantity
        columns = self._time_columns(start, stop)
        for prefix in ("", "net_"):
            columns[f"{prefix}{name}"] = scale * unit
            columns[f"{prefix}{name}_err"] = np.hypot(error, shift) * unit
        return columns | {"ts": ts}


def likelihood_of(photometer: Photometer, time: np.ndarray) -> LikelihoodPhotometer:
    """The same measurement by likelihood. An event's chance follows from any known background."""
    if isinstance(photometer, LikelihoodPhotometer):
        return photometer
    timeline = photometer.timeline
    period = np.array([timeline.start]), np.array([timeline.stop])
    flux = max(time.size, 1) / max(float(timeline.contained(*period)[0]), 1e-300)
    weight, error = np.ones(time.size), 0.0
    if timeline.has_background and (level := timeline.background(*period)[0]) > 0:
        own = timeline.exposure.index(time)
        source = flux * timeline.contained_amount[own]
        weight = source / (source + timeline.background_amount[own]).clip(1e-300)
        error = timeline.background_err(*period)[0] / level
    return LikelihoodPhotometer(timeline, time, weight, flux, error)
