"""A survey's two tables: that of the flares, and that of the sources."""

from collections.abc import Callable
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table, vstack
from scipy.special import log_ndtr

from ..core.probability import to_sigma
from ..io.sources import Sources
from ..tree.cluster_tree import ClusterTree, data_of
from ..tree.data import FORMAT_VERSION
from ..tree.summary import LEAST_EVENTS
from ..utils.version import __version__
from .folder import tree_file


class Outcome(NamedTuple):
    """What the tables need of one source.

    ``flares`` is None if it failed, and need have no columns if it has no rows.
    """

    flares: Table | None
    counts: int
    message: str
    notes: tuple[str, ...] = ()
    energy_range: tuple[float, float] | None = None

    @classmethod
    def of(cls, tree: ClusterTree, flares: Table) -> "Outcome":
        own = data_of(tree)
        notes, energy_range = own.record.labels.notes, own.record.energy_range_mev
        return cls(flares, int(own.clusters["counts"][0]), "; ".join(notes), notes, energy_range)

    @property
    def status(self) -> str:
        if self.flares is None:
            return "failed"
        return "ok" if self.counts >= LEAST_EVENTS else "empty"


def shared_notes(outcomes: list[Outcome]) -> tuple[str, ...]:
    """The notes that every source has, if it was searched."""
    notes = [outcome.notes for outcome in outcomes if outcome.status == "ok"]
    return tuple(note for note in notes[0] if all(note in own for own in notes)) if notes else ()


def corrected_sigma(sigma: np.ndarray, n_sources: int) -> np.ndarray:
    """The significance of ``sigma`` in any of ``n_sources`` independent searches."""
    # Each form keeps its digits in one tail.
    rare = to_sigma(np.minimum(log_ndtr(-sigma) + np.log(n_sources), -1.0))
    return np.where(sigma > 10, rare, -to_sigma(n_sources * log_ndtr(np.minimum(sigma, 10))))


def _provenance() -> dict[str, Any]:
    return {
        "package": "gammapy_scanclust",
        "version": __version__,
        "format_version": FORMAT_VERSION,
    }


def catalogue(sources: Sources, outcomes: list[Outcome], blank: Callable[[str], Table]) -> Table:
    """All flares. If there is none, ``blank`` gives the columns, from a source's tree file."""
    flares = {i: found.flares for i, found in enumerate(outcomes) if found.flares is not None}
    if not flares:
        return Table(
            names=["source", "name", "sigma", "sigma_survey"], dtype=[int, str, float, float]
        )
    if not (order := [i for i in sorted(flares) if len(flares[i])]):
        order = [min(flares)]
        flares[order[0]] = blank(tree_file(sources.names[order[0]]))
    table = vstack([Table(flares[i], copy=False) for i in order], metadata_conflicts="silent")
    index = np.repeat(order, [len(flares[i]) for i in order])
    # The number comes first: a line of ECSV that starts with a name's "#" would be a comment.
    table.add_columns([index, np.array(sources.names)[index]], [0, 0], ["source", "name"])
    table["sigma_survey"] = corrected_sigma(table["sigma"].value, len(flares))
    table["source"].description = "Row of the source list"
    table["sigma_survey"].description = "sigma, corrected for the number of sources searched"
    table.meta = {k: v for k, v in table.meta.items() if not k.startswith("quiet_")}
    # The trees may be an earlier release's, but these numbers are this one's.
    table.meta |= _provenance()
    if "energy_edges_mev" in table.meta:  # Stacking has joined the lists of all sources.
        del table.meta["energy_edges_mev"]
    return table


def listing(sources: Sources, outcomes: list[Outcome]) -> Table:
    flares, counts, messages, _, energy_ranges = zip(*outcomes, strict=True)
    columns = {
        "source": list(range(len(outcomes))),
        "name": sources.names,
        "ra": sources.ra * u.deg,
        "dec": sources.dec * u.deg,
        "status": [outcome.status for outcome in outcomes],
        "counts": list(counts),
        "n_peaks": [0 if table is None else len(table) for table in flares],
        "file": [
            "" if table is None else tree_file(name)
            for name, table in zip(sources.names, flares, strict=True)
        ],
        "message": [" ".join(message.split()) for message in messages],
    }
    meta = _provenance()
    if known := [ends for ends in energy_ranges if ends]:
        # Observations of different sources may have different safe ranges.
        meta["energy_range_mev"] = [float(np.min(known)), float(np.max(known))]
    return Table(columns, meta=meta)
