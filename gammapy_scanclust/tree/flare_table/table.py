"""The flare table: a row for each peak."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table

from ...notes import warn
from ...utils.checks import checked_seed
from ...utils.parallel import with_progress
from ..columns import masked, table_with_descriptions
from ..data import TreeData
from ..light_curves.unbinned import branches, quiet_level
from .cautions import caution_column
from .errors import simulated_errors
from .fluence import fluence
from .measuring import MIN_PHOTONS, measure
from .printing import FlareTable
from .shapes import Shape, shape_named
from .significance import flare_sigma, sigma_against_mean
from .stretches import effective_counts, flare_edges, fluxes_of, rows_of

# A flare is flagged if its fluence leaves out more than this share of its duration.
MAX_UNOBSERVED = 0.05

DESCRIPTIONS = {
    "id": "id of the flare's peak in the table of the tree",
    "time_peak": "Time of the peak: the middle of the flare's top cluster, or of its events",
    "time_peak_err": "Error of time_peak (68 %); half the peak cluster's length if no fit holds",
    "time_min": "Start of the flare, at about a tenth of its height above the quiet level",
    "time_max": "Stop of the flare, at about a tenth of its height above the quiet level",
    "counts": "Number of events from time_min to time_max, background included",
    "peak_flux": "Flux at the top, quiet level included, less any known background",
    "peak_flux_err": "Error of peak_flux (68 %), from simulations; from counts if no fit holds",
    "peak_rate": "Count rate at the top, quiet level included, less any known background",
    "peak_rate_err": "Error of peak_rate (68 %), from simulations; from counts if no fit holds",
    "peak_relative_flux": "Count rate at the peak, over the mean rate",
    "peak_relative_flux_err": "68 % error of peak_relative_flux",
    "caution": "What else could have made this flare: sun, moon or systematic; or nothing",
    "fwhm": "Full width at half of the flare's height above the quiet level",
    "fwhm_err": "Error of fwhm (68 %), from simulations",
    "fluence": "Flux or rate above the quiet level, integrated over the flare's observed time",
    "fluence_err": "Error of fluence, from the counts, quiet level, background and short gaps",
    "unobserved": "Time that fluence leaves out, because it lies in long gaps of the exposure",
    "sigma": "Significance of the flare after trials, against the cluster that it grows from",
    "sigma_mean": "Significance of the flare after trials, against the mean of the whole period",
    "waiting_time": "Time since the previous peak; masked for the first",
    "is_deep": "Whether the flare was found by deep=True, the search between the peaks",
    "flag": (
        "ok; or why fwhm is masked: few_photons, few_field events, gaps in the exposure, blended "
        "with another flare, or unconstrained by the photons; or structured, if a spike rises "
        "above the top; restless, if the flux varies around the flare and a spike may hide in it; "
        "differs, if fwhm_fit is over a factor 2 off; or partial, if fluence leaves out over 5 % "
        "of its time"
    ),
    "fwhm_fit": "The FWHM that fit_flares finds, if it differs from fwhm by over a factor 2",
}


def check_n_sim(n_sim: Any) -> None:
    if not isinstance(n_sim, int | np.integer) or not (n_sim == 0 or n_sim >= 10):
        raise ValueError(f"n_sim must be 0, or an integer of at least 10, not {n_sim!r}")


class Tops(NamedTuple):
    """For each flare, the flux at its top, its FWHM in seconds, and its flag.

    ``errors`` has a row for each, with those of the peak time, of that flux and of the FWHM.
    """

    flux: np.ndarray
    fwhm: np.ndarray
    errors: np.ndarray
    flags: np.ndarray


def measured_tops(tree: TreeData, n_sim: int, seed: int, shape: Shape, progress: bool) -> Tops:
    """From the pyramids. Where none holds, the top cluster's own flux and half length stand."""
    quiet, rows, measured = quiet_level(tree), rows_of(tree), measure(tree)
    flux, flux_err = fluxes_of(tree, [row.top for row in rows])
    fwhm, flags = np.full(len(rows), np.nan), np.array([m.flag for m in measured], "U13")
    errors = np.column_stack([[row.top.duration / 2 for row in rows], flux_err, fwhm])
    for i, found in enumerate(with_progress(measured, "errors" if progress else "")):
        if found.pyramid is None:
            continue
        tree.in_time().warn_if_inexact(found.pyramid.start, found.pyramid.stop, "a flare")
        if not found.has_width:
            continue
        simulated = np.full(3, np.nan)
        if n_sim:
            rng = np.random.default_rng([seed, i])
            simulated = simulated_errors(tree, found, quiet, shape, n_sim, rng)
        if np.isinf(simulated).any():
            is_faint = effective_counts(tree, rows[i].flare) < 10 * MIN_PHOTONS
            flags[i] = "few_photons" if is_faint else "unconstrained"
        else:
            # Chance can put the top cluster a little above the pyramid.
            flux[i] = max(quiet + found.pyramid.height, flux[i])
            fwhm[i], errors[i] = found.pyramid.fwhm, simulated
    return Tops(flux, fwhm, errors, flags)


def _differing_fits(tree: TreeData, fwhm: np.ndarray) -> np.ndarray:
    """The fitted FWHM in seconds where it contradicts ``fwhm``, and NaN elsewhere."""
    if np.isnan(fwhm).all():
        return fwhm
    from ..flare_fit.agreement import default_widths, widths_differ  # iminuit is slow to import.

    fitted = default_widths(tree)
    return np.where(widths_differ(fwhm, fitted), fitted, np.nan)


def flare_table(
    tree: TreeData, n_sim: int, seed: int, shape_name: str, progress: bool = False
) -> Table:
    shape = shape_named(shape_name)
    check_n_sim(n_sim)
    checked_seed(seed)
    if n_sim == 0 and (seed != 0 or shape_name != "pulse"):
        warn("seed and shape are those of the simulations, so they have no effect with n_sim=0")
    timeline, clusters, peaks = tree.in_time(), tree.clusters, tree.peak_ids
    quiet, rows, (start, stop) = quiet_level(tree), rows_of(tree), flare_edges(tree)
    peak_time = np.array([found.peak_time for found in measure(tree)])
    peak_flux, fwhm, errors, flags = measured_tops(tree, n_sim, seed, shape, progress)
    fluences = [fluence(tree, row.flare) for row in rows]
    integral, integral_err, unobserved = np.reshape(fluences, (-1, 3)).T
    fitted = _differing_fits(tree, fwhm)
    flags[np.isfinite(fitted)] = "differs"
    flags[(flags == "ok") & (unobserved > MAX_UNOBSERVED * (stop - start))] = "partial"

    name, unit, days = timeline.quantity, timeline.unit**-1, u.s.to(u.day)
    columns = {
        "id": peaks,
        "time_peak": timeline.clock.time(peak_time),
        "time_peak_err": masked(errors[:, 0] * days, u.day),
        "time_min": timeline.clock.time(start),
        "time_max": timeline.clock.time(stop),
        "counts": np.array([row.flare.counts for row in rows], int),
        f"peak_{name}": peak_flux * unit,
        f"peak_{name}_err": masked(errors[:, 1], unit),
        "fwhm": masked(fwhm * days, u.day),
        "fwhm_err": masked(errors[:, 2] * days, u.day),
        "fluence": integral * (unit * u.s),
        "fluence_err": integral_err * (unit * u.s),
        "sigma": np.array([flare_sigma(tree, branch) for branch in branches(tree)], float),
        "sigma_mean": np.array([sigma_against_mean(tree, b) for b in branches(tree)], float),
        "waiting_time": masked(np.diff(peak_time, prepend=np.nan) * days, u.day),
        "is_deep": clusters["is_deep"][peaks],
        "flag": flags,
        "unobserved": unobserved * days * u.day,
        "caution": caution_column(tree),
        "fwhm_fit": masked(fitted * days, u.day),
    }
    meta = tree.provenance
    meta |= {f"quiet_{name}": quiet, "n_sim": int(n_sim), "seed": seed, "shape": shape_name}
    return table_with_descriptions(columns, DESCRIPTIONS, meta, FlareTable)
