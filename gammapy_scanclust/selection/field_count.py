"""The field count: the running count of the events around the aperture, used as the exposure.

The sky around a source is steady and has nearly the source's exposure, so its events arrive in
proportion to that exposure. `choose_field_count` picks those events in four steps:

1. It takes the nearest events that lie well outside the aperture.
2. It leaves out those so near that a bright flare of the source would add to them.
3. It leaves out the patches of sky that flare against the others.
4. It weighs the rest so that their mean position is the source's. A gradient of exposure across
   the field then cancels.

``photons`` is a dict of columns in time order, and ``rows`` are rising indices into it. Its
``separation`` from the source and its ``r68`` are in degrees, and ``inside`` marks the aperture's
events. ``n_inside`` is their number, or with weights their effective number. An ``offset`` has a
row for each event, with its degrees east and north of the source. A *patch* is a sector of a ring
around the source. The *wings* are the share that the source's own photons add to the field count
during its brightest flare. An event's *amount* is what it adds to the count.

Constants with no derivation beside them are conventions. The study ``selection_constants`` in
benchmarks/ measures how far a flare's flux moves when those that bear on it are changed.
"""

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
from .king import King

# Events count from this many R68 outwards. Some 90 % of the source's photons lie nearer.
INNER_R68 = 2.0
# They count out to this many degrees or to this many aperture radii, whichever is farther.
OUTER_DEG = 12.0
OUTER_APERTURES = 3.0
# A sparse field is followed out to this many degrees, until it has WANTED_EVENTS in all and
# WANTED_RATIO for each event in the aperture. With r field events for each, the field's noise
# widens an error by the factor sqrt(1 + 1 / r), which is 5 % here.
FARTHEST_DEG = 30.0
WANTED_EVENTS = 200
WANTED_RATIO = 10
# At this ratio that noise adds 0.05 %, so a rich field is cut to its nearest events. It keeps at
# least ALWAYS_USEFUL of them, since a short flare is compared with only a few.
MOST_RATIO = 1000
ALWAYS_USEFUL = 50_000
# A field with fewer events is refused: its whole count is uncertain by 14 %.
LEAST_EVENTS = 50

# The field is searched for flares in patches of at least this many events, where it has enough.
PATCH_EVENTS = 60
LEAST_SECTORS = 4
MOST_SECTORS = 12
MOST_RINGS = 3
# At this significance one of 36 steady patches is left out by chance in 0.8 % of the runs.
PATCH_SIGMA = 3.5
PATCH_N_TOL = 50
# A round leaves out only the patches whose flare has this share of the strongest one's strength.
# A bright flare makes all other patches seem to vary too, so the rest wait for the next round.
SHARE_OF_STRONGEST = 0.4
# If more than this share of the field varies, that is no neighbour's flare but a change in the
# exposure's shape, as when a camera is pointed elsewhere. Up to half can be found to vary.
MOST_VARIABLE = 1 / 3

# The wings of the source's PSF may add this share to the field count during its brightest flare,
# whose relative flux is then too low by as much.
WINGS_ALLOWED = 0.03
# If they still add this share, the user is warned.
WINGS_TO_WARN = 0.1
# The flare's brightness is judged in spans of time that each hold this many far events.
FAR_EVENTS = 8
# The share of the source's photons in the aperture, between the usual 68 % and 90 % with weights.
TYPICAL_CONTAINMENT = 0.8

# Centring weighs the events unevenly, which makes their sum as noisy as a count of fewer events.
# It stops where that effective number has fallen to this share of the events. The study
# ``field_centring`` in benchmarks/ chose it. Its hardest case is a source 1 deg from the edge of
# the data under the LAT's gradient at 45 deg off axis. There the false alarms are 0.5, 1.5 and 2.6
# times nominal for 0.2, 0.3 and 0.4, and in all other cases they are below nominal. Against 0.4,
# a flare near the edge loses about 6 % of its sigma at 0.3, but 13 to 25 % at 0.2.
LEAST_CENTRED = 0.3
# The penalty on the squared tilt, which keeps it finite for a source at the very edge of the field.
TILT_PENALTY = 0.01


class FieldCount(NamedTuple):
    """The events that make the field count, and what was left out of it.

    Attributes
    ----------
    rows : array
        The events' rows among the photons, in time order.
    amounts : array
        What each event adds to the count. The sum has the variance of a Poisson count.
    n_variable : int
        The number of events that were left out because their patch of sky varies.
    wings : float
        About the share that the source's own photons add to the count, in its brightest flare.
    narrowed_to : float or None
        The radius in degrees to which a field of changing shape was cut, if it was.
    """

    rows: np.ndarray
    amounts: np.ndarray
    n_variable: int
    wings: float
    narrowed_to: float | None


class _ClearOfWings(NamedTuple):
    """The ``rows`` that are far enough from the source, and `FieldCount.wings` for them."""

    rows: np.ndarray
    wings: float


class _Surroundings(NamedTuple):
    """The ``indices`` of the events that are near enough, and whether each is in a steady patch."""

    indices: np.ndarray
    is_steady: np.ndarray


def _order_with_random_ties(*keys: np.ndarray) -> np.ndarray:
    """The indices that sort by the last key and then by the others, with ties in a seeded shuffle.

    Directions may be rounded to pixels. Left in time order, a cut among ties would be one in time.
    """
    shuffle = np.random.default_rng(0).permutation(keys[0].size)
    return shuffle[np.lexsort([key[shuffle] for key in keys])]


def _nearest_rows(photons: Photons, outer_deg: float, n_inside: float) -> np.ndarray:
    """The rows of the nearest events that lie outside the aperture and beyond `INNER_R68` R68.

    They are those within ``outer_deg`` of the source, or more in a sparse field, or fewer in a
    field so rich that more would not help.
    """
    separation = photons["separation"]
    rows = np.flatnonzero(~photons["inside"] & (separation > INNER_R68 * photons["r68"]))
    n_within_outer = int(np.count_nonzero(separation[rows] <= outer_deg))
    n_wanted = max(n_within_outer, WANTED_EVENTS, WANTED_RATIO * n_inside)
    n_useful = max(MOST_RATIO * n_inside, ALWAYS_USEFUL)
    n_taken = int(min(n_wanted, n_useful))
    if rows.size <= n_taken:
        return rows
    return np.sort(rows[_order_with_random_ties(separation[rows])[:n_taken]])


def _inside_without_flares(photons: Photons, rows: np.ndarray, n_inside: float) -> float:
    """What ``n_inside`` would be without flares, at the aperture's median rate.

    The median is over ten spans of time, which each hold a tenth of the field events ``rows``.
    """
    field_events_before = rows.searchsorted(np.flatnonzero(photons["inside"]))
    tenth = field_events_before * 10 // (rows.size + 1)
    median_in_tenth = np.median(np.bincount(tenth, minlength=10))
    return float(n_inside * 10 * median_in_tenth / max(tenth.size, 1))


def _flare_photons_per_event(photons: Photons, field_rows: np.ndarray) -> float:
    """The brightest flare's excess counts in the aperture, per field event in the same time.

    Time is cut into spans of `FAR_EVENTS` of the events ``field_rows``. The excess is that of the
    fullest span, less a margin for noise, so it is negative if no span clearly holds a flare.
    """
    span = field_rows.searchsorted(np.flatnonzero(photons["inside"])) // FAR_EVENTS
    counts = np.bincount(span, minlength=field_rows.size // FAR_EVENTS)
    usual = np.median(counts)
    # The spans' lengths scatter by a third of their mean, and the counts have Poisson noise too.
    # Each is allowed about five standard deviations.
    return float((counts.max() - 3 * usual - 5 * np.sqrt(usual + 1)) / FAR_EVENTS)


def _clear_of_wings(photons: Photons, rows: np.ndarray, psf: King) -> _ClearOfWings:
    """The ``rows`` that lie far enough from the source, and the wings that are left in them.

    They lie beyond the least distance, in R68, at which the wings are at most `WINGS_ALLOWED`. If
    there is no such distance, that with the least wings is taken. A quarter of the rows, and
    `LEAST_EVENTS`, are always kept. The radii of ``psf`` are in units of R68.
    """
    distance_r68 = photons["separation"][rows] / photons["r68"][rows]
    ordered = np.sort(distance_r68)
    farther_half = rows[distance_r68 >= ordered[rows.size // 2]]
    in_aperture = _flare_photons_per_event(photons, farther_half) * farther_half.size

    n_always_kept = max(LEAST_EVENTS, rows.size // 4)
    inner_radii = ordered[: max(rows.size - n_always_kept, 1)]
    flare_beyond = in_aperture / TYPICAL_CONTAINMENT * psf.share_beyond(inner_radii)
    field_beyond = rows.size - np.arange(inner_radii.size)
    wings = flare_beyond / field_beyond
    best = int(np.argmin(np.maximum(wings, WINGS_ALLOWED)))
    return _ClearOfWings(rows[distance_r68 >= inner_radii[best]], max(float(wings[best]), 0.0))


def _patch_numbers(offset: np.ndarray) -> np.ndarray:
    """The number of each event's patch, from 0. All patches hold about equally many events."""
    n = len(offset)
    n_sectors = int(np.clip(n // PATCH_EVENTS, LEAST_SECTORS, MOST_SECTORS))
    n_rings = int(np.clip(n // (PATCH_EVENTS * n_sectors), 1, MOST_RINGS))
    sector = np.empty(n, int)
    sector[_order_with_random_ties(np.arctan2(*offset.T))] = np.arange(n) * n_sectors // n
    by_sector_and_distance = _order_with_random_ties(np.hypot(*offset.T), sector)
    patch = np.empty(n, int)
    patch[by_sector_and_distance] = np.arange(n) * n_sectors * n_rings // n
    return patch


def _flare_strength(is_in_patch: np.ndarray) -> float:
    """Minus the natural log of the chance that a steady patch shows this one's strongest flare.

    It is 0 if there is no flare. ``is_in_patch`` marks the patch's events among all, in time order.
    The others are its exposure.
    """
    places = np.append(np.flatnonzero(is_in_patch), is_in_patch.size)
    n_in_patch = places.size - 1
    others_before = (places - np.arange(places.size)).astype(float)
    sample, length = among_field_events(others_before, 1.0)
    clusters = search(sample, 0.0, length, Settings(PATCH_SIGMA, PATCH_N_TOL)).columns
    shares = (clusters["x_max"] - clusters["x_min"]) / length
    return max(
        -log_scan_probability(int(counts), n_in_patch, share, 0.0)
        for counts, share in zip(clusters["counts"], shares, strict=True)
    )


def _is_in_steady_patch(offset: np.ndarray) -> np.ndarray:
    """Whether each event, in time order, lies in a patch that has no flare against the others.

    Flaring patches are left out in rounds, the strongest first. Half of the patches always stay.
    """
    patch = _patch_numbers(offset)
    steady = list(range(patch.max() + 1))
    n_always_kept = (len(steady) + 1) // 2
    while len(steady) > n_always_kept:
        patch_of_kept = patch[np.isin(patch, steady)]
        strengths = np.array([_flare_strength(patch_of_kept == number) for number in steady])
        if not strengths.any():
            break
        strongest = np.argsort(-strengths)[: len(steady) - n_always_kept]
        dropped = strongest[strengths[strongest] > SHARE_OF_STRONGEST * strengths.max()]
        steady = np.delete(steady, dropped).tolist()
    return np.isin(patch, steady)


def _steady_surroundings(offset: np.ndarray, fewest: float) -> _Surroundings:
    """The indices of the events that are near enough, and whether each is in a steady patch.

    Only near the source does a field of changing shape share the source's exposure. So while much
    of the field varies, its farther half is given up, as long as ``fewest`` events are left.
    """
    by_distance = _order_with_random_ties(np.hypot(*offset.T))
    indices = np.arange(len(offset))
    is_steady = _is_in_steady_patch(offset)
    while np.mean(~is_steady) > MOST_VARIABLE and indices.size // 2 >= fewest:
        indices = np.sort(by_distance[: indices.size // 2])
        is_steady = _is_in_steady_patch(offset[indices])
    return _Surroundings(indices, is_steady)


def _centring_log_weights(offset: np.ndarray) -> np.ndarray:
    """Each event's log weight, for the most even weights that make the mean ``offset`` about zero.

    The logs are natural, and the weights are not normalised: they are exp(tilt . offset). The
    vector *tilt* minimises the log of their sum, whose gradient is the weighted mean offset, plus a
    small penalty that keeps it finite.
    """
    scaled = offset / np.sqrt(np.mean(offset**2))

    def cost_and_gradient(tilt: np.ndarray) -> tuple[float, np.ndarray]:
        log_sum = logsumexp(scaled @ tilt)
        mean_offset = np.exp(scaled @ tilt - log_sum) @ scaled
        return log_sum + TILT_PENALTY * tilt @ tilt, mean_offset + 2 * TILT_PENALTY * tilt

    return scaled @ minimize(cost_and_gradient, np.zeros(2), jac=True).x


def _centring_amounts(log_weights: np.ndarray, least_share: float) -> np.ndarray:
    """Each event's amount, in proportion to exp(``log_weights``) or to a more even power of that.

    The amounts sum to the effective number of events, (sum w)^2 / sum(w^2). The power is lowered
    from 1 towards 0 until that number is at least ``least_share`` of all the events.
    """
    for share_of_tilt in np.linspace(1, 0, 21):
        amounts = np.exp(share_of_tilt * log_weights)
        amounts *= amounts.sum() / (amounts @ amounts)
        if amounts.sum() >= least_share * amounts.size:
            break
    return amounts


def choose_field_count(
    photons: Photons, position: Point, outer_deg: float, n_inside: float, psf: King
) -> FieldCount:
    """The events among ``photons``, which are in time order, that stand for the exposure.

    They lie within ``outer_deg`` of the source's ``position``, unless the field is sparse.
    ``n_inside`` is the effective number of events in the aperture, and ``psf`` is the shape of the
    PSF, with radii in units of R68.
    """
    rows = _nearest_rows(photons, outer_deg, n_inside)
    # A flare's own photons need no field events to match them.
    n_quiet = _inside_without_flares(photons, rows, n_inside)
    if rows.size < max(LEAST_EVENTS, n_quiet):
        raise ValueError(
            f"the field has too few events to serve as the exposure: {rows.size} around the "
            f"aperture, for {n_inside:.0f} in it. It needs as many, flares aside, and at least "
            f"{LEAST_EVENTS}; use a wider field or higher energies, or give an exposure"
        )
    rows, wings = _clear_of_wings(photons, rows, psf)

    offset = position.project(photons["ra"][rows], photons["dec"][rows])
    near, is_steady = _steady_surroundings(offset, max(WANTED_EVENTS, WANTED_RATIO * n_quiet))
    narrowed_to = None
    if near.size < rows.size:
        narrowed_to = float(photons["separation"][rows[near]].max())
    used = near[is_steady]
    return FieldCount(
        rows=rows[used],
        amounts=_centring_amounts(_centring_log_weights(offset[used]), LEAST_CENTRED),
        n_variable=int(np.sum(~is_steady)),
        wings=wings,
        narrowed_to=narrowed_to,
    )


def running_count(good_time: RunningTotal, time: np.ndarray, amounts: np.ndarray) -> RunningTotal:
    """The field count against time: the running total of the events' ``amounts``.

    ``time`` has their sorted times in seconds, and ``good_time`` is a running total over the times
    that were observed. Each event's amount is spread evenly over the part of that total which is
    nearer to it than to any other event.
    """
    elapsed = good_time.at(time)
    borders = np.concatenate([[0.0], (elapsed[1:] + elapsed[:-1]) / 2, [good_time.total]])
    total_at_borders = np.append(0.0, np.cumsum(amounts))
    border_times = np.unique(good_time.time_at(borders))
    start, stop, _ = intersect((border_times[:-1], border_times[1:]), good_time.intervals)
    total_at_stops = np.interp(np.append(0.0, good_time.at(stop)), borders, total_at_borders)
    return RunningTotal(start, stop, np.diff(total_at_stops)).positive()
