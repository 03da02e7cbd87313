"""From a tree back into Gammapy, Astropy and regions."""

from copy import deepcopy
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy.time import Time

from ...exposure.intervals import Intervals, intersect, union
from ...utils.names import for_ds9
from ..data import TreeData
from ..flare_table.stretches import with_flare_edges
from ..light_curves.segment_table import N_SIGMA_UL, detection_ts, segment_table
from ..light_curves.slivers import Segments
from ..light_curves.steps import step_segments
from ..light_curves.unbinned import (
    bounding_events,
    flare_clusters,
    flatten,
    widened_edges,
)

# A cluster's edges are its own photons. This many seconds keep them inside after rounding.
MARGIN = 2e-6
# A temporal model goes from one step to the next within this share of the shorter one.
RAMP = 1e-3


def _chosen(tree: TreeData, which: str) -> tuple[TreeData, np.ndarray]:
    """A tree in which the peaks or the flares have their edges, and their ids."""
    tree.in_time()
    if which not in ("peaks", "flares"):
        raise ValueError(f"which must be 'peaks' or 'flares', not {which!r}")
    if which == "peaks":
        return tree, tree.peak_ids
    return with_flare_edges(tree), flare_clusters(tree)


def _holding_own_events(tree: TreeData, ids: np.ndarray, edges: Intervals) -> Intervals:
    """The ``edges`` of the clusters ``ids``, such that rounding moves no event in or out."""
    before, first, last, after = bounding_events(tree, ids)
    start = np.maximum(edges[0] - MARGIN, np.minimum(before + MARGIN, (before + first) / 2))
    stop = np.minimum(edges[1] + MARGIN, np.maximum(after - MARGIN, (last + after) / 2))
    stop[:-1] = np.minimum(stop[:-1], start[1:] - MARGIN)
    return start, stop


def time_intervals(tree: TreeData, which: str) -> list[Time]:
    tree, ids = _chosen(tree, which)
    edges = tree.clusters["time_min"][ids], tree.clusters["time_max"][ids]
    start, stop = _holding_own_events(tree, ids, edges)
    return [tree.in_time().clock.time(span) for span in zip(start, stop, strict=True)]


def _gti(tree: TreeData, start: np.ndarray, stop: np.ndarray) -> Any:
    from gammapy.data import GTI

    timeline = tree.in_time()
    table = Table({"START": timeline.clock.time(start), "STOP": timeline.clock.time(stop)})
    return GTI(table, reference_time=_midnight(tree))


def _midnight(tree: TreeData) -> Time:
    """A reference time that Gammapy's files keep exactly.

    It is in TT whatever the tree's scale: a light curve in UTC comes back from a file 37 s early.
    """
    timeline = tree.in_time()
    return Time(np.floor(timeline.clock.time(timeline.start).tt.mjd), format="mjd", scale="tt")


def to_gti(tree: TreeData, which: str) -> Any:
    tree, ids = _chosen(tree, which)
    begin, end = tree.in_time().stretches()
    start, stop = tree.clusters["time_min"][ids], tree.clusters["time_max"][ids]
    # A cluster that ends on the first photon after a long gap would leave a sliver there.
    is_cut = np.searchsorted(begin, start, "right") != np.searchsorted(begin, stop, "right")
    early, late = (edges[ids] for edges in widened_edges(tree))
    edges = np.where(is_cut, early, start), np.where(is_cut, late, stop)
    # The margin keeps a photon that lies on the very edge of the exposure.
    stretches = union(begin - MARGIN, end + MARGIN)
    start, stop, owner = intersect(_holding_own_events(tree, ids, edges), stretches)
    # What an edge has reached beyond a gap holds none of the cluster's photons.
    _, first, last, _ = bounding_events(tree, ids[owner])
    own = (stop >= first) & (start <= last)
    return _gti(tree, start[own], stop[own])


def _segments(tree: TreeData, which: str) -> Segments:
    if which not in ("clusters", "steps"):
        raise ValueError(f"which must be 'clusters' or 'steps', not {which!r}")
    return flatten(tree) if which == "clusters" else step_segments(tree)[0]


def to_time_series(tree: TreeData, which: str) -> Any:
    from astropy.timeseries import TimeSeries

    segments = _segments(tree, which)
    centres = tree.in_time().clock.time((segments.start + segments.stop) / 2)
    return TimeSeries(time=centres, data=segment_table(tree, segments), meta=tree.provenance)


def spectral_model_of(tree: TreeData) -> Any:
    """The spectral model of the run."""
    from gammapy.modeling.models import SPECTRAL_MODEL_REGISTRY

    # Gammapy may keep or change parts of the record that it is given.
    record: Any = deepcopy(tree.record.request and tree.record.request.spectral_model)
    try:
        return SPECTRAL_MODEL_REGISTRY.get_cls(record["spectral"]["type"]).from_dict(record)
    except (KeyError, TypeError, ValueError):
        raise ValueError("the run's spectral model is not one that Gammapy can restore") from None


def _at_least_two(tree: TreeData, segments: Segments) -> Segments:
    """A lone interval is halved: Gammapy's variability functions need two points."""
    if segments.start.size > 1:
        return segments
    running, time = tree.in_time().exposure, tree.events["time"]
    edges = np.array([segments.start[0], running.time_at(running.total / 2), segments.stop[0]])
    tree.in_time().warn_if_inexact(edges[:-1], edges[1:], "an exported interval")
    before = np.searchsorted(time, edges[1])
    return Segments(edges[:-1], edges[1:], np.array([before, time.size - before]))


def to_flux_points(tree: TreeData, which: str) -> Any:
    from gammapy.estimators import FluxPoints
    from gammapy.maps import MapAxis, RegionGeom, RegionNDMap, TimeMapAxis
    from gammapy.modeling.models import PowerLawSpectralModel, SkyModel

    timeline = tree.in_time()
    if timeline.quantity != "flux" or not tree.record.energy_range_mev:
        raise ValueError("flux points need an exposure in cm2 s and energies; use to_time_series")
    segments = _at_least_two(tree, _segments(tree, which))
    table = segment_table(tree, segments)
    reference = _midnight(tree)
    zero = timeline.clock.seconds(reference)
    # Gammapy's files store times as days, and reject bins that rounding makes overlap. Edges
    # that meet here are the same number, so they round alike.
    times = TimeMapAxis((segments.start - zero) * u.s, (segments.stop - zero) * u.s, reference)
    # Gammapy's spectra are in TeV, and with other energies it gives fluxes in mixed units.
    edges = tree.record.band_edges_mev
    geom = RegionGeom.create(
        None, axes=[MapAxis.from_energy_edges((edges * u.MeV).to("TeV")), times]
    )
    name = "band_flux" if tree.bands else tree.photometer.net_column
    columns = {f"flux{ending}": name + ending for ending in ("", "_err", "_ul")}
    columns["is_ul"] = "band_is_ul" if tree.bands else "is_ul"
    table["ts"], columns["ts"] = detection_ts(tree, segments), "ts"
    maps = {
        key: RegionNDMap(
            geom, table[own].value.reshape(geom.data_shape), unit=table[own].unit or ""
        )
        for key, own in columns.items()
    }
    try:
        model = spectral_model_of(tree)
    except ValueError:  # The integral flux does not depend on it.
        model = PowerLawSpectralModel()
    gti = _gti(tree, *timeline.stretches())
    meta = {"sed_type_init": "flux", "n_sigma": 1, "n_sigma_ul": N_SIGMA_UL}
    return FluxPoints.from_maps(maps, "flux", SkyModel(model, name="source"), gti, meta)


def _nodes_of_steps(tree: TreeData, which: str) -> tuple[np.ndarray, np.ndarray, float]:
    """Times, the fluxes at them, and the mean flux."""
    start, stop, counts = _segments(tree, which)
    flux = tree.photometer.net_flux(start, stop, counts).clip(0)
    # Gammapy interpolates between nodes: two an interval make steps, and bridge the gaps.
    # The ramp is as long on both sides of an edge, so that it adds no fluence to a short flare.
    inset = RAMP * np.minimum((stop - start)[:-1], (stop - start)[1:])
    nodes = np.column_stack([start + np.append(0, inset), stop - np.append(inset, 0)]).ravel()
    mean = np.average(flux, weights=tree.in_time().contained(start, stop))
    return nodes, np.repeat(flux, 2), float(mean)


def _nodes_of_fits(tree: TreeData, fits: Any) -> tuple[np.ndarray, np.ndarray, float]:
    from ..flare_fit.curve import FittedCurve
    from ..flare_fit.window import exposure_of_knots

    curve, timeline = FittedCurve.of(tree, fits), tree.in_time()
    if not curve.level.size:
        raise ValueError("there is no fitted flare to make a temporal model of")
    nodes, flux = np.concatenate(curve.pieces(timeline.start, timeline.stop), axis=1)
    # Between the windows the flux changes evenly, and beyond them it stays.
    nodes, flux = (
        np.concatenate([[timeline.start], nodes, [timeline.stop]]),
        np.pad(flux, 1, "edge"),
    )
    # Dates in days cannot tell closer nodes apart.
    apart = np.append(True, np.diff(nodes) > 10 * MARGIN)
    nodes, flux = nodes[apart], flux[apart]
    mean = np.average(flux, weights=exposure_of_knots(timeline, nodes))
    return nodes, flux, float(mean)


def to_temporal_model(tree: TreeData, which: Any) -> Any:
    from .temporal_model import model_through

    clock = tree.in_time().clock
    nodes, flux, mean = (_nodes_of_steps if isinstance(which, str) else _nodes_of_fits)(tree, which)
    if mean <= 0:
        raise ValueError("the source has no positive flux to make a temporal model of")
    return model_through(clock.time(nodes), flux / mean)


def to_regions(tree: TreeData) -> Any:
    from regions import CircleSkyRegion, Regions

    from ...utils.geometry import parse_region

    aperture = tree.record.aperture
    if aperture is None or not (aperture.region or aperture.circles):
        raise ValueError("this tree was made with no aperture")
    if aperture.region:
        return Regions([parse_region(aperture.region)])
    centre = aperture.centre.skycoord
    return Regions(
        [
            CircleSkyRegion(centre, radius_deg * u.deg, meta={"text": for_ds9(label)})
            for label, radius_deg in aperture.circles
        ]
    )
