"""The LAT light curves of Fermipy, the Light Curve Repository and the monitored sources.

All three give their times as the mission elapsed time (MET), in seconds, and the `Bins` made here
keep those. Energies are in MeV, and ``wanted`` is the range of the tree that the light curve is
compared with. ``columns`` is the light curve's table.
"""

import re
from typing import NamedTuple

import numpy as np

from ...io.text.heading import name_key
from ...notes import warn
from ...utils.geometry import Point
from .curve_columns import CurveColumns
from .segment_table import N_SIGMA_UL


class EnergyRange(NamedTuple):
    """The lowest and the highest energy, in MeV."""

    low: float
    high: float


PHOTON_FLUX_UNIT = "cm-2 s-1"
ENERGY_FLUX_UNIT = "MeV cm-2 s-1"
REPOSITORY_RANGE = EnergyRange(100.0, 1e5)
# The Repository's headings name that range so.
REPOSITORY_RANGE_TEXT = "0.1-100 GeV"
# Fermipy's column "flux" is in the energies of the analysis, which its file does not state. The
# columns such as "flux100" run from that many MeV to this many.
FERMIPY_TOP_MEV = 10**5.5
FERMIPY_THRESHOLDS_MEV = (100, 1000, 10000)
# A light curve that is this many degrees from the tree's position is not of the tree's source.
# The LAT locates the faintest of its sources to about 0.3 deg.
FARTHEST_SOURCE_DEG = 0.5


class Bins(NamedTuple):
    """A light curve as its file gives it. A value that the file lacks is NaN.

    Times are in seconds, and fluxes in cm-2 s-1 unless there is a ``photon_index``.
    """

    start: np.ndarray
    stop: np.ndarray
    flux: np.ndarray
    error: np.ndarray
    limit: np.ndarray
    #: Whether the bin is to be shown as its ``limit``.
    is_limit: np.ndarray
    #: Whether the file says that the bin's fit failed.
    has_failed: np.ndarray
    energy_range: EnergyRange
    #: For energy fluxes in MeV cm-2 s-1, the photon index of each bin. Photon fluxes have None.
    photon_index: np.ndarray | None = None


def _nearest_range(ranges: dict[str, EnergyRange], wanted: EnergyRange) -> str:
    """The name of the range that has the largest share of its decades in common with ``wanted``."""

    def shared_over_spanned(name: str) -> float:
        """The decades that are in both ranges, over those that the two span together."""
        low, high = np.log([ranges[name], wanted]).T
        return float((high.min() - low.max()) / (high.max() - low.min()))

    return max(ranges, key=shared_over_spanned)


def is_fermipy(columns: CurveColumns) -> bool:
    """Whether the table is a light curve of Fermipy."""
    return columns.has("tmin", "tmax", "flux")


def _fermipy_analysis_threshold(
    columns: CurveColumns, fixed_ranges: dict[str, EnergyRange]
) -> float | None:
    """The energy in MeV at which the column "flux" begins; None if the table does not tell.

    ``fixed_ranges`` has the energies of columns such as "flux100", the flux above 100 MeV, by name
    and the lowest first. The result is interpolated between two of them, to where the flux above an
    energy equals the column "flux".
    """
    fluxes = np.array([columns.in_unit(name, PHOTON_FLUX_UNIT) for name in ("flux", *fixed_ranges)])
    fluxes = fluxes[:, np.all(fluxes > 0, axis=0)]
    if len(fixed_ranges) < 2 or not fluxes.size:
        return None
    log_ratio = np.median(np.log(fluxes[0] / fluxes[1:]), axis=1)
    if not (np.all(np.diff(log_ratio) > 0) and log_ratio[0] < 0 < log_ratio[-1]):
        return None
    log_threshold = np.log([energies.low for energies in fixed_ranges.values()])
    return float(np.exp(np.interp(0, log_ratio, log_threshold)))


def _fermipy_ranges(columns: CurveColumns) -> dict[str, EnergyRange]:
    """The energies of each column of fluxes, by its name, as far as the table tells them."""
    ranges = {
        f"flux{low}": EnergyRange(float(low), FERMIPY_TOP_MEV)
        for low in FERMIPY_THRESHOLDS_MEV
        if columns.has(f"flux{low}", f"flux{low}_err")
    }
    names = [flux + ending for flux in ("flux", *ranges) for ending in ("", "_err", "_ul95")]
    columns.check_units_are_clear(names, PHOTON_FLUX_UNIT)
    threshold = _fermipy_analysis_threshold(columns, ranges)
    if threshold is not None:
        ranges["flux"] = EnergyRange(threshold, FERMIPY_TOP_MEV)
    return ranges


def fermipy_bins(columns: CurveColumns, wanted: EnergyRange) -> Bins:
    """The result of Fermipy's ``lightcurve``, in its energies that are nearest to ``wanted``.

    Fluxes are in cm-2 s-1, and the limits are Fermipy's, at 95 %. A bin that has a limit is given
    as that alone, with a flux of NaN, if it is below 2 sigma or has no positive error.
    """
    ranges = _fermipy_ranges(columns)
    if not ranges:
        ranges = {"flux": wanted}
        warn(
            f"{columns.origin} has no column flux100, and does not state its energies; its flux is "
            f"taken to be in the tree's, {wanted.low:g} to {wanted.high:g} MeV"
        )
    name = _nearest_range(ranges, wanted)
    flux = columns.in_unit(name, PHOTON_FLUX_UNIT)
    error = columns.in_unit(f"{name}_err", PHOTON_FLUX_UNIT)
    limit = columns.in_unit(f"{name}_ul95", PHOTON_FLUX_UNIT)
    # A flux at its lower bound has an error that means nothing.
    is_faint = (columns.numbers("ts") < N_SIGMA_UL**2) | ~(error > 0)
    is_limit = is_faint & (limit > 0)
    columns.check_units_are_clear(("tmin", "tmax"), "s")
    return Bins(
        start=columns.mission_times("tmin"),
        stop=columns.mission_times("tmax"),
        flux=np.where(is_limit, np.nan, flux),
        error=error,
        limit=limit,
        is_limit=is_limit,
        has_failed=~columns.flags("fit_success", default=True),
        energy_range=ranges[name],
    )


def _monitored_ranges(columns: CurveColumns) -> dict[str, EnergyRange]:
    """The energies of each column such as FLUX_300_1000, by the end of its name, "300_1000"."""
    matches = (re.fullmatch(r"FLUX_((\d+)_(\d+))", name.upper()) for name in columns.names)
    return {match[1]: EnergyRange(float(match[2]), float(match[3])) for match in matches if match}


def is_monitored(columns: CurveColumns) -> bool:
    """Whether the table is from the LAT's list of monitored sources."""
    return columns.has("START", "STOP") and bool(_monitored_ranges(columns))


def _rows_of_source(columns: CurveColumns, position: Point | None) -> np.ndarray:
    """The rows of the source that is nearest to ``position``, since a file may hold many.

    The result is their indices. It warns if even that source is far away.
    """
    every_row = np.arange(len(columns))
    if not (columns.has("NAME", "RA", "DEC") and len(columns)):
        return every_row
    names = np.array(columns.words("NAME"))
    if position is None:
        if np.unique(names).size > 1:
            raise ValueError(f"{columns.origin} has several sources, and the tree has no position")
        return every_row
    distance = position.separation(columns.in_unit("RA", "deg"), columns.in_unit("DEC", "deg"))
    nearest = np.nanargmin(distance)
    if distance[nearest] > FARTHEST_SOURCE_DEG:
        warn(
            f"{columns.origin} is of {names[nearest]}, {distance[nearest]:.3g} deg from the "
            "tree's position"
        )
    return every_row[names == names[nearest]]


def _is_of_shorter_binning(start: np.ndarray, stop: np.ndarray, origin: str) -> np.ndarray:
    """A mask of the bins to keep: all, or the shorter if the same times come in two lengths.

    Such a file has both days and weeks, and a warning names it by ``origin``.
    """
    length = stop - start
    is_long = length > 2 * length.min(initial=np.inf)
    if not np.isin(start[is_long], start[~is_long]).any():
        return np.ones(start.size, bool)
    warn(f"{origin} covers the same times with bins of two lengths; the shorter are used")
    return ~is_long


def monitored_bins(columns: CurveColumns, wanted: EnergyRange, position: Point | None) -> Bins:
    """The light curve of a monitored source, in its energies that are nearest to ``wanted``.

    Fluxes are in cm-2 s-1. A bin that the file marks as an upper limit has its value as ``limit``,
    and a flux of NaN. Of several sources in the file, the one nearest to the tree's sky
    ``position`` is taken; and of daily and weekly bins, the daily.
    """
    ranges = _monitored_ranges(columns)
    band = _nearest_range(ranges, wanted)
    columns.check_units_are_clear((f"FLUX_{band}", f"ERROR_{band}"), PHOTON_FLUX_UNIT)
    columns.check_units_are_clear(("START", "STOP"), "s")
    start = columns.mission_times("START")
    stop = columns.mission_times("STOP")
    rows = _rows_of_source(columns, position)
    rows = rows[_is_of_shorter_binning(start[rows], stop[rows], columns.origin)]
    flux = columns.in_unit(f"FLUX_{band}", PHOTON_FLUX_UNIT)[rows]
    is_limit = columns.flags(f"UL_{band}", default=False)[rows]
    return Bins(
        start=start[rows],
        stop=stop[rows],
        flux=np.where(is_limit, np.nan, flux),
        error=columns.in_unit(f"ERROR_{band}", PHOTON_FLUX_UNIT)[rows],
        limit=np.where(is_limit, flux, np.nan),
        is_limit=is_limit,
        has_failed=flux < 0,  # A failed fit has a flux of -1.
        energy_range=ranges[band],
    )


def _repository_flux_name(columns: CurveColumns, kind: str) -> str | None:
    """The name of the column of "Photon" or "Energy" flux; None if the table has none."""
    names = (f"{kind} Flux [{REPOSITORY_RANGE_TEXT}]", f"{kind} Flux")
    return next((name for name in names if columns.has(name)), None)


def is_repository(columns: CurveColumns) -> bool:
    """Whether the table is from the Light Curve Repository."""
    return any(_repository_flux_name(columns, kind) for kind in ("Photon", "Energy"))


def _repository_edges(columns: CurveColumns) -> tuple[np.ndarray, np.ndarray]:
    """The start and the stop of each bin in MET seconds, from its middle.

    Bins are of one length, and some may be missing.
    """
    middle = columns.mission_times("MET")
    spacing = np.diff(np.unique(middle))
    if not spacing.size:
        raise ValueError(f"{columns.origin} needs two rows or more, to tell the length of its bins")
    length = spacing.min()
    if np.abs(spacing / length - np.rint(spacing / length)).max() > 0.01:
        warn(
            f"the MET of {columns.origin} is not evenly spaced, and may have been rounded; "
            f"its bins are taken to last {length:.0f} s"
        )
    return middle - length / 2, middle + length / 2


def repository_bins(columns: CurveColumns) -> Bins:
    """The bins of a CSV file of the Light Curve Repository, of photon flux or else energy flux.

    A photon flux is in cm-2 s-1. An energy flux is in MeV cm-2 s-1, and comes with each bin's
    ``photon_index``. A bin that the file gives as an upper limit has a flux of NaN.
    """
    is_photon_flux = _repository_flux_name(columns, "Photon") is not None
    kind = "Photon" if is_photon_flux else "Energy"
    unit = PHOTON_FLUX_UNIT if is_photon_flux else ENERGY_FLUX_UNIT
    flux_name = _repository_flux_name(columns, kind)
    assert flux_name is not None, "is_repository has found one of the two"
    error_name = f"{kind} Flux Error"

    # In a heading with no unit, the last bracket is that of the energies.
    has_unit = name_key(columns.stated_unit(flux_name)) != name_key(REPOSITORY_RANGE_TEXT)
    flux_factor = columns.factor(flux_name, unit) if has_unit else 1.0
    error_factor = flux_factor
    if columns.stated_unit(error_name):
        error_factor = columns.factor(error_name, unit)
    flux = flux_factor * columns.numbers(flux_name, strip="< ")
    error = error_factor * columns.numbers(error_name)

    # A flux with no error is an upper limit, whether or not it is marked with "<".
    is_marked = np.array(["<" in cell for cell in columns.words(flux_name)], bool)
    is_limit = np.isnan(error) | is_marked
    start, stop = _repository_edges(columns)
    return Bins(
        start=start,
        stop=stop,
        flux=np.where(is_limit, np.nan, flux),
        error=error,
        limit=np.where(is_limit, flux, np.nan),
        is_limit=is_limit,
        has_failed=np.abs(columns.numbers("MINUIT Return Code")) > 0,
        energy_range=REPOSITORY_RANGE,
        photon_index=None if is_photon_flux else np.abs(columns.numbers("Photon Index")),
    )
