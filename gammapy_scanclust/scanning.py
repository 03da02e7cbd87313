"""The method for any ordered observable."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy.time import Time, TimeDelta

from .core.linking import clusters_at, critical_thresholds
from .core.search import Settings, check_linking_cost, search
from .core.ticks import choose_tick, count_gaps, on_ticks, rounding_noise
from .exposure.clock import Clock
from .exposure.intervals import EDGE_TOLERANCE, RunningTotal
from .exposure.timeline import Timeline
from .notes import recording, warn
from .record.run import Labels, RunRecord
from .selection.accounting import EventAccount
from .tree.cluster_tree import ClusterTree
from .tree.data import TreeData, format_version
from .utils.checks import (
    check_switches,
    checked_weights,
    finite_floats,
    in_unit,
    positive_integer,
    scalar,
)


class _Axis:
    """Turns values of the same kind as ``x`` into plain floats."""

    def __init__(self, x: Any) -> None:
        self.clock = Clock.starting_at(x, "x") if isinstance(x, Time) else None
        is_time = isinstance(x, Time | TimeDelta)
        self.unit = u.s if is_time else getattr(x, "unit", None)

    def position(self, name: str, value: Any) -> np.ndarray:
        """Places on the axis: seconds on the clock for times, or else numbers in the unit of x."""
        return self.clock.seconds(value, name) if self.clock else self.length(name, value)

    def length(self, name: str, value: Any) -> np.ndarray:
        """Distances along the axis, in the unit of x, which is seconds for times."""
        if self.unit is not None:
            return in_unit(name, value, self.unit)
        if isinstance(value, u.Quantity | Time):
            raise u.UnitConversionError(f"{name} has a unit or is a Time, but x is plain numbers")
        if np.asarray(value).dtype.kind not in "fiu":
            raise TypeError(f"{name} must be numbers, a Quantity or an astropy Time")
        return finite_floats(name, value)

    def edge(self, name: str, value: Any) -> float:
        """A single `position`."""
        position = self.position(name, value)
        if position.ndim:
            raise ValueError(f"{name} must be a single value")
        return float(position)


def _on_axis(x: Any) -> tuple[_Axis, np.ndarray]:
    """The axis of ``x``, and its values on that axis."""
    if isinstance(x, list | tuple) and x and isinstance(x[0], Time | u.Quantity):
        x = Time(x) if isinstance(x[0], Time) else u.Quantity(x)
    axis = _Axis(x)
    values = axis.position("x", x)
    if values.ndim != 1:
        raise ValueError(f"x must be one-dimensional, but has shape {values.shape}")
    # One array type, so one compiled version of each kernel.
    return axis, np.require(values, requirements=["C", "W", "A"])


def _sorted(values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The sorted values, and the rows that they came from; None if they were in order."""
    if not count_gaps(values, 0.0)[0]:
        return values, None
    rows = np.argsort(values)
    return values[rows], rows


def _sorted_with_ties(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, Any]:
    """As `_sorted`, with ties in order of weight, so that shuffled rows give the same result."""
    if not count_gaps(values, 0.0)[1]:
        return values, None
    rows = np.argsort(values)
    if count_gaps(values[rows], 0.0)[1]:
        rows = np.lexsort([weights, values])
    return values[rows], rows


def _stated_tick(x: Any, axis: _Axis, values: np.ndarray, resolution: Any) -> float | None:
    """The step to which ``x`` was rounded, on its axis, if the user or its data type says."""
    if resolution is not None:
        return scalar("resolution", axis.length("resolution", resolution), u.one)
    dtype = getattr(x, "dtype", None)
    if dtype is not None and dtype.kind == "f" and dtype.itemsize < 8:
        # Single precision rounds the largest values most, which their ties would understate.
        return float(np.spacing(np.abs(values).max(initial=0.0).astype(dtype)))
    return None


class _Kept(NamedTuple):
    """The sorted values that are still to be searched, and the account of the others.

    ``rows`` has their places in the input. It is None if they are the whole input, in its order.
    """

    values: np.ndarray
    rows: np.ndarray | None
    account: EventAccount


def _within(kept: _Kept, low: float, high: float) -> _Kept:
    """The values from ``low`` to ``high``, ends included, with a warning if any are lost."""
    n_values = kept.values.size
    begin = kept.values.searchsorted(low)
    end = kept.values.searchsorted(high, "right")
    account = kept.account.after("start and stop", int(end - begin), lambda: "")
    n_outside = n_values - (end - begin)
    if not n_outside:
        return kept._replace(account=account)
    if begin == end:
        raise ValueError(f"none of the {n_values} values lies between start and stop")
    warn(f"{n_outside} of {n_values} values lie outside start and stop, and are left out")
    rows = np.arange(begin, end) if kept.rows is None else kept.rows[begin:end]
    return _Kept(kept.values[begin:end], rows, account)


def _with_some_weight(kept: _Kept, weights: np.ndarray) -> tuple[_Kept, np.ndarray]:
    """The values whose weight is not zero, and their weights. ``weights`` is in input order."""
    if kept.rows is not None:
        weights = weights[kept.rows]
    has_weight = weights > 0
    if has_weight.all():
        return kept, weights
    rows = np.flatnonzero(has_weight) if kept.rows is None else kept.rows[has_weight]
    account = kept.account.after("zero weight", rows.size, lambda: "")
    return _Kept(kept.values[has_weight], rows, account), weights[has_weight]


def scan(
    x: Any,
    start: Any = None,
    stop: Any = None,
    n_sigma: float = 3.0,
    n_tol: int | str = "auto",
    resolution: Any = None,
    deep: bool = False,
    *,
    steps_per_decade: int | None = None,
    n_jobs: int = 1,
    weights: Any = None,
) -> ClusterTree:
    """Find the significant clusters in values that would be uniform if nothing happened.

    This is the estimator's search without an instrument. It serves for arrival times under an
    even exposure, or for any other quantity that can be put in order. Values that lie close
    together are linked into clusters, and a cluster is kept if it is significantly denser than
    the cluster around it.

    Parameters
    ----------
    x : array_like, `~astropy.units.Quantity` or `~astropy.time.Time`
        The values, in one dimension and in any order.
    start, stop : float, `~astropy.units.Quantity` or `~astropy.time.Time`, optional
        The range in which the values were gathered, of the same kind as ``x``. By default it is
        their own range, which hides a cluster that holds nearly all of them. Values outside are
        left out, with a warning.
    n_sigma : float, optional
        The one-sided significance, after trials, that a cluster must reach. The default of 3 lets
        0.135 % of uniform samples have a cluster.
    n_tol : int or "auto", optional
        The largest number of successive spacings between values over which their mean is
        taken. Larger numbers split fewer flares, and smaller ones resolve closer flares. By
        default it follows from the size of the largest cluster. A number above 1000 is refused if
        the sample is so large that linking would take more than about half a minute.
    resolution : float or `~astropy.units.Quantity`, optional
        The step to which the values were rounded. By default it is inferred from ties.
    deep : bool, optional
        Whether to search between the peaks too, for clusters that lie below the mean density.
        The default is False.
    steps_per_decade : int, optional
        The number of spacing thresholds in each decade, for a grid like the paper's, which has 20.
        By default every threshold is tried.
    n_jobs : int, optional
        The number of threads that link a large sample, by default 1. The result does not depend
        on it.
    weights : array_like, optional
        How likely each value is to belong to a cluster, in any scale. Weights must not depend on
        the values when there is no cluster; then wrong ones cost sensitivity, but give no false
        clusters. Values of weight zero are left out.

    Returns
    -------
    tree : `~gammapy_scanclust.ClusterTree`
        The significant clusters. For a uniform sample it has only the root, and no peak.

    See Also
    --------
    gammapy_scanclust.UnbinnedLightCurveEstimator : The search with an aperture and an exposure.
    gammapy_scanclust.srs : The clusters at one threshold.

    References
    ----------
    Pacciani (2018), A&A 615, A56, https://doi.org/10.1051/0004-6361/201732115

    Examples
    --------
    >>> import numpy as np
    >>> from gammapy_scanclust import scan
    >>> rng = np.random.default_rng(1)
    >>> x = np.concatenate([rng.uniform(0, 100, 500), rng.uniform(40, 41, 50)])
    >>> peak = scan(x, start=0, stop=100).peaks[0]
    >>> print(f"{peak['x_min']:.0f} to {peak['x_max']:.0f}")
    40 to 41
    """
    check_switches(deep=deep)
    settings = Settings(n_sigma, n_tol, deep, steps_per_decade)
    n_jobs = positive_integer("n_jobs", n_jobs)
    axis, values = _on_axis(x)
    if weights is not None:
        weights = checked_weights("weights", weights, values.size)
    low = -np.inf if start is None else axis.edge("start", start)
    high = np.inf if stop is None else axis.edge("stop", stop)
    if low >= high:
        raise ValueError(f"start ({start}) must lie before stop ({stop})")
    if settings.n_tol != "auto":
        # The search checks this too, but only after sorting and compiling.
        check_linking_cost(settings.n_tol, int(np.sum((values >= low) & (values <= high))))
    values, rows = _sorted(values) if weights is None else _sorted_with_ties(values, weights)
    stated_tick = _stated_tick(x, axis, values, resolution)

    with recording() as notes:
        slack = EDGE_TOLERANCE if axis.clock else 0.0
        kept = _within(_Kept(values, rows, EventAccount(values.size)), low - slack, high + slack)
        if weights is not None:
            kept, weights = _with_some_weight(kept, weights)
        values, rows, account = kept
        noise = rounding_noise(values)
        tick = choose_tick(values, stated_tick, noise)

    sample = on_ticks(values, tick, noise)
    if start is None:
        low = float(sample.low[0]) if values.size else min(high, 0.0)
    if stop is None:
        high = float(sample.high[-1]) if values.size else low
    columns, n_tol_used = search(sample, low, high, settings, n_jobs, weights)

    events = {} if rows is None else {"row": rows}
    if weights is not None:
        events["weight"] = weights.copy()
    timeline = None
    if axis.clock and high > low:
        whole = RunningTotal(np.array([low]), np.array([high]), np.array([high - low]))
        timeline = Timeline(axis.clock, whole, u.s)
        columns["time_min"], columns["time_max"] = columns["x_min"], columns["x_max"]
        events["time"] = values
    else:
        events["x"] = values.copy() if rows is None else values
    record = RunRecord(
        settings=settings,
        n_tol=n_tol_used,
        tick=tick,
        format_version=format_version(events.get("weight")),
        labels=Labels(notes=tuple(notes)),
        event_totals=account.totals(),
    )
    return ClusterTree(TreeData(columns, record, events, axis.unit, timeline))


def srs(x: Any, delta_thr: Any, n_tol: int = 1) -> Table:
    """Link values into clusters at one threshold, with no test of significance.

    This is the paper's *short range search*. `scan` does it at every threshold, and keeps the
    clusters that are significant.

    Parameters
    ----------
    x : array_like, `~astropy.units.Quantity` or `~astropy.time.Time`
        The values, in one dimension and in any order.
    delta_thr : float or `~astropy.units.Quantity`
        The threshold. Values are linked where their mean spacing is below it.
    n_tol : int, optional
        The largest number of successive spacings over which that mean is taken. With the default of
        1, every spacing within a cluster is below the threshold.

    Returns
    -------
    clusters : `~astropy.table.Table`
        A row for each cluster, with its number of values (``counts``), its first and last value
        (``x_min`` and ``x_max``), and the index of the first in sorted order (``first_event``).

    References
    ----------
    Pacciani (2018), A&A 615, A56, https://doi.org/10.1051/0004-6361/201732115

    Examples
    --------
    >>> from gammapy_scanclust import srs
    >>> print(srs([1.0, 1.2, 1.5, 5.0, 9.0, 9.1], delta_thr=0.5))
    counts first_event x_min x_max
    ------ ----------- ----- -----
         3           0   1.0   1.5
         2           4   9.0   9.1
    """
    n_tol = positive_integer("n_tol", n_tol)
    axis, values = _on_axis(x)
    check_linking_cost(n_tol, values.size)
    values, _ = _sorted(values)
    threshold = scalar("delta_thr", axis.length("delta_thr", delta_thr), u.one, positive=True)
    gaps = critical_thresholds(values, n_tol)
    first, last = clusters_at(gaps, threshold)
    table = Table({"counts": last - first + 1, "first_event": first})
    for name, index in (("x_min", first), ("x_max", last)):
        edge = values[index]
        table[name] = axis.clock.time(edge) if axis.clock else edge * (axis.unit or 1.0)
    return table
