"""A Gammapy EventList with an exposure and a PSF of the user's choice."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from gammapy.data import GTI, EventList, Observation, Observations
from gammapy.datasets import Dataset, Datasets
from gammapy.maps import Map

from ..aperture import Aperture, Photons
from ..checks import in_unit
from ..clock import Clock
from ..exposure import Exposure, timeline_of
from ..notes import note, warn
from ..psf import contents as psf_contents
from ..psf import for_types, takes_event_type
from ..sky import Point, unit_vectors
from ..timeline import Timeline
from . import maps
from .base import (
    Extraction,
    InstrumentData,
    PhotonIndex,
    Selection,
    all_inside,
    check_overlap,
    observed_containment,
)
from .lat.cuts import Cuts, bit_masks, type_index

# Fewer events than this say too little of where the field of view is.
EVENTS_TO_JUDGE_FIELD = 100


def photons_of(events: EventList, clock: Clock) -> Photons:
    """The columns of an event list as plain arrays."""
    table = events.table
    if table.meta.get("TIMEZERO") or str(table.meta.get("TIMEUNIT", "s")).lower()[:1] != "s":
        warn("Gammapy ignores the TIMEZERO and TIMEUNIT that these events have; check their times")
    photons = {
        "time": clock.seconds(table["TIME"], "the TIME column"),
        "row": np.arange(len(table)),
        "energy": in_unit("the ENERGY column", table["ENERGY"], "MeV"),
        "ra": in_unit("the RA column", table["RA"], "deg"),
        "dec": in_unit("the DEC column", table["DEC"], "deg"),
    }
    if np.any(photons["energy"] <= 0):
        raise ValueError("the ENERGY column has values that are zero or negative")
    if "EVENT_ID" in table.colnames:
        photons["event_id"] = np.asarray(table["EVENT_ID"]).astype(np.int64)
    return photons


def _event_types(events: EventList, psf: Any) -> tuple[list[Hashable], np.ndarray]:
    """The event types that ``psf`` tells apart, and the index of each event's type."""
    if "EVENT_TYPE" not in events.table.colnames:
        raise ValueError("psf goes by event type, but the events have no EVENT_TYPE column")
    column = np.asarray(events.table["EVENT_TYPE"])
    if column.ndim == 1:
        labels, index = np.unique(column, return_inverse=True)
        return labels.tolist(), index
    names = list(psf) if isinstance(psf, Mapping) else ["FRONT", "BACK"]
    index = type_index(bit_masks(column), names)
    if missing := np.count_nonzero(index < 0):
        raise ValueError(f"{missing} events are of none of the types in psf: {names}")
    return list(names), index


class EventListData(InstrumentData):
    """``events`` with any kind of exposure that the estimator accepts."""

    def __init__(self, events: EventList, exposure: Any, psf: Any) -> None:
        if exposure is None:
            raise ValueError(
                "an event list needs an exposure: an Exposure, a GTI, Datasets or "
                "a map with a time axis. For Fermi-LAT, use LATData.read with a spacecraft file"
            )
        self.exposure = Exposure.from_gti(exposure) if isinstance(exposure, GTI) else exposure
        self.psf = psf
        header = events.table.meta
        self.clock = Clock.starting_at(events.table["TIME"], "the TIME column")
        photons = photons_of(events, self.clock)
        self.types: list[Hashable] = [""]
        if takes_event_type(psf) and len(events.table):
            self.types, photons["type"] = _event_types(events, psf)
        self.index = PhotonIndex(photons)
        self.cuts = Cuts.from_header(header)
        self.tick = float(header.get("TIMEDEL", 0)) or None
        self.is_lat = header.get("INSTRUME") == "LAT"
        has_pointing = "RA_PNT" in header and "DEC_PNT" in header
        self.pointing = Point(header["RA_PNT"], header["DEC_PNT"]) if has_pointing else None

    def _contents(self) -> list[Any]:
        contents = [*self.index.photons.values(), *psf_contents(self.psf, self.types)]
        if isinstance(self.exposure, Exposure):
            ramp = timeline_of(self.exposure).exposure
            return [*contents, ramp.start, ramp.stop, ramp.amount, self.exposure.resolution]
        parts = self.exposure if isinstance(self.exposure, Datasets) else [self.exposure]
        return contents + [getattr(getattr(p, "exposure", p), "data", None) for p in parts]

    def _prepare_survey(self) -> None:
        self.index.build()

    def _timeline(self, selection: Selection) -> tuple[Timeline, tuple[float, float] | None]:
        exposure = self.exposure
        if isinstance(exposure, Exposure):
            return timeline_of(exposure), selection.energy_range
        if isinstance(exposure, Map):
            return maps.timeline_from_map(exposure, selection)
        if isinstance(exposure, Dataset | Datasets):
            return maps.timeline_from_datasets(exposure, selection)
        if isinstance(exposure, Observation | Observations):
            raise TypeError(
                "run the estimator on the Observations themselves, which also allows for their "
                "background, or make an exposure with Exposure.from_observations"
            )
        raise TypeError(
            "exposure must be an Exposure, a GTI, Datasets or a map with a time axis, "
            f"not {type(exposure).__name__}"
        )

    def _check_field(self, aperture: Aperture) -> None:
        photons = self.index.photons
        step = photons["time"].size // 10_000 + 1
        if photons["time"].size >= EVENTS_TO_JUDGE_FIELD:
            directions = unit_vectors(photons["ra"][::step], photons["dec"][::step])
            centre = directions.sum(axis=0) / np.linalg.norm(directions.sum(axis=0))
            cosines = [(directions @ centre).min(), unit_vectors(*aperture.position) @ centre]
            field, distance = np.degrees(np.arccos(np.clip(cosines, -1, 1)))
            if distance > 1.1 * field + aperture.extent:
                raise ValueError(
                    f"the position ({aperture.position}) is outside the field of view: it is "
                    f"{distance:.3g} deg from the middle of the events, which reach {field:.3g} deg"
                )

    def _extract(self, selection: Selection) -> Extraction:
        timeline, energy_range = self._timeline(selection)
        scale = self.clock.scale if self.index.photons["time"].size else timeline.clock.scale
        timeline = replace(timeline, clock=replace(timeline.clock, scale=scale))
        shift = self.clock.offset_from(timeline.clock)
        check_overlap(self.index.photons["time"] + shift, timeline, "the events")
        area = timeline.exposure.amount / (timeline.exposure.stop - timeline.exposure.start)
        if self.is_lat and np.ptp(area) <= 1e-6 * area.max():
            warn(
                "these are Fermi-LAT events with a flat exposure, so the orbit will show up as "
                "flares; use LATData.read with a spacecraft file"
            )
        energy = self.index.photons["energy"]
        # Where nothing states a range, it is that of the events.
        own = (float(energy.min()), float(energy.max()) * (1 + 1e-6)) if energy.size else (1e2, 1e8)
        if self.cuts.energy[0] and np.isfinite(self.cuts.energy[1]):
            own = self.cuts.energy
        energy_range = replace(selection, energy_range=energy_range).range_or(own)

        apertures = []
        if selection.position is None:
            photons = all_inside(self.index.photons, energy_range)
        else:
            apertures = [self._aperture(selection, selection.position, energy_range)]
            photons = self.index.around(apertures[0], selection.reach)
        containment = 1.0
        if timeline.quantity == "flux" and apertures and apertures[0].psfs:
            containment = observed_containment(apertures[0], photons)
        elif timeline.quantity == "flux":
            containment = stated_containment(selection)
        photons["time"] = photons["time"] + shift
        timeline = replace(timeline, containment=containment)
        meta = {"instrument": "event list"}
        return Extraction(
            photons, timeline, energy_range, apertures, self.tick, meta, self.cuts.cone
        )

    def _aperture(
        self, selection: Selection, position: Point, energy_range: tuple[float, float]
    ) -> Aperture:
        psfs = {}
        if self.psf is not None:
            offset = float(self.pointing.separation(*position)) if self.pointing else None
            untyped = isinstance(self.psf, Mapping) and not self.index.photons["time"].size
            types = list(self.psf) if untyped else self.types
            psfs = for_types(self.psf, types, selection.containment, position, offset)
        limit = self.cuts.cone.room(position, "the event list") if self.cuts.cone else 180.0
        aperture = Aperture(
            position, psfs, selection.containment, energy_range, selection.region, limit
        )
        self._check_field(aperture)
        if self.index.photons["time"].size:
            aperture.check("the event list")
        return aperture


def stated_containment(selection: Selection) -> float:
    """The containment where no PSF can give it."""
    note(
        f"with no PSF to go by, the flux takes the aperture to hold {selection.containment:g} "
        "of the source's photons (see containment)"
    )
    return selection.containment
