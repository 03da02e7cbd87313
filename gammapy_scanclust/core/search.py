"""The whole search: link, build the tree, prune."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..utils.checks import positive_integer
from .calibration import MIN_SIGMA
from .deep import find_hidden
from .jit import kernel
from .linking import BLOCK, Candidates, build_candidates, snap_to_grid
from .methods import Method, method_for
from .probability import to_sigma
from .pruning import SURVIVOR, Leaves, Stretch, effective_length, leaves
from .ticks import Sample
from .tolerance import LARGEST_N_TOL, LEAST_FIRST_N_TOL
from .weighted.edges import trimmed
from .weighted.weights import Weights

# Linking may compare this many windows, which takes one core about half a minute.
_MOST_WINDOWS = 2e11
# Up to this n_tol a long search is due to the size of the sample, and is never refused.
_ALWAYS_ALLOWED_N_TOL = 1000


def check_linking_cost(n_tol: int | str, n_events: int) -> None:
    """Refuse an ``n_tol`` with which linking ``n_events`` would seem to hang.

    No window is wider than the sample, so any value is cheap for a small one. For a large one
    the cost grows as the square of ``n_tol``, because each block of gaps is padded by it.
    """
    if isinstance(n_tol, str):
        return
    reach = min(n_tol, n_events)
    windows = n_events * reach * (1 + reach / (2 * BLOCK))
    if reach > _ALWAYS_ALLOWED_N_TOL and windows > _MOST_WINDOWS:
        affordable = BLOCK * ((1 + 2 * _MOST_WINDOWS / (BLOCK * n_events)) ** 0.5 - 1)
        raise ValueError(
            f"n_tol = {n_tol} is too large for {n_events} events: use at most "
            f"{max(int(affordable), _ALWAYS_ALLOWED_N_TOL)}. More than {LARGEST_N_TOL} is rarely "
            "of use"
        )


@dataclass(frozen=True)
class Settings:
    """Checked options of a search; see `gammapy_scanclust.scan`."""

    n_sigma: float = 3.0
    n_tol: int | str = "auto"
    deep: bool = False
    steps_per_decade: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.n_sigma, Real) or not MIN_SIGMA <= float(self.n_sigma) < np.inf:
            raise ValueError(
                f"n_sigma must be a number of at least {MIN_SIGMA}, where the calibration starts, "
                f"not {self.n_sigma!r}"
            )
        plain: dict[str, Any] = {"n_sigma": float(self.n_sigma), "deep": bool(self.deep)}
        if self.n_tol != "auto":
            plain["n_tol"] = positive_integer("n_tol", self.n_tol, ' or "auto"')
        if self.steps_per_decade is not None:
            plain["steps_per_decade"] = positive_integer("steps_per_decade", self.steps_per_decade)
        for name, value in plain.items():  # Files cannot hold NumPy's numbers.
            object.__setattr__(self, name, value)


class Result(NamedTuple):
    """The columns of the surviving tree, root first, and the n_tol that made it."""

    columns: dict[str, np.ndarray]
    n_tol: int


class _Pass(NamedTuple):
    """One search with one ``n_tol``: all clusters, and the significant ones as `SURVIVOR`."""

    n_tol: int
    candidates: Candidates
    survivors: np.ndarray

    def largest(self) -> tuple[int, int]:
        """The first and last event of the survivor that has the most."""
        index = self.survivors["candidate"]
        first, last = self.candidates.first[index], self.candidates.last[index]
        largest = np.argmax(last - first)
        return int(first[largest]), int(last[largest])

    def peaks(self) -> Leaves:
        return leaves(self.candidates.first, self.candidates.last, self.survivors)


def search(
    sample: Sample,
    start: float,
    stop: float,
    settings: Settings,
    n_jobs: int = 1,
    weights: np.ndarray | None = None,
    ladder: bool = False,
) -> Result:
    """Find the significant clusters of ``sample``, which was drawn between start and stop.

    ``weights`` has a positive value for each event. ``ladder`` links a given n_tol as "auto" would.
    """
    n = sample.x.size
    check_linking_cost(settings.n_tol, n)
    log_alpha = float(log_ndtr(-settings.n_sigma))
    method = method_for(n, weights)

    automatic = isinstance(settings.n_tol, str)

    def run(n_tol: int) -> _Pass:
        gaps = method.thresholds(
            sample.x, n_tol, n_jobs, (automatic or ladder) and n_tol > LEAST_FIRST_N_TOL
        )
        if sample.tied is not None:
            gaps[sample.tied] = 0.0
        if settings.steps_per_decade:
            gaps = snap_to_grid(gaps, settings.steps_per_decade)
        candidates = build_candidates(gaps)
        root = Stretch(*method.whole, float(stop - start))
        survivors = method.prune(sample, candidates, slice(0, None), root, log_alpha, n_tol)
        return _Pass(n_tol, candidates, survivors)

    chosen = run(method.first_n_tol() if automatic else int(settings.n_tol))
    # Only the first pass can raise an alarm, so choosing n_tol adds no trials.
    if automatic and chosen.survivors.size:
        n_tol = method.safe_n_tol(chosen.largest())
        if n_tol < chosen.n_tol:
            finer = run(n_tol)
            if _is_better(finer, chosen, method):
                chosen = finer
    hidden = np.empty(0, SURVIVOR)
    if settings.deep:
        hidden = find_hidden(
            sample, chosen.candidates, chosen.survivors, log_alpha, method, chosen.n_tol
        )
    return Result(_columns(sample, start, stop, chosen, hidden, method), chosen.n_tol)


def _is_better(finer: _Pass, coarse: _Pass, method: Method) -> bool:
    """Whether each peak of the coarse pass overlaps one of the finer pass."""
    if not finer.survivors.size:
        return False
    old, new = coarse.peaks(), finer.peaks()
    # Light events blur the edges of a finer weighted pass, so it must resolve more to be worth it.
    if method.weights is not None and new.first.size <= old.first.size:
        return False
    begun = np.searchsorted(new.first, old.last, side="right")
    return bool(np.all(begun > np.searchsorted(new.last, old.first)))


@kernel
def _fill_parents(
    first: np.ndarray, last: np.ndarray, parent: np.ndarray, depth: np.ndarray
) -> None:
    """Fill in each row's ``parent`` and ``depth``. Row 0 is the root, and parents precede children.

    ``first`` and ``last`` have no entry for the root, so that of a row is at ``row - 1``.
    """
    for row in range(1, parent.size):
        above = row - 1
        while above and last[above - 1] < first[row - 1]:
            above = parent[above]
        parent[row], depth[row] = above, depth[above] + 1


def _trim_peaks(
    sample: Sample,
    weights: Weights,
    root: Stretch,
    first: np.ndarray,
    last: np.ndarray,
    parent: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Trim the peaks in these ``rows``, in place. The arrays are as in `_fill_parents`."""
    for row in rows.tolist():
        around = root
        if above := parent[row]:
            i, j = int(first[above - 1]), int(last[above - 1])
            around = Stretch(i, j, effective_length(sample.high[j] - sample.low[i], j - i + 1))
        span = int(first[row - 1]), int(last[row - 1])
        peak = trimmed(sample.low, sample.high, weights, span, around)
        first[row - 1], last[row - 1] = peak.first, peak.last


def _columns(
    sample: Sample, start: float, stop: float, chosen: _Pass, hidden: np.ndarray, method: Method
) -> dict[str, np.ndarray]:
    """`Result.columns`, for the survivors of the ``chosen`` pass and the ``hidden`` ones."""
    n = sample.x.size
    rows = np.concatenate([chosen.survivors, hidden]) if hidden.size else chosen.survivors
    # Left to right, and of two that start together the wider first: parents precede children.
    order = np.lexsort((-rows["candidate"], chosen.candidates.first[rows["candidate"]]))
    rows = rows[order]
    index = rows["candidate"]
    first, last = chosen.candidates.first[index], chosen.candidates.last[index]

    parent = np.full(first.size + 1, -1)
    depth = np.zeros(first.size + 1, np.int64)
    _fill_parents(first, last, parent, depth)
    is_peak = np.ones(parent.size, bool)
    is_peak[parent[1:]] = is_peak[0] = False
    is_deep = np.append(False, order >= len(chosen.survivors))

    if method.weights is not None:
        # A peak of the deep search was tested against its valleys, and not against its parent.
        tested_against_parent = np.flatnonzero(is_peak & (is_deep == is_deep[parent]))
        root = Stretch(*method.whole, float(stop - start))
        _trim_peaks(sample, method.weights, root, first, last, parent, tested_against_parent)

    def with_root(root: Any, values: np.ndarray) -> np.ndarray:
        return np.concatenate([[root], values])

    low, high = sample.low[first], sample.high[last]
    return {
        "id": np.arange(len(parent)),
        "parent": parent,
        "depth": depth,
        "is_peak": is_peak,
        "is_deep": is_deep,
        "counts": with_root(n, last - first + 1),
        "first_event": with_root(0, first),
        "x_min": with_root(start, low),
        "x_max": with_root(stop, high),
        "density": with_root(
            n / (stop - start) if stop > start else np.nan, (last - first) / (high - low)
        ),
        "delta_thr": with_root(np.inf, chosen.candidates.threshold[index]),
        "sigma_scan": with_root(np.nan, to_sigma(rows["log_p_scan"])),
        "sigma": with_root(np.nan, to_sigma(rows["log_p"])),
    }
