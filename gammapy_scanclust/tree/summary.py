"""Trees and flare tables as text for people."""

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..exposure.clock import DAY
from ..notes import recording
from .data import TreeData
from .flare_table.printing import MOST_ROWS, decimals, duration_text, flare_lines, remarks
from .flare_table.significance import flare_sigma
from .flare_table.table import flare_table
from .light_curves.unbinned import branches
from .limits import limit_table, round_durations

# A cluster has at least this many events.
LEAST_EVENTS = 2
# The summary of a tree with no flare has limits for so many lengths, from so many simulations.
N_LIMITS, N_SIM, EFFICIENCY = 2, 400, 0.9


def _plural(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def headline(tree: TreeData) -> str:
    clusters = tree.clusters
    noun = "event" if tree.weights is None else "weighted event"
    return (
        f"ClusterTree: {_plural(clusters['counts'][0], noun)}, "
        f"{_plural(len(tree) - 1, 'cluster')}, {_plural(clusters['is_peak'].sum(), 'peak')} "
        f"at {tree.record.settings.n_sigma:g} sigma after trials (n_tol = {tree.record.n_tol})"
    )


def energy_text(tree: TreeData) -> str:
    low, *_, high = tree.record.band_edges_mev
    return f"{low / 1e3:.4g} to {high / 1e3:.6g} GeV"


def conditions(tree: TreeData) -> list[str]:
    """The period, the energies, the cuts and the notes."""
    lines = []
    if timeline := tree.timeline:
        root, name = tree.table[0], timeline.quantity
        period = timeline.clock.describe(timeline.start, timeline.stop)
        label = "source " * ("ts" in root.colnames) + name
        lines.append(
            f"{period} ({timeline.clock.scale.upper()}), with the field as the exposure"
            if timeline.field_event
            else f"{period} ({timeline.clock.scale.upper()}), exposure {root['exposure']:.4g} "
            f"{timeline.unit:fits}, mean {label} {root[name]:.4g} {timeline.unit**-1:fits}"
        )
    if tree.record.energy_range_mev:
        lines.append(f"Energy {energy_text(tree)}")
    if totals := tree.record.event_totals:
        lines.append(totals.in_words())
    return lines + [f"Note: {note}." for note in tree.record.labels.notes]


def _plain_lines(tree: TreeData) -> list[str]:
    """The peaks of a tree that has no times, each with the sigma of its whole flare."""
    names = ["id", "x_min", "x_max", "counts", "density", "sigma"] + [
        "is_deep"
    ] * tree.record.settings.deep
    peaks = tree.table[tree.peak_ids[:MOST_ROWS]][names]
    peaks["sigma"] = [flare_sigma(tree, branch) for branch in branches(tree)[:MOST_ROWS]]
    places = decimals(float(np.min(peaks["x_max"] - peaks["x_min"])), 3)
    peaks["x_min"].format = peaks["x_max"].format = f".{places}f"
    peaks["density"].format, peaks["sigma"].format = ".3g", ".1f"
    lines, more = peaks.pformat(max_lines=-1, max_width=-1), tree.peak_ids.size - MOST_ROWS
    return [line.rstrip() for line in lines] + [f"... and {more} more peaks"] * (more > 0)


def summary_limits(tree: TreeData) -> Table:
    """The limits that the summary of a tree with no flare states."""
    return limit_table(tree, round_durations(tree)[-N_LIMITS:] * u.s, EFFICIENCY, N_SIM, 0)


def limit_lines(tree: TreeData, limits: Table) -> list[str]:
    timeline = tree.in_time()
    unit = {"flux": "cm-2 s-1", "rate": "s-1", "relative_flux": "times the mean"}[timeline.quantity]
    parts = [
        f"{limit:.2g} {unit} for {duration_text(round(days * DAY, 6))}"
        + f" (in the {100 * observed:.2g} % of the period that was observed)" * bool(observed < 0.9)
        for days, limit, observed in limits
        if np.isfinite(limit)
    ]
    share = f"{100 * limits.meta['efficiency']:.0f} %"
    return (
        [f"The search finds {share} of flares that add:", *(f"  {p}" for p in parts)]
        if parts
        else []
    )


def result_lines(
    tree: TreeData, flares: Table | None = None, limits: Table | None = None
) -> list[str]:
    """The flares, or else what would have been found. Tables that are at hand may be given."""
    if (counts := tree.clusters["counts"][0]) < LEAST_EVENTS:
        return [f"Nothing could be searched, with {_plural(counts, 'event')} selected."]
    if tree.timeline is None:
        return _plain_lines(tree) if len(tree) > 1 else ["No flare."]
    if len(tree) == 1:
        lines = limit_lines(tree, summary_limits(tree) if limits is None else limits)
        return ["No flare.", *lines, *([] if flares is None else remarks(flares))]
    with recording(quiet=True):  # The table itself warns, for whoever goes on to use it.
        return flare_lines(flare_table(tree, 0, 0, "pulse") if flares is None else flares)


def as_text(tree: TreeData, flares: Table | None = None, limits: Table | None = None) -> str:
    return "\n".join(
        [headline(tree), "", *result_lines(tree, flares, limits), "", *conditions(tree)]
    ).rstrip()
