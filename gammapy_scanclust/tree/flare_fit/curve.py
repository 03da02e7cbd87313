"""The fitted light curve, from a table of fits."""

from typing import Any, NamedTuple

import numpy as np
from astropy.table import Row, Table

from ...core.flare_likelihood import DECAY, PEAK, RISE
from ...record.tables import fitted_profile
from ..data import TreeData
from .profiles import Profile, profile_named
from .window import knots_around

NEEDED = {"id", "flag", "time_peak", "fit_min", "fit_max"}
NEEDED |= {"model_level", "model_height", "model_rise_time", "model_decay_time"}


class FittedCurve(NamedTuple):
    """A row of parameters for each flare, with its window and the steady level in that."""

    profile: Profile
    flares: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    level: np.ndarray
    ids: np.ndarray
    is_doubtful: np.ndarray

    @classmethod
    def of(cls, tree: TreeData, fits: Any) -> "FittedCurve":
        """From the result of ``fit_flares`` for this tree, or from some of its rows."""
        fits = fits.table[[fits.index]] if isinstance(fits, Row) else fits
        is_whole = isinstance(fits, Table) and NEEDED.issubset(fits.colnames)
        profile = fitted_profile(fits) if is_whole else None
        if profile is None:
            raise TypeError(
                "fits must be the table that fit_flares returns, with all its columns and "
                "metadata; to keep it in a file, use ECSV"
            )
        timeline = tree.in_time()
        fits = Table(fits)[np.argsort(fits["id"])]
        peak, start, stop = (
            timeline.clock.seconds(fits[name], name) for name in ("time_peak", "fit_min", "fit_max")
        )
        unit, ids = timeline.unit**-1, np.asarray(fits["id"])
        is_own = np.isin(ids, tree.peak_ids).all() and fits["model_level"].unit.is_equivalent(unit)
        if not is_own or np.any(
            (tree.clusters["time_min"][ids] > stop) | (tree.clusters["time_max"][ids] < start)
        ):
            raise ValueError("these fits are not of this tree's flares")
        level, height = (fits[f"model_{k}"].quantity.to_value(unit) for k in ("level", "height"))
        times = [fits[f"model_{k}_time"].quantity.to_value("s") for k in ("rise", "decay")]
        is_doubtful = np.array(
            [bool({"poor_fit", "gaps"} & set(f.split())) for f in fits["flag"]], bool
        )
        flares = np.column_stack([peak, *np.log([height, *times])])
        return cls(profile_named(profile), flares, start, stop, level, ids, is_doubtful)

    def pieces(self, start: float, stop: float) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each group's window within these times: knots, and the flux at them."""
        result = []
        for begin in np.unique(self.start):
            own = self.start == begin
            flares, span = self.flares[own], (max(begin, start), min(self.stop[own][0], stop))
            if span[0] < span[1]:
                scales = np.exp(flares[:, [RISE, DECAY]].min(axis=1))
                knots = knots_around(flares[:, PEAK], scales, *span)
                result.append((knots, self.level[own][0] + self.profile.flux(flares, knots)))
        return result
