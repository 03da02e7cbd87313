"""The flare table: a row for each peak."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from ...core.pyramid import LONG
from ...utils.checks import checked_seed
from ...utils.parallel import with_progress
from ..columns import masked, table_with_descriptions
from ..data import TreeData
from ..light_curve import branches, flare_clusters, quiet_level
from .cautions import caution_column
from .errors import Measurement, simulated_errors
from .fluence import LONGEST_BRIDGE, fluence
from .printing import FlareTable
from .pyramid import Events, Pyramid, fit_pyramid
from .shapes import shape_named
from .significance import flare_sigma, sigma_against_mean

MIN_PHOTONS = 15
# The FWHM is masked if one gap within the flare is longer than this share of it.
MAX_GAP = 0.5
# A flare that lasts fewer bins of the exposure than this, about two FWHM, shows no shape.
LEAST_BINS = 8
# A flare is flagged if its fluence leaves out more than this share of its duration.
MAX_UNOBSERVED = 0.05

DESCRIPTIONS = {
    "id": "id of the flare's peak in the table of the tree",
    "time_peak": "Time of the peak: the middle of the innermost cluster, or of its events",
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
        "ok; or why fwhm is masked: few_photons, few_field events, gaps in the exposure, or "
        "blended with another flare; or partial, if fluence leaves out over 5 % of its time"
    ),
}


def watched_for_gaps(pyramid: Pyramid) -> tuple[float, float]:
    """A flare that the exposure cuts short looks complete, so gaps just beside it count too."""
    margin = 0.1 * pyramid.fwhm
    return pyramid.start - margin, pyramid.stop + margin


def _peak_time(tree: TreeData, peak: Any) -> float:
    """The middle of a peak, unless that reaches over a long gap to photons of another night."""
    start, stop = tree.clusters["time_min"][peak], tree.clusters["time_max"][peak]
    if tree.in_time().gaps(max((stop - start) / 3, LONGEST_BRIDGE), (start, stop))[0].size:
        return float(np.median(tree.events["time"][tree.event_slice(peak)]))
    return (start + stop) / 2


def _flag(pyramid: Pyramid | None, tree: TreeData, flare: int, peak: int) -> str:
    timeline, counts = tree.in_time(), tree.effective_counts[flare]
    if pyramid is None:
        # No pyramid is fitted to a flare whose FWHM is under four bins of the exposure.
        duration = tree.clusters["time_max"][flare] - tree.clusters["time_min"][flare]
        shapeless = "gaps" if duration < LEAST_BINS * timeline.resolution else "blended"
        return "few_photons" if counts < 3 * MIN_PHOTONS else shapeless
    within = np.ptp(np.searchsorted(tree.events["time"], [pyramid.start, pyramid.stop]))
    if tree.photometer.effective_counts(pyramid.start, pyramid.stop, within) < LONG * MIN_PHOTONS:
        return "few_photons"
    low, high = watched_for_gaps(pyramid)
    cut_short = low < timeline.start or high > timeline.stop
    low, high = (
        min(low, tree.clusters["time_min"][peak]),
        max(high, tree.clusters["time_max"][peak]),
    )
    long_gaps = timeline.gaps(MAX_GAP * pyramid.fwhm, (low, high))[0]
    return "gaps" if cut_short or long_gaps.size else "ok"


def _outruns_the_field(tree: TreeData, flare: int) -> bool:
    """Whether the clock's noise exceeds the flare's own, so that a fit would follow that noise."""
    span = (tree.clusters[name][flare : flare + 1] for name in ("time_min", "time_max"))
    return bool(tree.photometer.clock_variance(*span)[0] * tree.effective_counts[flare] > 1)


def measure(tree: TreeData, quiet: float, flares: np.ndarray) -> list[Measurement]:
    """Fit each peak, with the events up to half way to the neighbouring ``flares``."""
    timeline, clusters, time = tree.in_time(), tree.clusters, tree.events["time"]
    between = (clusters["time_max"][flares[:-1]] + clusters["time_min"][flares[1:]]) / 2
    edges = [timeline.start, *between, timeline.stop]
    own_flux = tree.table[tree.photometer.net_column].value
    result, errors = [], tree.counted_fluxes[1]

    def above_quiet(start: np.ndarray, stop: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return tree.photometer.net_flux(start, stop, counts) - quiet

    for i, peak in enumerate(np.flatnonzero(clusters["is_peak"]).tolist()):
        limits = edges[i], edges[i + 1]
        begin, end = np.searchsorted(time, limits[0]), np.searchsorted(time, limits[1], "right")
        span = tree.event_slice(peak)
        own = slice(max(span.start - begin, 0), min(span.stop, end) - begin)
        weights = np.ones(end - begin) if tree.weights is None else tree.weights[begin:end]
        own_time = time[begin:end]
        events = Events(
            own_time, timeline.domain.at(own_time), np.append(0.0, weights.cumsum()), limits
        )
        pyramid = fit_pyramid(events, own, above_quiet, errors[peak], timeline.resolution)
        flag = _flag(pyramid, tree, flares[i], peak)
        if pyramid:
            timeline.warn_if_inexact(pyramid.start, pyramid.stop, "a flare")
            # A top below the peak cluster is that of a longer outburst on which the peak stands.
            if flag == "ok" and quiet + pyramid.height < own_flux[peak]:
                flag = "blended"
        if flag == "ok" and _outruns_the_field(tree, flares[i]):
            flag = "few_field"
        result.append(Measurement(pyramid, flag, _peak_time(tree, peak), limits))
    return result


def check_n_sim(n_sim: Any) -> None:
    if not isinstance(n_sim, int | np.integer) or not (n_sim == 0 or n_sim >= 10):
        raise ValueError(f"n_sim must be 0, or an integer of at least 10, not {n_sim!r}")


def flare_table(
    tree: TreeData, n_sim: int, seed: int, shape_name: str, progress: bool = False
) -> Table:
    shape = shape_named(shape_name)
    check_n_sim(n_sim)
    timeline, clusters = tree.in_time(), tree.clusters
    start, stop, counts = clusters["time_min"], clusters["time_max"], clusters["counts"]
    quiet = quiet_level(tree)
    peaks, flares = np.flatnonzero(clusters["is_peak"]), flare_clusters(tree, quiet)
    flux, flux_err = (tree.table[tree.photometer.net_column + end].value for end in ("", "_err"))
    peak_time = np.array([_peak_time(tree, peak) for peak in peaks])

    # Where no pyramid fits, the peak cluster's own flux and half length stand.
    peak_flux, fwhm = flux[peaks], np.full(peaks.size, np.nan)
    errors = np.column_stack([(stop - start)[peaks] / 2, flux_err[peaks], fwhm])
    measured = measure(tree, quiet, flares)
    flags = [found.flag for found in measured]
    for i, found in enumerate(with_progress(measured, "errors" * progress)):
        if found.pyramid is None or found.flag != "ok":
            continue
        simulated = np.full(3, np.nan)
        if n_sim:
            rng = np.random.default_rng([checked_seed(seed), i])
            simulated = simulated_errors(tree, found, quiet, shape, n_sim, rng)
        if np.isinf(simulated).any():
            flags[i] = (
                "few_photons" if tree.effective_counts[flares[i]] < 10 * MIN_PHOTONS else "blended"
            )
        else:
            peak_flux[i], fwhm[i], errors[i] = (
                quiet + found.pyramid.height,
                found.pyramid.fwhm,
                simulated,
            )

    fluences = [fluence(tree, flare) for flare in flares]
    integral, integral_err, unobserved = np.reshape(fluences, (-1, 3)).T
    partial = unobserved > MAX_UNOBSERVED * (stop - start)[flares]
    flags = [
        "partial" if p and flag == "ok" else flag for p, flag in zip(partial, flags, strict=True)
    ]

    name, unit, days = timeline.quantity, timeline.unit**-1, u.s.to(u.day)
    columns = {
        "id": peaks,
        "time_peak": timeline.clock.time(peak_time),
        "time_peak_err": masked(errors[:, 0] * days, u.day),
        "time_min": timeline.clock.time(start[flares]),
        "time_max": timeline.clock.time(stop[flares]),
        "counts": counts[flares],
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
        "flag": np.array(flags, "U11"),
        "unobserved": unobserved * days * u.day,
        "caution": caution_column(tree),
    }
    meta = tree.provenance
    meta |= {f"quiet_{name}": quiet, "n_sim": int(n_sim), "seed": seed, "shape": shape_name}
    return table_with_descriptions(columns, DESCRIPTIONS, meta, FlareTable)
