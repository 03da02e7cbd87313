"""The exposure in a file or a Gammapy object, for the constructors of `Exposure`."""

from pathlib import Path
from typing import Any

from astropy.table import Table

from ..exposure.exposure import Exposure, exposure_of
from ..io.errors import naming_in_errors
from ..io.fits import is_fits, open_fits
from ..io.paths import existing_file
from ..io.tables import read_any_table
from ..io.text.table import find_name
from ..notes import warn
from ..selection.selection import Selection
from .agile.files import read_ap
from .dl3.data import ObservationsData
from .lat.cuts import Cuts
from .lat.gtexposure import read_gtexposure
from .shared.maps import timeline_from_datasets, timeline_from_map


def _from_table(table: Table, path: Path) -> Exposure:
    """The exposure in a table with the columns time_min, time_max and exposure."""
    columns = []
    for name in ("time_min", "time_max", "exposure"):
        if (index := find_name(table.colnames, (name,), path)) is None:
            raise ValueError(f"{path} is not an exposure file: it has no column {name}")
        columns.append(table.columns[index])
    with naming_in_errors(path):
        return Exposure(*columns)


def _from_gtexposure(path: Path) -> Exposure:
    """The exposure in a ``gtexposure`` file, as it stands."""
    binned, header = read_gtexposure(path)
    if not (cuts := Cuts.from_header(header, str(path))).is_whole:
        warn(
            f"{path.name} is taken as it stands, though it is for {' and '.join(cuts.types)} "
            "photons and gtexposure with irfs=CALDB sums every event type; give its path to "
            "LATData.read to correct that"
        )
    return exposure_of(binned.timeline)


def read_exposure(path: Path) -> Exposure:
    """The exposure in a ``gtexposure`` file, an ECSV or FITS table, or AGILE's ``.ap`` file."""
    path = existing_file(path)
    if is_fits(path):
        with open_fits(path) as hdus:
            is_light_curve = "RATE" in hdus
        if is_light_curve:
            return _from_gtexposure(path)
    table = read_any_table(path, native_times=True)
    if isinstance(table, Table):
        return _from_table(table, path)
    return exposure_of(read_ap(path).timeline)


def exposure_from_observations(observations: Any, *source: Any) -> Exposure:
    """``source`` is the position, the energy edges and the spectral model."""
    return exposure_of(ObservationsData(observations).timeline(Selection.checked(*source)))


def exposure_from_map(map_: Any, *source: Any) -> Exposure:
    """``source`` is the position, the energy edges and the spectral model."""
    return exposure_of(timeline_from_map(map_, Selection.checked(*source))[0])


def exposure_from_datasets(datasets: Any, *source: Any) -> Exposure:
    """``source`` is the position, the energy edges and the spectral model."""
    return exposure_of(timeline_from_datasets(datasets, Selection.checked(*source))[0])
