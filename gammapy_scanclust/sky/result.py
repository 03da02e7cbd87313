"""What a search of the sky gives: a table, trees, a map, a picture and regions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gammapy.maps import WcsNDMap
from regions import CircleSkyRegion, Regions

from ..tree.cluster_tree import ClusterTree
from ..utils.names import for_ds9, for_matplotlib
from .picture import draw_sky


@dataclass(repr=False)
class SkyResult:
    """The flares of a field, with their trees and a map.

    `~gammapy_scanclust.search_sky` returns it; the constructor is not public.

    Attributes
    ----------
    flares : `~astropy.table.Table`
        A row for each flare, from the strongest, with ``ra``, ``dec``, ``pos_err``, ``time_min``,
        ``time_max``, ``sigma_sky`` and ``counterpart``. ``meta["notes"]`` has any warnings.
    trees : list of `~gammapy_scanclust.ClusterTree`
        For each row, the weighted tree of the whole period at the flare's source.
    significance : `~gammapy.maps.WcsNDMap`
        The significance of the best cluster at each position, after the trials in time alone. It
        is 0 below 1.9 sigma, and NaN outside the data. It includes the wings of bright flares.
        For runs of several targets it has larger pixels, each with the highest value within it.
    maps : list of `~gammapy.maps.WcsNDMap`
        That significance at full resolution, with a map for each group of runs that overlap, in
        the order of their first runs. Other data have one map, which is ``significance``.
    """

    flares: Table
    trees: list[ClusterTree]
    significance: WcsNDMap
    maps: list[WcsNDMap]

    def __repr__(self) -> str:
        return f"<{self._title()}>"

    def __str__(self) -> str:
        meta = self.flares.meta
        lines = [
            f"{self._title()} at {meta['n_sigma']:g} sigma after the trials of the whole search",
            f"{meta['n_photons']} photons at {meta['n_positions']} positions, {meta['period']}",
            *(f"Note: {note}." for note in meta["notes"]),
        ]
        if len(self.flares):
            lines += ["", *self._printed_table().pformat()]
        return "\n".join(lines)

    def _title(self) -> str:
        """The class's name and the number of flares."""
        noun = "flare" if len(self.flares) == 1 else "flares"
        return f"SkyResult: {len(self.flares)} {noun}"

    def _printed_table(self) -> Table:
        """The main columns of the flares, with times in MJD that resolve the shortest flare."""
        shown = self.flares.copy()
        shortest_days = (shown["time_max"] - shown["time_min"]).jd.min()
        n_decimals = int(np.clip(2 - np.log10(max(shortest_days, 1e-9)), 2, 8))
        for name in ("time_min", "time_max"):
            shown[name] = shown[name].mjd
            shown[name].format = f".{n_decimals}f"
            shown[name].unit = "MJD"
        empty = [name for name in ("counterpart", "caution") if not any(shown[name])]
        shown.remove_columns(["sigma_local", "catalog_name", "n_peaks", *empty])
        return shown

    def _labels(self) -> list[str]:
        """Each flare's label: its id, and its counterpart if it has one, as in "1 Sun"."""
        return [f"{row['id']} {row['counterpart']}".strip() for row in self.flares]

    def _positions(self) -> SkyCoord:
        """Each flare's fitted position."""
        return SkyCoord(self.flares["ra"].quantity, self.flares["dec"].quantity)

    def to_regions(self) -> Regions:
        """Give each flare's 95 % circle, labelled with its number and counterpart.

        Returns
        -------
        regions : `~regions.Regions`
            The circles, which ``regions.write("flares.reg")`` saves for DS9.
        """
        texts = map(for_ds9, self._labels())
        rows = zip(self._positions(), self.flares["pos_err"].quantity, texts, strict=True)
        return Regions([CircleSkyRegion(at, radius, {"text": text}) for at, radius, text in rows])

    def plot(self, ax: Any = None) -> Any:
        """Draw the map of significance, with the flares marked and labelled.

        Parameters
        ----------
        ax : `~astropy.visualization.wcsaxes.WCSAxes`, optional
            Axes with the projection of ``significance``. By default a new figure is made, which
            for several fields also has a panel for each of the six most significant.

        Returns
        -------
        ax : `~astropy.visualization.wcsaxes.WCSAxes`
            The axes of ``significance``.
        """
        labels = [for_matplotlib(label) for label in self._labels()]
        energy_range = self.flares.meta["energy_range_mev"]
        return draw_sky(ax, self.significance, self.maps, self._positions(), labels, energy_range)
