"""The bins of a Gammapy light curve, with its bands of energy added up.

``points`` is a `gammapy.estimators.FluxPoints` with axes of time and energy. It holds each flux as
a *norm*: the flux over the *reference flux* of its band. Fluxes here are in cm-2 s-1.
"""

from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from ...io.fits import is_fits
from ...notes import warn
from ..data import TreeData
from ..exports.objects import spectral_model_of
from .binned_formats import PHOTON_FLUX_UNIT, Bins, EnergyRange


def _reference_flux(points: Any, tree: TreeData) -> np.ndarray:
    """The flux in cm-2 s-1 that a norm of 1 stands for, in each band of the flux ``points``.

    If Gammapy has lost their spectrum in reading them, the ``tree``'s is used, with a warning.
    """
    model = points.reference_spectral_model
    if "TemplateSpectralModel" not in model.tag or model.energy.size > 1:
        return points.flux_ref.to_value(PHOTON_FLUX_UNIT).ravel()
    warn(
        "Gammapy reads a likelihood light curve of one energy bin as a flat spectrum, which makes "
        "its flux wrong. It is redone from dnde with the tree's spectral model; give the file's "
        "path to use the flux as written"
    )
    tree_model = spectral_model_of(tree)
    axis = points.geom.axes["energy"]
    flux = tree_model.integral(*axis.bounds) * model(axis.center) / tree_model(axis.center)
    return flux.to_value(PHOTON_FLUX_UNIT).ravel()


def _by_time_and_band(points: Any, values: Any) -> np.ndarray:
    """The ``values`` of a map of ``points``: a row for each time, and a column for each band."""
    data = np.asarray(values)[..., 0, 0]
    return data if points.geom.axes.names[0] == "energy" else data.T


def _band_fluxes(points: Any, name: str, reference_flux: np.ndarray) -> np.ndarray:
    """The map ``name``, such as "norm_err", as fluxes by time and band; NaN if there is none."""
    axes = points.geom.axes
    if name not in points.available_quantities:
        return np.full((axes["time"].nbin, axes["energy"].nbin), np.nan)
    return reference_flux * _by_time_and_band(points, getattr(points, name).quantity.to_value(""))


def flux_point_bins(points: Any, tree: TreeData, reference_flux: np.ndarray | None = None) -> Bins:
    """The bins of Gammapy's flux ``points``, in seconds on the tree's clock.

    ``reference_flux`` is the flux in cm-2 s-1 of a norm of 1 in each band, if their file states it.

    The bands are summed. Where some were not observed, the rest are scaled up to the whole range.

    Errors are added in quadrature. Upper limits are simply added, at whatever confidence level the
    points have.
    """
    axes = points.geom.axes
    available = points.available_quantities
    if sorted(axes.names) != ["energy", "time"]:
        raise ValueError(f"the flux points need a time and an energy axis, not {axes.names}")
    if reference_flux is None:
        reference_flux = _reference_flux(points, tree)
    error_name = "norm_err" if "norm_err" in available else "norm_errp"
    flux = _band_fluxes(points, "norm", reference_flux)
    error = _band_fluxes(points, error_name, reference_flux)
    limit = _band_fluxes(points, "norm_ul", reference_flux)

    # A band below a run's threshold was not observed, and the others then stand for the whole.
    is_observed = np.isfinite(flux) | np.isfinite(limit)
    observed_share = is_observed @ reference_flux / reference_flux.sum()
    observed_share[~is_observed.any(axis=1)] = np.nan

    def holds_in_all_bands(flags: Any) -> np.ndarray:
        """For each time, whether the map ``flags`` is true in every band that was observed."""
        is_set = _by_time_and_band(points, flags.data).astype(bool)
        return np.asarray(is_set.all(axis=1, where=is_observed))

    is_limit = np.zeros(axes["time"].nbin, bool)
    # With neither of these, Gammapy calls every point a limit that has one beside its flux.
    if "is_ul" in available or points.has_any_ts:
        is_limit = holds_in_all_bands(points.is_ul)
    has_failed = np.zeros(axes["time"].nbin, bool)
    if "success" in available:
        has_failed = ~holds_in_all_bands(points.success)

    clock = tree.in_time().clock
    return Bins(
        start=clock.seconds(axes["time"].time_min),
        stop=clock.seconds(axes["time"].time_max),
        flux=flux.sum(axis=1, where=is_observed) / observed_share,
        error=np.sqrt(np.sum(error**2, axis=1, where=is_observed)) / observed_share,
        limit=limit.sum(axis=1, where=is_observed) / observed_share,
        is_limit=is_limit,
        has_failed=has_failed,
        energy_range=EnergyRange(*axes["energy"].bounds.to_value("MeV")),
    )


def is_flux_point_table(table: Table) -> bool:
    """Whether the table has any of the columns that place Gammapy's flux points."""
    return bool({"time_min", "time_max", "e_min", "e_max"} & set(table.colnames))


def _check_time_unit(table: Table, path: Path) -> None:
    """Refuse times whose column states another unit than the one that Gammapy will assume."""
    assumed = u.Unit(table.meta.get("TIMEUNIT", "d"))
    for name in ("time_min", "time_max"):
        stated = getattr(table[name], "unit", None)
        if stated is not None and stated != assumed:
            raise ValueError(
                f"{path}: column {name} is in {stated}, but Gammapy reads it in {assumed}, by the "
                "keyword TIMEUNIT; make the two agree"
            )


def flux_point_bins_of_file(path: Path, table: Table, tree: TreeData) -> Bins:
    """The bins of the Gammapy light curve at ``path``, whose ``table`` has been read already."""
    from gammapy.estimators import FluxPoints

    _check_time_unit(table, path)
    reference_flux = None
    if is_fits(path) and "ref_flux" in table.colnames:
        reference_flux = np.ravel(table["ref_flux"].quantity[0].to_value(PHOTON_FLUX_UNIT))
    return flux_point_bins(FluxPoints.read(path, format="lightcurve"), tree, reference_flux)
