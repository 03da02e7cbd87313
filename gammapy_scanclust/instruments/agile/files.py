"""AGILE-GRID's files: ``.ap.ph`` and EVT photon lists, and ``.psd`` and ``.sar`` responses."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.time import Time

from ...exposure.clock import Clock
from ...io.fits import extension, is_fits, open_fits
from ...io.text.table import read_table
from ...notes import warn
from ...selection.accounting import EventAccount
from ...selection.aperture import Photons
from ...selection.photon_lists import stack, take
from ...selection.psf import TablePSF
from ...utils.checks import finite_floats
from ...utils.geometry import Cone, Point, direction_of, unit_vectors
from ..shared.binned import BinnedExposure, binned_exposure

# AGILE counts from 2004-01-01 UTC; this is the MJDREFI and MJDREFF of its files.
AGILE_CLOCK = Clock.starting_at(Time(53005, 0.000777593, format="mjd", scale="tt"))

EVT_COLUMNS = ["TIME", "RA", "DEC", "ENERGY", "THETA", "PH_EARTH", "PHASE", "EVSTATUS"]
# The second at which Agilepy changes from the bad orbital phases of pointing to those of spinning.
SPINNING_SINCE = 182692800.0
BAD_PHASES_POINTING = (1, 4)
BAD_PHASES_SPINNING = (1, 2)
# The tables state each bin's lower edge, and the last bin ends at this many MeV.
HIGHEST_ENERGY = 50000.0


class EvtCuts(NamedTuple):
    """The cuts on an EVT file, in degrees. With no ``bad_phases``, those of each date serve."""

    theta_max: float
    earth_angle_min: float
    bad_phases: tuple[int, ...] | None
    status: str

    def as_list(self) -> list[Any]:
        """The cuts as plain data, for a result's record."""
        phases = None if self.bad_phases is None else list(self.bad_phases)
        return [self.theta_max, self.earth_angle_min, phases, self.status]


# The defaults of `AGILEData.read`.
USUAL_CUTS = EvtCuts(theta_max=60.0, earth_angle_min=80.0, bad_phases=None, status="G")


def _read_ph(path: Path) -> Photons:
    """The photons of an ``.ap.ph`` file, with their ``distance`` from its centre in degrees."""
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
    }


def _read_evt(path: Path) -> Photons:
    """All events of an EVT file, with the columns that are cut on."""
    with open_fits(path) as hdus:
        name = "EVENTS" if "EVENTS" in hdus or len(hdus) < 2 else hdus[1].name
        rows = extension(hdus, name, path, "an AGILE EVT file", EVT_COLUMNS).data
        photons = {key.lower(): np.array(rows[key], float) for key in EVT_COLUMNS[:-1]}
        return photons | {"evstatus": np.char.strip(np.asarray(rows["EVSTATUS"], str))}


def _passes(photons: Photons, cuts: EvtCuts) -> dict[str, np.ndarray]:
    """For each column of an EVT file that is cut on, whether each event passes."""
    phase = photons["phase"]
    bad = np.where(
        photons["time"] < SPINNING_SINCE,
        np.isin(phase, BAD_PHASES_POINTING),
        np.isin(phase, BAD_PHASES_SPINNING),
    )
    return {
        "theta": photons["theta"] < cuts.theta_max,
        "ph_earth": photons["ph_earth"] >= cuts.earth_angle_min,
        "phase": ~(bad if cuts.bad_phases is None else np.isin(phase, cuts.bad_phases)),
        "evstatus": np.isin(photons["evstatus"], list(cuts.status)),
    }


def _value_range(values: np.ndarray) -> str:
    """The least and the greatest of the values, for a message."""
    ordered = np.unique(values)
    return f"its values run from {ordered[0]} to {ordered[-1]}"


def read_photons(paths: list[Path], cuts: EvtCuts) -> tuple[Photons, EventAccount]:
    """The photons of ``.ap.ph`` files, or those of EVT files that pass the cuts; each once."""
    if len({is_fits(path) for path in paths}) > 1:
        raise ValueError(f"{paths[0]} and the files beside it mix EVT and .ap.ph; give one kind")
    photons = stack([_read_evt(path) if is_fits(path) else _read_ph(path) for path in paths])
    photons["row"] = np.arange(photons["time"].size)
    account = EventAccount(photons["time"].size)
    if "evstatus" in photons:
        keep = np.ones(account.read, bool)
        for column, passes in _passes(photons, cuts).items():
            evidence = partial(_value_range, photons.pop(column)[keep])
            keep &= passes
            account = account.after(column.upper(), int(keep.sum()), evidence)
        photons = take(photons, keep)
    columns = [
        finite_floats(f"{k.upper()} in {paths[0]}", photons[k])
        for k in ("time", "energy", "ra", "dec")
    ]
    unique = np.unique(np.column_stack(columns), axis=0, return_index=True)[1]
    if repeated := account.left - unique.size:
        warn(f"{repeated} rows of {paths[0].name} repeat others, and count once")
    return take(photons, unique), account.after("repetition", unique.size, lambda: "")


def fit_cone(photons: Photons, path: Path) -> Cone | None:
    """The circle of a .ap.ph file, from its photons' directions and distances."""
    if "distance" not in photons or photons["time"].size < 10:
        return None
    directions = unit_vectors(photons["ra"], photons["dec"])
    # The cosine of each distance is the photon's direction times the centre's, which is linear.
    cosines = np.cos(np.radians(photons["distance"]))
    centre = Point(*direction_of(np.linalg.lstsq(directions, cosines)[0]))
    if np.abs(centre.separation(photons["ra"], photons["dec"]) - photons["distance"]).max() > 0.1:
        raise ValueError(f"the distances in {path} are not from one point: are two sources mixed?")
    # The radius is a round number just beyond the farthest photon.
    return Cone(centre, float(np.ceil(10 * photons["distance"].max() + 1e-3) / 10))


def read_response(path: Path, kind: str, ndim: int, theta_max: float) -> tuple[np.ndarray, Any]:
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
    """The PSF of a ``.psd`` file, which is the same throughout each bin of energy."""
    density, axes = read_response(path, ".psd", 5, theta_max)
    outer = axes["RHO"] + (axes["RHO"][1] - axes["RHO"][0]) / 2
    cumulative = np.cumsum(density.mean(axis=1) * np.sin(np.radians(axes["RHO"])), axis=1)
    lower = axes["ENERGY"]
    upper = np.append(lower[1:], max(HIGHEST_ENERGY, 2 * lower[-1])) * (1 - 1e-9)
    steps = np.column_stack([lower, upper]).ravel()
    return TablePSF(steps, outer, np.repeat(cumulative / cumulative[:, -1:], 2, axis=0))


class BinnedArea(NamedTuple):
    """The effective area in each bin of energy, with the bins' lower edges in MeV."""

    lower_edges: np.ndarray
    area: np.ndarray

    def at(self, energy: np.ndarray) -> np.ndarray:
        """The area of the bin that holds each energy in MeV."""
        return self.area[np.searchsorted(self.lower_edges[1:], energy, side="right")]


def read_sar(path: Path, theta_max: float) -> BinnedArea:
    """The area of a ``.sar`` file, averaged out to ``theta_max`` degrees from the axis."""
    area, axes = read_response(path, ".sar", 3, theta_max)
    return BinnedArea(axes["ENERGY"], area)


def read_ap(path: Path) -> BinnedExposure:
    """AGILE's rows of start, stop, exposure in cm2 s and counts."""
    table = read_table(path)
    if table.width < 4 or table.width in (8, 9) or not table.rows:
        raise ValueError(
            f"{path} is not an AGILE .ap file, whose rows are start, stop, exposure and counts"
        )
    # Running the tool again appends the same rows.
    rows = np.unique(np.column_stack([table.numbers(column) for column in range(4)]), axis=0)
    start, stop, exposure, counts = rows.T
    return binned_exposure(AGILE_CLOCK, (start, stop), exposure, counts, path)
