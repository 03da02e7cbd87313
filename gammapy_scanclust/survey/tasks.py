"""The work that is done for each source of a survey, and its sharing among workers."""

import errno
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from astropy.table import Table
from tqdm import tqdm

from ..estimator import UnbinnedLightCurveEstimator
from ..instruments.base import InstrumentData
from ..notes import recording
from ..tree.cluster_tree import ClusterTree, data_of, labelled
from ..tree.storage.shortening import shortened
from ..utils.geometry import Point
from ..utils.parallel import Results, run_tasks
from .folder import tree_file
from .tables import Outcome


class Target(NamedTuple):
    """One source of the list."""

    name: str
    position: Point

    @property
    def file(self) -> str:
        """The path of its tree within the survey's folder."""
        return tree_file(self.name)


@dataclass
class SurveyJob:
    """What all the sources' searches share. The fields are arguments of `run_survey`."""

    data: InstrumentData
    estimator: UnbinnedLightCurveEstimator
    time_range: Any
    n_sim: int
    seed: int


class Searched(NamedTuple):
    """A source's tree, as it will be stored, and its flare table."""

    tree: ClusterTree
    flares: Table


class Failure(NamedTuple):
    """Why a source could not be searched."""

    message: str


def whole_tree(job: SurveyJob, target: Target) -> ClusterTree:
    """The source's tree, with its exposure not yet shortened. Warnings go only into its notes."""
    estimator = copy(job.estimator)
    estimator.position = target.position.skycoord
    estimator.name = None
    with recording(quiet=True):
        tree = estimator.run(job.data, time_range=job.time_range)
    return labelled(tree, name=target.name)


def _flares_of(job: SurveyJob, tree: ClusterTree) -> Table:
    """The flare table; with no flare it has no columns either, since those are slow to make."""
    if not data_of(tree).clusters["is_peak"].any():
        return Table()
    return tree.flares(job.n_sim, job.seed, progress=False)


def tree_and_flares(job: SurveyJob, target: Target) -> Searched:
    """Search one source, and measure its flares."""
    tree = whole_tree(job, target)
    return Searched(ClusterTree(shortened(data_of(tree))), _flares_of(job, tree))


def stored_tree(path: Path) -> ClusterTree:
    """The tree in a survey's file. If it cannot be read, the error says what to do."""
    try:
        return ClusterTree.read(path)
    except Exception as error:  # Damage can surface as nearly any error of the FITS reader.
        raise ValueError(
            f"{path} cannot be read ({error}); move it away to search that source again, "
            "or overwrite"
        ) from error


def _stored_outcome(job: SurveyJob, path: Path) -> Outcome:
    """The outcome of a source whose tree is stored. Its flares are measured again."""
    tree = stored_tree(path)
    return Outcome.of(tree, _flares_of(job, tree))


def _as_failure(error: Exception) -> Failure:
    """The failure of a source. A full disk is no fault of the source, and is raised again."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        raise error
    if isinstance(error, MemoryError):
        return Failure(f"MemoryError: {error}; run again with fewer threads or more memory")
    return Failure(f"{type(error).__name__}: {error}")


Task = Callable[[SurveyJob, Target], Any]


def _run_group(task: Task, job: SurveyJob, group: list[Target]) -> list[Any]:
    """The task's result, or a `Failure`, for each source of a group that shares what it can."""
    job = replace(job, data=job.data.for_sources([target.position for target in group]))
    results = []
    for target in group:
        try:
            results.append(task(job, target))
        except Exception as error:  # Whatever stops one source must not stop a thousand.
            results.append(_as_failure(error))
    return results


@dataclass
class Workers:
    """Where the tasks of a job are run: in ``n_jobs`` threads, or on the ``client``'s cluster."""

    job: SurveyJob
    n_jobs: int
    client: Any
    progress: bool

    def run(self, task: Task, targets: list[Target], label: str) -> Iterator[tuple[Target, Any]]:
        """Each source with the task's result or a `Failure`, in the order in which they finish."""
        if not targets:
            return
        self.job.data.prepare_survey()
        size = self._group_size(len(targets))
        groups = [targets[first : first + size] for first in range(0, len(targets), size)]
        finished = run_tasks(partial(_run_group, task), self.job, groups, self.n_jobs, self.client)
        pairs = (
            pair for index, results in finished for pair in zip(groups[index], results, strict=True)
        )
        yield from tqdm(pairs, label, len(targets), disable=not self.progress)

    def _group_size(self, n_sources: int) -> int:
        """How many sources share one pass over the data. Each thread gets at least two groups."""
        estimator = self.job.estimator
        has_own_spectra = estimator.catalog is not None and estimator.spectral_model is None
        if has_own_spectra or self.client is not None:  # A cluster may have a core for each.
            return 1
        return max(min(self.job.data.sources_at_once, n_sources // (2 * self.n_jobs)), 1)

    def stored_outcomes(self, paths: list[Path]) -> Results:
        """The index and the `Outcome` of each stored tree, in the order in which they finish."""
        label = "resuming" if self.progress else ""
        # A cluster's workers need not see the files.
        return run_tasks(_stored_outcome, self.job, paths, self.n_jobs, client=None, label=label)
