"""The running total of an exposure times a factor that depends on each interval's view."""

from functools import cached_property
from typing import Any

import numpy as np

from ..core.jit import kernel
from .intervals import RunningTotal

# The total is kept before every so many intervals. A look-up adds half as many on average.
INTERVALS_IN_BLOCK = 64
# Writing out a total takes about as long as adding this many amounts, since it needs fresh memory.
COST_OF_WRITING = 4


@kernel
def _fill_block_totals(
    amount: np.ndarray, view: np.ndarray, factors: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out`` with the running total of the scaled amounts before each block."""
    total = 0.0
    for block in range(out.size):
        out[block] = total
        first = block * INTERVALS_IN_BLOCK
        for i in range(first, min(first + INTERVALS_IN_BLOCK, amount.size)):
            total += amount[np.uint64(i)] * factors[view[np.uint64(i)]]


@kernel
def _fill_totals_before(
    amount: np.ndarray,
    view: np.ndarray,
    factors: np.ndarray,
    block_totals: np.ndarray,
    index: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill ``out`` with the running total before each interval of ``index``, from its block's."""
    for k in range(index.size):
        block = index[k] // INTERVALS_IN_BLOCK
        total = block_totals[block]
        for i in range(block * INTERVALS_IN_BLOCK, index[k]):
            total += amount[np.uint64(i)] * factors[view[np.uint64(i)]]
        out[k] = total


class ScaledTotal(RunningTotal):
    """The amounts of ``exposure``, each times the one of ``factors`` that its ``view`` names.

    The LAT's mission has millions of intervals, and a faint source needs the total at a few
    thousand times. Writing out every amount and total would take as long as making the exposure,
    so that is done only when they are asked for. The numbers are the same either way.
    """

    _terms: tuple[np.ndarray, np.ndarray, np.ndarray]

    def __init__(self, exposure: RunningTotal, view: np.ndarray, factors: np.ndarray) -> None:
        # The base class is frozen, so attributes cannot be assigned in the usual way.
        vars(self).update(start=exposure.start, stop=exposure.stop)
        vars(self).update(_terms=(exposure.amount, view, factors))

    @cached_property
    def amount(self) -> np.ndarray:
        """The scaled amount of every interval, written out when it is first asked for."""
        return self.amount_of(slice(None))

    @cached_property
    def _block_totals(self) -> np.ndarray:
        """The running total before every `INTERVALS_IN_BLOCK` intervals."""
        totals = np.empty(self.start.size // INTERVALS_IN_BLOCK + 1)
        _fill_block_totals(*self._terms, totals)
        return totals

    def amount_of(self, index: Any) -> np.ndarray:
        """The scaled amount of each of these intervals."""
        amount, view, factors = self._terms
        return amount[index] * factors[view[index]]

    def before(self, index: Any) -> np.ndarray:
        """The running total before each of these intervals, by whichever way is quicker."""
        is_many = np.size(index) * INTERVALS_IN_BLOCK > COST_OF_WRITING * self.start.size
        if is_many or "edges" in vars(self):
            return self.edges[index]
        totals = np.empty(np.size(index))
        flat = np.ascontiguousarray(np.ravel(index), np.int64)
        _fill_totals_before(*self._terms, self._block_totals, flat, totals)
        return totals.reshape(np.shape(index))[()]
