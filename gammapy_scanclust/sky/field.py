"""A field's photons as the scan needs them: what each weighs at a trial position.

A photon that lies r degrees from a position weighs
``amplitude * WEIGHT_PROFILE.density(r / width_deg)`` there, and nothing beyond ``reach_deg``.
Any weights that do not depend on time give a valid test, so the choice of weights decides only how
faint a flare is found. A constant that has no derivation here is a convention. The study
``sky_constants`` tries other values, which move a flare's significance by up to about 3 %.

A "row" is a photon's index in the field, whose photons are in time order. A "band" is a group of
photons with similar R68. A "run" is one pointing of a Cherenkov telescope, and its "acceptance" is
the fit of its background across the camera. A `Cone` is a circle on the sky; ``cones`` has one for
each run, or else the one to which the data were cut, if that is known. Angles are in degrees.
Arrays of unit vectors have the shape (n, 3).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..instruments.sky_photons import SkyPhotons
from ..selection.king import King
from ..utils.geometry import Cone, Point, cap_area, chord, mean_direction, unit_vectors
from .acceptance import Acceptance
from .best_clusters import LIGHTEST

# The grid resolves the PSF of all but this share of the photons, with this many R68 between points.
SHARPEST_SHARE = 0.1
SPACING_R68 = 0.7
# To bound the time, a sparse field gets a coarser grid, of so many positions for each photon. A
# grid of the second size is always allowed. What the coarser grid loses has not been measured.
MOST_POSITIONS_PER_PHOTON = 10
ALWAYS_ALLOWED_POSITIONS = 20_000
# A photon counts within this many R68. That circle holds 99.9 % of the integral of the squared
# `WEIGHT_PROFILE`, which is what a faint source's squared significance grows with.
REACH_R68 = 2.0
# To bound the time, it counts no farther than this, unless its R68 is itself larger.
MOST_REACH_DEG = 10.0
# Flares are taken to be harder than the field, by this much in photon index. For a faint flare, the
# best weight is its spectrum over the field's, which is the energy to the power of that difference.
# The difference is not known beforehand, so the study ``sky_constants`` tries values from 0 to 1 on
# LAT flares. This one comes within 3 % of the best significance for flares that are from 0.3 softer
# to 0.3 harder, and within 12 % for those 0.9 harder. With 0.6 the harder ones gain up to 7 %, and
# with 1 the softest lose 12 %.
HARDER_BY = 0.3
# A density is measured from this many neighbours, and so to 18 %.
NEIGHBOURS = 30
# A band of R68 has at least this many photons, so that the neighbours are at most half of it.
LEAST_IN_BAND = 60
# The background is a mean over at least this many R68, to which a source adds about a tenth of
# what it adds to the mean within one R68.
BACKGROUND_R68 = 4.0
# To save time, that mean is taken from a sample of at most this many photons of a band.
MOST_IN_SAMPLE = 20_000
# A run serves a position if its edge is beyond the reach of this share of its photons' weight.
UNCUT_SHARE = 0.9
#: The fall of a weight with the distance, in units of R68. The kernel and `_run_weights` rely on
#: the tail of 2, for which the power is a square. The LAT's own is 2.2 at 300 MeV and 1.9 at 1 GeV.
WEIGHT_PROFILE = King.from_r68(tail=2.0)


class PhotonSpan(NamedTuple):
    """An interval of time, given by the rows of its first and its last photon in the field."""

    first: int
    last: int

    def contains(self, rows: np.ndarray) -> np.ndarray:
        """Whether each of these photons lies in the interval, of which both ends are part."""
        return (rows >= self.first) & (rows <= self.last)


class RunBackgrounds(NamedTuple):
    """Background photons per square degree at some positions: in an interval, and outside it."""

    during: np.ndarray
    at_other_times: np.ndarray


class _RunWeights(NamedTuple):
    """For each photon of a run: its amplitude, its reach, and its weight's integral within that."""

    amplitude: np.ndarray
    reach_deg: np.ndarray
    integral_deg2: np.ndarray


def _bands(r68: np.ndarray) -> np.ndarray:
    """The number of each photon's band, counted from the sharpest PSF.

    A band spans a factor of 2 in R68. It is joined to the next if it, or all that follow it, would
    have fewer than `LEAST_IN_BAND` photons.
    """
    octave = np.log2(r68 / r68.min()).astype(int)
    band_of_octave = []
    band = 0
    in_band = 0
    remaining = r68.size
    for in_octave in np.bincount(octave):
        band_of_octave.append(band)
        in_band += in_octave
        remaining -= in_octave
        if min(in_band, remaining) >= LEAST_IN_BAND:
            band += 1
            in_band = 0
    return np.array(band_of_octave)[octave]


def _background_density(vectors: np.ndarray, least_radius_deg: float) -> np.ndarray:
    """The photons per square degree around each of the photons with these unit vectors.

    Each is the mean in a circle. That has a radius of at least ``least_radius_deg``, so that a
    source adds little, and holds at least `NEIGHBOURS` photons. The density is measured at a sample
    of the photons, and the others take the nearest's.
    """
    thinning = len(vectors) // MOST_IN_SAMPLE + 1
    sample = vectors[::thinning]
    index = cKDTree(sample, balanced_tree=False)
    to_last_neighbour, _ = index.query(sample, [min(NEIGHBOURS, len(sample))])
    radius_chord = np.maximum(to_last_neighbour.ravel(), chord(least_radius_deg))
    counts = index.query_ball_point(sample, radius_chord, return_length=True)
    density = thinning * counts / (np.pi * np.degrees(radius_chord) ** 2)
    _, nearest_in_sample = index.query(vectors)
    return density[nearest_in_sample]


def _amplitude_of_one_count(
    amplitude: np.ndarray, width_deg: np.ndarray, camera_offset: np.ndarray
) -> np.ndarray:
    """For each photon of a run, the divisor of its amplitude that makes sums scatter as counts do.

    That is the variance of a position's summed weight over its mean, for a profile whose peak is 1.
    It is fitted as a smooth function of ``camera_offset``, each photon's distance from the
    pointing, which runs from 0 in the middle to 1 at the edge. It rises towards the edge, where the
    spectrum is harder and the photons weigh more.
    """
    integral = amplitude * width_deg**2
    mean = np.average(amplitude, weights=integral)
    # Up to two powers of the squared offset are fitted, if there are enough photons for each.
    n_terms = min(3, 1 + camera_offset.size // LEAST_IN_BAND)
    powers = np.vander(camera_offset**2, n_terms)
    root_weight = np.sqrt(integral)
    coefficients, *_ = np.linalg.lstsq(powers * root_weight[:, None], amplitude * root_weight)
    # The floor keeps the weights positive. The profile's square has a third of its integral.
    return np.maximum(powers @ coefficients, mean / 4) / 3


def _run_weights(
    amplitude: np.ndarray, width_deg: np.ndarray, reach_deg: np.ndarray, camera_offset: np.ndarray
) -> _RunWeights:
    """For each photon of a run: a new amplitude and reach, and its weight's integral within that.

    The search takes the weights to be alike at all times. The amplitudes are therefore scaled to
    act as counts, whatever the run's threshold and PSF, and at every ``camera_offset`` (0 at the
    pointing, 1 at the edge). A reach is cut where the amplitude, times a profile whose peak is 1,
    falls to `LIGHTEST`. The integral is over the positions, in weight times square degrees.
    """
    amplitude = amplitude / _amplitude_of_one_count(amplitude, width_deg, camera_offset)
    # This solves amplitude / (1 + steepness * r^2)^2 = LIGHTEST for r, in units of the width.
    root_of_fall = np.sqrt(amplitude / LIGHTEST).clip(1)
    useful_reach_deg = width_deg * np.sqrt((root_of_fall - 1) / WEIGHT_PROFILE.steepness)
    reach_deg = np.minimum(reach_deg, useful_reach_deg)
    integral_deg2 = amplitude * width_deg**2 * WEIGHT_PROFILE.share_within(reach_deg / width_deg)
    return _RunWeights(amplitude, reach_deg, integral_deg2)


def _circle_of(data: SkyPhotons) -> Cone:
    """The circle to which the data were cut, or else one that holds all their photons."""
    if len(data.cones) == 1:
        return data.cones[0]
    ra, dec = data.photons["ra"], data.photons["dec"]
    centre = Point(*mean_direction(ra, dec))
    return Cone(centre, float(centre.separation(ra, dec).max()))


def _grid_spacing(data: SkyPhotons, circle: Cone) -> float:
    """The degrees between trial positions: enough to resolve the PSF, unless that is too many.

    ``circle`` holds all the photons. The positions fill it, or the data's cones if those are
    smaller.
    """
    r68 = data.photons["r68"]
    area_deg2 = float(cap_area(circle.radius))
    if data.cones:
        area_deg2 = min(area_deg2, sum(float(cap_area(cone.radius)) for cone in data.cones))
    most_positions = max(MOST_POSITIONS_PER_PHOTON * r68.size, ALWAYS_ALLOWED_POSITIONS)
    resolving = SPACING_R68 * float(np.quantile(r68, SHARPEST_SHARE))
    return max(resolving, float(np.sqrt(area_deg2 / most_positions)))


class SkyField:
    """Photons in time order, with what each would weigh at a trial position.

    Attributes
    ----------
    photons, clock, cones, has_runs
        As in ``data``.
    vectors
        Each photon's direction, as a unit vector.
    centre, radius_deg
        A circle that holds all the photons.
    spacing_deg
        The distance between neighbouring trial positions.
    amplitude, width_deg, reach_deg
        Each photon's weight, as the module describes it. The width is its R68, or the least R68
        that the grid resolves.
    band
        The number of each photon's band of R68.
    band_shares
        The share of a flare's photons that each band is expected to have.
    acceptances
        For pointed runs, the `Acceptance` of each. Other data have none.
    """

    def __init__(self, data: SkyPhotons) -> None:
        self.data = data
        self.photons = data.photons
        self.clock = data.clock
        self.cones = data.cones
        self.has_runs = data.has_runs
        self.n_photons = self.photons["time"].size
        self.vectors = unit_vectors(self.photons["ra"], self.photons["dec"])
        circle = _circle_of(data)
        self.centre, self.radius_deg = circle
        self.spacing_deg = _grid_spacing(data, circle)
        self.width_deg = np.maximum(self.photons["r68"], self.spacing_deg / SPACING_R68)
        most_reach_deg = np.maximum(MOST_REACH_DEG, self.width_deg)
        self.reach_deg = np.minimum(REACH_R68 * self.width_deg, most_reach_deg)
        self.band = _bands(self.photons["r68"])
        hardness = (self.photons["energy"] / self.photons["energy"].min()) ** HARDER_BY
        self.band_shares = np.bincount(self.band, hardness) / hardness.sum()
        self.acceptances: list[Acceptance] = []
        if self.has_runs:
            self._weigh_by_run(hardness)
        else:
            self._weigh_by_surroundings()
        self.farthest_reach_deg = float(self.reach_deg.max())

    def _weigh_by_surroundings(self) -> None:
        """Set each amplitude so that the weight is the odds of a source of one photon.

        Those odds are the source's density at the photon, over that of the background in its band.
        """
        self.amplitude = self.band_shares[self.band] / self.width_deg**2
        for band in range(self.band_shares.size):
            in_band = self.band == band
            typical_width_deg = float(np.median(self.width_deg[in_band]))
            radius_deg = min(BACKGROUND_R68 * typical_width_deg, self.radius_deg)
            self.amplitude[in_band] /= _background_density(self.vectors[in_band], radius_deg)

    def _weigh_by_run(self, hardness: np.ndarray) -> None:
        """Set the amplitudes and reaches run by run, and fit each run's acceptance to the weights.

        ``hardness`` has, for each photon, an assumed flare's spectrum over the field's at that
        photon's energy. Its scale does not matter.
        """
        self.amplitude = np.empty(self.n_photons)
        first_rows = np.searchsorted(self.photons["run"], np.arange(len(self.cones) + 1))
        for number, cone in enumerate(self.cones):
            in_run = slice(first_rows[number], first_rows[number + 1])
            band = self.band[in_run]
            width_deg = self.width_deg[in_run]
            band_hardness = np.bincount(band, hardness[in_run]) / np.bincount(band).clip(1)
            offsets = cone.centre.project(self.photons["ra"][in_run], self.photons["dec"][in_run])
            weights = _run_weights(
                band_hardness[band] / width_deg**2,
                width_deg,
                self.reach_deg[in_run],
                camera_offset=np.hypot(*offsets.T) / cone.radius,
            )
            self.amplitude[in_run] = weights.amplitude
            self.reach_deg[in_run] = weights.reach_deg
            margin_deg = np.quantile(
                weights.reach_deg, UNCUT_SHARE, weights=weights.integral_deg2, method="inverted_cdf"
            )
            gaps = self.data.gaps[number]
            self.acceptances.append(
                Acceptance(cone, gaps, offsets, weights.integral_deg2, float(margin_deg))
            )

    @cached_property
    def is_at_source(self) -> np.ndarray:
        """Whether each photon of the pointed runs lies at a source that stands out in its run."""
        return np.concatenate([acceptance.is_at_source for acceptance in self.acceptances])

    @cached_property
    def _index_of_sources(self) -> cKDTree:
        """A spatial index of the photons that lie at a source."""
        return cKDTree(self.vectors[self.is_at_source], balanced_tree=False)

    def is_near_source(self, positions: np.ndarray) -> np.ndarray:
        """Whether each unit vector is within the field's longest reach of a photon at a source.

        It is for pointed runs only, in which a source is a place that stands out of its run's
        background.
        """
        reach_chord = float(chord(self.farthest_reach_deg))
        distance, _ = self._index_of_sources.query(positions, distance_upper_bound=reach_chord)
        return np.isfinite(distance)

    def run_backgrounds(self, positions: np.ndarray, span: PhotonSpan) -> RunBackgrounds:
        """The runs' background photons per square degree at the unit vectors ``positions``.

        The result has two arrays, each summed over the runs: ``during`` the interval ``span``, and
        ``at_other_times``. Each run's background is divided between the two as are its photons that
        lie at no source.
        """
        run = self.photons["run"]
        is_background = ~self.is_at_source
        in_span = slice(span.first, span.last + 1)
        counts_during = np.bincount(run[in_span], is_background[in_span], len(self.acceptances))
        shares_during = counts_during / np.bincount(run, is_background).clip(1)
        during = np.zeros(len(positions))
        at_other_times = np.zeros(len(positions))
        for share, acceptance in zip(shares_during, self.acceptances, strict=True):
            centre, radius_deg = acceptance.cone
            if np.any(positions @ unit_vectors(*centre) > np.cos(np.radians(radius_deg))):
                density = acceptance.background_density(positions)
                during += share * density
                at_other_times += (1 - share) * density
        return RunBackgrounds(during, at_other_times)

    @property
    def circles(self) -> list[Cone]:
        """The circles that hold the positions to search.

        Each pointed run gives its own circle, less a margin at the edge. Other data give the circle
        to which they were cut, or else one that holds all their photons.
        """
        if self.has_runs:
            return [acceptance.served for acceptance in self.acceptances]
        if self.cones:
            return self.cones
        return [Cone(self.centre, self.radius_deg)]

    def nearest_inside(self, position: Point) -> Point:
        """The point nearest to ``position`` that lies inside the data's circle by half a spacing.

        That is ``position`` itself if it lies deeper inside, or if the data do not have just one
        cone.
        """
        east, north = self.centre.project(*position)
        farthest_deg = self.radius_deg - self.spacing_deg / 2
        if len(self.cones) != 1 or np.hypot(east, north) <= farthest_deg:
            return position
        ra, dec = self.centre.offset(np.degrees(np.arctan2(east, north)), farthest_deg)
        return Point(float(ra), float(dec))

    @cached_property
    def _index(self) -> cKDTree:
        """A spatial index of all the photons."""
        return cKDTree(self.vectors, leafsize=128, balanced_tree=False)

    def rows_within(self, centre: np.ndarray, radius_deg: float) -> np.ndarray:
        """The rows, in time order, of the photons in a circle around the unit vector ``centre``."""
        if radius_deg > self.radius_deg / 3:  # For so many photons, the index saves no time.
            return np.flatnonzero(self.vectors @ centre >= np.cos(np.radians(min(radius_deg, 180))))
        return np.sort(np.array(self._index.query_ball_point(centre, chord(radius_deg)), np.int64))
