"""Which flares may be the Sun's or the Moon's, and the column that cautions of them."""

import numpy as np

from ...core.methods import method_for
from ...core.probability import to_sigma
from ...core.ticks import FIELD_STEP
from ...exposure import intervals, solar_system
from ...exposure.intervals import Intervals
from ..data import TreeData, once
from ..light_curves.unbinned import branches
from .systematics import within_systematics


def passages(tree: TreeData) -> dict[str, Intervals]:
    """The times when each body is in or near the aperture, for those that ever are."""
    aperture, events = tree.record.aperture, tree.events
    is_bright = solar_system.are_bright(tree.record.energy_range_mev)
    if not (is_bright and aperture and events["time"].size):
        return {}
    timeline, centre = tree.in_time(), aperture.centre
    r68 = aperture.extent_deg or centre.separation(events["ra"], events["dec"]).max()
    period = timeline.start, timeline.stop
    times = {
        b: solar_system.times_near(b, centre, r68, timeline.clock, period)
        for b in solar_system.BODIES
    }
    return {body: near for body, near in times.items() if near[0].size}


class _Without:
    """A tree's events and exposure, less those of some times."""

    def __init__(self, tree: TreeData, near: Intervals) -> None:
        self.tree, timeline = tree, tree.in_time()
        self.is_near = intervals.contains(near, tree.events["time"])
        self.weights = np.ones(self.is_near.size) if tree.weights is None else tree.weights
        self.kept_before = np.append(0, np.cumsum(~self.is_near))
        self.method = method_for(int(self.kept_before[-1]), self.weights[~self.is_near])
        start, stop = tree.clusters["time_min"], tree.clusters["time_max"]
        self.whole = timeline.domain.between(start, stop)
        # The domain of the passages that ended before a time, and of any that is under way.
        passed, domain = np.append(0.0, np.cumsum(timeline.domain.between(*near))), timeline.domain

        def gathered(time: np.ndarray) -> np.ndarray:
            k = np.maximum(near[0].searchsorted(time, "right") - 1, 0)
            return passed[k] + domain.between(near[0][k], time.clip(near[0][k], near[1][k]))

        self.near = gathered(stop) - gathered(start)

    def _events(self, cluster: int) -> tuple[int, int]:
        own = self.tree.event_slice(cluster)
        return int(self.kept_before[own.start]), int(self.kept_before[own.stop]) - 1

    def _length(self, cluster: int) -> float:
        first, last = self._events(cluster)
        widening = FIELD_STEP * self.tree.in_time().field_event * (last - first + 1)
        return float(self.whole[cluster] - self.near[cluster] + widening)

    def sigma(self, cluster: int, base: int) -> float:
        """The significance of what is left of a cluster, against what is left of ``base``."""
        own, parent = self._events(cluster), self._events(base)
        if own[1] <= own[0] or not 0 < self._length(cluster) < self._length(base):
            return 0.0
        log_p = self.method.log_scan_probability(
            own, parent, self._length(cluster) / self._length(base)
        )
        return (
            float(to_sigma(self.method.log_false_alarm(log_p, parent, self.tree.record.n_tol)))
            if log_p
            else 0.0
        )

    def is_brighter_when_near(self, cluster: int) -> bool:
        """Whether the times left out hold more than their share of a cluster, by 1 sigma."""
        own, share = self.tree.event_slice(cluster), self.near[cluster] / self.whole[cluster]
        weights = self.weights[own]
        return bool(
            weights @ (self.is_near[own] - share)
            > np.linalg.norm(weights) * np.sqrt(max(share * (1 - share), 0))
        )


def _rests_on(rest: _Without, branch: np.ndarray) -> bool:
    if rest.near[branch[0]] > 0.5 * rest.whole[branch[0]]:
        return True
    if not any(rest.near[i] > 0 and rest.is_brighter_when_near(i) for i in branch):
        return False
    base = rest.tree.clusters["parent"][branch[-1]]
    return all(rest.sigma(i, base) < rest.tree.record.settings.n_sigma for i in branch)


@once
def cautions(tree: TreeData) -> list[list[str]]:
    """For each peak, the bodies on whose passage it rests.

    That is so if most of the peak's exposure came while the body was near. It is also so if the
    flare is brighter in those times, and is not significant without them.
    """
    if tree.timeline is None or len(tree) == 1:
        return [[] for _ in tree.peak_ids]
    rests = {body: _Without(tree, near) for body, near in passages(tree).items()}
    return [[body for body, rest in rests.items() if _rests_on(rest, b)] for b in branches(tree)]


def caution_column(tree: TreeData) -> np.ndarray:
    """`cautions` as words, with "systematic" for a flare that is within that error."""
    pairs = zip(cautions(tree), within_systematics(tree).tolist(), strict=True)
    return np.array([" ".join(words + ["systematic"] * small) for words, small in pairs], "U24")
