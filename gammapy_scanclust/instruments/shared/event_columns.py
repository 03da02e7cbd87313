"""The energies and directions in an OGIP event table, however the mission stores them."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from gammapy.data import EventList

from ...exposure.clock import Clock
from ...io.ogip import column_name, keyword
from ...notes import warn
from ...selection.aperture import Photons
from ...utils.checks import finite_floats, in_unit

# For missions whose PI channel is linear in energy: the keV of channel 0, and of each step.
PI_SCALES = {"XMM": (0.0, 0.001), "NUSTAR": (1.6, 0.04), "NICER": (0.0, 0.01), "XRT": (0.0, 0.01)}
# Columns that every file of some instrument has, and that are no weights.
STANDARD_COLUMNS = re.compile(
    r"TIME|ENERGY|RA|DEC|L|B|THETA|PHI|ZENITH_ANGLE|EARTH_AZIMUTH_ANGLE|\w+_(ID|VERSION|TYPE|CLASS)"
    r"|LIVETIME|DIFRSP\d|ALT|AZ|(DET|RAW|CHIP|TDET)?[XY]|PHA|PI|CCDNR",
    re.IGNORECASE,
)


def further_columns(names: Iterable[str], table: Any) -> dict[str, np.ndarray]:
    """The columns of numbers that are not standard, in which a masked value becomes NaN."""
    columns = {name: table[name] for name in names if not STANDARD_COLUMNS.fullmatch(name)}
    return {
        name: np.array(np.ma.filled(values.astype(float), np.nan))
        for name, values in columns.items()
        if np.ndim(values) == 1 and getattr(values, "dtype", np.dtype(object)).kind in "fiu"
    }


def energy_unit(events: Any) -> u.UnitBase | None:
    """The unit of the ENERGY column, by its own keyword or by EUNIT; None if it has none."""
    if (name := column_name(events, "ENERGY")) is None:
        return None
    text = events.columns[name].unit or events.header.get("EUNIT") or ""
    spelled = {unit.upper(): unit for unit in ("eV", "keV", "MeV", "GeV", "TeV", "PeV")}
    unit = u.Unit(spelled.get(text.strip().upper(), text), parse_strict="silent")
    return unit if unit.is_equivalent("MeV") else None


def energies(hdus: fits.HDUList, events: Any, header: dict[str, Any], path: Path) -> Photons:
    """``energy`` in MeV, from its own column or from channels; nothing if the file has neither."""
    if (unit := energy_unit(events)) is not None:
        values = finite_floats(f"ENERGY in {path}", events.data[column_name(events, "ENERGY")])
        return {"energy": values * unit.to("MeV")}
    pi, pha = column_name(events, "PI"), column_name(events, "PHA")
    if (pi or pha) and "EBOUNDS" in hdus:
        bounds = hdus["EBOUNDS"]
        low, high = (np.asarray(bounds.data[name], float) for name in ("E_MIN", "E_MAX"))
        centres = np.sqrt(low.clip(1e-9) * high)
        centres *= u.Unit(bounds.columns["E_MIN"].unit or "keV").to("MeV")
        return {"energy": np.interp(events.data[pi or pha], bounds.data["CHANNEL"], centres)}
    mission, instrument = keyword(header, "TELESCOP"), keyword(header, "INSTRUME")
    # XMM-Newton's gratings and optical monitor, and Swift's other instruments, have other scales.
    if mission == "SWIFT" or instrument.startswith(("RGS", "OM")):
        mission = instrument
    if pi and mission in PI_SCALES:
        zero, step = PI_SCALES[mission]
        return {"energy": 1e-3 * (zero + step * np.asarray(events.data[pi], float))}
    return {}


def directions(events: Any, path: Path) -> Photons:
    """``ra`` and ``dec`` in degrees, from their columns or from sky pixels; or else nothing."""
    names = {key: column_name(events, key.upper()) for key in ("ra", "dec")}
    if all(names.values()):
        angles = {}
        for key, name in names.items():
            values = finite_floats(f"{name} in {path}", events.data[name])
            is_in_radians = (events.columns[name].unit or "").lower().startswith("rad")
            angles[key] = np.degrees(values) if is_in_radians else values.copy()
        return angles
    pixels = [events.columns[name] for key in "XY" if (name := column_name(events, key))]
    if [str(column.coord_type)[:4] for column in pixels] != ["RA--", "DEC-"]:
        return {}
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [column.coord_type for column in pixels]
    wcs.wcs.crval = [column.coord_ref_value for column in pixels]
    wcs.wcs.crpix = [column.coord_ref_point for column in pixels]
    wcs.wcs.cdelt = [column.coord_inc for column in pixels]
    ra, dec = wcs.wcs_pix2world(*(np.asarray(events.data[c.name], float) for c in pixels), 1)
    return {"ra": ra, "dec": dec}


def photons_of(events: EventList, clock: Clock) -> Photons:
    """The columns of an event list as plain arrays."""
    table = events.table
    if table.meta.get("TIMEZERO") or str(table.meta.get("TIMEUNIT", "s")).lower()[:1] != "s":
        warn(
            "Gammapy ignores the TIMEZERO and TIMEUNIT that these events have, so their times may "
            "be wrong; EventData.read and LATData.read apply both"
        )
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
