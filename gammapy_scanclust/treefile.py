"""Trees in FITS and ECSV files. ``docs/format.rst`` describes the layout."""

import base64
import json
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time

from .clock import Clock
from .files import atomic, existing, is_fits, open_fits, write_ecsv
from .intervals import Ramp
from .text import read_text
from .timeline import Timeline
from .tree import FORMAT_VERSION, ClusterTree

Arrays = dict[str, dict[str, np.ndarray]]
FITS_ENDINGS = (".fits", ".fit", ".fits.gz")
# An ECSV file holds one table; the rest of the tree is under this key of its metadata.
ECSV_KEY = "scanclust"


def _take_apart(tree: ClusterTree) -> tuple[dict[str, Any], Arrays]:
    record: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "meta": tree.meta,
        "unit": None if tree._unit is None else tree._unit.to_string(),
        "timeline": None,
    }
    arrays = {"NODES": tree._clusters, "EVENTS": tree._events, "AROUND": tree._surroundings}
    if line := tree._timeline:
        record["timeline"] = {
            "clock": asdict(line.clock),
            "unit": line.unit.to_string(),
            "resolution": line.resolution,
            "containment": line.containment,
            "background_breaks": line.background_breaks.tolist(),
        }
        ramp = line.exposure
        arrays["EXPOSURE"] = {"start": ramp.start, "stop": ramp.stop, "exposure": ramp.amount}
        arrays["EXPOSURE"] |= line.amounts
    return record, {name: columns for name, columns in arrays.items() if columns}


def _put_together(record: dict[str, Any], arrays: Arrays) -> ClusterTree:
    timeline = None
    if line := record["timeline"]:
        amounts = arrays["EXPOSURE"]
        timeline = Timeline(
            Clock(**line["clock"]),
            Ramp(amounts.pop("start"), amounts.pop("stop"), amounts.pop("exposure")),
            u.Unit(line["unit"]),
            line["resolution"],
            line["containment"],
            amounts,
            np.array(line["background_breaks"], float),
        )
    unit = None if record["unit"] is None else u.Unit(record["unit"], parse_strict="silent")
    return ClusterTree(
        arrays["NODES"], record["meta"], arrays["EVENTS"], unit, timeline, arrays.get("AROUND")
    )


def _native(values: Any) -> np.ndarray:
    array = np.asarray(values)
    return array.astype(array.dtype.newbyteorder("="))


def table_hdu(table: Table, name: str) -> fits.BinTableHDU:
    """A FITS table in which times are MJD, so that any FITS reader shows them."""
    plain = Table()
    scale = None
    for key, column in table.columns.items():
        if isinstance(column, Time):
            scale = column.scale
            plain[key] = np.ma.filled(column.mjd, np.nan) * u.day
        else:
            plain[key] = column
    hdu = fits.table_to_hdu(plain)
    hdu.name = name
    for number, column in enumerate(table.columns.values(), start=1):
        hdu.header[f"TCOMM{number}"] = column.info.description or ""
    if scale:
        hdu.header.update(TIMESYS=scale.upper(), MJDREFI=0, MJDREFF=0.0, TIMEUNIT="d")
    return hdu


def _write_fits(tree: ClusterTree, path: Path) -> None:
    record, arrays = _take_apart(tree)
    primary = fits.PrimaryHDU()
    primary.header["CREATOR"] = f"gammapy_scanclust {tree.meta['version']}"
    primary.header["SCANFMT"] = (FORMAT_VERSION, "Version of the cluster tree format")
    if name := tree.meta.get("name"):
        primary.header["OBJECT"] = name.encode("unicode_escape").decode()[:60]
    text = np.frombuffer(json.dumps(record).encode(), np.uint8)
    hdus = [primary, table_hdu(tree.table, "CLUSTERS"), fits.ImageHDU(text, name="RECORD")]
    for name, columns in arrays.items():
        types = [(key, values.dtype) for key, values in columns.items()]
        rows = np.rec.fromarrays(list(columns.values()), dtype=types)
        hdus.append(fits.BinTableHDU(rows, name=name))
    fits.HDUList(hdus).writeto(path)


def _as_one_table(tree: ClusterTree) -> Table:
    record, arrays = _take_apart(tree)
    record["arrays"] = {
        name: {
            key: [values.dtype.str, base64.b64encode(zlib.compress(values.tobytes())).decode()]
            for key, values in columns.items()
        }
        for name, columns in arrays.items()
    }
    table = tree.table.copy(copy_data=False)
    table.meta = {**tree.meta, ECSV_KEY: json.dumps(record)}
    return table


def check_tree_name(path: Path) -> None:
    if not path.name.lower().endswith((*FITS_ENDINGS, ".ecsv")):
        raise ValueError(f"cannot tell a format from {path.name}: end it in .fits or .ecsv")


def write_tree(tree: ClusterTree, path: Path, overwrite: bool) -> None:
    check_tree_name(path)
    if path.suffix.lower() == ".ecsv":
        write_ecsv(_as_one_table(tree), path, overwrite)
    else:
        with atomic(path, overwrite) as scratch:
            _write_fits(tree, scratch)


def _checked_record(text: str | bytes | None, path: Path) -> dict[str, Any]:
    if text is None:
        raise ValueError(f"{path} is not a cluster tree written by gammapy_scanclust")
    record = json.loads(text)
    if record["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {record['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade gammapy_scanclust"
        )
    return record


def _read_fits(path: Path) -> ClusterTree:
    with open_fits(path) as hdus:
        record = _checked_record(hdus["RECORD"].data.tobytes() if "RECORD" in hdus else None, path)
        arrays = {
            hdu.name: {name: _native(hdu.data[name]) for name in hdu.columns.names}
            for hdu in hdus[3:]
        }
    return _put_together(record, arrays)


def _read_ecsv(path: Path) -> ClusterTree:
    lines = read_text(path, max_bytes=2**31).splitlines()
    is_ecsv = bool(lines) and lines[0].startswith("# %ECSV")
    table = Table.read(lines, format="ascii.ecsv") if is_ecsv else Table()
    record = _checked_record(table.meta.get(ECSV_KEY), path)
    arrays = {
        name: {
            key: _native(np.frombuffer(zlib.decompress(base64.b64decode(data)), dtype))
            for key, (dtype, data) in columns.items()
        }
        for name, columns in record["arrays"].items()
    }
    return _put_together(record, arrays)


def read_tree(path: Path) -> ClusterTree:
    path = existing(path)
    try:
        return _read_fits(path) if is_fits(path) else _read_ecsv(path)
    except (KeyError, zlib.error) as error:
        raise ValueError(f"{path} is truncated or damaged: {error} is missing") from None
