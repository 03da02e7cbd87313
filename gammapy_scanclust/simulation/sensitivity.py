"""What flares can be found, and how well they come back (Pacciani 2018, section 8)."""

from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy.optimize import isotonic_regression

from ..background import Background, with_background, with_expected_counts
from ..core.search import Settings
from ..exposure.amounts import Amounts
from ..exposure.exposure import Exposure, timeline_of
from ..exposure.timeline import Timeline
from ..record.run import RunRecord, WeightModel
from ..tree.cluster_tree import ClusterTree, data_of
from ..tree.data import FORMAT_VERSION, TreeData
from ..tree.flare_table.marks import WeightDistributions
from ..tree.flare_table.measuring import measure
from ..tree.flare_table.shapes import draw_flare, draw_steady, shape_named
from ..tree.flare_table.significance import flare_sigma
from ..tree.flare_table.table import Simulations, measured_tops
from ..tree.light_curves.unbinned import branches
from ..tree.search import search_in_time
from ..utils.checks import check_switches, checked_seed, in_unit, positive_integer, scalar
from ..utils.parallel import run_tasks

# A flare with a long tail counts as found only if a peak lies within so many FWHM after its top.
LONGEST_TAIL = 4
# No median or spread is given of fewer values.
FEWEST_VALUES = 5


@dataclass
class _Setup:
    """What all the runs of a study share. The steady flux is in the exposure's inverse unit."""

    timeline: Timeline
    steady_flux: float
    shape: str
    settings: Settings
    n_runs: int
    seed: int
    marks: WeightDistributions | None = None


class _GridPoint(NamedTuple):
    """A flare to try: its number in the grid, its FWHM in seconds, and its peak flux."""

    number: int
    fwhm: float
    flux: float


class _Outcome(NamedTuple):
    """Whether a simulated flare was found, and each measurement of it over the truth."""

    is_found: bool
    cluster_ratio: float = np.nan
    flux_ratio: float = np.nan
    fwhm_ratio: float = np.nan


def _simulated_tree(
    setup: _Setup, point: _GridPoint, peak: float, rng: np.random.Generator
) -> TreeData:
    """Draw the aperture's photons, with a flare that peaks at the second ``peak``, and search."""
    timeline = setup.timeline
    exposure, containment = timeline.exposure, timeline.containment
    shape = shape_named(setup.shape)
    background = exposure.with_amount(timeline.background_amount).positive()
    parts = [
        draw_steady(exposure, setup.steady_flux * containment * exposure.total, rng),
        draw_flare(exposure, shape, peak, point.fwhm, point.flux * containment, rng),
    ]
    events = {}
    model = None
    if marks := setup.marks:
        others = draw_steady(background, background.total, rng)
        events["time"], events["weight"] = marks.draw(np.concatenate(parts), others, rng)
        timeline = replace(timeline, amounts=Amounts())
        model = WeightModel(marks.reference_flux, background_rel_err=0.0)
    else:
        if background.amount.size:
            parts.append(draw_steady(background, background.total, rng))
        events["time"] = np.sort(np.concatenate(parts), kind="stable")
        timeline = with_expected_counts(timeline, events["time"])
    search = search_in_time(events["time"], timeline, None, setup.settings, events.get("weight"))
    record = RunRecord(
        setup.settings, search.n_tol, search.tick, FORMAT_VERSION, weight_model=model
    )
    return TreeData(search.clusters, record, events, timeline.domain_unit, timeline)


def _one_run(setup: _Setup, point: _GridPoint, rng: np.random.Generator) -> _Outcome:
    """Simulate the flare at a random time, and measure the most significant peak on it."""
    timeline = setup.timeline
    margin = min(2 * point.fwhm, (timeline.stop - timeline.start) / 4)
    peak = rng.uniform(timeline.start + margin, timeline.stop - margin)
    tree = _simulated_tree(setup, point, peak, rng)

    shape = shape_named(setup.shape)
    begin = peak + point.fwhm * shape.start
    end = peak + point.fwhm * min(shape.stop, LONGEST_TAIL)
    overlaps = (tree.clusters["time_max"] > begin) & (tree.clusters["time_min"] < end)
    rows_on_flare = np.flatnonzero(overlaps[tree.peak_ids])
    if not rows_on_flare.size:
        return _Outcome(is_found=False)
    best = max(rows_on_flare, key=lambda row: flare_sigma(tree, branches(tree)[row]))
    top = measured_tops(tree, measure(tree), Simulations(), progress=False)[best]
    cluster_flux = tree.table[f"net_{timeline.quantity}"][tree.peak_ids[best]]
    return _Outcome(
        is_found=True,
        cluster_ratio=(cluster_flux - setup.steady_flux) / point.flux,
        flux_ratio=(top.flux - setup.steady_flux) / point.flux,
        fwhm_ratio=top.fwhm / point.fwhm,
    )


def _one_point(setup: _Setup, point: _GridPoint) -> list[_Outcome]:
    """All the runs of one point of the grid, which has a seed of its own."""
    rng = np.random.default_rng([setup.seed, point.number])
    return [_one_run(setup, point, rng) for _ in range(setup.n_runs)]


def _summary_row(point: _GridPoint, outcomes: list[_Outcome], unit: u.UnitBase) -> dict[str, Any]:
    """The row of `SensitivityStudy.table` for one point, whose flux is in ``unit``."""
    row = {
        "fwhm": (point.fwhm * u.s).to("d"),
        "peak_flux": point.flux * unit,
        "efficiency": np.mean([outcome.is_found for outcome in outcomes]),
    }
    for name in ("cluster_ratio", "flux_ratio", "fwhm_ratio"):
        values = np.array([getattr(outcome, name) for outcome in outcomes])
        values = values[np.isfinite(values)]
        for ending, share in (("", 0.5), ("_low", 0.16), ("_high", 0.84)):
            has_enough = values.size >= FEWEST_VALUES
            row[name + ending] = np.quantile(values, share) if has_enough else np.nan
    return row


def _flux_at_efficiency(curve: Table, wanted: float) -> float:
    """The peak flux at which the share ``wanted`` of one FWHM's flares is found; NaN if beyond."""
    efficiency = isotonic_regression(curve["efficiency"]).x
    above = np.searchsorted(efficiency, wanted)
    if not 0 < above < efficiency.size:
        return np.nan
    pair = slice(above - 1, above + 1)
    return np.exp(np.interp(wanted, efficiency[pair], np.log(curve["peak_flux"].value[pair])))


@dataclass
class SensitivityStudy:
    """The result of `sensitivity_study`: how often flares are found, and how well.

    Parameters
    ----------
    table : `~astropy.table.Table`
        A row for each ``fwhm`` and ``peak_flux``, which is kept as the attribute ``table``. Its
        ``efficiency`` is the fraction of the flares that were found. The medians of the peak
        cluster's flux, the fitted peak flux and the fitted FWHM, each over the truth, are
        ``cluster_ratio``, ``flux_ratio`` and ``fwhm_ratio``. The columns that end in ``_low`` and
        ``_high`` bound the central 68 %. All of these ratios are NaN with fewer than five values.
    """

    table: Table

    def _curves(self) -> list[Table]:
        """The rows of the table, split by FWHM."""
        return list(self.table.group_by("fwhm").groups)

    @property
    def thresholds(self) -> Table:
        """The peak flux at which flares begin to be found, as a `~astropy.table.Table`.

        For each ``fwhm``, half of the flares are found at ``flux_50``, and a fifth at ``flux_20``.
        A threshold is NaN if it lies outside the fluxes that were simulated.
        """
        rows = [
            [curve["fwhm"][0], _flux_at_efficiency(curve, 0.5), _flux_at_efficiency(curve, 0.2)]
            for curve in self._curves()
        ]
        unit = self.table["peak_flux"].unit
        return Table(rows=rows, names=["fwhm", "flux_50", "flux_20"], units=[u.day, unit, unit])

    def plot(self) -> Any:
        """Draw the efficiency, the thresholds, and the measured flux and FWHM over the true ones.

        Returns
        -------
        figure : `~matplotlib.figure.Figure`
            The new figure, with a panel for each of the four.
        """
        import matplotlib.pyplot as plt

        from ..tree.plots.labels import with_unit

        figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
        efficiency, threshold, flux_ratio, fwhm_ratio = axes.flat
        label = with_unit("Peak flux", self.table["peak_flux"].unit)
        for curve in self._curves():
            flux = curve["peak_flux"].value
            (line,) = efficiency.plot(
                flux, curve["efficiency"], ".-", label=f"{curve['fwhm'][0]:g} d"
            )
            for ax, name in ((flux_ratio, "flux_ratio"), (fwhm_ratio, "fwhm_ratio")):
                ax.plot(flux, curve[name], ".-", color=line.get_color())
                ax.fill_between(
                    flux,
                    curve[f"{name}_low"],
                    curve[f"{name}_high"],
                    color=line.get_color(),
                    alpha=0.15,
                    lw=0,
                )
        efficiency.set(xscale="log", xlabel=label, ylabel="Detection efficiency")
        efficiency.legend(title="FWHM", frameon=False, fontsize="small")
        for ax, name in ((flux_ratio, "Peak flux"), (fwhm_ratio, "FWHM")):
            ax.axhline(1, color="black", lw=0.7)
            ax.set(xscale="log", xlabel=label, ylabel=f"{name}, found over true", ylim=(0, 2.5))
            ax.set_xlim(efficiency.get_xlim())
        limits = self.thresholds
        for name, style in (("flux_50", "^-"), ("flux_20", "s--")):
            threshold.plot(
                limits["fwhm"], limits[name], style, color="black", label=f"{name[-2:]} % found"
            )
        threshold.set(
            xlim=(limits["fwhm"].min() / 2, limits["fwhm"].max() * 2), ylim=efficiency.get_xlim()
        )
        threshold.set(xscale="log", yscale="log", xlabel="FWHM [d]", ylabel=label)
        threshold.legend(frameon=False, fontsize="small")
        return figure


def sensitivity_study(
    exposure: Exposure,
    peak_flux: u.Quantity,
    fwhm: u.Quantity,
    background: Background | u.Quantity | None = None,
    source_flux: u.Quantity | None = None,
    *,
    containment: float = 0.68,
    shape: str = "pulse",
    n_runs: int = 100,
    n_sigma: float = 3.0,
    n_tol: int | str = "auto",
    seed: int = 0,
    n_jobs: int = 1,
    client: Any = None,
    progress: bool = True,
    weights: ClusterTree | None = None,
) -> SensitivityStudy:
    """Measure which flares can be found in an exposure, and how well they are measured.

    Each run simulates one flare at a random time, on top of the steady source and the background,
    and searches the photons. The flare counts as found if a peak overlaps it.

    Parameters
    ----------
    exposure : `~gammapy_scanclust.Exposure`
        The exposure to simulate, such as ``tree.exposure`` or that of `survey_exposure`.
    peak_flux : `~astropy.units.Quantity`
        The peak fluxes to try, above the steady flux.
    fwhm : `~astropy.units.Quantity`
        The full widths at half maximum to try. Each is simulated with each peak flux.
    background : `~gammapy_scanclust.Background` or `~astropy.units.Quantity`, optional
        The background in the aperture, or its rate. By default there is none.
    source_flux : `~astropy.units.Quantity`, optional
        The steady flux of the source, by default zero.
    containment : float, optional
        The fraction of the source's photons in the aperture, by default 0.68.
    shape : {"pulse", "triangle", "trapezoid", "box"}, optional
        The profile of the flares, by default "pulse"; see `Flare`.
    n_runs : int, optional
        The number of runs for each pair of flux and width, by default 100.
    n_sigma : float, optional
        The significance that a cluster must reach, as for `~gammapy_scanclust.scan`.
    n_tol : int or "auto", optional
        The largest number of gaps in a mean spacing, as for `~gammapy_scanclust.scan`.
    seed : int, optional
        The seed of the simulations, by default 0. The result does not depend on how the work is
        shared.
    n_jobs : int, optional
        The number of threads, by default 1.
    client : `distributed.Client`, optional
        A Dask cluster to use in place of threads.
    progress : bool, optional
        Whether to show a progress bar. The default is True.
    weights : `~gammapy_scanclust.ClusterTree`, optional
        A weighted tree, to study the weighted search. The simulated photons draw their weights
        from its photons. It also gives the background and the containment, and by default the
        source's steady flux is its mean flux.

    Returns
    -------
    study : `SensitivityStudy`
        The efficiency and the accuracy for each pair, with the thresholds and a plot.

    References
    ----------
    Pacciani (2018), A&A 615, A56, section 8, https://doi.org/10.1051/0004-6361/201732115

    Examples
    --------
    >>> import astropy.units as u
    >>> from astropy.time import Time
    >>> from gammapy_scanclust.simulation import sensitivity_study, survey_exposure
    >>> exposure = survey_exposure(Time(60000, format="mjd", scale="tt"), 30 * u.day)
    >>> flux = u.Unit("cm-2 s-1")
    >>> study = sensitivity_study(
    ...     exposure, [1e-9, 3e-6] * flux, 1 * u.day, 1e-7 * flux, n_runs=10, progress=False
    ... )
    >>> study.table["efficiency"].tolist()
    [0.0, 1.0]
    """
    check_switches(progress=progress)
    timeline = timeline_of(exposure)
    if timeline.unit == u.one:
        raise ValueError("the study needs a true exposure, not the count of a field's events")
    unit = timeline.unit**-1
    fluxes = np.unique(in_unit("peak_flux", peak_flux, unit))
    widths = np.unique(in_unit("fwhm", fwhm, "s"))
    if not (fluxes.size and widths.size and min(fluxes[0], widths[0]) > 0):
        raise ValueError("peak_flux and fwhm must be positive")
    if not 0 < containment <= 1:
        raise ValueError(f"containment must be a fraction between 0 and 1, not {containment!r}")
    marks = None
    if weights is not None:
        weighted = data_of(weights)
        if background is not None or not (marks := WeightDistributions.of(weighted)):
            raise ValueError("weights must be a tree with weighted fluxes, and takes no background")
        total = weighted.in_time().exposure.total * weighted.in_time().unit
        background = marks.background_counts / total
        containment = weighted.in_time().containment
        if source_flux is None:
            source_flux = weighted.table[weighted.photometer.net_column].quantity[0]
    if not isinstance(background, Background):
        background = Background(0 * unit if background is None else background)
    shape_named(shape)
    setup = _Setup(
        timeline=with_background(replace(timeline, containment=containment), background),
        steady_flux=0.0 if source_flux is None else scalar("source_flux", source_flux, unit),
        shape=shape,
        settings=Settings(n_sigma, n_tol),
        n_runs=positive_integer("n_runs", n_runs),
        seed=checked_seed(seed),
        marks=marks,
    )
    points = [_GridPoint(number, *pair) for number, pair in enumerate(product(widths, fluxes))]
    label = "flares" if progress else ""
    outcomes = dict(run_tasks(_one_point, setup, points, n_jobs, client, label))
    rows = [_summary_row(point, outcomes[point.number], unit) for point in points]
    meta = {"n_runs": n_runs, "seed": seed, "shape": shape, **asdict(setup.settings)}
    return SensitivityStudy(Table(rows, meta=meta))
