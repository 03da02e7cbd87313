"""Another program's binned light curve, on a tree's clock and in its energy range."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy.special import exprel

from ...exposure.intervals import Intervals
from ...io.errors import naming_in_errors
from ...io.fits import is_fits
from ...io.paths import existing_file
from ...io.tables import read_any_table
from ...io.text.table import TextTable
from ...notes import warn
from ..data import TreeData
from ..exports.objects import spectral_model_of
from . import binned_formats
from .binned_formats import Bins, EnergyRange

# A flux is converted with a spectrum that is only assumed. This is the standard deviation of the
# photon indices in 4LAC-DR3, the LAT's catalogue of active galaxies.
INDEX_DOUBT = 0.3
KINDS = (
    "Gammapy's flux points, a light curve of Fermipy, a CSV file of the LAT Light Curve "
    "Repository, or the FITS file of one of the LAT's monitored sources"
)


class Curve(NamedTuple):
    """Sound bins in seconds on a tree's clock, with photon fluxes in the tree's energy range.

    A bin with only an upper limit has half of that as its ``flux``, and as its ``error``.
    """

    start: np.ndarray
    stop: np.ndarray
    flux: np.ndarray
    error: np.ndarray
    #: The upper limit of a bin that is to be shown as one; otherwise NaN.
    limit: np.ndarray
    #: Whether that limit is all that is known of the bin.
    is_only_limit: np.ndarray
    #: The bins that were left out, since their fit failed.
    failed: Intervals
    #: The factor by which the fluxes may be too low, for having been converted. It is at least 1.
    conversion_doubt: float


def _energy_range(tree: TreeData) -> EnergyRange:
    if not tree.record.energy_range_mev or tree.in_time().quantity != "flux":
        raise ValueError("this tree has rates or relative fluxes, and the light curve has fluxes")
    low, high = tree.record.energy_range_mev
    return low, high


def _power_law_integral(index: Any, energy_range: EnergyRange) -> np.ndarray:
    """The integral of E ** -index, which this form gives for an index of 1 too."""
    low, width = energy_range[0], np.log(energy_range[1] / energy_range[0])
    return low ** (1.0 - index) * width * exprel((1.0 - index) * width)


def _mean_energy(bins: Bins, index: np.ndarray, tree: TreeData) -> np.ndarray:
    """In MeV, for each bin's own index. An upper limit has none, and takes the usual one."""
    if np.isnan(index).all():
        model, edges = spectral_model_of(tree), bins.energy_range * u.MeV
        return (model.energy_flux(*edges) / model.integral(*edges)).to_value("MeV")
    index = np.where(np.isnan(index), np.nanmedian(index), index)
    energy, photons = (_power_law_integral(i, bins.energy_range) for i in (index - 1, index))
    return energy / photons


def _conversion(bins: Bins, tree: TreeData) -> np.ndarray:
    """The factor from each bin's value to a photon flux in the tree's energy range."""
    own, factor = _energy_range(tree), np.ones(bins.start.size)
    if bins.photon_index is not None:
        factor /= _mean_energy(bins, np.where(bins.has_failed, np.nan, bins.photon_index), tree)
    if not np.allclose(own, bins.energy_range, rtol=1e-3):
        model = spectral_model_of(tree)
        wanted, given = (model.integral(*(edges * u.MeV)) for edges in (own, bins.energy_range))
        factor *= (wanted / given).to_value("")
    return factor


def _conversion_doubt(bins: Bins, tree: TreeData) -> float:
    """By how much `_conversion` would rise for a power law that is `INDEX_DOUBT` off 2."""
    index = 2 + INDEX_DOUBT * np.array([0, -1, 1])
    given = _power_law_integral(
        index if bins.photon_index is None else index - 1, bins.energy_range
    )
    factor = _power_law_integral(index, _energy_range(tree)) / given
    return float(factor.max() / factor[0])


def _in_order(bins: Bins, origin: str) -> np.ndarray:
    """The rows by time. A row that is repeated counts once."""
    if not np.all(bins.stop > bins.start):
        raise ValueError(f"{origin} has a bin that does not stop after it starts")
    values = np.nan_to_num(np.column_stack([bins.start, bins.stop, bins.flux, bins.limit]))
    rows = np.unique(values, axis=0, return_index=True)[1]
    start, stop = bins.start[rows], bins.stop[rows]
    if np.any(stop[:-1] - start[1:] > 0.01 * (stop - start)[1:]):
        warn(f"bins of {origin} overlap, so that their errors are not independent")
    return rows


def _say_what_failed(tree: TreeData, bins: Bins, failed: np.ndarray, origin: str) -> None:
    timeline = tree.in_time()
    in_period = (bins.stop > timeline.start) & (bins.start < timeline.stop)
    if (failed := failed & in_period).any():
        dates = np.sort(timeline.clock.time((bins.start + bins.stop)[failed] / 2).mjd)
        listed = ", ".join(f"{date:.2f}" for date in dates[:5]) + (
            ", ..." if dates.size > 5 else ""
        )
        warn(
            f"{failed.sum()} of the {in_period.sum()} bins of {origin} in the tree's period "
            f"are left out, since their fit failed or gave no flux (MJD {listed})"
        )


def _sound_curve(bins: Bins, tree: TreeData, origin: str) -> Curve:
    is_measured = np.isfinite(bins.flux) & np.isfinite(bins.error) & (bins.error > 0)
    has_limit = np.isfinite(bins.limit) & (bins.limit > 0)
    failed = bins.has_failed | ~(is_measured | has_limit)
    _say_what_failed(tree, bins, failed, origin)
    factor, rows = _conversion(bins, tree), _in_order(bins, origin)
    flux = factor * np.where(is_measured, bins.flux, bins.limit / 2)
    error = factor * np.where(is_measured, bins.error, bins.limit / 2)
    limit = factor * np.where(has_limit & (bins.is_limit | ~is_measured), bins.limit, np.nan)
    sound = rows[~failed[rows]]
    return Curve(
        bins.start[sound],
        bins.stop[sound],
        flux[sound],
        error[sound],
        limit[sound],
        ~is_measured[sound],
        (bins.start[failed], bins.stop[failed]),
        _conversion_doubt(bins, tree),
    )


def _reference_flux(points: Any, tree: TreeData) -> np.ndarray:
    """The flux in each energy bin for a norm of 1."""
    model = points.reference_spectral_model
    if "TemplateSpectralModel" not in model.tag or model.energy.size > 1:
        return points.flux_ref.to_value("cm-2 s-1").ravel()
    warn(
        "Gammapy reads a likelihood light curve of one energy bin as a flat spectrum, which makes "
        "its flux wrong. It is redone from dnde with the tree's spectral model; give the file's "
        "path to use the flux as written"
    )
    own, axis = spectral_model_of(tree), points.geom.axes["energy"]
    flux = own.integral(*axis.bounds) * model(axis.center) / own(axis.center)
    return flux.to_value("cm-2 s-1").ravel()


def _flux_point_bins(points: Any, tree: TreeData, reference: np.ndarray | None = None) -> Bins:
    """``reference`` is the flux for a norm of 1, where the file is known to state it."""
    axes, known = points.geom.axes, points.available_quantities
    if sorted(axes.names) != ["energy", "time"]:
        raise ValueError(f"the flux points need a time and an energy axis, not {axes.names}")
    reference = _reference_flux(points, tree) if reference is None else reference

    def by_time(values: Any) -> np.ndarray:
        """A row for each time, and a column for each band."""
        data = np.asarray(values)[..., 0, 0]
        return data if axes.names[0] == "energy" else data.T

    def fluxes(name: str) -> np.ndarray:
        if name not in known:
            return np.full((axes["time"].nbin, axes["energy"].nbin), np.nan)
        return reference * by_time(getattr(points, name).quantity.to_value(""))

    flux, limit = fluxes("norm"), fluxes("norm_ul")
    error = fluxes("norm_err" if "norm_err" in known else "norm_errp")
    # A band below a run's threshold was not observed, and the others then stand for the whole.
    seen = np.isfinite(flux) | np.isfinite(limit)
    share = np.where(seen.any(axis=1), seen @ reference / reference.sum(), np.nan)
    is_limit, has_failed = np.zeros((2, axes["time"].nbin), bool)
    # With neither of these, Gammapy calls every point a limit that has one beside its flux.
    if "is_ul" in known or points.has_any_ts:
        is_limit = by_time(points.is_ul.data).astype(bool).all(axis=1, where=seen)
    if "success" in known:
        has_failed = ~by_time(points.success.data).astype(bool).all(axis=1, where=seen)
    low, high = axes["energy"].bounds.to_value("MeV")
    return Bins(
        tree.in_time().clock.seconds(axes["time"].time_min),
        tree.in_time().clock.seconds(axes["time"].time_max),
        flux.sum(axis=1, where=seen) / share,
        np.sqrt(np.sum(error**2, axis=1, where=seen)) / share,
        limit.sum(axis=1, where=seen) / share,
        is_limit,
        has_failed,
        (low, high),
    )


def _lat_bins(table: Table | TextTable, tree: TreeData, origin: str) -> Bins | None:
    """The bins of a table in any of the LAT's formats; None if it is in none."""
    # The instruments import Gammapy, which takes seconds that a plot of `scan` need not wait.
    from ...instruments.lat.photons import MET

    if isinstance(table, TextTable):
        bins = binned_formats.repository_bins(table)
    elif binned_formats.is_fermipy(table):
        bins = binned_formats.fermipy_bins(table, _energy_range(tree), origin)
    elif binned_formats.is_monitored(table):
        position = tree.record.position
        bins = binned_formats.monitored_bins(table, _energy_range(tree), position, origin)
    else:
        return None
    offset = MET.offset_from(tree.in_time().clock)
    return bins._replace(start=bins.start + offset, stop=bins.stop + offset)


def _bins_of_file(path: Path, tree: TreeData) -> Bins:
    from gammapy.estimators import FluxPoints

    if path.suffix.lower() == ".npy":
        raise ValueError(
            f"{path} is not read, since opening it could run code; give the FITS file that "
            "Fermipy writes beside it"
        )
    with naming_in_errors(path, "cannot be read as a light curve"):
        table: Any = read_any_table(path)
        if (bins := _lat_bins(table, tree, path.name)) is not None:
            return bins
        if not {"time_min", "time_max", "e_min", "e_max"} & set(table.colnames):
            raise ValueError(f"{path} is not a light curve that is read. Those are {KINDS}")
        reference = None
        if is_fits(path) and "ref_flux" in table.colnames:
            reference = np.ravel(table["ref_flux"].quantity[0].to_value("cm-2 s-1"))
        return _flux_point_bins(FluxPoints.read(path, format="lightcurve"), tree, reference)


def as_curve(light_curve: Any, tree: TreeData) -> Curve:
    """From any of the `KINDS`: a path, flux points, or the table or dict of Fermipy."""
    from gammapy.estimators import FluxPoints

    if isinstance(light_curve, Curve):
        return light_curve
    if isinstance(light_curve, str | Path):
        path = existing_file(light_curve)
        _energy_range(tree)
        return _sound_curve(_bins_of_file(path, tree), tree, path.name)
    origin, bins = "the light curve", None
    if isinstance(light_curve, Mapping):
        arrays = {name: values for name, values in light_curve.items() if np.ndim(values) == 1}
        light_curve = Table(arrays)
    if isinstance(light_curve, Table):
        bins = _lat_bins(light_curve, tree, origin)
    elif isinstance(light_curve, FluxPoints):
        bins = _flux_point_bins(light_curve, tree)
    if bins is None:
        raise TypeError(f"light_curve must be FluxPoints, or the path of one of these: {KINDS}")
    return _sound_curve(bins, tree, origin)
