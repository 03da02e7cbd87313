"""How many events of a long run have each weight, without a pass over them.

A bright source has thousands of nested clusters, each with a good part of all its photons.
"""

import numpy as np

# Weights are put in bins of this width in the log of their odds, within this range. Each then
# stands for the mean of its bin, which moves a flux by far less than its error.
ODDS_STEP, MOST_LOG_ODDS = 0.05, 14.0
EVENTS_IN_BLOCK = 256


class WeightCounts:
    """The counts in each bin of weight, before every `EVENTS_IN_BLOCK` events."""

    def __init__(self, weight: np.ndarray) -> None:
        with np.errstate(divide="ignore"):
            log_odds = np.log(weight / (1 - weight)).clip(-MOST_LOG_ODDS, MOST_LOG_ODDS)
        bins = ((log_odds + MOST_LOG_ODDS) / ODDS_STEP).astype(np.int64)
        is_used = (counts := np.bincount(bins)) > 0
        self.weight = np.bincount(bins, weight)[is_used] / counts[is_used]
        block = np.arange(weight.size) // EVENTS_IN_BLOCK + 1
        cell = block * self.weight.size + (np.cumsum(is_used) - 1)[bins]
        in_blocks = np.bincount(cell, minlength=(block[-1] + 1) * self.weight.size)
        self._before = in_blocks.reshape(-1, self.weight.size).cumsum(axis=0, dtype=np.int32)

    def whole_blocks(self, first: int, end: int) -> tuple[int, int, np.ndarray]:
        """The first event and the end of the whole blocks within these, and their counts."""
        begin, stop = -(-first // EVENTS_IN_BLOCK), end // EVENTS_IN_BLOCK
        counts = self._before[stop] - self._before[begin]
        return begin * EVENTS_IN_BLOCK, stop * EVENTS_IN_BLOCK, counts
