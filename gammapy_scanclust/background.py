"""A known background, and the clustering domain that allows for it."""

from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time

from .exposure.intervals import OVERLAP_TOLERANCE, RunningTotal, checked_running_total, intersect
from .exposure.timeline import Timeline
from .notes import warn
from .utils.checks import in_unit


class Background:
    """A known background inside the aperture.

    Give it to `UnbinnedLightCurveEstimator.run`. The search then expects a steady source plus
    this background, and the tree gains columns from which the background is subtracted.

    Parameters
    ----------
    rate : `~astropy.units.Quantity`
        The level of the background: one value, or one for each interval. In units like ``s-1``
        it is the counts in each second of good time, dead time included. That is the recorded
        counts over the length of the intervals that have exposure, not over the livetime. In
        units like ``cm-2 s-1`` it is the counts for each unit of exposure, for a background that
        follows the exposure.
    rate_err : `~astropy.units.Quantity`, optional
        The uncertainty of ``rate``, which is taken to move all intervals together. The default is
        zero.
    time_min, time_max : `~astropy.time.Time`, optional
        The start and stop of each interval, for a background that changes with time. The
        intervals must cover the exposure.

    See Also
    --------
    gammapy_scanclust.flares.background_from_ring : Measure it around the source.
    gammapy_scanclust.flares.background_from_quiet_period : Measure it while the source is quiet.

    Examples
    --------
    >>> import astropy.units as u
    >>> from gammapy_scanclust import Background
    >>> Background(0.02 / u.s, rate_err=0.001 / u.s)
    <Background of 0.02 +/- 0.001 1 / s>
    """

    def __init__(
        self,
        rate: u.Quantity,
        rate_err: u.Quantity | None = None,
        time_min: Time | None = None,
        time_max: Time | None = None,
    ) -> None:
        follows_exposure = (getattr(rate, "unit", None) or u.one).is_equivalent("cm-2 s-1")
        unit = u.Unit("cm-2 s-1" if follows_exposure else "s-1")
        self.rate = in_unit("the background rate", rate, unit) * unit
        error = 0.0 if rate_err is None else in_unit("rate_err", rate_err, unit)
        self.rate_err = np.broadcast_to(error, self.rate.shape) * unit
        if np.any(self.rate < 0) or np.any(self.rate_err < 0):
            raise ValueError("the background rate and its error must not be negative")
        if (time_min is None) != (time_max is None) or (time_min is None and self.rate.ndim):
            raise ValueError("a background that changes with time needs time_min and time_max")
        self.time_min, self.time_max = time_min, time_max

    def __repr__(self) -> str:
        if self.rate.ndim:
            return f"<Background of {self.rate.mean():.4g} on average, {self.rate.size} intervals>"
        return f"<Background of {self.rate.value:.4g} +/- {self.rate_err:.2g}>"


def describe(background: Background) -> dict[str, Any]:
    """A record of ``background`` for a result's metadata."""
    record = {
        "rate": background.rate.value.tolist(),
        "rate_err": background.rate_err.value.tolist(),
        "unit": str(background.rate.unit),
    }
    if background.time_min is not None and background.time_max is not None:
        record["mjd_tt"] = [t.tt.mjd.tolist() for t in (background.time_min, background.time_max)]
    return record


def _split_at_edges(timeline: Timeline, rates: RunningTotal) -> Timeline:
    """``timeline`` in intervals that each lie within one of ``rates``, which must cover it."""
    start, stop, _ = intersect(timeline.exposure.intervals, rates.intervals)
    missing = np.sum(_duration(timeline.exposure)) - np.sum(stop - start)
    if missing > OVERLAP_TOLERANCE * (rates.start.size + 1) + 1e-3:
        raise ValueError(f"the background leaves {missing:.6g} s of the exposure uncovered")
    return timeline.on(start, stop)


def with_background(timeline: Timeline, background: Background) -> Timeline:
    """``timeline`` with the expected counts of ``background`` in each interval."""
    rate, rate_err = background.rate.value, background.rate_err.value
    if background.time_min is not None:
        start = np.atleast_1d(timeline.clock.seconds(background.time_min, "time_min"))
        stop = np.atleast_1d(timeline.clock.seconds(background.time_max, "time_max"))
        rates = checked_running_total(start, stop, np.atleast_1d(rate), "the background")
        errors = checked_running_total(start, stop, np.atleast_1d(rate_err), "the background")
        timeline = _split_at_edges(timeline, rates)
        middle = (timeline.exposure.start + timeline.exposure.stop) / 2
        rate = rates.amount[rates.index(middle)]
        rate_err = errors.amount[errors.index(middle)]
    if background.rate.unit == u.s**-1:
        counts_per_rate = _duration(timeline.exposure)
    elif timeline.quantity == "flux":
        counts_per_rate = timeline.exposure.amount
    else:
        raise u.UnitConversionError("the data have no effective area: give the background in s-1")
    amounts = replace(
        timeline.amounts,
        background=timeline.exposure.with_amount(rate * counts_per_rate),
        background_err=timeline.exposure.with_amount(rate_err * counts_per_rate),
    )
    return replace(timeline, amounts=amounts, background_breaks=np.empty(0))


def check_against_counts(timeline: Timeline, counts: int) -> None:
    """Warn if a given background alone predicts far more events than there are."""
    period = np.array([timeline.start]), np.array([timeline.stop])
    expected = timeline.background(*period)[0]
    error = timeline.background_err(*period)[0]
    if expected - counts > 5 * np.sqrt(expected + error**2 + 1):
        warn(
            f"the background that was given predicts {expected:.0f} events, but there are only "
            f"{counts}, so net fluxes are negative; is it for this aperture and energy range?"
        )


def _duration(running: RunningTotal) -> np.ndarray:
    """The length of each interval in seconds."""
    return running.stop - running.start


def with_expected_counts(
    timeline: Timeline, time: np.ndarray, weights: np.ndarray | None = None
) -> Timeline:
    """Add the null hypothesis for events at ``time``: a steady source plus the background.

    A measured background has noise of its own, which would pass for variability. So each
    measurement is first refitted with the aperture's counts too, as in the W statistic. With
    ``weights``, their sums take the place of counts.
    """
    steady = timeline.amounts.steady
    shape = (timeline.domain if steady is None else steady).amount
    background = timeline.background_amount
    follows_angles = timeline.amounts.domain is not None
    ratio = background / (timeline.exposure.amount if follows_angles else shape)
    if steady is None and np.ptp(ratio) <= 1e-9 * ratio.max():
        return timeline  # The background follows the exposure: that is the paper's domain.
    total = time.size if weights is None else weights.sum()
    # At least one source count, so that no interval is expected to be empty.
    source = shape * max(total - background.sum(), 1.0) / shape.sum()
    refitted = _refitted_background(timeline, source, time, weights)
    expected = timeline.exposure.with_amount(source + refitted)
    return replace(timeline, amounts=replace(timeline.amounts, expected=expected))


def _refitted_background(
    timeline: Timeline, source: np.ndarray, time: np.ndarray, weights: np.ndarray | None
) -> np.ndarray:
    """The background counts in each interval that best fit the events at ``time`` too.

    ``source`` has the steady source's counts in each interval. The intervals between two of the
    timeline's ``background_breaks`` share one measurement, and are scaled together.
    """
    from gammapy.stats import get_wstat_mu_bkg

    background = timeline.background_amount
    n_measurements = timeline.background_breaks.size + 1
    measurement = np.searchsorted(timeline.background_breaks, timeline.exposure.start, side="right")
    level = np.bincount(measurement, background, n_measurements)
    error = np.bincount(measurement, timeline.background_err_amount, n_measurements)
    signal = np.bincount(measurement, source, n_measurements)
    counts = np.bincount(measurement[timeline.exposure.index(time)], weights, n_measurements)

    # A level and its error are those of n_off counts in a region 1 / alpha times as large.
    is_noisy = (level > 0) & (error > 1e-6 * level)
    n_off = (level[is_noisy] / error[is_noisy]) ** 2
    alpha = error[is_noisy] ** 2 / level[is_noisy]
    scale = np.ones(n_measurements)
    scale[is_noisy] = get_wstat_mu_bkg(counts[is_noisy], n_off, alpha, signal[is_noisy]) / n_off
    return scale[measurement] * background
