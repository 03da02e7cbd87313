"""The fluence of a flare: its flux above the quiet level, summed over the time that was observed.

A gap that is short beside the flare, as an orbit leaves, only samples the light curve, and the
flux around it stands for the flux within it. Nothing is known of a longer gap, which is left out.
"""

from typing import NamedTuple

import numpy as np

from ...exposure.clock import DAY
from ...exposure.intervals import Intervals
from ...exposure.timeline import Timeline
from ..data import TreeData, once
from ..light_curves.unbinned import counted, quiet_intervals, quiet_level_and_error
from .stretches import Stretch, effective_counts

# A gap is bridged if it is no longer than this share of the flare, nor than LONGEST_BRIDGE.
BRIDGED_SHARE = 0.2
# Longer than the gaps of a low orbit, and shorter than the day between two nights.
LONGEST_BRIDGE = DAY / 2
# One mean flux would favour the times of high exposure, so the flare is summed in bins. Each is
# wide enough for so many photons and field events, and for so many of the longest bridged gap.
MOST_BINS, COUNTS_IN_BIN, GAPS_IN_BIN = 10, 20, 2
# Bridging a gap that is a share g of the flare errs by about this times g squared of the fluence:
# the flux in it is unsure by the share g, for the share g of the time. The factor is from
# simulated pulses and triangles.
BRIDGING_ERROR = 1.5
# Gaps below this share of the flare have no bearing on the fluence or its error.
NEGLIGIBLE_GAP = 0.01
# The exposure within a bin is read in this many steps.
STEPS_IN_BIN = 64


class Fluence(NamedTuple):
    """The fluence and its error, and the seconds of the flare that it leaves out."""

    value: float
    error: float
    unobserved: float


def gaps_in_flare(tree: TreeData, flare: Stretch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Start and stop of the gaps that matter in ``flare``, and which are bridged."""
    start, stop = flare.start, flare.stop
    shortest = min(NEGLIGIBLE_GAP * (stop - start), LONGEST_BRIDGE)
    begin, end = tree.in_time().gaps(shortest, (start, stop))
    return begin, end, end - begin <= min(BRIDGED_SHARE * (stop - start), LONGEST_BRIDGE)


def fluence_bins(tree: TreeData, flare: Stretch) -> Intervals:
    """Bins that cover ``flare``, less the gaps that are too long to bridge."""
    timeline, start, stop, duration = tree.in_time(), flare.start, flare.stop, flare.duration
    begin, end, bridged = gaps_in_flare(tree, flare)
    width = max(
        duration / MOST_BINS,
        duration * COUNTS_IN_BIN / effective_counts(tree, flare),
        duration * COUNTS_IN_BIN * tree.photometer.field_count_variance(*flare.span)[0],
        GAPS_IN_BIN * (end - begin)[bridged].max(initial=timeline.resolution),
    )
    edges = [
        np.linspace(low, high, max(int((high - low) / width + 1e-6), 1) + 1)
        for low, high in zip(
            np.append(start, end[~bridged]), np.append(begin[~bridged], stop), strict=True
        )
        if high > low
    ] or [np.array([start, stop])]
    return np.concatenate([e[:-1] for e in edges]), np.concatenate([e[1:] for e in edges])


def steps_in(bins: Intervals) -> np.ndarray:
    """For each bin, a row of the times at which the exposure is read."""
    return np.linspace(*bins, STEPS_IN_BIN + 1, axis=1)


def _seconds_stood_for(timeline: Timeline, bins: Intervals) -> np.ndarray:
    """The weight of each bin's flux in the integral over time.

    A bin's flux is that at the centre of its exposure. It is carried to the middle of the bin along
    the slope between the neighbouring bins, which moves some weight from one of them to the other.
    """
    start, stop = bins
    steps = steps_in(bins)
    exposure = timeline.contained(steps[:, :-1], steps[:, 1:])
    centre = np.average((steps[:, :-1] + steps[:, 1:]) / 2, axis=1, weights=exposure)
    own, touches = np.arange(start.size), stop[:-1] == start[1:]
    earlier, later = own - np.append(False, touches), own + np.append(touches, False)
    baseline = np.where(later > earlier, centre[later] - centre[earlier], np.inf)
    moved = (stop - start) * ((start + stop) / 2 - centre) / baseline
    return (
        stop - start + np.bincount(later, moved, own.size) - np.bincount(earlier, moved, own.size)
    )


@once
def _shifts_of_quiet_level(tree: TreeData) -> np.ndarray:
    """The error that each measurement of the background gives the quiet flux."""
    timeline, quiet = tree.in_time(), quiet_intervals(tree)[:2]
    return timeline.background_shifts(*quiet).sum(axis=0) / timeline.contained(*quiet).sum()


def fluence(tree: TreeData, flare: Stretch) -> Fluence:
    """The fluence of ``flare`` above the quiet level."""
    timeline = tree.in_time()
    start, stop, counts = counted(fluence_bins(tree, flare), tree.events["time"][flare.events])
    timeline.warn_if_inexact(start, stop, "a flare")
    # The first and the last photon lie on the edges, so half of each belongs outside.
    inside = counts.astype(float)
    inside[0] -= 0.5
    inside[-1] -= 0.5
    width = _seconds_stood_for(timeline, (start, stop))
    quiet_flux, quiet_error = quiet_level_and_error(tree)
    value = (tree.photometer.net_flux(start, stop, inside) - quiet_flux) @ width

    # The fluence is a weighted sum of the net fluxes in the bins and in the quiet intervals.
    errors = width * tree.photometer.counting_error(start, stop, counts)
    variance = errors @ errors + (width.sum() * quiet_error) ** 2
    variance += value**2 * tree.photometer.field_count_variance(start[:1], stop[-1:])[0]
    if timeline.has_background:
        # One measurement of the background shifts both alike, and its error partly cancels.
        weight = width / timeline.contained(start, stop)
        shifts = weight @ timeline.background_shifts(start, stop)
        shifts -= width.sum() * _shifts_of_quiet_level(tree)
        variance += shifts @ shifts
    begin, end, bridged = gaps_in_flare(tree, flare)
    shares = (end - begin)[bridged] / (stop[-1] - start[0])
    variance += np.sum((BRIDGING_ERROR * shares**2 * value) ** 2)
    unobserved = np.sum(np.append(start, flare.stop) - np.append(flare.start, stop))
    return Fluence(float(value), float(np.sqrt(variance)), float(unobserved))
