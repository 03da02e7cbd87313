"""Weighted fluxes take all but the source to be steady. These checks say where that fails."""

import numpy as np

from ...core.search import Settings
from ...exposure.timeline import Timeline
from ...notes import warn
from ..search import search_in_time

# A change is reported if it is this significant, and moves a flux by more than this share.
LEAST_TS, LEAST_BIAS = 25.0, 0.2
NEIGHBOUR_SEARCH = Settings(4.0, 50)
STEPS = 100


def _joint_fit(
    own: np.ndarray, other: np.ndarray, expected: np.ndarray, frees_other: bool
) -> tuple[np.ndarray, float]:
    """The scales of the source and of another part of the model, and the log likelihood.

    ``own`` and ``other`` are each event's chances of being from either, at scales of 1.
    """
    chances, scales = np.column_stack([own, other]), np.ones(2)
    rest = (1 - own - other).clip(1e-12)
    for _ in range(STEPS):
        scales *= (1 / (rest + chances @ scales)) @ chances / expected
        scales[1] = scales[1] if frees_other else 1.0
    return scales, float(np.log(rest + chances @ scales).sum() - expected @ scales)


class _Period:
    """A tree's events with their weights, and its exposure."""

    def __init__(self, time: np.ndarray, weight: np.ndarray, timeline: Timeline, flux: float):
        self.time, self.weight, self.timeline = time, weight, timeline
        self.source = flux * float(timeline.contained(timeline.start, timeline.stop))

    def change(self, other: np.ndarray, start: float, stop: float) -> tuple[float, float, float]:
        """In an interval: the scale of ``other``, and the source's with it held and with it free.

        The first is 1 unless the change is significant.
        """
        own = slice(self.time.searchsorted(start), self.time.searchsorted(stop, "right"))
        share = self.timeline.exposure.between(start, stop) / self.timeline.exposure.total
        expected = (share * np.array([self.source, other.sum()])).clip(1e-300)
        (held, before), (free, after) = (
            _joint_fit(self.weight[own], other[own], expected, frees) for frees in (False, True)
        )
        return free[1] if 2 * (after - before) > LEAST_TS else 1.0, held[0], free[0]


def check_others_are_steady(
    events: dict[str, np.ndarray],
    clusters: dict[str, np.ndarray],
    timeline: Timeline,
    reference_flux: float,
    neighbours: dict[str, np.ndarray],
) -> None:
    """Warn of a peak whose flux is not all the source's, and of a neighbour that flares.

    ``neighbours`` has, by name, each event's chance of being that neighbour's.
    """
    if timeline.has_expected_counts:  # The background was measured run by run.
        return
    time, weight, describe = events["time"], events["weight"], timeline.clock.describe
    period = _Period(time, weight, timeline, reference_flux)
    for peak in np.flatnonzero(clusters["is_peak"]):
        span = clusters["time_min"][peak], clusters["time_max"][peak]
        rise, held, free = period.change(1 - weight, *span)
        if rise > 1 and free < (1 - LEAST_BIAS) * held:
            warn(
                f"in the peak at {describe(*span)}, the photons that are not the source's are "
                f"{rise:.3g} times as many as usual. If that is allowed for, the flux is "
                f"{free / held:.0%} of what the tables give; run the confusion check"
            )
    for name, chance in neighbours.items():
        kept = chance > 0
        counts = events["field_count"][kept] if "field_count" in events else None
        found = search_in_time(time[kept], timeline, 0.0, NEIGHBOUR_SEARCH, chance[kept], counts)[0]
        for peak in np.flatnonzero(found["is_peak"]):
            span = found["time_min"][peak], found["time_max"][peak]
            if period.change(chance, *span)[0] > 1:
                warn(
                    f"the neighbour {name} flares in {describe(*span)}, but is subtracted at its "
                    "mean flux. So the source's flux is too high then, and too low at other "
                    "times; measure those apart with time_range"
                )
                break
