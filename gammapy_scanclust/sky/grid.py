"""The trial positions, which are the pixels of one map for each separate field."""

from typing import NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import WcsGeom, WcsNDMap
from scipy.sparse.csgraph import connected_components

from ..utils.geometry import Cone, Point, mean_direction, separation, unit_vectors
from .field import SkyField

WIDEST_FLAT_MAP = 60.0
TILE_DEG, TILE_POINTS = 4.0, 16
# A map of several fields has at most about so many pixels across, each at least so many spacings
# wide, so that no pixel falls between the positions.
OVERVIEW_PIXELS, OVERVIEW_SPACINGS = 600, 1.5


class _Sheet(NamedTuple):
    """A map's positions, sorted by ``tile``. ``pixel`` is their index in the flattened map."""

    geom: WcsGeom
    pixel: np.ndarray
    tile: np.ndarray
    ra: np.ndarray
    dec: np.ndarray


def _geom_around(circle: Cone, pixel_deg: float) -> WcsGeom:
    if circle.radius > WIDEST_FLAT_MAP:
        size = round(326 / pixel_deg), round(164 / pixel_deg)
        return WcsGeom.create(size, pixel_deg, "AIT", "galactic")
    side = 2 * int(circle.radius / pixel_deg) + 1
    return WcsGeom.create(side, pixel_deg, "ARC", "icrs", skydir=circle.centre.skycoord)


def _circle_around(circles: list[Cone]) -> Cone:
    ra, dec, radius = np.transpose([(*circle.centre, circle.radius) for circle in circles])
    centre = Point(*mean_direction(ra, dec))
    return Cone(centre, float(np.max(centre.separation(ra, dec) + radius)))


def _groups(circles: list[Cone]) -> list[np.ndarray]:
    """The indices of the circles, in groups that overlap. Circles of no size are left out."""
    ra, dec, radius = np.transpose([(*circle.centre, circle.radius) for circle in circles])
    overlap = separation(ra[:, None], dec[:, None], ra, dec) < radius[:, None] + radius
    n_groups, group = connected_components(overlap, directed=False)
    groups = [np.flatnonzero((group == number) & (radius > 0)) for number in range(n_groups)]
    return [members for members in groups if members.size]


def _directions(geom: WcsGeom, pixel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    row, column = np.divmod(pixel, geom.data_shape[1])
    places = geom.wcs.pixel_to_world(column, row).icrs
    return places.ra.deg, places.dec.deg


def _sheet(geom: WcsGeom, pixel: np.ndarray, spacing: float) -> _Sheet:
    side = int(np.clip(TILE_DEG / spacing, 1, TILE_POINTS))
    row, column = np.divmod(pixel, geom.data_shape[1])
    tile = row // side * geom.data_shape[1] + column // side
    order = np.argsort(tile, kind="stable")
    return _Sheet(geom, pixel[order], tile[order], *_directions(geom, pixel[order]))


def _sheet_of_circle(circle: Cone, spacing: float) -> _Sheet:
    geom = _geom_around(circle, spacing)
    ra, dec = _directions(geom, np.arange(np.prod(geom.data_shape)))
    return _sheet(geom, np.flatnonzero(circle.centre.separation(ra, dec) < circle.radius), spacing)


def _sheet_of_runs(field: SkyField, numbers: np.ndarray) -> _Sheet:
    """The positions that some runs serve. Only the pixels near each run are ever listed."""
    runs = [field.acceptances[number] for number in numbers]
    middle = _circle_around([run.served for run in runs]).centre
    angles = np.arange(0.0, 360.0, 2.0)
    rims = np.array(
        [middle.project(*run.cone.centre.offset(angles, run.served.radius)) for run in runs]
    )
    # Columns run to the west and rows to the north, and both are counted from the middle here.
    rims *= np.array([-1, 1]) / field.spacing
    lows, highs = np.floor(rims.min(axis=1)).astype(int), np.ceil(rims.max(axis=1)).astype(int)
    corner = lows.min(axis=0)
    n_columns, n_rows = (highs.max(axis=0) - corner + 1).tolist()
    geom = WcsGeom.create(
        (n_columns, n_rows),
        field.spacing,
        "ARC",
        "icrs",
        refpix=tuple(1.0 - corner),
        skydir=middle.skycoord,
    )
    served = []
    for run, low, high in zip(runs, lows - corner, highs - corner, strict=True):
        row, column = np.mgrid[low[1] : high[1] + 1, low[0] : high[0] + 1].reshape(2, -1)
        pixel = row * n_columns + column
        served.append(pixel[run.serves(unit_vectors(*_directions(geom, pixel)))])
    return _sheet(geom, np.unique(np.concatenate(served)), field.spacing)


class Grid:
    """The trial positions within the data, grouped in tiles. Runs that overlap share a map."""

    def __init__(self, field: SkyField) -> None:
        self.spacing, self._circles = field.spacing, field.circles
        if field.acceptances:
            sheets = [_sheet_of_runs(field, numbers) for numbers in _groups(self._circles)]
        else:
            sheets = [_sheet_of_circle(self._circles[0], self.spacing)]
        self._sheets = sheets = [sheet for sheet in sheets if sheet.pixel.size]
        if not sheets:
            raise ValueError(
                "the data hold no position that is clear of their edge by the width of the PSF, so "
                "the sky cannot be searched; were the events cut to a small region?"
            )
        self.ra = np.concatenate([sheet.ra for sheet in sheets])
        self.dec = np.concatenate([sheet.dec for sheet in sheets])
        self.vectors, self.size = unit_vectors(self.ra, self.dec), self.ra.size
        starts_tile = [np.diff(sheet.tile, prepend=-1) > 0 for sheet in sheets]
        #: The number of each position's tile, which never falls.
        self.tile = np.cumsum(np.concatenate(starts_tile))

    def by_tile(self, positions: np.ndarray) -> list[np.ndarray]:
        """Sorted ``positions``, split where the tile changes."""
        return np.split(positions, np.flatnonzero(np.diff(self.tile[positions])) + 1)

    def maps(self, values: np.ndarray) -> list[WcsNDMap]:
        """The map of each field, from a value for each position. It is NaN elsewhere."""
        ends = np.cumsum([sheet.pixel.size for sheet in self._sheets])
        maps = []
        for sheet, own in zip(self._sheets, np.split(values, ends[:-1]), strict=True):
            image = np.full(sheet.geom.data_shape, np.nan, np.float32)
            image.flat[sheet.pixel] = own
            maps.append(WcsNDMap(sheet.geom, image))
        return maps

    def overview(self, values: np.ndarray) -> WcsNDMap:
        """One map of all the fields. If there are several, each pixel has its highest value."""
        if len(self._sheets) == 1:
            return self.maps(values)[0]
        circle = _circle_around(self._circles)
        across = 2 * circle.radius if circle.radius <= WIDEST_FLAT_MAP else 360.0
        pixel_deg = max(across / OVERVIEW_PIXELS, OVERVIEW_SPACINGS * self.spacing)
        geom = _geom_around(circle, pixel_deg)
        places = SkyCoord(self.ra, self.dec, unit="deg")
        row, column = geom.wcs.world_to_array_index(places)
        image = np.full(geom.data_shape, np.nan, np.float32)
        n_rows, n_columns = image.shape
        np.fmax.at(image, (row.clip(0, n_rows - 1), column.clip(0, n_columns - 1)), values)
        return WcsNDMap(geom, image)
