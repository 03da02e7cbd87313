"""How a source's photons spread over measured energy, for photon indices and fluxes in bands."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .intervals import Intervals, RunningTotal
from .timeline import Timeline
from .views import Views

# The indices of the tabulated power laws. Files rely on them.
INDICES = np.arange(-1.0, 8.01, 0.5)


class ByView(NamedTuple):
    """For each view (row), its share of the counts in each bin (column) over the period's share."""

    views: Views
    factors: np.ndarray


@dataclass(frozen=True, eq=False)
class SpectralResponse:
    """The share of the aperture's counts in each bin of energy (column) and epoch (row).

    An *epoch* is a time in which the response is the same, such as a Cherenkov run.

    Attributes
    ----------
    edges, start : arrays
        The edges of the bins in MeV, and the second at which each epoch starts.
    flux : array
        The share of the spectral model's flux in each bin.
    model, weighted : arrays
        The shares for the spectral model, and for the spectrum that the weights assume.
    power_laws : array
        For each of `INDICES`, the counts of that power law over the total counts of the model.
        Its amplitude is arbitrary, but the same in all epochs.
    background : array or None
        The shares of a measured background.
    by_view : `ByView` or None
        How the shares change with the source's angle. There is then one epoch, with their means.
    """

    edges: np.ndarray
    start: np.ndarray
    flux: np.ndarray
    model: np.ndarray
    weighted: np.ndarray
    power_laws: np.ndarray
    background: np.ndarray | None
    by_view: ByView | None = None

    def epoch_of(self, time: np.ndarray) -> np.ndarray:
        """The number of the epoch of each time in seconds."""
        return np.searchsorted(self.start[1:], time + 1e-6, "right")

    def bin_of(self, energy: np.ndarray) -> np.ndarray:
        """The number of the bin of each energy in MeV. One outside them all goes to the nearest."""
        return np.searchsorted(self.edges[1:-1], energy, "right")

    def contained(self, timeline: Timeline, spans: Intervals) -> np.ndarray:
        """The contained exposure of all the ``spans`` together, by epoch and bin.

        Times the shares of a spectrum, it is the counts of that spectrum for a unit flux.
        """
        start, stop = spans
        if self.by_view is None:
            edges = np.concatenate([[-np.inf], self.start[1:], [np.inf]])
            edges = edges.clip(start[:, None], stop[:, None])
            by_epoch = timeline.contained(edges[:, :-1], edges[:, 1:]).sum(axis=0)
            return np.broadcast_to(by_epoch[:, None], self.model.shape)
        views, factors = self.by_view
        by_view = views.totals(timeline.contained_total, spans, len(factors))
        return (by_view @ factors)[None, :]

    def share_in(self, bins: slice, shares: np.ndarray, exposure: RunningTotal) -> np.ndarray:
        """For each interval of ``exposure``, a spectrum's ``shares`` summed over ``bins``."""
        if self.by_view is None:
            return shares[:, bins].sum(axis=1)[self.epoch_of(exposure.start)]
        views, factors = self.by_view
        return (factors[:, bins] @ shares[0, bins])[views.of_intervals(exposure)]

    def for_joined(self, whole: RunningTotal, joined: RunningTotal) -> "SpectralResponse":
        """The response for a shortened exposure; see `Views.for_joined`."""
        if self.by_view is None:
            return self
        views = self.by_view.views.for_joined(whole, joined)
        return replace(self, by_view=self.by_view._replace(views=views))

    @cached_property
    def _log_power_laws(self) -> Any:
        """The log of `power_laws` as a smooth function of the index."""
        from scipy.interpolate import CubicSpline

        return CubicSpline(INDICES, np.log(self.power_laws.clip(1e-200)))

    def power_law(self, index: float) -> np.ndarray:
        """`power_laws` at any index within the table."""
        return np.exp(self._log_power_laws(index))

    def as_columns(self) -> dict[str, np.ndarray]:
        """A table with a row for each epoch and bin."""
        columns = {"start": self.start[:, None], "energy_min": self.edges[:-1]}
        columns |= {"energy_max": self.edges[1:], "flux": self.flux}
        columns |= {"model": self.model, "weighted": self.weighted}
        columns |= {f"power_law_{k}": counts for k, counts in enumerate(self.power_laws)}
        if self.background is not None:
            columns["background"] = self.background
        return {
            k: np.broadcast_to(values, self.model.shape).ravel() for k, values in columns.items()
        }

    @classmethod
    def from_columns(
        cls, columns: dict[str, np.ndarray], by_view: ByView | None = None
    ) -> "SpectralResponse":
        """The inverse of `as_columns`."""
        n_epochs = np.unique(columns["start"]).size
        rows = {name: values.reshape(n_epochs, -1) for name, values in columns.items()}
        if not all(np.isfinite(values).all() for values in rows.values()):
            raise ValueError("its spectral response is not finite")
        return cls(
            np.append(rows["energy_min"][0], rows["energy_max"][0, -1]),
            rows["start"][:, 0],
            rows["flux"][0],
            rows["model"],
            rows["weighted"],
            np.array([rows[f"power_law_{k}"] for k in range(INDICES.size)]),
            rows.get("background"),
            by_view,
        )
