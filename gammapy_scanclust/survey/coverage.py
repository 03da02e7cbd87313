"""The sources of a catalogue that lie within the data."""

import numpy as np
from scipy.spatial import KDTree

from ..instruments.base import InstrumentData
from ..instruments.dl3.data import ObservationsData
from ..instruments.dl3.store import MAX_OFFSET
from ..io.sources import Sources
from ..notes import recording
from ..selection.catalogs.catalog import Catalog
from ..selection.selection import Selection
from ..utils.geometry import Cone, chord, unit_vectors

# Where the data state no circle, a source is within them if a photon lies within this many degrees.
# One day of the LAT above 1 GeV has about ten in such a circle.
NEAREST_PHOTON_DEG = 5.0
# To save time, that is judged on a sample of at most this many photons.
MOST_PHOTONS = 200_000


def _in_cones(sources: Sources, cones: list[Cone]) -> np.ndarray:
    """Whether each source lies in any of the circles."""
    inside = [cone.centre.separation(sources.ra, sources.dec) < cone.radius for cone in cones]
    return np.any(inside, axis=0)


def _are_covered(sources: Sources, data: InstrumentData, selection: Selection) -> np.ndarray:
    """Whether each source lies in the part of the sky that the data cover."""
    if isinstance(data, ObservationsData):
        radius = MAX_OFFSET.to_value("deg")
        return _in_cones(sources, [Cone(run.pointing, radius) for run in data.runs])
    try:
        with recording(quiet=True):
            field = data.whole_field(selection)
    except ValueError as error:
        raise ValueError(
            f"give a list of sources, since the part of the sky that these data cover is not "
            f"known: {error}"
        ) from error
    if field.cones:
        return _in_cones(sources, field.cones)
    step = field.photons["ra"].size // MOST_PHOTONS + 1
    photons = KDTree(unit_vectors(field.photons["ra"][::step], field.photons["dec"][::step]))
    nearest_chord, _ = photons.query(unit_vectors(sources.ra, sources.dec))
    return nearest_chord < chord(NEAREST_PHOTON_DEG)


def sources_within(catalog: Catalog, data: InstrumentData, selection: Selection) -> Sources:
    """A source for each place in the data at which the catalogue has entries."""
    sources = catalog.targets(_are_covered(catalog.sources, data, selection))
    if not sources.names:
        raise ValueError(
            f"none of the catalogue's {len(catalog.sources.names)} sources lies within the data"
        )
    return sources
