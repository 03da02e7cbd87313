"""Names of sources as people type them.

A *key* is a name as `spelling` gives it: in lower case, with no spaces and with one form of each
abbreviation. ``lists`` has a catalogue's columns of names, in order of preference, with a row for
each source and an empty string where it has no such name.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator
from difflib import get_close_matches
from functools import lru_cache
from typing import NamedTuple

# Other spellings of a name's parts, once it is in lower case and has no spaces.
SPELLINGS = (
    (r"^(markarian|mark|mkn|mk)(?=\d)", "mrk"),
    (r"^messier", "m"),
    (r"^(ngc|ic|mrk|m|3c|ugc)0+(?=\d)", r"\1"),
    (r"^4c\+", "4c"),
    (r"^centaurus", "cen"),
    (r"^cygnus", "cyg"),
    (r"^sagittarius", "sgr"),
    (r"^cassiopeia", "cas"),
    (r"lacertae$", "lac"),
    (r"centre$", "center"),
    (r"^(snr|pwn)?g0*(\d+\.\d+[+-])0*(\d+\.\d+)$", r"\1g\2\3"),
)
# A name that ends in coordinates, such as "4FGL J0058.0-7245e" or "PKS 2155-304".
DESIGNATION = re.compile(
    r"(?P<prefix>.*?)[jb]?(?P<place>(\d{4}|\d{6}|g\d+)(\.\d+)?[+-][\d.]+)[a-z*]?"
)
# Catalogues of pulsars and of TeV sources list these by their coordinates alone.
NICKNAMES = {
    "crab": ("0534+2200", "0534+220", "0534.5+2201"),
    "vela": ("0835-4510",),
    "geminga": ("0633+1746",),
    "mrk421": ("1104+381", "1104+3810"),
    "mrk501": ("1653+397", "1654+397", "1653+3943"),
}


class NameMatch(NamedTuple):
    """Which list has a name, and the rows at which it has it."""

    list_number: int
    rows: list[int]


@lru_cache(maxsize=2**16)
def spelling(name: str) -> str:
    """A name in one spelling, whatever its case, spaces, dashes and abbreviations."""
    key = unicodedata.normalize("NFKC", name.replace("\u00ba", "")).casefold()
    key = re.sub("[\u2010-\u2015\u2212]", "-", key)
    key = re.sub("[\\s_~$\u00b0\u200b\ufeff]", "", key)
    # A hyphen after letters stands for a space, as in "Mrk-421".
    key = re.sub(r"(?<=[a-z])-(?!\d\d\.\d)", "", key)
    for pattern, usual in SPELLINGS:
        key = re.sub(pattern, usual, key)
    return key


def _without_kind(key: str) -> str:
    """A name without the kind of object: the Crab is also the Crab Nebula."""
    return re.sub(r"^the|(nebula|pulsar|psr|pwn|snr|galaxy)$", "", key)


def _tests_for(typed: str) -> Iterator[Callable[[str], bool]]:
    """Ever looser tests of whether a catalogue's key names the same source as the key ``typed``.

    They ask for equal keys, then for equal keys without the kind of object, and then for the same
    coordinates in the name, if ``typed`` has any or is a known nickname.
    """
    yield lambda key: key == typed
    bare = _without_kind(typed)
    yield lambda key: _without_kind(key) == bare
    prefix, places = "", NICKNAMES.get(bare, ())
    if parts := DESIGNATION.fullmatch(typed):
        prefix, places = parts["prefix"], (parts["place"],)
    if not places:
        return

    def is_at_place(key: str) -> bool:
        """Whether a name has the typed coordinates, and no other survey's prefix."""
        other = DESIGNATION.fullmatch(key)
        if other is None or other["place"] not in places:
            return False
        return not prefix or other["prefix"] in ("", prefix)

    yield is_at_place


def find_name(name: str, lists: list[list[str]]) -> NameMatch | None:
    """The number of the first of the ``lists`` that has this name, and its rows there; or None.

    A looser match is tried only if no list has a stricter one.
    """
    if not (typed := spelling(name)):
        return None
    for test in _tests_for(typed):
        for number, names in enumerate(lists):
            if rows := [row for row, other in enumerate(names) if other and test(spelling(other))]:
                return NameMatch(number, rows)
    return None


def nearest_names(name: str, lists: list[list[str]]) -> list[str]:
    """Up to three names of the ``lists`` that resemble this one."""
    known = {spelling(other): other for names in reversed(lists) for other in names if other}
    return [known[key] for key in get_close_matches(spelling(name), known, 3, 0.5)]
