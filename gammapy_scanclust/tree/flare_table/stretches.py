"""The photons of each row's top and flare.

They are those of two clusters, with two exceptions. Clusters are found in exposure and not in time,
so one may take in a few stray photons from beyond a long gap. And a sparse field count cannot tell
the photons of a burst from stray ones that came before the next event of the field.

A *row* is one of the flare table, which has one for each peak. Its *top* gives its time and height,
and its *flare* is the whole rise and fall; a *feature* has the ids of those two clusters. A
`Stretch` is a run of successive events, with its start and stop. Times are in seconds on the tree's
clock. A flux is a plain number in the inverse of the exposure's unit: cm-2 s-1, or s-1 for a rate,
or none for a relative flux. A *net* flux has the background subtracted if that is known, and
otherwise still includes it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.search import Settings, search
from ...core.ticks import on_ticks, rounding_noise
from ..data import TreeData, once
from ..light_curves.unbinned import features, quiet_level
from .features import FLARE_LEVEL, TAIL_SIGMA, Feature

# The field does not resolve a stretch in which it has fewer events than this: its count is then
# unsure by a third or more.
FEW_FIELD_EVENTS = 10
# A stretch stands for its cluster if it has this share of the photons, and so of the significance.
LEAST_SHARE = 0.5
# Photons at an end of a flare are strays if a long pause parts them from the rest, and if they are
# few, brief and not significant. The three shares below are conventions.
# The pause lasts for over this share of the flare, like a gap that the fluence does not bridge.
LONG_PAUSE = 0.2
# The strays have under this share of the flare's weight.
STRAY_SHARE = 0.05
# They last for under this share of the pause.
STRAY_LENGTH = 0.5
# The columns of the clusters that match the fields of a `Stretch`.
CLUSTER_COLUMNS = ("time_min", "time_max", "first_event", "counts")


class Stretch(NamedTuple):
    """The ``counts`` successive events from the index ``first``, and their start and stop."""

    start: float
    stop: float
    first: int
    counts: int

    @classmethod
    def of_cluster(cls, tree: TreeData, cluster: int) -> "Stretch":
        """The events and the edges of the cluster that has this id."""
        return cls(*(tree.clusters[name][cluster].item() for name in CLUSTER_COLUMNS))

    @classmethod
    def of_events(cls, tree: TreeData, first: int, last: int) -> "Stretch":
        """The events ``first`` to ``last``, with half a tick more on each side.

        Both are indices among the tree's events, and inclusive.
        """
        time, timeline = tree.events["time"], tree.in_time()
        margin = tree.record.tick / 2
        start = max(float(time[first]) - margin, timeline.start)
        stop = min(float(time[last]) + margin, timeline.stop)
        return cls(start=start, stop=stop, first=first, counts=last - first + 1)

    @property
    def events(self) -> slice:
        """Its part of the tree's arrays of events."""
        return slice(self.first, self.first + self.counts)

    @property
    def duration(self) -> float:
        """Its length in seconds."""
        return self.stop - self.start

    @property
    def span(self) -> tuple[np.ndarray, np.ndarray]:
        """Start and stop as arrays, which is how a photometer takes them."""
        return np.array([self.start]), np.array([self.stop])

    def within(self, other: "Stretch") -> "Stretch":
        """The part that has events of ``other``. An end that loses no event keeps its time.

        If the two share no event, its ``counts`` are zero or negative.
        """
        first = max(self.first, other.first)
        after = min(self.events.stop, other.events.stop)
        start = self.start if first == self.first else other.start
        stop = self.stop if after == self.events.stop else other.stop
        return Stretch(start=start, stop=stop, first=first, counts=after - first)


class Row(NamedTuple):
    """The stretch that gives a flare's time and height, and that which is the whole flare."""

    top: Stretch
    flare: Stretch


def effective_counts(tree: TreeData, stretch: Stretch) -> float:
    """The number of unweighted events that would hold as much information as the stretch's."""
    return float(tree.photometer.effective_counts(*stretch.span, np.array([stretch.counts]))[0])


def fluxes_of(tree: TreeData, stretches: Sequence[Stretch]) -> tuple[np.ndarray, np.ndarray]:
    """The net flux of each stretch and its error, as the table of clusters would give them."""
    if not stretches:
        return np.empty(0), np.empty(0)
    start = np.array([stretch.start for stretch in stretches])
    stop = np.array([stretch.stop for stretch in stretches])
    counts = np.array([stretch.counts for stretch in stretches])
    # The edges lie on events, so the flux comes from one event less.
    columns = tree.photometer.columns(start, stop, counts, flux_counts=counts - 1)
    name = tree.photometer.net_column
    return columns[name].value, columns[f"{name}_err"].value


def weights_in(tree: TreeData, events: slice) -> np.ndarray:
    """The weight of each of these events, which is 1 in a tree that has no weights."""
    if tree.weights is None:
        return np.ones(tree.events["time"][events].size)
    return tree.weights[events]


def _burst_within(tree: TreeData, top: Stretch) -> Stretch | None:
    """The burst within ``top`` that is too short for the field count to resolve; None if none is.

    The top's events are searched again by their times alone. The burst is the innermost cluster
    with over half of their weight, if it has under `FEW_FIELD_EVENTS` events of the field.
    """
    seconds = tree.events["time"][top.events]
    if seconds[-1] <= seconds[0]:
        return None
    sample = on_ticks(seconds, tree.record.tick, rounding_noise(seconds))
    weights = weights_in(tree, top.events)
    clusters = search(sample, sample.low[0], sample.high[-1], Settings(), weights=weights).columns
    total = np.append(0.0, np.cumsum(weights))
    first, after = clusters["first_event"], clusters["first_event"] + clusters["counts"]
    innermost = np.flatnonzero(total[after] - total[first] > LEAST_SHARE * total[-1])[-1]
    if innermost == 0:  # That is the root of this search: the whole top.
        return None
    burst = Stretch.of_events(tree, top.first + first[innermost], top.first + after[innermost] - 1)
    timeline = tree.in_time()
    # Each event of the field adds ``field_event`` to the exposure.
    n_field = timeline.exposure.between(burst.start, burst.stop) / timeline.field_event
    return burst if n_field < FEW_FIELD_EVENTS else None


def _down_to_a_tenth(tree: TreeData, burst: Stretch, flare: Stretch) -> Stretch:
    """The part of ``flare`` around ``burst`` in which the rate is above a tenth of the burst's.

    Both rates are summed weights per second, and are counted from the mean rate of the period.
    """
    timeline, seconds = tree.in_time(), tree.events["time"][flare.events]
    mean_rate = weights_in(tree, slice(None)).sum() / (timeline.stop - timeline.start)
    top_rate = weights_in(tree, burst.events).sum() / burst.duration
    level = mean_rate + FLARE_LEVEL * (top_rate - mean_rate)
    weights = weights_in(tree, flare.events)
    # The weight above the level rises wherever the rate is higher, so its least value before the
    # burst and its greatest after it are the ends.
    excess = np.cumsum(weights) - level * (seconds - seconds[0])
    begin = burst.first - flare.first
    end = begin + burst.counts - 1
    first = int(np.argmin((excess - weights)[: begin + 1]))
    last = end + int(np.argmax(excess[end:]))
    return Stretch.of_events(tree, flare.first + first, flare.first + last)


def _is_significant(tree: TreeData, start: float, stop: float, counts: int) -> bool:
    """Whether the flux of ``counts`` events between two times is surely above the quiet level.

    It must be above by over `TAIL_SIGMA` counting errors, with no allowance for trials.
    """
    interval = np.array([start]), np.array([stop]), np.array([counts])
    error = tree.photometer.counting_error(*interval)[0]
    return bool(tree.photometer.net_flux(*interval)[0] - quiet_level(tree) > TAIL_SIGMA * error)


def _without_strays(tree: TreeData, flare: Stretch) -> Stretch:
    """``flare``, less a few photons at either end that lie beyond a long pause.

    The pause lasts for over `LONG_PAUSE` of the flare. The photons are dropped if they have under
    `STRAY_SHARE` of its weight, last for under `STRAY_LENGTH` of the pause, and are not
    significantly above the quiet level.
    """
    time, total = tree.events["time"][flare.events], weights_in(tree, flare.events).cumsum()
    first, last = 0, flare.counts - 1
    for before in np.flatnonzero(np.diff(time) > LONG_PAUSE * flare.duration).tolist():
        after, share_before = before + 1, total[before] / total[-1]
        brief = STRAY_LENGTH * (time[after] - time[before])
        # Each end is measured with its pause, but without the photon across the pause.
        if share_before < STRAY_SHARE and time[before] - time[0] < brief:
            if not _is_significant(tree, flare.start, np.nextafter(time[after], -np.inf), after):
                first = after
        elif share_before > 1 - STRAY_SHARE and time[-1] - time[after] < brief:
            start = np.nextafter(time[before], np.inf)
            if not _is_significant(tree, start, flare.stop, flare.counts - after):
                last = before
                break
    kept = Stretch.of_events(tree, flare.first + first, flare.first + last)
    return flare.within(kept)


def _row_of(tree: TreeData, feature: Feature) -> Row:
    """The stretches of the top and the flare of ``feature``.

    If the exposure is a field count, both shrink to any burst that is too short for it to resolve.
    Otherwise both lose the flare's stray photons, unless that leaves the top too few of its own.
    Where neither applies, they are the two clusters as they are.
    """
    top, flare = Stretch.of_cluster(tree, feature.top), Stretch.of_cluster(tree, feature.flare)
    if tree.in_time().field_event:
        burst = _burst_within(tree, top)
        return (
            Row(top=burst, flare=_down_to_a_tenth(tree, burst, flare)) if burst else Row(top, flare)
        )
    trimmed = _without_strays(tree, flare)
    trimmed_top = top.within(trimmed)
    if trimmed_top.counts <= LEAST_SHARE * top.counts or trimmed_top.duration <= 0:
        return Row(top, flare)
    return Row(top=trimmed_top, flare=trimmed)


@once
def rows_of(tree: TreeData) -> list[Row]:
    """The stretches of each peak's row, in time order."""
    return [_row_of(tree, feature) for feature in features(tree)]


def flare_edges(tree: TreeData) -> tuple[np.ndarray, np.ndarray]:
    """The start and the stop of each flare, in seconds."""
    flares = [row.flare for row in rows_of(tree)]
    return np.array([f.start for f in flares]), np.array([f.stop for f in flares])


def with_flare_edges(tree: TreeData) -> TreeData:
    """The tree, with each flare's cluster given the edges and the events of the flare's stretch.

    It serves functions that take a flare by its cluster's id. ``tree`` itself is not changed.
    """
    ids = [feature.flare for feature in features(tree)]
    flares = [row.flare for row in rows_of(tree)]
    if flares == [Stretch.of_cluster(tree, cluster) for cluster in ids]:
        return tree
    clusters = dict(tree.clusters)
    for name, values in zip(CLUSTER_COLUMNS, zip(*flares, strict=True), strict=True):
        clusters[name] = clusters[name].copy()
        clusters[name][ids] = values
    return replace(tree, clusters=clusters)
