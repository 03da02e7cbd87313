"""Plain OGIP event files: LAT LLE, GBM TTE, X-ray missions."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from ..aperture import Aperture, Photons
from ..checks import plain, scalar
from ..files import existing, extension, open_fits
from ..intervals import Intervals, Ramp
from ..notes import recording, warn
from ..timeline import Timeline
from .base import Extraction, InstrumentData, Selection, all_inside, check_overlap, in_aperture
from .ogip import TimeFrame, read_gti


def _energies(hdus: Any, events: Any, path: Path) -> np.ndarray | None:
    """Energies in MeV, from their own column or from channels and EBOUNDS."""
    names = {name.upper() for name in events.columns.names}
    if "ENERGY" in names:
        unit = u.Unit(events.columns["ENERGY"].unit or "", parse_strict="silent")
        if unit.is_equivalent("MeV"):
            return plain(f"ENERGY in {path}", events.data["ENERGY"]) * unit.to("MeV")
    channel = next((name for name in ("PI", "PHA") if name in names), None)
    if channel is None or "EBOUNDS" not in hdus:
        return None
    bounds = hdus["EBOUNDS"]
    centres = np.sqrt(np.asarray(bounds.data["E_MIN"], float).clip(1e-9) * bounds.data["E_MAX"])
    centres *= u.Unit(bounds.columns["E_MIN"].unit or "keV").to("MeV")
    return np.interp(events.data[channel], bounds.data["CHANNEL"], centres)


def _header_span(frame: TimeFrame, path: Path) -> Intervals:
    header = frame.hdu.header
    if "TSTART" not in header or "TSTOP" not in header:
        raise ValueError(f"{path} has neither a GTI extension nor TSTART and TSTOP")
    warn(f"{path.name} has no GTI extension: all of TSTART to TSTOP is taken as good time")
    start, stop = (np.array([header[k] * frame.unit + frame.zero]) for k in ("TSTART", "TSTOP"))
    return start, stop


class EventData(InstrumentData):
    """An event file with good time intervals and no response. It gives rates, not fluxes.

    Make one with `EventData.read`.
    """

    def __init__(
        self, photons: Photons, timeline: Timeline, tick: float | None, path: Path
    ) -> None:
        self._photons, self._timeline, self._tick, self._path = photons, timeline, tick, path

    @classmethod
    def read(cls, path: str | Path, resolution: u.Quantity | None = None) -> "EventData":
        """Read the EVENTS and GTI extensions of a FITS file.

        MJDREF, TIMESYS, TIMEZERO, TIMEUNIT, TIMEDEL and TIMEPIXR are honoured.

        Parameters
        ----------
        path : str or `~pathlib.Path`
            The file, gzipped or not.
        resolution : `~astropy.units.Quantity`, optional
            The clock's tick, in place of TIMEDEL.
        """
        path = existing(path)
        with open_fits(path) as hdus, recording() as notes:
            events = extension(hdus, "EVENTS", path, "an event file", ["TIME"])
            names = {name.upper() for name in events.columns.names}
            if events.header.get("INSTRUME") == "LAT" and "EVENT_CLASS" in names:
                raise ValueError(
                    f"{path} is a Fermi-LAT photon file, and needs an exposure: with flat "
                    "exposure the orbit shows up as flares. Give its spacecraft (FT2) file"
                )
            frame = TimeFrame(events, path, hdus[0].header)
            tick = float(events.header.get("TIMEDEL", 0.0)) * frame.unit
            # TIMEPIXR says where in its tick a time stamp lies; here it is the middle.
            time = frame.seconds("TIME") + (0.5 - events.header.get("TIMEPIXR", 0.5)) * tick
            photons = {"time": time, "row": np.arange(time.size)}
            if (energy := _energies(hdus, events, path)) is not None:
                photons["energy"] = energy
            if {"RA", "DEC"} <= names:
                photons |= {k: plain(f"{k} in {path}", events.data[k]) for k in ("ra", "dec")}
            start, stop = read_gti(hdus, path, events, frame.clock) or _header_span(frame, path)
        if not start.size:
            raise ValueError(f"{path} has no good time")
        timeline = Timeline(frame.clock, Ramp(start, stop, stop - start), u.s)
        check_overlap(time, timeline, str(path))
        if resolution is not None:
            tick = scalar("resolution", resolution, "s")
        data = cls(photons, timeline, tick or None, path)
        data.notes = tuple(notes)
        return data

    def _contents(self) -> list[Any]:
        return [*self._photons.values(), *self._timeline.exposure.intervals, self._tick]

    def _extract(self, selection: Selection) -> Extraction:
        meta = {"instrument": "event file", "files": [self._path.name]}
        result = Extraction({}, self._timeline, selection.energy_range, [], self._tick, meta)
        if selection.energy_range and "energy" not in self._photons:
            raise ValueError(f"{self._path} has no energies (ENERGY, or channels with EBOUNDS)")
        if selection.position is None:
            return replace(result, photons=all_inside(self._photons, selection.energy_range))
        if selection.region is None or not {"ra", "energy"} <= self._photons.keys():
            raise ValueError(
                f"{self._path} has no PSF. Give no position, to take every event; or, if it has "
                "RA, DEC and ENERGY columns, give a region"
            )
        band = selection.range_or((1e-12, 1e12))
        aperture = Aperture(selection.position, {}, 1.0, band, selection.region)
        photons = in_aperture(self._photons, aperture, selection.reach)
        return replace(result, photons=photons, apertures=[aperture])
