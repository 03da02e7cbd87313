"""The small interface between the estimator and every instrument."""

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.modeling.models import PowerLawSpectralModel, SpectralModel
from regions import CircleSkyRegion, SkyRegion
from scipy.spatial import cKDTree

from .. import checks, intervals
from ..aperture import Aperture, Photons
from ..notes import note, warn
from ..sky import Cone, Point, region_centre, unit_vectors
from ..timeline import Timeline

BINS_PER_DECADE = 24


@dataclass(frozen=True)
class Selection:
    """What the estimator asks of the data. Energies are in MeV."""

    position: Point | None
    energy_range: tuple[float, float] | None
    spectral_model: SpectralModel
    containment: float = 0.68
    region: SkyRegion | None = None
    exclusion: tuple[SkyRegion, ...] = ()
    time_range: Any = None
    # Photons are kept out to this many times the aperture's extent.
    reach: float = 1.5
    measure_background: bool = True

    @classmethod
    def checked(
        cls,
        position: Any,
        energy_edges: Any = None,
        spectral_model: Any = None,
        containment: Any = 0.68,
        region: Any = None,
        exclusion: Any = None,
    ) -> "Selection":
        """From a user's arguments."""
        if region is not None and not isinstance(region, SkyRegion):
            raise TypeError(f"region must be a regions.SkyRegion, not {type(region).__name__}")
        if exclusion is None or isinstance(exclusion, SkyRegion):
            exclusion = [] if exclusion is None else [exclusion]
        if not hasattr(exclusion, "__len__") or not all(
            isinstance(r, SkyRegion) for r in exclusion
        ):
            raise TypeError("exclusion must be a regions.SkyRegion or a list of them")
        if spectral_model is not None and not isinstance(spectral_model, SpectralModel):
            raise TypeError("spectral_model must be a Gammapy SpectralModel")
        from_psf = position is not None and region is None
        if not isinstance(containment, Real) or not 0 < float(containment) <= 1 - 1e-3 * from_psf:
            raise ValueError(
                f"containment must be a fraction between 0 and 1, such as 0.68, not {containment!r}"
            )
        point = None if region is None else region_centre(region)
        return cls(
            point if position is None else Point.of(position),
            None if energy_edges is None else checks.energy_range(energy_edges, open_ends=True),
            PowerLawSpectralModel(index=2) if spectral_model is None else spectral_model,
            float(containment),
            region,
            tuple(exclusion),
        )

    def needs_position(self, what: str) -> Point:
        if self.position is None:
            raise ValueError(f"{what} needs a position")
        return self.position

    def or_whole(self, cone: Cone | None) -> "Selection":
        """With no position: every event in the circle to which the file was cut."""
        if self.position is not None or cone is None:
            return self
        region = CircleSkyRegion(cone.centre.skycoord, 1.001 * cone.radius * u.deg)
        return replace(self, position=cone.centre, region=region)

    def range_or(self, default: tuple[float, float]) -> tuple[float, float]:
        """The energy range asked for, with ``default`` for any end that was left open."""
        low, high = self.energy_range or (0.0, np.inf)
        return low or default[0], high if np.isfinite(high) else default[1]

    def range_within(
        self, allowed: tuple[float, float], origin: str, default: tuple[float, float] | None = None
    ) -> tuple[float, float]:
        """As `range_or`, but never beyond ``allowed``, which is also the usual default."""
        wanted = self.range_or(default or allowed)
        low, high = max(wanted[0], allowed[0]), min(wanted[1], allowed[1])
        covered = f"{origin} covers {allowed[0]:.6g} to {allowed[1]:.6g} MeV"
        if low >= high:
            raise ValueError(f"energy_edges lie outside the data: {covered}")
        if not np.allclose((low, high), wanted, rtol=1e-4):
            warn(f"{covered} only, so the flux is for {low:.6g} to {high:.6g} MeV")
        return low, high

    def _integrals(self, edges: np.ndarray) -> np.ndarray:
        centres = np.sqrt(edges[1:] * edges[:-1])
        dnde = self.spectral_model(centres * u.MeV).value
        return dnde * centres * np.diff(np.log(edges))

    def spectrum(self, edges: np.ndarray, energy_range: tuple[float, float]) -> np.ndarray:
        """The flux in each fine bin, for a unit flux within ``energy_range``."""
        total = self._integrals(energy_grid(energy_range)[0]).sum()
        if not (np.isfinite(total) and total > 0):
            raise ValueError("spectral_model has no positive flux in the energy range")
        return self._integrals(edges) / total


def energy_grid(energy_range: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """Edges and centres of fine logarithmic bins."""
    decades = np.log10(energy_range[1] / energy_range[0])
    edges = np.geomspace(*energy_range, max(int(BINS_PER_DECADE * decades), 4) + 1)
    return edges, np.sqrt(edges[1:] * edges[:-1])


def take(photons: Photons, index: Any) -> Photons:
    return {name: values[index] for name, values in photons.items()}


def stack(parts: list[Photons]) -> Photons:
    """Join photon lists, with the columns that all have."""
    names = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def in_energy_range(photons: Photons, energy_range: tuple[float, float]) -> np.ndarray:
    return (photons["energy"] >= energy_range[0]) & (photons["energy"] <= energy_range[1])


def in_aperture(photons: Photons, aperture: Aperture, reach: float) -> Photons:
    """The photons in the aperture's energy range and near it, marked ``inside`` or not."""
    photons = take(photons, in_energy_range(photons, aperture.energy_range))
    photons["separation"] = aperture.position.separation(photons["ra"], photons["dec"])
    photons = take(photons, photons["separation"] <= reach * aperture.extent)
    photons["inside"] = aperture.contains(photons)
    photons["radius"], photons["r68"] = aperture.radius(photons), aperture.r68(photons)
    return photons


def all_inside(photons: Photons, energy_range: tuple[float, float] | None) -> Photons:
    """Photons that were extracted already."""
    if energy_range is not None:
        photons = take(photons, in_energy_range(photons, energy_range))
    return photons | {"inside": np.ones(photons["time"].size, bool)}


def observed_containment(aperture: Aperture, photons: Photons) -> float:
    """The mean containment where the effective area is unknown: the photons give the weights."""
    edges, centres = energy_grid(aperture.energy_range)
    inside = take(photons, photons["inside"])
    types = inside.get("type", np.zeros(inside["time"].size))
    bins = (np.arange(len(aperture.psfs) + 1), edges)
    counts = np.histogram2d(types, inside["energy"], bins)[0] + 1e-9
    caught = np.array([aperture.containment(psf, centres) for psf in aperture.psfs.values()])
    return aperture.mean_containment(centres, counts / caught.clip(1e-6))


@dataclass
class Extraction:
    """Photons in and around the aperture, with their time axis.

    ``photons`` always has ``time`` (seconds on the timeline's clock), ``row`` and ``inside``.
    With an aperture it has ``ra``, ``dec``, ``energy``, ``separation``, ``radius`` and ``r68``.
    """

    photons: Photons
    timeline: Timeline
    energy_range: tuple[float, float] | None = None
    apertures: list[Aperture] = field(default_factory=list)
    tick: float | None = None
    meta: dict[str, Any] = field(default_factory=dict)
    cone: Cone | None = None


class InstrumentData(ABC):
    """Events with their exposure, from which any source can be extracted."""

    #: What was assumed when the data were read.
    notes: tuple[str, ...] = ()

    @abstractmethod
    def _extract(self, selection: Selection) -> Extraction:
        """The instrument's own part of `extract`."""

    @abstractmethod
    def _contents(self) -> list[Any]:
        """Arrays and settings that tell this data set from another."""

    def _prepare_survey(self) -> None:  # noqa: B027
        """Do once what many sources share."""


def fingerprint(data: InstrumentData) -> str:
    """A hash of the data and the cuts made on them."""
    digest = hashlib.sha256()
    for item in data._contents():
        is_array = isinstance(item, np.ndarray)
        digest.update(np.ascontiguousarray(item).data if is_array else repr(item).encode())
    return digest.hexdigest()


def extract(data: InstrumentData, selection: Selection) -> Extraction:
    """The selected photons that have exposure, in time order."""
    for message in data.notes:
        note(message)
    result = data._extract(selection)
    photons, timeline = result.photons, result.timeline.select(selection.time_range)
    # Ties are ordered by energy, so that shuffled rows give the same result.
    if np.any(np.diff(photons["time"]) <= 0):
        photons = take(
            photons, np.lexsort([photons[k] for k in ("energy", "time") if k in photons])
        )
    if selection.time_range is not None:
        start, stop = timeline.clock.span(selection.time_range)
        photons = take(photons, (photons["time"] >= start) & (photons["time"] <= stop))
    exposed = intervals.contains(timeline.exposure.intervals, photons["time"])
    if lost := np.count_nonzero(photons["inside"] & ~exposed):
        total = np.count_nonzero(photons["inside"])
        warn(f"{lost} of {total} selected events lie outside the exposure, and are left out")
    return replace(result, photons=take(photons, exposed), timeline=timeline)


def check_overlap(time: np.ndarray, timeline: Timeline, origin: str) -> None:
    """Refuse events of which none has exposure."""
    if time.size and not intervals.contains(timeline.exposure.intervals, time).any():
        clock = timeline.clock
        raise ValueError(
            f"{origin} ({clock.describe(time.min(), time.max())}) and the exposure "
            f"({clock.describe(timeline.start, timeline.stop)}) do not overlap"
        )


class PhotonIndex:
    """A photon list, with a spatial index once many sources are to be taken from it."""

    def __init__(self, photons: Photons) -> None:
        self.photons = photons
        self._tree: cKDTree | None = None

    def build(self) -> None:
        if self._tree is None:
            directions = unit_vectors(self.photons["ra"], self.photons["dec"])
            self._tree = cKDTree(directions, leafsize=128, balanced_tree=False)

    def around(self, aperture: Aperture, reach: float) -> Photons:
        """As `in_aperture`."""
        radius = min(1.001 * reach * aperture.extent, 180.0)
        if self._tree is None:
            near = np.abs(self.photons["dec"] - aperture.position.dec) <= radius
        else:
            chord = 2 * np.sin(np.radians(radius) / 2)
            found = self._tree.query_ball_point(unit_vectors(*aperture.position), chord)
            near = np.sort(np.array(found, np.int64))
        return in_aperture(take(self.photons, near), aperture, reach)
