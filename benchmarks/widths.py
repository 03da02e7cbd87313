"""How often a row that is flagged "ok" has a width that is wrong by a factor of 3.

The photons are drawn here with NumPy alone, from a rate that is known on a fine grid. The constants
of the flare table were chosen on the families of `TUNING` and `JUDGING`, with seeds below
`JUDGING_SEED`. The result is that of `JUDGING` from that seed on. Whoever changes a constant after
seeing the result must move that seed on.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time
from gammapy.data import EventList

from gammapy_scanclust import Exposure, ScanClustWarning, UnbinnedLightCurveEstimator, scan

from .common import percent, report, spread

ZERO, POSITION = Time(60000, format="mjd", scale="tt"), SkyCoord(100, 0, unit="deg")
PERIOD, STEP = 1000.0, 0.025
GRID = np.arange(STEP / 2, PERIOD, STEP)
FACTOR = 3.0
JUDGING_SEED = 4_000_000
# A rate with structure on several scales has peaks that no photons could show. It is therefore
# averaged over so many expected photons, in which a doubling has 6 sigma before trials, but over
# no more than this share of the row's photons.
PHOTONS_IN_TOP = 100
SHARE_IN_TOP = 0.25
# The widths are also judged against a truth that is averaged over this many times fewer photons.
SHARPER = 4
# The weighted runs have a Gaussian PSF of this sigma, on an even background out to this radius.
PSF_DEG, FIELD_DEG = 0.3, 3.0
R68_DEG = 1.51 * PSF_DEG
Rng = np.random.Generator


def between(rng: Rng, low: float, high: float) -> float:
    """A value that is uniform in its logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def gaussian(x: np.ndarray) -> np.ndarray:
    return 0.5 ** (4 * x**2)


def triangle(x: np.ndarray) -> np.ndarray:
    return (1 - np.abs(x)).clip(0)


def cusp(x: np.ndarray) -> np.ndarray:
    return 0.25 ** np.abs(x)


def fred(x: np.ndarray) -> np.ndarray:
    """A fast rise and an exponential decay."""
    return 0.5 ** np.maximum(-x / 0.1, x / 0.9)


def lorentzian(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + 4 * x**2)


def plateau(x: np.ndarray) -> np.ndarray:
    return 1.0 * (np.abs(x) < 0.5)


def mesa(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + (2 * x) ** 8)


def flare(rng: Rng, shape: Callable, level: float, sigma=(4, 100), widths=(1, 100), at=None):
    """A flare of unit-FWHM ``shape``, which has about a given significance above ``level``."""
    width, strength = between(rng, *widths), between(rng, *sigma)
    photons = strength * np.sqrt(1.5 * level * width) + strength**2 / 4
    middle = rng.uniform(250, 750) if at is None else at
    return photons / width * shape((GRID - middle) / width)


def lone(shape: Callable, sigma=(4, 100)) -> Callable:
    return lambda rng, level: level + flare(rng, shape, level, sigma)


def overlapping(shape: Callable) -> Callable:
    def rate(rng: Rng, level: float) -> np.ndarray:
        width = between(rng, 3, 50)
        places = 500 + width * rng.uniform(-3, 3, rng.integers(2, 5))
        widths = width / 2, width * 2
        return level + sum(flare(rng, shape, level, (5, 50), widths, at) for at in places)

    return rate


def on_an_outburst(shape: Callable, outburst: Callable) -> Callable:
    def rate(rng: Rng, level: float) -> np.ndarray:
        slow = level + flare(rng, outburst, level, (8, 60), (100, 300), 500)
        return slow + flare(rng, shape, slow.max(), (3, 30), (1, 20), rng.uniform(420, 580))

    return rate


def drift(rng: Rng, level: float) -> np.ndarray:
    """Straight lines between random points, as the background of a satellite's counter has."""
    knots = np.concatenate([[0], np.sort(rng.uniform(0, PERIOD, 6)), [PERIOD]])
    return level * np.interp(GRID, knots, rng.uniform(0.1, 3, knots.size))


def waves(rng: Rng, level: float) -> np.ndarray:
    phase = 2 * np.pi * (GRID / between(rng, 100, 1500) + rng.random())
    return level * (1 + rng.uniform(0.2, 0.9) * np.sin(phase))


def steps(rng: Rng, level: float) -> np.ndarray:
    edges = np.sort(rng.uniform(0, PERIOD, rng.integers(1, 6)))
    return level * rng.lognormal(0, 0.7, edges.size + 1)[edges.searchsorted(GRID)]


def red_noise(slope: float) -> Callable:
    """A log-normal rate whose logarithm has a power spectrum of this slope."""

    def rate(rng: Rng, level: float) -> np.ndarray:
        frequency = np.arange(1, 2001)
        amplitudes = frequency ** (-slope / 2) * (rng.normal(size=(2000, 2)) @ [1, 1j])
        noise = np.fft.irfft(np.append(0, amplitudes), 2 * GRID.size)[: GRID.size]
        curve = np.exp(rng.uniform(0.4, 1.2) * noise / noise.std())
        return 2 * level * curve / curve.mean()

    return rate


class Family(NamedTuple):
    """A kind of light curve, and how it is observed: evenly, with gaps, or with weights."""

    rate: Callable[[Rng, float], np.ndarray]
    observed: str = "evenly"
    has_many_scales: bool = False


TUNING = {
    "Triangles": Family(lone(triangle)),
    "Faint triangles": Family(lone(triangle, (4, 8))),
    "Cusps": Family(lone(cusp)),
    "Mesas": Family(lone(mesa)),
    "Waves": Family(waves),
    "Overlapping cusps": Family(overlapping(cusp), has_many_scales=True),
    "Triangles on a mesa": Family(on_an_outburst(triangle, mesa), has_many_scales=True),
    "Cusps on a triangle": Family(on_an_outburst(cusp, triangle), has_many_scales=True),
    "Red noise, slope 1.3": Family(red_noise(1.3), has_many_scales=True),
    "Red noise, slope 1.8": Family(red_noise(1.8), has_many_scales=True),
    "Cusps, with gaps": Family(lone(cusp), "with gaps"),
    "Triangles, with weights": Family(lone(triangle), "with weights"),
}
JUDGING = {
    "Clear Gaussians (over 10 sigma)": Family(lone(gaussian, (10, 100))),
    "Faint Gaussians (4 to 10 sigma)": Family(lone(gaussian, (4, 10))),
    "FREDs": Family(lone(fred)),
    "Lorentzians": Family(lone(lorentzian)),
    "Plateaus": Family(lone(plateau)),
    "Drifts": Family(drift),
    "Steps": Family(steps),
    "Overlapping FREDs": Family(overlapping(fred), has_many_scales=True),
    "Gaussians on a plateau": Family(on_an_outburst(gaussian, plateau), has_many_scales=True),
    "FREDs on a Gaussian": Family(on_an_outburst(fred, gaussian), has_many_scales=True),
    "Red noise, slope 1": Family(red_noise(1), has_many_scales=True),
    "Red noise, slope 1.5": Family(red_noise(1.5), has_many_scales=True),
    "Red noise, slope 2": Family(red_noise(2), has_many_scales=True),
    "Gaussians, with gaps": Family(lone(gaussian), "with gaps"),
    "FREDs, with weights": Family(lone(fred), "with weights"),
    "Red noise, slope 2, with weights": Family(red_noise(2), "with weights", has_many_scales=True),
}
RED_NOISE = [name for name in JUDGING if name.startswith("Red noise")]
COMPOUND = ["Drifts", "Steps", "Overlapping FREDs", "Gaussians on a plateau", "FREDs on a Gaussian"]
GROUPS = {
    "All lone flares": [name for name in JUDGING if name not in RED_NOISE + COMPOUND],
    "All drifts, steps and overlaps": COMPOUND,
    "All red noise": RED_NOISE,
    "All": list(JUDGING),
}


def draw(rng: Rng, rate: np.ndarray) -> np.ndarray:
    time = np.repeat(GRID, rng.poisson(rate * STEP))
    return time + STEP * rng.uniform(-0.5, 0.5, time.size)


def _events(time: np.ndarray, offsets: np.ndarray) -> EventList:
    columns = {"TIME": ZERO + time * u.s, "ENERGY": np.ones(time.size) * u.GeV}
    columns |= {"RA": POSITION.ra + offsets[:, 0] * u.deg, "DEC": offsets[:, 1] * u.deg}
    return EventList(Table(columns))


def _exposure(start: np.ndarray, stop: np.ndarray) -> Exposure:
    return Exposure(ZERO + start * u.s, ZERO + stop * u.s, (stop - start) * u.Unit("cm2 s"))


def observe(rng: Rng, rate: np.ndarray, how: str):
    """The tree of photons that are drawn from ``rate``."""
    time = draw(rng, rate)
    if how == "evenly":
        return scan(ZERO + time * u.s, ZERO, ZERO + PERIOD * u.s)
    if how == "with gaps":
        orbit, duty = between(rng, 2, 100), rng.uniform(0.3, 0.9)
        start, time = np.arange(0, PERIOD, orbit), time[time % orbit < duty * orbit]
        exposure = _exposure(start, (start + duty * orbit).clip(None, PERIOD))
        events = _events(time, np.zeros((time.size, 2)))
        return UnbinnedLightCurveEstimator(None).run(events, exposure)
    n_background = rng.poisson(between(rng, 3000, 30_000))
    radius, angle = FIELD_DEG * np.sqrt(rng.random(n_background)), rng.random(n_background)
    around = radius * np.exp(2j * np.pi * angle)
    offsets = np.vstack(
        [rng.normal(0, PSF_DEG, (time.size, 2)), np.column_stack([around.real, around.imag])]
    )
    events = _events(np.append(time, rng.uniform(0, PERIOD, n_background)), offsets)
    exposure = _exposure(np.array([0.0]), np.array([PERIOD]))
    estimator = UnbinnedLightCurveEstimator(POSITION, weights=True)
    return estimator.run(events, exposure, lambda energy: np.full(energy.shape, R68_DEG) * u.deg)


def averaged(rate: np.ndarray, photons: float) -> np.ndarray:
    """The running mean of the rate over so many expected photons."""
    total = np.cumsum(rate) * STEP
    before, after = (np.interp(total + side * photons / 2, total, GRID) for side in (-1, 1))
    return (np.interp(after, GRID, total) - np.interp(before, GRID, total)) / (after - before)


def true_width(
    rate: np.ndarray, start: float, stop: float, has_many_scales: bool, sharper: float = 1
) -> float:
    """The FWHM of the true rate, at its highest point from ``start`` to ``stop``.

    The height counts from the mean of the faintest quarter of the period. A rate that
    ``has_many_scales`` is first averaged, over ``sharper`` times fewer photons than usual.
    """
    first, last = GRID.searchsorted([start, stop]).clip(0, GRID.size - 1)
    for_top = for_quiet = rate
    if has_many_scales:
        in_row = rate[first : last + 1].sum() * STEP
        for_top = averaged(rate, min(PHOTONS_IN_TOP, SHARE_IN_TOP * in_row) / sharper)
        for_quiet = averaged(rate, PHOTONS_IN_TOP / sharper)
    top = first + np.argmax(for_top[first : last + 1])
    half = (np.sort(for_quiet)[: rate.size // 4].mean() + for_top[top]) / 2
    below = np.concatenate([[-1], np.flatnonzero(for_top < half), [GRID.size]])
    after = below.searchsorted(top)
    return STEP * max(below[after] - below[after - 1] - 1, 1)


def simulate(family: Family, seed: int):
    """The true rate and the tree of one run."""
    rng = np.random.default_rng(seed)
    rate = family.rate(rng, between(rng, 0.1, 10))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScanClustWarning)
        return rate, observe(rng, rate, family.observed)


def is_wrong(ratio: float) -> bool:
    """Whether a width of ``ratio`` times the true one is off by over `FACTOR`. NaN is not."""
    return bool(abs(np.log(ratio)) > np.log(FACTOR))


class JudgedRow(NamedTuple):
    """The flag of a row, and its width over the true one and over that of the sharper truth."""

    flag: str
    ratio: float
    sharper_ratio: float


def judged_rows(family: Family, seed: int) -> list[JudgedRow]:
    """The rows of one run."""
    rate, tree = simulate(family, seed)
    rows = []
    for row in tree.flares(n_sim=0):
        start, stop = ((row[name] - ZERO).sec for name in ("time_min", "time_max"))
        width = np.ma.filled(row["fwhm"], np.nan) * u.day.to(u.s)
        truths = [true_width(rate, start, stop, family.has_many_scales, k) for k in (1, SHARPER)]
        rows.append(JudgedRow(row["flag"], *(width / truth for truth in truths)))
    return rows


class Tally(NamedTuple):
    """The number of rows, of those that are "ok", and of the wrong among these by each truth."""

    rows: int
    ok: int
    wrong: int
    wrong_if_sharper: int


def tally(name: str, runs: int, seed: int) -> Tally:
    """The rows of so many runs of a family of `JUDGING`."""
    first_seed = seed + 10_000 * list(JUDGING).index(name)
    rows = [row for k in range(runs) for row in judged_rows(JUDGING[name], first_seed + k)]
    ok = [row for row in rows if row.flag == "ok"]
    n_wrong = sum(is_wrong(row.ratio) for row in ok)
    return Tally(len(rows), len(ok), n_wrong, sum(is_wrong(row.sharper_ratio) for row in ok))


def main(runs: int = 200) -> None:
    jobs = [(name, runs, JUDGING_SEED) for name in JUDGING]
    tallies = dict(zip(JUDGING, spread(tally, jobs), strict=True))
    for group, names in GROUPS.items():
        tallies[group] = Tally(*np.sum([tallies[name] for name in names], axis=0))
    rows = [
        [
            name,
            counts.rows,
            f"{100 * counts.ok / counts.rows:.0f} %",
            percent(counts.wrong, counts.ok),
            percent(counts.wrong_if_sharper, counts.ok),
        ]
        for name, counts in tallies.items()
    ]
    wrong = [f"Wrong at {n:g} photons" for n in (PHOTONS_IN_TOP, PHOTONS_IN_TOP / SHARPER)]
    report("widths", ["Light curves", "Rows", "Flagged ok", *wrong], rows)
