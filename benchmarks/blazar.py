"""A bright blazar over the whole LAT mission, from its files to the figure."""

import statistics
import tempfile
import time
import warnings
from pathlib import Path

import astropy.units as u
import matplotlib
import numpy as np
from astropy.coordinates import SkyCoord

from gammapy_scanclust import LATData, UnbinnedLightCurveEstimator
from gammapy_scanclust.flares import check_confusion
from gammapy_scanclust.instruments.lat.photons import MET
from gammapy_scanclust.simulation import Flare, Source, simulate_events
from gammapy_scanclust.utils.geometry import unit_vectors

from .common import CALDB, in_new_process, peak_memory, report, rounded
from .synthetic_lat import MET_START, attitude, write_ft1, write_ft2

POSITION, BAND = SkyCoord(343.49, 16.15, unit="deg"), (100.0, 3e5)
YEARS, PHOTONS, FLARES = 17, 1_100_000, 200
ROUNDS = 5


def simulate(folder: Path, share: float) -> None:
    """Files for a ``share`` of the mission. The flares have 60 % of the source's photons."""
    rng, duration = np.random.default_rng(151), share * YEARS * 365.25 * 86400
    write_ft2(folder / "ft2.fits", int(duration / 30))
    one = {"TIME": np.ones(1), "ENERGY": np.full(1, 500)} | dict.fromkeys(
        ["RA", "DEC", "BACK"], np.zeros(1)
    )
    write_ft1(folder / "one.fits", one, duration, BAND)
    exposure = LATData.read(
        folder / "one.fits", folder / "ft2.fits", CALDB, progress=False
    ).exposure(POSITION)
    n, mean = round(share * FLARES), share * PHOTONS / exposure.total
    peak = (np.arange(n) + rng.uniform(0.1, 0.9, n)) * duration / n
    fwhm, size = np.exp(rng.uniform(np.log(0.5), np.log(5), n)) * 86400, rng.lognormal(0, 0.7, n)
    height = 0.6 * mean * duration * size / size.sum() / (1.13 * fwhm)
    flares = [
        Flare(MET.time(MET_START + t), h, w * u.s)
        for t, h, w in zip(peak, height, fwhm, strict=True)
    ]
    options = {"energy_edges": BAND * u.MeV, "radius": 20 * u.deg, "seed": rng}
    table = simulate_events(
        exposure, Source(POSITION, 0.4 * mean, flares), 2.5e-6 * u.Unit("cm-2 s-1 sr-1"), **options
    ).table
    photons = {name: table[name].value for name in ("ENERGY", "RA", "DEC")}
    photons |= {
        "TIME": MET.seconds(table["TIME"]) - MET_START,
        "BACK": rng.integers(2, size=len(table)),
    }
    cosine = np.sum(
        attitude(photons["TIME"])[2] * unit_vectors(photons["RA"], photons["DEC"]), axis=1
    )
    photons["ZENITH_ANGLE"] = np.degrees(np.arccos(cosine))
    write_ft1(folder / "ft1.fits", photons, duration, BAND)


def timed_steps(folder: Path) -> tuple[dict[str, float], list[str]]:
    """The elapsed seconds of each step, and the sizes of the result."""
    began = time.perf_counter()
    matplotlib.use("agg")
    warnings.simplefilter("ignore")
    seconds = {}

    def done(step: str, result=None):
        seconds[step] = time.perf_counter() - began - sum(seconds.values())
        return result

    data = done("Read the files", LATData.read(folder / "ft1.fits", folder / "ft2.fits", CALDB))
    tree = UnbinnedLightCurveEstimator(POSITION, weights=True, deep=True).run(data)
    done("Weighted tree and its table", tree.table)
    flares = done("Flare table with errors", tree.flares())
    fits = done("Fits", tree.fit_flares())
    done("Confusion check", check_confusion(tree, data))
    done("Plot", tree.plot_flares(fits).savefig(folder / "flares.png"))
    sizes = [f"{tree.table['counts'][0]:,}", str(len(flares)), f"{peak_memory() / 1e9:.2f}"]
    return seconds | {"All": sum(seconds.values())}, sizes


def main() -> None:
    with tempfile.TemporaryDirectory() as tenth, tempfile.TemporaryDirectory() as whole:
        folders = Path(tenth), Path(whole)
        for folder, share in zip(folders, (0.1, 1.0), strict=True):
            in_new_process(simulate, folder, share)
        in_new_process(timed_steps, folders[0])  # This compiles whatever is not yet cached.
        # They take turns, so that a slow spell of the machine falls on both.
        rounds = [[in_new_process(timed_steps, f) for f in folders] for _ in range(ROUNDS)]
    (short, few), (long, many) = (
        ({step: statistics.median(run[0][step] for run in runs) for step in runs[0][0]}, runs[0][1])
        for runs in zip(*rounds, strict=True)
    )
    rows = [
        [f"{step} [s]", *map(rounded, (short[step], long[step], long[step] / short[step]))]
        for step in long
    ]
    names = "Photons searched", "Flares found", "Peak memory [GB]"
    rows += [[*row, ""] for row in zip(names, few, many, strict=True)]
    report("blazar", ["", "1.7 years", "17 years", "Ratio"], rows)
