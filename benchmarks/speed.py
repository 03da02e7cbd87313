"""Speed and memory of the search, each as a ratio within this run."""

import re
import subprocess
import sys
import tracemalloc

import astropy.units as u
import numba
import numpy as np
from astropy.stats import bayesian_blocks

from gammapy_scanclust import scan
from gammapy_scanclust.core import linking

from .common import DATA, best_time, report


@numba.njit
def threshold_by_threshold(x, n_tol):
    """The paper's iteration, 20 steps a decade, without any scoring. Returns the clusters seen."""
    threshold, seen, largest = np.max(x[1:] - x[:-1]) * 1.0001, 0, 3
    while largest > 2:
        largest, first, reach = 0, 0, -1
        for i in range(x.size - 1):
            for k in range(min(n_tol, x.size - 1 - i), max(reach - i, 0), -1):
                if x[i + k] - x[i] < k * threshold:
                    if i > reach:
                        first, seen = i, seen + 1
                    reach = i + k
                    largest = max(largest, reach - first + 1)
                    break
        threshold *= 10 ** (-1 / 20)
    return seen


def samples(n: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(81)
    flares = rng.choice(np.linspace(0.1, 0.8, 10), n // 2) + rng.exponential(0.005, n // 2)
    return {
        "steady": np.sort(rng.random(n)),
        "flaring": np.sort(np.append(rng.random(n // 2), flares)),
        "shrinking gaps": np.sqrt(np.arange(n) / n),
        "equal gaps": np.arange(n) / 2.0 ** np.ceil(np.log2(n)),
    }


def search_time(x: np.ndarray, repeat: int = 7, n_jobs: int = 1) -> float:
    return best_time(lambda: scan(x, n_tol=50, n_jobs=n_jobs), repeat)


def bytes_an_event(x: np.ndarray) -> float:
    tracemalloc.start()
    scan(x, n_tol=50)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / x.size


def vector_instructions() -> int:
    """How many packed minimum instructions the linking loop compiles to."""
    loop, row = numba.njit(linking._narrow.py_func), np.zeros(9)
    loop(row, row, 1, row, row[:8].copy())
    return len(re.findall(r"minpd|fcmgt.*\.2d", loop.inspect_asm(loop.signatures[0])))


def command_time(*arguments: str) -> float:
    return best_time(
        lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), 5
    )


def gammapy_light_curve():
    """Gammapy's reduction and light curve of the PKS 2155-304 night, in 10-minute bins."""
    from astropy.time import Time
    from gammapy.datasets import Datasets, SpectrumDataset
    from gammapy.estimators import LightCurveEstimator
    from gammapy.makers import ReflectedRegionsBackgroundMaker, SafeMaskMaker, SpectrumDatasetMaker
    from gammapy.maps import MapAxis, RegionGeom
    from gammapy.modeling.models import PowerLawSpectralModel, SkyModel
    from regions import CircleSkyRegion

    from .real_data import PKS, pks_night

    edges = Time("2006-07-29T20:30") + np.arange(35) * 10 * u.min
    intervals = [edges[i : i + 2] for i in range(34)]
    energy = MapAxis.from_energy_bounds("0.4 TeV", "20 TeV", 10)
    true = MapAxis.from_energy_bounds("0.1 TeV", "40 TeV", 20, name="energy_true")
    empty = SpectrumDataset.create(
        RegionGeom.create(CircleSkyRegion(PKS, 0.11 * u.deg), axes=[energy]), true
    )
    spectrum = SpectrumDatasetMaker(["counts", "exposure", "edisp"], containment_correction=True)
    background, mask = (
        ReflectedRegionsBackgroundMaker(),
        SafeMaskMaker(["aeff-max"], aeff_percent=10),
    )
    datasets = Datasets()
    for part in pks_night().select_time(intervals):
        datasets.append(mask.run(background.run(spectrum.run(empty.copy(), part), part), part))
    datasets.models = SkyModel(
        PowerLawSpectralModel(index=3.4, amplitude="2e-11 cm-2 s-1 TeV-1"), name="pks"
    )
    return LightCurveEstimator(intervals, energy_edges=[0.7, 20] * u.TeV, source="pks").run(
        datasets
    )


def our_light_curve():
    from gammapy.modeling.models import PowerLawSpectralModel

    from gammapy_scanclust import UnbinnedLightCurveEstimator

    from .real_data import PKS, pks_night

    estimator = UnbinnedLightCurveEstimator(
        PKS, [0.4, 20] * u.TeV, PowerLawSpectralModel(index=3.4)
    )
    return estimator.run(pks_night()).table


def main() -> None:
    million, unsorted = samples(10**6), np.random.default_rng(82).random(10**6)
    times = {name: search_time(x) for name, x in million.items()}
    sort = best_time(lambda: np.sort(unsorted), 30)
    rows = [
        [
            name,
            f"{times[name] / sort:.1f}",
            f"{search_time(x) / times[name]:.1f}",
            f"{bytes_an_event(x):.0f}",
        ]
        for name, x in samples(10**7).items()
    ]
    report(
        "speed_scaling",
        ["Sample", "1e6 events over np.sort", "1e7 over 1e6 events", "Bytes an event"],
        rows,
    )

    x = samples(50_000)["flaring"]
    ours, small = search_time(x, 50), np.random.default_rng(83).random(100)
    threshold_by_threshold(x[:100], 50)
    rows = [
        [
            "bayesian_blocks over scan, 50,000 events",
            f"{best_time(lambda: bayesian_blocks(x, fitness='events'), 1) / ours:,.0f}",
        ],
        [
            "The paper's iteration, compiled, over scan, 50,000 events",
            f"{best_time(lambda: threshold_by_threshold(x, 50), 3) / ours:.0f}",
        ],
        [
            "One thread over two, 1e6 events",
            f"{times['steady'] / search_time(million['steady'], n_jobs=2):.2f}",
        ],
    ]
    if DATA.exists():
        night = best_time(our_light_curve, 3)
        rows.append(
            [
                "Gammapy's 10-minute light curve over ours, PKS 2155-304 from files",
                f"{best_time(gammapy_light_curve, 1) / night:.0f}",
            ]
        )
    imported = command_time("-c", "from gammapy_scanclust import scan")
    called = command_time("-c", "from gammapy_scanclust import scan; scan([1, 2, 4.5])")
    rows += [
        ["Import and first scan over import alone, new process", f"{called / imported:.1f}"],
        ["scan of 100 events over 1 ms", f"{best_time(lambda: scan(small), 300) / 1e-3:.2f}"],
        [
            "scanclust --help over 0.5 s",
            f"{command_time('-m', 'gammapy_scanclust', '--help') / 0.5:.2f}",
        ],
        ["Vector minimum instructions in the linking loop", vector_instructions()],
    ]
    report("speed", ["Comparison", "Value"], rows)
