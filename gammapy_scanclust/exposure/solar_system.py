"""Where the Sun and the Moon are, from ERFA's built-in series, and when they are near a source."""

from functools import lru_cache

import erfa
import numpy as np

from ..utils.geometry import Point, unit_vectors
from .clock import DAY, Clock
from .intervals import Intervals

BODIES = ("sun", "moon")
# Days between the directions that are interpolated, to better than 0.02 deg.
STEP_DAYS = {"sun": 4.0, "moon": 0.25}
STEPS_IN_BLOCK = 64
# A body is near within this many R68, plus this many degrees. The Sun's flares are bright enough
# to show far out in the PSF. From a low orbit the Moon is up to a degree from its geocentric place.
NEAR = {"sun": (2.0, 0.5), "moon": (1.0, 1.3)}
ECLIPTIC_POLE = Point(270.0, 66.5607)
MOST_LATITUDE = {"sun": 0.1, "moon": 5.5}
# Both are gamma-ray sources for searches that start between these energies in MeV.
BRIGHT_FROM, BRIGHT_UP_TO = 10.0, 2e4


@lru_cache(maxsize=2048)
def _block(body: str, number: int) -> np.ndarray:
    days = STEP_DAYS[body] * (STEPS_IN_BLOCK * number + np.arange(STEPS_IN_BLOCK))
    # The bare function does not warn of dates outside 1900 to 2100, where it is still ample.
    vectors = (
        erfa.moon98(erfa.DJ00, days) if body == "moon" else erfa.ufunc.epv00(erfa.DJ00, days)[0]
    )
    sign = 1 if body == "moon" else -1
    return sign * vectors["p"] / np.linalg.norm(vectors["p"], axis=1, keepdims=True)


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
    """The times within ``period`` when the body is in or near an aperture that reaches ``r68``."""
    radius = NEAR[body][0] * r68 + NEAR[body][1]
    if abs(90 - ECLIPTIC_POLE.separation(*position)) > radius + MOST_LATITUDE[body]:
        return np.empty(0), np.empty(0)
    time = np.linspace(*period, int((period[1] - period[0]) / DAY / STEP_DAYS[body] * 8) + 2)
    beyond = distances(body, position, clock, time) - radius
    i = np.flatnonzero((beyond[1:] < 0) != (beyond[:-1] < 0))
    crossings = time[i] + (time[i + 1] - time[i]) * beyond[i] / (beyond[i] - beyond[i + 1])
    edges = np.concatenate([time[:1][beyond[:1] < 0], crossings, time[-1:][beyond[-1:] < 0]])
    return edges[::2], edges[1::2]


def are_bright(energy_range: tuple[float, float] | None) -> bool:
    """Whether the Sun and the Moon matter to a search in this range of MeV."""
    return bool(energy_range and BRIGHT_FROM <= energy_range[0] <= BRIGHT_UP_TO)
