"""Event classes and types, and the cuts recorded in a header's data subspace keywords."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...sky import Cone, Point

CLASS_BITS = {
    "TRANSIENT020E": 8,
    "TRANSIENT020": 16,
    "TRANSIENT010E": 32,
    "TRANSIENT010": 64,
    "SOURCE": 128,
    "CLEAN": 256,
    "ULTRACLEAN": 512,
    "ULTRACLEANVETO": 1024,
    "SOURCEVETO": 2048,
}
# Each partition divides all photons between its types. CALDB has a file for each.
PARTITIONS = {
    "FB": ("FRONT", "BACK"),
    "PSF": ("PSF0", "PSF1", "PSF2", "PSF3"),
    "EDISP": ("EDISP0", "EDISP1", "EDISP2", "EDISP3"),
}
TYPE_BITS = {
    name: 1 << bit for bit, name in enumerate(n for names in PARTITIONS.values() for n in names)
}


def bit_masks(column: np.ndarray) -> np.ndarray:
    """A bit column as integers: from 4 bytes, or 32 flags of which the last is the lowest bit."""
    if column.ndim == 1:
        return column.astype(np.uint32)
    if column.shape[1] == 32:
        column = np.packbits(column if column.dtype == bool else column == ord("T"), axis=1)
    return np.ascontiguousarray(column).view(">u4")[:, 0].astype(np.uint32)


def type_index(masks: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The index in ``names`` of each photon's event type; -1 for none."""
    index = np.full(masks.size, -1, np.int8)
    for i, name in enumerate(names):
        if name not in TYPE_BITS:
            raise ValueError(f"{name!r} is not a LAT event type: {', '.join(TYPE_BITS)}")
        index[(masks & TYPE_BITS[name]) > 0] = i
    return index


def partition_of(types: Iterable[str]) -> str:
    for partition, names in PARTITIONS.items():
        if set(types) <= set(names):
            return partition
    raise ValueError(
        f"event types {list(types)} must come from one of {[list(n) for n in PARTITIONS.values()]}"
    )


def _interval(text: str) -> tuple[float, float]:
    low, _, high = text.partition(":")
    return float(low or -np.inf), float(high or np.inf)


@dataclass
class Cuts:
    """What has been cut from a file already. Energies are in MeV, angles in degrees."""

    version: str | None = None
    class_bit: int | None = None
    type_mask: int | None = None
    cone: Cone | None = None
    energy: tuple[float, float] = (0.0, np.inf)
    zenith_max: float = 180.0
    theta_max: float = 180.0
    others: tuple[str, ...] = ()

    @classmethod
    def from_header(cls, header: Mapping[str, Any]) -> "Cuts":
        cuts = cls(version=str(header.get("PASS_VER", "")).strip().upper() or None)
        for key in header:
            if key.startswith("DSTYP") and (value := header.get(f"DSVAL{key[5:]}")) is not None:
                cuts._add(str(header[key]).upper().replace(" ", ""), str(value).upper())
        return cuts

    def _add(self, kind: str, value: str) -> None:
        if mask := re.fullmatch(r"BIT_MASK\(EVENT_(CLASS|TYPE),(\d+)(?:,(\w+))?\)", kind):
            self.version = mask[3] or self.version
            if mask[1] == "CLASS":
                self.class_bit = max(self.class_bit or 0, int(mask[2]))
            elif self.is_whole:
                self.type_mask = int(mask[2])
            elif both := (self.type_mask or 0) & int(mask[2]):
                self.type_mask = both
            else:
                self.others += (kind,)
        elif kind == "POS(RA,DEC)" and (circle := re.fullmatch(r"CIRCLE\((.*)\)", value.strip())):
            ra, dec, radius = map(float, circle[1].split(","))
            if self.cone is None or radius < self.cone.radius:
                self.cone = Cone(Point(ra, dec), radius)
        elif kind == "ENERGY" and "," not in value:
            low, high = _interval(value)
            self.energy = max(low, self.energy[0]), min(high, self.energy[1])
        elif kind == "ZENITH_ANGLE" and _interval(value)[0] <= 0:
            self.zenith_max = min(self.zenith_max, _interval(value)[1])
        elif kind == "THETA" and _interval(value)[0] <= 0:
            self.theta_max = min(self.theta_max, _interval(value)[1])
        elif kind not in ("TIME", "IRF_VERSION"):
            self.others += (f"{kind} = {value}",)

    @property
    def event_class(self) -> str | None:
        return next((name for name, bit in CLASS_BITS.items() if bit == self.class_bit), None)

    @property
    def types(self) -> tuple[str, ...]:
        """The event types in the file."""
        return tuple(name for name, bit in TYPE_BITS.items() if bit & (self.type_mask or 3))

    @property
    def is_whole(self) -> bool:
        """Whether no photon was cut for its type."""
        return self.types in PARTITIONS.values()
