"""The table of a sky search, with each flare's counterpart."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..core.probability import to_sigma
from ..exposure import intervals, solar_system
from ..exposure.clock import Clock
from ..selection.catalogs.catalog import Catalog
from ..tree.cluster_tree import data_of
from ..tree.columns import table_with_descriptions
from ..tree.flare_table.cautions import cautions, passages
from .peeling import SkyFlare
from .trials import SkyTrials

# A counterpart lies within this many times the joint 95 % radius, plus this many degrees.
MATCH, SYSTEMATIC = 1.5, 0.02
# The degrees by which each body's light may lie off its geocentric path.
OFF_PATH = {"sun": 0.3, "moon": 1.3}
DESCRIPTIONS = {
    "id": "Number of the flare, from the strongest",
    "ra": "Fitted right ascension (ICRS)",
    "dec": "Fitted declination (ICRS)",
    "pos_err": "Radius that holds the position with 95 % confidence",
    "time_min": "First photon of the flare's most significant interval",
    "time_max": "Last photon of the flare's most significant interval",
    "sigma_sky": "Significance after the trials of all positions and times",
    "sigma_local": "Significance after the trials in time alone",
    "counterpart": "Sun, Moon, or the catalogued source at the position, by its usual name",
    "catalog_name": "The catalogue's own name for the source at the position",
    "caution": "The bodies on whose passage a peak of the flare rests",
    "n_peaks": "Peaks of the tree that lie in the flare",
}


def _catalogued(flare: SkyFlare, catalog: Catalog | None) -> tuple[float, str, str]:
    """The distance, the usual name and the catalogue's name of the nearest source that matches."""
    if catalog is None:
        return np.inf, "", ""
    distance = flare.place.position.separation(catalog.sources.ra, catalog.sources.dec)
    radius = MATCH * np.hypot(flare.place.error, np.nan_to_num(catalog.error_radii)) + SYSTEMATIC
    if not (matches := np.flatnonzero(distance < radius)).size:
        return np.inf, "", ""
    index = int(matches[np.argmin(distance[matches])])
    return float(distance[index]), catalog.usual_name(index), catalog.sources.names[index]


def _names(flare: SkyFlare, clock: Clock, catalog: Catalog | None) -> tuple[str, str, str]:
    """The counterpart, the catalogue's name for any source there, and the caution."""
    tree, (position, error, middle) = data_of(flare.tree), flare.place
    words = dict(zip(tree.peak_ids, cautions(tree), strict=True))
    bodies = [body for body in OFF_PATH if any(body in words[peak] for peak in flare.peaks)]
    if not flare.peaks.size:
        time = np.array([middle + clock.offset_from(tree.in_time().clock)])
        bodies = [b for b, near in passages(tree).items() if intervals.contains(near, time)[0]]
    nearest, counterpart, catalog_name = _catalogued(flare, catalog)
    for body in bodies:
        path = solar_system.distances(body, position, clock, np.linspace(*flare.span, 1000)).min()
        if path < min(MATCH * error + OFF_PATH[body], nearest):
            nearest, counterpart = path, body.capitalize()
    return counterpart, catalog_name, " ".join(bodies)


def sky_table(
    flares: list[SkyFlare],
    clock: Clock,
    trials: SkyTrials,
    catalog: Catalog | None,
    meta: dict[str, Any],
) -> Table:
    """A row for each flare, in the order given."""
    places = [(*flare.place.position, flare.place.error) for flare in flares]
    ra, dec, error = np.reshape(places, (-1, 3)).T * u.deg
    start, stop = np.reshape([flare.span for flare in flares], (-1, 2)).T
    log_p = np.array([flare.log_p for flare in flares], float)
    names = np.array([_names(flare, clock, catalog) for flare in flares], str).reshape(-1, 3).T
    values = (
        np.arange(1, len(flares) + 1),
        *(ra, dec, error, clock.time(start), clock.time(stop)),
        *(trials.sigma(log_p), to_sigma(log_p), *names),
        np.array([flare.peaks.size for flare in flares], int),
    )
    table = table_with_descriptions(
        dict(zip(DESCRIPTIONS, values, strict=True)), DESCRIPTIONS, meta
    )
    for name in ("ra", "dec", "pos_err", "sigma_sky", "sigma_local"):
        table[name].format = ".1f" if name.startswith("sigma") else ".3f"
    return table
