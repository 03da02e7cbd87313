"""The acceptance of one pointed run across its camera, fitted to its own photons.

A position lies at another place in the camera in each run, so a run's share of its photons can
differ severalfold from the run's share of the field. Over a night that share must be right to a few
per cent, or a change of pointing passes for a flare. The log of the acceptance is a polynomial:
mostly of the offset, with a tilt and an elongation, since the threshold changes with the altitude.

"Camera points" are offsets east and north of the pointing, in units of the radius of the run's
circle. The constants are conventions. The study ``sky_runs`` counts the false alarms that they give
together, and ``sky_constants`` measures how much other values move a flare.

A "cell" is one of the patches, laid out in rings, in which the camera's photons are counted. Its
area is in squared camera radii. Its "counts" are its photons' summed weight, scaled to scatter as a
count does, and the "density" is counts per area. A "gap" is here a part of the circle from which
the events were cut away, and not a stretch of time. A photon's weight at a trial position falls
with its distance from it. Arrays of points or of unit vectors have a row for each.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.optimize import minimize
from scipy.spatial import cKDTree
from scipy.special import kl_div

from ..instruments.sky_photons import GAP_SPACING_DEG
from ..utils.geometry import Cone, chord, unit_vectors

# The photons are counted in so many rings, which are cut into cells about as long as they are wide.
# In a camera of 2 to 3 deg, a cell is then about one R68 across.
N_RINGS = 20
# The degree in the squared offset. It allows for a flat middle, a shoulder and a tail.
RADIAL_DEGREE = 4
# The scatter that is expected of the coefficients of the log acceptance, which steadies runs of few
# photons: for the fall with the offset, for its higher powers, and for each tilt and elongation.
PRIOR_FALL = 2.0
PRIOR_SHAPE = 0.3
PRIOR_ASYMMETRY = 0.2
N_ASYMMETRIES = 6
# A cell with this excess holds a source. Of 1,257 cells, one has it by chance in 4 % of runs.
SOURCE_SIGMA = 4.0
# Cells within this many margins of a source are not fitted. A margin is about two R68.
SOURCE_MARGINS = 1.5
# The fit is repeated without the sources found, at most so often.
MOST_FITS = 5

_CELLS_IN_RING = np.rint(2 * np.pi * (np.arange(N_RINGS) + 0.5)).astype(int)
_FIRST_IN_RING = np.cumsum(_CELLS_IN_RING) - _CELLS_IN_RING


class _Cells(NamedTuple):
    """The cells of the camera: the camera point of each one's middle, and its area in that unit."""

    middle: np.ndarray
    area: np.ndarray


class _Fit(NamedTuple):
    """The coefficients of `_terms` in the log density, and whether each cell holds a source."""

    coefficients: np.ndarray
    has_source: np.ndarray


def _camera_cells() -> _Cells:
    """Each cell's middle, as a camera point, and its area.

    The cells are in order ring by ring from the middle, and in each ring from north through east.
    """
    ring = np.repeat(np.arange(N_RINGS), _CELLS_IN_RING)
    number_in_ring = np.arange(ring.size) - _FIRST_IN_RING[ring]
    angle = 2 * np.pi * (number_in_ring + 0.5) / _CELLS_IN_RING[ring]
    radius = (ring + 0.5) / N_RINGS
    area = 2 * np.pi * radius / N_RINGS / _CELLS_IN_RING[ring]
    return _Cells(radius[:, None] * np.column_stack([np.sin(angle), np.cos(angle)]), area)


def _cell_of(points: np.ndarray) -> np.ndarray:
    """The index, among the `_camera_cells`, of the cell that holds each camera point."""
    east, north = points.T
    ring = (np.hypot(east, north) * N_RINGS).astype(int).clip(None, N_RINGS - 1)
    share_of_turn = np.arctan2(east, north) / (2 * np.pi) % 1
    number_in_ring = (share_of_turn * _CELLS_IN_RING[ring]).astype(int) % _CELLS_IN_RING[ring]
    return _FIRST_IN_RING[ring] + number_in_ring


def _terms(points: np.ndarray) -> np.ndarray:
    """The Zernike polynomials of the log acceptance: a column each, and a row per camera point.

    The columns are the constant, `RADIAL_DEGREE` radial terms, four tilts and two elongations.
    """
    east, north = points.T
    squared = east**2 + north**2
    radial = legvander(2 * squared - 1, RADIAL_DEGREE)
    tilts = east, north, east * (3 * squared - 2), north * (3 * squared - 2)
    elongations = east**2 - north**2, 2 * east * north
    return np.column_stack([radial, *tilts, *elongations])


def _prior_widths() -> np.ndarray:
    """The standard deviation of a Gaussian prior on each coefficient of the log acceptance.

    The first, that of the constant term, is infinite, so that the term is free.
    """
    higher_powers = np.full(RADIAL_DEGREE - 1, PRIOR_SHAPE)
    asymmetries = np.full(N_ASYMMETRIES, PRIOR_ASYMMETRY)
    return np.concatenate([[np.inf, PRIOR_FALL], higher_powers, asymmetries])


def _best_coefficients(terms: np.ndarray, area: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The most probable coefficients of the natural log of the density, under Gaussian priors.

    ``terms`` has a row for each fitted cell, with the value there of each polynomial. ``area`` and
    ``counts`` are those of the same cells.
    """
    precision = _prior_widths() ** -2

    def cost_and_gradient(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log of the Poisson likelihood times the prior, and its gradient."""
        log_density = terms @ coefficients
        expected = area * np.exp(log_density)
        cost = expected.sum() - counts @ log_density + precision @ coefficients**2 / 2
        return cost, terms.T @ (expected - counts) + precision * coefficients

    def curvature(coefficients: np.ndarray) -> np.ndarray:
        """The matrix of the cost's second derivatives."""
        expected = area * np.exp(terms @ coefficients)
        return (terms.T * expected) @ terms + np.diag(precision)

    even = np.zeros(precision.size)
    even[0] = np.log(counts.sum() / area.sum())
    return minimize(cost_and_gradient, even, jac=True, hess=curvature, method="trust-exact").x


def _fit_between_sources(
    cells: _Cells, counts: np.ndarray, is_whole: np.ndarray, keep_out: float
) -> _Fit:
    """Fit the log density, and return its coefficients and whether each cell holds a source.

    A cell holds one if its ``counts`` exceed the fit by `SOURCE_SIGMA`. The fit uses the cells that
    no gap cuts (``is_whole``), and that lie more than ``keep_out`` camera radii from any source. A
    bright source bends the first fit, and so makes other cells stand out. Each round therefore
    judges all the cells anew.
    """
    terms = _terms(cells.middle)
    is_used = is_whole
    for _ in range(MOST_FITS):
        coefficients = _best_coefficients(terms[is_used], cells.area[is_used], counts[is_used])
        expected = cells.area * np.exp(terms @ coefficients)
        squared_sigma = 2 * kl_div(counts, expected)
        has_source = (counts > expected) & (squared_sigma > SOURCE_SIGMA**2)
        to_nearest_source, _ = cKDTree(cells.middle[has_source]).query(cells.middle)
        is_clear = is_whole & (to_nearest_source > keep_out)
        if np.array_equal(is_clear, is_used) or not counts[is_clear].any():
            break
        is_used = is_clear
    return _Fit(coefficients, has_source)


class Acceptance:
    """The summed weight that a run's background is expected to give at each position.

    Parameters
    ----------
    cone
        The run's circle.
    gaps
        Unit vectors that fill the parts of that circle from which the events were cut away.
    offsets_deg
        Each photon's offset east and north of the circle's middle.
    integrals_deg2
        Each photon's weight, integrated over all positions.
    margin_deg
        The run serves no position this near to its edge or its gaps, since it would seem faint.

    Attributes
    ----------
    served
        The circle less the margin. Its radius is 0 if no whole cell has a photon.
    is_at_source
        Whether each of the run's photons lies at a source, steady or not.
    """

    def __init__(
        self,
        cone: Cone,
        gaps: np.ndarray,
        offsets_deg: np.ndarray,
        integrals_deg2: np.ndarray,
        margin_deg: float,
    ) -> None:
        self.cone = cone
        self.margin_deg = margin_deg
        self._gaps = cKDTree(gaps) if len(gaps) else None
        self._mean_integral_deg2 = float(integrals_deg2.mean())
        cells = _camera_cells()
        cell_of_photon = _cell_of(offsets_deg / cone.radius)
        # In this unit the cells' sums scatter as counts do.
        integral_of_one_count = integrals_deg2 @ integrals_deg2 / integrals_deg2.sum()
        counts = np.bincount(
            cell_of_photon, integrals_deg2 / integral_of_one_count, cells.area.size
        )
        is_whole = self._is_clear_of_gaps(self._directions(cells.middle), cone.radius / N_RINGS)
        if counts[is_whole].any():
            keep_out = SOURCE_MARGINS * margin_deg / cone.radius + 0.5 / N_RINGS
            fit = _fit_between_sources(cells, counts, is_whole, keep_out)
            # The constant term turns counts per squared camera radius into a weight.
            fit.coefficients[0] += np.log(integral_of_one_count / cone.radius**2)
            self.served = Cone(cone.centre, max(cone.radius - margin_deg, 0.0))
        else:
            fit = _Fit(np.zeros(_prior_widths().size), np.zeros(cells.area.size, bool))
            self.served = Cone(cone.centre, 0.0)
        self._coefficients = fit.coefficients
        self.is_at_source = fit.has_source[cell_of_photon]

    def _directions(self, points: np.ndarray) -> np.ndarray:
        """The unit vector of each camera point."""
        east, north = points.T
        angle_deg = np.degrees(np.arctan2(east, north))
        distance_deg = self.cone.radius * np.hypot(east, north)
        return unit_vectors(*self.cone.centre.offset(angle_deg, distance_deg))

    def _is_clear_of_gaps(self, vectors: np.ndarray, clearance_deg: float) -> np.ndarray:
        """Whether each unit vector is farther than ``clearance_deg`` from any part that was cut."""
        if self._gaps is None:
            return np.ones(len(vectors), bool)
        nearest_chord, _ = self._gaps.query(vectors)
        return nearest_chord > chord(clearance_deg + GAP_SPACING_DEG / 2)

    def serves(self, vectors: np.ndarray) -> np.ndarray:
        """Whether each unit vector is in the circle, and clear of edge and gaps by the margin.

        Only at such a position do the run's photons count in the scan.
        """
        cosine = vectors @ unit_vectors(*self.cone.centre)
        is_inside = cosine > np.cos(np.radians(self.served.radius))
        return is_inside & self._is_clear_of_gaps(vectors, self.margin_deg)

    def _fitted_weight(self, vectors: np.ndarray) -> np.ndarray:
        """The background's fitted summed weight at each unit vector; 0 outside the circle.

        The gaps and the margin are ignored.
        """
        x, y, z = vectors.T
        ra = np.degrees(np.arctan2(y, x))
        dec = np.degrees(np.arctan2(z, np.hypot(x, y)))
        points = self.cone.centre.project(ra, dec) / self.cone.radius
        is_inside = np.hypot(*points.T) <= 1
        weight = np.zeros(len(vectors))
        weight[is_inside] = np.exp(_terms(points[is_inside]) @ self._coefficients)
        return weight

    def expected_weight(self, vectors: np.ndarray) -> np.ndarray:
        """The background's summed weight at each unit vector; 0 unless the run serves it."""
        return np.where(self.serves(vectors), self._fitted_weight(vectors), 0.0)

    def background_density(self, vectors: np.ndarray) -> np.ndarray:
        """The run's background photons per square degree at each unit vector, approximately.

        It is 0 in the gaps and outside the run's circle. No margin is left out.
        """
        weight = np.where(self._is_clear_of_gaps(vectors, 0.0), self._fitted_weight(vectors), 0.0)
        return weight / self._mean_integral_deg2
