"""Write the small result files by which tests/test_interface.py holds a release.

Run it once for a release, with that release's package on the path:

    python tools/write_release_files.py tests/files/release_0.2.0

The tests resume the folders with the inputs that are defined here, so these must not change. They
use no random numbers, whose streams differ between releases of NumPy.
"""

import json
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from astropy.time import Time
from gammapy.data import EventList
from scipy.stats import qmc

from gammapy_scanclust import Exposure, UnbinnedLightCurveEstimator, run_survey, search_sky

START = Time(60000, format="mjd", scale="tt")
FLARING = SkyCoord(40, -30, unit="deg")
STEADY = FLARING.directional_offset_by(60 * u.deg, 1.5 * u.deg)
SOURCES = {"flaring": FLARING, "steady": STEADY}
ENERGY_EDGES = [1, 3, 100] * u.GeV


def psf(energy):
    """R68, which is the same at all energies."""
    return 0.4 * u.deg


def exposure() -> Exposure:
    """An even exposure of ten days."""
    return Exposure(START, START + 10 * u.day, 1e9 * u.Unit("cm2 s"))


def _photons(centre: SkyCoord, n: int, days: tuple[float, float], distance_deg) -> Table:
    """Evenly scattered photons. ``distance_deg`` gives the radius that holds a share of them."""
    time, share, turn, hardness = qmc.Halton(4, scramble=False).random(n + 1)[1:].T
    directions = centre.directional_offset_by(360 * turn * u.deg, distance_deg(share) * u.deg)
    columns = {
        "TIME": START + (days[0] + (days[1] - days[0]) * time) * u.day,
        "ENERGY": 0.9 / (1 - 0.99 * hardness) * u.GeV,
        "RA": directions.ra.deg * u.deg,
        "DEC": directions.dec.deg * u.deg,
    }
    return Table(columns)


def events() -> EventList:
    """A background within 4 deg, a steady source, and a flare of 60 photons on the fifth day."""

    def gaussian(share):
        return 0.265 * np.sqrt(-2 * np.log1p(-share))

    parts = [
        _photons(FLARING, 1200, (0.0, 10.0), lambda share: 4 * np.sqrt(share)),
        _photons(FLARING, 40, (0.013, 9.9), gaussian),
        _photons(FLARING, 60, (4.21, 4.52), gaussian),
        _photons(STEADY, 80, (0.027, 9.97), gaussian),
    ]
    table = vstack(parts)
    table.sort("TIME")
    return EventList(table)


def survey(folder: Path):
    """The survey of both sources, which resumes if ``folder`` holds it."""
    estimator = UnbinnedLightCurveEstimator(None, ENERGY_EDGES)
    options = {"exposure": exposure(), "psf": psf, "n_sim": 0, "progress": False}
    return run_survey(events(), SOURCES, folder, estimator, **options)


def sky(folder: Path, **options):
    """The search of the whole field, which is read from ``folder`` if that holds it."""
    options = {"catalog": SOURCES, "progress": False} | options
    return search_sky(events(), exposure(), psf, folder=folder, **options)


def plain_columns(table: Table) -> dict:
    """Each column's unit and values, as JSON can hold them. Times are MJD in TT."""
    columns = {}
    for name, column in table.columns.items():
        if isinstance(column, Time):
            columns[name] = {"unit": "MJD", "values": column.tt.mjd.tolist()}
        else:
            values = np.ma.filled(column, "") if column.dtype.kind == "U" else column
            columns[name] = {"unit": str(column.unit), "values": np.array(values).tolist()}
    return columns


def main(folder: Path) -> None:
    """Write the files, and in ``tables.json`` the tables as they were before they were saved."""
    folder.mkdir()
    weighted = UnbinnedLightCurveEstimator(FLARING, ENERGY_EDGES, weights=True)
    plain = UnbinnedLightCurveEstimator(FLARING, ENERGY_EDGES)
    trees = {
        "field_tree.fits.gz": weighted.run(events(), exposure="field", psf=psf),
        "tree.ecsv": plain.run(events(), exposure=exposure(), psf=psf),
    }
    for name, tree in trees.items():
        tree.write(folder / name)
    surveyed, searched = survey(folder / "survey"), sky(folder / "sky")
    tables = {name: tree.table for name, tree in trees.items()}
    tables |= {f"survey tree {name}": surveyed.tree(name).table for name in SOURCES}
    tables |= {"survey flares": surveyed.flares, "survey sources": surveyed.sources}
    tables |= {"sky flares": searched.flares, "sky tree": searched.trees[0].table}
    lines = [f'"{name}": {json.dumps(plain_columns(table))}' for name, table in tables.items()]
    (folder / "tables.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
