"""From the files and options on a command line to data and an estimator."""

import os
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.data import DataStore, Observation
from gammapy.modeling.models import PowerLawSpectralModel
from regions import Regions

from ..clock import DAY, Clock, use_installed_leap_seconds
from ..estimator import UnbinnedLightCurveEstimator
from ..files import existing, expand, is_fits, open_fits
from ..instruments.agile import AGILEData
from ..instruments.base import InstrumentData
from ..instruments.dl3 import ObservationsData
from ..instruments.exposure_files import AGILE_CLOCK
from ..instruments.lat.data import LATData
from ..instruments.lat.photons import MET
from ..instruments.plain import EventData
from ..notes import warn
from ..text import read_text
from . import parsing

# The options that only some kinds of data take.
OWN_OPTIONS = {
    "LAT": {"spacecraft", "exposure", "caldb", "irf", "event_types", "zenith_max", "psf"},
    "AGILE": {"exposure", "psf", "aeff"},
    "DL3": {"obs_ids", "exclude"},
    "plain event": set(),
}
# Without --obs-ids, a folder's observations that point this near a source are used.
MAX_OFFSET = 2 * u.deg


def _kind(inputs: tuple[str, ...], options: dict[str, Any]) -> str:
    if Path(os.path.expandvars(inputs[0])).is_dir():
        return "DL3"
    first = expand(inputs)[0]
    if not is_fits(first):
        return "AGILE" if ".ph" in first.suffixes or ".ap" in first.suffixes else "LAT"
    with open_fits(first) as hdus:
        if (
            any(hdu.header.get("HDUCLAS2") == "EFF_AREA" for hdu in hdus)
            or "RA_PNT" in hdus[min(1, len(hdus) - 1)].header
        ):
            return "DL3"
        columns = {n.upper() for hdu in hdus[1:2] if not hdu.is_image for n in hdu.columns.names}
    if "EVSTATUS" in columns:
        return "AGILE"
    return "LAT" if "EVENT_CLASS" in columns or options["spacecraft"] else "plain event"


def _observations(
    inputs: tuple[str, ...], obs_ids: str | None, targets: SkyCoord | None
) -> list[Any]:
    folder = Path(os.path.expandvars(inputs[0]))
    if not folder.is_dir():
        if obs_ids:
            raise ValueError("--obs-ids selects from a DL3 folder, not from files")
        return [Observation.read(path) for path in expand(inputs)]
    if len(inputs) > 1:
        raise ValueError("give one DL3 folder, or DL3 files")
    store = DataStore.from_dir(folder)
    ids = [int(i) for i in store.obs_ids]
    if obs_ids:
        spans = parsing.obs_ids(obs_ids)
        if unknown := [span[0] for span in spans if not any(i in span for i in ids)]:
            raise ValueError(f"{folder} has no observation {unknown[0]}")
        ids = [i for i in ids if any(i in span for span in spans)]
    elif targets is not None:
        nearest = (
            store.obs_table.pointing_radec[:, None].separation(targets.reshape(-1)).min(axis=1)
        )
        ids = [int(i) for i in store.obs_table["OBS_ID"][nearest < MAX_OFFSET]]
    present = [i for i in ids if store.hdu_table.hdu_location(i, "events").path().exists()]
    if not present:
        raise ValueError(f"{folder} has no file of an observation that points near the position")
    if len(present) < len(ids):
        warn(f"{len(ids) - len(present)} observations in the index of {folder} have no file")
    return list(store.get_observations(present, required_irf=["aeff"]))


def load(
    inputs: tuple[str, ...], options: dict[str, Any], targets: SkyCoord | None
) -> tuple[InstrumentData, Any]:
    """The data, and the time range that the options ask for."""
    use_installed_leap_seconds()
    kind = _kind(inputs, options)
    for name in sorted(set().union(*OWN_OPTIONS.values()) - OWN_OPTIONS[kind]):
        if options[name]:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {kind} data")
    data: InstrumentData
    clock: Clock
    if kind == "LAT":
        types = options["event_types"]
        clock, data = (
            MET,
            LATData.read(
                inputs,
                options["spacecraft"] or None,
                options["caldb"],
                options["exposure"],
                irf=options["irf"],
                event_types=types and types.replace(",", " ").split(),
                zenith_max=parsing.quantity("--zenith-max", options["zenith_max"], "deg"),
                psf=options["psf"],
                apcorr=options["apcorr"],
            ),
        )
    elif kind == "AGILE":
        if options["exposure"] is None:
            raise ValueError("AGILE photons need their .ap file as --exposure")
        clock = AGILE_CLOCK
        data = AGILEData.read(inputs, options["exposure"], options["psf"], options["aeff"])
    elif kind == "DL3":
        data = observations = ObservationsData(_observations(inputs, options["obs_ids"], targets))
        clock = observations.clock
    else:
        paths = expand(inputs)
        if len(paths) > 1:
            raise ValueError("plain event files are searched one at a time")
        data = events = EventData.read(paths[0])
        clock = events._timeline.clock

    if options["time_min"] is None and options["time_max"] is None:
        return data, None
    # An open end lies 25 years away.
    given = {
        k: parsing.time(f"--{k.replace('_', '-')}", options[k], clock, kind != "DL3").tt
        for k in ("time_min", "time_max")
        if options[k] is not None
    }
    span = 25 * 365 * DAY * u.s
    start = given["time_min"] if "time_min" in given else given["time_max"] - span
    return data, [start, given.get("time_max", start + span)]


def make_estimator(
    position: SkyCoord | None, options: dict[str, Any], region: Any = None
) -> UnbinnedLightCurveEstimator:
    low, high = (
        parsing.quantity(f"--energy-{end}", options[f"energy_{end}"], "GeV")
        for end in ("min", "max")
    )
    edges = None
    if low is not None or high is not None:
        edges = u.Quantity(
            [0 * u.MeV if low is None else low, np.inf * u.MeV if high is None else high]
        )
    exclusion = None
    if options["exclude"]:
        exclusion = list(Regions.parse(read_text(existing(options["exclude"])), format="ds9"))
        if not exclusion:
            raise ValueError(f"{options['exclude']} holds no DS9 region")
    return UnbinnedLightCurveEstimator(
        position,
        edges,
        PowerLawSpectralModel(index=options["index"]),
        options["containment"],
        region,
        options["n_sigma"],
        parsing.n_tol(options["n_tol"]),
        options["deep"],
        exclusion=exclusion,
    )
