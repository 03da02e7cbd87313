"""Exposure from Gammapy maps and datasets."""

from typing import Any

import numpy as np
from gammapy.datasets import Dataset, Datasets
from gammapy.maps import Map, TimeMapAxis

from ...exposure.clock import Clock, gti_seconds
from ...exposure.intervals import checked_running_total
from ...exposure.timeline import Timeline
from ...selection.psf import OutsideFieldOfView
from ...selection.selection import Selection, energy_grid

Range = tuple[float, float]
EVERY_ENERGY = (0.0, np.inf)
# The spectrum is integrated over each bin of true energy in this many parts.
PARTS_OF_BIN = 8


def _at_position(exposure: Map, selection: Selection) -> np.ndarray:
    """The map's values in cm2 s at the position, over its non-spatial axes."""
    if not exposure.unit.is_equivalent("cm2 s"):
        raise ValueError(f"an exposure map needs a unit like cm2 s, not '{exposure.unit}'")
    if not exposure.geom.is_region:
        position = selection.needs_position("an exposure map")
        if not np.all(exposure.geom.to_image().contains(position.skycoord)):
            raise OutsideFieldOfView(f"the position ({position}) is outside the exposure map")
        index = exposure.geom.to_image().coord_to_idx(position.skycoord)
        values = exposure.data[(..., *(i.item() for i in index[::-1]))]
    else:
        values = exposure.data.reshape(exposure.geom.data_shape_axes[:-2])
    if not np.isfinite(values).all():
        raise ValueError("the exposure map has NaN values at the position")
    return values.astype(float) * exposure.unit.to("cm2 s")


def _spectral_mean(values: np.ndarray, axis: Any, selection: Selection, band: Range) -> np.ndarray:
    """The mean over the last dimension, which follows ``axis``, weighted by the spectrum."""
    edges, centres = energy_grid(band)
    nodes = np.log(axis.center.to_value("MeV"))
    shares = [np.interp(np.log(centres), nodes, unit) for unit in np.eye(nodes.size)]
    return values @ (shares @ selection.spectrum(edges, band))


def _bounds(axis: Any, covered: Range) -> Range:
    """The energies in MeV that both a map's ``axis`` and the range ``covered`` hold."""
    low, high = axis.bounds.to_value("MeV")
    return max(float(low), covered[0]), min(float(high), covered[1])


def timeline_from_map(
    exposure: Map, selection: Selection, covered: Range = EVERY_ENERGY
) -> tuple[Timeline, Range | None]:
    """The timeline of a map with a time axis, and its energy range within those ``covered``."""
    axes = list(exposure.geom.axes)[::-1]
    times = [axis for axis in axes if isinstance(axis, TimeMapAxis)]
    others = [axis for axis in axes if not isinstance(axis, TimeMapAxis)]
    if len(times) != 1:
        raise ValueError(
            "the exposure map has no time axis, so it cannot say when the source was in view. "
            "For Fermi-LAT, use LATData.read with a spacecraft file"
        )
    if len(others) > 1 or any(not axis.name.startswith("energy") for axis in others):
        raise ValueError("an exposure map may have a time axis and an energy axis, and no other")
    values = _at_position(exposure, selection)
    band = None
    if others:
        band = selection.range_within(_bounds(others[0], covered), "the exposure map")
        values = _spectral_mean(
            values if axes[0] is times[0] else values.T, others[0], selection, band
        )
    clock = Clock.starting_at(times[0].time_min)
    start, stop = clock.seconds(times[0].time_min), clock.seconds(times[0].time_max)
    running = checked_running_total(start, stop, values, "exposure").positive()
    resolution = float(np.median(stop - start))
    return Timeline(clock, running, resolution=resolution), band


def _dataset_exposure(dataset: Any, selection: Selection, band: Range) -> float:
    """The dataset's counts in ``band`` for a unit flux there: its exposure in cm2 s."""
    values = _at_position(dataset.exposure, selection)
    true_axis = dataset.exposure.geom.axes["energy_true"]
    if dataset.edisp is None:
        return float(_spectral_mean(values, true_axis, selection, band))
    position = (
        None if dataset.exposure.geom.is_region else selection.needs_position("a map").skycoord
    )
    axis = dataset.counts.geom.axes["energy"]
    kernel = dataset.edisp.get_edisp_kernel(position=position, energy_axis=axis)
    # The share of each reconstructed bin that lies in the range.
    log_edges = np.log(axis.edges.to_value("MeV"))
    share = np.diff(log_edges.clip(*np.log(band))) / np.diff(log_edges)
    edges = true_axis.upsample(PARTS_OF_BIN).edges.to_value("MeV")
    flux = selection.spectrum(edges, band).reshape(-1, PARTS_OF_BIN).sum(axis=1)
    return float((flux * values) @ kernel.pdf_matrix @ share)


def timeline_from_datasets(
    datasets: Any, selection: Selection, covered: Range = EVERY_ENERGY
) -> tuple[Timeline, Range]:
    """The timeline of datasets, and its energy range within those ``covered``."""
    datasets = [datasets] if isinstance(datasets, Dataset) else list(datasets)
    if not datasets:
        raise ValueError("there are no datasets")
    for dataset in datasets:
        if any(getattr(dataset, part, None) is None for part in ("gti", "exposure", "counts")):
            raise ValueError(f"dataset {dataset.name} lacks a GTI, an exposure or counts")
    bounds = np.array([_bounds(d.counts.geom.axes["energy"], covered) for d in datasets])
    band = selection.range_within((bounds[:, 0].max(), bounds[:, 1].min()), "each dataset")
    clock = Clock.starting_at(datasets[0].gti.time_start, "GTI")
    parts = []
    for dataset in datasets:
        start, stop = gti_seconds(dataset.gti, clock)
        total = _dataset_exposure(dataset, selection, band)
        parts.append([start, stop, total * (stop - start) / np.sum(stop - start)])
    start, stop, amount = np.concatenate(parts, axis=1)
    running = checked_running_total(start, stop, amount, "the datasets' GTI").positive()
    return Timeline(clock, running), band


def area_by_energy(exposure: Any, selection: Selection, band: Range) -> np.ndarray | None:
    """The relative exposure in each fine bin, of a map or datasets; None for any other kind."""
    if isinstance(exposure, Dataset | Datasets):
        maps = [d.exposure for d in ([exposure] if isinstance(exposure, Dataset) else exposure)]
    elif isinstance(exposure, Map) and len(exposure.geom.axes) == 2:
        maps = [exposure]
    else:
        return None
    log_energy = np.log(energy_grid(band)[1])
    area = 0.0
    for one_map in maps:
        axes = list(one_map.geom.axes)[::-1]
        place = next(k for k, axis in enumerate(axes) if axis.name.startswith("energy"))
        values = np.moveaxis(_at_position(one_map, selection), place, 0).reshape(
            axes[place].nbin, -1
        )
        area += np.interp(
            log_energy, np.log(axes[place].center.to_value("MeV")), values.sum(axis=1)
        )
    return np.asarray(area)
