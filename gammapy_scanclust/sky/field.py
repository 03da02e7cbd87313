"""A field's photons as the scan needs them."""

from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from ..instruments.sky_photons import SkyPhotons
from ..utils.geometry import Cone, Point, cap_area, chord, mean_direction, unit_vectors
from .acceptance import Acceptance
from .best_clusters import LIGHTEST

# The grid resolves the PSF of all but this share of the photons, with this many R68 between points.
SHARPEST_SHARE, SPACING = 0.1, 0.7
# A sparse field gets a coarser grid, with no more than this many points for each photon.
MOST_POINTS, ALWAYS_ALLOWED = 10, 20_000
# A photon counts at the positions within this many R68 and degrees.
REACH_R68, MOST_REACH = 2.0, 10.0
# Flares are taken to be harder than the field, by this much in photon index.
HARDER_BY = 0.3
# Densities are measured from this many neighbours, in bands of a factor of 2 in R68.
NEIGHBOURS, LEAST_IN_BAND = 30, 60
# The background is a mean over at least this many R68, from at most so many photons of a band.
BACKGROUND_R68, MOST_COUNTED = 4.0, 20_000
# The weight falls as 1 / (1 + this times the squared distance in R68) squared: a King function.
KING_SCALE = 2.125
# A run serves a position if its edge is beyond the reach of this share of its photons' weight.
UNCUT_SHARE = 0.9


def _bands(r68: np.ndarray) -> np.ndarray:
    """A number for each photon, from the sharpest PSF up. A sparse band joins the next."""
    octave = np.log2(r68 / r68.min()).astype(int)
    band, number, held, left = [], 0, 0, r68.size
    for counts in np.bincount(octave):
        band.append(number)
        held, left = held + counts, left - counts
        if min(held, left) >= LEAST_IN_BAND:
            number, held = number + 1, 0
    return np.array(band)[octave]


def _background(vectors: np.ndarray, least_radius: float) -> np.ndarray:
    """The density around each photon, over a circle so wide that a source adds little to it."""
    step = len(vectors) // MOST_COUNTED + 1
    index = cKDTree(anchors := vectors[::step], balanced_tree=False)
    radius = np.maximum(
        index.query(anchors, [min(NEIGHBOURS, len(anchors))])[0][:, 0], chord(least_radius)
    )
    counts = index.query_ball_point(anchors, radius, return_length=True)
    return (step * counts / (np.pi * np.degrees(radius) ** 2))[index.query(vectors)[1]]


def _one_count(amplitude: np.ndarray, width: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The variance of a run's summed weight over its mean, at each photon's ``offset`` from 0 to 1.

    It rises towards the camera's edge, where the spectrum is harder and the photons weigh more.
    """
    integral = amplitude * width**2
    mean = np.average(amplitude, weights=integral)
    # Two powers of the squared offset are fitted if there are enough photons for each.
    powers = np.vander(offset**2, min(3, 1 + offset.size // LEAST_IN_BAND))
    root = np.sqrt(integral)
    trend = powers @ np.linalg.lstsq(powers * root[:, None], amplitude * root)[0]
    # A King function's square has a third of its integral. The floor keeps the weights positive.
    return np.maximum(trend, mean / 4) / 3


class SkyField:
    """Photons in time order, with what each would weigh at a trial position."""

    def __init__(self, whole: SkyPhotons) -> None:
        self.whole, self.photons, self.size = whole, whole.photons, whole.photons["time"].size
        ra, dec, r68 = (self.photons[name] for name in ("ra", "dec", "r68"))
        self.vectors = unit_vectors(ra, dec)
        if len(whole.cones) == 1:
            self.centre, self.radius = whole.cones[0]
        else:
            self.centre = Point(*mean_direction(ra, dec))
            self.radius = float(self.centre.separation(ra, dec).max())
        area = sum(cap_area(cone.radius) for cone in whole.cones) or np.inf
        area = min(area, cap_area(self.radius))
        self.spacing = max(
            SPACING * float(np.quantile(r68, SHARPEST_SHARE)),
            float(np.sqrt(area / max(MOST_POINTS * self.size, ALWAYS_ALLOWED))),
        )
        self.width = np.maximum(r68, self.spacing / SPACING)
        self.reach = np.minimum(REACH_R68 * self.width, np.maximum(MOST_REACH, self.width))
        self.band = _bands(r68)
        hardness = (self.photons["energy"] / self.photons["energy"].min()) ** HARDER_BY
        # The share of a flare's photons that each band is expected to have.
        self.shares = np.bincount(self.band, hardness) / hardness.sum()
        #: For pointed runs, the weight that each is expected to give at any position.
        self.acceptances: list[Acceptance] = []
        if whole.has_runs:
            self._weigh_by_run(hardness)
        else:
            self._weigh_by_surroundings()
        self.farthest_reach = float(self.reach.max())

    def _weigh_by_surroundings(self) -> None:
        """Make each weight the odds of a source of one photon against the density around it."""
        self.amplitude = self.shares[self.band] / self.width**2
        for band in range(self.shares.size):
            own = self.band == band
            radius = min(BACKGROUND_R68 * float(np.median(self.width[own])), self.radius)
            self.amplitude[own] /= _background(self.vectors[own], radius)

    def _weigh_by_run(self, hardness: np.ndarray) -> None:
        """Give weights that do not depend on the place, and fit each run's acceptance to them.

        The search takes the weights to be alike at all times. So those of each run are scaled to
        have a sum with the variance of a count, whatever its threshold and its PSF, and at
        every offset.
        """
        self.amplitude = np.empty(self.size)
        ends = np.searchsorted(self.photons["run"], np.arange(len(self.whole.cones) + 1))
        for number, cone in enumerate(self.whole.cones):
            own = slice(ends[number], ends[number + 1])
            band, width = self.band[own], self.width[own]
            band_hardness = np.bincount(band, hardness[own]) / np.bincount(band).clip(1)
            amplitude = band_hardness[band] / width**2
            offsets = cone.centre.project(self.photons["ra"][own], self.photons["dec"][own])
            amplitude /= _one_count(amplitude, width, np.hypot(*offsets.T) / cone.radius)
            # The reach ends where the weight has fallen to the lightest that is worth its time.
            fall = np.sqrt(amplitude / LIGHTEST).clip(1)
            reach = np.minimum(self.reach[own], width * np.sqrt((fall - 1) / KING_SCALE))
            # Each photon's weight, integrated over the positions within its reach.
            integral = amplitude * width**2 * (1 - 1 / (1 + KING_SCALE * (reach / width) ** 2))
            self.amplitude[own], self.reach[own] = amplitude, reach
            margin = np.quantile(reach, UNCUT_SHARE, weights=integral, method="inverted_cdf")
            gaps = self.whole.gaps[number]
            self.acceptances.append(Acceptance(cone, gaps, offsets, integral, float(margin)))

    @cached_property
    def is_at_source(self) -> np.ndarray:
        """Whether each photon of the pointed runs lies at a source that stands out in its run."""
        return np.concatenate([acceptance.is_at_source for acceptance in self.acceptances])

    @cached_property
    def _index_of_sources(self) -> cKDTree:
        return cKDTree(self.vectors[self.is_at_source], balanced_tree=False)

    def is_near_source(self, places: np.ndarray) -> np.ndarray:
        """Whether any photon that `is_at_source` may count at each of these unit vectors."""
        reach = float(chord(self.farthest_reach))
        return np.isfinite(self._index_of_sources.query(places, distance_upper_bound=reach)[0])

    def run_backgrounds(self, vectors: np.ndarray, span: np.ndarray) -> np.ndarray:
        """The runs' background photons in a square degree at some unit vectors that lie together.

        The first row is for the time from one photon of ``span`` to the other, and the second row
        for all other times.
        """
        run, is_background = self.photons["run"], ~self.is_at_source
        during = slice(span[0], span[1] + 1)
        n_runs = len(self.acceptances)
        counts = np.bincount(run[during], is_background[during], n_runs)
        shares = counts / np.bincount(run, is_background).clip(1)
        densities = np.zeros((2, len(vectors)))
        for share, acceptance in zip(shares, self.acceptances, strict=True):
            centre, radius = acceptance.cone
            if np.any(vectors @ unit_vectors(*centre) > np.cos(np.radians(radius))):
                densities += np.outer([share, 1 - share], acceptance.photons_at(vectors))
        return densities

    @property
    def circles(self) -> list[Cone]:
        """The circles that hold the positions to search."""
        if self.acceptances:
            return [acceptance.served for acceptance in self.acceptances]
        return self.whole.cones or [Cone(self.centre, self.radius)]

    def nearest_inside(self, position: Point) -> Point:
        """``position``, or the nearest that is half a spacing inside the circle of the data."""
        offset, most = self.centre.project(*position), self.radius - self.spacing / 2
        if len(self.whole.cones) != 1 or np.hypot(*offset) <= most:
            return position
        return Point(*map(float, self.centre.offset(np.degrees(np.arctan2(*offset)), most)))

    @cached_property
    def _index(self) -> cKDTree:
        return cKDTree(self.vectors, leafsize=128, balanced_tree=False)

    def within(self, centre: np.ndarray, degrees: float) -> np.ndarray:
        """The indices, in time order, of the photons around a unit vector."""
        if degrees > self.radius / 3:
            return np.flatnonzero(self.vectors @ centre >= np.cos(np.radians(min(degrees, 180))))
        return np.sort(np.array(self._index.query_ball_point(centre, chord(degrees)), np.int64))
