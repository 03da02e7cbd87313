"""The LAT light curves of Fermipy, the Light Curve Repository and the monitored sources."""

import re
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table

from ...io.text.heading import name_key
from ...io.text.table import TextTable
from ...notes import warn
from ...utils.geometry import Point
from .segment_table import N_SIGMA_UL

EnergyRange = tuple[float, float]
REPOSITORY_RANGE = (100.0, 1e5)
# Fermipy's column "flux" is in the energies of the analysis, which its file does not state. The
# columns such as "flux100" run from that many MeV to this many.
FERMIPY_TOP = 10**5.5
FERMIPY_THRESHOLDS = (100, 1000, 10000)
# A light curve that is this many degrees from the tree's position is not of the tree's source.
# The LAT locates the faintest of its sources to about 0.3 deg.
FARTHEST_SOURCE = 0.5


class Bins(NamedTuple):
    """A light curve as its file gives it. A value that the file lacks is NaN."""

    start: np.ndarray
    stop: np.ndarray
    flux: np.ndarray
    error: np.ndarray
    limit: np.ndarray
    #: Whether the bin is to be shown as its ``limit``.
    is_limit: np.ndarray
    #: Whether the file says that the bin's fit failed.
    has_failed: np.ndarray
    #: In MeV.
    energy_range: EnergyRange
    #: For energy fluxes in MeV cm-2 s-1, the photon index of each bin. Photon fluxes have None.
    photon_index: np.ndarray | None = None


def _floats(table: Table, name: str) -> np.ndarray:
    if name not in table.colnames:
        return np.full(len(table), np.nan)
    return np.asarray(np.ma.filled(np.ma.array(table[name], dtype=float), np.nan))


def _nearest(ranges: dict[str, EnergyRange], wanted: EnergyRange) -> str:
    """The name of the range that has the largest share of its decades in common with ``wanted``."""

    def overlap(name: str) -> float:
        low, high = np.log([ranges[name], wanted]).T
        return float((high.min() - low.max()) / (high.max() - low.min()))

    return max(ranges, key=overlap)


def is_fermipy(table: Table) -> bool:
    return {"tmin", "tmax", "flux"} <= set(table.colnames)


def _fermipy_ranges(table: Table) -> dict[str, EnergyRange]:
    """The energies of each column of fluxes, as far as the table tells them."""
    ranges = {
        f"flux{low}": (float(low), FERMIPY_TOP)
        for low in FERMIPY_THRESHOLDS
        if {f"flux{low}", f"flux{low}_err"} <= set(table.colnames)
    }
    fluxes = np.array([_floats(table, name) for name in ("flux", *ranges)])
    fluxes = fluxes[:, np.all(fluxes > 0, axis=0)]
    if len(ranges) > 1 and fluxes.size:
        # The analysis began where the flux above an energy equals its own, between two others.
        ratio = np.median(np.log(fluxes[0] / fluxes[1:]), axis=1)
        if np.all(np.diff(ratio) > 0) and ratio[0] < 0 < ratio[-1]:
            low = np.exp(np.interp(0, ratio, np.log([low for low, _ in ranges.values()])))
            ranges["flux"] = (float(low), FERMIPY_TOP)
    return ranges


def fermipy_bins(table: Table, wanted: EnergyRange, origin: str) -> Bins:
    """The result of Fermipy's ``lightcurve``, with times in MET."""
    if ranges := _fermipy_ranges(table):
        name = _nearest(ranges, wanted)
    else:
        name, ranges = "flux", {"flux": wanted}
        warn(
            f"{origin} has no column flux100, and does not state its energies; its flux is taken "
            f"to be in the tree's, {wanted[0]:g} to {wanted[1]:g} MeV"
        )
    flux, error, limit = (_floats(table, name + ending) for ending in ("", "_err", "_ul95"))
    # A flux at its lower bound has an error that means nothing.
    is_faint = (_floats(table, "ts") < N_SIGMA_UL**2) | ~(error > 0)
    is_limit = is_faint & (limit > 0)
    return Bins(
        _floats(table, "tmin"),
        _floats(table, "tmax"),
        np.where(is_limit, np.nan, flux),
        error,
        limit,
        is_limit,
        _floats(table, "fit_success") == 0,
        ranges[name],
    )


def _monitored_ranges(table: Table) -> dict[str, EnergyRange]:
    found = (re.fullmatch(r"FLUX_((\d+)_(\d+))", name) for name in table.colnames)
    return {match[1]: (float(match[2]), float(match[3])) for match in found if match}


def is_monitored(table: Table) -> bool:
    return {"START", "STOP"} <= set(table.colnames) and bool(_monitored_ranges(table))


def _rows_of_source(table: Table, position: Point | None, origin: str) -> Table:
    """A file may hold all the monitored sources; the tree's is the nearest."""
    if not ({"NAME", "RA", "DEC"} <= set(table.colnames) and len(table)):
        return table
    names = np.char.strip(np.asarray(table["NAME"]).astype(str))
    if position is None:
        if np.unique(names).size > 1:
            raise ValueError(f"{origin} has several sources, and the tree has no position")
        return table
    distance = position.separation(_floats(table, "RA"), _floats(table, "DEC"))
    name = names[np.nanargmin(distance)]
    if np.nanmin(distance) > FARTHEST_SOURCE:
        warn(f"{origin} is of {name}, {np.nanmin(distance):.3g} deg from the tree's position")
    return table[names == name]


def monitored_bins(table: Table, wanted: EnergyRange, position: Point | None, origin: str) -> Bins:
    """A light curve from the LAT's list of monitored sources, with times in MET."""
    table, ranges = _rows_of_source(table, position, origin), _monitored_ranges(table)
    length = _floats(table, "STOP") - _floats(table, "START")
    is_long = length > 2 * length.min(initial=np.inf)
    if np.isin(table["START"][is_long], table["START"][~is_long]).any():
        warn(f"{origin} covers the same times with bins of two lengths; the shorter are used")
        table = table[~is_long]
    name = _nearest(ranges, wanted)
    flux, is_limit = _floats(table, f"FLUX_{name}"), _floats(table, f"UL_{name}") == 1
    return Bins(
        _floats(table, "START"),
        _floats(table, "STOP"),
        np.where(is_limit, np.nan, flux),
        _floats(table, f"ERROR_{name}"),
        np.where(is_limit, flux, np.nan),
        is_limit,
        flux < 0,  # A failed fit has a flux of -1.
        ranges[name],
    )


def _optional(table: TextTable, name: str) -> np.ndarray:
    column = table.find(name)
    return np.full(len(table), np.nan) if column is None else table.numbers_or_nan(column)


def _repository_unit(table: TextTable, column: int, unit: str) -> float:
    """What converts a column to ``unit``. One whose heading states none is in that unit."""
    stated = re.sub(r"(?i)\b(photons?|ph)\b", "", table.units[column]).strip()
    # The heading's last bracket may be that of the energies, and its letter case may be lost.
    if name_key(stated) in ("", name_key("0.1-100 GeV"), name_key(unit)):
        return 1.0
    try:
        return float(u.Unit(stated).to(unit))
    except ValueError:
        raise ValueError(
            f"{table.path}: column {table.names[column]} is in {stated!r}, not a unit like {unit}"
        ) from None


def _repository_edges(table: TextTable) -> tuple[np.ndarray, np.ndarray]:
    """MET is the middle of each bin. Bins are of one length, and some may be missing."""
    middle = table.numbers(table.require("MET"))
    spacing = np.diff(np.unique(middle))
    if not spacing.size:
        raise ValueError(f"{table.path} needs two rows or more, to tell the length of its bins")
    length = spacing.min()
    if np.abs(spacing / length - np.rint(spacing / length)).max() > 0.01:
        warn(
            f"the MET of {table.path} is not evenly spaced, and may have been rounded; "
            f"its bins are taken to last {length:.0f} s"
        )
    return middle - length / 2, middle + length / 2


def repository_bins(table: TextTable) -> Bins:
    """A CSV file of the Light Curve Repository, of photon or energy flux, with times in MET."""
    kind, unit, index = "Photon", "cm-2 s-1", None
    names = ("Photon Flux [0.1-100 GeV]", "Photon Flux")
    if table.find(*names) is None:
        kind, unit = "Energy", "MeV cm-2 s-1"
        names = ("Energy Flux [0.1-100 GeV]", "Energy Flux")
        if table.find(*names) is None:
            raise ValueError(
                f"{table.path} is not a file of the LAT Light Curve Repository: it has no column "
                "Photon Flux [0.1-100 GeV], nor Energy Flux [0.1-100 GeV]"
            )
        index = np.abs(_optional(table, "Photon Index"))
    column = table.require(*names)
    scale = _repository_unit(table, column, unit)
    flux = scale * table.numbers_or_nan(column, strip="< ")
    error = scale * table.numbers_or_nan(table.require(f"{kind} Flux Error"))
    # A flux with no error is an upper limit, whether or not it is marked with "<".
    is_limit = np.isnan(error) | np.array(["<" in cell for cell in table.cells(column)], bool)
    return Bins(
        *_repository_edges(table),
        np.where(is_limit, np.nan, flux),
        error,
        np.where(is_limit, flux, np.nan),
        is_limit,
        np.abs(_optional(table, "MINUIT Return Code")) > 0,
        REPOSITORY_RANGE,
        index,
    )
