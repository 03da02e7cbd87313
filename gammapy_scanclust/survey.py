"""Many sources over one data set."""

import hashlib
import json
import re
from collections import Counter
from copy import copy
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table, vstack
from scipy.special import log_ndtr

from . import __version__
from .core.probability import to_sigma
from .estimator import UnbinnedLightCurveEstimator, as_instrument, configuration, describe_selection
from .files import atomic, write_ecsv
from .instruments.base import InstrumentData, fingerprint
from .notes import recording, warn
from .parallel import run_tasks
from .sky import Point
from .sources import Sources, as_sources
from .tree import FORMAT_VERSION, ClusterTree

SETTINGS_FILE, TABLES = "settings.json", ("flares", "sources")


@dataclass
class SurveyResult:
    """What `run_survey` returns.

    Attributes
    ----------
    flares : `~astropy.table.Table`
        The flare tables of all sources, with ``name`` and ``sigma_survey``: the significance
        corrected for the number of sources searched.
    sources : `~astropy.table.Table`
        A row for each source: its ``status`` ("ok" or "failed"), ``n_peaks``, tree ``file``, and
        a ``message`` with its error or notes.
    folder : `~pathlib.Path`
        Where they are written.
    """

    flares: Table
    sources: Table
    folder: Path

    def tree(self, name: str) -> ClusterTree:
        """The tree of one source."""
        return ClusterTree.read(self.folder / tree_file(name))


def tree_file(name: str) -> str:
    """A path that is safe on any file system, and differs for any two names."""
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:12]
    return (
        f"trees/{re.sub(r'[^A-Za-z0-9+_-]+', '_', name)[:40].strip('_-') or 'source'}_{digest}.fits"
    )


@dataclass
class _Job:
    data: InstrumentData
    estimator: UnbinnedLightCurveEstimator
    time_range: Any
    n_sim: int
    seed: int


def _search(job: _Job, source: tuple[str, Point]) -> tuple[ClusterTree, Table] | str:
    """One source's tree and flares, or the cause of its failure."""
    estimator = copy(job.estimator)
    try:
        estimator.position = source[1].skycoord
        with recording(quiet=True):
            tree = estimator.run(job.data, time_range=job.time_range)
        tree.meta["name"] = source[0]
        return tree, tree.flares(job.n_sim, job.seed)
    except Exception as error:  # Whatever stops one source must not stop a thousand.
        return f"{type(error).__name__}: {error}"


def _reload(job: _Job, path: Path) -> tuple[ClusterTree, Table]:
    tree = ClusterTree.read(path)
    return tree, tree.flares(job.n_sim, job.seed)


def _settings(job: _Job, sources: Sources) -> dict[str, Any]:
    """All that the results depend on."""
    selection, settings = configuration(job.estimator)
    record = describe_selection(replace(selection, position=None, time_range=job.time_range))
    listing = json.dumps([sources.names, sources.ra.tolist(), sources.dec.tolist()])
    record |= asdict(settings) | {"n_sim": job.n_sim, "seed": job.seed}
    record |= {"version": __version__, "format_version": FORMAT_VERSION}
    record |= {
        "data": fingerprint(job.data),
        "sources": hashlib.sha256(listing.encode()).hexdigest(),
    }
    return json.loads(json.dumps(record))


def _claim(folder: Path, settings: dict[str, Any], overwrite: bool) -> None:
    """Make ``folder`` this survey's: new, resumed with the same settings, or cleared."""
    path = folder / SETTINGS_FILE
    results = [*folder.glob("trees/*_????????????.fits"), *(folder / f"{t}.ecsv" for t in TABLES)]
    results = [result for result in results if result.exists()]
    if overwrite:
        for result in results:
            result.unlink()
    elif path.exists():
        old = json.loads(path.read_text())
        if changed := [k for k in settings if json.dumps(old.get(k)) != json.dumps(settings[k])]:
            raise ValueError(
                f"{folder} holds a survey made with other settings ({', '.join(changed)}); "
                "use another folder, or overwrite"
            )
    elif results:
        raise FileExistsError(f"{results[0]} exists; use another folder, or overwrite")
    (folder / "trees").mkdir(parents=True, exist_ok=True)
    for leftover in folder.glob("trees/.partial-*"):
        leftover.unlink()
    with atomic(path, overwrite=True) as scratch:
        scratch.write_text(json.dumps(settings, indent=1))


def corrected_sigma(sigma: np.ndarray, n_sources: int) -> np.ndarray:
    """The significance of ``sigma`` in any of ``n_sources`` independent searches."""
    # Each form keeps its digits in one tail.
    rare = to_sigma(np.minimum(log_ndtr(-sigma) + np.log(n_sources), -1.0))
    return np.where(sigma > 10, rare, -to_sigma(n_sources * log_ndtr(np.minimum(sigma, 10))))


def _catalogue(sources: Sources, flares: dict[int, Table]) -> Table:
    if not flares:
        return Table(
            names=["source", "name", "sigma", "sigma_survey"], dtype=[int, str, float, float]
        )
    order = [i for i in sorted(flares) if len(flares[i])] or [min(flares)]
    table = vstack([flares[i] for i in order], metadata_conflicts="silent")
    index = np.repeat(order, [len(flares[i]) for i in order])
    # The number comes first: a line of ECSV that starts with a name's "#" would be a comment.
    table.add_columns([index, np.array(sources.names)[index]], [0, 0], ["source", "name"])
    table["sigma_survey"] = corrected_sigma(table["sigma"].value, len(flares))
    table["source"].description = "Row of the source list"
    table["sigma_survey"].description = "sigma, corrected for the number of sources searched"
    table.meta = {k: v for k, v in table.meta.items() if not k.startswith("quiet_")}
    return table


def run_survey(
    data: Any,
    sources: Any,
    folder: str | Path,
    estimator: UnbinnedLightCurveEstimator | None = None,
    *,
    exposure: Any = None,
    psf: Any = None,
    time_range: Any = None,
    n_sim: int = 200,
    seed: int = 0,
    n_jobs: int = 1,
    client: Any = None,
    overwrite: bool = False,
    progress: bool = True,
) -> SurveyResult:
    """Search many positions in one data set, and write one flare catalogue.

    A source that fails is recorded, and the survey goes on. Called again with the same folder
    and settings, it resumes.

    Parameters
    ----------
    data, exposure, psf, time_range
        As for `UnbinnedLightCurveEstimator.run`.
    sources : table, file, SkyCoord, dict or Gammapy source catalogue
        A table has the columns ``name``, ``ra`` and ``dec``, or ``glon`` and ``glat``.
    folder : str or `~pathlib.Path`
        Receives ``flares.ecsv``, ``sources.ecsv``, and a tree for each source in ``trees``.
    estimator : `UnbinnedLightCurveEstimator`, optional
        The settings for every source. Its position is not used.
    n_sim, seed
        As for `ClusterTree.flares`.
    n_jobs : int
        Threads on this machine. They share one copy of the data.
    client : `distributed.Client`, optional
        A Dask cluster to use in their place. Its workers need no access to the files.
    overwrite : bool
        Discard the results in ``folder``, and start again.
    progress : bool
        Show a progress bar.

    Returns
    -------
    result : `~gammapy_scanclust.survey.SurveyResult`
    """
    estimator = estimator or UnbinnedLightCurveEstimator(None)
    if estimator.region is not None:
        raise ValueError("a fixed region cannot serve many positions; leave region unset")
    sources, folder = as_sources(sources), Path(folder)
    if not sources.names:
        raise ValueError("the source list is empty")
    name, repeats = Counter(sources.names).most_common(1)[0]
    if repeats > 1:
        raise ValueError(f"the source list has {repeats} sources named {name!r}")
    job = _Job(as_instrument(data, exposure, psf), estimator, time_range, n_sim, seed)
    _claim(folder, _settings(job, sources), overwrite)
    paths = [folder / tree_file(name) for name in sources.names]
    done = [i for i, path in enumerate(paths) if path.exists()]
    todo = sorted(set(range(len(paths))) - set(done))

    flares: dict[int, Table] = {}
    counts, messages = np.zeros(len(paths), int), [""] * len(paths)

    def keep(i: int, tree: ClusterTree, table: Table) -> None:
        flares[i], counts[i] = table, tree._clusters["counts"][0]
        messages[i] = "; ".join(tree.meta["notes"])

    for k, result in run_tasks(
        _reload, job, [paths[i] for i in done], n_jobs, None, "resuming" * progress
    ):
        keep(done[k], *result)
    if todo:
        job.data._prepare_survey()
    items = [(sources.names[i], Point(sources.ra[i], sources.dec[i])) for i in todo]
    for k, outcome in run_tasks(_search, job, items, n_jobs, client, "sources" * progress):
        if isinstance(outcome, str):
            messages[todo[k]] = outcome
        else:
            outcome[0].write(paths[todo[k]])
            keep(todo[k], *outcome)

    index = range(len(paths))
    listing = Table(
        {
            "source": list(index),
            "name": sources.names,
            "ra": sources.ra * u.deg,
            "dec": sources.dec * u.deg,
            "status": ["ok" if i in flares else "failed" for i in index],
            "counts": counts,
            "n_peaks": [len(flares.get(i, ())) for i in index],
            "file": [tree_file(sources.names[i]) if i in flares else "" for i in index],
            "message": [" ".join(message.split()) for message in messages],
        },
        meta={
            "package": "gammapy_scanclust",
            "version": __version__,
            "format_version": FORMAT_VERSION,
        },
    )
    survey = SurveyResult(_catalogue(sources, flares), listing, folder)
    for table in TABLES:
        write_ecsv(getattr(survey, table), folder / f"{table}.ecsv", overwrite=True)
    if failed := [i for i in index if i not in flares]:
        warn(
            f"{len(failed)} of {len(paths)} sources failed, as sources.ecsv records; the first is "
            f"{sources.names[failed[0]]!r}: {messages[failed[0]]}"
        )
    return survey
