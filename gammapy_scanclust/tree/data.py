"""The data of a tree: what every function that reads, draws or exports one takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, TypeVar

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..core.methods import Method, method_for
from ..exposure.spectral_response import SpectralResponse
from ..exposure.timeline import Timeline
from ..utils.version import __version__
from .columns import cluster_table
from .photometry.bands import Band, band_amounts, bands_of
from .photometry.counting import Photometer
from .photometry.likelihood import LikelihoodPhotometer, likelihood_of

# Weights and relative fluxes need the second version, and a response by angle the third. Other
# trees keep the first, which every release can read.
FORMAT_VERSION, WEIGHTS_FORMAT_VERSION, ANGLES_FORMAT_VERSION = 1, 2, 3
NEWEST_FORMAT_VERSION = ANGLES_FORMAT_VERSION
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class TreeData:
    """A tree as plain arrays. Nothing changes them once the search is done.

    Attributes
    ----------
    clusters : dict of arrays
        A row for each cluster, the root first and every parent before its children. It has the
        columns of `core.search.search`, and with a timeline ``time_min`` and ``time_max``.
    meta : dict
        The settings and notes of the run, as data that JSON can hold.
    events : dict of arrays
        The events in order: ``time``, or else ``x``. Where they are known it has ``row``,
        ``energy`` in MeV, ``ra`` and ``dec`` in degrees, ``obs_id``, ``event_id`` and ``weight``.
        On a clock of field events it has ``field_count``, the exposure at the last one before.
    unit : `~astropy.units.Unit` or None
        The unit of the clustering variable.
    timeline : `Timeline` or None
        The exposure and background of a tree in time. All times are seconds on its clock.
    surroundings : dict of arrays
        ``ra`` and ``dec`` of some photons outside the aperture, for plots.
    response : `SpectralResponse` or None
        How the source's photons spread over energy, for a tree that has energies.
    """

    clusters: dict[str, np.ndarray]
    meta: dict[str, Any]
    events: dict[str, np.ndarray]
    unit: u.UnitBase | None
    timeline: Timeline | None = None
    surroundings: dict[str, np.ndarray] = field(default_factory=dict)
    response: SpectralResponse | None = None

    def __getstate__(self) -> dict[str, Any]:
        """What a copy for another process holds. The results of `once` are large, and cheap."""
        return {name: value for name, value in vars(self).items() if name != "_results"}

    def __len__(self) -> int:
        return self.clusters["id"].size

    @cached_property
    def table(self) -> Table:
        """The clusters with units and photometry. Users get only copies of it."""
        photometer = None if self.timeline is None else self.photometer
        return cluster_table(self.clusters, self.unit, photometer, self.weights, self.bands)

    @property
    def weights(self) -> np.ndarray | None:
        """The weight of each event, if the search had any."""
        return self.events.get("weight")

    @cached_property
    def photometer(self) -> Photometer:
        """What measures the flux of any interval."""
        if model := self.meta.get("weight_model"):
            scale = model["reference_flux"], model["background_rel_err"]
            return LikelihoodPhotometer(
                self.in_time(), self.events["time"], self.events["weight"], *scale
            )
        return Photometer(self.in_time())

    @cached_property
    def likelihood(self) -> LikelihoodPhotometer:
        """The events with their chances of being the source's, also for an unweighted tree."""
        return likelihood_of(self.photometer, self.events["time"])

    @cached_property
    def bands(self) -> list[Band]:
        """The bands of energy, if several were asked for."""
        if not self._inner_edges or self.response is None:
            return []
        return bands_of(self.photometer, self.events, self.response, self._inner_edges)

    @property
    def _inner_edges(self) -> list[float]:
        return (self.meta.get("energy_edges_mev") or [])[1:-1]

    @property
    def additive_timeline(self) -> Timeline:
        """The timeline with all the amounts that joining its intervals would otherwise lose."""
        timeline = self.in_time()
        if not self._inner_edges or self.response is None or self.response.by_view is None:
            return timeline
        amounts = band_amounts(timeline, self.response, self._inner_edges)
        return replace(timeline, amounts=timeline.amounts | amounts)

    @property
    def provenance(self) -> dict[str, Any]:
        """The metadata that every derived table has."""
        keys = ("package", "version", "format_version", "trigger_time")
        record = {key: self.meta[key] for key in keys if key in self.meta}
        if self.bands:
            low, high = self.meta["energy_range_mev"]
            record["energy_edges_mev"] = [low, *self.meta["energy_edges_mev"][1:-1], high]
        return record

    @cached_property
    def counted_fluxes(self) -> tuple[np.ndarray, np.ndarray]:
        """For each cluster, the net flux of all its events, and its counting error."""
        start, stop, counts = (self.clusters[name] for name in ("time_min", "time_max", "counts"))
        error = self.photometer.counting_error(start, stop, counts.clip(1))
        return self.photometer.net_flux(start, stop, counts), error

    @cached_property
    def effective_counts(self) -> np.ndarray:
        """For each cluster, the number of equal events that would hold as much information."""
        spans = (self.clusters[name] for name in ("time_min", "time_max", "counts"))
        return self.photometer.effective_counts(*spans)

    @cached_property
    def method(self) -> Method:
        """The method of the search."""
        return method_for(int(self.clusters["counts"][0]), self.weights)

    @property
    def peak_ids(self) -> np.ndarray:
        """The ids of the leaves, in time order."""
        return np.flatnonzero(self.clusters["is_peak"])

    def in_time(self) -> Timeline:
        """The timeline, or an error for a tree that has none."""
        if self.timeline is None:
            raise ValueError("this tree has no times: use the estimator, or scan a Time")
        return self.timeline

    def checked_id(self, cluster: int) -> int:
        """A user's ``cluster``, or an error if no row has that id."""
        if not isinstance(cluster, int | np.integer) or not 0 <= cluster < len(self):
            raise IndexError(f"no cluster has id {cluster!r}; ids run from 0 to {len(self) - 1}")
        return int(cluster)

    def event_slice(self, cluster: int) -> slice:
        """The part of ``events`` that makes up ``cluster``."""
        first = self.clusters["first_event"][self.checked_id(cluster)]
        return slice(first, first + self.clusters["counts"][cluster])


def once(function: Callable[[TreeData], Result]) -> Callable[[TreeData], Result]:
    """Keep the result of a function of a tree with that tree. Nobody may change it."""

    @wraps(function)
    def remembered(tree: TreeData) -> Result:
        results = vars(tree).setdefault("_results", {})
        if function.__name__ not in results:
            results[function.__name__] = function(tree)
        return results[function.__name__]

    return remembered


def format_version(
    weights: np.ndarray | None,
    timeline: Timeline | None = None,
    response: SpectralResponse | None = None,
) -> int:
    """The earliest version of the file format that can hold a tree with these parts."""
    if response is not None and response.by_view is not None:
        return ANGLES_FORMAT_VERSION
    is_relative = timeline is not None and timeline.field_event > 0
    return WEIGHTS_FORMAT_VERSION if is_relative or weights is not None else FORMAT_VERSION


def run_record(
    settings: Mapping[str, Any],
    n_tol: int,
    tick: float,
    notes: list[str],
    version: int,
) -> dict[str, Any]:
    """The metadata that every tree has."""
    return {
        "package": "gammapy_scanclust",
        "version": __version__,
        "format_version": version,
        **settings,
        "n_tol_requested": settings["n_tol"],
        "n_tol": n_tol,
        "tick": tick,
        "notes": notes,
    }
