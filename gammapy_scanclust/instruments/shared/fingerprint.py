"""A hash of everything that a result depends on, so that a survey sees any change of input.

An object of no known kind is hashed with the names of its attributes. So renaming one, in a class
that a ``contents`` method returns, makes stored results look as if they were of other data.
"""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time
from gammapy.data import GTI
from gammapy.datasets import Dataset, Datasets
from gammapy.irf import IRF, IRFMap
from gammapy.maps import Map, MapAxis, TimeMapAxis
from regions import SkyRegion

from ...exposure.exposure import Exposure, timeline_of
from ...utils.geometry import describe_region

PLAIN = str | int | float | np.generic | u.UnitBase | None


def _parts(item: Any) -> Any:
    """What ``item`` is made of. Caches are left out, since they fill as the data are used."""
    if isinstance(item, Mapping):
        return [[key, value] for key, value in item.items()]
    if isinstance(item, list | tuple | Datasets):
        return item
    if is_dataclass(item):
        return [getattr(item, field.name) for field in fields(item) if field.compare]
    if isinstance(item, Time):
        return [item.jd1, item.jd2, item.scale]
    if isinstance(item, Exposure):
        return [timeline_of(item)]
    if isinstance(item, GTI):
        return [item.time_start, item.time_stop]
    if isinstance(item, MapAxis):
        return [item.name, item.edges]
    if isinstance(item, TimeMapAxis):
        return [item.time_min, item.time_max]
    if isinstance(item, SkyRegion):
        return [describe_region(item)]
    if isinstance(item, Map):
        geom = item.geom
        sky = geom.region if geom.is_region else str(geom.to_image().to_header())
        return [item.quantity, list(geom.axes), sky]
    if isinstance(item, IRF):
        return [item.quantity, list(item.axes), item.is_pointlike]
    if isinstance(item, IRFMap):
        return [getattr(item, "psf_map", None), getattr(item, "edisp_map", None)]
    if isinstance(item, Dataset):
        return [item.exposure, item.edisp, item.gti, list(item.counts.geom.axes)]
    return [vars(item)]


def _pieces(item: Any) -> Iterator[Any]:
    """The bytes of ``item``, with marks that keep its types, shapes and nesting apart."""
    if isinstance(item, np.ndarray):
        yield f"{item.dtype.kind}{item.shape}{getattr(item, 'unit', '')}".encode()
        yield np.ascontiguousarray(item).ravel().view(np.uint8).data
    elif isinstance(item, PLAIN):
        yield f"{item};".encode(errors="replace")
    else:
        for part in _parts(item):
            yield from _pieces(part)
        yield b"]"


def digest_of(item: Any) -> str:
    """The SHA-256 of arrays, plain values and Gammapy objects, however they are nested."""
    digest = hashlib.sha256()
    for piece in _pieces(item):
        digest.update(piece)
    return digest.hexdigest()
