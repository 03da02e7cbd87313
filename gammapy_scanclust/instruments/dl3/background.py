"""The cosmic-ray background in the aperture, measured from the run's own events.

Its level comes from a ring at the source's offset from the pointing, and its course in time from
the whole field. No background IRF is needed.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from regions import SkyRegion

from ...exposure import intervals
from ...exposure.intervals import Intervals, RunningTotal
from ...notes import note, warn
from ...selection.aperture import Aperture, Photons
from ...selection.photon_lists import in_energy_range, take
from ...selection.selection import energy_grid
from ...utils.geometry import Point, arc_share, in_region, region_centre
from ..shared.guards import EVENTS_TO_JUDGE
from .run import Run

# Degrees around the source, and around the run's target, that hold source photons.
MIN_EXCLUSION_RADIUS = 0.3
FIELD_EVENTS_PER_BIN = 200
# Stands for an empty bin or ring, whose true mean is not zero.
EMPTY_COUNTS = 0.5
# A ring of which less than this share is free of sources gives way to a wider one.
MIN_FREE_SHARE = 0.25
WIDE_RING_APERTURES = 10
# In source-dependent files each event lies within this many degrees of one of a few places.
PLACE_RADIUS, MOST_PLACES = 0.03, 8
# The whole field's spectrum counts for so many events of the ring, in each band of fine bins.
FINE_BINS_IN_BAND, FIELD_EVENTS = 4, 20
ANGLES = np.arange(1.0, 360, 2)


class RunBackground(NamedTuple):
    """Background counts and their error in short intervals that tile the GTIs.

    Each of the field's events, with its ``energy`` and ``row``,
    stands for ``weight`` counts in the aperture.
    """

    intervals: Intervals
    amounts: dict[str, np.ndarray]
    energy: np.ndarray
    weight: np.ndarray
    row: np.ndarray


def _places(events: Photons) -> list[Point]:
    """The few directions that all events of a source-dependent file have; else none."""
    ra, dec = events["ra"][:1000], events["dec"][:1000]
    places: list[Point] = []
    total = ra.size
    while ra.size > 0.01 * total:
        if len(places) == MOST_PLACES:
            return []
        places.append(Point(float(ra[0]), float(dec[0])))
        elsewhere = places[-1].separation(ra, dec) > PLACE_RADIUS
        ra, dec = ra[elsewhere], dec[elsewhere]
    # Events that were cut to one small circle make places too, but those touch.
    apart = all(a.separation(*b) > 3 * PLACE_RADIUS for a, b in combinations(places, 2))
    return places if total >= 10 * len(places) and apart else []


def _off_place_weights(
    run: Run, field: Photons, places: list[Point], aperture: Aperture
) -> tuple[Photons, np.ndarray, float]:
    """As `_ring_weights`, where each event was put at the source or at one of the OFF places.

    Their cuts were made for those places, so no other has a known response.
    """
    off = [place for place in places if aperture.position.separation(*place) > PLACE_RADIUS]
    if len(off) == len(places) or not off:
        lacking = "the position" if off else "any OFF position, to measure the background"
        raise ValueError(
            f"{run.name} is source-dependent: its events lie at {'; '.join(map(str, places))}, "
            f"and none at {lacking}"
        )
    note(f"{run.name} is source-dependent; its background is that of its OFF positions")
    field = take(field, aperture.position.separation(field["ra"], field["dec"]) > PLACE_RADIUS)
    return field, np.full(field["time"].size, 1 / len(off)), 1 / len(off)


def _ring_weights(
    run: Run, field: Photons, aperture: Aperture, exclusion: tuple[SkyRegion, ...]
) -> tuple[Photons, np.ndarray, float]:
    """The events clear of sources, the counts that each stands for, and a typical value."""
    keep_out, pointing = max(MIN_EXCLUSION_RADIUS, 1.5 * aperture.extent), run.pointing

    def free(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
        result = run.covers(ra, dec) & (aperture.position.separation(ra, dec) > keep_out)
        if run.target is not None:
            result &= run.target.separation(ra, dec) > keep_out
        for region in exclusion:
            result &= ~in_region(region, ra, dec)
        return result

    def free_share(offsets: np.ndarray) -> np.ndarray:
        ra, dec = pointing.offset(*np.meshgrid(ANGLES, offsets))
        return free(ra.ravel(), dec.ravel()).reshape(ra.shape).mean(axis=1)

    field = take(field, free(field["ra"], field["dec"]))
    offset, radius = pointing.separation(field["ra"], field["dec"]), aperture.radius(field)
    source_offset = float(pointing.separation(*aperture.position))

    inner = max(source_offset - aperture.extent, 0.0)
    rings = np.linspace(inner, source_offset + aperture.extent, 25)
    share = free_share(rings)
    if share.min() >= MIN_FREE_SHARE:
        # Each event stands for the aperture's part of its own circle: exact for any acceptance
        # that depends on the offset alone.
        weights = arc_share(offset, source_offset, radius) / np.interp(offset, rings, share)
        typical = float(arc_share(rings, source_offset, np.array(aperture.extent)).max())
    else:
        rings = inner + np.arange(0.005, 3.0, 0.01)
        area = np.cumsum(2 * rings * 0.01 * free_share(rings))
        last = np.searchsorted(area, WIDE_RING_APERTURES * aperture.extent**2)
        if last == area.size:
            raise ValueError(
                f"{aperture.label}: no room is left to measure the background; exclude less, use "
                "a smaller aperture or events from a wider field, or give a background"
            )
        weights = ((offset >= inner) & (offset < rings[last] + 0.005)) * radius**2 / area[last]
        typical = 1 / WIDE_RING_APERTURES
    return field, weights, typical


def measure_background(
    run: Run, aperture: Aperture, exclusion: tuple[SkyRegion, ...]
) -> RunBackground:
    """The background of one run."""
    events, gti = run.events, run.gti
    usable = in_energy_range(events, aperture.energy_range)
    field = take(events, usable & intervals.contains(gti, events["time"]))
    if places := _places(events):
        field, weights, typical = _off_place_weights(run, field, places, aperture)
        if exclusion:
            warn(f"{run.name} has OFF positions of its own, so the exclusion is not used for it")
    else:
        field, weights, typical = _ring_weights(run, field, aperture, exclusion)
    level, variance = weights.sum(), np.sum(weights**2)
    if not level and usable.sum() >= EVENTS_TO_JUDGE:
        warn(
            f"{run.name} has no event at the source's offset outside the aperture, so its "
            "background is unknown; were its events cut by region or offset?"
        )
    if not level:
        level, variance = EMPTY_COUNTS * typical, EMPTY_COUNTS * typical**2

    good_time = RunningTotal(*gti, gti[1] - gti[0])
    n_bins = max(field["time"].size // FIELD_EVENTS_PER_BIN, 1)
    edges = good_time.time_at(np.linspace(0, good_time.total, n_bins + 1))
    counts = np.histogram(field["time"], edges)[0].clip(EMPTY_COUNTS)
    start, stop, in_bin = intervals.intersect((edges[:-1], edges[1:]), gti)
    shape = counts[in_bin] * (stop - start)
    shape /= shape.sum()
    amounts = {"background": level * shape, "background_err": variance**0.5 * shape}
    return RunBackground((start, stop), amounts, field["energy"], weights, field["row"])


def report_idle_exclusion(runs: list[Run], exclusion: tuple[SkyRegion, ...]) -> None:
    """Name the regions of ``exclusion`` that hold no event of any of the ``runs``."""

    def holds_events(region: SkyRegion) -> bool:
        return any(in_region(region, run.events["ra"], run.events["dec"]).any() for run in runs)

    idle = [region for region in exclusion if not holds_events(region)]
    if not idle:
        return
    first = f"the first is at {region_centre(idle[0])}"
    if len(idle) == len(exclusion):
        warn(f"exclusion is not used, since no observation has an event in its regions ({first})")
    else:
        # One list of regions may well serve for many fields, so this is no warning.
        note(
            f"no observation has an event in {len(idle)} of the {len(exclusion)} excluded "
            f"regions ({first})"
        )


def background_spectrum(off: RunBackground, aperture: Aperture) -> np.ndarray:
    """The background's share in each fine bin: the ring's few events, steadied by the field's."""
    edges, energy = energy_grid(aperture.energy_range)
    field = np.histogram(off.energy, edges)[0] + EMPTY_COUNTS / energy.size
    field *= aperture.radius({"energy": energy}) ** 2
    field /= field.sum()
    if not off.weight.any():
        return field
    ring = np.histogram(off.energy, edges, weights=off.weight)[0] / off.weight.sum()
    ring_events = off.weight.sum() ** 2 / (off.weight @ off.weight)
    # The field's shape within a stretch of bins is kept, and the ring may tilt it.
    stretch = np.arange(energy.size) // FINE_BINS_IN_BAND
    found, expected = (ring_events * np.bincount(stretch, shares) for shares in (ring, field))
    shares = field * ((found + FIELD_EVENTS) / (expected + FIELD_EVENTS))[stretch]
    return shares / shares.sum()


def in_bands(values: np.ndarray, band: tuple[float, float], bands: np.ndarray) -> np.ndarray:
    """Amounts in the fine bins of ``band``, shared out between the edges ``bands``."""
    below = np.append(0.0, np.cumsum(values))
    return np.diff(np.interp(np.log(bands), np.log(energy_grid(band)[0]), below))


def steady_shares(predicted: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The share of a steady source's counts that falls in each run, whatever its spectrum.

    Both arrays have a row for each run and a column for each band of energy. Thresholds change
    with the zenith angle, so a wrong spectral model would make a steady source seem to vary.
    Here the model only divides each band's measured excess between the runs.
    """
    total = predicted.sum(axis=0)
    # One count that follows the model keeps every share positive.
    measured = excess.sum(axis=0).clip(0) + total / total.sum()
    shares = predicted[:, total > 0] @ (measured[total > 0] / total[total > 0])
    return shares / shares.sum()
