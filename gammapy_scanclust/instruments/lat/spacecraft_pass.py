"""The pass over the spacecraft's rows that gives the exposure to some directions.

The rows of a mission are far more than the processor's cache holds. So they are taken a piece at
a time, and each piece serves all directions. Indices are unsigned, which spares numba a test of
their sign.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core.jit import kernel
from ...exposure.intervals import RunningTotal

# The rows in a piece, and in a group that is skipped at once if none of them sees the source.
# The first must be a multiple of the second. Neither changes a result.
ROWS_AT_ONCE = 4096
ROWS_SKIPPED_AT_ONCE = 16
# The bins of azimuth in the table of areas. Kernels rely on it, so it is kept beside one.
N_FOLDED = 32
# The cell of a row that does not see the source. All its bits are set.
UNSEEN = -1


class Rows(NamedTuple):
    """The spacecraft's rows: their times in seconds, their livetime fraction, and three axes.

    Each axis is a flat array, with the three components of a unit vector for each row.
    """

    start: np.ndarray
    stop: np.ndarray
    live: np.ndarray
    z_axis: np.ndarray
    x_axis: np.ndarray
    zenith: np.ndarray


class LeastCosines(NamedTuple):
    """A row sees a source if the cosines of its angles to the Z axis and the zenith reach these."""

    theta: float
    zenith: float


class Sightings(NamedTuple):
    """The rows that give a direction some ``exposure``, in cm2 s.

    Each has the direction's ``cell`` in the flattened table of areas, and its livetime fraction.
    """

    exposure: RunningTotal
    cell: np.ndarray
    live: np.ndarray


class _Gathered(NamedTuple):
    """The sightings so far. The first axis of each array is the source.

    ``total_before`` is the running sum of ``exposure``. A stretch is a series of rows with no gap
    between them, and ``stretch_first`` has the index of the first row of each.
    """

    start: np.ndarray
    stop: np.ndarray
    exposure: np.ndarray
    total_before: np.ndarray
    cell: np.ndarray
    live: np.ndarray
    stretch_first: np.ndarray
    n_rows: np.ndarray
    n_stretches: np.ndarray

    @classmethod
    def with_room(cls, n_sources: int, n_rows: int) -> "_Gathered":
        """Room for every row. Pages that stay unused take no memory."""
        shape = (n_sources, n_rows + 1)
        total_before = np.empty(shape)
        total_before[:, 0] = 0.0
        return cls(
            start=np.empty(shape),
            stop=np.empty(shape),
            exposure=np.empty(shape),
            total_before=total_before,
            cell=np.empty(shape, np.uint16),
            live=np.empty(shape, np.float32),
            stretch_first=np.empty(shape, np.uint32),
            n_rows=np.zeros(n_sources, np.int64),
            n_stretches=np.zeros(n_sources, np.int64),
        )

    def sightings_of(self, source: int) -> Sightings:
        """The filled part of the arrays of the source with this index, without a copy."""
        size = self.n_rows[source]
        start = self.start[source, :size]
        stop = self.stop[source, :size]
        after_gap = self.stretch_first[source, 1 : self.n_stretches[source]]
        gaps = (stop[after_gap - 1], start[after_gap])
        exposure = RunningTotal(start, stop, self.exposure[source, :size])
        exposure = exposure.knowing(self.total_before[source, : size + 1], gaps)
        return Sightings(exposure, self.cell[source, :size], self.live[source, :size])


class _Piece(NamedTuple):
    """For each row of one piece: a source's cell in the table of areas, and the row's length."""

    cells: np.ndarray
    seconds: np.ndarray


@kernel
def _find_cells(
    rows: Rows,
    first: int,
    direction: np.ndarray,
    least: LeastCosines,
    table: np.ndarray,
    piece: _Piece,
) -> None:
    """Fill the ``piece`` that starts at the row ``first``, for the unit vector ``direction``.

    The loop has no branch, so that it is vectorised. It reads every column, since memory gives
    all rows in order sooner than it gives the quarter of them that see the source.
    """
    x, y, z = direction[0], direction[1], direction[2]
    n_theta, n_phi = table.shape[0], table.shape[1]
    for k in range(min(piece.cells.size, rows.start.size - first)):
        i = np.uint64(first) + np.uint64(k)
        ix = np.uint64(3) * i
        iy = ix + np.uint64(1)
        iz = ix + np.uint64(2)
        cos_theta = rows.z_axis[ix] * x + rows.z_axis[iy] * y + rows.z_axis[iz] * z
        cos_zenith = rows.zenith[ix] * x + rows.zenith[iy] * y + rows.zenith[iz] * z
        along_x = rows.x_axis[ix] * x + rows.x_axis[iy] * y + rows.x_axis[iz] * z
        cos2_phi = min(along_x * along_x / max(1.0 - cos_theta * cos_theta, 1e-12), 1.0)
        folded = np.sqrt(2.0 * min(cos2_phi, 1.0 - cos2_phi))
        theta_bin: Any = min(np.int32(cos_theta * n_theta), n_theta - 1)
        phi_bin: Any = min(np.int32(folded * n_phi), n_phi - 1)
        is_seen = (cos_theta > least.theta) & (cos_zenith >= least.zenith) & (rows.live[i] > 0)
        piece.cells[k] = theta_bin * n_phi + phi_bin if is_seen else UNSEEN
        piece.seconds[k] = rows.stop[i] - rows.start[i]


@kernel
def _gather(
    rows: Rows, first: int, piece: _Piece, areas: np.ndarray, gathered: _Gathered, source: int
) -> None:
    """Add those rows of the ``piece`` that have exposure to the sightings of one source.

    ``areas`` has, for each cell, the slope and the offset of the area against the livetime
    fraction, in cm2.
    """
    cells = piece.cells
    count = gathered.n_rows[source]
    n_stretches = gathered.n_stretches[source]
    total = gathered.total_before[source, count]
    last_stop = gathered.stop[source, count - 1] if count else -np.inf
    j = np.uint64(source)
    for group in range(0, cells.size, ROWS_SKIPPED_AT_ONCE):
        # The sign bit survives only if every cell of the group is UNSEEN.
        common_bits = UNSEEN
        for k in range(ROWS_SKIPPED_AT_ONCE):
            common_bits &= cells[np.uint64(group + k)]
        if common_bits < 0:
            continue
        for k in range(ROWS_SKIPPED_AT_ONCE):
            in_piece = np.uint64(group + k)
            if cells[in_piece] < 0:
                continue
            i = np.uint64(first + group + k)
            cell = np.uint64(cells[in_piece])
            live = rows.live[i]
            slope, offset = areas[cell, 0], areas[cell, 1]
            exposure = (slope * live + offset) * live * piece.seconds[in_piece]
            if exposure > 0.0:
                if rows.start[i] > last_stop:
                    gathered.stretch_first[j, n_stretches] = count
                    n_stretches += 1
                place = np.uint64(count)
                count += 1
                total += exposure
                last_stop = rows.stop[i]
                gathered.start[j, place] = rows.start[i]
                gathered.stop[j, place] = last_stop
                gathered.exposure[j, place] = exposure
                gathered.total_before[j, np.uint64(count)] = total
                gathered.cell[j, place] = cell
                gathered.live[j, place] = live
    gathered.n_rows[source] = count
    gathered.n_stretches[source] = n_stretches


@kernel
def _gather_all(
    rows: Rows, directions: np.ndarray, least: LeastCosines, table: np.ndarray, gathered: _Gathered
) -> None:
    """Take each piece of the rows in turn, and let it serve every direction."""
    areas = table.reshape(-1, 2)
    piece = _Piece(np.empty(ROWS_AT_ONCE, np.int32), np.empty(ROWS_AT_ONCE))
    for first in range(0, rows.start.size, ROWS_AT_ONCE):
        for beyond_last_row in range(rows.start.size - first, ROWS_AT_ONCE):
            piece.cells[beyond_last_row] = UNSEEN
        for source in range(len(directions)):
            _find_cells(rows, first, directions[source], least, table, piece)
            _gather(rows, first, piece, areas, gathered, source)


def exposures(
    rows: Rows, directions: np.ndarray, least: LeastCosines, table: np.ndarray
) -> list[Sightings]:
    """The sightings of each unit vector in ``directions``, for a `Response.area_table`."""
    gathered = _Gathered.with_room(len(directions), rows.start.size)
    _gather_all(rows, directions, least, table, gathered)
    return [gathered.sightings_of(source) for source in range(len(directions))]
