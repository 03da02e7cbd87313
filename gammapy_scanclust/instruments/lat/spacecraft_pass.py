"""The pass over the spacecraft's rows that gives the exposure to some directions.

The rows of a mission are far more than a cache holds. So they are taken a piece at a time, and
each piece serves all directions. Indices are unsigned, which spares numba a test of their sign.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core.jit import kernel
from ...exposure.intervals import RunningTotal
from ...utils.memory import Recycler

ROWS_AT_ONCE, ROWS_SKIPPED_AT_ONCE = 4096, 16
# The bins of azimuth in the table of areas. Kernels rely on it, so it is kept beside one.
N_FOLDED = 32
# Start, stop, livetime fraction, and the three axes, which are flat with three numbers a row.
Rows = tuple[np.ndarray, ...]


class Sightings(NamedTuple):
    """The rows that give a direction some ``exposure``.

    Each has the direction's ``cell`` in the flattened table of areas, and its livetime fraction.
    """

    exposure: RunningTotal
    cell: np.ndarray
    live: np.ndarray


@kernel
def _find_cells(
    rows: Rows,
    first: int,
    source: np.ndarray,
    least_cosines: tuple[float, float],
    shape: tuple[int, int],
    cells: np.ndarray,
    seconds: np.ndarray,
) -> None:
    """For rows from ``first`` on, the source's cell in the area's table (or -1), and their length.

    The loop has no branch, so that it is vectorised. It reads every column, since memory gives
    all rows in order sooner than it gives the quarter of them that see the source.
    """
    start, stop, live, z_axis, x_axis, zenith = rows
    x, y, z = source[0], source[1], source[2]
    n_theta, n_phi = shape
    for k in range(min(cells.size, start.size - first)):
        i = np.uint64(first) + np.uint64(k)
        a = np.uint64(3) * i
        b, c = a + np.uint64(1), a + np.uint64(2)
        cos_theta = z_axis[a] * x + z_axis[b] * y + z_axis[c] * z
        cos_zenith = zenith[a] * x + zenith[b] * y + zenith[c] * z
        along_x = x_axis[a] * x + x_axis[b] * y + x_axis[c] * z
        cos2_phi = min(along_x * along_x / max(1.0 - cos_theta * cos_theta, 1e-12), 1.0)
        folded = np.sqrt(2.0 * min(cos2_phi, 1.0 - cos2_phi))
        row: Any = min(np.int32(cos_theta * n_theta), n_theta - 1)
        column: Any = min(np.int32(folded * n_phi), n_phi - 1)
        is_seen = (cos_theta > least_cosines[0]) & (cos_zenith >= least_cosines[1]) & (live[i] > 0)
        cells[k], seconds[k] = row * n_phi + column if is_seen else -1, stop[i] - start[i]


@kernel
def _append(
    rows: Rows,
    first: int,
    cells: np.ndarray,
    seconds: np.ndarray,
    areas: np.ndarray,
    out: np.ndarray,
    out_cell: np.ndarray,
    out_live: np.ndarray,
    runs: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add the rows that have exposure to ``out``, and the start of each run of them to ``runs``.

    ``out`` has start, stop, exposure and the total before each; ``counts`` has the two lengths.
    ``out_cell`` and ``out_live`` get each row's cell and livetime fraction.
    """
    start, stop, live = rows[:3]
    begin, end, amount, edges = out[0], out[1], out[2], out[3]
    count, n_runs = counts[0], counts[1]
    total, reached = edges[count], end[count - 1] if count else -np.inf
    for group in range(0, cells.size, ROWS_SKIPPED_AT_ONCE):
        common = -1
        for k in range(ROWS_SKIPPED_AT_ONCE):
            common &= cells[np.uint64(group + k)]
        if common < 0:
            continue
        for k in range(ROWS_SKIPPED_AT_ONCE):
            own, i = np.uint64(group + k), np.uint64(first + group + k)
            if cells[own] < 0:
                continue
            cell, kept = np.uint64(cells[own]), np.uint64(count)
            exposure = (areas[cell, 0] * live[i] + areas[cell, 1]) * live[i] * seconds[own]
            if exposure > 0.0:
                if start[i] > reached:
                    runs[n_runs] = count
                    n_runs += 1
                total, reached, count = total + exposure, stop[i], count + 1
                begin[kept], end[kept] = start[i], reached
                amount[kept], edges[np.uint64(count)] = exposure, total
                out_cell[kept], out_live[kept] = cell, live[i]
    counts[0], counts[1] = count, n_runs


@kernel
def _expose(
    rows: Rows,
    sources: np.ndarray,
    least_cosines: tuple[float, float],
    table: np.ndarray,
    out: np.ndarray,
    out_cell: np.ndarray,
    out_live: np.ndarray,
    runs: np.ndarray,
    counts: np.ndarray,
) -> None:
    areas, shape = table.reshape(-1, 2), (table.shape[0], table.shape[1])
    cells, seconds = np.empty(ROWS_AT_ONCE, np.int32), np.empty(ROWS_AT_ONCE)
    for first in range(0, rows[0].size, ROWS_AT_ONCE):
        for k in range(rows[0].size - first, ROWS_AT_ONCE):
            cells[k] = -1
        for j in range(len(sources)):
            _find_cells(rows, first, sources[j], least_cosines, shape, cells, seconds)
            _append(
                rows,
                first,
                cells,
                seconds,
                areas,
                out[j],
                out_cell[j],
                out_live[j],
                runs[j],
                counts[j],
            )


def exposures(
    rows: Rows,
    sources: np.ndarray,
    least_cosines: tuple[float, float],
    table: np.ndarray,
    memory: Recycler,
) -> list[Sightings]:
    """The exposure to each unit vector, where the cosines to the Z axis and the zenith suffice."""
    n_sources, room = len(sources), rows[0].size + 1  # Pages that stay unused take no memory.
    out = memory.empty(4 * n_sources * room).reshape(n_sources, 4, room)
    out[:, 3, 0] = 0.0
    runs, counts = np.empty((n_sources, room), np.uint32), np.zeros((n_sources, 2), np.int64)
    cell, live = np.empty((n_sources, room), np.uint16), np.empty((n_sources, room), np.float32)
    _expose(rows, sources, least_cosines, table, out, cell, live, runs, counts)
    result = []
    for j, (n, n_runs) in enumerate(counts):
        start, stop, amount, edges = out[j]
        opens = runs[j, 1:n_runs]
        exposure = RunningTotal(start[:n], stop[:n], amount[:n])
        exposure = exposure.knowing(edges[: n + 1], (stop[opens - 1], start[opens]))
        result.append(Sightings(exposure, cell[j, :n], live[j, :n]))
    return result
