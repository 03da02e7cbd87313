"""How far to centre the field count on a source near the edge of the data (``LEAST_CENTRED``).

Centring cancels a gradient of exposure, and leaves fewer effective field events. The study holds
the false alarms against the significance of a flare, on simulated events alone. The field is an
even disc, the period runs from 0 to 1, and the source's own exposure is constant.

The columns are values of that constant, of which 1 means no centring. The steepest gradient, 3 %
per degree, is that of an area which falls as cos(theta) - 0.3, like the LAT's, at 45 deg from the
axis. A short or pointed observation has it; in a long survey much of it averages out.
"""

from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy.stats import norm

from gammapy_scanclust.core.probability import log_scan_probability, to_sigma
from gammapy_scanclust.core.search import Settings, search
from gammapy_scanclust.core.ticks import among_field_events
from gammapy_scanclust.selection import field_count
from gammapy_scanclust.selection.king import King
from gammapy_scanclust.utils.geometry import Point

from .common import report

SHARES = 0.2, 0.3, 0.4, 0.6, 1.0
SOURCE = Point(180.0, 0.0)
FIELD_RADIUS_DEG = 12.0
R68_DEG = 0.8
# The gradient points away from the field's centre, which is the worst direction. It swings to and
# fro this many times, as the LAT's does with its orbit and with that orbit's precession.
SWINGS = 3
# The flare is a box over this share of the period, and adds this many times the root of the
# steady events in that time.
FLARE_SHARE = 0.02
FLARE_SIZE = 15.0
# Choosing the field's events takes most of the time, so each field serves this many sources.
SOURCES_IN_FIELD = 4
ALARM_SIGMA = 2.0


class Case(NamedTuple):
    """Where the source is, how many events there are, and the gradient's amplitude per degree."""

    from_edge_deg: float
    n_source: int
    n_field: int
    gradient: float


CASES = [
    Case(4.0, 1000, 10_000, 0.01),
    Case(1.0, 1000, 10_000, 0.0),
    Case(1.0, 100, 3000, 0.01),
    Case(1.0, 1000, 10_000, 0.01),
    Case(1.0, 1000, 10_000, 0.03),
    Case(4.0, 1000, 10_000, 0.03),
    Case(1.0, 100, 3000, 0.03),
]


def simulate_field(case: Case, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The photons of the field, in time order, as an extraction holds them."""
    size = 2 * case.n_field
    radius, angle = FIELD_RADIUS_DEG * np.sqrt(rng.random(size)), rng.uniform(0, 2 * np.pi, size)
    north = radius * np.cos(angle) - (FIELD_RADIUS_DEG - case.from_edge_deg)
    east, time = radius * np.sin(angle), np.sort(rng.random(size))
    exposure = 1 + case.gradient * north * np.sin(2 * np.pi * SWINGS * time)
    kept = 2 * rng.random(size) < exposure
    separation = np.hypot(east, north)[kept]
    ra, dec = SOURCE.offset(np.degrees(np.arctan2(east, north))[kept], separation)
    columns = {"time": time[kept], "ra": ra, "dec": dec, "separation": separation}
    return columns | {"r68": np.full(ra.size, R68_DEG), "inside": separation < R68_DEG}


def greatest_sigma(time: np.ndarray, field_time: np.ndarray, amounts: np.ndarray) -> float:
    """The sigma of the best significant cluster against the whole period, before the trials.

    It is 0 if the sorted ``time`` has no cluster at `ALARM_SIGMA`.
    """
    running = np.append(0.0, np.cumsum(amounts))
    sample, length = among_field_events(running[field_time.searchsorted(np.append(time, 1))], 1.0)
    columns = search(sample, 0.0, length, Settings(ALARM_SIGMA)).columns
    counts, shares = columns["counts"][1:], (columns["x_max"] - columns["x_min"])[1:] / length
    log_ps = [
        log_scan_probability(k, time.size, f, 0.0) for k, f in zip(counts, shares, strict=True)
    ]
    return float(to_sigma(min(log_ps))) if log_ps else 0.0


def amounts_by_share(photons: dict, case: Case, shares: tuple) -> tuple[np.ndarray, list]:
    """The times of the chosen field events, and their amounts for each least effective share."""
    centring = field_count._centring_amounts
    with mock.patch.object(field_count, "_centring_amounts", wraps=centring) as watched:
        count = field_count.choose_field_count(
            photons, SOURCE, field_count.OUTER_DEG, case.n_source, King.from_r68()
        )
    log_weights, _ = watched.call_args.args
    return photons["time"][count.rows], [centring(log_weights, share) for share in shares]


class Outcome(NamedTuple):
    """For each share: the false alarms over nominal, their error, and a flare's median sigma."""

    alarms: np.ndarray
    alarms_err: np.ndarray
    flare_sigma: np.ndarray


def study(case: Case, n_fields: int, shares: tuple = SHARES) -> Outcome:
    """Search steady and flaring sources in ``n_fields`` fields. All shares see the same events."""
    rng = np.random.default_rng([140, CASES.index(case)])
    alarms, flares = np.zeros((n_fields, len(shares))), np.zeros((n_fields, len(shares)))
    for run in range(n_fields):
        field_time, all_amounts = amounts_by_share(simulate_field(case, rng), case, shares)
        steady = np.sort(rng.random((SOURCES_IN_FIELD, case.n_source)))
        n_flare = rng.poisson(FLARE_SIZE * np.sqrt(FLARE_SHARE * case.n_source))
        flare = rng.uniform(0, 1 - FLARE_SHARE) + FLARE_SHARE * rng.random(n_flare)
        flaring = np.sort(np.append(steady[0], flare))
        for k, amounts in enumerate(all_amounts):
            alarms[run, k] = np.mean([greatest_sigma(t, field_time, amounts) > 0 for t in steady])
            flares[run, k] = greatest_sigma(flaring, field_time, amounts)
    alarms /= norm.sf(ALARM_SIGMA)
    return Outcome(alarms.mean(axis=0), alarms.std(axis=0) / n_fields**0.5, np.median(flares, 0))


def main() -> None:
    alarm_rows, sigma_rows = [], []
    for case in CASES:
        outcome = study(case, 500)
        label = [f"{case.from_edge_deg:g}", case.n_source, f"{100 * case.gradient:g}"]
        pairs = zip(outcome.alarms, outcome.alarms_err, strict=True)
        alarm_rows.append([*label, *(f"{value:.1f} ± {error:.1f}" for value, error in pairs)])
        sigma_rows.append([*label, *(f"{sigma:.1f}" for sigma in outcome.flare_sigma)])
    header = ["From the edge (deg)", "Events", "Gradient (% per deg)", *map(str, SHARES)]
    report("centring_alarms", header, alarm_rows)
    report("centring_power", header, sigma_rows)
