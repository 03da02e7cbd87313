"""Are a peak's excess photons centred on the source, and spread like the PSF?

Photons from quiet times are subtracted from the peak's, which removes every steady source.
Distances are in units of each photon's own R68, so no model of the PSF's form is needed.
"""

from typing import Any

import numpy as np

from ...core.probability import to_sigma
from ...exposure import intervals
from ...instruments.extraction.parts import Extraction
from ...io.sources import Sources
from ...selection.photon_lists import take
from ...tree.data import TreeData
from ...tree.light_curves.unbinned import flare_clusters
from ...utils.geometry import Point
from ...utils.parallel import with_progress

# Photons count out to this many R68.
WINDOW = 3.0
# Pointing and catalogue positions are trusted to this share of the typical R68.
SYSTEMATIC = 0.05
# Of a point source's excess within CORE_WINDOW R68, at least this share lies within one R68.
CORE_WINDOW, LEAST_CORE_SHARE = 2.5, 0.6
# An excess below this significance cannot be located.
LEAST_EXCESS_SIGMA = 2.0
# The check's power is tried with the source moved in this many directions.
DIRECTIONS = 8
# The quiet photons nearest in time are taken: so many for each of the peak's, and at least so many.
QUIET_FOR_EACH, LEAST_QUIET = 8, 10_000


def _squared_distance(offset: np.ndarray, at: Any) -> np.ndarray:
    return (offset[:, 0] - at[0]) ** 2 + (offset[:, 1] - at[1]) ** 2


def _kernel(offset: np.ndarray, r68: np.ndarray, at: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * _squared_distance(offset, at) / r68**2)


def _locate(offset: np.ndarray, r68: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The top of the smoothed excess map, climbing from the source."""
    at = np.zeros(2)
    for _ in range(100):
        # Photons with a very small R68 must not outweigh all others.
        pull = weight * _kernel(offset, r68, at) / r68
        step = (pull @ offset - np.sum(pull) * at) / max(
            np.sum(pull), 0.2 * np.sum(np.abs(pull)), 1e-300
        )
        at = at + step
        if np.hypot(*step) < 1e-4 * r68.min():
            break
    return at


def _examine(offset: np.ndarray, r68: np.ndarray, weight: np.ndarray) -> dict[str, Any]:
    """The statistics of photons whose weight is 1 in the peak and negative in quiet times."""
    distance = np.sqrt(_squared_distance(offset, (0, 0))) / r68
    kernel = np.exp(-0.5 * distance**2)
    excess = weight @ kernel
    if excess <= LEAST_EXCESS_SIGMA * np.linalg.norm(weight * kernel):
        return {}
    # The slope of the smoothed map at the source is zero for any PSF that is centred there.
    slopes = (weight * kernel / r68)[:, None] * offset
    response = max(
        weight @ (kernel * (1 - distance**2 / 2) / r68), 0.1 * (weight @ (kernel / r68)), 1e-300
    )
    floor = SYSTEMATIC * np.median(r68[weight > 0])
    covariance = slopes.T @ slopes + (response * floor) ** 2 * np.eye(2)
    statistic = slopes.sum(axis=0) @ np.linalg.solve(covariance, slopes.sum(axis=0))

    core, wide = distance < 1, distance < CORE_WINDOW
    shortfall = weight * (LEAST_CORE_SHARE * wide - core)
    return {
        "offset_err": np.sqrt(np.trace(covariance) / 2) / response,
        # Chi-square with two degrees of freedom has the tail exp(-x / 2).
        "offset_sigma": max(float(to_sigma(-statistic / 2 - 1e-12)), 0.0),
        "core_share": (weight @ core) / max(weight @ wide, 1e-300),
        "spread_sigma": shortfall.sum() / np.linalg.norm(shortfall),
    }


def _has_power(
    offset: np.ndarray, r68: np.ndarray, weight: np.ndarray, limit: float, n_sigma: float
) -> bool:
    """Would the excess be called off the source, were the source one R68 away in any direction?

    Where the data end at ``limit``, within the window, the step shrinks with the window.
    """
    reach = np.minimum(WINDOW * r68, limit)
    step = np.median(reach[weight > 0]) / WINDOW
    for angle in np.linspace(0, 2 * np.pi, DIRECTIONS, endpoint=False):
        moved = offset - step * np.array([np.cos(angle), np.sin(angle)])
        # The window must be round about the new place, or its edge would pass for an offset.
        seen = np.flatnonzero(np.sqrt(_squared_distance(moved, (0, 0))) < reach - step)
        row = _examine(moved.take(seen, axis=0), r68[seen], weight[seen])
        if row.get("offset_sigma", 0.0) <= n_sigma:
            return False
    return True


class _QuietTimes:
    """The photons outside all ``flares``; or, if there is too little of that, outside a cluster."""

    def __init__(self, tree: TreeData, flares: np.ndarray, time: np.ndarray) -> None:
        self.time, self.spans = time, (tree.clusters["time_min"], tree.clusters["time_max"])
        self.exposure = tree.in_time().exposure.between(*self.spans)
        self.quiet_exposure = self.exposure[0] - self.exposure[flares].sum()
        self.intervals = self._outside(flares)
        self.quiet, self.every = (
            np.flatnonzero(intervals.contains(self.intervals, time)),
            np.arange(time.size),
        )

    def _outside(self, ids: Any) -> intervals.Intervals:
        start, stop = self.spans
        rest = intervals.complement(intervals.union(start[ids], stop[ids]))
        return intervals.intersect(rest, (start[:1], stop[:1]))[:2]

    def around(self, cluster: int) -> tuple[np.ndarray, np.ndarray, intervals.Intervals]:
        """The cluster's photons, enough of the nearest quiet ones, and the times of those."""
        first = self.time.searchsorted(self.spans[0][cluster] - intervals.EDGE_TOLERANCE)
        end = self.time.searchsorted(self.spans[1][cluster] + intervals.EDGE_TOLERANCE, "right")
        rows, times = self.quiet, self.intervals
        if self.quiet_exposure <= self.exposure[cluster]:
            rows, times = self.every, self._outside([cluster])
        wanted, (before, after) = (
            max(QUIET_FOR_EACH * (end - first), LEAST_QUIET),
            rows.searchsorted([first, end]),
        )
        low = max(before - max(wanted // 2, wanted - (rows.size - after)), 0)
        high = after + wanted - (before - low)
        start = self.time[rows[low - 1]] if low else -np.inf
        stop = self.time[rows[high - 1]] if high < rows.size else np.inf
        near = intervals.intersect(times, (np.array([start]), np.array([stop])))[:2]
        return self.every[first:end], np.append(rows[low:before], rows[after:high]), near


def spatial_check(
    tree: TreeData, found: Extraction, neighbours: Sources | None, n_sigma: float, progress: bool
) -> list[dict[str, Any]]:
    """The numbers and the verdict for each peak."""
    timeline, clusters = tree.in_time(), tree.clusters
    position, limit = found.apertures[0].position, found.apertures[0].limit
    # A window that the edge of the data cut on one side would shift the centre.
    reach = np.minimum(WINDOW * found.photons["r68"], limit)
    photons = take(found.photons, found.photons["separation"] < reach)
    time = photons["time"] + found.timeline.clock.offset_from(timeline.clock)
    offset = position.project(photons["ra"], photons["dec"])

    def amount(start: Any, stop: Any) -> float:
        """What steady counts around the source are proportional to."""
        counts = timeline.background if timeline.has_background else timeline.domain.between
        return float(np.sum(counts(start, stop))) or float(
            np.sum(timeline.exposure.between(start, stop))
        )

    flares = flare_clusters(tree)

    quiet = _QuietTimes(tree, flares, time)

    def examined(cluster: int) -> tuple[dict[str, Any], tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The statistics of a cluster, and the offsets, R68 and weights that they come from."""
        on, off, times = quiet.around(cluster)
        span = clusters["time_min"][[cluster]], clusters["time_max"][[cluster]]
        weight = np.repeat([1.0, -amount(*span) / max(amount(*times), 1e-300)], [on.size, off.size])
        used = np.append(on, off)
        own = offset[used], photons["r68"][used], weight
        return _examine(*own), own

    def is_confused(row: dict[str, Any]) -> bool:
        return bool(row) and max(row["offset_sigma"], row["spread_sigma"]) > n_sigma

    rows, label = [], "checks" if progress else ""
    for peak, flare in with_progress(np.transpose([tree.peak_ids, flares]), label):
        row, own = examined(peak)
        # The whole flare has more photons. It can condemn its peak, but not clear it: the peak may
        # be a neighbour's spike on the source's own flare.
        if not is_confused(row) and flare != peak and is_confused((whole := examined(flare))[0]):
            row, own = whole
        if not row:
            reason = "the peak has too few photons in excess to be located"
            rows.append({"spatial": "inconclusive", "reason": reason})
            continue
        if is_confused(row):
            row["spatial"] = "confused"
        elif _has_power(*own, limit, n_sigma):
            row["spatial"] = "ok"
        else:
            row["spatial"] = "inconclusive"
            row["reason"] = "the peak has too few photons to tell the source from one R68 away"
        east, north = _locate(*own)
        row |= {"offset_east": east, "offset_north": north, "offset": np.hypot(east, north)}
        if neighbours is not None and neighbours.names:
            row |= _culprit(position, neighbours, *own, row)
        rows.append(row)
    return rows


def _culprit(
    position: Point,
    neighbours: Sources,
    offset: np.ndarray,
    r68: np.ndarray,
    weight: np.ndarray,
    row: dict[str, Any],
) -> dict[str, Any]:
    """The neighbour at which the smoothed excess is greatest, if greater than at the source."""
    places = position.project(neighbours.ra, neighbours.dec)
    distance = np.hypot(*places.T)
    # A catalogue lists the source itself too.
    near = np.flatnonzero(
        (distance > 2 * SYSTEMATIC * np.median(r68)) & (distance < 2 * WINDOW * r68.max())
    )
    excess = [weight @ _kernel(offset, r68, places[i]) for i in near]
    if not near.size or (
        row["spatial"] != "confused" and max(excess) <= weight @ _kernel(offset, r68, np.zeros(2))
    ):
        return {}
    best = near[np.argmax(excess)]
    east, north = places[best]
    return {"culprit": neighbours.names[best], "culprit_east": east, "culprit_north": north}
