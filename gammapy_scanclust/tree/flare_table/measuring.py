"""A pyramid for each row, and the flag that says whether its width holds."""

import numpy as np

from ...core.pyramid import LONG
from ..data import TreeData, once
from ..light_curves.unbinned import quiet_level
from .errors import Measurement
from .fluence import LONGEST_BRIDGE
from .pyramid import Events, Pyramid, fit_pyramid
from .stretches import Row, Stretch, effective_counts, flare_edges, rows_of, weights_in
from .width_check import fits_the_flare, flanks_fall, has_spike, rules_out_a_spike, stands_in_quiet

MIN_PHOTONS = 15
# The FWHM is masked if one gap within the flare is longer than this share of it.
MAX_GAP = 0.5
# A flare that lasts fewer bins of the exposure than this, about two FWHM, shows no shape.
LEAST_BINS = 8
# Another row is a neighbour if the time between the two is under this many lengths of the longer.
NEIGHBOUR_LENGTHS = 2.0


def watched_for_gaps(pyramid: Pyramid) -> tuple[float, float]:
    """A flare that the exposure cuts short looks complete, so gaps just beside it count too."""
    margin = 0.1 * pyramid.fwhm
    return pyramid.start - margin, pyramid.stop + margin


def _median_time(tree: TreeData, stretch: Stretch) -> float:
    time, total = tree.events["time"][stretch.events], weights_in(tree, stretch.events).cumsum()
    middle = [total.searchsorted(total[-1] / 2, side) for side in ("left", "right")]
    return float(time[middle].mean())


def _peak_time(tree: TreeData, top: Stretch, pyramid: Pyramid | None) -> float:
    """The middle of the top, or its photons' median where that middle need not be among them.

    That is so on the field's clock, over a long gap, and for a top that is wider than the flare.
    """
    timeline, middle = tree.in_time(), (top.start + top.stop) / 2
    long_gaps = timeline.gaps(max(top.duration / 3, LONGEST_BRIDGE), (top.start, top.stop))[0]
    misses_pyramid = pyramid is not None and not pyramid.start <= middle <= pyramid.stop
    if timeline.field_event or long_gaps.size or misses_pyramid:
        return _median_time(tree, top)
    return middle


def _pyramid(tree: TreeData, top: Stretch, limits: tuple[float, float]) -> Pyramid | None:
    timeline, photometer, quiet = tree.in_time(), tree.photometer, quiet_level(tree)

    def above_quiet(start: np.ndarray, stop: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return photometer.net_flux(start, stop, counts) - quiet

    time = tree.events["time"]
    begin, end = time.searchsorted(limits[0]), time.searchsorted(limits[1], "right")
    own = slice(max(top.first - begin, 0), min(top.events.stop, end) - begin)
    total = np.append(0.0, weights_in(tree, slice(begin, end)).cumsum())
    events = Events(time[begin:end], timeline.domain.at(time[begin:end]), total, limits)
    error = photometer.counting_error(*top.span, np.array([top.counts]))[0]
    return fit_pyramid(events, own, above_quiet, error, timeline.resolution)


def _meets_gaps(tree: TreeData, pyramid: Pyramid, top: Stretch) -> bool:
    timeline, (low, high) = tree.in_time(), watched_for_gaps(pyramid)
    if low < timeline.start or high > timeline.stop:
        return True
    watched = min(low, top.start), max(high, top.stop)
    return bool(timeline.gaps(MAX_GAP * pyramid.fwhm, watched)[0].size)


def _outruns_the_field(tree: TreeData, flare: Stretch) -> bool:
    """Whether the clock's noise exceeds the flare's own, so that a fit would follow that noise."""
    return bool(
        tree.photometer.field_count_variance(*flare.span)[0] * effective_counts(tree, flare) > 1
    )


def _flag(tree: TreeData, row: Row, pyramid: Pyramid | None, has_neighbour: bool) -> str:
    shapeless = "blended" if has_neighbour else "unconstrained"
    if pyramid is None:
        if effective_counts(tree, row.flare) < 3 * MIN_PHOTONS:
            return "few_photons"
        # No pyramid is fitted to a flare whose FWHM is under four bins of the exposure.
        if row.flare.duration < LEAST_BINS * tree.in_time().resolution:
            return "gaps"
        return "few_field" if _outruns_the_field(tree, row.flare) else shapeless
    within = np.ptp(np.searchsorted(tree.events["time"], [pyramid.start, pyramid.stop]))
    if tree.photometer.effective_counts(pyramid.start, pyramid.stop, within) < LONG * MIN_PHOTONS:
        return "few_photons"
    if _meets_gaps(tree, pyramid, row.top):
        return "gaps"
    if _outruns_the_field(tree, row.flare):
        return "few_field"
    if not (fits_the_flare(pyramid, row.flare) and flanks_fall(tree, pyramid)):
        return shapeless
    if has_spike(tree, pyramid, row.flare):
        return "structured"
    if stands_in_quiet(tree, pyramid) or rules_out_a_spike(tree, pyramid, row.flare):
        return "ok"
    return "restless"


@once
def measure(tree: TreeData) -> list[Measurement]:
    """Fit each row's top, with the events up to half way to the neighbouring flares."""
    timeline, (start, stop) = tree.in_time(), flare_edges(tree)
    edges = [timeline.start, *(stop[:-1] + start[1:]) / 2, timeline.stop]
    longer = np.maximum((stop - start)[:-1], (stop - start)[1:])
    is_close = np.pad(start[1:] - stop[:-1] < NEIGHBOUR_LENGTHS * longer, 1)
    result = []
    for i, row in enumerate(rows_of(tree)):
        limits = edges[i], edges[i + 1]
        pyramid = _pyramid(tree, row.top, limits)
        flag = _flag(tree, row, pyramid, is_close[i] or is_close[i + 1])
        result.append(Measurement(pyramid, flag, _peak_time(tree, row.top, pyramid), limits))
    return result
