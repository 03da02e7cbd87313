"""The errors of a pyramid: its flare is simulated, searched for and measured again.

Two things keep that quick. A weighted tree is simulated as the plain counts that hold the same
information. And of a bright flare only every so-manyth photon is drawn, which loses nothing on the
scale of its width.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ...core.calibration import trials_for
from ...core.linking import build_candidates, critical_thresholds
from ...core.pruning import densest_leaf, likeliest_within, prune
from ...core.tolerance import LEAST_FIRST_N_TOL, safe_n_tol
from ..data import TreeData
from .marks import WeightDistributions
from .pyramid import Events, Pyramid, fit_pyramid
from .shapes import Shape, middles

# A simulation covers this many FWHM on each side of the peak.
SIMULATED_WIDTHS = 10
# A simulation takes the exposure to be even within each of this many steps.
SIMULATED_STEPS = 4000
# At least this many events are drawn within the FWHM, where it has so many, and at least twice the
# root of their number.
DRAWN_IN_FWHM = 80
ONE_SIGMA = 0.6827


class Measurement(NamedTuple):
    """The fit to one flare, the flag that it earns, and the limits that it was made in."""

    pyramid: Pyramid | None
    flag: str
    peak_time: float
    limits: tuple[float, float]

    @property
    def has_width(self) -> bool:
        """Whether the pyramid describes the flare, be it only as a whole."""
        return self.flag in ("ok", "structured", "restless")


def simulation_knots(found: Measurement) -> np.ndarray:
    """The only times at which the simulation of a flare reads the exposure."""
    assert found.pyramid is not None
    reach = SIMULATED_WIDTHS * found.pyramid.fwhm
    start = max(found.limits[0], found.peak_time - reach)
    return np.linspace(start, min(found.limits[1], found.peak_time + reach), SIMULATED_STEPS + 1)


def _running_totals(tree: TreeData, knots: np.ndarray, fluxes: np.ndarray) -> list[np.ndarray]:
    """At each knot: the domain, the counts for a unit flux, and the background's counts."""
    timeline = tree.in_time()
    contained = timeline.contained(knots[0], knots)
    if marks := WeightDistributions.of(tree):
        efficiency, background = marks.as_plain_counts(fluxes)
        return [contained, efficiency * contained, efficiency * background * contained]
    return [
        timeline.domain.between(knots[0], knots),
        contained,
        timeline.background(knots[0], knots),
    ]


def simulated_errors(
    tree: TreeData,
    found: Measurement,
    quiet: float,
    shape: Shape,
    n_sim: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Errors of peak time, height and FWHM: how far 68 % of simulated fits miss, bias included."""
    assert found.pyramid is not None
    height, fwhm, peak_time = found.pyramid.height, found.pyramid.fwhm, found.peak_time
    knots, resolution = simulation_knots(found), tree.in_time().resolution
    domain, contained, background = _running_totals(
        tree, knots, max(quiet, 0) + height * np.array([0.1, 1])
    )
    flux = quiet + height * shape.profile((middles(knots) - peak_time) / fwhm)
    expected = np.append(0.0, np.cumsum((flux * np.diff(contained) + np.diff(background)).clip(0)))
    in_fwhm = np.ptp(np.interp(peak_time + fwhm * np.array([-0.5, 0.5]), knots, expected))
    each = max(int(in_fwhm / max(DRAWN_IN_FWHM, 2 * np.sqrt(in_fwhm))), 1)
    # The flare is known to be there, so it need not pass the threshold again.
    log_alpha, n_tol = float(log_ndtr(-min(tree.record.settings.n_sigma, 3.0))), tree.record.n_tol
    if tree.weights is not None:  # Its own n_tol counts light events too.
        n_tol = min(n_tol, max(safe_n_tol(round(expected[-1])), LEAST_FIRST_N_TOL))
    trials, reach = trials_for(n_tol), -(-n_tol // each)
    most = int((expected[-1] + 6 * np.sqrt(expected[-1])) / each) + 10
    counted, limits = np.arange(most + 1.0), (knots[0], knots[-1])
    # Complex numbers interpolate two things in one call.
    places, amounts = knots + 1j * domain, contained + 1j * background

    def above_quiet(start: np.ndarray, stop: np.ndarray, counts: np.ndarray) -> np.ndarray:
        within = np.interp(stop, knots, amounts) - np.interp(start, knots, amounts)
        return (counts - within.imag) / within.real - quiet

    misses = np.full((n_sim, 3), np.inf)
    for miss in misses:
        drawn = rng.standard_gamma(each, most).cumsum()
        place = np.interp(drawn[: drawn.searchsorted(expected[-1])], expected, places)
        time, x = place.real.copy(), place.imag.copy()
        first, last, _ = build_candidates(
            critical_thresholds(x, reach, 1, reach > LEAST_FIRST_N_TOL)
        )
        survivors = prune(x, x, first, last, each * x.size, domain[-1], log_alpha, trials, each)
        i, j = densest_leaf(first, last, survivors, x)
        if j <= i:
            continue
        if tree.weights is not None:
            i, j = likeliest_within(first, last, survivors, x, i, j)
        before, after = np.interp((time[i], time[j]), knots, contained)
        events = Events(time, x, counted[: x.size + 1], limits, each)
        error = (each * (j - i) + 1) ** 0.5 / (after - before)
        if fit := fit_pyramid(events, slice(i, j + 1), above_quiet, error, resolution):
            miss[:] = (
                (time[i] + time[j]) / 2 - peak_time,
                height * (1 - height / fit.height),
                fwhm * (1 - fwhm / fit.fwhm),
            )
    return np.quantile(np.abs(misses), ONE_SIGMA, axis=0, method="higher")
