"""Exposure files that have fixed bins, and are for one direction."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...exposure.clock import Clock
from ...exposure.intervals import Intervals, checked_running_total
from ...exposure.timeline import Timeline
from ...notes import warn
from ...utils.geometry import Point

# A file's exposure is for one direction, and serves this many degrees around it.
MAX_OFFSET = 1.0


def check_direction(made_for: Point, position: Point) -> None:
    """Warn if the position is over `MAX_OFFSET` from that for which an exposure was made."""
    if (offset := made_for.separation(*position)) > MAX_OFFSET:
        warn(f"the exposure is for {made_for}, {offset:.2f} deg from the position")


class BinnedExposure(NamedTuple):
    """An exposure, with all the bins of its file and the photons that the file counts in each."""

    timeline: Timeline
    bins: Intervals
    counts: np.ndarray | None


def binned_exposure(
    clock: Clock, bins: Intervals, value: np.ndarray, counts: np.ndarray | None, path: Path
) -> BinnedExposure:
    """The exposure from its ``value`` in cm2 s in each of the ``bins``, in seconds on ``clock``."""
    if not np.any(value > 0):
        raise ValueError(f"{path} has no exposure in any row")
    running = checked_running_total(*bins, value, f"the exposure in {path}").positive()
    timeline = Timeline(clock, running, resolution=float(np.median(running.stop - running.start)))
    return BinnedExposure(timeline, bins, counts)
