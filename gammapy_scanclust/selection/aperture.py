"""The aperture: which photons belong to the source, and what fraction of its flux they are."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from regions import CircleSkyRegion, SkyRegion

from ..notes import warn
from ..utils.geometry import Point, in_region, is_included
from .angular_psf import AngularPSF
from .psf import FRACTIONS, PSF, RadMaxCut, containment, quantile_table

Photons = dict[str, np.ndarray]
# Rings on which a region of any shape is sampled.
RING_EDGES = np.append(0.0, np.geomspace(1e-3, 180, 700))
RING_ANGLES = np.arange(1.0, 360, 2)


class Circle(NamedTuple):
    """The aperture at one energy and event type, which the label states."""

    label: str
    radius_deg: float


@dataclass(frozen=True, eq=False)
class Aperture:
    """A circle that holds ``fraction`` of the PSF at each energy, or else a fixed ``region``.

    ``psfs`` has an entry for each event type, in the order of the photons' ``type_column``. It
    is empty where the PSF is not known. Nothing beyond ``limit`` is taken: there the data end.
    """

    position: Point
    psfs: dict[Hashable, PSF]
    fraction: float
    energy_range: tuple[float, float]
    region: SkyRegion | None = None
    limit: float = 180.0
    label: str = ""
    type_column: str = "type"

    def __post_init__(self) -> None:
        if self.region is None and not self.psfs:
            raise ValueError("a position needs a psf or a region to say which photons to take")
        if self.region is not None and self.point_like:
            raise ValueError("point-like IRFs hold for their RAD_MAX cut only: give no region")

    @property
    def point_like(self) -> bool:
        return any(isinstance(psf, RadMaxCut) for psf in self.psfs.values())

    def holding(self, fraction: float) -> "Aperture":
        """The aperture for another share of the PSF."""
        return self if fraction == self.fraction else replace(self, fraction=fraction)

    @property
    def is_round(self) -> bool:
        """Whether it is a circle around the position."""
        return self.region is None or self._circle is not None

    @cached_property
    def _circle(self) -> float | None:
        """The region's radius, if it is a circle around the position."""
        region = self.region
        if isinstance(region, CircleSkyRegion) and is_included(region):
            radius = float(region.radius.to_value("deg"))
            if self.position.separation(*Point.of(region.center)) < 1e-3 * radius:
                return radius
        return None

    @cached_property
    def _ring_cover(self) -> np.ndarray:
        """The share of each ring around the position that lies in the region."""
        middle = (RING_EDGES[1:] + RING_EDGES[:-1]) / 2
        ra, dec = self.position.offset(*np.meshgrid(RING_ANGLES, middle))
        cover = in_region(self.region, ra.ravel(), dec.ravel()).reshape(ra.shape).mean(axis=1)
        if not cover.any():
            raise ValueError("the region has no area, or is tiny and far from the position")
        return cover

    def _unlimited(self, energy: np.ndarray, psf: PSF | None) -> np.ndarray:
        if self.region is None and psf is not None:
            radius = psf.radius(self.fraction, energy)
            if np.isnan(radius).any():
                raise ValueError(f"the PSF table ends before it holds {self.fraction:g}")
            return radius
        if self._circle is not None:
            return np.full(energy.shape, self._circle)
        area = self._ring_cover @ -np.diff(np.cos(np.radians(RING_EDGES)))
        return np.full(energy.shape, np.degrees(np.arccos(1 - area)))

    def type_of(self, photons: Photons) -> np.ndarray:
        """The place of each photon's event type among ``psfs``."""
        if len(self.psfs) < 2:
            return np.zeros(photons["energy"].size, int)
        return photons[self.type_column].astype(int)

    def _by_type(self, photons: Photons, function: Any) -> np.ndarray:
        energy, psfs = photons["energy"], list(self.psfs.values())
        if len(psfs) < 2:
            return function(energy, psfs[0] if psfs else None)
        result = np.empty(energy.size)
        for index, psf in enumerate(psfs):
            # Indices are several times quicker than a mask that changes at random.
            chosen = np.flatnonzero(photons[self.type_column] == index)
            result[chosen] = function(energy[chosen], psf)
        return result

    def radius(self, photons: Photons) -> np.ndarray:
        """The aperture's radius for each photon; for another shape, that of equal area."""
        return np.minimum(self._by_type(photons, self._unlimited), self.limit)

    def r68(self, photons: Photons) -> np.ndarray:
        """The 68 % radius for each photon; without a PSF, the aperture's radius."""
        if not self.psfs:
            return self.radius(photons)
        return self._by_type(photons, lambda energy, psf: psf.radius(0.68, energy))

    @cached_property
    def _widest(self) -> float:
        if self.region is not None and self._circle is None:
            return float(RING_EDGES[np.flatnonzero(self._ring_cover)[-1] + 1]) * 1.02
        energy = np.geomspace(*self.energy_range, 100)
        return max(float(self._unlimited(energy, p).max()) for p in self.psfs.values() or [None])

    @property
    def extent(self) -> float:
        """How far from the position the aperture reaches."""
        return min(self._widest, self.limit)

    def contains(self, photons: Photons) -> np.ndarray:
        """Whether each photon, whose ``separation`` and ``radius`` are known, is inside."""
        if self.region is None:
            return photons["separation"] < photons["radius"]
        inside = in_region(self.region, photons["ra"], photons["dec"])
        return inside & (photons["separation"] <= self.limit)

    def containment(
        self, psf: PSF, energy_true: np.ndarray, energy: np.ndarray | None = None
    ) -> np.ndarray:
        """The fraction of a point source's photons that is inside, for each true energy.

        The radius goes by the measured energy. Given those, the result has a column for each.
        """
        measured = energy_true[:, None] if energy is None else energy[None, :]
        shape = (energy_true.size, measured.shape[1])
        if self.point_like:
            result = np.ones(shape)  # Their effective area has the containment in it.
        elif self.region is not None and self._circle is None:
            radius = np.nan_to_num(quantile_table(psf, energy_true), nan=180.0)
            ring = np.searchsorted(RING_EDGES[1:-1], radius)
            weight = np.diff([0.0, *(FRACTIONS[1:] + FRACTIONS[:-1]) / 2, 1.0])
            inside = (self._ring_cover[ring] * (radius < self.limit)) @ weight
            result = np.broadcast_to(inside[:, None], shape)
        elif self.region is None and energy is None and self._widest <= self.limit:
            result = np.full(shape, self.fraction)
        else:
            radius = self._unlimited(measured.ravel(), psf).reshape(measured.shape)
            result = containment(
                psf, energy_true, np.broadcast_to(radius.clip(0, self.limit), shape)
            )
        return result[:, 0] if energy is None else result

    def containment_by_angle(self, psf: PSF, actual: AngularPSF, energy: np.ndarray) -> np.ndarray:
        """The fraction that is inside, at each angle (row) of ``actual`` and each energy (column).

        ``psf`` is the one that gives the aperture its radius, which is the same at all angles.
        """
        if self.is_round:
            radius = self._unlimited(energy, psf).clip(0, self.limit)
            return actual.within(energy, radius[:, None])[..., 0]
        edges = np.broadcast_to(RING_EDGES.clip(0, self.limit), (energy.size, RING_EDGES.size))
        return np.diff(actual.within(energy, edges)) @ self._ring_cover

    def mean_containment(self, energy: np.ndarray, weights: np.ndarray) -> float:
        """The containment, averaged with ``weights[type, energy]`` of detected source photons."""
        fractions = [self.containment(psf, energy) for psf in self.psfs.values()]
        mean = float(np.average(fractions, weights=np.broadcast_to(weights, np.shape(fractions))))
        if mean < 1e-3:
            raise ValueError(f"the aperture holds none of the flux from {self.position}")
        return mean

    def check(self, origin: str) -> None:
        """Warn where the data or the PSF end before the aperture does."""
        if self._widest > 1.002 * self.limit:
            warn(
                f"{origin} holds photons only to {self.limit:.3g} deg from the position, and the "
                f"aperture reaches {self._widest:.3g} deg; it is cut there, and the containment "
                "is corrected"
            )
        for psf in self.psfs.values():
            low, high = psf.energy_range
            if self.energy_range[0] < low or self.energy_range[1] > high:
                warn(
                    f"the PSF is known from {low:.4g} to {high:.4g} MeV only; beyond, the nearest "
                    "value is used. Set energy_edges to stay within it"
                )
                break

    def outline(self) -> list[Circle]:
        """The aperture at a few energies for each event type; nothing for a fixed region."""
        if self.region is not None:
            return []
        low, high = self.energy_range
        energies = np.unique([low, min(high, 3 * low), min(high, 10 * low)])
        rows = []
        for label, psf in self.psfs.items():
            radii = np.minimum(self._unlimited(energies, psf), self.limit)
            for energy, radius in zip(energies, radii, strict=True):
                unit = "TeV" if energy >= 1e6 or low >= 5e4 else "GeV"
                text = f"{self.label} {label} {(energy * u.MeV).to(unit):.3g}"
                rows.append(Circle(" ".join(text.split()), float(radius)))
        return rows
