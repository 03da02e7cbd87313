"""Event lists, photon by photon."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time
from gammapy.data import EventList
from gammapy.utils.time import time_ref_to_dict

from ..exposure.exposure import Exposure, timeline_of
from ..exposure.timeline import Timeline
from ..instruments.lat.irfs import BuiltInPSF
from ..selection.psf import for_types
from ..selection.selection import Selection, energy_grid
from ..tree.flare_table.shapes import draw_flare, draw_steady, draw_times, middles, shape_named
from ..utils.checks import check_switches, energy_range, scalar
from ..utils.geometry import Cone, Point, offset_from
from .photons import Photons
from .sun import solar_photons

# A temporal model is evaluated in this many even steps, and at every edge of the exposure.
MODEL_STEPS = 200_000
# The column MC_ID counts the sources from 1. The background has 0, and the Sun this.
SUN_ID = -1


def lat_r68(energy: u.Quantity) -> u.Quantity:
    """Give the radius that holds 68 % of a point source's photons in the Fermi-LAT.

    It is for the class P8R3_SOURCE, with FRONT and BACK events together. The function itself can
    be the ``psf`` of the estimator or of `simulate_events`, and needs no calibration files.

    Parameters
    ----------
    energy : `~astropy.units.Quantity`
        The energies of the photons.

    Returns
    -------
    radius : `~astropy.units.Quantity`
        The radius at each energy, in degrees.
    """
    return BuiltInPSF("ALL").curve("r68", energy.to_value("MeV")) * u.deg


@dataclass(frozen=True)
class Flare:
    """A flare to simulate, on top of the steady flux of a `Source`.

    Parameters
    ----------
    time_peak : `~astropy.time.Time`
        The time at which the flare peaks.
    peak_flux : `~astropy.units.Quantity`
        The flux at that time, above the steady flux. It is a rate if the exposure is livetime.
    fwhm : `~astropy.units.Quantity`
        The full width of the flare at half of its maximum.
    shape : {"pulse", "triangle", "trapezoid", "box"}, optional
        The profile in time. The default, "pulse", is equation 9 of the paper: a fast rise and an
        exponential decay.

    References
    ----------
    Pacciani (2018), A&A 615, A56, https://doi.org/10.1051/0004-6361/201732115
    """

    time_peak: Time
    peak_flux: u.Quantity
    fwhm: u.Quantity
    shape: str = "pulse"


@dataclass(frozen=True)
class Source:
    """A point source for `simulate_events`.

    Parameters
    ----------
    position : `~astropy.coordinates.SkyCoord`
        The position of the source.
    flux : `~astropy.units.Quantity`, optional
        The steady flux within the simulated energy range, by default zero. It is a rate if the
        exposure is livetime.
    flares : list of `Flare`, optional
        The flares that are added to the steady flux.
    temporal_model : `~gammapy.modeling.models.TemporalModel`, optional
        A model that multiplies the steady flux, but not the flares.
    spectral_model : `~gammapy.modeling.models.SpectralModel`, optional
        The shape of the detected spectrum, by default a power law of index 2.
    """

    position: SkyCoord
    flux: u.Quantity | None = None
    flares: Sequence[Flare] = ()
    temporal_model: Any = None
    spectral_model: Any = None


def _times(source: Source, timeline: Timeline, rng: np.random.Generator) -> np.ndarray:
    """Draw the arrival times of a source's steady emission and flares, in seconds, unsorted."""
    running = timeline.exposure
    unit = timeline.unit**-1
    flux = 0.0 if source.flux is None else scalar("flux", source.flux, unit)
    if source.temporal_model is None:
        parts = [draw_steady(running, flux * running.total, rng)]
    else:
        even = np.linspace(timeline.start, timeline.stop, MODEL_STEPS)
        knots = np.unique(np.concatenate([even, *running.intervals]))
        norm = u.Quantity(source.temporal_model(timeline.clock.time(middles(knots)))).to_value("")
        if not np.all(norm >= 0):
            raise ValueError("temporal_model is negative or NaN within the exposure")
        parts = [draw_times(running, knots, flux * norm.ravel() * np.diff(running.at(knots)), rng)]
    for flare in source.flares:
        peak = float(timeline.clock.seconds(flare.time_peak, "time_peak"))
        fwhm = scalar("fwhm", flare.fwhm, "s", positive=True)
        peak_flux = scalar("peak_flux", flare.peak_flux, unit)
        parts.append(draw_flare(running, shape_named(flare.shape), peak, fwhm, peak_flux, rng))
    return np.concatenate(parts)


def _energies(
    model: Any, band: tuple[float, float], n: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw ``n`` energies in MeV within ``band``, from a spectral ``model`` or else of index 2."""
    edges = energy_grid(band)[0]
    below = np.append(0, np.cumsum(Selection.checked(None, None, model).spectrum(edges, band)))
    return np.exp(np.interp(rng.random(n), below, np.log(edges)))


def _psf_distances(
    psf: Any, position: Point, energy: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw the degrees by which the PSF at ``position`` moves photons of these energies in MeV."""
    spread = for_types(psf, [""], 0.68, position, 0.0)[""]
    return np.nan_to_num(spread.radius(rng.random(energy.size), energy), nan=180.0).clip(0, 180)


class _AroundPoint(NamedTuple):
    """Photons in seconds and MeV, whose ``distance`` in degrees from a ``centre`` is drawn."""

    centre: Point
    time: np.ndarray
    energy: np.ndarray
    distance: np.ndarray

    def on_sky(self, rng: np.random.Generator) -> Photons:
        """The photons, each in a random direction from the centre."""
        angle = rng.uniform(0, 360, self.time.size)
        return Photons(self.time, self.energy, *self.centre.offset(angle, self.distance))


def _background_photons(
    intensity: float,
    model: Any,
    timeline: Timeline,
    band: tuple[float, float],
    field: Cone,
    rng: np.random.Generator,
) -> _AroundPoint:
    """Draw an even background over the ``field``. Its ``intensity`` is a flux per steradian."""
    cap_height = 1 - np.cos(np.radians(field.radius))
    expected = intensity * 2 * np.pi * cap_height * timeline.exposure.total
    time = draw_steady(timeline.exposure, expected, rng)
    distance = np.degrees(np.arccos(1 - cap_height * rng.random(time.size)))
    return _AroundPoint(field.centre, time, _energies(model, band, time.size, rng), distance)


def _source_photons(
    source: Source,
    psf: Any,
    timeline: Timeline,
    band: tuple[float, float],
    rng: np.random.Generator,
) -> _AroundPoint:
    """Draw a point source's photons in a ``band`` of MeV, spread by the PSF."""
    position = Point.of(source.position)
    time = _times(source, timeline, rng)
    energy = _energies(source.spectral_model, band, time.size, rng)
    return _AroundPoint(position, time, energy, _psf_distances(psf, position, energy, rng))


def _sun_photons(
    psf: Any, timeline: Timeline, band: tuple[float, float], field: Cone, rng: np.random.Generator
) -> Photons:
    """Draw the quiet Sun's photons in a ``band`` of MeV, spread by the PSF."""
    true = solar_photons(timeline, band, field.centre, field.radius, rng)
    distance = _psf_distances(psf, field.centre, true.energy, rng)
    ra, dec = offset_from(true.ra, true.dec, rng.uniform(0, 360, true.time.size), distance)
    return true._replace(ra=ra, dec=dec)


def _event_list(
    photons_by_id: dict[int, Photons], timeline: Timeline, band: tuple[float, float], field: Cone
) -> EventList:
    """The photons within the ``field`` in time order, under a header that states those cuts."""
    parts = photons_by_id.values()
    photons = Photons(*np.concatenate(list(parts), axis=1))
    mc_id = np.repeat(list(photons_by_id), [part.time.size for part in parts])
    rows = np.flatnonzero(field.centre.separation(photons.ra, photons.dec) <= field.radius)
    rows = rows[np.argsort(photons.time[rows], kind="stable")]
    header = time_ref_to_dict(timeline.clock.time(timeline.start).tt) | {
        "DSTYP1": "POS(RA,DEC)",
        "DSVAL1": f"CIRCLE({field.centre.ra},{field.centre.dec},{field.radius})",
        "DSTYP2": "ENERGY",
        "DSUNI2": "MeV",
        "DSVAL2": f"{band[0]}:{band[1]}",
        "NDSKEYS": 2,
    }
    columns = {
        "TIME": timeline.clock.time(photons.time[rows]),
        "ENERGY": photons.energy[rows] * u.MeV,
        "RA": photons.ra[rows] * u.deg,
        "DEC": photons.dec[rows] * u.deg,
        "MC_ID": mc_id[rows].astype(np.int32),
    }
    return EventList(Table(columns, meta=header))


def simulate_events(
    exposure: Exposure,
    sources: Source | Sequence[Source],
    background: u.Quantity | None = None,
    *,
    psf: Any = lat_r68,
    energy_edges: u.Quantity = (0.3, 300) * u.GeV,
    radius: u.Quantity = 10 * u.deg,
    background_model: Any = None,
    seed: Any = None,
    sun: bool = False,
) -> EventList:
    """Simulate the photons of point sources and of an even background.

    Arrival times are drawn from each flux times the exposure, and a source's photons are spread
    by the point spread function. Energies are exact: there is no energy dispersion.

    Parameters
    ----------
    exposure : `~gammapy_scanclust.Exposure`
        The exposure, which is the same for the whole field and for all energies.
    sources : `Source` or list of `Source`
        The sources. The first is the centre of the field, and the others are its neighbours.
    background : `~astropy.units.Quantity`, optional
        The intensity of the background, in units like ``cm-2 s-1 sr-1``. By default there is none.
    psf : Gammapy PSF, `~gammapy.irf.PSFMap` or callable, optional
        The point spread function. A function of energy gives the radius that holds 68 % of the
        photons, and the profile is then a King function. The default is `lat_r68`.
    energy_edges : `~astropy.units.Quantity`, optional
        The lowest and the highest energy, by default 0.3 and 300 GeV.
    radius : `~astropy.units.Quantity`, optional
        The radius of the field, by default 10 deg. Photons that fall outside are dropped.
    background_model : `~gammapy.modeling.models.SpectralModel`, optional
        The shape of the background's spectrum, by default a power law of index 2.
    seed : int or `~numpy.random.Generator`, optional
        A seed that makes the result repeatable. By default each call gives other photons.
    sun : bool, optional
        Whether to add the quiet Sun as it moves along the ecliptic, with its disk and its halo.
        Its photons have the ``MC_ID`` -1. The exposure must be in cm2 s.

    Returns
    -------
    events : `~gammapy.data.EventList`
        The photons in time order. The column ``MC_ID`` is 0 for the background, and counts the
        sources from 1.

    Examples
    --------
    This flux and exposure give 1000 photons on average.

    >>> import astropy.units as u
    >>> from astropy.coordinates import SkyCoord
    >>> from astropy.time import Time
    >>> from gammapy_scanclust import Exposure
    >>> from gammapy_scanclust.simulation import Source, simulate_events
    >>> start = Time(60000, format="mjd", scale="tt")
    >>> exposure = Exposure(start, start + 10 * u.day, 1e9 * u.Unit("cm2 s"))
    >>> source = Source(SkyCoord(40, 10, unit="deg"), 1e-6 * u.Unit("cm-2 s-1"))
    >>> events = simulate_events(exposure, source, seed=1)
    >>> events.table.colnames
    ['TIME', 'ENERGY', 'RA', 'DEC', 'MC_ID']
    >>> round(len(events.table), -2)
    1000
    """
    check_switches(sun=sun)
    sources = [sources] if isinstance(sources, Source) else list(sources)
    if not sources:
        raise ValueError("give at least one source, to centre the field; it needs no flux")
    timeline = timeline_of(exposure)
    rng = np.random.default_rng(seed)
    band = energy_range(energy_edges)
    field = Cone(Point.of(sources[0].position), scalar("radius", radius, "deg", positive=True))
    unit = timeline.unit**-1 / u.sr
    intensity = 0.0 if background is None else scalar("background", background, unit)

    drawn = [_background_photons(intensity, background_model, timeline, band, field, rng)]
    drawn += [_source_photons(source, psf, timeline, band, rng) for source in sources]
    photons_by_id = {mc_id: part.on_sky(rng) for mc_id, part in enumerate(drawn)}
    if sun:
        photons_by_id[SUN_ID] = _sun_photons(psf, timeline, band, field, rng)
    return _event_list(photons_by_id, timeline, band, field)
