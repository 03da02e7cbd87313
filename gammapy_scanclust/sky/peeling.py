"""From a map of clusters to a list of flares: take the strongest, remove it, and look again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import kl_div

from ..notes import note, warn
from ..selection.field_count import FARTHEST_DEG
from ..tree.cluster_tree import ClusterTree, data_of
from ..utils.geometry import Point, unit_vectors
from .field import SkyField
from .grid import Grid
from .locate import Around, Place, is_wing, locate
from .scan import scan_positions
from .trials import SkyTrials

# Two fits are of one source within this many times their joint 95 % radius, or half a spacing.
SAME_SOURCE = 1.5
# A position is given up after it has been the strongest so often.
MOST_VISITS = 20
# A cluster that is no peak of its tree may lose this many sigma with the tree's exposure.
MOST_LOST = 0.7


class SkyFlare(NamedTuple):
    """A flare: where it is, its first and last time, its log chance there, and its ``peaks``."""

    place: Place
    span: tuple[float, float]
    log_p: float
    tree: ClusterTree
    peaks: np.ndarray


@dataclass
class _Source:
    """A place that has been searched on its own, with the peaks that no flare has claimed."""

    place: Place
    tree: ClusterTree | None
    is_free: np.ndarray


def _known_at(place: Place, known: list[_Source], spacing: float) -> _Source | None:
    for source in known:
        near = max(SAME_SOURCE * np.hypot(place.error, source.place.error), spacing / 2)
        if place.position.separation(*source.place.position) < near:
            return source
    return None


def _searched(
    place: Place, field: SkyField, what: str, search: Callable[[Point], ClusterTree]
) -> _Source:
    try:
        tree = search(field.nearest_inside(place.position))
    except ValueError as error:
        warn(f"{what} cannot be checked, and is not listed: {error}")
        return _Source(place, None, np.zeros(0, bool))
    return _Source(place, tree, data_of(tree).clusters["is_peak"].copy())


def _claim_peaks(source: _Source, field: SkyField, span: tuple[float, float]) -> np.ndarray:
    """The ids of the source's peaks that overlap ``span``, unless an earlier flare has them."""
    assert source.tree
    tree = data_of(source.tree)
    start, stop = np.array(span) + field.whole.clock.offset_from(tree.in_time().clock)
    overlaps = (tree.clusters["time_min"] <= stop) & (tree.clusters["time_max"] >= start)
    peaks = np.flatnonzero(overlaps & source.is_free)
    source.is_free[peaks] = False
    return peaks


def _agrees(source: _Source, field: SkyField, span: tuple[float, float], cluster: np.void) -> bool:
    """Whether a cluster of the scan holds with the tree's exposure in place of the scan's clock."""
    if source.tree is None:
        return False
    timeline = data_of(source.tree).in_time()
    share, inside, total = cluster["share"], cluster["counts"], cluster["total_counts"]
    start, stop = np.array(span) + field.whole.clock.offset_from(timeline.clock)
    if not (own := timeline.domain.between(start, stop) / timeline.domain.total) > 0:
        return False
    counts = np.array([inside, max(total - inside, 0.0)])
    scanned, exposed = (
        np.sign(inside - f * total)
        * np.sqrt(2 * kl_div(counts, total * np.array([f, 1 - f])).sum())
        for f in (share, min(own, 1 - 1e-9))
    )
    return bool(exposed > scanned - MOST_LOST)


def peel(
    field: SkyField,
    grid: Grid,
    scan: np.ndarray,
    trials: SkyTrials,
    n_sigma: float,
    search: Callable[[Point], ClusterTree],
    rng: np.random.Generator,
) -> list[SkyFlare]:
    """The flares beyond ``n_sigma`` in the ``scan`` that a ``search`` at their place confirms."""
    scan, kept, visits = scan.copy(), np.ones(field.size, bool), np.zeros(grid.size, int)
    candidates = np.flatnonzero(trials.sigma(scan["log_p"]) >= n_sigma)
    sources: list[_Source] = []
    flares = []
    while candidates.size:
        best = candidates[np.argmin(scan["log_p"][candidates])]
        cluster = scan[best].copy()
        ends = np.array([cluster["first"], cluster["last"]])
        span = tuple(field.photons["time"][ends])
        place = locate(Around(field, kept, Point(grid.ra[best], grid.dec[best]), ends))
        source, is_listed = _known_at(place, sources, grid.spacing), False
        what = (
            f"a cluster of {trials.sigma(cluster['log_p']):.1f} sigma at {place.position}, in "
            f"{field.whole.clock.describe(*span)},"
        )
        if is_new := source is None and not is_wing(field, kept, place.position, ends):
            sources.append(source := _searched(place, field, what, search))
            is_listed = _agrees(source, field, span, cluster)
        if source and source.tree:
            if (peaks := _claim_peaks(source, field, span)).size or is_listed:
                flares.append(SkyFlare(place, span, float(cluster["log_p"]), source.tree, peaks))
            elif is_new:
                note(f"{what} is not borne out by the exposure there, and is not listed")

        removed = Around(field, kept, place.position, ends).flare_photons(rng)
        kept[removed] = False
        visits[best] += 1 if removed.size else MOST_VISITS
        cosine = grid.vectors[candidates] @ unit_vectors(*place.position)
        near = candidates[cosine > np.cos(np.radians(FARTHEST_DEG))]
        if near.size:
            scan[near] = scan_positions(field, grid, near, kept)
        is_open = (trials.sigma(scan["log_p"][candidates]) >= n_sigma) & (
            visits[candidates] < MOST_VISITS
        )
        candidates = candidates[is_open]
    return flares
