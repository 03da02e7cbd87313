"""The flux of intervals of seconds, from the counts in them."""

from typing import Any, ClassVar

import numpy as np

from ...exposure.timeline import Timeline
from ..light_curves.slivers import Segments


def _poisson_variance(counts: Any, background: Any) -> Any:
    """The variance of ``counts``, which is their mean.

    No source takes photons away, so that mean is at least the ``background``, however few came.
    """
    return np.maximum(counts, background)


class Photometer:
    """Counts over the contained exposure: the paper's aperture photometry.

    For a cluster, whose edges lie on its own events, the counts to give are one less than it has.
    """

    #: The descriptions of columns that differ from the usual ones.
    descriptions: ClassVar[dict[str, str]] = {}

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline

    @property
    def is_net(self) -> bool:
        """Whether `net_flux` is free of background."""
        return self.timeline.has_background

    @property
    def net_column(self) -> str:
        """The column that holds `net_flux`."""
        return "net_" * self.is_net + self.timeline.quantity

    def net_flux(self, start: np.ndarray, stop: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The flux or rate, less the background where that is known."""
        timeline = self.timeline
        return (counts - timeline.background(start, stop)) / timeline.contained(start, stop)

    def counting_error(self, start: np.ndarray, stop: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The error of `net_flux`, without that of the background's level."""
        variance = _poisson_variance(counts, self.timeline.background(start, stop))
        return np.sqrt(variance) / self.timeline.contained(start, stop)

    def joint_flux(self, segments: Segments) -> tuple[float, float]:
        """The net flux of all the ``segments`` together, and its counting error."""
        start, stop, counts = segments
        contained = self.timeline.contained(start, stop).sum()
        total, background = counts.sum(), self.timeline.background(start, stop).sum()
        error = np.sqrt(_poisson_variance(total, background))
        return float((total - background) / contained), float(error / contained)

    def effective_counts(self, start: Any, stop: Any, counts: Any) -> np.ndarray:
        """The number of equal events that would hold as much information."""
        return counts

    def field_count_variance(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """The relative variance of an exposure that is a count of field events; else zero."""
        each, exposure = self.timeline.field_event, self.timeline.exposure
        own = exposure.between(start, stop)
        return (
            each * (1 - own / exposure.total).clip(0) / (own + each)
            if each
            else np.zeros(own.shape)
        )

    def _time_columns(self, start: np.ndarray, stop: np.ndarray) -> dict[str, Any]:
        timeline = self.timeline
        return {
            "time_min": timeline.clock.time(start),
            "time_max": timeline.clock.time(stop),
            "exposure": timeline.exposure.between(start, stop) * timeline.unit,
        }

    def columns(
        self, start: np.ndarray, stop: np.ndarray, counts: np.ndarray, gaps: np.ndarray
    ) -> dict[str, Any]:
        """The time, exposure and flux columns. ``gaps`` are the counts that give the flux."""
        timeline, name = self.timeline, self.timeline.quantity
        contained = timeline.contained(start, stop) * timeline.unit
        # An empty interval has the error of one photon.
        at_least_one, of_clock = (
            np.maximum(gaps, 1),
            gaps**2 * self.field_count_variance(start, stop),
        )
        variance = at_least_one + of_clock
        columns = self._time_columns(start, stop)
        columns |= {name: gaps / contained, f"{name}_err": np.sqrt(variance) / contained}
        if timeline.has_background:
            background = timeline.background(start, stop)
            error = timeline.background_err(start, stop)
            columns["background"], columns["background_err"] = background, error
            columns["excess"] = counts - background
            columns[f"net_{name}"] = (gaps - background) / contained
            variance = _poisson_variance(at_least_one, background) + of_clock + error**2
            columns[f"net_{name}_err"] = np.sqrt(variance) / contained
        return columns
