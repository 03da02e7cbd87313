"""The pointing history in FT2 files, and the exposure that it gives to a direction."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from ...core.jit import kernel
from ...exposure import intervals
from ...exposure.intervals import Intervals
from ...io.fits import extension, open_fits
from ...io.ogip import is_barycentred
from ...selection.aperture import Photons
from ...utils.geometry import Point, unit_vectors
from ...utils.memory import Recycler
from ...utils.parallel import helpers
from ..shared.time_frame import TimeFrame
from .photons import met_offset
from .rows import RawTable, progress_bar
from .spacecraft_pass import Sightings, exposures

AXES = ("SCZ", "SCX", "ZENITH")
COLUMNS = ["START", "STOP", "LIVETIME", "DATA_QUAL", "LAT_CONFIG"]
COLUMNS += [f"{angle}_{axis}" for axis in AXES for angle in ("RA", "DEC")]
# Sources share a pass over the rows if there are too many rows for a cache. Each holds memory.
MANY_ROWS, SOURCES_IN_A_PASS = 500_000, 3
# The names of the cuts that remove whole rows.
QUALITY_CUT = "data quality"
MODE_CUT = "LAT mode"
LIVETIME_CUT = "livetime"


@kernel
def _fill_directions(ra: np.ndarray, dec: np.ndarray, live: np.ndarray, out: np.ndarray) -> bool:
    """Write the unit vectors; returns whether all is finite in the rows that have livetime."""
    is_finite = True
    for i in range(ra.size):
        lon, lat = math.radians(ra[i]), math.radians(dec[i])
        out[i, 0], out[i, 1] = math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon)
        out[i, 2] = math.sin(lat)
        is_finite &= live[i] == 0.0 or math.isfinite(lon + lat + live[i])
    return is_finite


def _direction(position: Point) -> tuple[np.float32, ...]:
    return tuple(unit_vectors(*position).astype(np.float32))


@dataclass(eq=False)
class Pointing:
    """FT2 rows cut to the good time: sorted, disjoint, and 56 bytes each.

    ``live`` is the livetime fraction, zero in rows that fail the quality cuts. ``axes[0]``,
    ``axes[1]`` and ``axes[2]`` are the directions of the spacecraft's Z and X axes and the zenith.
    """

    start: np.ndarray
    stop: np.ndarray
    live: np.ndarray
    axes: np.ndarray
    # The times that each of the quality cuts removed, by the name of the cut.
    removed: dict[str, Intervals] = field(default_factory=dict)
    _memory: Recycler = field(default_factory=Recycler)
    _expected: list[Point] = field(default_factory=list)
    _ready: dict[tuple, tuple[np.ndarray, Sightings]] = field(default_factory=dict)

    @property
    def sources_at_once(self) -> int:
        return SOURCES_IN_A_PASS if self.start.size >= MANY_ROWS else 1

    def expecting(self, positions: list[Point]) -> "Pointing":
        """A copy for one thread, whose first `exposure` computes that of these positions too."""
        return replace(self, _expected=list(positions), _ready={})

    def exposure(
        self, position: Point, table: np.ndarray, theta_max: float, zenith_max: float
    ) -> Sightings:
        """The exposure to ``position``, for a table from `irfs.Response.area_table`."""
        # No area is tabulated below this cos theta, and rows are quickest refused by it.
        least = np.argmax(table.any(axis=(1, 2))) / len(table)
        cosines = max(np.cos(np.radians(theta_max)), least), np.cos(np.radians(zenith_max))
        own = _direction(position)
        if (ready := self._ready.pop((own, cosines), None)) and np.array_equal(ready[0], table):
            return ready[1]
        others = [other for other in map(_direction, self._expected) if other != own]
        self._expected.clear()
        rows = self.start, self.stop, self.live, *self.axes.reshape(3, -1)
        if others:
            with suppress(MemoryError):  # There may still be room for one source at a time.
                found = exposures(rows, np.array([own, *others]), cosines, table, self._memory)
                self._ready |= {
                    (k, cosines): (table, v) for k, v in zip(others, found[1:], strict=True)
                }
                return found[0]
        return exposures(rows, np.array([own]), cosines, table, self._memory)[0]

    def share_beyond(self, position: Point, axis: int, seen: float, limits: list[float]) -> float:
        """About what share of the exposure has ``position`` over ``seen`` deg from an axis.

        ``limits`` has the largest angle that counts, from each of the three axes.
        """
        rows = slice(0, self.start.size, self.start.size // 20_000 + 1)
        cosines = self.axes[:, rows] @ unit_vectors(*position)
        weight = self.live[rows] * (self.stop[rows] - self.start[rows]) * (cosines[0] - 0.3).clip(0)
        weight *= np.all(cosines >= np.cos(np.radians(limits))[:, None], axis=0)
        return float(weight @ (cosines[axis] < np.cos(np.radians(seen))) / (weight.sum() or 1.0))

    def zenith_angle(self, photons: Photons) -> np.ndarray:
        time, ra, dec = photons["time"], photons["ra"], photons["dec"]
        row = np.maximum(np.searchsorted(self.start, time, side="right") - 1, 0)
        cosine = np.sum(self.axes[2, row] * unit_vectors(ra, dec), axis=1)
        return np.degrees(np.arccos(cosine.clip(-1, 1)))


def _open(path: Path) -> tuple[RawTable, float]:
    with open_fits(path) as hdus:
        if "EVENTS" in hdus:
            raise ValueError(f"{path} is a photon file, not a spacecraft (FT2) file: swapped?")
        hdu = extension(hdus, "SC_DATA", path, "a spacecraft (FT2) file", COLUMNS)
        if is_barycentred(hdu.header):
            raise ValueError(f"{path} has barycentred times; use the original spacecraft file")
        if any(
            (column.unit or "").lower().startswith("rad")
            for column in hdu.columns
            if column.name in COLUMNS
        ):
            raise ValueError(f"{path} has its pointing in radians; a spacecraft file has degrees")
        frame = TimeFrame(hdu, path, hdus[0].header)
        return RawTable(path, hdu), frame.zero + met_offset(frame.clock)


def _rows(chunk: dict[str, np.ndarray], offset: float, path: Path) -> dict[str, np.ndarray]:
    """The chunk's rows that have a duration, in order."""
    start, stop = chunk["START"] + offset, chunk["STOP"] + offset
    if not np.all(stop >= start):
        raise ValueError(f"{path} has rows whose START or STOP is NaN, or in the wrong order")
    if np.all(stop > start) and np.all(start[1:] >= start[:-1]):
        return chunk | {"START": start, "STOP": stop}
    order = np.flatnonzero(stop > start)
    order = order[np.argsort(start[order], kind="stable")]
    return {
        name: values[order] for name, values in (chunk | {"START": start, "STOP": stop}).items()
    }


def _fill_axes(
    rows: dict[str, np.ndarray], row: np.ndarray, live: np.ndarray, out: np.ndarray, path: Path
) -> None:
    for axis, vectors in zip(AXES, out, strict=True):
        angles = (np.asarray(rows[f"{k}_{axis}"][row], float) for k in ("RA", "DEC"))
        if not _fill_directions(*angles, live, vectors):
            raise ValueError(f"{path} has NaN livetime or pointing in good rows")


def _failing(
    rows: dict[str, np.ndarray], good_quality: bool, standard_mode: bool
) -> dict[str, np.ndarray]:
    """For each cut that applies, whether each row fails it."""
    failing = {}
    if good_quality:
        failing[QUALITY_CUT] = rows["DATA_QUAL"] <= 0
    if standard_mode:
        failing[MODE_CUT] = rows["LAT_CONFIG"] != 1
    failing[LIVETIME_CUT] = rows["LIVETIME"] <= 0
    return failing


def read_pointing(
    paths: list[Path],
    gti: Intervals,
    good_quality: bool,
    standard_mode: bool,
    progress: bool,
    n_jobs: int = 1,
) -> Pointing:
    """Read FT2 files within ``gti``. A second that several rows cover counts once."""
    tables = [_open(path) for path in paths]
    total = sum(table.size for table, _ in tables)
    # Each GTI edge may split a row. Pages that stay unused take no memory.
    size = total + 2 * gti[0].size * len(paths)
    start, stop, live = np.empty(size), np.empty(size), np.empty(size, np.float32)
    axes = np.empty((3, size, 3), np.float32)
    count = 0
    failed: dict[str, list[np.ndarray]] = {QUALITY_CUT: [], MODE_CUT: [], LIVETIME_CUT: []}
    with progress_bar(total, "spacecraft", progress) as bar, helpers(n_jobs - 1) as hand_over:
        for table, offset in tables:
            for chunk in table.chunks(COLUMNS):
                rows = _rows(chunk, offset, table.path)
                begin, end, row = intervals.intersect((rows["START"], rows["STOP"]), gti)
                part = slice(count, count + row.size)
                fraction = rows["LIVETIME"] / (rows["STOP"] - rows["START"])
                for cut, fails in _failing(rows, good_quality, standard_mode).items():
                    fraction[fails] = 0.0
                    failed[cut].append(np.array([rows["START"][fails], rows["STOP"][fails]]))
                start[part], stop[part], live[part] = begin, end, fraction[row]
                hand_over(partial(_fill_axes, rows, row, live[part], axes[:, part], table.path))
                count += row.size
                bar.update(chunk["START"].size)
    if np.any(start[1:count] < stop[: max(count - 1, 0)]):
        order = np.argsort(start[:count], kind="stable")
        begin, end = start[order], stop[order]
        begin[1:] = np.maximum(begin[1:], np.maximum.accumulate(end)[:-1])
        real = end > begin
        order, count = order[real], int(real.sum())
        start[:count], stop[:count], live[:count] = begin[real], end[real], live[order]
        for axis_rows in axes:
            axis_rows[:count] = axis_rows[order]
    removed = {cut: intervals.union(*np.hstack(parts)) for cut, parts in failed.items() if parts}
    # The kernel reads only as many rows of ``axes`` as ``start`` has.
    return Pointing(start[:count], stop[:count], live[:count], axes, removed)
