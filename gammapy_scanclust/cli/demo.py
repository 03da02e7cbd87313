"""The simulated source of ``scanclust demo``, and the files that it leaves."""

import io
from collections.abc import Callable
from contextlib import redirect_stdout
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time

from ..estimator import UnbinnedLightCurveEstimator
from ..exposure.exposure import Exposure
from ..io.writing import atomic
from ..simulation import Flare, Source, lat_r68, simulate_events, survey_exposure
from ..tree.cluster_tree import ClusterTree

FLUX = u.Unit("cm-2 s-1")
START = Time(60000, format="mjd", scale="tt")
POSITION = SkyCoord(343.49, 16.15, unit="deg")
FLARES = [
    Flare(START + 30 * u.day, 1.6e-6 * FLUX, 8 * u.day),
    Flare(START + 105 * u.day, 5e-6 * FLUX, 0.8 * u.day),
    Flare(START + 145 * u.day, 2.5e-6 * FLUX, 3 * u.day),
]


def simulated_tree(seed: int) -> ClusterTree:
    """The tree of a steady source with `FLARES`, in 180 days with a gap of 12."""
    survey = survey_exposure(START, 180 * u.day, POSITION)
    working = np.abs((survey.time_min - START).to_value("d") - 75) > 6
    exposure = Exposure(
        survey.time_min[working], survey.time_max[working], survey.exposure[working]
    )
    source = Source(POSITION, 2e-7 * FLUX, FLARES)
    events = simulate_events(exposure, source, 2e-5 * FLUX / u.sr, seed=seed)
    return UnbinnedLightCurveEstimator(POSITION).run(events, exposure, psf=lat_r68)


def beside_truth(tree: ClusterTree) -> list[str]:
    """Each flare that was found, above the simulated flare nearest to it."""
    flares = tree.flares()
    rows: list[tuple[str, ...]] = []
    for row in flares:
        peak_mjd = row["time_peak"].mjd
        height = 1e6 * (row["peak_flux"] - flares.meta["quiet_flux"])
        height_text = f"{height:.2f} +/- {1e6 * row['peak_flux_err']:.2f}"
        width_text = "--"
        if not np.ma.is_masked(row["fwhm"]):
            width_text = f"{row['fwhm']:.2f} +/- {row['fwhm_err']:.2f}"
        rows.append(("found", f"{peak_mjd:.2f}", height_text, width_text, f"{row['sigma']:.1f}"))
        true = min(FLARES, key=lambda flare: abs(flare.time_peak.mjd - peak_mjd))
        values = (true.time_peak.mjd, 1e6 * true.peak_flux.value, true.fwhm.value)
        rows.append(("true", *(f"{value:.2f}" for value in values), ""))
    names = ["flare", "peak [MJD]", "height [1e-6 cm-2 s-1]", "FWHM [d]", "sigma"]
    return [line.rstrip() for line in Table(rows=rows, names=names).pformat(-1, -1, align="<")]


def save_beside_others(
    save: Callable[[Path, Path], None], folder: Path, overwrite: bool
) -> list[str]:
    """Put the tree and plot that ``save`` writes in ``folder``, and say what was done.

    The demo must run any number of times, and lose nothing. So files that are the same stay, and
    if others have the names, these become ``tree-2``, ``tree-3`` and so on.
    """
    with TemporaryDirectory() as temporary, redirect_stdout(io.StringIO()):
        drafts = Path(temporary, "tree.fits"), Path(temporary, "tree.png")
        save(*drafts)
        contents = {draft.suffix: draft.read_bytes() for draft in drafts}

    def is_same(path: Path) -> bool:
        return path.is_file() and path.read_bytes() == contents[path.suffix]

    for number in count(1):
        stem = "tree" if number == 1 else f"tree-{number}"
        paths = [folder / f"{stem}{suffix}" for suffix in contents]
        if overwrite or all(is_same(path) or not path.exists() for path in paths):
            break
    lines = []
    if number > 1:
        lines.append(f"Kept the other tree in {folder}; use --overwrite to replace it")
    for path in paths:
        if is_same(path):
            lines.append(f"{path} is up to date")
            continue
        with atomic(path, overwrite) as scratch:
            scratch.write_bytes(contents[path.suffix])
        lines.append(f"Wrote {path}")
    return lines
