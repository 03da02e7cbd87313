"""The account of a run's events: how many were read, and how many each cut took.

A *cut* is one step of the selection, such as that on energy or the aperture. It is *chosen* if the
user set it. Its *evidence* is a text on the values that it met, and is empty unless it kept few.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..notes import note, warn

# These constants decide only what is warned of. The share that a cut keeps says something only if
# it was given this many events.
EVENTS_TO_JUDGE = 100
# A cut that nobody chose is suspect if it keeps less than this share.
LEAST_SHARE_BY_DEFAULT = 0.05
# A chosen cut is suspect if it keeps less than this share, and fewer than FEW events.
LEAST_SHARE_IF_CHOSEN = 0.01
FEW = 10
APERTURE = "aperture"


class Cut(NamedTuple):
    """The events before and after one cut. If it kept few, ``evidence`` has the file's values."""

    name: str
    before: int
    after: int
    is_chosen: bool
    evidence: str


class EventTotals(NamedTuple):
    """The events that were read, each cut's name with the number that it took, and the rest."""

    read: int
    removed: tuple[tuple[str, int], ...]
    searched: int

    def in_words(self) -> str:
        """The line of a printed tree with the events read, taken by each cut, and searched."""
        taken = ", ".join(f"{count} by {name}" for name, count in self.removed if count)
        cut = f"cut {taken}" if taken else "none cut"
        return f"Events: {self.read} read; {cut}; {self.searched} searched"


@dataclass(frozen=True)
class EventAccount:
    """The number of events that were read, and the cuts in the order in which they were made."""

    read: int
    cuts: tuple[Cut, ...] = ()

    @property
    def left(self) -> int:
        """The number of events that have passed every cut so far."""
        return self.cuts[-1].after if self.cuts else self.read

    def after(
        self, name: str, left: int, evidence: Callable[[], str], is_chosen: bool = False
    ) -> "EventAccount":
        """The account with one more cut, which ``left`` events pass.

        ``evidence`` describes the values that the cut met. It is called only if few events pass.
        ``is_chosen`` says that the user set this cut, and so expects it to take events.
        """
        # An aperture is meant to keep a tiny share of a wide field.
        least = 1 if name == APERTURE else LEAST_SHARE_BY_DEFAULT * self.left
        text = evidence() if left < least and self.left else ""
        return replace(self, cuts=(*self.cuts, Cut(name, self.left, int(left), is_chosen, text)))

    def _is_suspect(self, cut: Cut) -> bool:
        """Whether the cut left so few events that the input may have been misread."""
        if not cut.evidence:
            return False
        if not cut.after:
            return True
        if cut.before < EVENTS_TO_JUDGE:
            return False
        is_severe = cut.after < LEAST_SHARE_IF_CHOSEN * cut.before and cut.after < FEW
        return is_severe or not cut.is_chosen

    def warn_if_few(self) -> None:
        """Name each cut that left no event, or implausibly few."""
        if not self.read:
            note("the input holds no events")
        for cut in filter(self._is_suspect, self.cuts):
            left = f"only {cut.after}" if cut.after else "none"
            warn(f"the cut on {cut.name} leaves {left} of {cut.before} events: {cut.evidence}")

    def totals(self) -> EventTotals:
        """The numbers of events read, taken by each cut, and left, for a tree's record."""
        removed = tuple((cut.name, cut.before - cut.after) for cut in self.cuts)
        return EventTotals(int(self.read), removed, int(self.left))
