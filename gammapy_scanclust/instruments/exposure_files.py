"""Exposure files: ``gtexposure`` light curves, AGILE ``.ap`` files and plain tables."""

from pathlib import Path

import numpy as np
from astropy.table import Table
from astropy.time import Time

from ..checks import plain
from ..clock import Clock
from ..exposure import Exposure, checked_ramp, exposure_of
from ..files import existing, extension, is_fits, open_fits
from ..notes import warn
from ..sky import Point
from ..tables import read_any_table
from ..texttable import find_name, read_table
from ..timeline import Timeline
from .ogip import TimeFrame

AGILE_CLOCK = Clock.starting_at(Time(53005, format="mjd", scale="tt"))
# A file's exposure is for one direction, and serves this many degrees around it.
MAX_OFFSET = 1.0


def check_direction(made_for: Point, position: Point) -> None:
    if (offset := made_for.separation(*position)) > MAX_OFFSET:
        warn(f"the exposure is for {made_for}, {offset:.2f} deg from the position")


def _binned(
    clock: Clock, start: np.ndarray, stop: np.ndarray, value: np.ndarray, path: Path
) -> Timeline:
    if not np.any(value > 0):
        raise ValueError(f"{path} has no exposure in any row")
    ramp = checked_ramp(start, stop, value, f"the exposure in {path}").positive()
    return Timeline(clock, ramp, resolution=float(np.median(ramp.stop - ramp.start)))


def read_gtexposure(path: Path) -> Timeline:
    """The RATE table of ``gtbin``, after ``gtexposure`` has added its column."""
    with open_fits(path) as hdus:
        rate = extension(hdus, "RATE", path, "a gtexposure file", ["TIME", "TIMEDEL", "EXPOSURE"])
        frame = TimeFrame(rate, path, hdus[0].header)
        centre, width = frame.seconds("TIME"), frame.length("TIMEDEL")
        value = plain(f"EXPOSURE in {path}", rate.data["EXPOSURE"])
    start, stop = centre - width / 2, centre + width / 2
    # Where TIMEDEL has single precision, neighbouring bins miss each other by its rounding.
    meet = np.abs(start[1:] - stop[:-1]) < 1e-6 * width[1:]
    stop[:-1][meet] = start[1:][meet]
    return _binned(frame.clock, start, stop, value, path)


def read_ap(path: Path) -> tuple[Timeline, int]:
    """AGILE's rows of start, stop, exposure in cm2 s and counts; and the total of the counts."""
    table = read_table(path)
    if table.width < 4 or table.width in (8, 9) or not table.rows:
        raise ValueError(
            f"{path} is not an AGILE .ap file, whose rows are start, stop, exposure and counts"
        )
    # Running the tool again appends the same rows.
    rows = np.unique(np.column_stack([table.numbers(column) for column in range(4)]), axis=0)
    return _binned(AGILE_CLOCK, rows[:, 0], rows[:, 1], rows[:, 2], path), int(rows[:, 3].sum())


def _from_table(table: Table, path: Path) -> Exposure:
    columns = []
    for name in ("time_min", "time_max", "exposure"):
        if (index := find_name(table.colnames, (name,), path)) is None:
            raise ValueError(f"{path} is not an exposure file: it has no column {name}")
        columns.append(table.columns[index])
    return Exposure(*columns)


def read_exposure(path: Path) -> Exposure:
    path = existing(path)
    if is_fits(path):
        with open_fits(path) as hdus:
            if "RATE" in hdus:
                return exposure_of(read_gtexposure(path))
    table = read_any_table(path, native_times=True)
    return _from_table(table, path) if isinstance(table, Table) else exposure_of(read_ap(path)[0])
