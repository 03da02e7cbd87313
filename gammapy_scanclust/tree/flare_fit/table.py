"""The table of fits: a row for each peak."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from ...core.flare_likelihood import DECAY, HEIGHT, N_PARAMETERS, RISE
from ...exposure.timeline import Timeline
from ...utils.parallel import with_progress
from ..columns import masked, table_with_descriptions
from ..data import TreeData
from ..flare_table import table as flare_table
from ..flare_table.measuring import MAX_GAP
from ..flare_table.printing import FlareTable, quoted_index
from ..flare_table.stretches import with_flare_edges
from ..light_curves.unbinned import flare_clusters
from ..photometry.spectrum import INDEX_DESCRIPTIONS, index_columns
from .agreement import DEFAULT_PROFILE, assumed_indices, default_groups, rejects, widths_differ
from .errors import TIME_SCALES, UNKNOWN, Interval, intervals
from .groups import Group, fit_groups
from .profiles import Profile, profile_named

# A fit is flagged if a true model would fit as badly less often than this.
POOR_FIT = 0.003
# A side of a flare was seen if there is exposure for at least this share of the FWHM from the peak.
LEAST_SIDE = 0.2
RISING = ("rise_time", "doubling_time")
FROM_FLARE_TABLE = (
    "time_min",
    "time_max",
    "counts",
    "fluence",
    "fluence_err",
    "sigma",
    "sigma_mean",
    "is_deep",
)
QUANTITIES = {
    "time_peak": "Time at which the fitted flare is highest",
    "peak": "Fitted {} at the top, steady level included, less any known background",
    "rise_time": "Time in which the flare rises by a factor e; masked if only a limit is known",
    "decay_time": "Time in which the flare falls by a factor e; masked if only a limit is known",
    "fwhm": "Full width at half of the fitted height; masked if only a limit is known",
    "doubling_time": "ln 2 times rise_time; for a pulse, the time from half its height to the top",
    "asymmetry": "(decay - rise) / (decay + rise); for a pulse, the same of its half widths",
}
ENDINGS = {
    "_err": "Mean of the two errors of {}",
    "_errn": "Error of {} downwards (68 %), from the profile likelihood",
    "_errp": "Error of {} upwards (68 %), from the profile likelihood",
    "_ul": "Upper limit (2 sigma) on {}, if that may be too short to resolve",
    "_ll": "Lower limit (2 sigma) on {}, if the data set no upper one",
}
DESCRIPTIONS = {
    "chi2": "Goodness of the fit, in bins of equal expected counts; masked for few photons",
    "dof": "Degrees of freedom of chi2",
    "p_value": "Chance that the profile, if true, fits as badly as this",
    "flag": (
        "ok; or any of unresolved, if a time has a limit; poor_fit, if p_value is below 0.003 or "
        "the peak is not held in the flare; crowded, if it overlaps a flare of another group; "
        "gaps, if a side of it was not observed; differs, if fwhm_table is over a factor 2 off"
    ),
    "caution": (
        "What else could have made this flare: sun, moon or systematic; spectrum, if its index "
        "rejects assumed_index, so that its fluxes are biased; or nothing"
    ),
    "fwhm_table": "The FWHM that the flare table has, from a triangle",
    "assumed_index": "The index of the spectrum that the fluxes assume; masked if they need none",
    "group": "Number of the group of overlapping flares that were fitted together",
    "fit_min": "Start of the time in which the group was fitted",
    "fit_max": "Stop of the time in which the group was fitted",
    "model_level": "Steady level of the best fit",
    "model_height": "Height of the best fit above the steady level",
    "model_rise_time": "Rise time of the best fit, even if unresolved; for drawing, not quoting",
    "model_decay_time": "Decay time of the best fit, even if unresolved; for drawing, not quoting",
}


def _rows_of(group: Group) -> list[dict[str, Any]]:
    parameters, found = intervals(group)
    flares = parameters[1:].reshape(-1, N_PARAMETERS)
    return [
        row
        | {
            "goodness": group.window.goodness(parameters, k),
            "span": group.span,
            "is_cut": group.is_cut @ [k == 0, k == len(found) - 1],
            "model": [parameters[0] ** 2, *np.exp(flares[k, [HEIGHT, RISE, DECAY]])],
        }
        for k, row in enumerate(found)
    ]


def _without_the_unseen(
    row: dict[str, Any], timeline: Timeline, profile: Profile
) -> dict[str, Any]:
    """A side of the flare that meets a long gap, or an end of the data, was not measured."""
    peak, widths = row["time_peak"].value, profile.half_widths(*row["model"][2:])
    before, after = np.maximum(widths, LEAST_SIDE * widths.sum())
    unseen = []
    for start, stop, names in (
        (peak - before, peak, RISING),
        (peak, peak + after, ("decay_time",)),
    ):
        is_cut = start < timeline.start or stop > timeline.stop
        if is_cut or timeline.gaps(MAX_GAP * widths.sum(), (start, stop))[0].size:
            unseen += [*names, "peak", "fwhm", "asymmetry"]
    row = row | dict.fromkeys(unseen, UNKNOWN) | {"has_gaps": bool(unseen)}
    return row | {"time_peak": UNKNOWN._replace(value=peak)} if unseen else row


def _with_errors(name: str, found: list[Interval], factor: float, unit: Any) -> dict[str, Any]:
    value, low, high, lower, upper = factor * np.reshape(found, (-1, len(Interval._fields))).T
    down, up, limits = value - low, high - value, {}
    if name in TIME_SCALES:
        is_open = (low == 0) | np.isinf(high)
        value, down, up = (np.where(is_open, np.nan, values) for values in (value, down, up))
        limits = {"_ul": upper, "_ll": np.where(lower > 0, lower, np.nan)}
    columns = {"": value, "_err": (down + up) / 2, "_errn": down, "_errp": up} | limits
    return {name + ending: masked(values, unit) for ending, values in columns.items()}


def _flags(rows: list[dict[str, Any]], differ: np.ndarray) -> np.ndarray:
    flags = []
    for row, differs in zip(rows, differ, strict=True):
        limits = [(row[name].lower_limit, row[name].upper_limit) for name in TIME_SCALES]
        # A peak that can reach the end of its range may have left the flare for something else.
        is_astray = np.isinf(row["time_peak"][1:3]).any()
        applies = {
            "unresolved": np.any(~np.isnan(limits)),
            "poor_fit": row["goodness"][2] < POOR_FIT or is_astray,
            "crowded": row["is_cut"],
            "gaps": row["has_gaps"],
            "differs": differs,
        }
        flags.append(" ".join(word for word in applies if applies[word]) or "ok")
    return np.array(flags, "U40")


def _with_spectrum_caution(table: Table) -> np.ndarray:
    """The cautions of the flare table, and "spectrum" where the index rejects the assumed one."""
    quoted = quoted_index(table)
    index, error = (quoted[name].filled(np.nan) for name in ("index", "index_err"))
    is_rejected = rejects(index, error, table["assumed_index"].filled(np.nan))
    words = [f"{caution} spectrum".strip() for caution in table["caution"]]
    return np.where(is_rejected, np.array(words, str), table["caution"])


def _fastest(table: Table) -> dict[str, Any]:
    """The flare whose doubling time is surely the shortest, by the top of its interval."""
    time = table["doubling_time"]
    top = (time + 2 * table["doubling_time_errp"]).filled(np.inf)
    top = np.where(table["doubling_time_ul"].mask, top, table["doubling_time_ul"].filled(np.inf))
    top[["poor_fit" in flag for flag in table["flag"]]] = np.inf
    return {"fastest_id": int(table["id"][np.argmin(top)])} if np.isfinite(top).any() else {}


def fit_table(tree: TreeData, profile_name: str, progress: bool) -> Table:
    profile, timeline = profile_named(profile_name), tree.in_time()
    known = flare_table.flare_table(tree, 0, 0, "pulse")
    flares = flare_clusters(tree)
    groups = default_groups(tree) if profile is DEFAULT_PROFILE else fit_groups(tree, profile)
    rows: list[dict[str, Any]] = [
        _without_the_unseen(row, timeline, profile) | {"group": g}
        for g, group in enumerate(with_progress(groups, "fits" * progress))
        for row in _rows_of(group)
    ]

    def gathered(name: str, width: int) -> np.ndarray:
        return np.reshape([row[name] for row in rows], (-1, width)).T

    peak, days = f"peak_{timeline.quantity}", u.s.to(u.day)
    flux, unit = tree.likelihood.reference_flux, timeline.unit**-1
    scales = {"peak": (flux, unit), "asymmetry": (1.0, None)}
    columns: dict[str, Any] = {"id": known["id"]}
    descriptions = flare_table.DESCRIPTIONS | DESCRIPTIONS | INDEX_DESCRIPTIONS
    for key, text in QUANTITIES.items():
        name = peak if key == "peak" else key
        columns |= _with_errors(name, [row[key] for row in rows], *scales.get(key, (days, u.day)))
        descriptions[name] = text.format(timeline.quantity.replace("_", " "))
        descriptions |= {name + ending: words.format(name) for ending, words in ENDINGS.items()}
    time_peak = gathered("time_peak", len(Interval._fields))[0]
    level, height, rise, decay = gathered("model", 4)
    timeline.warn_if_inexact(
        np.append(time_peak - rise, time_peak), np.append(time_peak, time_peak + decay), "a fit"
    )
    (statistic, dof, p_value), (start, stop) = gathered("goodness", 3), gathered("span", 2)
    spectra, spectral_meta = index_columns(with_flare_edges(tree), flares)
    columns |= {"time_peak": timeline.clock.time(time_peak), **spectra}
    columns |= {name: known[name] for name in FROM_FLARE_TABLE}
    widths = (width.filled(np.nan).value for width in (columns["fwhm"], known["fwhm"]))
    columns |= {
        "chi2": masked(statistic, None),
        "dof": dof.astype(int),
        "p_value": masked(p_value, None),
        "flag": _flags(rows, widths_differ(*widths)),
        "caution": known["caution"].astype("U32"),
        "fwhm_table": known["fwhm"],
        "assumed_index": masked(assumed_indices(tree), None),
        "group": gathered("group", 1)[0].astype(int),
        "fit_min": timeline.clock.time(start),
        "fit_max": timeline.clock.time(stop),
        "model_level": flux * level * unit,
        "model_height": flux * height * unit,
        "model_rise_time": rise * days * u.day,
        "model_decay_time": decay * days * u.day,
    }
    meta = {k: v for k, v in known.meta.items() if k not in ("n_sim", "seed", "shape")}
    table = table_with_descriptions(columns, descriptions, meta | {"profile": profile.name})
    table["caution"][:] = _with_spectrum_caution(table)
    table.meta |= spectral_meta | _fastest(table)
    return FlareTable(table, copy=False)
