"""A flare's position, and the removal of its photons so that its wings are not found again."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.spatial import cKDTree

from ..selection.field_count import FARTHEST_DEG
from ..selection.king import DEFAULT_TAIL, King
from ..utils.geometry import Point, arc_share, unit_vectors
from .field import NEIGHBOURS, SkyField

# The flare's share of the period is that of this many photons, the nearest beyond so many R68.
FAR_PHOTONS, FAR_R68 = 3000, 3.0
# The position is fitted to the photons within this many R68, and to no more than so many.
FIT_R68, MOST_FITTED = 5.0, 20_000
# A flare that has more than this share of the period is long.
LONG_SHARE = 0.3
# Of pointed runs, other times show a steady source where they exceed the background by this factor,
# which is four times the noise of a density from `NEIGHBOURS` photons.
STEADY_SOURCE = 1.7
# A position with a log likelihood this far below the best is outside the 95 % region.
DRAWN_AWAY = 3.0
# The error is read from a map of the likelihood with so many points to each side of the best.
MAP_POINTS, CONFIDENCE = 16, 0.95
# Rings in which photons are removed, in R68. Beyond the core, a ring's excess must be significant.
RINGS, CORE_RINGS, RING_SIGMA = np.array([0.3, 0.6, 1, 1.5, 2, 3, 4, 6, 9, 14, 20, 40]), 5, 2.5
# A ring may hold this many times the share that the widest likely tail gives it.
MOST_WINGS, _RING_SHARES = 4.0, np.append(-np.diff(1 / (1 + 2.125 * RINGS**2), prepend=1), 0.0)
_QUANTILES = King.from_r68().quantile((np.arange(20) + 0.5) / 20)
_KING_SCALE = King.from_r68().steepness


class Place(NamedTuple):
    """A position, the radius of its 95 % region in degrees, and the flare's median time."""

    position: Point
    error: float
    time: float


class Around:
    """The photons around a position that are ``kept``, in and out of a flare's interval."""

    def __init__(self, field: SkyField, kept: np.ndarray, centre: Point, span: np.ndarray) -> None:
        self.field, self.centre, self.span = field, centre, span
        rows = field.within(unit_vectors(*centre), FARTHEST_DEG)
        self.rows = rows = rows[kept[rows]]
        self.during = (rows >= span[0]) & (rows <= span[1])
        distance = centre.separation(field.photons["ra"][rows], field.photons["dec"][rows])
        self.in_r68 = distance / field.photons["r68"][rows]
        far = np.flatnonzero(self.in_r68 > min(FAR_R68, np.median(self.in_r68)))
        far = self.during[far[np.argsort(distance[far])[:FAR_PHOTONS]]]
        #: The steady photons within the interval, for each one outside it.
        self.ratio = (far.sum() + 0.5) / (far.size - far.sum() + 0.5)
        if field.acceptances:  # Each run sees this place at its own offset.
            inside, outside = field.run_backgrounds(unit_vectors(*centre)[None], span)[:, 0]
            if inside > 0 and outside > 0:
                self.ratio = inside / outside
        self.share = self.ratio / (1 + self.ratio)

    def flare_photons(self, rng: np.random.Generator) -> np.ndarray:
        """Photons of the interval, drawn so that each ring and band keeps its steady count."""
        ring = np.searchsorted(RINGS, self.in_r68)
        band = self.field.band[self.rows]
        cell = band * (RINGS.size + 1) + ring
        found = np.bincount(cell, self.during)[cell]
        steady = self.ratio * np.bincount(cell, ~self.during)[cell]
        noise = np.sqrt((steady + 0.1) * (1 + self.ratio))
        is_excess = (ring < CORE_RINGS) | (found > steady + RING_SIGMA * noise)
        excess = is_excess * (1 - steady / found.clip(1)).clip(0) * self.during
        # What the wings cannot explain is another source's.
        core = np.bincount(band, excess * (ring < CORE_RINGS))[band] + 1
        most = np.where(ring < CORE_RINGS, np.inf, MOST_WINGS * core * _RING_SHARES[ring])
        return self.rows[rng.random(cell.size) < np.minimum(excess, most / found.clip(1))]


def _densities(known: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The photons in a square degree around the unit vectors ``at``, from those ``known``."""
    k = min(NEIGHBOURS, len(known))
    distance = cKDTree(known, balanced_tree=False).query(at, [k])[0][:, 0]
    return k / (np.pi * np.degrees(distance.clip(1e-7)) ** 2)


def is_wing(field: SkyField, kept: np.ndarray, position: Point, span: np.ndarray) -> bool:
    """Whether the flares that were removed gave more light here, in ``span``, than is left."""
    around = Around(field, np.ones(field.size, bool), position, span)
    rows, r68 = around.rows, field.photons["r68"][around.rows]
    weight = (1 + _KING_SCALE * around.in_r68**2) ** -DEFAULT_TAIL * (around.in_r68 < FAR_R68)
    weight *= field.amplitude[rows] * (field.width[rows] / r68) ** 2
    removed, left = weight @ (around.during & ~kept[rows]), weight * kept[rows]
    return bool(removed > left @ around.during - around.ratio * (left @ ~around.during))


def _steady_in_runs(around: Around, rows: np.ndarray, at_other_times: np.ndarray) -> np.ndarray:
    """The steady density in the interval at the photons ``rows``, for pointed runs.

    The other times may be of other pointings, so the density ``at_other_times`` serves only to
    show steady sources. The background is that of the runs' acceptances.
    """
    field = around.field
    band_shares = np.bincount(field.band[around.rows]) / around.rows.size
    backgrounds = field.run_backgrounds(field.vectors[rows], around.span)
    inside, outside = backgrounds * band_shares[field.band[rows]]
    excess = np.divide(at_other_times, outside, out=np.ones(rows.size), where=outside > 0)
    steady = inside * np.where(excess > STEADY_SOURCE, excess, 1.0)
    return np.where(steady > 0, steady, around.ratio * at_other_times)


class _Likelihood:
    """That of a point source in the interval, over the steady field that the other times show.

    If those times are few, they show it poorly. For a flare that ``is_long``, the likelihood is
    that of each photon's lying in or out of the interval, to which a steady source adds nothing.
    """

    def __init__(self, around: Around, is_long: bool) -> None:
        field, self.centre = around.field, around.centre
        wide = around.in_r68 * field.photons["r68"][around.rows] / field.width[around.rows]
        self.share, self.is_long = around.share, is_long
        fitted = (around.during | self.is_long) & (wide < FIT_R68)
        rows = around.rows[fitted]
        self.step = rows.size // MOST_FITTED + 1
        self.during = around.during[fitted][:: self.step]
        rows, others = rows[:: self.step], around.rows[~around.during]
        self.time, r68, band = (
            field.photons["time"][rows],
            field.photons["r68"][rows],
            field.band[rows],
        )
        self.offset = self.centre.project(field.photons["ra"][rows], field.photons["dec"][rows])
        steady = np.empty(rows.size)
        for number in np.unique(band):
            known = others[field.band[others] == number]
            # A band that is empty at other times is given one photon in the whole surroundings.
            steady[band == number] = (
                _densities(field.vectors[known], field.vectors[rows[band == number]])
                if known.size > 1
                else 1 / (np.pi * min(field.radius, FARTHEST_DEG) ** 2)
            )
        self.scale = _KING_SCALE / r68**2
        peak = field.shares[band] * self.scale * (DEFAULT_TAIL - 1) / np.pi
        steady = (
            _steady_in_runs(around, rows, steady) if field.acceptances else around.ratio * steady
        )
        self.peak_odds = peak / (steady / self.step)
        self.cone = field.whole.cones[0] if len(field.whole.cones) == 1 else None
        self.typical, self.shares = np.bincount(band, r68) / np.bincount(band).clip(1), field.shares

    def odds(self, place: np.ndarray) -> np.ndarray:
        """For each photon, the density of a source of one photon over the steady density."""
        squared = np.sum((self.offset - place) ** 2, axis=1)
        return self.peak_odds * (1 + self.scale * squared) ** -DEFAULT_TAIL

    def contained(self, places: np.ndarray) -> np.ndarray:
        """The share of a source's photons that the data hold, for each of ``places``."""
        if self.cone is None:
            return np.ones(len(places))
        middle = self.centre.project(*self.cone.centre)
        distance = np.linalg.norm(places - middle, axis=1)[:, None, None]
        lost = 1 - arc_share(
            self.typical[:, None] * _QUANTILES, distance, np.array(self.cone.radius)
        )
        return 1 - (lost.mean(axis=2) * (self.typical > 0)) @ self.shares[: self.typical.size]

    def counts(self, place: np.ndarray) -> float:
        """The best number of the source's photons."""
        odds, contained = self.odds(place), self.contained(place[None])[0]
        limits = 0.0, np.log(3 * odds.size + 3)
        best = minimize_scalar(lambda x: -self._log(np.exp(x), odds, contained), bounds=limits)
        return float(np.exp(best.x))

    def _log(self, counts: float, odds: np.ndarray, contained: float) -> float:
        cost = np.log1p(self.share * counts * odds).sum() if self.is_long else counts * contained
        return float(np.log1p(counts * odds[self.during]).sum() - cost)

    def log(self, places: np.ndarray, counts: float) -> np.ndarray:
        pairs = zip(places, self.contained(places), strict=True)
        return np.array([self._log(counts, self.odds(place), share) for place, share in pairs])


def _error_radius(likelihood: _Likelihood, best: np.ndarray, counts: float, guess: float) -> float:
    """The radius around ``best`` that holds `CONFIDENCE` of the likelihood."""
    steps = np.linspace(-1, 1, 2 * MAP_POINTS + 1)
    square = np.reshape(np.meshgrid(steps, steps), (2, -1)).T
    square = square[np.argsort(np.hypot(*square.T), kind="stable")]
    radii = np.hypot(*square.T)
    for _ in range(6):
        log = likelihood.log(best + 2.5 * guess * square[radii <= 1], counts)
        mass = np.cumsum(np.exp(log - log.max()))
        radius = (
            2.5
            * guess
            * max(np.sqrt(np.searchsorted(mass, CONFIDENCE * mass[-1]) / mass.size), 0.05)
        )
        is_resolved, guess = 0.6 < radius / guess < 1.5, radius
        if is_resolved:
            break
    return float(guess)


def _best_place(likelihood: _Likelihood, spacing: float) -> tuple[np.ndarray, float]:
    """The most likely offset, and the source's photons there."""
    best = np.zeros(2)
    for _ in range(2):
        counts = likelihood.counts(best)
        options = {"initial_simplex": best + spacing * np.array([[-1, -1], [1, 0], [0, 1]]) / 2}
        best = minimize(
            lambda place, counts=counts: -likelihood.log(place[None], counts)[0],
            best,
            method="Nelder-Mead",
            options=options | {"xatol": 1e-4 * spacing, "fatol": 1e-3},
        ).x
    return best, likelihood.counts(best)


def locate(around: Around) -> Place:
    """The most likely position of the flare, starting from the middle of ``around``."""
    likelihood = _Likelihood(around, False)
    best, counts = _best_place(likelihood, around.field.spacing)
    has_runs = around.field.whole.has_runs
    if around.share > LONG_SHARE and not has_runs:
        # The plain fit is the sharper, and stands unless a steady source has drawn it away.
        wary = _Likelihood(around, True)
        place, own_counts = _best_place(wary, around.field.spacing)
        if wary.log(place[None], own_counts) - wary.log(best[None], wary.counts(best)) > DRAWN_AWAY:
            likelihood, best, counts = wary, place, own_counts
    own = likelihood.during * (1 - 1 / (1 + counts * likelihood.odds(best)))
    error = _error_radius(likelihood, best, counts, 2 / np.sqrt(own**2 @ likelihood.scale))
    if not (likelihood.is_long or has_runs):
        # The steady sky was measured in the other times, with their noise.
        error *= float(np.sqrt(1 + around.ratio))
    ra, dec = around.centre.offset(np.degrees(np.arctan2(*best)), np.hypot(*best))
    middle = likelihood.time[np.searchsorted(np.cumsum(own), own.sum() / 2)]
    return Place(Point(float(ra), float(dec)), error, float(middle))
