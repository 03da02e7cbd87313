"""Many sources over one data set."""

import errno
from collections import Counter
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from astropy.coordinates import SkyCoord
from astropy.table import Table
from tqdm import tqdm

from ..estimator import UnbinnedLightCurveEstimator, configuration
from ..instruments.base import InstrumentData
from ..instruments.registry import as_instrument
from ..io.paths import expanded_path, make_folder
from ..io.sources import Sources, as_sources
from ..io.swap import finish_swap, locked
from ..io.writing import write_ecsv
from ..notes import recording, warn
from ..selection.catalogs.catalog import as_catalog
from ..tree.cluster_tree import ClusterTree, data_of, labelled
from ..tree.flare_table.table import check_n_sim
from ..tree.storage.shortening import shortened
from ..utils.checks import check_switches, checked_seed, positive_integer
from ..utils.geometry import Point
from ..utils.parallel import Results, run_tasks
from .coverage import sources_within
from .folder import FLARES_FILE, SOURCES_FILE, SurveyFolder, tree_file
from .printing import survey_text
from .settings import disagreement, settings_record
from .tables import Outcome, catalogue, listing, shared_notes

Source = tuple[str, Point]


@dataclass
class SurveyResult:
    """The tables of a survey, and the way to its trees.

    `~gammapy_scanclust.run_survey` returns it; the constructor is not public.

    Attributes
    ----------
    flares : `~astropy.table.Table`
        The flare tables of all sources in one. It also has each source's ``name``, and
        ``sigma_survey``, which is the significance corrected for the number of sources searched.
    sources : `~astropy.table.Table`
        A row for each source, with its ``status``, ``n_peaks``, tree ``file``, and a ``message``
        with its error or notes. The status is "ok", "failed", or "empty" if fewer than two events
        were left.
    folder : `~pathlib.Path`
        The folder in which the tables and the trees are written.
    notes : tuple of str
        The notes that all sources share. Printing the result shows these, and the flares.
    """

    flares: Table
    sources: Table
    folder: Path
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        return survey_text(self.flares, self.sources, self.notes)

    def tree(self, name: str) -> ClusterTree:
        """Read the tree of one source from the survey's folder.

        Parameters
        ----------
        name : str
            The name of the source, as in the table ``sources``.

        Returns
        -------
        tree : `~gammapy_scanclust.ClusterTree`
            The source's tree. A source that failed has none.
        """
        path = self.folder / tree_file(name)
        if not path.exists():
            rows = self.sources[self.sources["name"] == name]
            if not len(rows):
                raise FileNotFoundError(f"the survey in {self.folder} has no source named {name!r}")
            if rows["status"][0] == "failed":
                raise FileNotFoundError(f"{name!r} failed, so it has no tree: {rows['message'][0]}")
        return ClusterTree.read(path)

    def plot(self) -> Any:
        """Draw an overview: where the sources lie, and when the most significant flared.

        Returns
        -------
        figure : `~matplotlib.figure.Figure`
            The new figure.
        """
        from .overview import plot_overview

        return plot_overview(self.flares, self.sources)


@dataclass
class _Job:
    data: InstrumentData
    estimator: UnbinnedLightCurveEstimator
    time_range: Any
    n_sim: int
    seed: int


def _for_each(task: Callable[..., Any], job: _Job, group: list[Source]) -> list[Any]:
    """What the task gives for each source of a group, which shares what work it can."""
    job = replace(job, data=job.data.for_sources([position for _, position in group]))
    return [task(job, source) for source in group]


@dataclass
class _Workers:
    """Where the tasks of a job are run."""

    job: _Job
    n_jobs: int
    client: Any
    progress: bool

    def search(self, task: Callable[..., Any], sources: list[Source], label: str) -> Results:
        if not sources:
            return
        self.job.data.prepare_survey()
        size = self._group_size(len(sources))
        groups = [sources[first : first + size] for first in range(0, len(sources), size)]
        done = run_tasks(partial(_for_each, task), self.job, groups, self.n_jobs, self.client)
        results = (pair for k, group in done for pair in enumerate(group, start=k * size))
        yield from tqdm(results, label, len(sources), disable=not self.progress)

    def _group_size(self, n_sources: int) -> int:
        estimator = self.job.estimator
        has_own_spectra = estimator.catalog is not None and estimator.spectral_model is None
        if has_own_spectra or self.client is not None:  # A cluster may have a core for each.
            return 1
        return max(min(self.job.data.sources_at_once, n_sources // (2 * self.n_jobs)), 1)

    def reload(self, paths: list[Path]) -> Results:
        # A cluster's workers need not see the files.
        return run_tasks(_reload, self.job, paths, self.n_jobs, None, "resuming" * self.progress)


def _tree_of(job: _Job, source: Source) -> ClusterTree:
    estimator = copy(job.estimator)
    estimator.position, estimator.name = source[1].skycoord, None
    with recording(quiet=True):
        tree = estimator.run(job.data, time_range=job.time_range)
    return labelled(tree, name=source[0])


def _flares_of(job: _Job, tree: ClusterTree) -> Table:
    """The flare table; with no flare it has no columns either, since those are slow to make."""
    if not data_of(tree).clusters["is_peak"].any():
        return Table()
    return tree.flares(job.n_sim, job.seed, progress=False)


def _cause_of_failure(error: Exception) -> str:
    """The message for a failed source. A full disk is no fault of the source, and stops all."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        raise error
    if isinstance(error, MemoryError):
        return f"MemoryError: {error}; run again with fewer threads or more memory"
    return f"{type(error).__name__}: {error}"


def _search(job: _Job, source: Source) -> tuple[ClusterTree, Table] | str:
    """One source's tree as it will be stored and its flares, or the cause of its failure."""
    try:
        tree = _tree_of(job, source)
        return ClusterTree(shortened(data_of(tree))), _flares_of(job, tree)
    except Exception as error:  # Whatever stops one source must not stop a thousand.
        return _cause_of_failure(error)


def _search_again(job: _Job, source: Source) -> ClusterTree | str:
    """The tree to hold against a stored one, or the cause of its failure."""
    try:
        return _tree_of(job, source)
    except Exception as error:
        return _cause_of_failure(error)


def _stored_tree(path: Path) -> ClusterTree:
    try:
        return ClusterTree.read(path)
    except Exception as error:  # Damage can surface as nearly any error of the FITS reader.
        raise ValueError(
            f"{path} cannot be read ({error}); move it away to search that source again, "
            "or overwrite"
        ) from error


def _reload(job: _Job, path: Path) -> Outcome:
    tree = _stored_tree(path)
    return Outcome.of(tree, _flares_of(job, tree))


def _check_unproven(store: SurveyFolder, sources: dict[str, Source], workers: _Workers) -> None:
    """Refuse the folder unless each tree without a checksum is what these inputs give."""
    again = [sources[file] for file in store.unproven]
    for k, fresh in workers.search(_search_again, again, "checking"):
        path = store.path / store.unproven[k]
        if isinstance(fresh, str):
            fault = f"now fails ({fresh})"
        elif what := disagreement(data_of(_stored_tree(path)), data_of(fresh)):
            fault = f"differs in its {what}"
        else:
            continue
        origin, doubt = "", ""
        if store.earlier_version:
            origin = f"by version {store.earlier_version} "
            doubt = ". The inputs may be the same, and this version may have corrected the result"
        raise ValueError(
            f"{store.home} holds a survey made {origin}with other settings (data): beside {path}, "
            f"a new search of {again[k][0]!r} {fault}; use another folder, or overwrite{doubt}"
        )


def _complete(store: SurveyFolder, sources: dict[str, Source], workers: _Workers) -> list[Outcome]:
    """The outcome of each source, in order: from its stored tree, or from a search."""
    done = [file for file in sources if file in store.checksums]
    todo = [file for file in sources if file not in store.checksums]
    outcomes = {done[k]: outcome for k, outcome in workers.reload([store.path / f for f in done])}
    for k, result in workers.search(_search, [sources[file] for file in todo], "sources"):
        if isinstance(result, str):
            outcomes[todo[k]] = Outcome(None, 0, result)
        else:
            store.add(todo[k], result[0])
            outcomes[todo[k]] = Outcome.of(*result)
    return [outcomes[file] for file in sources]


def _checked_estimator(estimator: Any) -> UnbinnedLightCurveEstimator:
    estimator = estimator or UnbinnedLightCurveEstimator(None)
    if not isinstance(estimator, UnbinnedLightCurveEstimator):
        raise TypeError(
            f"estimator must be made as UnbinnedLightCurveEstimator(None, ...), not {estimator!r}"
        )
    if estimator.region is not None:
        raise ValueError("a fixed region cannot serve many positions; leave region unset")
    if estimator.position is not None or estimator.name is not None:
        warn("the estimator's position and name are not used; a survey has those of its sources")
    return estimator


def _checked_list(sources: Sources) -> Sources:
    if not sources.names:
        raise ValueError("the source list is empty")
    name, repeats = Counter(sources.names).most_common(1)[0]
    if repeats > 1:
        raise ValueError(f"the source list has {repeats} sources named {name!r}")
    return sources


def _data_and_sources(
    data: Any, exposure: Any, psf: Any, sources: Any, estimator: UnbinnedLightCurveEstimator
) -> tuple[InstrumentData, Sources]:
    """The data, and the listed ``sources``, or else those of the catalogue within the data."""

    def read_for(places: Sources) -> InstrumentData:
        return as_instrument(data, exposure, psf, SkyCoord(places.ra, places.dec, unit="deg"))

    if sources is not None:
        listed = _checked_list(as_sources(sources))
        return read_for(listed), listed
    if estimator.catalog is None:
        raise ValueError("give sources, or an estimator with a catalog whose sources to search")
    catalog = as_catalog(estimator.catalog)
    instrument = read_for(catalog.sources)
    with recording(quiet=True):  # Each source's search says what there is to say.
        selection = configuration(estimator)[0]
    return instrument, _checked_list(sources_within(catalog, instrument, selection))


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
    and settings, it resumes. A folder with the results of other inputs is refused.

    Parameters
    ----------
    data : event list, observations, instrument data, path or list of paths
        The events, as for `UnbinnedLightCurveEstimator.run`.
    sources : table, path, `~astropy.coordinates.SkyCoord`, dict, Gammapy source catalogue or None
        The positions to search. A table or file has the columns ``name``, and ``ra`` and ``dec``
        or ``glon`` and ``glat``. A dict has a position for each name. Names must not repeat.
        None takes the sources of the estimator's ``catalog`` that lie within the data, with one
        source for the entries at one place.
    folder : str or `~pathlib.Path`
        The folder that receives ``flares.ecsv``, ``sources.ecsv``, and a tree for each source in
        ``trees``. ``~`` and environment variables are expanded.
    estimator : `~gammapy_scanclust.UnbinnedLightCurveEstimator`, optional
        The settings for every source, by default the estimator's own defaults. Its position and
        name are not used, and it must have no ``region``.
    exposure : `~gammapy_scanclust.Exposure`, GTI, Datasets or Map, optional
        The exposure of an event list, as for the estimator's ``run``.
    psf : Gammapy PSF, PSFMap, RadMax2D, callable or dict, optional
        The point spread function of an event list, as for the estimator's ``run``.
    time_range : pair of `~astropy.time.Time`, optional
        The start and stop of the period to search. By default it is the whole exposure.
    n_sim : int, optional
        The number of simulations for the errors of each flare, by default 200; see
        `ClusterTree.flares`.
    seed : int, optional
        The seed of those simulations, by default 0.
    n_jobs : int, optional
        The number of threads, by default 1. They share one copy of the data.
    client : `distributed.Client`, optional
        A Dask cluster to use in place of threads. Its workers need no access to the files.
    overwrite : bool, optional
        Whether to replace the results in ``folder``; by default not. They stay until the new ones
        are complete, and if every source fails, which is then an error. The same call resumes
        after an interruption.
    progress : bool, optional
        Whether to show a progress bar. The default is True.

    Returns
    -------
    result : `~gammapy_scanclust.survey.SurveyResult`
        The tables of flares and of sources, as they were written.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> import astropy.units as u
    >>> from astropy.coordinates import SkyCoord
    >>> from astropy.time import Time
    >>> from gammapy_scanclust import Exposure, run_survey
    >>> from gammapy_scanclust.simulation import Flare, Source, lat_r68, simulate_events
    >>> start, flux = Time(60000, format="mjd", scale="tt"), 3e-7 * u.Unit("cm-2 s-1")
    >>> exposure = Exposure(start, start + 10 * u.day, 1e9 * u.Unit("cm2 s"))
    >>> a, b = SkyCoord([40, 40], [10, 16], unit="deg")
    >>> flare = Flare(start + 4.5 * u.day, 10 * flux, 0.2 * u.day)
    >>> events = simulate_events(exposure, [Source(a, flux, [flare]), Source(b, flux)], seed=1)
    >>> options = dict(exposure=exposure, psf=lat_r68, n_sim=0, progress=False)
    >>> with TemporaryDirectory() as folder:
    ...     result = run_survey(events, {"flaring": a, "steady": b}, folder, **options)
    >>> print(result.sources["name", "status", "n_peaks"])
      name  status n_peaks
    ------- ------ -------
    flaring     ok       1
     steady     ok       0
    """
    check_switches(overwrite=overwrite, progress=progress)
    estimator, folder = _checked_estimator(estimator), expanded_path(folder)
    if client is None:
        positive_integer("n_jobs", n_jobs)
    elif n_jobs != 1:
        warn("n_jobs does not apply to the searches, which the client's cluster makes")
    check_n_sim(n_sim)
    if n_sim:
        checked_seed(seed)
    elif seed != 0:
        warn("seed is not used, since n_sim is 0")
    instrument, sources = _data_and_sources(data, exposure, psf, sources, estimator)
    job = _Job(instrument, estimator, time_range, n_sim, seed)
    workers = _Workers(job, n_jobs, client, progress)
    settings = settings_record(
        job.data, sources, estimator, time_range, n_sim, seed, n_jobs if client is None else 1
    )
    by_file = {
        tree_file(name): (name, Point(sources.ra[i], sources.dec[i]))
        for i, name in enumerate(sources.names)
    }

    make_folder(folder)
    with locked(folder):
        finish_swap(folder)
        store = SurveyFolder(folder, settings, list(by_file), overwrite)
        _check_unproven(store, by_file, workers)
        store.begin()
        outcomes = _complete(store, by_file, workers)
        flares = catalogue(
            sources,
            outcomes,
            lambda file: _stored_tree(store.path / file).flares(n_sim, seed, progress=False),
        )
        survey = SurveyResult(flares, listing(sources, outcomes), folder, shared_notes(outcomes))
        failures = [
            f"{name!r}: {outcome.message}"
            for name, outcome in zip(sources.names, outcomes, strict=True)
            if outcome.flares is None
        ]
        if store.replaces_results and len(failures) == len(outcomes):
            store.abandon()
            raise ValueError(
                f"every source failed, so the results in {folder} were kept; "
                f"the first is {failures[0]}"
            )
        write_ecsv(survey.flares, store.path / FLARES_FILE, overwrite=True)
        write_ecsv(survey.sources, store.path / SOURCES_FILE, overwrite=True)
        store.publish()
    if failures:
        warn(
            f"{len(failures)} of {len(outcomes)} sources failed, as {SOURCES_FILE} records; "
            f"the first is {failures[0]}"
        )
    return survey
