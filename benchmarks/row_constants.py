"""How much each constant of the flare table matters, on the tuning light curves of `widths`.

Each constant is divided and multiplied by `CHANGE`, one at a time. The table counts the rows whose
top or flare is then another stretch of photons, the rows that are "ok", and those among them whose
width is wrong by a factor of 3. The flags are those of the pyramid, before a fit can contradict it.
"""

from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from gammapy_scanclust.tree.cluster_tree import data_of
from gammapy_scanclust.tree.flare_table import features, measuring, pyramid, stretches, width_check

from . import widths
from .common import report

CHANGE = 1.25
MODULES = (features, measuring, pyramid, stretches, width_check)
CONSTANTS = (
    *("SPIKE_LENGTHS", "BODY_OVER_SPIKE", "SURE_SIGMA", "LEAST_SPIKE_HEIGHT"),
    *("LEAST_SPIKE_PHOTONS", "USUAL_WIDTHS", "MOST_WIDTHS", "TAIL_SIGMA", "BELOW_PEAK"),
    *("LONG_PAUSE", "STRAY_SHARE", "MIN_PHOTONS", "NEIGHBOUR_LENGTHS", "VALLEY_LEVEL"),
    *("FLANK_SIGMA", "LEAST_WIDTHS", "SPIKE_HEIGHT", "SPIKE_TRIALS", "BROAD_HEIGHT"),
    *("BROAD_PHOTONS", "BROAD_SHARE", "BROAD_LENGTH", "TOP_LENGTH", "TOP_SIGMA", "TOP_HEIGHT"),
    *("NEAREST", "FARTHEST", "QUIET_RMS"),
)


class Outcome(NamedTuple):
    """The stretches of one row, whether it is "ok", and whether it is so with a wrong width."""

    row: stretches.Row
    is_ok: bool
    is_wrong: bool


class Run:
    """One simulated light curve and its tree."""

    def __init__(self, family: widths.Family, seed: int) -> None:
        rate, tree = widths.simulate(family, seed)
        self.tree = data_of(tree)
        zero = (self.tree.timeline.clock.time(0.0) - widths.ZERO).sec

        @cache
        def true_width(flare: stretches.Stretch) -> float:
            span = zero + flare.start, zero + flare.stop
            return widths.true_width(rate, *span, family.has_many_scales)

        self.true_width = true_width

    def outcomes(self) -> list[Outcome]:
        """The rows with the constants as they are now."""
        tree = replace(self.tree)  # The copy has none of the results that a tree keeps.
        outcomes = []
        for row, measured in zip(stretches.rows_of(tree), measuring.measure(tree), strict=True):
            is_ok = measured.flag == "ok"
            is_wrong = is_ok and widths.is_wrong(measured.pyramid.fwhm / self.true_width(row.flare))
            outcomes.append(Outcome(row, is_ok, is_wrong))
        return outcomes


def outcomes_with(runs: list[Run], name: str, value: float) -> list[Outcome]:
    """The rows of all runs, when the constant ``name`` has this value wherever it is used."""
    with ExitStack() as stack:
        for module in MODULES:
            if hasattr(module, name):
                stack.enter_context(patch.object(module, name, value))
        return [outcome for run in runs for outcome in run.outcomes()]


def cell(outcomes: list[Outcome], usual: list[Outcome]) -> str:
    moved = sum(one.row != other.row for one, other in zip(outcomes, usual, strict=True))
    n_ok, n_wrong = np.sum([(outcome.is_ok, outcome.is_wrong) for outcome in outcomes], axis=0)
    return f"{moved} moved, {n_ok} ok, {n_wrong} wrong"


def main(runs_of_each: int = 50) -> None:
    runs = [
        Run(family, 10_000 * number + k)
        for number, family in enumerate(widths.TUNING.values())
        for k in range(runs_of_each)
    ]
    usual = [outcome for run in runs for outcome in run.outcomes()]
    rows = [[f"None ({len(usual)} rows)", "", cell(usual, usual), cell(usual, usual)]]
    for name in CONSTANTS:
        value = next(getattr(module, name) for module in MODULES if hasattr(module, name))
        changed = [outcomes_with(runs, name, value * factor) for factor in (1 / CHANGE, CHANGE)]
        rows.append([name, f"{value:g}", *(cell(outcomes, usual) for outcomes in changed)])
    header = ["Constant", "Value", f"Divided by {CHANGE}", f"Multiplied by {CHANGE}"]
    report("row_constants", header, rows)
