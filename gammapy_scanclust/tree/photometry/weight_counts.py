"""How many events of a long run have each weight, without a pass over them.

A bright source has thousands of nested clusters, each with a good part of all its photons.
"""

import math
from typing import NamedTuple

import numpy as np

# Weights are put in bins of this width in the log of their odds, w / (1 - w). Each then stands for
# the mean of its bin. test_weight_counts.py checks that a flux moves by under 3 % of its error.
ODDS_STEP = 0.05
# Weights within about a millionth of 0, or of 1, share a bin.
MOST_LOG_ODDS = 14.0
EVENTS_IN_BLOCK = 256


class WholeBlocks(NamedTuple):
    """The events from index ``first`` to just before ``end``, as ``counts`` in each weight bin."""

    first: int
    end: int
    counts: np.ndarray


class WeightCounts:
    """A running histogram of the events' weights, kept after every `EVENTS_IN_BLOCK` events.

    Only the bins that hold an event are kept, and ``mean_weight`` has the mean of each.
    """

    def __init__(self, weight: np.ndarray) -> None:
        with np.errstate(divide="ignore"):
            log_odds = np.log(weight / (1 - weight)).clip(-MOST_LOG_ODDS, MOST_LOG_ODDS)
        odds_bin = ((log_odds + MOST_LOG_ODDS) / ODDS_STEP).astype(np.int64)
        counts = np.bincount(odds_bin)
        is_used = counts > 0
        self.mean_weight = np.bincount(odds_bin, weight)[is_used] / counts[is_used]

        # The table has a row for each block, after a row of zeros, and a column for each used bin.
        n_columns = self.mean_weight.size
        column = (np.cumsum(is_used) - 1)[odds_bin]
        row = np.arange(weight.size) // EVENTS_IN_BLOCK + 1
        in_blocks = np.bincount(row * n_columns + column, minlength=(row[-1] + 1) * n_columns)
        self._before_block = in_blocks.reshape(-1, n_columns).cumsum(axis=0, dtype=np.int32)

    def whole_blocks(self, first: int, end: int) -> WholeBlocks:
        """The whole blocks among the events from index ``first`` to just before ``end``.

        A *block* is `EVENTS_IN_BLOCK` successive events, from a multiple of that. The result has
        the indices that bound these blocks, and their counts in each bin of weight.
        """
        first_block = math.ceil(first / EVENTS_IN_BLOCK)
        end_block = end // EVENTS_IN_BLOCK
        counts = self._before_block[end_block] - self._before_block[first_block]
        return WholeBlocks(first_block * EVENTS_IN_BLOCK, end_block * EVENTS_IN_BLOCK, counts)
