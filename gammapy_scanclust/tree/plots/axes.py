"""From a tree's seconds and fluxes to the coordinates of a figure, which may be Gammapy's."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time
from matplotlib import dates
from matplotlib.axes import Axes

from ...exposure.timeline import Timeline
from ..data import TreeData

BINNED, CLUSTER, PEAK, DEEP = "0.25", "#1f5fa8", "#d55e00", "#009e73"
HOUR = 3600.0


def draw_steps(ax: Axes, left: Any, right: Any, height: Any, **style: Any) -> None:
    """A line that is broken between intervals that do not meet."""
    is_apart = np.append(left[1:] > right[:-1], False)[: len(left)]
    x = np.column_stack([left, right, np.where(is_apart, np.nan, right)]).ravel()
    ax.plot(x, np.repeat(height, 3), **style)


@dataclass
class TimeAxis:
    """Seconds on a timeline's clock as MJD, or as the time since ``zero``, which has a name."""

    timeline: Timeline
    zero: float | None = None
    # What a flux or rate is multiplied by, for the unit of the y axis.
    flux_factor: float = 1.0
    unit: u.UnitBase = u.s
    since: str = ""

    @classmethod
    def of(cls, tree: TreeData, time_zero: Time | None = None) -> "TimeAxis":
        timeline, name = tree.in_time(), ""
        if time_zero is None and tree.record.labels.trigger_time is not None:
            time_zero, name = Time(tree.record.labels.trigger_time, scale="tt"), "trigger"
        if time_zero is not None:
            return cls(timeline, float(timeline.clock.seconds(time_zero, "time_zero")), since=name)
        return cls(timeline, timeline.start if timeline.stop - timeline.start < HOUR else None)

    def __call__(self, seconds: Any) -> np.ndarray:
        if self.zero is None:
            return self.timeline.clock.time(seconds).mjd
        return (seconds - self.zero) / self.unit.to(u.s)

    @property
    def label(self) -> str:
        scale = self.timeline.clock.scale.upper()
        if self.zero is None:
            return f"Time [MJD, {scale}]"
        since = self.since or f"{self.timeline.clock.time(self.zero).isot} {scale}"
        return f"Time since {since} [{self.unit}]"

    def points(self, ax: Axes, start: Any, stop: Any, value: Any, error: Any, **style: Any) -> None:
        """Error bars over intervals of seconds."""
        if not np.size(start):
            return
        left, right = self(start), self(stop)
        value, error = self.flux_factor * value, self.flux_factor * error
        style = {"fmt": ".", "color": BINNED, "lw": 0.7, "ms": 3, "zorder": 2.2, **style}
        ax.errorbar((left + right) / 2, value, error, (right - left) / 2, **style)

    def limits(self, ax: Axes, start: Any, stop: Any, limit: Any, color: Any = "0.5") -> None:
        """Upper limits over intervals of seconds."""
        if not np.size(start):
            return
        left, right, height = self(start), self(stop), self.flux_factor * limit
        ax.hlines(height, left, right, color=color, lw=0.7, zorder=1.5)
        ax.plot((left + right) / 2, height, ls="", marker=11, ms=4, color=color, label="Limits")

    def steps(self, ax: Axes, start: Any, stop: Any, value: Any, **style: Any) -> None:
        """A line through intervals of seconds."""
        draw_steps(ax, self(start), self(stop), self.flux_factor * value, **style)


@dataclass
class GammapyTimeAxis(TimeAxis):
    """The axis of a Gammapy light curve: MJD or calendar dates, in TT as its estimator gives."""

    as_dates: bool = False

    def __call__(self, seconds: Any) -> np.ndarray:
        mjd = self.timeline.clock.time(seconds).tt.mjd
        return mjd + dates.date2num(np.datetime64("1858-11-17")) if self.as_dates else mjd


def _shows_dates(ax: Axes) -> bool:
    # Matplotlib has get_converter from version 3.10, and warns of the attribute from then on.
    axis: Any = ax.xaxis
    converter = axis.get_converter() if hasattr(axis, "get_converter") else axis.converter
    return "Date" in type(converter).__name__


def axis_already_on(
    ax: Axes, timeline: Timeline | None, time_zero: Time | None
) -> GammapyTimeAxis | None:
    """The coordinates that an earlier plot has given ``ax``; None if it has fixed none."""
    x_unit, y_unit, as_dates = ax.xaxis.get_units(), ax.yaxis.get_units(), _shows_dates(ax)
    if not (as_dates or isinstance(x_unit, u.UnitBase) or isinstance(y_unit, u.UnitBase)):
        return None
    elsewhere = "draw the tree on axes of its own"
    if timeline is None:
        raise ValueError(f"these axes have units, and this tree has no times: {elsewhere}")
    if not as_dates and x_unit != u.day:
        raise ValueError(f"the x axis, {ax.get_xlabel()!r}, is neither MJD nor dates: {elsewhere}")
    if time_zero is not None:
        raise ValueError("time_zero cannot be used on axes that already show MJD or dates")
    own = timeline.unit**-1
    if not isinstance(y_unit, u.UnitBase):
        y_unit = own
    if not y_unit.is_equivalent(own):
        advice = 'plot the light curve with sed_type="flux", or ' * (timeline.quantity == "flux")
        raise ValueError(
            f"the y axis is in {y_unit.to_string() or 'no unit'}, and this tree has a "
            f"{timeline.quantity} in {own}: {advice}{elsewhere}"
        )
    return GammapyTimeAxis(timeline, flux_factor=own.to(y_unit), as_dates=as_dates)
