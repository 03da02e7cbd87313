"""The search of a whole field, or of the whole sky, for flares at any position.

`search` runs these steps:

1. `field` says what each photon weighs at a position. For the pointed runs of a Cherenkov
   telescope, `acceptance` fits how the background varies across the camera.
2. `grid` lays out the trial positions.
3. `scan` finds the best cluster in time at each position, with the kernels of `best_clusters`.
4. `trials` turns a cluster's chance at its position into a significance in the whole search.
5. `peeling` takes the clusters from the strongest down. It fits each one's position (`locate`),
   confirms it with a full search there, and takes its photons out (`removal`).

No exposure is known at most positions. The scan uses the field count in its place, which is the
running count of the surrounding photons. Angles are in degrees, and times are in seconds on the
field's clock. A "row" is a photon's index in the field, whose photons are in time order.
"""

from .result import SkyResult
from .search import search_sky

__all__ = ["SkyResult", "search_sky"]
