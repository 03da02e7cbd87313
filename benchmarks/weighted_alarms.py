"""False alarms of the weighted search: model weights, a real spacecraft history, and blank sky."""

import warnings

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from gammapy.data import GTI, EventList
from scipy.stats import norm

from gammapy_scanclust import LATData, ScanClustWarning, UnbinnedLightCurveEstimator, scan
from gammapy_scanclust.core.methods import method_for
from gammapy_scanclust.core.weighted.weights import count_levels
from gammapy_scanclust.instruments.dl3.data import ObservationsData
from gammapy_scanclust.instruments.lat.cuts import PARTITIONS, TYPE_BITS
from gammapy_scanclust.instruments.lat.irfs import COS_THETA, Response
from gammapy_scanclust.instruments.lat.photons import MET
from gammapy_scanclust.selection.selection import energy_grid
from gammapy_scanclust.utils.geometry import Point, cap_area, separation
from tools.weighted_null import sample_rare

from .common import CALDB, DATA, n_peaks, report, spread
from .real_data import NOVA, PKS, pks_night
from .weighted_sky import BAND, SITES, lat_sky, power_law

SIGMAS = np.array([2.0, 3.0, 4.0])
NOVA_FILES = [
    DATA / "lat/nova_her2021" / n for n in ("L21061511313126BB196350_PH00.fits", "SC00.fits")
]
UNEVEN = {
    "Log-normal, sigma 3": lambda n, rng: rng.lognormal(0, 3, n),
    "Pareto, index 0.5": lambda n, rng: rng.random(n) ** -2,
    "One of 1e9 among ones": lambda n, rng: np.append(1e9, np.ones(n - 1)),
    "Five of 1e4 among ones": lambda n, rng: np.append(np.full(5, 1e4), np.ones(n - 5)),
}
WRONG = {"High latitude, weighted for index 1.5": 1.5, "High latitude, weighted for index 3": 3.0}


def draw_weights(kind: str, n: int, rng: np.random.Generator) -> np.ndarray:
    if kind in UNEVEN:
        return UNEVEN[kind](n, rng)
    sky = lat_sky(kind.split(",")[0], True)
    if kind in WRONG:
        sky = sky.weighted(lat_sky("High latitude", True, WRONG[kind]))
    return sky.weights(sky.steady, n, rng)


def rate_over_nominal(kind: str, n: int, samples: int, sets: int = 6) -> np.ndarray:
    """The ratio and its error at each of SIGMAS, by importance sampling of several ``sets``."""
    rng, terms = np.random.default_rng([120, n, len(kind)]), []
    for _ in range(sets):
        method = method_for(n, draw_weights(kind, n, rng))
        n_tol, counts = method.first_n_tol(), count_levels(method.weights, *method.whole)
        limits = [
            method.critical_log_p(log_alpha, method.whole, n_tol)
            for log_alpha in norm.logsf(SIGMAS)
        ]
        terms.append(sample_rare(counts, n_tol, limits, samples // sets, rng))
    terms = np.hstack(terms) / norm.sf(SIGMAS)[:, None]
    return np.column_stack([terms.mean(axis=1), terms.std(axis=1) / terms.shape[1] ** 0.5])


def scan_rates(draw, runs: int) -> np.ndarray:
    """As `rate_over_nominal` at 2 and 3 sigma, by calling `scan` on what ``draw()`` gives."""
    alarms = np.zeros(2)
    for _ in range(runs):
        x, weights = draw()
        for k, n_sigma in enumerate(SIGMAS[:2]):
            if not n_peaks(scan(x, 0, 1, n_sigma, weights=weights)):
                break
            alarms[k] += 1
    return np.column_stack([alarms, alarms**0.5]) / (runs * norm.sf(SIGMAS[:2]))[:, None]


def thinned_photons(site: str, size: int, rng: np.random.Generator) -> EventList:
    """Steady photons, each thinned by the area at its own direction, energy, type and real time."""
    rows, response = (
        fits.getdata(NOVA_FILES[1], 1),
        Response(CALDB, "P8R3_SOURCE_V3", PARTITIONS["PSF"]),
    )
    intensity, index, flux = SITES[site]
    edges, energy = energy_grid(BAND)
    psfs, centre = list(response.psfs.values()), Point.of(NOVA)
    reach = np.array([3.5 * psf.radius(0.68, 0.75 * energy) for psf in psfs]).clip(0, 20)
    background = intensity * power_law(index) * cap_area(reach) * np.radians(1) ** 2
    means = np.array([background, np.broadcast_to(flux * power_law(2.2), reach.shape)])
    is_source, kind, fine = np.unravel_index(
        rng.choice(means.size, size, p=means.ravel() / means.sum()), means.shape
    )
    own = np.exp(np.log(edges[fine]) + rng.random(size) * np.log(edges[1] / edges[0]))
    distance = np.degrees(
        np.arccos(1 - rng.random(size) * (1 - np.cos(np.radians(reach[kind, fine]))))
    )
    for k, psf in enumerate(psfs):
        chosen = (is_source == 1) & (kind == k)
        distance[chosen] = np.nan_to_num(psf.radius(rng.random(chosen.sum()), own[chosen]), nan=90)
    ra, dec = centre.offset(rng.uniform(0, 360, size), distance)
    livetime = rows["LIVETIME"] * (centre.separation(rows["RA_SCZ"], rows["DEC_SCZ"]) < 100)
    row = rng.choice(livetime.size, size, p=livetime / livetime.sum())
    theta, zenith = (
        separation(ra, dec, rows[f"RA_{a}"][row], rows[f"DEC_{a}"][row]) for a in ("SCZ", "ZENITH")
    )
    areas = np.array([area.evaluate(energy) for area in response.areas.values()])
    area = areas[
        kind,
        fine,
        np.searchsorted(COS_THETA, np.cos(np.radians(theta))).clip(0, COS_THETA.size - 1),
    ]
    kept = (rng.random(size) * areas[:, :24].max() < area) & (distance < 20)
    bits = np.array([TYPE_BITS[name] for name in PARTITIONS["PSF"]])
    table = {
        "TIME": MET.time(rng.uniform(rows["START"][row[kept]], rows["STOP"][row[kept]])),
        "ENERGY": own[kept] * u.MeV,
        "RA": ra[kept] * u.deg,
        "DEC": dec[kept] * u.deg,
        "ZENITH_ANGLE": zenith[kept],
        "EVENT_TYPE": bits[kind[kept]]
        + rng.integers(1, 3, kept.sum())
        + (64 << rng.integers(4, size=kept.sum())),
        "EVENT_CLASS": np.full(kept.sum(), 128),
    }
    return EventList(
        Table(
            table, meta={"DSTYP1": "POS(RA,DEC)", "DSVAL1": f"CIRCLE({centre.ra},{centre.dec},20)"}
        )
    )


def real_history_rates(site: str, runs: int) -> np.ndarray:
    """The estimator weighs a large pool of such photons; each run takes 1,300 of them."""
    rng = np.random.default_rng([121, len(site)])
    with warnings.catch_warnings(action="ignore", category=ScanClustWarning):
        events = thinned_photons(site, 6_000_000, rng)
        data = LATData.read(events, NOVA_FILES[1], CALDB, gti=GTI.read(NOVA_FILES[0]))
        tree = UnbinnedLightCurveEstimator(NOVA, weights=True).run(data)
    events = tree.events()
    x = (tree.exposure.cumulative(events["time"]) / tree.exposure.total).value
    weights = events["weight"].value

    def draw():
        rows = np.unique(rng.integers(x.size, size=1300))
        return x[rows], weights[rows]

    return scan_rates(draw, runs)


def blank_alarms(field: str, n: int) -> int:
    """Of ``n`` blank places in the nova's field or in the H.E.S.S. night, those with a flare."""
    if field == "LAT":
        data, centre, (near, far) = LATData.read(*NOVA_FILES, CALDB), NOVA, (5, 12)
    else:
        data, centre, (near, far) = ObservationsData(pks_night()), PKS, (0.5, 1.4)
    rng = np.random.default_rng(122)
    angles, distances = rng.uniform(0, 360, n), np.sqrt(rng.uniform(near**2, far**2, n))
    places = centre.directional_offset_by(angles * u.deg, distances * u.deg)
    with warnings.catch_warnings(action="ignore", category=ScanClustWarning):
        return sum(len(UnbinnedLightCurveEstimator(p, weights=True).run(data)) > 1 for p in places)


def cells(ratios: np.ndarray) -> list[str]:
    return [f"{ratio:.2f} ± {error:.2f}" for ratio, error in ratios] + [""] * (3 - len(ratios))


def main() -> None:
    samples = {30: 24_000, 300: 24_000, 3000: 18_000, 100_000: 4200}
    jobs = [(site, n, size) for site in SITES for n, size in samples.items()]
    jobs += [(kind, n, 12_000) for kind in (*UNEVEN, *WRONG) for n in (30, 3000)]
    results = spread(rate_over_nominal, jobs)
    rows = [
        [kind, f"{n:,}", *cells(found)] for (kind, n, _), found in zip(jobs, results, strict=True)
    ]
    histories = spread(
        real_history_rates, [(site, 60_000) for site in ("High latitude", "Bright source")]
    )
    for site, found in zip(("High latitude", "Bright source"), histories, strict=True):
        rows.append([f"{site}, real spacecraft history", "1,300", *cells(found)])
    report("weighted_alarms", ["Weights", "Events", "2 sigma", "3 sigma", "4 sigma"], rows)
    alarms = spread(blank_alarms, [("LAT", 200), ("H.E.S.S.", 200)])
    fields = ["LAT, 5 to 12 deg from V1674 Her", "H.E.S.S., 0.5 to 1.4 deg from PKS 2155-304"]
    report(
        "weighted_blank",
        ["Field", "Places with a flare, of 200"],
        list(zip(fields, alarms, strict=True)),
    )
