"""Trees in FITS and ECSV files. ``docs/format.rst`` describes the layout."""

import base64
import gzip
import json
import re
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time

from ...exposure.amounts import Amounts
from ...exposure.clock import Clock
from ...exposure.intervals import RunningTotal
from ...exposure.spectral_response import ByView, SpectralResponse
from ...exposure.timeline import Timeline
from ...exposure.views import Views
from ...io.errors import naming_in_errors
from ...io.fits import is_fits, open_fits
from ...io.fits_tables import PRIMARY_CARDS, Described, image_bytes, table_bytes
from ...io.paths import existing_file
from ...io.text.encoding import read_text
from ...io.writing import atomic, ecsv_text
from ...record.meta import meta_of, record_from
from ...record.run import LAT
from ..data import ANGLES_FORMAT_VERSION, NEWEST_FORMAT_VERSION, TreeData, format_version

Arrays = dict[str, dict[str, np.ndarray]]
FITS_ENDINGS = (".fits", ".fit", ".fits.gz")
# An ECSV file holds one table; the rest of the tree is under this key of its metadata.
ECSV_KEY = "scanclust"
# YAML takes minutes over the megabytes of a long exposure. So it is shown this in their place, and
# the record goes on one line of the file as a quoted string, which any YAML reader accepts.
STAND_IN = "the-record-of-this-tree"
RECORD_LINE = re.compile(
    rf"""^(# +(?:- \{{)?{ECSV_KEY}: )'(\{{"format_version".*\}})'(\}}?)$""", re.M
)
# The bounds on the rows of an exposure that release 0.1.0 may have shortened.
FEWEST_SHORTENED, MOST_WHOLE = 4000, 20_000
LAT_ROW_SECONDS = 30.0


def _version_of(tree: TreeData) -> int:
    return format_version(tree.weights, tree.timeline, tree.response)


def _take_apart(tree: TreeData) -> tuple[dict[str, Any], Arrays]:
    record: dict[str, Any] = {
        "format_version": _version_of(tree),
        "meta": meta_of(tree.record),
        "unit": None if tree.unit is None else tree.unit.to_string(),
        "timeline": None,
        "has_response": tree.response is not None,
    }
    arrays = {"NODES": tree.clusters, "EVENTS": tree.events, "AROUND": tree.surroundings}
    if tree.response is not None:
        arrays["SPECTRAL"] = tree.response.as_columns()
    if line := tree.timeline:
        record["timeline"] = {
            "clock": asdict(line.clock),
            "unit": line.unit.to_string(),
            "resolution": line.resolution,
            "containment": line.containment,
            "background_breaks": line.background_breaks.tolist(),
            "n_joined": line.joined.size,
            "field_event": line.field_event,
        }
        running = line.exposure
        arrays["EXPOSURE"] = {
            "start": running.start,
            "stop": running.stop,
            "exposure": running.amount,
        }
        arrays["EXPOSURE"] |= line.amounts.as_columns()
        if tree.response is not None and (by_view := tree.response.by_view):
            arrays["EXPOSURE"]["view"] = by_view.views.of_intervals(running).astype(np.int16)
            arrays["VIEWS"] = {"factor": by_view.factors.ravel()}
        if line.joined.size:
            arrays["JOINED"] = {"row": line.joined}
    return record, {name: columns for name, columns in arrays.items() if columns}


def _probably_joined(
    running: RunningTotal, nodes: dict[str, np.ndarray], is_lat: bool
) -> np.ndarray:
    """The joined intervals of a file from release 0.1.0, which did not mark them.

    That release never joined an interval that holds a cluster's edge, so those show how long a
    single interval is. A doubtful interval counts as joined, which costs no more than a warning.
    """
    length = running.stop - running.start
    single = np.unique(running.index(np.append(nodes["time_min"], nodes["time_max"])))
    joined = length > 1.5 * np.median(length[single])
    joined[single] = False
    # The rows at the ends of a LAT exposure are cut short, and would make all others look joined.
    lat_rows = is_lat and length.size <= MOST_WHOLE and abs(length.max() - LAT_ROW_SECONDS) < 2
    return np.flatnonzero(joined & (length.size >= FEWEST_SHORTENED) & (not lat_rows))


def _check_parts_agree(tree: TreeData) -> None:
    """Refuse now what would otherwise fail, or give a wrong number, long after the reading."""
    nodes, timeline = tree.clusters, tree.timeline
    n_events = tree.events["time" if timeline else "x"].size
    if {values.size for values in tree.events.values()} != {nodes["counts"][0]}:
        raise ValueError(f"it has {n_events} events, where its root has {nodes['counts'][0]}")
    ids, parent = np.arange(len(tree)), nodes["parent"]
    if np.any(nodes["id"] != ids) or np.any((parent >= ids) | (parent < 0) != (ids == 0)):
        raise ValueError("its clusters do not form a tree")
    if np.any((nodes["first_event"] < 0) | (nodes["first_event"] + nodes["counts"] > n_events)):
        raise ValueError("a cluster reaches beyond its events")
    if timeline:
        running = timeline.exposure
        ordered = np.all(running.start < running.stop) and np.all(
            running.start[:-1] < running.start[1:]
        )
        if not (ordered and np.all(running.amount >= 0) and np.isfinite(running.total)):
            raise ValueError("its exposure is out of order, negative or not finite")
        if (timeline.start, timeline.stop) != (nodes["time_min"][0], nodes["time_max"][0]):
            raise ValueError("its exposure does not span its root")


def _by_view(arrays: Arrays) -> ByView:
    """The response by angle. It takes the column of views out of the exposure's table."""
    view = arrays["EXPOSURE"].pop("view")
    factors = arrays["VIEWS"]["factor"].reshape(-1, arrays["SPECTRAL"]["flux"].size)
    if not np.isfinite(factors).all() or view.min() < 0 or view.max() >= len(factors):
        raise ValueError("its response by angle is not finite, or lacks a view")
    return ByView(Views(arrays["EXPOSURE"]["start"], view), factors)


def _put_together(record: dict[str, Any], arrays: Arrays) -> TreeData:
    run, timeline = record_from(record["meta"]), None
    by_view = _by_view(arrays) if record["format_version"] >= ANGLES_FORMAT_VERSION else None
    if line := record["timeline"]:
        amounts = arrays["EXPOSURE"]
        running = RunningTotal(amounts.pop("start"), amounts.pop("stop"), amounts.pop("exposure"))
        if "n_joined" in line:
            joined = arrays["JOINED"]["row"] if line["n_joined"] else np.empty(0, np.int64)
        else:
            joined = _probably_joined(running, arrays["NODES"], run.origin.instrument == LAT)
        timeline = Timeline(
            Clock(**line["clock"]),
            running,
            u.Unit(line["unit"]),
            line["resolution"],
            line["containment"],
            Amounts.from_columns(running, amounts),
            np.array(line["background_breaks"], float),
            joined,
            line.get("field_event", 0.0),
        )
    unit = None if record["unit"] is None else u.Unit(record["unit"], parse_strict="silent")
    response = None
    if record.get("has_response"):
        response = SpectralResponse.from_columns(arrays["SPECTRAL"], by_view)
    nodes, events, around = arrays["NODES"], arrays["EVENTS"], arrays.get("AROUND", {})
    tree = TreeData(nodes, run, events, unit, timeline, around, response)
    _check_parts_agree(tree)
    return tree


def _native(values: Any) -> np.ndarray:
    array = np.asarray(values)
    return array.astype(array.dtype.newbyteorder("="))


def _clusters_bytes(table: Table) -> bytes:
    """The table for other programs. Times are MJD, so that any FITS reader shows them."""
    columns, cards = {}, {}
    for key, column in table.columns.items():
        comment = column.info.description or ""
        if isinstance(column, Time):
            cards = {"TIMESYS": column.scale.upper(), "MJDREFI": 0, "MJDREFF": 0.0, "TIMEUNIT": "d"}
            columns[key] = Described(np.ma.filled(column.mjd, np.nan), u.day, comment)
        else:
            columns[key] = Described(column, getattr(column, "unit", None), comment)
    return table_bytes("CLUSTERS", columns, tuple(cards.items()))


def _write_fits(tree: TreeData, table: Table, path: Path) -> None:
    record, arrays = _take_apart(tree)
    primary = fits.Header(PRIMARY_CARDS)
    primary["CREATOR"] = f"gammapy_scanclust {tree.record.version}"
    primary["SCANFMT"] = (_version_of(tree), "Version of the cluster tree format")
    if name := tree.record.labels.name:
        primary["OBJECT"] = name.encode("unicode_escape").decode()[:60]
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "wb") as stream:
        stream.write(primary.tostring().encode() + _clusters_bytes(table))
        stream.write(image_bytes("RECORD", json.dumps(record).encode()))
        for name, columns in arrays.items():
            stream.write(table_bytes(name, {k: Described(v) for k, v in columns.items()}))


def _write_ecsv(tree: TreeData, table: Table, path: Path) -> None:
    record, arrays = _take_apart(tree)
    record["arrays"] = {
        name: {
            key: [values.dtype.str, base64.b64encode(zlib.compress(values.tobytes())).decode()]
            for key, values in columns.items()
        }
        for name, columns in arrays.items()
    }
    table.meta[ECSV_KEY] = STAND_IN
    head, _, tail = ecsv_text(table).rpartition(STAND_IN)
    quoted = json.dumps(record).replace("'", "''")
    path.write_text(f"{head}'{quoted}'{tail}", encoding="utf-8")


def check_tree_name(path: Path) -> None:
    if not path.name.lower().endswith((*FITS_ENDINGS, ".ecsv")):
        raise ValueError(f"cannot tell a format from {path.name}: end it in .fits or .ecsv")


def write_tree(tree: TreeData, table: Table, path: Path, overwrite: bool) -> None:
    """``table`` is a copy of the tree's own, with its metadata, for other programs to read."""
    check_tree_name(path)
    write = _write_ecsv if path.suffix.lower() == ".ecsv" else _write_fits
    added = [name for name in table.colnames if name not in tree.table.colnames]
    try:
        with atomic(path, overwrite) as scratch:
            write(tree, table, scratch)
    except (ValueError, TypeError, AttributeError, KeyError, fits.VerifyError) as error:
        if not added:
            raise
        raise ValueError(
            f"{path} cannot hold one of the columns that were added ({', '.join(added)}): {error}. "
            "FITS takes numbers and ASCII text, under short ASCII names"
        ) from error


def _checked_record(text: str | bytes | None, path: Path) -> dict[str, Any]:
    if text is None:
        raise ValueError(f"{path} is not a cluster tree written by gammapy_scanclust")
    record = json.loads(text)
    if record["format_version"] > NEWEST_FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {record['format_version']}, and this release reads up to "
            f"{NEWEST_FORMAT_VERSION}: upgrade gammapy_scanclust"
        )
    return record


def _read_fits(path: Path) -> TreeData:
    with open_fits(path) as hdus:
        record = _checked_record(hdus["RECORD"].data.tobytes() if "RECORD" in hdus else None, path)
        arrays = {
            hdu.name: {name: _native(hdu.data[name]) for name in hdu.columns.names}
            for hdu in hdus[3:]
        }
    return _put_together(record, arrays)


def _read_ecsv(path: Path) -> TreeData:
    text = read_text(path, max_bytes=2**31)
    if found := RECORD_LINE.search(text):
        text = text[: found.end(1)] + STAND_IN + text[found.start(3) :]
    is_ecsv = text.startswith("# %ECSV")
    table = Table.read(text.splitlines(), format="ascii.ecsv") if is_ecsv else Table()
    stored = found[2].replace("''", "'") if found else table.meta.get(ECSV_KEY)
    record = _checked_record(stored, path)
    arrays = {
        name: {
            key: _native(np.frombuffer(zlib.decompress(base64.b64decode(data)), dtype))
            for key, (dtype, data) in columns.items()
        }
        for name, columns in record["arrays"].items()
    }
    return _put_together(record, arrays)


def read_tree(path: Path) -> TreeData:
    path = existing_file(path)
    with naming_in_errors(path, "is truncated, damaged or not a cluster tree"):
        return _read_fits(path) if is_fits(path) else _read_ecsv(path)
