"""An index of photons by cells of a degree in RA and Dec, for the many sources of a survey."""

import numpy as np

from ..utils.geometry import Point


class SkyCells:
    """The rows of the photons in order of cell, and where each cell starts among them.

    A row is an index into ``ra`` and ``dec``, which are in degrees.
    """

    def __init__(self, ra: np.ndarray, dec: np.ndarray) -> None:
        # A cell's number is 360 times its band of declination, plus its whole degrees of RA.
        band = np.floor(dec + 90).astype(np.int32).clip(0, 179)
        cell = (360 * band + np.floor(ra).astype(np.int32) % 360).astype(np.uint16)
        self._rows = np.argsort(cell, kind="stable").astype(np.min_scalar_type(cell.size))
        self._first = np.append(0, np.cumsum(np.bincount(cell, minlength=180 * 360)))

    def near(self, position: Point, radius: float) -> np.ndarray:
        """The sorted rows of all photons within ``radius`` deg of ``position``, and some more."""
        ra, dec = position
        radius += 1e-3  # Single precision may round a direction into the next cell.
        spans = [(0, 360)]  # Ranges of RA. A circle around a pole covers all of it.
        if abs(dec) + radius < 90:
            half = np.degrees(np.arcsin(np.sin(np.radians(radius)) / np.cos(np.radians(dec))))
            west, east = int(np.floor(ra - half)) % 360, int(np.floor(ra + half)) % 360 + 1
            spans = [(west, east)] if west < east else [(0, east), (west, 360)]
        bands = range(max(int(dec + 90 - radius), 0), min(int(dec + 90 + radius), 179) + 1)
        parts = [
            self._rows[self._first[360 * band + west] : self._first[360 * band + east]]
            for band in bands
            for west, east in spans
        ]
        return np.sort(np.concatenate(parts)).astype(np.intp)
