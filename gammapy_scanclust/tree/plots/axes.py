"""From a tree's seconds and fluxes to the coordinates of a figure, which may be Gammapy's.

Seconds are on the clock of the tree's *timeline*, which has its exposure. A flux is a plain number
in the inverse of the exposure's unit: cm-2 s-1, or s-1 for a rate, or none for a relative flux.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.time import Time
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.markers import CARETDOWNBASE

from ...exposure.timeline import Timeline
from ..data import TreeData

# The colours of binned points, of clusters, of peaks, and of what deep=True found.
BINNED = "0.25"
CLUSTER = "#1f5fa8"
PEAK = "#d55e00"
DEEP = "#009e73"
HOUR = 3600.0


class Span(NamedTuple):
    """The time that a plot shows, in seconds on the tree's clock."""

    start: float
    stop: float

    @property
    def length(self) -> float:
        """The length in seconds."""
        return self.stop - self.start

    def overlaps(self, start: Any, stop: Any) -> np.ndarray:
        """Whether each of these intervals lies at least partly within the span."""
        return (stop > self.start) & (start < self.stop)


def draw_steps(ax: Axes, left: Any, right: Any, height: Any, **style: Any) -> None:
    """Draw a line at each ``height`` from ``left`` to ``right``, broken where those do not meet."""
    is_apart = np.append(left[1:] > right[:-1], False)[: len(left)]
    x = np.column_stack([left, right, np.where(is_apart, np.nan, right)]).ravel()
    ax.plot(x, np.repeat(height, 3), **style)


@dataclass
class TimeAxis:
    """Turns seconds on a timeline's clock into the x of a plot, and draws fluxes against it.

    The x is MJD if ``zero`` is None. Otherwise it is the time since that second, in ``unit``, and
    ``since`` may name that moment in the label.
    """

    timeline: Timeline
    zero: float | None = None
    # What a flux or rate is multiplied by, for the unit of the y axis.
    flux_factor: float = 1.0
    unit: u.UnitBase = u.s
    since: str = ""

    @classmethod
    def of(cls, tree: TreeData, time_zero: Time | None = None) -> "TimeAxis":
        """The axis for a tree, in seconds since ``time_zero`` or else since a burst's trigger.

        With neither it is in MJD, or in seconds since the start if the period is under an hour.
        """
        timeline = tree.in_time()
        if time_zero is not None:
            return cls(timeline, zero=float(timeline.clock.seconds(time_zero, "time_zero")))
        if tree.record.labels.trigger_time is not None:
            trigger = Time(tree.record.labels.trigger_time, scale="tt")
            return cls(timeline, zero=float(timeline.clock.seconds(trigger)), since="trigger")
        if timeline.stop - timeline.start < HOUR:
            return cls(timeline, zero=timeline.start)
        return cls(timeline)

    def __call__(self, seconds: Any) -> np.ndarray:
        """The x of each of these ``seconds``."""
        if self.zero is None:
            return self.timeline.clock.time(seconds).mjd
        return (seconds - self.zero) / self.unit.to(u.s)

    @property
    def label(self) -> str:
        """The label of the x axis."""
        scale = self.timeline.clock.scale.upper()
        if self.zero is None:
            return f"Time [MJD, {scale}]"
        since = self.since or f"{self.timeline.clock.time(self.zero).isot} {scale}"
        return f"Time since {since} [{self.unit}]"

    def points(self, ax: Axes, start: Any, stop: Any, value: Any, error: Any, **style: Any) -> None:
        """Draw each flux ``value`` with its error, as a cross over its interval of seconds."""
        if not np.size(start):
            return
        left, right = self(start), self(stop)
        value, error = self.flux_factor * value, self.flux_factor * error
        style = {"fmt": ".", "color": BINNED, "lw": 0.7, "ms": 3, "zorder": 2.2, **style}
        ax.errorbar((left + right) / 2, value, error, (right - left) / 2, **style)

    def limits(self, ax: Axes, start: Any, stop: Any, limit: Any, color: Any = "0.5") -> None:
        """Draw each upper limit on a flux, as an arrow over its interval of seconds."""
        if not np.size(start):
            return
        left, right = self(start), self(stop)
        height = self.flux_factor * limit
        ax.hlines(height, left, right, color=color, lw=0.7, zorder=1.5)
        ax.plot(
            (left + right) / 2,
            height,
            ls="",
            marker=CARETDOWNBASE,
            ms=4,
            color=color,
            label="Limits",
        )

    def steps(self, ax: Axes, start: Any, stop: Any, value: Any, **style: Any) -> None:
        """Draw each flux ``value`` as a step over its interval of seconds."""
        draw_steps(ax, self(start), self(stop), self.flux_factor * value, **style)


@dataclass
class GammapyTimeAxis(TimeAxis):
    """The axis of a Gammapy light curve: MJD or calendar dates, in TT as its estimator gives."""

    as_dates: bool = False

    def __call__(self, seconds: Any) -> np.ndarray:
        """The x of each of these ``seconds``: MJD in TT, or Matplotlib's number for that date."""
        mjd = self.timeline.clock.time(seconds).tt.mjd
        return mjd + dates.date2num(np.datetime64("1858-11-17")) if self.as_dates else mjd


def _shows_dates(ax: Axes) -> bool:
    """Whether an earlier plot has put calendar dates on the x axis."""
    # Matplotlib has get_converter from version 3.10, and warns of the attribute from then on.
    axis: Any = ax.xaxis
    converter = axis.get_converter() if hasattr(axis, "get_converter") else axis.converter
    return "Date" in type(converter).__name__


def axis_already_on(
    ax: Axes, timeline: Timeline | None, time_zero: Time | None
) -> GammapyTimeAxis | None:
    """The coordinates that an earlier plot has given ``ax``; None if it has fixed none.

    It refuses axes whose units do not suit the tree, and a ``time_zero`` on any that are fixed.

    ``timeline`` is None for a tree with no times. ``time_zero`` is the moment from which the user
    asked to count the time, or None.
    """
    x_unit, y_unit = ax.xaxis.get_units(), ax.yaxis.get_units()
    as_dates = _shows_dates(ax)
    if not (as_dates or isinstance(x_unit, u.UnitBase) or isinstance(y_unit, u.UnitBase)):
        return None
    elsewhere = "draw the tree on axes of its own"
    if timeline is None:
        raise ValueError(f"these axes have units, and this tree has no times: {elsewhere}")
    if not as_dates and x_unit != u.day:
        raise ValueError(f"the x axis, {ax.get_xlabel()!r}, is neither MJD nor dates: {elsewhere}")
    if time_zero is not None:
        raise ValueError("time_zero cannot be used on axes that already show MJD or dates")
    flux_unit = timeline.unit**-1
    if not isinstance(y_unit, u.UnitBase):
        y_unit = flux_unit
    if not y_unit.is_equivalent(flux_unit):
        advice = elsewhere
        if timeline.quantity == "flux":
            advice = f'plot the light curve with sed_type="flux", or {elsewhere}'
        raise ValueError(
            f"the y axis is in {y_unit.to_string() or 'no unit'}, and this tree has a "
            f"{timeline.quantity} in {flux_unit}: {advice}"
        )
    return GammapyTimeAxis(timeline, flux_factor=flux_unit.to(y_unit), as_dates=as_dates)
