"""LAT fluxes, indices and false flares by angle of incidence, on photons of `independent_lat`."""

import tempfile
import warnings

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.modeling.models import PowerLawSpectralModel

from gammapy_scanclust import LATData, ScanClustWarning, UnbinnedLightCurveEstimator

from . import independent_lat as lat
from .common import CALDB, DATA, n_peaks, report

POSITION = (150.0, 40.0)
BAND, EDGES = (100.0, 1e5), [100.0, 300.0, 1000.0, 1e5]
FILE_RADIUS = 25.0
INDEX = 2.2
# The index of the diffuse background, and the seconds of a staring spacecraft's rows.
BACKGROUND_INDEX, N_ROWS = 2.4, 2000
ON_AXIS, OFF_AXIS = 18.0, 63.0


def emitter(rows, n_photons, index=INDEX, radius=0.0, caldb=CALDB) -> lat.Emitter:
    """An emitter at `POSITION` of which about ``n_photons`` are detected."""
    pilot = lat.Emitter(POSITION, 3 / rows["LIVETIME"].sum(), index, radius)
    detected = len(lat.draw(caldb, rows, [pilot], BAND, seed=0))
    return lat.Emitter(POSITION, pilot.flux * n_photons / detected, index, radius)


def search(rows, photons, index=INDEX, edges=EDGES, caldb=CALDB, exposure=None, **settings):
    """The tree of these photons, by way of their files."""
    with tempfile.TemporaryDirectory() as folder:
        ft1, ft2 = lat.write_files(folder, rows, photons, BAND, POSITION, FILE_RADIUS)
        data = LATData.read(ft1, None if exposure else ft2, caldb, exposure, progress=False)
    position, model = SkyCoord(*POSITION, unit="deg"), PowerLawSpectralModel(index=index)
    return UnbinnedLightCurveEstimator(position, edges * u.MeV, model, **settings).run(data)


def errors_of(tree, source: lat.Emitter) -> tuple[np.ndarray, float]:
    """The relative errors of the flux and of each band's, and the error of the index."""
    root = tree.table[0]
    true = [lat.flux_between(source, BAND, *EDGES[k : k + 2]) for k in range(len(EDGES) - 1)]
    measured = np.append(root["flux"], root["band_flux"])
    index = tree.fit_flares(progress=False).meta["quiet_index"]
    return measured / [source.flux, *true] - 1, index - source.index


def _cells(flux_errors: np.ndarray, index_error: float) -> list[str]:
    return [*(f"{100 * error:+.1f} %" for error in flux_errors), f"{index_error:+.3f}"]


def pointings() -> dict:
    """Spacecraft rows by name. Each fixed angle has another azimuth and livetime fraction."""
    fixed = [
        (10, 45, 0.9),
        (25, 0, 0.8),
        (40, 20, 0.93),
        (50, 90, 0.85),
        (60, 35, 0.9),
        (70, 0, 0.9),
    ]
    rows = {
        f"{theta} deg": lat.staring(POSITION, np.full(N_ROWS, theta), phi, live)
        for theta, phi, live in fixed
    }
    return rows | {"Real survey": lat.real_rows(DATA / "lat/nova_her2021/SC00.fits")}


def accuracy(n_photons: int = 200_000) -> None:
    table = []
    for seed, (name, rows) in enumerate(pointings().items()):
        source = emitter(rows, n_photons)
        background = emitter(rows, 2 * n_photons, BACKGROUND_INDEX, FILE_RADIUS + 10)
        plain = search(rows, lat.draw(CALDB, rows, [source], BAND, seed))
        photons = lat.draw(CALDB, rows, [source, background], BAND, seed, "PSF")
        for method, tree in {
            "Plain": plain,
            "Weights": search(rows, photons, weights=True),
        }.items():
            table.append([name, method, *_cells(*errors_of(tree, source)), n_peaks(tree)])
            print(*table[-1], flush=True)
    header = ["Angle", "Search", "Flux", "0.1-0.3 GeV", "0.3-1 GeV", "1-100 GeV", "Index", "Flares"]
    report("angles", header, table)


def turning_away(n_rows: int = N_ROWS):
    """Rows that have the source near the axis for a quarter of the time, and then far off it."""
    return lat.staring(POSITION, np.where(np.arange(n_rows) < n_rows / 4, ON_AXIS, OFF_AXIS))


def neighbour(source: lat.Emitter, bearing_deg: float = 0.0) -> lat.Emitter:
    """The same emitter 6 deg away. A bearing of 0 is towards the axis, and 180 away from it."""
    place = SkyCoord(*POSITION, unit="deg").directional_offset_by(bearing_deg * u.deg, 6 * u.deg)
    return lat.Emitter((place.ra.deg, place.dec.deg), source.flux, source.index)


def steady_skies(n_runs: int = 5, n_photons: int = 100_000) -> None:
    """Steady skies that break the assumptions one by one. The search takes an index of 2.2."""
    rows, wide = turning_away(), FILE_RADIUS + 10
    source = emitter(rows, n_photons)
    background = emitter(rows, 4 * n_photons, BACKGROUND_INDEX, wide)
    skies = {
        "A source alone": ([source], None),
        "A source of index 3": ([emitter(rows, n_photons, 3.0)], None),
        "Background alone": ([background], None),
        "A source and background": ([emitter(rows, n_photons / 10), background], None),
        "A bright neighbour 6 deg away, and background": ([neighbour(source), background], None),
        "A source and background, with the field as exposure": (
            [emitter(rows, n_photons / 10), background],
            "field",
        ),
    }
    table = []
    for name, (emitters, exposure) in skies.items():
        alarms, warned = np.zeros((2, 2), int)
        for seed in range(n_runs):
            photons = lat.draw(CALDB, rows, emitters, BAND, seed)
            for k, weights in enumerate([False, True]):
                tree = search(rows, photons, edges=BAND, exposure=exposure, weights=weights)
                alarms[k] += n_peaks(tree) > 0
                warned[k] += any("a peak may be false" in note for note in tree.meta["notes"])
        cells = [f"{count} of {n_runs}" for count in alarms]
        for k in np.flatnonzero(warned):
            cells[k] += f", and {warned[k]} with a warning"
        table.append([name, *cells])
        print(*table[-1], flush=True)
    report("angles_steady", ["Steady sky", "Plain", "Weights"], table)


def dispersion(n_photons: int = 400_000) -> None:
    rows, table = lat.real_rows(DATA / "lat/nova_her2021/SC00.fits"), []
    for index in (1.5, 2.0, 2.5, 3.0):
        source = emitter(rows, n_photons, index)
        (sharp, sharp_index), (blurred, blurred_index) = (
            errors_of(
                search(rows, lat.draw(CALDB, rows, [source], BAND, 1, "FB", on), index), source
            )
            for on in (False, True)
        )
        table.append([index, *_cells(blurred - sharp, blurred_index - sharp_index)])
    report(
        "dispersion",
        ["True index", "Flux", "0.1-0.3 GeV", "0.3-1 GeV", "1-100 GeV", "Index"],
        table,
    )


def main() -> None:
    warnings.simplefilter("ignore", ScanClustWarning)
    accuracy()
    steady_skies()
    dispersion()
