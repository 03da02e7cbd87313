"""The trials of the whole search, from scans in which the photons' times were shuffled.

A chance cluster shows at several neighbouring positions at once, as a clump. The number of clumps
beyond a threshold is counted in the shuffled scans. Further out in the tail the clumps shrink: for
a smooth random field their area falls as 1 / log P, until it is one position.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ..core.probability import to_sigma
from ..utils.geometry import chord
from .grid import Grid

# The shuffled scans cover this many positions in all, within this number of passes.
SHUFFLED_POSITIONS, MOST_PASSES = 100_000, 40
# The threshold is that which this many of their positions pass, or this share if that is more.
PASSING, LEAST_SHARE = 300, 1e-3
# Positions within this many spacings touch, also on the diagonal and where a map is sheared.
TOUCHING = 1.7


def n_shuffles(grid: Grid) -> int:
    """The number of shuffled scans."""
    return min(-(-SHUFFLED_POSITIONS // grid.size), MOST_PASSES)


def _count_clumps(grid: Grid, scan: np.ndarray, threshold: float) -> int:
    """The groups of positions beyond ``threshold`` that touch, and whose clusters overlap."""
    if not (chosen := np.flatnonzero(scan["log_p"] <= threshold)).size:
        return 0
    index = cKDTree(grid.vectors[chosen])
    a, b = index.query_pairs(chord(TOUCHING * grid.spacing), output_type="ndarray").T
    first, last = scan["first"][chosen], scan["last"][chosen]
    joined = (first[a] <= last[b]) & (first[b] <= last[a])
    links = coo_array((np.ones(joined.sum()), (a[joined], b[joined])), (chosen.size,) * 2)
    return int(connected_components(links, directed=False)[0])


class SkyTrials(NamedTuple):
    """At the log chance ``threshold``: the ``positions`` that count, and the clumps for each."""

    threshold: float
    positions: float
    clumps_per_position: float

    @classmethod
    def from_shuffled(cls, grid: Grid, scans: list[np.ndarray]) -> "SkyTrials":
        values = np.sort(np.concatenate([scan["log_p"] for scan in scans]))
        found = int(np.count_nonzero(values))
        if found < PASSING / 10:  # Too few to judge by, so every position is taken for a trial.
            return cls(-1.0, float(grid.size), 1.0)
        threshold = float(values[min(max(PASSING, int(LEAST_SHARE * values.size)), found) - 1])
        passing = np.count_nonzero(values <= threshold)
        clumps = sum(_count_clumps(grid, scan, threshold) for scan in scans)
        return cls(
            threshold, float(passing / len(scans) / np.exp(threshold)), clumps / int(passing)
        )

    def sigma(self, log_p: np.ndarray | float) -> np.ndarray:
        """The significance, in the whole search, of a cluster with this log chance at its place."""
        share = 1 - (1 - self.clumps_per_position) ** np.maximum(
            log_p / np.array(self.threshold), 1
        )
        log_number = log_p + np.log(np.maximum(self.positions * share, 1.0))
        any_one = np.log(-np.expm1(-np.exp(np.clip(log_number, -20, 3))))
        return to_sigma(np.where(log_number < -20, log_number, any_one))
