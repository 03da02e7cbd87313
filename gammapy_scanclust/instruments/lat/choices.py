"""Which IRF, event class and event types to use, given a file's cuts and the user's wishes."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from ...notes import warn
from ...utils.checks import scalar
from .cuts import CLASS_BITS, PARTITIONS, TYPE_BITS, Cuts, partition_of
from .photons import PhotonFile

IRF_VERSIONS = {"P8R2": "V6", "P8R3": "V3"}
# In degrees. The LAT team recommends this cut against the Earth's limb for energies from 100 MeV.
DEFAULT_ZENITH_MAX = 90.0
# Angles that differ by less than this are the same, but for a conversion of units.
SAME_ANGLE_DEG = 1e-6
# Classes that hold every photon of the key. Each TRANSIENT class holds all of these.
SUPERSETS = {
    "SOURCE": (),
    "CLEAN": ("SOURCE",),
    "ULTRACLEAN": ("SOURCE", "CLEAN"),
    "SOURCEVETO": ("SOURCE",),
    "ULTRACLEANVETO": ("SOURCE", "CLEAN", "ULTRACLEAN"),
}


def _irf(cuts: Cuts, irf: str | None, event_class: str | None, origin: str) -> tuple[str, str]:
    """The IRF's name and its event class: SOURCE, unless the file or the user says otherwise."""
    if cuts.version is not None and cuts.version not in IRF_VERSIONS:
        raise ValueError(
            f"{origin} holds {cuts.version} data; only Pass 8 (P8R2 and P8R3) has a response. "
            'Use exposure="field"'
        )
    in_file = cuts.event_class
    if cuts.class_bit and in_file is None:
        raise ValueError(
            f"{origin} was cut to event class {cuts.class_bit}, which is not supported"
        )
    if event_class:
        event_class = event_class.upper()
    if irf is not None:
        irf = irf.upper()
        if not (parts := re.fullmatch(r"(P8R\d)_(\w+)_V\d+", irf)):
            raise ValueError(f"irf must be a name like P8R3_SOURCE_V3, not {irf!r}")
        version_of_irf, class_of_irf = parts.groups()
        if cuts.version not in (None, version_of_irf):
            raise ValueError(f"the IRF {irf} does not match {origin}, which is {cuts.version} data")
        if event_class not in (None, class_of_irf):
            raise ValueError(f"the IRF {irf} does not match event_class {event_class}")
        event_class = class_of_irf
    chosen = event_class or (in_file if in_file in SUPERSETS else "SOURCE")
    if chosen not in CLASS_BITS:
        raise ValueError(f"{chosen} is not a LAT event class: {', '.join(CLASS_BITS)}")
    narrower = chosen in SUPERSETS and (in_file not in SUPERSETS or in_file in SUPERSETS[chosen])
    if in_file not in (None, chosen) and not narrower:
        raise ValueError(
            f"the class {chosen} does not match {origin}, which was cut to {in_file} photons"
        )
    version = cuts.version or "P8R3"
    return irf or f"{version}_{chosen}_{IRF_VERSIONS[version]}", chosen


def _types(cuts: Cuts, wanted: str | Iterable[str] | None, origin: str) -> tuple[str, ...]:
    """The event types to use, all from one partition."""
    if wanted is None:
        partition_of(cuts.types)  # This refuses types of several partitions.
        return cuts.types
    names = [wanted.upper()] if isinstance(wanted, str) else [name.upper() for name in wanted]
    names = [name for item in names for name in PARTITIONS.get(item, (item,))]
    if not names or not set(names) <= set(TYPE_BITS):
        raise ValueError(f"event_types must be among {', '.join([*PARTITIONS, *TYPE_BITS])}")
    types = tuple(name for name in PARTITIONS[partition_of(names)] if name in names)
    if not cuts.is_whole and not set(types) <= set(cuts.types):
        raise ValueError(f"event_types {types} do not match {origin}, cut to {cuts.types}")
    return types


class Choice(NamedTuple):
    """The photons to use, and their IRF. ``zenith_max`` is in degrees."""

    irf: str
    event_class: str
    types: tuple[str, ...]
    zenith_max: float


def choose(
    file: PhotonFile,
    irf: str | None,
    event_class: str | None,
    event_types: str | Iterable[str] | None,
    zenith_max: Any,
    may_cut: bool,
) -> Choice:
    """The user's wishes, held against the file's cuts and completed with defaults.

    Unless it ``may_cut``, the defaults are the file's cuts, for which an exposure was made.
    """
    cuts = file.cuts
    if not may_cut and irf is None:
        event_class = event_class or cuts.event_class
    zenith = DEFAULT_ZENITH_MAX if may_cut else 180.0
    if zenith_max is not None:
        zenith = scalar("zenith_max", zenith_max, "deg", positive=True)
        if zenith > cuts.zenith_max + SAME_ANGLE_DEG and cuts.zenith_max < 180:
            warn(
                f"zenith_max of {zenith:g} deg has no effect, since {Path(file.name).name} was "
                f"already cut at {cuts.zenith_max:g} deg"
            )
    types = _types(cuts, event_types, file.name)
    irf, event_class = _irf(cuts, irf, event_class, file.name)
    return Choice(irf, event_class, types, min(zenith, cuts.zenith_max))
