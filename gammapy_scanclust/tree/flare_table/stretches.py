"""The photons of each row's top and flare.

They are those of two clusters, except where the exposure is a sparse count of field events. That
clock cannot tell the photons of a burst from stray ones that came before its next event.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.search import Settings, search
from ...core.ticks import on_ticks, rounding_noise
from ..data import TreeData, once
from ..light_curves.unbinned import features
from .features import FLARE_LEVEL, Feature

# The field does not resolve a stretch in which it has fewer events than this: its count is then
# unsure by a third or more.
FEW_FIELD_EVENTS = 10
# A stretch stands for its cluster if it has this share of the photons, and so of the significance.
LEAST_SHARE = 0.5


class Stretch(NamedTuple):
    """Successive events of a tree, and the seconds at which they start and stop."""

    start: float
    stop: float
    first: int
    counts: int

    @classmethod
    def of_cluster(cls, tree: TreeData, cluster: int) -> "Stretch":
        names = "time_min", "time_max", "first_event", "counts"
        return cls(*(tree.clusters[name][cluster].item() for name in names))

    @classmethod
    def of_events(cls, tree: TreeData, first: int, last: int) -> "Stretch":
        time, timeline, margin = tree.events["time"], tree.in_time(), tree.record.tick / 2
        start = max(float(time[first]) - margin, timeline.start)
        return cls(start, min(float(time[last]) + margin, timeline.stop), first, last - first + 1)

    @property
    def events(self) -> slice:
        return slice(self.first, self.first + self.counts)

    @property
    def duration(self) -> float:
        return self.stop - self.start

    @property
    def span(self) -> tuple[np.ndarray, np.ndarray]:
        """Start and stop as arrays, which is how a photometer takes them."""
        return np.array([self.start]), np.array([self.stop])


class Row(NamedTuple):
    """The stretch that gives a flare's time and height, and that which is the whole flare."""

    top: Stretch
    flare: Stretch


def effective_counts(tree: TreeData, stretch: Stretch) -> float:
    """The number of equal events that would hold as much information."""
    return float(tree.photometer.effective_counts(*stretch.span, np.array([stretch.counts]))[0])


def fluxes_of(tree: TreeData, stretches: Sequence[Stretch]) -> tuple[np.ndarray, np.ndarray]:
    """The net flux of each stretch and its error, as the table of clusters would give them."""
    if not stretches:
        return np.empty(0), np.empty(0)
    start, stop, _, counts = map(np.array, zip(*stretches, strict=True))
    columns, name = (
        tree.photometer.columns(start, stop, counts, counts - 1),
        tree.photometer.net_column,
    )
    return columns[name].value, columns[f"{name}_err"].value


def weights_in(tree: TreeData, events: slice) -> np.ndarray:
    if tree.weights is None:
        return np.ones(tree.events["time"][events].size)
    return tree.weights[events]


def _burst_within(tree: TreeData, top: Stretch) -> Stretch | None:
    """The shortest cluster in plain time that has most of ``top``, if the field cannot see it."""
    seconds = tree.events["time"][top.events]
    if seconds[-1] <= seconds[0]:
        return None
    sample = on_ticks(seconds, tree.record.tick, rounding_noise(seconds))
    weights = weights_in(tree, top.events)
    found = search(sample, sample.low[0], sample.high[-1], Settings(), weights=weights).columns
    total = np.append(0.0, np.cumsum(weights))
    first, after = found["first_event"], found["first_event"] + found["counts"]
    innermost = np.flatnonzero(total[after] - total[first] > LEAST_SHARE * total[-1])[-1]
    if innermost == 0:
        return None
    burst = Stretch.of_events(tree, top.first + first[innermost], top.first + after[innermost] - 1)
    timeline = tree.in_time()
    n_field = timeline.exposure.between(burst.start, burst.stop) / timeline.field_event
    return burst if n_field < FEW_FIELD_EVENTS else None


def _down_to_a_tenth(tree: TreeData, burst: Stretch, flare: Stretch) -> Stretch:
    """The part of ``flare`` in which the rate is above a tenth of that of ``burst``."""
    timeline, seconds = tree.in_time(), tree.events["time"][flare.events]
    mean_rate = weights_in(tree, slice(None)).sum() / (timeline.stop - timeline.start)
    top_rate = weights_in(tree, burst.events).sum() / burst.duration
    level = mean_rate + FLARE_LEVEL * (top_rate - mean_rate)
    weights = weights_in(tree, flare.events)
    excess = np.cumsum(weights) - level * (seconds - seconds[0])
    begin = burst.first - flare.first
    end = begin + burst.counts - 1
    first = int(np.argmin((excess - weights)[: begin + 1]))
    last = end + int(np.argmax(excess[end:]))
    return Stretch.of_events(tree, flare.first + first, flare.first + last)


def _row_of(tree: TreeData, feature: Feature) -> Row:
    top, flare = Stretch.of_cluster(tree, feature.top), Stretch.of_cluster(tree, feature.flare)
    if tree.in_time().field_event and (burst := _burst_within(tree, top)):
        return Row(burst, _down_to_a_tenth(tree, burst, flare))
    return Row(top, flare)


@once
def rows_of(tree: TreeData) -> list[Row]:
    """The stretches of each peak's row, in time order."""
    return [_row_of(tree, feature) for feature in features(tree)]


def flare_edges(tree: TreeData) -> tuple[np.ndarray, np.ndarray]:
    """The start and the stop of each flare."""
    flares = [row.flare for row in rows_of(tree)]
    return np.array([f.start for f in flares]), np.array([f.stop for f in flares])


def with_flare_edges(tree: TreeData) -> TreeData:
    """A tree in which each of `flare_clusters` has the edges of its row, for what takes ids."""
    if not tree.in_time().field_event:
        return tree
    ids = [feature.flare for feature in features(tree)]
    clusters = dict(tree.clusters)
    for k, name in enumerate(("time_min", "time_max", "first_event", "counts")):
        clusters[name] = clusters[name].copy()
        clusters[name][ids] = [row.flare[k] for row in rows_of(tree)]
    return replace(tree, clusters=clusters)
