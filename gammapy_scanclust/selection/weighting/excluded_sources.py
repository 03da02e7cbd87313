"""What regions around other sources mean to weights that are fitted to the field."""

from dataclasses import replace

import numpy as np

from ...notes import note, warn
from ...utils.geometry import Point, in_region, region_centre
from ..catalogs.catalog import Neighbour
from ..selection import Selection


def with_excluded_sources(selection: Selection, position: Point) -> Selection:
    """``selection`` with a neighbour in each region of its ``exclusion`` that has none yet.

    A source's photons spread far beyond any region at low energies, so masking the region would
    leave most of them in the fit. Fitting the source keeps them all out of the background.
    """
    neighbours = list(selection.neighbours or [])
    for region in selection.exclusion:
        centre = region_centre(region)
        ra, dec = np.array([position, *((row.ra, row.dec) for row in neighbours)], float).T
        holds_source, *holds_neighbour = in_region(region, ra, dec)
        if holds_source:
            warn(f"the excluded region at {centre} holds the source, so the weights do not use it")
        elif not any(holds_neighbour):
            note(f"the weights fit the excluded region at {centre} as a point source there")
            neighbours.append(Neighbour(f"source at {centre}", *centre))
    return replace(selection, neighbours=neighbours)
