"""Exposure from a spacecraft file as long as the whole mission."""

import tempfile
from pathlib import Path

import numpy as np

from .common import CALDB, best_time, in_new_process, peak_memory, report
from .synthetic_lat import write_ft1, write_ft2

ROWS = 15_000_000


def measure(folder: Path) -> list[list[str]]:
    from astropy.coordinates import SkyCoord

    from gammapy_scanclust import LATData

    data = LATData.read(folder / "ft1.fits", folder / "ft2.fits", CALDB, progress=False)
    data.exposure(SkyCoord(0, 0, unit="deg"))
    positions = SkyCoord([83.6, 343.5, 266.4, 10], [22.0, 16.1, -29.0, 89], unit="deg")
    slowest = max(best_time(lambda p=p: data.exposure(p).total, 3) for p in positions)
    memory = peak_memory()
    values = np.random.default_rng(0).random(ROWS)
    return [
        [
            "A further source's exposure over np.cumsum of the rows",
            f"{slowest / best_time(lambda: np.cumsum(values)):.1f}",
        ],
        ["Peak memory of the process [GB]", f"{memory / 1e9:.2f}"],
        ["Size of the file [GB]", f"{(folder / 'ft2.fits').stat().st_size / 1e9:.2f}"],
    ]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_ft2(folder / "ft2.fits", ROWS)
        photons = dict.fromkeys(["RA", "DEC", "BACK"], np.zeros(1)) | {
            "TIME": np.ones(1),
            "ENERGY": np.full(1, 500),
        }
        write_ft1(folder / "ft1.fits", photons, 30.0 * ROWS, (100, 3e5))
        report("mission", ["Quantity", "Value"], in_new_process(measure, folder))
