"""The field as the exposure: false alarms, the cost in flux, blank sky, and the quiet Sun."""

import copy
import warnings
from functools import cache

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from gammapy.data import EventList
from scipy.stats import norm

from gammapy_scanclust import Exposure, LATData, ScanClustWarning, UnbinnedLightCurveEstimator
from gammapy_scanclust.core.search import Settings, search
from gammapy_scanclust.core.ticks import Sample, among_field_events
from gammapy_scanclust.instruments.eventlist import EventListData
from gammapy_scanclust.instruments.lat.photons import MET
from gammapy_scanclust.selection.photon_lists import PhotonIndex, take
from gammapy_scanclust.selection.psf import for_types
from gammapy_scanclust.simulation import Source, lat_r68, simulate_events
from gammapy_scanclust.tree.cluster_tree import data_of
from gammapy_scanclust.tree.flare_table.cautions import cautions
from gammapy_scanclust.utils.geometry import Point, separation

from .common import DATA, n_peaks, report, spread
from .real_data import NOVA
from .weighted_alarms import NOVA_FILES

FLUX = u.Unit("cm-2 s-1")
FIELD_RADIUS, POOL = 12.0, 300_000
ON_ECLIPTIC = SkyCoord(347.79, -5.27, unit="deg")
MONR2 = SkyCoord(94.3, -7.8, unit="deg")


def has_peak(x: np.ndarray, ratio: float | None, steady: int, n_sigma: float, rng) -> bool:
    """Search sorted positions in 0 to 1: exactly, or with ``ratio`` field events a steady one."""
    sample, length = Sample.exact(x), 1.0
    if ratio is not None:
        counts = rng.poisson(ratio * steady * np.diff(x, prepend=0, append=1)).cumsum()
        sample, length = among_field_events(counts.astype(float), 1.0)
    return search(sample, 0.0, length, Settings(n_sigma, "auto")).columns["counts"].size > 1


def ideal_rates(ratio: float, n: int, runs: int) -> np.ndarray:
    """False alarms over nominal at 2 and 3 sigma, with their errors, for an even field."""
    rng, alarms = np.random.default_rng([130, int(ratio), n]), np.zeros(2)
    for _ in range(runs):
        x, seed = np.sort(rng.random(n)), rng.integers(2**32)
        for k, n_sigma in enumerate((2, 3)):
            if not has_peak(x, ratio, n, n_sigma, np.random.default_rng(seed)):
                break
            alarms[k] += 1
    return np.column_stack([alarms, alarms**0.5]) / (runs * norm.sf([2, 3]))[:, None]


def extra_flux(ratio: float, share: float, runs: int, n: int = 300) -> float:
    """The flux at which half of box flares are found with the field, over that with exposure."""
    sizes = np.geomspace(0.7, 1.5, 5) * (4 + 5.2 * np.sqrt(n * share))
    needed = []
    for field_ratio in ratio, None:
        rng, found = np.random.default_rng(131), np.zeros(sizes.size)
        noise = np.random.default_rng(132)
        for k, size in enumerate(sizes):
            for _ in range(runs):
                flare = 0.4 + share * rng.random(rng.poisson(size))
                found[k] += has_peak(
                    np.sort(np.append(rng.random(n), flare)), field_ratio, n, 3, noise
                )
        slope, offset = np.polyfit(np.log(sizes), norm.ppf((found + 0.5) / (runs + 1)), 1)
        needed.append(np.exp(-offset / slope))
    return needed[0] / needed[1]


@cache
def pools() -> tuple[EventListData, list[np.ndarray]]:
    """Photons above 300 MeV under a real pointing: the rows of the sky, a source and a neighbour.

    Each photon is kept in proportion to a LAT-like area at its own angle from the axis, and only if
    it is clear of the Earth. So the exposure has real gradients across the field.
    """
    rng, centre, rows = np.random.default_rng(133), Point.of(NOVA), fits.getdata(NOVA_FILES[1], 1)
    size = 12 * POOL
    kind, energy = rng.choice(3, size, p=[0.8, 0.1, 0.1]), 300 * rng.random(size) ** (-1 / 1.3)
    psf = for_types(lat_r68, [""], 0.68, centre, None)[""]
    distance = psf.radius(rng.random(size), energy).clip(0, 90)
    distance[kind == 0] = FIELD_RADIUS * np.sqrt(rng.random(np.sum(kind == 0)))
    angle, neighbour = rng.uniform(0, 360, size), Point(*centre.offset(60.0, 6.0))
    ra, dec = np.where(kind == 2, neighbour.offset(angle, distance), centre.offset(angle, distance))
    livetime = rows["LIVETIME"] * (centre.separation(rows["RA_SCZ"], rows["DEC_SCZ"]) < 90)
    row = rng.choice(livetime.size, size, p=livetime / livetime.sum())
    theta, zenith = (
        separation(ra, dec, rows[f"RA_{a}"][row], rows[f"DEC_{a}"][row]) for a in ("SCZ", "ZENITH")
    )
    kept = (0.7 * rng.random(size) < np.cos(np.radians(theta)) - 0.3) & (zenith < 90)
    kept &= centre.separation(ra, dec) < FIELD_RADIUS
    time = rng.uniform(rows["START"][row], rows["STOP"][row])
    kept &= (kind < 2) | (np.abs(time - np.median(time)) < 0.15 * 86400)
    columns = {"ENERGY": energy[kept] * u.MeV, "RA": ra[kept] * u.deg, "DEC": dec[kept] * u.deg}
    meta = {"DSTYP1": "POS(RA,DEC)", "DSVAL1": f"CIRCLE({centre.ra},{centre.dec},{FIELD_RADIUS})"}
    events = EventList(Table({"TIME": MET.time(time[kept]), **columns}, meta=meta))
    data = EventListData(events, "field", lat_r68)
    return data, [np.flatnonzero(kind[kept] == k) for k in range(3)]


def real_pointing_rate(counts: tuple[int, int, int], weights: bool, runs: int) -> tuple:
    """False alarms over nominal at 2 sigma, the error, and the field's events for each inside."""
    (whole, rows), rng = pools(), np.random.default_rng([134, *counts, weights])
    estimator = UnbinnedLightCurveEstimator(NOVA, n_sigma=2, weights=weights)
    data, alarms, ratios = copy.copy(whole), 0, []
    for _ in range(runs):
        drawn = [own[rng.integers(own.size, size=n)] for own, n in zip(rows, counts, strict=True)]
        data.index = PhotonIndex(take(whole.index.photons, np.unique(np.concatenate(drawn))))
        with warnings.catch_warnings(action="ignore", category=ScanClustWarning):
            tree = estimator.run(data)
        alarms += n_peaks(tree) > 0
        ratios.append(tree.meta["field_events"] / max(data_of(tree).clusters["counts"][0], 1))
    return *(np.array([alarms, alarms**0.5]) / (runs * norm.sf(2))), np.median(ratios)


def blank_alarms(weights: bool, n: int) -> int:
    """Of ``n`` places in two years of a real field, those with a flare."""
    rng = np.random.default_rng(135)
    places = MONR2.directional_offset_by(
        rng.uniform(0, 360, n) * u.deg, 8 * np.sqrt(rng.random(n)) * u.deg
    )
    with warnings.catch_warnings(action="ignore", category=ScanClustWarning):
        data = LATData.read(DATA / "lat/monr2_2yr/*.fits*", exposure="field")
        trees = (UnbinnedLightCurveEstimator(p, weights=weights).run(data) for p in places)
        return sum(n_peaks(tree) > 0 for tree in trees)


def quiet_sun(least_gev: float, weights: bool, runs: int) -> tuple[int, int]:
    """In ten years on the ecliptic: the runs with a flare that has a caution, and with another."""
    start = Time(55000, format="mjd", scale="tt")
    exposure = Exposure(start, start + 10 * u.yr, 3e11 * u.Unit("cm2 s"))
    band, scale = [least_gev, 300] * u.GeV, (0.1 / least_gev) ** 1.2
    source, diffuse = Source(ON_ECLIPTIC, 1e-8 * scale * FLUX), 2.5e-5 * scale * FLUX / u.sr
    radius = (2.5 if weights else 1.1) * lat_r68(band[0])
    estimator, flagged, unflagged = UnbinnedLightCurveEstimator(ON_ECLIPTIC, weights=weights), 0, 0
    for seed in range(runs):
        options = {"energy_edges": band, "radius": radius, "seed": [136, seed], "sun": True}
        events = simulate_events(exposure, source, diffuse, **options)
        with warnings.catch_warnings(action="ignore", category=ScanClustWarning):
            words = cautions(data_of(estimator.run(events, exposure, lat_r68)))
        flagged += any("sun" in own for own in words)
        unflagged += any("sun" not in own for own in words)
    return flagged, unflagged


def main() -> None:
    jobs = [(ratio, n, 30_000) for ratio in (3, 30, 1000) for n in (30, 1000)]
    rows = [
        ["Even field", ratio, n, *(f"{value:.2f} ± {error:.2f}" for value, error in found)]
        for (ratio, n, _), found in zip(jobs, spread(ideal_rates, jobs), strict=True)
    ]
    cases = {
        "Real pointing, bright source": ((1300, 500, 0), False, 2500),
        "Real pointing": ((3000, 50, 0), False, 2500),
        "Real pointing, weights": ((3000, 50, 0), True, 1000),
        "Real pointing, a flare 6 deg away": ((3000, 50, 2000), False, 2000),
    }
    for name, (value, error, ratio) in zip(
        cases, spread(real_pointing_rate, [*cases.values()]), strict=True
    ):
        rows.append([name, f"{ratio:.0f}", "", f"{value:.2f} ± {error:.2f}", ""])
    report("field_alarms", ["Sky", "Field events for each", "Events", "2 sigma", "3 sigma"], rows)

    shares = 0.001, 0.01, 0.1
    jobs = [(ratio, share, 1500) for ratio in (3, 30, 300) for share in shares]
    extra = np.reshape(spread(extra_flux, jobs), (3, -1))
    rows = [
        [ratio, *(f"{e:.2f}" for e in row)] for ratio, row in zip((3, 30, 300), extra, strict=True)
    ]
    report("field_power", ["Field events for each", *(f"Flare of {s:.1%}" for s in shares)], rows)

    alarms = spread(blank_alarms, [(False, 200), (True, 200)])
    report(
        "field_blank",
        ["Search", "Places with a flare, of 200"],
        [*zip(("R68", "Weights"), alarms, strict=True)],
    )

    jobs = [(0.1, False, 100), (0.3, True, 100), (1.0, False, 300), (1.0, True, 300)]
    rows = [
        [f"{'Weights' if weights else 'R68'} above {energy:g} GeV", runs, *found]
        for (energy, weights, runs), found in zip(jobs, spread(quiet_sun, jobs), strict=True)
    ]
    report("quiet_sun", ["Search", "Runs", "With a flare marked sun", "With another flare"], rows)
