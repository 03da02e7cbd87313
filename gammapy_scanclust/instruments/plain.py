"""Plain OGIP event files: LAT LLE, GBM TTE, X-ray missions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits

from ..exposure import intervals
from ..exposure.intervals import Intervals
from ..exposure.timeline import Timeline
from ..io.fits import is_fits, open_fits, refuse_twins
from ..io.ogip import (
    believed_tick,
    column_name,
    declared_event_tables,
    event_table,
    header_number,
    timed_tables,
    why_no_events,
)
from ..io.paths import existing_file
from ..notes import note, recording, warn
from ..record.run import Origin
from ..selection.aperture import Aperture, Photons
from ..selection.photon_lists import PhotonIndex, take
from ..selection.selection import Selection
from ..utils.checks import scalar
from .base import InstrumentData, is_field
from .extraction.parts import ExposureChecks, Extraction, FileFacts
from .lat.photons import is_lat_photon_file
from .shared.duplicates import check_for_copied_rows
from .shared.event_columns import directions, energies, energy_unit, further_columns
from .shared.good_time import CHIP_COLUMNS, joint_livetime, live_fraction, read_gtis, shared_time
from .shared.guards import check_overlap, sweeping_instrument
from .shared.subspace import Subspace
from .shared.time_frame import TimeFrame, trigger_time


def _label(hdus: fits.HDUList, hdu: Any) -> str:
    """What messages call an extension: its name, or else its number."""
    return hdu.name or f"extension {hdus.index(hdu)}"


def _why_no_event_table(hdus: fits.HDUList) -> str:
    """Why `event_table` has given none."""
    if not (timed := timed_tables(hdus)):
        present = ", ".join(_label(hdus, hdu) for hdu in hdus[1:]) or "none"
        return f"it has no EVENTS extension, nor any table with a TIME column (it has: {present})"
    if possible := [_label(hdus, hdu) for hdu in timed if not why_no_events(hdu)]:
        doubt = f"any of {', '.join(possible)} could be the events"
    else:
        doubt = "; ".join(
            f"{_label(hdus, hdu)} has a TIME column, but {why_no_events(hdu)}" for hdu in timed
        )
    return f"it has no EVENTS extension, and {doubt}. If a table holds events, name it EVENTS"


def _events_in(hdus: fits.HDUList, path: Path) -> Any:
    """The table of events, with a warning if the file has more. LAT photons are refused."""
    if (events := event_table(hdus)) is None:
        raise ValueError(f"{path} is not an event file: {_why_no_event_table(hdus)}")
    if declared := declared_event_tables(hdus):
        refuse_twins(hdus, events.name, path)
    else:
        note(f"{path.name} marks no table as its events; {_label(hdus, events)} is taken for them")
    if others := [_label(hdus, hdu) for hdu in declared[1:]]:
        warn(f"{path.name} has further event tables, which are not read: {', '.join(others)}")
    if is_lat_photon_file(events):
        raise ValueError(
            f"{path} is a Fermi-LAT photon file, and needs an exposure: with flat "
            "exposure the orbit shows up as flares. Give its spacecraft (FT2) file, or use "
            'LATData.read(..., exposure="field")'
        )
    return events


def _header_span(frame: TimeFrame, header: dict[str, Any], path: Path) -> Intervals:
    """TSTART to TSTOP as good time, in seconds, for a file that has no GTI table."""
    if "TSTART" not in header or "TSTOP" not in header:
        raise ValueError(f"{path} has neither a GTI extension nor TSTART and TSTOP")
    warn(f"{path.name} has no GTI extension: all of TSTART to TSTOP is taken as good time")
    span = np.array([[header_number(header, key, path)] for key in ("TSTART", "TSTOP")])
    start, stop = span * frame.unit + frame.zero
    return start[start < stop], stop[start < stop]


def _good_time_by_chip(
    gtis: dict[int | None, Intervals], chip: np.ndarray | None, path: Path
) -> dict[int | None, Intervals]:
    """The good time of each chip that has events; under None, if no chip has its own."""
    by_chip = {number: gti for number, gti in gtis.items() if number is not None}
    common = [gtis[None]] if None in gtis else []
    if chip is None or not chip.size or not by_chip:
        # A chip that was switched off has an empty table, and none of the events.
        used = [gti for gti in by_chip.values() if gti[0].size] or list(by_chip.values())
        return {None: shared_time(common + used)}
    good_time: dict[int | None, Intervals] = {}
    for number in np.unique(chip).tolist():
        tables = [*common, by_chip[number]] if number in by_chip else common
        if not tables:
            raise ValueError(f"{path} has events on chip {number}, but no GTI table for it")
        good_time[number] = shared_time(tables)
    return good_time


def _chips(events: Any) -> Photons:
    """The number of each event's ``chip``; nothing if the table does not say."""
    for column in CHIP_COLUMNS:
        if name := column_name(events, column):
            return {"chip": np.asarray(events.data[name], np.int16)}
    return {}


class EventData(InstrumentData):
    """An event file with good time intervals and no response.

    This serves for Fermi-GBM, LAT low-energy and X-ray events. With no effective area it gives
    rates, not fluxes. Make one with `EventData.read`, and give it to
    `UnbinnedLightCurveEstimator.run`.
    """

    name = "plain event"
    options = frozenset({"exposure"})
    has_mission_time = True
    _path: Path
    _index: PhotonIndex
    _gtis: dict[int | None, Intervals]
    _live_fractions: list[float]
    _subspace: Subspace
    _tick: float | None
    _if_flat: str
    _trigger_time: str | None

    @classmethod
    def read(cls, path: str | Path, resolution: u.Quantity | None = None) -> Self:
        """Read the events and good time of a FITS file.

        MJDREF, TIMESYS, TIMEZERO, TIMEUNIT, TIMEDEL and TIMEPIXR are honoured, and so are the
        dead time and the good time of each chip.

        Parameters
        ----------
        path : str or `~pathlib.Path`
            The file, which may be gzipped.
        resolution : `~astropy.units.Quantity`, optional
            The step to which the times were rounded, in place of the header's TIMEDEL.

        Returns
        -------
        data : `~gammapy_scanclust.EventData`
            The events with their good time.
        """
        data = cls()
        data._path = path = existing_file(path)
        with open_fits(path) as hdus, recording() as notes:
            events = _events_in(hdus, path)
            header = {**hdus[0].header, **events.header}
            frame = TimeFrame(events, path, hdus[0].header)
            time = frame.seconds("TIME")
            check_for_copied_rows(events, time, path.name)
            data.clock = frame.clock
            data._if_flat = sweeping_instrument(header)
            data._trigger_time = trigger_time(header, frame.clock, time)
            stated_tick = header_number(header, "TIMEDEL", path) * frame.unit
            data._tick = believed_tick(time, stated_tick, path.name)
            # TIMEPIXR says where in its tick a time stamp lies; here it is the middle.
            time = time + (0.5 - float(header.get("TIMEPIXR", 0.5))) * (data._tick or 0.0)
            photons = {"time": time, "row": np.arange(time.size)}
            photons |= energies(hdus, events, header, path)
            photons |= directions(events, path)
            photons |= _chips(events)
            data.columns = further_columns(events.columns.names, events.data)
            gtis = read_gtis(hdus, path, events, frame.clock)
            if not gtis:
                gtis = {None: _header_span(frame, header, path)}
            unit = energy_unit(events) or "keV"
            data._subspace = Subspace.from_header(events.header, str(path), unit)
            data._take_in(photons, _good_time_by_chip(gtis, photons.get("chip"), path), header)
        if resolution is not None:
            data._tick = scalar("resolution", resolution, "s") or None
        data.notes = tuple(notes)
        return data

    @classmethod
    def recognises(cls, path: Path, options: Mapping[str, Any]) -> bool:
        return path.is_file() and is_fits(path)

    @classmethod
    def from_files(
        cls, paths: Sequence[Path], options: Mapping[str, Any], targets: SkyCoord | None
    ) -> Self:
        if len(paths) > 1:
            raise ValueError("plain event files are searched one at a time")
        if "exposure" in options and not is_field(options["exposure"]):
            raise ValueError(
                f"--exposure does not apply to plain event data, as in {paths[0]}, "
                "unless it is 'field'"
            )
        data = cls.read(paths[0])
        data.uses_field = "exposure" in options
        return data

    def _take_in(
        self, photons: Photons, gtis: dict[int | None, Intervals], header: dict[str, Any]
    ) -> None:
        """Keep the photons with their good time, after what the header says of both."""
        name = self._path.name
        cuts = self._subspace
        self._gtis = {chip: cuts.good_time(gti, photons["time"]) for chip, gti in gtis.items()}
        if not any(start.size for start, _ in self._gtis.values()):
            raise ValueError(f"{self._path} has no good time")
        self._live_fractions = [
            cuts.phase_share * live_fraction(header, name, np.sum(stop - start), chip)
            for chip, (start, stop) in self._gtis.items()
        ]
        if dead := header_number(header, "EVT_DEAD", name):
            note(f"the rates are not corrected for the dead time of {dead:g} s after each event")
        if "energy" in photons and cuts.energy != (0.0, np.inf):
            cuts.check_energies(photons["energy"], name)
        self._index = PhotonIndex(photons)
        check_overlap(photons["time"], self._timeline(photons), str(self._path))

    def _timeline(self, photons: Photons) -> Timeline:
        """The livetime of the chips on which ``photons`` fell."""
        chip = photons.get("chip")
        counts = np.array([np.count_nonzero(chip == n) if n is not None else 1 for n in self._gtis])
        livetime = joint_livetime(list(self._gtis.values()), self._live_fractions, counts)
        return Timeline(self.clock, livetime, u.s)

    def contents(self) -> list[Any]:
        timing = self.clock, self._gtis, self._live_fractions, self._tick
        return [self._index.photons, self._subspace, timing]

    def _in_band_and_region(self, selection: Selection) -> Extraction:
        """The photons within the energy range and the region, whatever their time."""
        columns = self._index.photons.keys()
        has_energies = selection.has_energies
        apertures = []
        band = self._subspace.energy if 0 < self._subspace.energy[1] < np.inf else None
        if has_energies:
            if "energy" not in columns:
                raise ValueError(f"{self._path} has no energies (ENERGY, or channels with EBOUNDS)")
            band = selection.range_within(self._subspace.energy, self._path.name)
        if selection.position is None:
            photons, account = self._index.everywhere(band if has_energies else None, has_energies)
        elif selection.region is None or not {"ra", "energy"} <= columns:
            raise ValueError(
                f"{self._path} has no PSF. Give no position, to take every event; or, if it has "
                "directions and energies, give a region (--radius)"
            )
        else:
            low, high = band if band and has_energies else (0.0, np.inf)
            limits = max(low, 1e-12), min(high, 1e12)
            apertures = [Aperture(selection.position, {}, 1.0, limits, selection.region)]
            photons, account = self._index.around(
                apertures[0], selection.reach_around(apertures[0]), has_energies
            )
        timeline = self._timeline(take(photons, photons["inside"]))
        origin = Origin("event file", (self._path.name,))
        facts = FileFacts(origin, self._tick, trigger_time=self._trigger_time)
        checks = ExposureChecks(
            sample=self._index.sample,
            warning_if_flat=self._if_flat,
            has_phase_cut=self._subspace.phase_share < 1,
        )
        return Extraction(photons, timeline, account, band, apertures, facts, checks)

    def select(self, selection: Selection) -> Extraction:
        extraction = self._in_band_and_region(selection)
        if None in self._gtis:
            return extraction
        photons = extraction.photons
        good = np.zeros(photons["time"].size, bool)
        for chip, gti in self._gtis.items():
            on_chip = photons["chip"] == chip
            good[on_chip] = intervals.contains(gti, photons["time"][on_chip])
        account = extraction.account.after(
            "good time",
            int(np.count_nonzero(good & photons["inside"])),
            lambda: "they lie outside the GTIs of their chips",
        )
        if lost := extraction.account.left - account.left:
            warn(
                f"{lost} selected events lie outside the good time of their chip, and are left out"
            )
        photons = take(photons, good)
        timeline = self._timeline(take(photons, photons["inside"]))
        return replace(extraction, photons=photons, account=account, timeline=timeline)
