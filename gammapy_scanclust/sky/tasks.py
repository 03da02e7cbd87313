"""The scans of the true and the shuffled times, cut into tasks that are shared out and resumed.

A "scan" gives a `CLUSTER` for each trial position of the grid, which is a record of the best
cluster in time there. Scan 0 is of the true times. Each later one takes the photons in another
random order, to count the trials. A task makes one "part": a range of positions in one scan. The
positions are sorted by "tile", which is a square of neighbours that share one field count.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..utils.parallel import run_tasks
from .field import SkyField
from .folder import SkyFolder
from .grid import Grid
from .scan import scan_positions
from .trials import n_shuffles

# A scan is cut into parts of about so many positions, and into at least so many parts.
POSITIONS_IN_PART = 4000
LEAST_PARTS = 4


class Workers(NamedTuple):
    """The arguments of `search_sky` that say where the tasks run, and whether a bar shows it."""

    n_jobs: int = 1
    client: Any = None
    progress: bool = False


class ScanInputs(NamedTuple):
    """What all the tasks share. The ``seed`` is that of the shuffles."""

    field: SkyField
    grid: Grid
    seed: int


class ScanTask(NamedTuple):
    """The positions from ``start`` up to ``stop``, in one scan. Scan 0 is of the true times."""

    scan_number: int
    start: int
    stop: int


class Scans(NamedTuple):
    """The best `CLUSTER` at every position, for the true times and for each shuffle of them."""

    true: np.ndarray
    shuffled: list[np.ndarray]


def scan_part(inputs: ScanInputs, task: ScanTask) -> np.ndarray:
    """The best `CLUSTER` at each of a task's positions. All parts of a scan shuffle alike."""
    shuffled_rank = None
    if task.scan_number > 0:
        rng = np.random.default_rng([inputs.seed, task.scan_number])
        shuffled_rank = rng.permutation(inputs.field.n_photons)
    indices = np.arange(task.start, task.stop)
    return scan_positions(inputs.field, inputs.grid, indices, shuffled_rank=shuffled_rank)


def _part_edges(grid: Grid) -> list[int]:
    """The indices that cut the positions into about equal parts, from 0 to the grid's size.

    No tile is cut, because its positions must share one field count.
    """
    n_parts = max(LEAST_PARTS, grid.size // POSITIONS_IN_PART)
    even_starts = np.arange(n_parts) * grid.size // n_parts
    tile_starts = np.searchsorted(grid.tile, grid.tile[even_starts])
    return np.unique([*tile_starts, grid.size]).tolist()


def run_scans(inputs: ScanInputs, folder: SkyFolder | None, workers: Workers) -> Scans:
    """Make all the scans, and return the true one and a list of the shuffled ones.

    A ``folder`` saves each part as it is finished. Parts that it already has are not made again.
    """
    n_scans = 1 + n_shuffles(inputs.grid)
    edges = _part_edges(inputs.grid)
    tasks = [
        ScanTask(scan_number, start, stop)
        for scan_number in range(n_scans)
        for start, stop in pairwise(edges)
    ]
    parts: dict[int, np.ndarray] = {}
    if folder is not None:
        for number, task in enumerate(tasks):
            stored = folder.stored_scan_part(number, n_positions=task.stop - task.start)
            if stored is not None:
                parts[number] = stored
    missing = [number for number in range(len(tasks)) if number not in parts]
    to_run = [tasks[number] for number in missing]
    label = "scanning" if workers.progress else ""
    for index, part in run_tasks(scan_part, inputs, to_run, workers.n_jobs, workers.client, label):
        parts[missing[index]] = part
        if folder is not None:
            folder.keep_scan_part(missing[index], part)
    in_order = np.concatenate([parts[number] for number in range(len(tasks))])
    true, *shuffled = np.split(in_order, n_scans)
    return Scans(true, shuffled)
