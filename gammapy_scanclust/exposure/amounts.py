"""The quantities, besides the exposure, that accumulate over a timeline's intervals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from .intervals import RunningTotal

# The fields of `Amounts` that hold one running total. Files name their columns alike.
_SINGLE_TOTALS = ("contained", "background", "background_err", "steady", "expected", "domain")


@dataclass(frozen=True, eq=False)
class Amounts:
    """Running totals over the same intervals as the exposure. Each is None where it is not known.

    Attributes
    ----------
    contained
        The exposure times the containment, where that changes with time.
    background, background_err
        The expected background counts in the aperture, and their error.
    steady
        What a steady source's counts are proportional to, if not to ``contained``.
    expected
        The counts of a steady source plus the background.
    domain
        What the counts of a steady sky are proportional to when no background is known, if not to
        ``contained``. It is in the unit of the exposure.
    bands
        ``contained`` for each band of energy. Only a shortened exposure needs to keep them.
    in_weights
        ``background``, ``background_err`` and ``steady`` as sums of weights in place of counts.
        Observations give them, and they are dropped once ``expected`` is made from them.
    """

    contained: RunningTotal | None = None
    background: RunningTotal | None = None
    background_err: RunningTotal | None = None
    steady: RunningTotal | None = None
    expected: RunningTotal | None = None
    domain: RunningTotal | None = None
    bands: tuple[RunningTotal, ...] = ()
    in_weights: "Amounts | None" = None

    @classmethod
    def from_columns(cls, exposure: RunningTotal, columns: Mapping[str, np.ndarray]) -> "Amounts":
        """The inverse of `as_columns`, for the intervals of ``exposure``."""
        totals = {name: exposure.with_amount(values) for name, values in columns.items()}
        n_bands = sum(name.startswith("band_") for name in totals)
        weighted = {
            name.removeprefix("weighted_"): values
            for name, values in columns.items()
            if name.startswith("weighted_")
        }
        return cls(
            **{name: totals.get(name) for name in _SINGLE_TOTALS},
            bands=tuple(totals[f"band_{k}"] for k in range(n_bands)),
            in_weights=cls.from_columns(exposure, weighted) if weighted else None,
        )

    def as_columns(self) -> dict[str, np.ndarray]:
        """The amount in each interval, for each total that is known, as a file holds them."""
        columns = {name: total.amount for name, total in self._single_totals().items()}
        columns |= {f"band_{k}": total.amount for k, total in enumerate(self.bands)}
        if self.in_weights is not None:
            weighted = self.in_weights.as_columns()
            columns |= {f"weighted_{name}": values for name, values in weighted.items()}
        return columns

    def mapped(self, change: Callable[[RunningTotal], RunningTotal]) -> "Amounts":
        """The amounts that result from applying ``change`` to each total that is known."""
        return Amounts(
            **{name: change(total) for name, total in self._single_totals().items()},
            bands=tuple(change(total) for total in self.bands),
            in_weights=None if self.in_weights is None else self.in_weights.mapped(change),
        )

    def _single_totals(self) -> dict[str, RunningTotal]:
        """The totals that are known, by name, other than the bands and those in weights."""
        totals = {name: getattr(self, name) for name in _SINGLE_TOTALS}
        return {name: total for name, total in totals.items() if total is not None}
