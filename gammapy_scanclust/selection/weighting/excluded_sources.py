"""What regions around other sources mean to weights that are fitted to the field.

The selection's ``exclusion`` lists those regions. A *neighbour* is another point source, which the
weights fit along with the source at ``position``.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from regions import SkyRegion

from ...notes import note, warn
from ...utils.geometry import Point, in_region, region_centre
from ..places import Neighbour
from ..selection import Selection


def _holds(region: SkyRegion, position: Point) -> bool:
    return bool(in_region(region, np.array([position.ra]), np.array([position.dec]))[0])


def _source_at_centre(region: SkyRegion) -> Neighbour:
    """A neighbour of unknown spectrum at the region's centre."""
    centre = region_centre(region)
    return Neighbour(f"source at {centre}", *centre)


def _neighbours_in(region: SkyRegion, neighbours: list[Neighbour]) -> list[Neighbour]:
    """The neighbours that lie in the region."""
    if not neighbours:
        return []
    ra, dec = np.array([(neighbour.ra, neighbour.dec) for neighbour in neighbours], float).T
    return [neighbours[index] for index in np.flatnonzero(in_region(region, ra, dec))]


def with_excluded_sources(selection: Selection, position: Point) -> Selection:
    """``selection`` with a neighbour in each region of its ``exclusion`` that has none yet.

    A source's photons spread far beyond any region at low energies, so masking the region would
    leave most of them in the fit. Fitting the source keeps them all out of the background. A region
    that holds the source's own ``position`` gets no neighbour.
    """
    neighbours = list(selection.neighbours or [])
    for region in selection.exclusion:
        if not _holds(region, position) and not _neighbours_in(region, neighbours):
            neighbours.append(_source_at_centre(region))
    return replace(selection, neighbours=neighbours)


def report_excluded_sources(selection: Selection, position: Point, fitted: Collection[str]) -> None:
    """Tell the user what the weights made of each excluded region.

    ``selection`` is the result of `with_excluded_sources`. ``fitted`` has the names of the
    neighbours whose photons reach the fit.
    """
    too_far = []
    for region in selection.exclusion:
        centre = region_centre(region)
        held = _neighbours_in(region, selection.neighbours or [])
        if _holds(region, position):
            warn(f"the excluded region at {centre} holds the source, so the weights do not use it")
        elif _source_at_centre(region).name in fitted:
            note(f"the weights fit the excluded region at {centre} as a point source there")
        elif not any(neighbour.name in fitted for neighbour in held):
            too_far.append(centre)
    if not too_far:
        return
    nearest = min(too_far, key=lambda centre: float(position.separation(*centre)))
    regions = f"the excluded region at {nearest}, {position.separation(*nearest):.3g} deg away"
    if len(too_far) > 1:
        regions += f", nor {len(too_far) - 1} farther off"
    warn(f"the weights do not use {regions}: a source there is too far to add photons to their fit")
