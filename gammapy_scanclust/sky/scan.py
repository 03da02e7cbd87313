"""The best cluster at each trial position, with the surrounding photons as the clock."""

from typing import NamedTuple

import numpy as np

from ..core.ticks import FIELD_STEP
from ..core.weighted.calibration import weighted_trials_for
from ..selection.field_count import FARTHEST_DEG, OUTER_DEG
from ..utils.geometry import chord
from .best_clusters import CLUSTER, NearbyPhotons, fill_best_clusters
from .field import KING_SCALE, SkyField
from .grid import Grid

# A tile's clock reaches farther to have the first number of photons, and less far for the second.
FEW_IN_CLOCK, MANY_IN_CLOCK = 300, 50_000


class _TileClock(NamedTuple):
    """The photons around a tile in time order, and where they lie on the clock.

    The fields are as in `fill_best_clusters`; ``rows`` are the photons' indices in the field.
    """

    rows: np.ndarray
    run: np.ndarray
    passed: np.ndarray
    run_shares: np.ndarray
    cell: float


def _clock_photons(field: SkyField, centre: np.ndarray, size: float) -> np.ndarray:
    """The photons around a tile of this radius, among which are all that count within it."""
    needed = size + field.farthest_reach
    rows = field.within(centre, max(OUTER_DEG, needed))
    if rows.size < FEW_IN_CLOCK:
        rows = field.within(centre, max(FARTHEST_DEG, needed))
        most = FEW_IN_CLOCK
    else:
        most = MANY_IN_CLOCK
    if rows.size > most:
        cosine = field.vectors[rows] @ centre
        rows = rows[cosine >= min(np.partition(cosine, -most)[-most], np.cos(np.radians(needed)))]
    return rows


def _as_one_run(rows: np.ndarray, passed: np.ndarray, n_places: int, cell: float) -> _TileClock:
    return _TileClock(rows, np.zeros(rows.size, np.int64), passed, np.ones((n_places, 1)), cell)


def _passed_in_runs(run: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """For each photon, the share of its run's ``kept`` photons that came before it."""
    counts = np.bincount(run, kept)
    in_earlier_runs = counts.cumsum() - counts
    return (kept.cumsum() - kept - in_earlier_runs[run]) / counts[run].clip(1)


class _Scan:
    """The photons that are ``kept``, at their true times or in a shuffled ``order``."""

    def __init__(self, field: SkyField, kept: np.ndarray, order: np.ndarray | None) -> None:
        self.field, self.kept, self.order = field, kept, order
        if field.acceptances and order is None:
            run = field.photons["run"]
            self.passed_by_all = _passed_in_runs(run, kept)
            self.passed_by_background = _passed_in_runs(run, kept & ~field.is_at_source)

    def _in_order(self, rows: np.ndarray) -> np.ndarray:
        rows = rows[self.kept[rows]]
        return rows if self.order is None else rows[np.argsort(self.order[rows])]

    def _clock(
        self, places: np.ndarray, centre: np.ndarray, size: float, near_source: bool
    ) -> _TileClock:
        field = self.field
        if not field.acceptances:
            rows = self._in_order(_clock_photons(field, centre, size))
            passed = np.arange(rows.size) / rows.size
            return _as_one_run(rows, passed, len(places), FIELD_STEP / max(rows.size, 1))
        # A run has so many more photons than a position that their noise needs no cell.
        rows = self._in_order(field.within(centre, size + field.farthest_reach))
        if self.order is not None:
            return _as_one_run(rows, self.order[rows] / field.size, len(places), 0.0)
        numbers, run = np.unique(field.photons["run"][rows], return_inverse=True)
        expected = np.zeros((len(places), numbers.size))
        for column, number in enumerate(numbers):
            expected[:, column] = field.acceptances[number].at(places)
        shares = expected / expected.sum(axis=1, keepdims=True).clip(1e-300)
        passed = self.passed_by_all if near_source else self.passed_by_background
        return _TileClock(rows, run, passed[rows], shares, 0.0)

    def of_tile(self, places: np.ndarray) -> np.ndarray:
        """The best `CLUSTER` at each of the unit vectors ``places``, which lie close together."""
        if not self.field.acceptances or self.order is not None:
            return self._best_clusters(places)
        # A bright flare would speed up its run's clock, and make all other times look like flares
        # elsewhere. Its photons are therefore in the clock only where they themselves are searched.
        clusters, is_near = np.zeros(len(places), CLUSTER), self.field.is_near_source(places)
        for near_source in (False, True):
            if (chosen := is_near == near_source).any():
                clusters[chosen] = self._best_clusters(places[chosen], near_source)
        return clusters

    def _best_clusters(self, places: np.ndarray, near_source: bool = False) -> np.ndarray:
        field, clusters = self.field, np.zeros(len(places), CLUSTER)
        centre = places.mean(axis=0) / np.linalg.norm(places.mean(axis=0))
        size = np.degrees(np.arccos((places @ centre).min().clip(-1, 1))) + 1e-3
        clock = self._clock(places, centre, size, near_source)
        farthest = np.radians(size + field.reach[clock.rows])
        is_near = field.vectors[clock.rows] @ centre > np.cos(farthest)
        rows = clock.rows[is_near]
        if not rows.size:
            return clusters
        x, y, z = np.ascontiguousarray(field.vectors[rows].T)
        photons = NearbyPhotons(
            x,
            y,
            z,
            least_cosine=np.cos(np.radians(field.reach[rows])),
            steepness=2 * KING_SCALE / chord(field.width[rows]) ** 2,
            amplitude=field.amplitude[rows] * KING_SCALE / np.pi,
            run=clock.run[is_near],
            passed=clock.passed[is_near],
        )
        are_odds, trials = not field.acceptances, weighted_trials_for(0)
        fill_best_clusters(
            clusters, places, photons, clock.run_shares, clock.cell, are_odds, trials
        )
        in_time = rows if self.order is None else self.order[rows]
        for end in ("first", "last"):
            clusters[end] = in_time[clusters[end]]
        return clusters


def scan_positions(
    field: SkyField,
    grid: Grid,
    positions: np.ndarray,
    kept: np.ndarray,
    order: np.ndarray | None = None,
) -> np.ndarray:
    """The best `CLUSTER` at each of the sorted ``positions``.

    Only the photons that are ``kept`` count. ``order`` gives each another place in time, which then
    stands for it in the result.
    """
    scan = _Scan(field, kept, order)
    return np.concatenate([scan.of_tile(grid.vectors[tile]) for tile in grid.by_tile(positions)])
