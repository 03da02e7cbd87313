"""All the photons of a data set, as a search with no position takes them."""

from typing import NamedTuple

import numpy as np

from ..exposure import intervals
from ..exposure.clock import Clock
from ..selection.accounting import EventAccount
from ..selection.aperture import Photons
from ..selection.photon_lists import in_time_order_with_random_ties, take
from ..selection.selection import Selection
from ..utils.geometry import Cone

COLUMNS = ("time", "ra", "dec", "energy", "r68")
LEAST_PHOTONS = 100
# This is under half the R68 of a Cherenkov telescope.
GAP_SPACING_DEG = 0.04


class SkyPhotons(NamedTuple):
    """Photons in time order, with the `COLUMNS`; their ``time`` is on the ``clock``.

    ``cones`` has the circle of the data, if it is known. Pointed runs have one each, and their
    photons' ``run`` is its index. Each run also has ``gaps``: unit vectors, `GAP_SPACING_DEG`
    apart, that fill the parts of its circle from which the events were cut away.
    """

    photons: Photons
    clock: Clock
    energy_range: tuple[float, float]
    cones: list[Cone]
    gaps: tuple[np.ndarray, ...] = ()

    @property
    def has_runs(self) -> bool:
        return "run" in self.photons


def sky_photons(
    photons: Photons,
    account: EventAccount,
    clock: Clock,
    energy_range: tuple[float, float],
    cones: list[Cone],
    selection: Selection,
) -> SkyPhotons:
    """The ``photons`` within the time range of the ``selection``, of which there must be enough."""
    photons = {name: photons[name] for name in (*COLUMNS, "run") if name in photons}
    if selection.time_range is not None:
        time = photons["time"]
        start, stop = np.transpose([clock.span(selection.time_range)])
        photons = take(photons, intervals.contains((start, stop), time))
        account = account.after(
            "time range",
            photons["time"].size,
            lambda: f"they are from {clock.describe(time.min(), time.max())}",
            is_chosen=True,
        )
    account.warn_if_few()
    if (size := photons["time"].size) < LEAST_PHOTONS:
        raise ValueError(
            f"a search of the sky needs {LEAST_PHOTONS} photons, and the cuts leave {size} of "
            f"{account.read}"
        )
    if not np.all(photons["r68"] > 0):
        raise ValueError("the PSF has no 68 % radius at some of the photons' energies")
    return SkyPhotons(
        in_time_order_with_random_ties(photons),
        clock,
        energy_range,
        [c for c in cones if c.radius < 180],
    )
