"""A pyramid for each row, and the flag that says whether its width holds.

A *row* is one of the flare table, which has one for each peak, in time order. Its *top* is the
stretch that gives its time and height, and its *flare* is the whole rise and fall. A `Stretch` is a
run of successive events, with its start and stop. A *pyramid* is the triangle that is fitted to a
flare for its height and FWHM. Its own start and stop bound the 1.5 FWHM in which it was fitted.
Times are in seconds on the tree's clock. *Effective* counts are the number of unweighted events
that would hold as much information.

The *flag* is "ok"; or "structured" or "restless", for a width that holds only for the flare as a
whole; or else the reason why there is no width.
"""

from typing import NamedTuple

import numpy as np

from ...core.pyramid import LONG
from ..data import TreeData, once
from ..light_curves.unbinned import quiet_level
from .fluence import LONGEST_BRIDGE
from .pyramid import Events, Pyramid, fit_pyramid
from .stretches import Row, Stretch, effective_counts, rows_of, weights_in
from .width_check import (
    fits_the_flare,
    flanks_fall,
    has_spike,
    has_valley,
    rules_out_a_spike,
    stands_in_quiet,
)

# A width needs this many effective photons in each FWHM, with which the flux is known to a quarter.
MIN_PHOTONS = 15
# Where no pyramid fits, too few photons are blamed if the flare has under this many. That is a
# convention, which decides only the word of the flag.
LEAST_IN_FLARE = 3 * MIN_PHOTONS
# A flare lasts for about this many FWHM: a triangle is above a tenth of its top for 1.8.
WIDTHS_IN_FLARE = 2.0
# The FWHM is masked if one gap within the flare is longer than this share of it. Such a gap could
# hold the whole rise or decay from half of the height to the top.
MAX_GAP = 0.5
# A flare that a gap cuts short looks complete, so gaps this share of the FWHM beside it count too.
GAP_MARGIN = 0.1
# A flare that lasts fewer bins of the exposure than this shows no shape. A pyramid needs two bins
# in half a FWHM, which makes four for each of the `WIDTHS_IN_FLARE`.
LEAST_BINS = 8
# Another row is a neighbour if the time between the two is under this many lengths of the longer.
NEIGHBOUR_LENGTHS = 2.0


class Measurement(NamedTuple):
    """The pyramid of one flare, if any fits, and the flag that it earns.

    ``limits`` are the times between which the events were used. All times are in seconds.
    """

    pyramid: Pyramid | None
    flag: str
    peak_time: float
    limits: tuple[float, float]

    @property
    def has_width(self) -> bool:
        """Whether the pyramid describes the flare, be it only as a whole."""
        return self.flag in ("ok", "structured", "restless")


class _Neighbourhood(NamedTuple):
    """What lies around a flare, in seconds.

    ``limits`` lie half way to the flares before and after it, or else at the ends of the period.
    ``valleys`` has the start and the stop of the time between it and each flare that is close.
    """

    limits: tuple[float, float]
    valleys: list[tuple[float, float]]


def _neighbourhood(tree: TreeData, index: int) -> _Neighbourhood:
    """What lies around the row that has this ``index``.

    Its ``limits`` are the two times half way to the flares before and after it, or else the ends of
    the period. Its ``valleys`` are the start and the stop of the time between it and each of those
    flares that is closer than `NEIGHBOUR_LENGTHS` times the longer of the two.
    """
    timeline, rows = tree.in_time(), rows_of(tree)
    limits, valleys = [timeline.start, timeline.stop], []
    for side, first in enumerate((index - 1, index)):
        if 0 <= first < len(rows) - 1:
            earlier, later = rows[first].flare, rows[first + 1].flare
            limits[side] = (earlier.stop + later.start) / 2
            longer = max(earlier.duration, later.duration)
            if later.start - earlier.stop < NEIGHBOUR_LENGTHS * longer:
                valleys.append((earlier.stop, later.start))
    return _Neighbourhood(limits=(limits[0], limits[1]), valleys=valleys)


def watched_for_gaps(pyramid: Pyramid) -> tuple[float, float]:
    """The start and the stop of the time in which a gap would spoil the pyramid."""
    margin = GAP_MARGIN * pyramid.fwhm
    return pyramid.start - margin, pyramid.stop + margin


def _median_time(tree: TreeData, stretch: Stretch) -> float:
    """The time, in seconds, that has half of the weight of the stretch's events on each side."""
    time = tree.events["time"][stretch.events]
    total = weights_in(tree, stretch.events).cumsum()
    middle = [total.searchsorted(total[-1] / 2, side) for side in ("left", "right")]
    return float(time[middle].mean())


def _peak_time(tree: TreeData, top: Stretch, pyramid: Pyramid | None) -> float:
    """The time of a flare's peak: the middle of its ``top``, or else the median of its photons.

    The median is taken where the middle need not lie among them: if the exposure is a field count,
    if the top spans a long gap, or if its middle lies outside the pyramid.
    """
    timeline, middle = tree.in_time(), (top.start + top.stop) / 2
    long_gaps, _ = timeline.gaps(max(top.duration / 3, LONGEST_BRIDGE), (top.start, top.stop))
    misses_pyramid = pyramid is not None and not pyramid.start <= middle <= pyramid.stop
    if timeline.field_event or long_gaps.size or misses_pyramid:
        return _median_time(tree, top)
    return middle


def _pyramid(tree: TreeData, top: Stretch, limits: tuple[float, float]) -> Pyramid | None:
    """The pyramid around ``top``, from the events between the ``limits``; None if none fits.

    ``limits`` are two times. The pyramid's height is a flux above the quiet level.
    """
    timeline, photometer, quiet = tree.in_time(), tree.photometer, quiet_level(tree)

    def above_quiet(start: np.ndarray, stop: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return photometer.net_flux(start, stop, counts) - quiet

    time = tree.events["time"]
    begin, end = time.searchsorted(limits[0]), time.searchsorted(limits[1], "right")
    weight_before = np.append(0.0, weights_in(tree, slice(begin, end)).cumsum())
    events = Events(
        time=time[begin:end],
        x=timeline.domain.at(time[begin:end]),
        weight_before=weight_before,
        limits=limits,
    )
    # The top's events, counted among those between the limits.
    top_events = slice(max(top.first - begin, 0), min(top.events.stop, end) - begin)
    top_error = photometer.counting_error(*top.span, np.array([top.counts]))[0]
    return fit_pyramid(events, top_events, above_quiet, top_error, timeline.resolution)


def _pyramid_meets_gaps(tree: TreeData, pyramid: Pyramid, top: Stretch) -> bool:
    """Whether an end of the period or a long gap touches the pyramid, or a long gap the top.

    A gap is long if it lasts for over `MAX_GAP` times the FWHM.
    """
    timeline = tree.in_time()
    start, stop = watched_for_gaps(pyramid)
    if start < timeline.start or stop > timeline.stop:
        return True
    gaps, _ = timeline.gaps(MAX_GAP * pyramid.fwhm, (min(start, top.start), max(stop, top.stop)))
    return gaps.size > 0


def typical_pyramid(flare: Stretch) -> Pyramid:
    """A stand-in of unit height that covers ``flare``, to say which gaps would hide its shape.

    It is not fitted: its FWHM is the flare's duration over `WIDTHS_IN_FLARE`.
    """
    return Pyramid(
        height=1.0, fwhm=flare.duration / WIDTHS_IN_FLARE, start=flare.start, stop=flare.stop
    )


def _has_few_photons(tree: TreeData, pyramid: Pyramid) -> bool:
    """Whether the pyramid was fitted to under `MIN_PHOTONS` effective counts for each FWHM."""
    first, after = tree.events["time"].searchsorted([pyramid.start, pyramid.stop])
    photons = tree.photometer.effective_counts(pyramid.start, pyramid.stop, after - first)
    return bool(photons < LONG * MIN_PHOTONS)  # The pyramid spans `LONG` FWHM.


def _has_few_field_events(tree: TreeData, flare: Stretch) -> bool:
    """Whether the field count is noisier than the flare, so that a fit would follow that noise.

    It compares relative variances: that of the flare's photons is one over their effective counts.
    It is False for a true exposure.
    """
    return bool(
        tree.photometer.field_count_variance(*flare.span)[0] * effective_counts(tree, flare) > 1
    )


def _flag_without_pyramid(tree: TreeData, row: Row, shapeless: str) -> str:
    """The flag that says why no pyramid describes a flare.

    It blames too few photons or field events, or gaps; or else is the word ``shapeless``, which is
    "blended" or "unconstrained". An exposure whose bins are too long to show the shape counts as
    gaps.
    """
    if effective_counts(tree, row.flare) < LEAST_IN_FLARE:
        return "few_photons"
    if row.flare.duration < LEAST_BINS * tree.in_time().resolution:
        return "gaps"
    if _has_few_field_events(tree, row.flare):
        return "few_field"
    if _pyramid_meets_gaps(tree, typical_pyramid(row.flare), row.top):
        return "gaps"
    return shapeless


def _flag(tree: TreeData, row: Row, pyramid: Pyramid | None, around: _Neighbourhood) -> str:
    """The word "ok", or the first reason to doubt the width of the pyramid.

    ``around`` has the times between which the flare was fitted, and the valleys that part it from
    close flares.

    "blended" means that the flare is not parted from a close one, and "unconstrained" that its
    photons do not fix a width. "structured" means that a spike rises above the pyramid, and
    "restless" that the flux varies around the flare and a spike is not ruled out.
    """
    shapeless = "blended" if around.valleys else "unconstrained"
    # A pyramid on a chance spike has few photons, which says nothing of the flare beneath it.
    if pyramid is None or not fits_the_flare(pyramid, row.flare):
        return _flag_without_pyramid(tree, row, shapeless)
    if _has_few_photons(tree, pyramid):
        return "few_photons"
    if _pyramid_meets_gaps(tree, pyramid, row.top):
        return "gaps"
    if _has_few_field_events(tree, row.flare):
        return "few_field"
    if not all(has_valley(tree, pyramid, *valley) for valley in around.valleys):
        return "blended"
    if not flanks_fall(tree, pyramid, around.limits):
        return shapeless
    if has_spike(tree, pyramid, row.flare):
        return "structured"
    if stands_in_quiet(tree, pyramid) or rules_out_a_spike(tree, pyramid, row.flare):
        return "ok"
    return "restless"


def measure_row(tree: TreeData, index: int) -> Measurement:
    """The pyramid, flag and peak time of the row ``index``, which counts peaks and is no id.

    It uses the events up to half way to the flares beside it, and gives those two times as
    ``limits``. The pyramid is None if none fits.
    """
    row, around = rows_of(tree)[index], _neighbourhood(tree, index)
    pyramid = _pyramid(tree, row.top, around.limits)
    flag = _flag(tree, row, pyramid, around)
    return Measurement(
        pyramid=pyramid,
        flag=flag,
        peak_time=_peak_time(tree, row.top, pyramid),
        limits=around.limits,
    )


@once
def measure(tree: TreeData) -> list[Measurement]:
    """The measurement of every row, in time order.

    Each has the pyramid or None, the flag, the peak time, and the two times between which events
    were used.
    """
    return [measure_row(tree, index) for index in range(tree.peak_ids.size)]
