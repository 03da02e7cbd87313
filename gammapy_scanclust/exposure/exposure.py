"""Exposure: between time and cumulative exposure."""

from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time

from ..utils.checks import in_unit, scalar
from . import intervals
from .clock import Clock, gti_seconds
from .intervals import RunningTotal, checked_running_total
from .timeline import AREA_TIME, Timeline


class Exposure:
    """The exposure to a source, interval by interval.

    Exposure is effective area times livetime, so a flux times the exposure is a number of
    photons. It is taken to build up evenly within each interval, and to be zero between them.

    Parameters
    ----------
    time_min, time_max : `~astropy.time.Time`
        The start and stop of each interval, in any order and time scale. Gaps are allowed, but
        overlaps are not.
    exposure : `~astropy.units.Quantity`
        The exposure in each interval, in units like ``cm2 s``. It is for all of the source's
        photons, not only the fraction inside an aperture. Livetime in seconds is accepted too, and
        gives rates in place of fluxes.
    resolution : `~astropy.units.Quantity`, optional
        The time below which the exposure is not known to be even. Clusters are then made of
        whole bins of this length. By default there is no such limit.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astropy.time import Time
    >>> from gammapy_scanclust import Exposure
    >>> start = Time([60000, 60002], format="mjd", scale="tt")
    >>> exposure = Exposure(start, start + 1 * u.day, [4e7, 2e7] * u.Unit("cm2 s"))
    >>> print(exposure.cumulative(Time(60002.5, format="mjd", scale="tt")).value)
    50000000.0
    """

    def __init__(
        self,
        time_min: Time,
        time_max: Time,
        exposure: u.Quantity,
        resolution: u.Quantity | None = None,
    ) -> None:
        clock = Clock.starting_at(time_min, "time_min")
        is_livetime = (getattr(exposure, "unit", None) or u.one).is_equivalent(u.s)
        unit = u.s if is_livetime else AREA_TIME
        self._given = checked_running_total(
            np.atleast_1d(clock.seconds(time_min, "time_min")),
            np.atleast_1d(clock.seconds(time_max, "time_max")),
            np.atleast_1d(in_unit("exposure", exposure, unit)),
            "exposure",
        )
        seconds = 0.0 if resolution is None else scalar("resolution", resolution, "s")
        self._timeline = Timeline(clock, self._given.positive(), unit, seconds)

    @classmethod
    def read(cls, path: str | Path) -> "Exposure":
        """Read a ``gtexposure`` file, an AGILE ``.ap`` file, or a table.

        A ``gtexposure`` file is taken as it stands, with any aperture correction in it.
        `~gammapy_scanclust.LATData.read` takes that correction out.

        Parameters
        ----------
        path : str or `~pathlib.Path`
            The file, whose kind is told from its content. A table (FITS or ECSV) must have the
            columns ``time_min``, ``time_max`` and ``exposure``.

        Returns
        -------
        exposure : `~gammapy_scanclust.Exposure`
            The exposure. For the first two kinds its ``resolution`` is the file's bin length.
        """
        from ..instruments.exposure_readers import read_exposure

        return read_exposure(Path(path))

    @classmethod
    def from_gti(cls, gti: Any, aeff: u.Quantity | None = None) -> "Exposure":
        """Make an even exposure over good time intervals.

        Parameters
        ----------
        gti : `~gammapy.data.GTI`
            The intervals. Time in which they overlap counts once.
        aeff : `~astropy.units.Quantity`, optional
            The effective area, as one value. Without it the exposure is time alone, and gives
            rates in place of fluxes.

        Returns
        -------
        exposure : `~gammapy_scanclust.Exposure`
            The length of each interval, times any area. No dead time is taken off.
        """
        if not len(gti.table):
            raise ValueError("the GTI is empty")
        clock = Clock.starting_at(gti.time_start, "GTI")
        start, stop = gti_seconds(gti, clock)
        area = 1.0 if aeff is None else scalar("aeff", aeff, "cm2", positive=True)
        unit = u.s if aeff is None else AREA_TIME
        return exposure_of(Timeline(clock, RunningTotal(start, stop, area * (stop - start)), unit))

    @classmethod
    def from_observations(
        cls, observations: Any, position: Any, energy_edges: Any = None, spectral_model: Any = None
    ) -> "Exposure":
        """Compute the exposure of Gammapy observations to a position.

        Parameters
        ----------
        observations : `~gammapy.data.Observations`
            The observations, with their effective areas.
        position : `~astropy.coordinates.SkyCoord`
            The position of the source.
        energy_edges : `~astropy.units.Quantity`, optional
            The lowest and the highest energy. By default the range is as wide as the data allow.
        spectral_model : `~gammapy.modeling.models.SpectralModel`, optional
            The spectrum with which the exposure is averaged over energy. The default is a power
            law of index 2.

        Returns
        -------
        exposure : `~gammapy_scanclust.Exposure`
            The exposure over the good time of the observations.
        """
        from ..instruments.exposure_readers import exposure_from_observations

        return exposure_from_observations(observations, position, energy_edges, spectral_model)

    @classmethod
    def from_map(
        cls,
        exposure: Any,
        position: Any = None,
        energy_edges: Any = None,
        spectral_model: Any = None,
    ) -> "Exposure":
        """Take the exposure at a position from a map that has a time axis.

        Parameters
        ----------
        exposure : `~gammapy.maps.Map`
            The map, in units like ``cm2 s``. It may have an energy axis too, but no other.
        position : `~astropy.coordinates.SkyCoord`, optional
            The position of the source. A map of a single region needs none.
        energy_edges : `~astropy.units.Quantity`, optional
            The lowest and the highest energy. By default the range is as wide as the data allow.
        spectral_model : `~gammapy.modeling.models.SpectralModel`, optional
            The spectrum with which the exposure is averaged over energy. The default is a power
            law of index 2.

        Returns
        -------
        exposure : `~gammapy_scanclust.Exposure`
            The exposure in each time bin. Its ``resolution`` is the median length of the bins.
        """
        from ..instruments.exposure_readers import exposure_from_map

        return exposure_from_map(exposure, position, energy_edges, spectral_model)

    @classmethod
    def from_datasets(
        cls,
        datasets: Any,
        position: Any = None,
        energy_edges: Any = None,
        spectral_model: Any = None,
    ) -> "Exposure":
        """Take the exposure at a position from Gammapy datasets.

        Parameters
        ----------
        datasets : `~gammapy.datasets.Datasets` or `~gammapy.datasets.Dataset`
            The datasets. Each must have counts, an exposure and good time intervals, and their
            times must not overlap.
        position : `~astropy.coordinates.SkyCoord`, optional
            The position of the source. Spectrum datasets need none.
        energy_edges : `~astropy.units.Quantity`, optional
            The lowest and the highest energy. By default the range is as wide as the data allow.
        spectral_model : `~gammapy.modeling.models.SpectralModel`, optional
            The spectrum with which the exposure is averaged over energy. The default is a power
            law of index 2.

        Returns
        -------
        exposure : `~gammapy_scanclust.Exposure`
            The exposure of each dataset, spread evenly over its good time.
        """
        from ..instruments.exposure_readers import exposure_from_datasets

        return exposure_from_datasets(datasets, position, energy_edges, spectral_model)

    @property
    def time_min(self) -> Time:
        """The start of each interval, as a `~astropy.time.Time` in time order."""
        return self._timeline.clock.time(self._given.start)

    @property
    def time_max(self) -> Time:
        """The stop of each interval, as a `~astropy.time.Time` in time order."""
        return self._timeline.clock.time(self._given.stop)

    @property
    def exposure(self) -> u.Quantity:
        """The exposure in each interval, as a `~astropy.units.Quantity` in cm2 s or in seconds."""
        return self._given.amount * self._timeline.unit

    @property
    def resolution(self) -> u.Quantity | None:
        """The time below which the exposure is not known to be even, or None if there is none."""
        return self._timeline.resolution * u.s if self._timeline.resolution else None

    @property
    def total(self) -> u.Quantity:
        """The exposure of the whole period, as a `~astropy.units.Quantity`."""
        return self._timeline.exposure.total * self._timeline.unit

    def cumulative(self, time: Time) -> u.Quantity:
        """Compute the exposure that has been gathered up to each time.

        Parameters
        ----------
        time : `~astropy.time.Time`
            One time or many, in any scale.

        Returns
        -------
        cumulative : `~astropy.units.Quantity`
            The exposure before each time. It is zero before the first interval, constant in a
            gap, and `total` after the last interval.
        """
        return self._timeline.exposure.at(self._timeline.clock.seconds(time)) * self._timeline.unit

    def time_at(self, cumulative: u.Quantity) -> Time:
        """Find when a cumulative exposure is reached, which is the inverse of `cumulative`.

        Parameters
        ----------
        cumulative : `~astropy.units.Quantity`
            One value or many, from zero to `total`.

        Returns
        -------
        time : `~astropy.time.Time`
            The earliest time at which each value is reached.
        """
        running = self._timeline.exposure
        value = in_unit("cumulative", cumulative, self._timeline.unit)
        if np.any((value < 0) | (value > running.total * (1 + 1e-12))):
            raise ValueError(f"cumulative must lie between 0 and the total, {self.total:.6g}")
        return self._timeline.clock.time(running.time_at(value))

    def contains(self, time: Time) -> np.ndarray:
        """Say whether each time lies in an interval that has exposure.

        Parameters
        ----------
        time : `~astropy.time.Time`
            One time or many, in any scale.

        Returns
        -------
        is_exposed : `~numpy.ndarray` of bool
            True for each time that has exposure.
        """
        seconds = self._timeline.clock.seconds(time)
        return intervals.contains(self._timeline.exposure.intervals, seconds)

    def __repr__(self) -> str:
        line = self._timeline
        period = line.clock.describe(line.start, line.stop)
        return f"<Exposure of {self.total:.4g} in {self._given.start.size} intervals, {period}>"


def timeline_of(exposure: Exposure) -> Timeline:
    """The arrays behind an `Exposure`."""
    if not isinstance(exposure, Exposure):
        raise TypeError(f"exposure must be an Exposure, not {type(exposure).__name__}")
    return exposure._timeline  # noqa: SLF001


def exposure_of(timeline: Timeline) -> Exposure:
    """An `Exposure` from arrays that need no checking."""
    exposure = Exposure.__new__(Exposure)
    exposure._given = timeline.exposure  # noqa: SLF001
    exposure._timeline = Timeline(  # noqa: SLF001
        timeline.clock, timeline.exposure, timeline.unit, timeline.resolution
    )
    return exposure
