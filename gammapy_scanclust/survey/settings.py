"""What a survey's results depend on, and whether stored results are those of the present inputs."""

import hashlib
import json
import re
import warnings
from dataclasses import asdict, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from regions import CompoundSkyRegion, SkyRegion

from ..estimator import UnbinnedLightCurveEstimator, configuration
from ..exposure.timeline import Timeline
from ..instruments.base import InstrumentData
from ..instruments.shared.fingerprint import digest_of
from ..io.sources import Sources
from ..record.meta import request_meta
from ..record.request import request_of
from ..record.run import RunRecord
from ..selection.catalogs.catalog import as_catalog
from ..tree.data import FORMAT_VERSION, TreeData
from ..utils.geometry import is_included
from ..utils.parallel import helpers
from ..utils.version import __version__

Record = dict[str, Any]
# The key of the hashes that see what the readable record of a setting can miss.
HASHES = "hashes"
# These differ between releases for the same inputs.
RELEASE_KEYS = ("version", "format_version", "data", HASHES)
SAME_TIME_S = 1e-6
SAME_RATIO = 1e-6
# A fitted flux magnifies the rounding of what it is made from.
SAME_FLUX_RATIO = 1e-4


def digest(record: Any) -> str:
    """The SHA-256 of plain data."""
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()


def _rounded(values: Any) -> list[str]:
    """Numbers without their last digits, which differ from one processor to the next."""
    return [f"{value:.9e}" for value in np.ravel(values)]


def _spectrum(model: Any) -> list[Any]:
    """The model's values from 10 eV to 10 PeV, since its parameters need not be all its state."""
    decades: list[Any] = []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for exponent in range(-5, 10):
            for energies in np.split(np.logspace(exponent, exponent + 1, 100, endpoint=False), 5):
                try:
                    decades.append(_rounded(model(energies * u.MeV).value))
                except Exception:  # A model may refuse energies far from those of the data.
                    decades.append(None)
    return decades


def _geometry(value: Any) -> Any:
    """A region as plain data in ICRS, because its DS9 text leaves out a frame's equinox."""
    if isinstance(value, CompoundSkyRegion):
        return [value.operator.__name__, _geometry(value.region1), _geometry(value.region2)]
    if isinstance(value, SkyRegion):
        shape = {k: _geometry(v) for k, v in vars(value).items() if isinstance(v, u.Quantity)}
        places = {k: _geometry(v) for k, v in vars(value).items() if isinstance(v, SkyCoord)}
        included = is_included(value)
        return [type(value).__name__, included, sorted((shape | places).items())]
    if isinstance(value, SkyCoord):
        return [value.frame.name, _rounded(value.icrs.ra.deg), _rounded(value.icrs.dec.deg)]
    return _rounded(value.to_value("deg"))


def settings_record(
    data: InstrumentData,
    sources: Sources,
    estimator: UnbinnedLightCurveEstimator,
    time_range: Any,
    n_sim: int,
    seed: int,
    n_jobs: int = 1,
) -> Record:
    """All that the results depend on, as ``settings.json`` holds it.

    With a thread to spare, the data are prepared for the survey while they are hashed.
    """
    selection, settings = configuration(estimator)
    record = request_meta(request_of(replace(selection, position=None, time_range=time_range)))
    record |= asdict(settings)
    record |= {"n_sim": np.asarray(n_sim).tolist(), "seed": np.asarray(seed).tolist()}
    record |= {"version": __version__, "format_version": FORMAT_VERSION}
    contents = data.contents()
    with helpers(min(n_jobs - 1, 1)) as hand_over:
        if n_jobs > 1:
            hand_over(data.prepare_survey)
        record["data"] = digest_of(contents)
    record["sources"] = digest([sources.names, sources.ra.tolist(), sources.dec.tolist()])
    record[HASHES] = {
        "estimator": digest(type(estimator).__qualname__),
        "spectral_model": digest(_spectrum(selection.spectral_model)),
        "exclusion": digest([_geometry(region) for region in selection.exclusion]),
    }
    if isinstance(selection.weights, str):
        record[HASHES]["weights"] = digest_of(data.column(selection.weights))
    if data.uses_field:
        record["exposure"] = "field"
    if estimator.catalog is not None:
        # The record's spectral model is the default one where each source takes the catalogue's.
        takes_spectra = estimator.spectral_model is None
        record[HASHES]["catalog"] = digest_of(
            [as_catalog(estimator.catalog).contents(), takes_spectra]
        )
    return json.loads(json.dumps(record))


def is_settings_record(record: Any) -> bool:
    """Whether parsed JSON is a record that some release of `settings_record` made."""
    return (
        isinstance(record, dict)
        and record.keys() >= {"format_version", "data", "sources", "n_sigma", "n_sim", "seed"}
        and bool(re.fullmatch(r"\d+\.\d+[\w.+!-]*", str(record.get("version"))))
        and isinstance(record.get(HASHES, {}), dict)
    )


def is_from_earlier_release(stored: Record) -> bool:
    """Whether the hashes of ``stored`` were made by other rules, and so cannot be compared."""
    then, now = ([*map(int, re.findall(r"\d+", v)[:3])] for v in (stored["version"], __version__))
    return then < now or (then == now and HASHES not in stored)


def changed_settings(stored: Record, wanted: Record) -> list[str]:
    """The names of the settings that differ.

    For an earlier release only those that it stated plainly count. The rest must be checked on
    the trees, with `disagreement`.
    """

    def differing(old: Record, new: Record) -> list[str]:
        # As text, because a model's limits are NaN, which equals nothing.
        return [key for key in new | old if json.dumps(old.get(key)) != json.dumps(new.get(key))]

    names = [key for key in differing(stored, wanted) if key != HASHES]
    if is_from_earlier_release(stored):
        return [key for key in names if key in stored and key not in RELEASE_KEYS]
    return list(dict.fromkeys(names + differing(stored.get(HASHES, {}), wanted[HASHES])))


def _same(old: np.ndarray, new: np.ndarray, rtol: float = 0.0, atol: float = 0.0) -> bool:
    return old.shape == new.shape and np.allclose(old, new, rtol, atol, equal_nan=True)


def _same_exposure(old: Timeline, new: Timeline, cluster_edges: np.ndarray) -> bool:
    shift = old.clock.offset_from(new.clock)
    period = np.array([old.start, old.stop]) + shift
    if old.unit != new.unit or not _same(period, np.array([new.start, new.stop]), atol=SAME_TIME_S):
        return False
    # Either may be kept in joined intervals, so only the edges that both have are exact in both.
    edges, others = (np.sort(np.concatenate(line.exposure.intervals)) for line in (old, new))
    following = np.searchsorted(others, edges + shift - SAME_TIME_S).clip(max=others.size - 1)
    shared = np.abs(others[following] - (edges + shift)) <= SAME_TIME_S
    times = np.unique(np.append(edges[shared], cluster_edges))

    def amounts(line: Timeline, at: np.ndarray) -> list[np.ndarray]:
        parts = line.exposure.between, line.contained, line.background
        return [part(at[:-1], at[1:]) for part in parts]

    return all(
        _same(before, now, SAME_RATIO, SAME_RATIO * np.abs(before).mean())
        for before, now in zip(amounts(old, times), amounts(new, times + shift), strict=True)
    )


def _same_fluxes(old: Table, new: Table) -> bool:
    """Whether the clusters have the same fluxes, also in bands, which need not follow the rest."""
    names = [name for name in old.colnames if "flux" in name and name in new.colnames]
    return all(_same(old[name].value, new[name].value, SAME_FLUX_RATIO) for name in names)


def _search_options(record: RunRecord) -> dict[str, Any]:
    """What a source's search was asked, under the names that a message gives them."""
    settings, request = record.settings, record.request
    assert request is not None
    return {
        "name": record.labels.name,
        "n_sigma": settings.n_sigma,
        "n_tol_requested": settings.n_tol,
        "deep": settings.deep,
        "steps_per_decade": settings.steps_per_decade,
        "weights": request.weights,
        "cut_sun_and_moon": request.cut_sun_and_moon,
        "systematic_error": request.systematic_error,
        "energy_edges_mev": request.energy_edges_mev,
    }


def disagreement(stored: TreeData, fresh: TreeData) -> str | None:
    """The first thing in which two trees of one source differ, or None if they agree."""
    if stored.record.request is None:
        return "estimator"
    stored_options = _search_options(stored.record)
    for name, value in _search_options(fresh.record).items():
        if stored_options[name] != value:
            return name
    old, new = stored.in_time(), fresh.in_time()
    times = stored.events["time"] + old.clock.offset_from(new.clock)
    if not _same(times, fresh.events["time"], atol=SAME_TIME_S) or not all(
        _same(stored.events[key], fresh.events[key], SAME_RATIO)
        for key in stored.events.keys() & fresh.events.keys() & {"energy", "ra", "dec"}
    ):
        return "photons"
    clusters = stored.clusters
    if not _same_exposure(old, new, np.append(clusters["time_min"], clusters["time_max"])):
        return "exposure"
    if not all(_same(clusters[k], fresh.clusters[k]) for k in ("parent", "first_event", "counts")):
        return "clusters"
    if "weight" in stored.events and not _same(
        stored.events["weight"], fresh.events["weight"], SAME_RATIO
    ):
        return "weights"
    if not _same_fluxes(stored.table, fresh.table):
        return "fluxes"
    return None
