"""The events around the aperture as a clock: their running count stands for the exposure."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from ..core.probability import log_scan_probability
from ..core.search import Settings, search
from ..core.ticks import among_field_events
from ..exposure.intervals import RunningTotal, intersect
from ..utils.geometry import Point
from .aperture import Photons

# The field is the events beyond this many R68, and within this many degrees or aperture radii.
INNER_R68, OUTER_DEG, OUTER_APERTURES = 2.0, 12.0, 3.0
# A sparse field reaches up to this many degrees, to have this many events, and so many for each.
FARTHEST_DEG, WANTED_EVENTS, WANTED_RATIO = 30.0, 200, 10
# More field events than this for each in the aperture add nothing, and the nearest are most alike.
MOST_RATIO, ALWAYS_USEFUL = 1000, 50_000
LEAST_EVENTS = 50
# The field is searched for flares in patches of at least this many events.
PATCH_EVENTS, MOST_SECTORS, MOST_RINGS, PATCH_SIGMA = 60, 12, 3, 3.5
# If more than this share of the field varies, that is no neighbour's flare but a change in the
# exposure's shape, as when a camera is pointed elsewhere. Up to half can be found to vary.
MOST_VARIABLE = 1 / 3
# A bright flare's wings may be this share of the clock; beyond the second, the user is told.
WINGS_ALLOWED, WINGS_TO_WARN = 0.03, 0.1
# Centring the field on the source must leave this share of its events' worth.
LEAST_CENTRED = 0.4
# The flare's brightness is judged between so many of the field's farther events.
FAR_EVENTS = 8


class FieldCount(NamedTuple):
    """The field's events in order, what each counts for, and how many were left out as variable.

    The amounts are scaled so that their sum has the variance of a count. ``wings`` is about the
    share by which the source's own photons speed up the clock, in its brightest flare.
    ``narrowed_to`` is the radius in degrees to which a field of changing shape was cut, if it was.
    """

    rows: np.ndarray
    amounts: np.ndarray
    n_variable: int
    wings: float
    narrowed_to: float | None


def _order(*keys: np.ndarray) -> np.ndarray:
    """The order by the last key, and then by the others. Ties fall by lot.

    Directions may be rounded to pixels. Left in time order, a cut among ties would be one in time.
    """
    lot = np.random.default_rng(0).permutation(keys[0].size)
    return lot[np.lexsort([key[lot] for key in keys])]


def _patches(offset: np.ndarray) -> np.ndarray:
    """A number for each event, which divides them evenly by position angle and by distance."""
    n = len(offset)
    sectors = int(np.clip(n // PATCH_EVENTS, 4, MOST_SECTORS))
    rings = int(np.clip(n // (PATCH_EVENTS * sectors), 1, MOST_RINGS))
    sector = np.empty(n, int)
    sector[_order(np.arctan2(*offset.T))] = np.arange(n) * sectors // n
    patch = np.empty(n, int)
    patch[_order(np.hypot(*offset.T), sector)] = np.arange(n) * sectors * rings // n
    return patch


def _flare_strength(places: np.ndarray) -> float:
    """Minus the log chance of the strongest flare in events that are at ``places`` among all.

    The last of ``places`` is the number of all events.
    """
    n = places.size - 1
    sample, length = among_field_events((places - np.arange(n + 1)).astype(float), 1.0)
    found = search(sample, 0.0, length, Settings(PATCH_SIGMA, 50)).columns
    shares = (found["x_max"] - found["x_min"]) / length
    return max(
        -log_scan_probability(int(k), n, f, 0.0)
        for k, f in zip(found["counts"], shares, strict=True)
    )


def _steady(patch: np.ndarray) -> np.ndarray:
    """Whether each event, in time order, lies in a patch that has no flare against the others."""
    left = list(range(patch.max() + 1))
    least = (len(left) + 1) // 2
    while len(left) > least:
        kept = patch[np.isin(patch, left)]
        strengths = np.array(
            [_flare_strength(np.append(np.flatnonzero(kept == p), kept.size)) for p in left]
        )
        if not strengths.any():
            break
        # A bright flare is a dip in every other patch, so those wait for the next round.
        worst = np.argsort(-strengths)[: len(left) - least]
        dropped = worst[strengths[worst] > 0.4 * strengths.max()]
        left = np.delete(left, dropped).tolist()
    return np.isin(patch, left)


def _centring_amounts(offset: np.ndarray) -> np.ndarray:
    """Amounts that centre the events on the source, so that a gradient of exposure cancels."""
    scaled = offset / np.sqrt(np.mean(offset**2))

    def cost(tilt: np.ndarray) -> tuple[float, np.ndarray]:
        # The last term holds the tilt back where the source is at the very edge of the field.
        level = logsumexp(scaled @ tilt)
        return level + 0.01 * tilt @ tilt, np.exp(scaled @ tilt - level) @ scaled + 0.02 * tilt

    # At the edge of the field, centring would leave few events that count. It is then partial.
    tilted = scaled @ minimize(cost, np.zeros(2), jac=True).x
    for part in np.linspace(1, 0, 21):
        amounts = np.exp(part * tilted)
        amounts *= amounts.sum() / (amounts @ amounts)
        if amounts.sum() >= LEAST_CENTRED * amounts.size:
            break
    return amounts


def _clear_of_wings(photons: Photons, rows: np.ndarray) -> tuple[np.ndarray, float]:
    """The ``rows`` that are so far out that a flare adds little to them, and what it does add."""
    distance = photons["separation"][rows] / photons["r68"][rows]
    ordered = np.sort(distance)
    far = rows[distance >= ordered[rows.size // 2]]
    counts = np.bincount(
        far.searchsorted(np.flatnonzero(photons["inside"])) // FAR_EVENTS,
        minlength=far.size // FAR_EVENTS,
    )
    usual = np.median(counts)
    # The counts between random events scatter by a third of their mean, besides their own noise.
    excess = (counts.max() - 3 * usual - 5 * np.sqrt(usual + 1)) / FAR_EVENTS
    choices = ordered[: max(rows.size - max(LEAST_EVENTS, rows.size // 4), 1)]
    beyond = (1 + 1.6 * choices**2) ** -1.2  # The share of a King PSF, with the LAT's tail.
    wings = excess * beyond / 0.8 * far.size / (rows.size - np.arange(choices.size))
    best = int(np.argmin(np.maximum(wings, WINGS_ALLOWED)))
    return rows[distance >= choices[best]], max(float(wings[best]), 0.0)


def _steady_surroundings(offset: np.ndarray, fewest: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the events that make the field, and whether each is in a steady patch.

    Only near the source does a field of changing shape share the source's exposure. So while much
    of the field varies, its farther half is given up, as long as the ``fewest`` events are left.
    """
    by_distance = _order(np.hypot(*offset.T))
    chosen = np.arange(len(offset))
    steady = _steady(_patches(offset))
    while np.mean(~steady) > MOST_VARIABLE and chosen.size // 2 >= fewest:
        chosen = np.sort(by_distance[: chosen.size // 2])
        steady = _steady(_patches(offset[chosen]))
    return chosen, steady


def choose_field_count(
    photons: Photons, position: Point, outer: float, n_inside: float
) -> FieldCount:
    """Choose the clock among ``photons`` in time order, usually within ``outer`` degrees."""
    separation = photons["separation"]
    rows = np.flatnonzero(~photons["inside"] & (separation > INNER_R68 * photons["r68"]))
    near = int(np.count_nonzero(separation[rows] <= outer))
    most = max(near, WANTED_EVENTS, WANTED_RATIO * n_inside)
    if rows.size > (most := int(min(most, max(MOST_RATIO * n_inside, ALWAYS_USEFUL)))):
        rows = np.sort(rows[_order(separation[rows])[:most]])
    # A flare's own photons need no field to match them, so the aperture counts by its usual rate.
    tenth = rows.searchsorted(np.flatnonzero(photons["inside"])) * 10 // (rows.size + 1)
    usual = n_inside * 10 * np.median(np.bincount(tenth, minlength=10)) / max(tenth.size, 1)
    if rows.size < max(LEAST_EVENTS, usual):
        raise ValueError(
            f"the field has too few events to serve as the exposure: {rows.size} around the "
            f"aperture, for {n_inside:.0f} in it. It needs as many, flares aside, and at least "
            f"{LEAST_EVENTS}; "
            "use a wider field or higher energies, or give an exposure"
        )
    rows, wings = _clear_of_wings(photons, rows)
    offset = position.project(photons["ra"][rows], photons["dec"][rows])
    chosen, steady = _steady_surroundings(offset, max(WANTED_EVENTS, WANTED_RATIO * usual))
    narrowed_to = float(separation[rows[chosen]].max()) if chosen.size < rows.size else None
    used = chosen[steady]
    amounts = _centring_amounts(offset[used])
    return FieldCount(rows[used], amounts, int(np.sum(~steady)), wings, narrowed_to)


def running_count(good_time: RunningTotal, time: np.ndarray, amounts: np.ndarray) -> RunningTotal:
    """The count of events at ``time``, each spread over the good time that is nearest to it."""
    seconds = good_time.at(time)
    middles = np.concatenate([[0.0], (seconds[1:] + seconds[:-1]) / 2, [good_time.total]])
    edges = np.unique(good_time.time_at(middles))
    start, stop, _ = intersect((edges[:-1], edges[1:]), good_time.intervals)
    total = np.append(0.0, np.cumsum(amounts))
    counts = np.diff(np.interp(np.append(0.0, good_time.at(stop)), middles, total))
    return RunningTotal(start, stop, counts).positive()
