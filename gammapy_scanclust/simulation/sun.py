"""The quiet Sun: its disk, and the halo of inverse-Compton emission around it."""

import numpy as np

from ..exposure import solar_system
from ..exposure.timeline import Timeline
from ..tree.flare_table.shapes import draw_steady
from ..utils.geometry import Point, direction_of, offset_from
from .photons import Photons

# Fluxes above 100 MeV in cm-2 s-1, that of the halo within 20 deg (Abdo et al. 2011, ApJ 734, 116).
DISK_FLUX = 4.6e-7
HALO_FLUX = 6.8e-7
HALO_RADIUS = 20.0
# The model gives both one power law, and the halo an intensity that falls as one over the angle.
INDEX = 2.1


def solar_photons(
    timeline: Timeline,
    band: tuple[float, float],
    centre: Point,
    radius: float,
    rng: np.random.Generator,
) -> Photons:
    """Draw the Sun's photons in a ``band`` of MeV, with their true directions.

    Only the times are kept at which the PSF could bring one within ``radius`` deg of ``centre``.
    """
    if timeline.quantity != "flux":
        raise ValueError("simulating the Sun needs an exposure in cm2 s")
    # The flux above each end of the band, over that above 100 MeV.
    above_low, above_high = (np.array(band) / 100) ** (1 - INDEX)
    flux = (DISK_FLUX + HALO_FLUX) * (above_low - above_high)
    time = draw_steady(timeline.exposure, flux * timeline.exposure.total, rng)
    time = time[
        solar_system.distances("sun", centre, timeline.clock, time) < radius + 2 * HALO_RADIUS
    ]
    energy = 100 * rng.uniform(above_high, above_low, time.size) ** (1 / (1 - INDEX))
    in_halo = rng.random(time.size) < HALO_FLUX / (DISK_FLUX + HALO_FLUX)
    ra, dec = direction_of(solar_system.directions("sun", timeline.clock, time).T)
    angle = rng.uniform(0, 360, time.size)
    distance = np.where(in_halo, rng.uniform(0, HALO_RADIUS, time.size), 0.0)
    return Photons(time, energy, *offset_from(ra, dec, angle, distance))
