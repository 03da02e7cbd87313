"""The acceptance of one pointed run across its camera, fitted to its own photons.

A position lies at another place in the camera in each run, so a run's share of its photons can
differ severalfold from the run's share of the field. Over a night that share must be right to a few
per cent, or a change of pointing passes for a flare. The log of the acceptance is a polynomial:
mostly of the offset, with a tilt and an elongation, since the threshold changes with the altitude.
"""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.optimize import minimize
from scipy.spatial import cKDTree
from scipy.special import kl_div

from ..instruments.sky_photons import GAP_SPACING_DEG
from ..utils.geometry import Cone, chord, unit_vectors

# The photons are counted in so many rings, which are cut into cells about as long as they are wide.
N_RINGS = 20
# The degree in the squared offset. It allows for a flat middle, a shoulder and a tail.
RADIAL_DEGREE = 4
# The scatter that is expected of each coefficient of `_terms`. It steadies runs of few photons.
PRIOR_WIDTHS = np.array([np.inf, 2.0, *[0.3] * (RADIAL_DEGREE - 1), *[0.2] * 6])
# A cell with this excess holds a source. By chance, that happens in one of some 25 runs.
SOURCE_SIGMA = 4.0
# Cells within this many margins of a source are not fitted. A margin is about two R68.
SOURCE_MARGINS = 1.5
# The fit is repeated without the sources found, at most so often.
MOST_FITS = 5

_CELLS_IN_RING = np.rint(2 * np.pi * (np.arange(N_RINGS) + 0.5)).astype(int)
_FIRST_IN_RING = np.cumsum(_CELLS_IN_RING) - _CELLS_IN_RING


def _cells() -> tuple[np.ndarray, np.ndarray]:
    """The middle of each cell of the unit circle, as east and north, and its area."""
    ring = np.repeat(np.arange(N_RINGS), _CELLS_IN_RING)
    angle = 2 * np.pi * (np.arange(ring.size) - _FIRST_IN_RING[ring] + 0.5) / _CELLS_IN_RING[ring]
    radius = (ring + 0.5) / N_RINGS
    area = 2 * np.pi * radius / N_RINGS / _CELLS_IN_RING[ring]
    return radius[:, None] * np.column_stack([np.sin(angle), np.cos(angle)]), area


def _cell_of(points: np.ndarray) -> np.ndarray:
    """The cell that holds each point of the unit circle."""
    ring = (np.hypot(*points.T) * N_RINGS).astype(int).clip(None, N_RINGS - 1)
    turn = np.arctan2(*points.T) / (2 * np.pi) % 1
    return _FIRST_IN_RING[ring] + (turn * _CELLS_IN_RING[ring]).astype(int) % _CELLS_IN_RING[ring]


def _terms(points: np.ndarray) -> np.ndarray:
    """The Zernike polynomials that make up the log acceptance, at points of the unit circle."""
    east, north = points.T
    squared = east**2 + north**2
    radial = legvander(2 * squared - 1, RADIAL_DEGREE)
    tilts = east, north, east * (3 * squared - 2), north * (3 * squared - 2)
    elongations = east**2 - north**2, 2 * east * north
    return np.column_stack([radial, *tilts, *elongations])


def _fit(terms: np.ndarray, area: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The coefficients that give the Poisson ``counts`` of some cells their best posterior."""
    precision = PRIOR_WIDTHS**-2

    def cost(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        log_density = terms @ coefficients
        expected = area * np.exp(log_density)
        value = expected.sum() - counts @ log_density + precision @ coefficients**2 / 2
        return value, terms.T @ (expected - counts) + precision * coefficients

    def curvature(coefficients: np.ndarray) -> np.ndarray:
        expected = area * np.exp(terms @ coefficients)
        return (terms.T * expected) @ terms + np.diag(precision)

    even = np.zeros(precision.size)
    even[0] = np.log(counts.sum() / area.sum())
    return minimize(cost, even, jac=True, hess=curvature, method="trust-exact").x


class Acceptance:
    """The weight that a run's background is expected to give at each position.

    ``offsets`` has the photons' degrees east and north of the middle of ``cone``, and ``amounts``
    what each adds to the weight of all positions together. The run serves no position that lies
    within ``margin`` degrees of its edge or of its ``gaps``, since it would seem faint there.
    """

    def __init__(
        self, cone: Cone, gaps: np.ndarray, offsets: np.ndarray, amounts: np.ndarray, margin: float
    ) -> None:
        self.cone, self.margin = cone, margin
        self.served = Cone(cone.centre, max(cone.radius - margin, 0.0))
        self._gaps = cKDTree(gaps) if len(gaps) else None
        middles, area = _cells()
        # In this unit the sums scatter as counts do.
        one_count = amounts @ amounts / amounts.sum()
        cell = _cell_of(offsets / cone.radius)
        counts = np.bincount(cell, amounts / one_count, area.size)
        angle, distance = np.degrees(np.arctan2(*middles.T)), cone.radius * np.hypot(*middles.T)
        vectors = unit_vectors(*cone.centre.offset(angle, distance))
        is_whole = self._is_clear_of_gaps(vectors, cone.radius / N_RINGS)
        if counts[is_whole].any():
            self._coefficients, is_source = self._fit_between_sources(
                middles, area, counts, is_whole
            )
            self._coefficients[0] += np.log(one_count / cone.radius**2)
        else:
            self._coefficients, is_source = np.zeros(PRIOR_WIDTHS.size), np.zeros(area.size, bool)
            self.served = Cone(cone.centre, 0.0)
        #: Whether each of the run's photons lies at a source, steady or not.
        self.is_at_source = is_source[cell]
        self._mean_amount = float(amounts.mean())

    def _is_clear_of_gaps(self, vectors: np.ndarray, degrees: float) -> np.ndarray:
        if self._gaps is None:
            return np.ones(len(vectors), bool)
        return self._gaps.query(vectors)[0] > chord(degrees + GAP_SPACING_DEG / 2)

    def _fit_between_sources(
        self, middles: np.ndarray, area: np.ndarray, counts: np.ndarray, is_whole: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and which of the cells hold a source.

        A bright source bends the first fit, and so makes other cells stand out. Each round
        therefore judges all the cells anew.
        """
        terms, is_used = _terms(middles), is_whole
        keep_out = SOURCE_MARGINS * self.margin / self.cone.radius + 0.5 / N_RINGS
        for _ in range(MOST_FITS):
            coefficients = _fit(terms[is_used], area[is_used], counts[is_used])
            expected = area * np.exp(terms @ coefficients)
            is_source = (counts > expected) & (2 * kl_div(counts, expected) > SOURCE_SIGMA**2)
            is_clear = is_whole & (cKDTree(middles[is_source]).query(middles)[0] > keep_out)
            if np.array_equal(is_clear, is_used) or not counts[is_clear].any():
                break
            is_used = is_clear
        return coefficients, is_source

    def serves(self, vectors: np.ndarray) -> np.ndarray:
        """Whether the run counts at each of these unit vectors."""
        cosine = vectors @ unit_vectors(*self.cone.centre)
        is_inside = cosine > np.cos(np.radians(self.served.radius))
        return is_inside & self._is_clear_of_gaps(vectors, self.margin)

    def _weight_within_circle(self, vectors: np.ndarray) -> np.ndarray:
        x, y, z = vectors.T
        ra, dec = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        points = self.cone.centre.project(ra, dec) / self.cone.radius
        is_inside, weight = np.hypot(*points.T) <= 1, np.zeros(len(vectors))
        weight[is_inside] = np.exp(_terms(points[is_inside]) @ self._coefficients)
        return weight

    def at(self, vectors: np.ndarray) -> np.ndarray:
        """The expected weight at each of these unit vectors, or 0 where the run does not count."""
        return self._weight_within_circle(vectors) * self.serves(vectors)

    def photons_at(self, vectors: np.ndarray) -> np.ndarray:
        """About the background's photons in a square degree, right up to the run's edge."""
        weight = self._weight_within_circle(vectors) * self._is_clear_of_gaps(vectors, 0.0)
        return weight / self._mean_amount
