"""The two background estimates of Pacciani (2018), appendix D, for LAT and AGILE."""

from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from regions import CircleSkyRegion, Regions

from ..background import Background
from ..estimator import UnbinnedLightCurveEstimator, configuration
from ..exposure.timeline import AREA_TIME
from ..instruments.extraction.steps import extract
from ..instruments.registry import as_instrument
from ..notes import warn
from ..selection.photon_lists import take
from ..tree.cluster_tree import ClusterTree, data_of
from ..utils.checks import scalar
from ..utils.geometry import Cone, Point, in_region, separation

# Degrees of Galactic latitude within which the diffuse emission is far from a plane. It is a
# convention, and decides only a warning.
GALACTIC_PLANE = 10.0


class BackgroundEstimate(Background):
    """A measured background that follows the exposure.

    It is a `~gammapy_scanclust.Background` whose ``rate`` is ``counts`` over ``exposure``. Give it
    to `~gammapy_scanclust.UnbinnedLightCurveEstimator.run`.

    Parameters
    ----------
    counts : float
        The background counts in the aperture, in the period that was measured.
    counts_err : float
        The uncertainty of those counts.
    exposure : `~astropy.units.Quantity`
        The exposure of that period.

    Attributes
    ----------
    regions : `~regions.Regions` or None
        The circles of `background_from_ring`, with their radius at the lowest energy.
    region_counts : `~numpy.ndarray` or None
        The counts in each of those circles, scaled to the aperture.
    used : `~numpy.ndarray` or None
        Whether each of those circles was kept when the brightest and faintest were dropped.
    """

    regions: Regions | None = None
    region_counts: np.ndarray | None = None
    used: np.ndarray | None = None

    def __init__(self, counts: float, counts_err: float, exposure: u.Quantity) -> None:
        super().__init__(counts / exposure, counts_err / exposure)
        self.counts = float(counts)
        self.counts_err = float(counts_err)
        self.exposure = exposure


def background_from_counts(
    counts: int,
    exposure: u.Quantity,
    source: u.Quantity | float,
    source_err: u.Quantity | float | None = None,
    containment: float = 0.68,
) -> BackgroundEstimate:
    """Estimate the background from the counts of a period in which the source's flux is known.

    The background is what is left of the counts in the aperture once the source's are taken off.

    Parameters
    ----------
    counts : int
        The number of events in the aperture.
    exposure : `~astropy.units.Quantity`
        The exposure of the period, in units like ``cm2 s``.
    source : `~astropy.units.Quantity` or float
        The source's flux in the period, from a likelihood fit. A plain number is its predicted
        counts (Npred), inside and outside the aperture together.
    source_err : `~astropy.units.Quantity` or float, optional
        The uncertainty of that flux or of those counts, by default zero.
    containment : float, optional
        The fraction of the source's photons in the aperture, by default 0.68.

    Returns
    -------
    background : `BackgroundEstimate`
        The background in the aperture, with the errors of the counts and of the source.

    References
    ----------
    Pacciani (2018), A&A 615, A56, appendix D, https://doi.org/10.1051/0004-6361/201732115

    Examples
    --------
    >>> import astropy.units as u
    >>> from gammapy_scanclust.flares import background_from_counts
    >>> round(background_from_counts(704, 2.5e10 * u.Unit("cm2 s"), source=184).counts)
    579
    """
    total = scalar("exposure", exposure, AREA_TIME, positive=True)
    if not 0 < containment <= 1:
        raise ValueError(f"containment must be a fraction between 0 and 1, not {containment!r}")

    def in_aperture(name: str, value: Any) -> float:
        """The counts in the aperture for a flux, or for the counts of the whole source."""
        if isinstance(value, u.Quantity):
            return containment * total * scalar(name, value, AREA_TIME**-1)
        return containment * scalar(name, 0.0 if value is None else value, u.one)

    background = scalar("counts", counts, u.one) - in_aperture("source", source)
    if background < 0:
        raise ValueError(
            f"the source alone would give {counts - background:.0f} counts, more than {counts}"
        )
    error = np.sqrt(counts + in_aperture("source_err", source_err) ** 2)
    return BackgroundEstimate(background, error, total * AREA_TIME)


def background_from_quiet_period(
    tree: ClusterTree,
    time_range: Any,
    source: u.Quantity | float,
    source_err: u.Quantity | float | None = None,
) -> BackgroundEstimate:
    """Estimate the background from a period of a tree in which the source's flux is known.

    This is `background_from_counts`, with the counts, exposure and containment that the tree has
    in that period. It warns if the period holds a peak.

    Parameters
    ----------
    tree : `~gammapy_scanclust.ClusterTree`
        A result of the estimator, with an exposure in ``cm2 s``.
    time_range : pair of `~astropy.time.Time`
        The start and stop of the quiet period.
    source : `~astropy.units.Quantity` or float
        The source's flux in the period, from a likelihood fit. A plain number is its predicted
        counts (Npred), inside and outside the aperture together.
    source_err : `~astropy.units.Quantity` or float, optional
        The uncertainty of that flux or of those counts, by default zero.

    Returns
    -------
    background : `BackgroundEstimate`
        The background in the aperture, with the errors of the counts and of the source.

    References
    ----------
    Pacciani (2018), A&A 615, A56, appendix D, https://doi.org/10.1051/0004-6361/201732115
    """
    data = data_of(tree)
    if data.weights is not None:
        raise ValueError(
            "a weighted tree allows for its background already; use one without weights"
        )
    if data.in_time().field_event:
        raise ValueError("a background needs a true exposure, and this tree has the field's count")
    timeline = data.in_time().select(time_range)
    time = data.events["time"]
    data.in_time().warn_if_inexact(*timeline.clock.span(time_range), "the quiet period")
    counts = int(np.sum((time >= timeline.start) & (time <= timeline.stop)))
    peaks = take(data.clusters, data.clusters["is_peak"])
    if np.any((peaks["time_max"] > timeline.start) & (peaks["time_min"] < timeline.stop)):
        warn("the quiet period holds a peak; the source's flux must be its mean over the period")
    total = timeline.exposure.total
    containment = float(timeline.contained(timeline.start, timeline.stop)) / total
    return background_from_counts(counts, total * timeline.unit, source, source_err, containment)


def _cap_height(radius: np.ndarray) -> np.ndarray:
    """The solid angle, over 2 pi, of a circle of this radius in degrees."""
    return 1 - np.cos(np.radians(np.minimum(radius, 180)))


def _is_excluded(exclusion: Any, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """Whether each direction, in degrees, lies in any of the regions ``exclusion``."""
    excluded = np.zeros(ra.size, bool)
    for region in exclusion:
        excluded |= in_region(region, ra.ravel(), dec.ravel())
    return excluded.reshape(ra.shape)


def _usable_share(centre: Point, radius: np.ndarray, cone: Cone, exclusion: Any) -> np.ndarray:
    """The share of a circle of each ``radius`` in deg that is in the cone, and not excluded."""
    rings = np.linspace(0, radius.max(initial=1.0), 101)
    ra, dec = centre.offset(*np.meshgrid(np.arange(1.0, 360, 2), (rings[1:] + rings[:-1]) / 2))
    usable = (cone.centre.separation(ra, dec) <= cone.radius) & ~_is_excluded(exclusion, ra, dec)
    share = np.cumsum(usable.mean(axis=1) * np.diff(_cap_height(rings))) / _cap_height(rings[1:])
    return np.interp(radius, rings[1:], share)


class _Circle(NamedTuple):
    """The rows of the photons in one circle of the ring, and the aperture's counts for each."""

    rows: np.ndarray
    weight: np.ndarray


def _check_ring(
    position: Point, centres: list[Point], ring: float, widest: float, scale: float, cone: Cone
) -> bool:
    """Refuse or warn of a badly placed ring, and say if its circles leave the data's ``cone``.

    The radii of the ``ring`` and of its ``widest`` circle are in degrees.
    """
    farthest = max(float(cone.centre.separation(*centre)) for centre in centres)
    if farthest >= cone.radius:
        raise ValueError(
            f"the ring of {ring:g} deg lies outside the data, which reach {cone.radius:.3g} deg"
        )
    leaves_data = farthest + widest > cone.radius
    if leaves_data:
        warn(
            f"the ring's regions reach {farthest + widest:.3g} deg and leave the data, which end "
            f"at {cone.radius:.3g} deg; their area is corrected"
        )
    if widest + widest / scale > ring:
        warn(
            f"the ring's regions, up to {widest:.3g} deg wide, reach the source; "
            "lower the scale, or raise the energy"
        )
    if abs(latitude := position.skycoord.galactic.b.deg) < ring + GALACTIC_PLANE:
        warn(f"at b = {latitude:.1f} deg the ring comes near the Galactic plane, and may mislead")
    return leaves_data


def _circles(
    photons: Any, centres: list[Point], scale: float, cone: Cone, exclusion: Any, leaves_data: bool
) -> list[_Circle]:
    """Each circle's photons, weighted by the aperture's area over the circle's usable area."""
    reach = scale * photons["radius"]
    area_ratio = _cap_height(photons["radius"]) / _cap_height(reach)
    is_allowed = ~_is_excluded(exclusion, photons["ra"], photons["dec"])
    circles = []
    for centre in centres:
        is_inside = separation(*centre, photons["ra"], photons["dec"]) < reach
        rows = np.flatnonzero(is_inside & is_allowed)
        weight = area_ratio[rows]
        if leaves_data or exclusion:
            # The share is sampled, and can come out as zero for a sliver that holds a photon.
            weight = weight / _usable_share(centre, reach[rows], cone, exclusion).clip(1e-3)
        circles.append(_Circle(rows, weight))
    return circles


def _kept_circles(counts: np.ndarray, is_blocked: np.ndarray, n_trim: int) -> np.ndarray:
    """Whether each circle is kept: neither it nor its opposite is blocked, or an extreme one."""
    order = np.argsort(counts, kind="stable")
    order = order[~is_blocked[order]]
    extremes = np.append(order[:n_trim], order[max(order.size - n_trim, 0) :])
    dropped = np.append(extremes, np.flatnonzero(is_blocked))
    pair = np.arange(counts.size) % (counts.size // 2)
    is_kept = ~np.isin(pair, pair[dropped])
    if not is_kept.any():
        raise ValueError("the excluded regions leave no circle of the ring; choose another radius")
    return is_kept


def background_from_ring(
    estimator: UnbinnedLightCurveEstimator,
    data: Any,
    exposure: Any = None,
    psf: Any = None,
    *,
    time_range: Any = None,
    radius: u.Quantity = 10 * u.deg,
    scale: float = 4.0,
    n_regions: int = 36,
    n_trim: int = 3,
) -> BackgroundEstimate:
    """Estimate the background from a ring of circles around the source.

    The photons in each circle are counted and scaled to the area of the aperture. The brightest
    and the faintest circles are dropped, and the rest are averaged. Opposite circles are kept or
    dropped together, so that a gradient cancels. Every circle is taken to have the source's
    exposure.

    Parameters
    ----------
    estimator : `~gammapy_scanclust.UnbinnedLightCurveEstimator`
        The estimator whose position, energy range and aperture the background is for. The
        photons and the area of its ``exclusion`` regions are left out of the circles, and a
        circle whose middle is excluded is dropped.
    data : event list, instrument data, path or list of paths
        The events, as for the estimator's ``run``. They must reach beyond the ring.
    exposure : `~gammapy_scanclust.Exposure`, GTI, Datasets or Map, optional
        The exposure of an event list, as for the estimator's ``run``.
    psf : Gammapy PSF, PSFMap, RadMax2D, callable or dict, optional
        The point spread function of an event list, as for the estimator's ``run``.
    time_range : pair of `~astropy.time.Time`, optional
        The start and stop of the period to measure. By default it is the whole exposure.
    radius : `~astropy.units.Quantity`, optional
        The distance from the source to the centre of each circle, by default 10 deg.
    scale : float, optional
        The radius of each circle over that of the aperture at each photon's energy, by default 4.
    n_regions : int, optional
        The number of circles, by default 36. It must be even, and over four times ``n_trim``.
    n_trim : int, optional
        How many of the brightest circles are dropped, and how many of the faintest, each with its
        opposite. The default is 3.

    Returns
    -------
    background : `BackgroundEstimate`
        The background in the aperture, with the circles and their counts. Its error is
        statistical, and allows for the overlap of the circles.

    References
    ----------
    Pacciani (2018), A&A 615, A56, appendix D, https://doi.org/10.1051/0004-6361/201732115
    """
    ring = scalar("radius", radius, "deg", positive=True)
    scale = scalar("scale", scale, u.one, positive=True)
    if n_regions % 2 or not 0 <= 4 * n_trim < n_regions:
        raise ValueError("n_regions must be even, and more than four times n_trim")
    selection = replace(
        configuration(estimator)[0],
        time_range=time_range,
        reach=np.inf,
        measure_background=False,
        weights=False,
    )
    position = selection.needs_position("the ring")
    if configuration(estimator)[0].weights:
        warn("the ring measures the background in the aperture of a run without weights")
    extraction = extract(as_instrument(data, exposure, psf), selection)
    if not extraction.apertures:
        raise ValueError("the ring needs an aperture: give a psf or a region")
    photons = extraction.photons
    widest = scale * max(aperture.extent for aperture in extraction.apertures)
    cone = extraction.facts.cone or Cone(position, float(photons["separation"].max(initial=0.0)))
    ra, dec = position.offset(np.arange(n_regions) * 360 / n_regions, ring)
    centres = [Point(*place) for place in zip(ra, dec, strict=True)]
    leaves_data = _check_ring(position, centres, ring, widest, scale, cone)

    circles = _circles(photons, centres, scale, cone, selection.exclusion, leaves_data)
    counts = np.array([circle.weight.sum() for circle in circles])
    # A circle whose middle is excluded has no area left at the highest energies.
    is_kept = _kept_circles(counts, _is_excluded(selection.exclusion, ra, dec), n_trim)
    # A photon in several overlapping circles fluctuates in all of them at once.
    total_weight = np.zeros(photons["ra"].size)
    for circle in compress(circles, is_kept):
        total_weight[circle.rows] += circle.weight / is_kept.sum()

    total = extraction.timeline.exposure.total * extraction.timeline.unit
    estimate = BackgroundEstimate(total_weight.sum(), float(np.linalg.norm(total_weight)), total)
    estimate.regions = Regions([CircleSkyRegion(c.skycoord, widest * u.deg) for c in centres])
    estimate.region_counts = counts
    estimate.used = is_kept
    return estimate
