"""Where the Sun and the Moon are, from ERFA's built-in series, and when they are near a source."""

from functools import lru_cache
from typing import NamedTuple

import erfa
import numpy as np

from ..utils.geometry import Point, unit_vectors
from .clock import DAY, Clock
from .intervals import Intervals


class Nearness(NamedTuple):
    """A body is near a source within so many times R68, plus so many degrees."""

    r68s: float
    degrees: float


BODIES = ("sun", "moon")
# Days between the directions that are interpolated, to better than 0.02 deg.
STEP_DAYS = {"sun": 4.0, "moon": 0.25}
STEPS_IN_BLOCK = 64
# These are conventions. The Sun's flares are bright enough to show far out in the PSF. From a low
# orbit the Moon is up to a degree from its geocentric place.
NEAR = {"sun": Nearness(r68s=2.0, degrees=0.5), "moon": Nearness(r68s=1.0, degrees=1.3)}
ECLIPTIC_POLE = Point(270.0, 66.5607)
# The most degrees by which each leaves the ecliptic.
MOST_LATITUDE = {"sun": 0.1, "moon": 5.5}
# Both are gamma-ray sources for searches that start between these energies in MeV.
BRIGHT_FROM = 10.0
BRIGHT_UP_TO = 2e4


@lru_cache(maxsize=2048)
def _block(body: str, number: int) -> np.ndarray:
    """Unit vectors to the body at `STEPS_IN_BLOCK` times, in this block of them since J2000."""
    days = STEP_DAYS[body] * (STEPS_IN_BLOCK * number + np.arange(STEPS_IN_BLOCK))
    # The bare function does not warn of dates outside 1900 to 2100, where it is still ample.
    if body == "moon":
        position = erfa.moon98(erfa.DJ00, days)["p"]
    else:
        earth_from_sun, *_ = erfa.ufunc.epv00(erfa.DJ00, days)
        position = -earth_from_sun["p"]
    return position / np.linalg.norm(position, axis=1, keepdims=True)


def directions(body: str, clock: Clock, seconds: np.ndarray) -> np.ndarray:
    """Unit vectors from the Earth's centre, with the three components on the last axis."""
    steps = ((clock.jd1 - erfa.DJ00) + clock.jd2 + np.asarray(seconds) / DAY) / STEP_DAYS[body]
    if not steps.size:
        return np.empty((0, 3))
    first, last = int(steps.min() // STEPS_IN_BLOCK), int((steps.max() + 1) // STEPS_IN_BLOCK)
    table = np.concatenate([_block(body, number) for number in range(first, last + 1)])
    nodes = STEPS_IN_BLOCK * first + np.arange(len(table))
    vectors = np.stack([np.interp(steps, nodes, column) for column in table.T], axis=-1)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def distances(body: str, position: Point, clock: Clock, seconds: np.ndarray) -> np.ndarray:
    """The degrees between the body and ``position``."""
    return np.degrees(
        np.arccos((directions(body, clock, seconds) @ unit_vectors(*position)).clip(-1, 1))
    )


def times_near(
    body: str, position: Point, r68: float, clock: Clock, period: tuple[float, float]
) -> Intervals:
    """The seconds within ``period`` when the body is `NEAR` a source whose R68 is so many deg."""
    radius = NEAR[body].r68s * r68 + NEAR[body].degrees
    if abs(90 - ECLIPTIC_POLE.separation(*position)) > radius + MOST_LATITUDE[body]:
        return np.empty(0), np.empty(0)
    start, stop = period
    time = np.linspace(start, stop, int((stop - start) / DAY / STEP_DAYS[body] * 8) + 2)
    beyond = distances(body, position, clock, time) - radius
    i = np.flatnonzero((beyond[1:] < 0) != (beyond[:-1] < 0))
    crossings = time[i] + (time[i + 1] - time[i]) * beyond[i] / (beyond[i] - beyond[i + 1])
    # The period's own ends are edges too, if the body is near then.
    edges = np.concatenate([time[:1][beyond[:1] < 0], crossings, time[-1:][beyond[-1:] < 0]])
    return edges[::2], edges[1::2]


def are_bright(energy_range: tuple[float, float] | None) -> bool:
    """Whether the Sun and the Moon matter to a search in this range of MeV."""
    return energy_range is not None and bool(BRIGHT_FROM <= energy_range[0] <= BRIGHT_UP_TO)
