"""The best cluster at each trial position, with the field count in place of the exposure.

The positions are scanned by tiles. Those of a tile lie close together, and share one field count.

Positions are unit vectors. A "row" is a photon's index in the field, whose photons are in time
order. A photon "reaches" the positions at which it has a weight, and is "kept" unless it was
removed as part of a flare already found. A "run" is one pointing of a Cherenkov telescope. A
"shuffled" scan takes the photons in a random order in place of that of time, to count the trials.

A `CLUSTER` is a record of a position's best cluster in time. Its ``log_p`` is the natural log of
its chance after the trials in time, or 0 if there is none. Its "ends" are its first and last
photon.
"""

from typing import NamedTuple

import numpy as np

from ..core.ticks import FIELD_STEP
from ..core.weighted.calibration import weighted_trials_for
from ..selection.field_count import FARTHEST_DEG, OUTER_DEG
from ..utils.geometry import chord
from .best_clusters import CLUSTER, NearbyPhotons, fill_best_clusters
from .field import WEIGHT_PROFILE, SkyField
from .grid import Grid

# A tile's field count reaches beyond `OUTER_DEG` if it needs to for this many photons. It then
# knows a tenth of the period to about 18 %. The search allows for that noise.
FEW_IN_COUNT = 300
# It reaches less far if it has this many, with which it knows a hundredth of the period to 4.5 %.
# The nearest photons have the exposure that is most like the tile's.
MANY_IN_COUNT = 50_000


class _Tile(NamedTuple):
    """Unit vectors that lie close together, with the unit vector and radius of their circle."""

    positions: np.ndarray
    centre: np.ndarray
    radius_deg: float

    @classmethod
    def of(cls, positions: np.ndarray) -> "_Tile":
        """The tile of these unit vectors. Its radius has 0.001 deg to spare for rounding."""
        mean = positions.mean(axis=0)
        centre = mean / np.linalg.norm(mean)
        least_cosine = (positions @ centre).min().clip(-1, 1)
        return cls(positions, centre, np.degrees(np.arccos(least_cosine)) + 1e-3)


class _FieldCount(NamedTuple):
    """The photons around a tile in the order of the scan, and their places on its field count."""

    # For each photon: its row in the field, its run as a column of `run_shares`, and the share of
    # that run's count that lies before it.
    rows: np.ndarray
    run: np.ndarray
    share_before: np.ndarray
    # For each position and run: the run's share of the whole count at that position.
    run_shares: np.ndarray
    # The share of the whole count that a searched photon takes up.
    cell_width: float

    @classmethod
    def of_one_run(
        cls, tile: _Tile, rows: np.ndarray, share_before: np.ndarray, cell_width: float
    ) -> "_FieldCount":
        """A count that is the same at all the tile's positions, as if the data were one run.

        ``share_before`` has the share of the count that lies before each of the photons ``rows``.
        ``cell_width`` is the share that each searched photon itself takes up.
        """
        run = np.zeros(rows.size, np.int64)
        return cls(rows, run, share_before, np.ones((len(tile.positions), 1)), cell_width)


def _rows_around(field: SkyField, tile: _Tile) -> np.ndarray:
    """The sorted rows of the photons that make a tile's field count, whether kept or not.

    They are those within `OUTER_DEG` of its centre, but only the nearest `MANY_IN_COUNT`. If they
    are fewer than `FEW_IN_COUNT`, the circle grows to hold so many, up to `FARTHEST_DEG`. Whatever
    these limits, all the photons that reach the tile are included.
    """
    needed_deg = tile.radius_deg + field.farthest_reach_deg
    rows = field.rows_within(tile.centre, max(OUTER_DEG, needed_deg))
    wanted = MANY_IN_COUNT
    if rows.size < FEW_IN_COUNT:
        rows = field.rows_within(tile.centre, max(FARTHEST_DEG, needed_deg))
        wanted = FEW_IN_COUNT
    if rows.size <= wanted:
        return rows
    cosine = field.vectors[rows] @ tile.centre
    cosine_of_last_wanted = np.partition(cosine, -wanted)[-wanted]
    return rows[cosine >= min(cosine_of_last_wanted, np.cos(np.radians(needed_deg)))]


def _share_before_in_run(run: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    """For each photon, the share of its run's counted photons that came before it.

    Both arrays have a value for each row: the number of its run, which never falls, and whether it
    is counted.
    """
    counts_by_run = np.bincount(run, is_counted)
    in_earlier_runs = counts_by_run.cumsum() - counts_by_run
    before = is_counted.cumsum() - is_counted
    return (before - in_earlier_runs[run]) / counts_by_run[run].clip(1)


class _Scan:
    """A scan of some of a field's photons.

    ``is_kept`` says for each row whether it is kept. ``shuffled_rank`` gives each row's place in
    the shuffled order, or is None for a scan of the true times.
    """

    def __init__(
        self, field: SkyField, is_kept: np.ndarray, shuffled_rank: np.ndarray | None
    ) -> None:
        self.field = field
        self.is_kept = is_kept
        self.shuffled_rank = shuffled_rank
        # A shuffle mixes the runs, so that all positions have the same count again.
        self.counts_by_run = field.has_runs and shuffled_rank is None
        if self.counts_by_run:
            run = field.photons["run"]
            self.share_of_all = _share_before_in_run(run, is_kept)
            self.share_of_background = _share_before_in_run(run, is_kept & ~field.is_at_source)

    def clusters_at(self, positions: np.ndarray) -> np.ndarray:
        """The best `CLUSTER` at each of the unit vectors ``positions``, which are of one tile."""
        if not self.counts_by_run:
            tile = _Tile.of(positions)
            return self._best_clusters(tile, self._common_count(tile))
        # A bright flare would speed up its run's count, and make all other times look like flares
        # elsewhere. Its photons are therefore in the count only where they themselves are searched.
        clusters = np.zeros(len(positions), CLUSTER)
        is_near_source = self.field.is_near_source(positions)
        for chosen, share_before in (
            (~is_near_source, self.share_of_background),
            (is_near_source, self.share_of_all),
        ):
            if chosen.any():
                tile = _Tile.of(positions[chosen])
                clusters[chosen] = self._best_clusters(tile, self._count_by_run(tile, share_before))
        return clusters

    def _kept_in_order(self, rows: np.ndarray) -> np.ndarray:
        """Those of the sorted ``rows`` that are kept, in the true or the shuffled order of time."""
        rows = rows[self.is_kept[rows]]
        if self.shuffled_rank is None:
            return rows
        return rows[np.argsort(self.shuffled_rank[rows])]

    def _rows_in_reach(self, tile: _Tile) -> np.ndarray:
        """The rows of the kept photons that may reach the tile, in the order of the scan."""
        radius_deg = tile.radius_deg + self.field.farthest_reach_deg
        return self._kept_in_order(self.field.rows_within(tile.centre, radius_deg))

    def _common_count(self, tile: _Tile) -> _FieldCount:
        """The one field count of all the tile's positions, for shuffled runs or data with none."""
        if self.field.has_runs:
            assert self.shuffled_rank is not None
            rows = self._rows_in_reach(tile)
            share_before = self.shuffled_rank[rows] / self.field.n_photons
            return _FieldCount.of_one_run(tile, rows, share_before, cell_width=0.0)
        rows = self._kept_in_order(_rows_around(self.field, tile))
        share_before = np.arange(rows.size) / rows.size
        return _FieldCount.of_one_run(tile, rows, share_before, FIELD_STEP / max(rows.size, 1))

    def _count_by_run(self, tile: _Tile, share_before: np.ndarray) -> _FieldCount:
        """The tile's field count for pointed runs in their true order.

        At each position, a run's share of the count is its share of the background's expected
        weight there. ``share_before`` has, for every row of the field, the share of its run that
        lies before it.
        """
        rows = self._rows_in_reach(tile)
        run_numbers, run = np.unique(self.field.photons["run"][rows], return_inverse=True)
        expected = np.zeros((len(tile.positions), run_numbers.size))
        for column, number in enumerate(run_numbers):
            expected[:, column] = self.field.acceptances[number].expected_weight(tile.positions)
        run_shares = expected / expected.sum(axis=1, keepdims=True).clip(1e-300)
        # A run has so many more photons than a position that their noise needs no cell.
        return _FieldCount(rows, run, share_before[rows], run_shares, cell_width=0.0)

    def _best_clusters(self, tile: _Tile, count: _FieldCount) -> np.ndarray:
        """The best `CLUSTER` at each of the tile's positions, on this field count.

        The ends are rows of the field, or in a shuffled scan places in the shuffled order.
        """
        field = self.field
        clusters = np.zeros(len(tile.positions), CLUSTER)
        least_cosine = np.cos(np.radians(tile.radius_deg + field.reach_deg[count.rows]))
        reaches_tile = field.vectors[count.rows] @ tile.centre > least_cosine
        rows = count.rows[reaches_tile]
        if not rows.size:
            return clusters
        x, y, z = np.ascontiguousarray(field.vectors[rows].T)
        photons = NearbyPhotons(
            x,
            y,
            z,
            least_cosine=np.cos(np.radians(field.reach_deg[rows])),
            # The squared chord of an angle is 2 (1 - cosine).
            steepness=2 * WEIGHT_PROFILE.steepness / chord(field.width_deg[rows]) ** 2,
            peak_weight=field.amplitude[rows] * WEIGHT_PROFILE.peak_density,
            run=count.run[reaches_tile],
            share_before=count.share_before[reaches_tile],
        )
        fill_best_clusters(
            clusters,
            tile.positions,
            photons,
            count.run_shares,
            count.cell_width,
            weights_are_odds=not field.has_runs,
            trials=weighted_trials_for(n_tol=0),  # Each position sets its own n_tol.
        )
        rank_in_time = rows if self.shuffled_rank is None else self.shuffled_rank[rows]
        for end in ("first_photon", "last_photon"):
            clusters[end] = rank_in_time[clusters[end]]
        return clusters


def scan_positions(
    field: SkyField,
    grid: Grid,
    indices: np.ndarray,
    is_kept: np.ndarray | None = None,
    shuffled_rank: np.ndarray | None = None,
) -> np.ndarray:
    """The best `CLUSTER` at each of the grid's positions with these sorted ``indices``.

    ``is_kept`` says which of the field's photons count; by default all do. The clusters' ends are
    rows of the field. If ``shuffled_rank`` gives each photon another rank in time, the scan is of
    that order, and the ends are those ranks.
    """
    if is_kept is None:
        is_kept = np.ones(field.n_photons, bool)
    scan = _Scan(field, is_kept, shuffled_rank)
    return np.concatenate([scan.clusters_at(grid.vectors[tile]) for tile in grid.by_tile(indices)])
