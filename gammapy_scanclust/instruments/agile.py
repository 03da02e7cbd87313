"""AGILE-GRID: photon lists, binned exposure and response files."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from ..aperture import Aperture, Photons
from ..checks import energy_range as checked_range
from ..checks import plain, scalar
from ..exposure import Exposure, timeline_of
from ..files import existing, expand, extension, is_fits, open_fits
from ..notes import note, recording, warn
from ..psf import TablePSF
from ..sky import Cone, Point, unit_vectors
from ..texttable import read_table
from ..timeline import Timeline
from .base import (
    Extraction,
    InstrumentData,
    PhotonIndex,
    Selection,
    all_inside,
    check_overlap,
    energy_grid,
    observed_containment,
    stack,
    take,
)
from .eventlist import stated_containment
from .exposure_files import AGILE_CLOCK, check_direction, read_ap

EVT_COLUMNS = ["TIME", "RA", "DEC", "ENERGY", "THETA", "PH_EARTH", "PHASE", "EVSTATUS"]


def _read_ph(path: Path) -> Photons:
    table = read_table(path, ragged=True)
    if table.rows and min(map(len, table.rows)) < 8:
        raise ValueError(
            f"{path} is not a whole AGILE .ap.ph file, whose rows are time, l, b, energy, theta, "
            "Earth angle, phase and distance"
        )
    time, lon, lat, energy, distance = (table.numbers(column) for column in (0, 1, 2, 3, 7))
    icrs = SkyCoord(lon, lat, unit="deg", frame="galactic").icrs
    return {
        "time": time,
        "ra": icrs.ra.deg,
        "dec": icrs.dec.deg,
        "energy": energy,
        "distance": distance,
        "keep": np.ones(time.size, bool),
    }


def _read_evt(
    path: Path, theta_max: float, earth_angle_min: float, bad_phases: Iterable[int], status: str
) -> Photons:
    with open_fits(path) as hdus:
        name = "EVENTS" if "EVENTS" in hdus or len(hdus) < 2 else hdus[1].name
        rows = extension(hdus, name, path, "an AGILE EVT file", EVT_COLUMNS).data
        keep = (rows["THETA"] < theta_max) & (rows["PH_EARTH"] >= earth_angle_min)
        keep &= ~np.isin(rows["PHASE"], list(bad_phases))
        keep &= np.isin(np.char.strip(np.asarray(rows["EVSTATUS"], str)), list(status))
        photons = {key: np.array(rows[key], float) for key in ("time", "ra", "dec", "energy")}
    for key, values in photons.items():
        plain(f"{key.upper()} in {path}", values[keep])
    return photons | {"keep": keep}


def _fit_cone(photons: Photons) -> Cone | None:
    """The circle of a .ap.ph file, from its photons' directions and distances."""
    if "distance" not in photons or photons["time"].size < 10:
        return None
    directions = unit_vectors(photons["ra"], photons["dec"])
    x, y, z = np.linalg.lstsq(directions, np.cos(np.radians(photons["distance"])))[0]
    centre = Point(np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y))))
    if np.abs(centre.separation(photons["ra"], photons["dec"]) - photons["distance"]).max() > 0.1:
        raise ValueError("the photons' distances are not from one point: are two sources mixed?")
    # The radius is a round number just beyond the farthest photon.
    return Cone(centre, float(np.ceil(10 * photons["distance"].max() + 1e-3) / 10))


def _read_response(path: Path, kind: str, ndim: int, theta_max: float) -> tuple[np.ndarray, Any]:
    """A response, averaged over the field of view, and the table of its axes."""
    with open_fits(path) as hdus:
        if "WCS_TAB" not in hdus or np.ndim(hdus[0].data) != ndim:
            raise ValueError(f"{path} is not an AGILE {kind} file")
        table = hdus["WCS_TAB"].data
        axes = {name: np.array(table[name][0], float) for name in table.names}
        by_theta = np.array(hdus[0].data, float).mean(axis=0)
    theta = axes["POLAR_ANGLE"]
    # Solid angle times the projected area.
    weights = np.sin(np.radians(2 * theta)) * (theta <= theta_max) + 1e-9
    return np.average(by_theta, axis=0, weights=weights), axes


def read_psd(path: Path, theta_max: float = 60.0) -> TablePSF:
    density, axes = _read_response(path, ".psd", 5, theta_max)
    outer = axes["RHO"] + (axes["RHO"][1] - axes["RHO"][0]) / 2
    cumulative = np.cumsum(density.mean(axis=1) * np.sin(np.radians(axes["RHO"])), axis=1)
    return TablePSF(axes["ENERGY"], outer, cumulative / cumulative[:, -1:])


class AGILEData(InstrumentData):
    """AGILE-GRID photons with their binned exposure. Make one with `AGILEData.read`."""

    _index: PhotonIndex
    _timeline: Timeline
    _energy_range: tuple[float, float]
    _cone: Cone | None
    _psf: TablePSF | None
    _area: tuple[np.ndarray, np.ndarray] | None
    _meta: dict[str, Any]

    @classmethod
    def read(
        cls,
        photons: Any,
        exposure: str | Path | Exposure,
        psf: str | Path | None = None,
        aeff: str | Path | None = None,
        *,
        energy_edges: u.Quantity | None = None,
        theta_max: u.Quantity = 60 * u.deg,
        earth_angle_min: u.Quantity = 80 * u.deg,
        bad_phases: Iterable[int] = (1, 2),
        status: str = "G",
    ) -> "AGILEData":
        """Read photons and exposure. Rows that are repeated count once.

        Parameters
        ----------
        photons : path, glob, @list or list
            ``.ap.ph`` files, or EVT FITS event lists.
        exposure : path or `Exposure`
            The ``.ap`` file.
        psf : path, optional
            The ``.psd`` file, for an aperture that depends on energy. Without it, every photon
            of a ``.ap.ph`` file is taken.
        aeff : path, optional
            The ``.sar`` file, to scale the exposure to a narrower energy range.
        energy_edges : `~astropy.units.Quantity`, optional
            The range for which the exposure was made. By default it is read from a name like
            ``*_emin100_emax10000*``, or else taken from the photons.
        theta_max, earth_angle_min, bad_phases, status : optional
            Cuts on EVT files. They must be those with which the exposure was made.
        """
        paths = expand(photons)
        theta = scalar("theta_max", theta_max, "deg")
        cuts = (theta, scalar("earth_angle_min", earth_angle_min, "deg"), tuple(bad_phases), status)
        data = cls()
        with recording() as notes:
            rows = stack([_read_evt(p, *cuts) if is_fits(p) else _read_ph(p) for p in paths])
            rows["row"] = np.arange(rows["time"].size)
            rows = take(rows, rows.pop("keep"))
            identity = np.column_stack([rows[name] for name in ("time", "energy", "ra", "dec")])
            unique = np.unique(identity, axis=0, return_index=True)[1]
            if repeated := rows["time"].size - unique.size:
                warn(f"{repeated} rows of {paths[0].name} repeat others, and count once")
            rows = take(rows, unique)
            data._cone = _fit_cone(rows)
            is_extracted = rows.pop("distance", None) is not None
            names = paths[0].name
            if isinstance(exposure, Exposure):
                data._timeline, counted = timeline_of(exposure), unique.size
            else:
                data._timeline, counted = read_ap(existing(exposure))
                names = f"{Path(exposure).name} {names}"
            rows["time"] += AGILE_CLOCK.offset_from(data._timeline.clock)
            check_overlap(rows["time"], data._timeline, str(paths[0]))
            if is_extracted and unique.size < counted:
                warn(f"{paths[0].name} has {unique.size} photons, but {exposure} counts {counted}")
            if energy_edges is not None:
                data._energy_range = checked_range(energy_edges)
            elif stated := re.search(r"emin(\d+)_emax(\d+)", names):
                data._energy_range = float(stated[1]), float(stated[2])
            elif is_extracted and unique.size > 1:
                data._energy_range = float(rows["energy"].min()), float(rows["energy"].max())
                note("the exposure is taken to be for the photons' own energy range")
            else:
                raise ValueError(f"give energy_edges: the range of {exposure} is not in its name")
        data.notes, data._index = tuple(notes), PhotonIndex(rows)
        data._psf = None if psf is None else read_psd(existing(psf), theta)
        data._area = None
        if aeff is not None:
            area, axes = _read_response(existing(aeff), ".sar", 3, theta)
            data._area = np.log(axes["ENERGY"]), area
        data._meta = {
            "instrument": "AGILE",
            "files": [
                Path(p).name for p in (*paths, exposure, psf, aeff) if isinstance(p, str | Path)
            ],
            "evt_cuts": None if is_extracted else [*cuts[:2], list(cuts[2]), status],
        }
        return data

    def _contents(self) -> list[Any]:
        return [*self._index.photons.values(), self._timeline.exposure.amount, self._meta]

    def _prepare_survey(self) -> None:
        self._index.build()

    def _weights(self, selection: Selection, band: tuple[float, float]) -> np.ndarray | None:
        """Spectrum times area in each fine bin, if the area is known."""
        if self._area is None:
            return None
        edges, centres = energy_grid(band)
        return selection.spectrum(edges, band) * np.interp(np.log(centres), *self._area)

    def _timeline_for(self, selection: Selection, band: tuple[float, float]) -> Timeline:
        if np.allclose(band, self._energy_range, rtol=1e-3):
            return self._timeline
        part, whole = self._weights(selection, band), self._weights(selection, self._energy_range)
        if part is None or whole is None:
            warn(
                "the exposure is for {:g} to {:g} MeV, so the flux in a narrower range is "
                "approximate; give the .sar file as aeff".format(*self._energy_range)
            )
            return self._timeline
        return self._timeline.scaled(part.sum() / whole.sum())

    def _extract(self, selection: Selection) -> Extraction:
        band = selection.range_within(self._energy_range, "the AGILE exposure")
        timeline, cone = self._timeline_for(selection, band), self._cone
        if self._meta["evt_cuts"]:
            selection.needs_position("an AGILE EVT file")
        origin = self._meta["files"][0]
        if cone and selection.position:
            cone.room(selection.position, origin)
            check_direction(cone.centre, selection.position)
        if cone and self._psf is None and selection.region is None:
            selection = replace(selection, position=None)
            note(f"with no .psd file, every photon within {cone.radius:g} deg is taken")
        selection = selection.or_whole(cone)

        apertures = []
        if selection.position is None:
            photons = all_inside(self._index.photons, band)
        else:
            psfs: dict[Any, Any] = {"": self._psf} if self._psf else {}
            limit = cone.room(selection.position, origin) if cone else 180.0
            aperture = Aperture(
                selection.position, psfs, selection.containment, band, selection.region, limit
            )
            if psfs:
                aperture.check(origin)
            photons, apertures = self._index.around(aperture, selection.reach), [aperture]
        if not (apertures and self._psf):
            containment = stated_containment(selection)
        elif (weights := self._weights(selection, band)) is not None:
            containment = aperture.mean_containment(energy_grid(band)[1], weights)
        else:
            containment = observed_containment(aperture, photons)
        timeline = replace(timeline, containment=containment)
        return Extraction(photons, timeline, band, apertures, None, self._meta, cone)
