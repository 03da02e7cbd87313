"""A sky survey like Fermi-LAT's."""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.time import Time

from ..exposure.clock import DAY, Clock
from ..exposure.exposure import Exposure, exposure_of
from ..exposure.intervals import RunningTotal
from ..exposure.timeline import Timeline
from ..utils.checks import scalar
from ..utils.geometry import Point, unit_vectors

# The periods of the orbit and of its precession, in seconds.
PERIOD = 5720.0
PRECESSION = 53.4 * DAY
# The angles of the orbit to the equator, and of the boresight to the zenith.
INCLINATION = np.radians(25.6)
ROCKING = np.radians(50.0)
# The area falls linearly to zero at this cosine of the angle from the boresight.
MIN_COS_THETA = 0.2
# The source must be within this angle of the zenith.
MAX_ZENITH = np.radians(87.0)


class Pointing(NamedTuple):
    """Unit vectors of the boresight and the zenith, a row a time, and whether data are taken."""

    boresight: np.ndarray
    zenith: np.ndarray
    is_on: np.ndarray


def survey_pointing(time: np.ndarray) -> Pointing:
    """The boresight and the zenith at each second, and whether the instrument is on.

    It rocks north and south on alternate orbits, and is off 14 % of the time, in the orbits
    that cross the South Atlantic Anomaly.
    """
    phase = 2 * np.pi * time / PERIOD
    node = -2 * np.pi * time / PRECESSION
    sin_i, cos_i = np.sin(INCLINATION), np.cos(INCLINATION)
    ascending = np.stack([np.cos(node), np.sin(node), np.zeros(time.size)], axis=1)
    pole = np.stack(
        [sin_i * np.sin(node), -sin_i * np.cos(node), np.full(time.size, cos_i)], axis=1
    )
    zenith = np.cos(phase)[:, None] * ascending + np.sin(phase)[:, None] * np.cross(pole, ascending)
    side = 1 - 2 * (time // PERIOD % 2)
    boresight = np.cos(ROCKING) * zenith + np.sin(ROCKING) * side[:, None] * pole
    is_on = ~((time / DAY % 1 < 0.55) & (np.sin(phase) < -0.7))
    return Pointing(boresight, zenith, is_on)


def survey_exposure(
    start: Time,
    duration: u.Quantity,
    position: SkyCoord | None = None,
    mean_area: u.Quantity = 960 * u.cm**2,
    step: u.Quantity = 120 * u.s,
) -> Exposure:
    """Make an exposure like that of the Fermi-LAT's sky survey.

    It has the orbit, the rocking, the precession and the daily gaps of a simple model of the
    spacecraft. It serves for simulations, and is not the true exposure of any date.

    Parameters
    ----------
    start : `~astropy.time.Time`
        The start of the survey.
    duration : `~astropy.units.Quantity`
        The length of the survey.
    position : `~astropy.coordinates.SkyCoord`, optional
        The position of the source, by default that of 3C 454.3.
    mean_area : `~astropy.units.Quantity`, optional
        The total exposure over the duration. The default, 960 cm2, gives the paper's 2.2e11 cm2 s
        in 7.25 years.
    step : `~astropy.units.Quantity`, optional
        The length of the intervals, by default 120 s.

    Returns
    -------
    exposure : `~gammapy_scanclust.Exposure`
        The exposure in each interval in which the source is in view.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astropy.time import Time
    >>> from gammapy_scanclust.simulation import survey_exposure
    >>> exposure = survey_exposure(Time(60000, format="mjd", scale="tt"), 10 * u.day)
    >>> print(f"{exposure.total.to_value('cm2 s'):.2e}")
    8.29e+08
    """
    length = scalar("duration", duration, "s", positive=True)
    width = scalar("step", step, "s", positive=True)
    direction = unit_vectors(*(Point(343.49, 16.15) if position is None else Point.of(position)))
    edges = np.linspace(0, length, int(np.ceil(length / width)) + 1)
    boresight, zenith, is_on = survey_pointing((edges[1:] + edges[:-1]) / 2)
    area = (boresight @ direction - MIN_COS_THETA).clip(0)
    area[~(is_on & (zenith @ direction > np.cos(MAX_ZENITH)))] = 0.0
    total = scalar("mean_area", mean_area, "cm2", positive=True) * length
    exposure = area * (total / max(area.sum(), 1e-300))
    return exposure_of(
        Timeline(Clock.starting_at(start), RunningTotal(edges[:-1], edges[1:], exposure).positive())
    )
