"""CALDB's area and PSF, folded with an aperture and with the angles at which a source was seen."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ...selection.angular_psf import node_shares
from ...selection.angular_response import AngularResponse, ratio_or_zero
from ...selection.aperture import Aperture
from ...selection.psf import PSF, containment
from ...selection.selection import Selection, energy_grid
from .angles import Angles
from .irfs import Attitudes, BuiltInResponse, Response

# Half a circle around the source is sampled at these bearings; the other half mirrors it.
BEARINGS = np.pi * (np.arange(6) + 0.5) / 6


def _area_around(
    response: Response, attitudes: Attitudes, energy: np.ndarray, distance_deg: float
) -> np.ndarray:
    """As `Response.area_at`, but the mean over a circle around the source."""
    distance = np.radians(distance_deg)
    sin_theta = np.sqrt(1 - attitudes.cos_theta**2)
    # The spherical law of cosines gives the angle of incidence at each bearing.
    cosines = (
        attitudes.cos_theta * np.cos(distance) + sin_theta * np.sin(distance) * np.cos(bearing)
        for bearing in BEARINGS
    )
    return np.mean([response.area_at(energy, attitudes._replace(cos_theta=c)) for c in cosines], 0)


def _containment(
    response: Response, aperture: Aperture, energy: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The share of the PSF inside the aperture, by event type, attitude and energy.

    ``shares`` has, for each attitude, the weight of each angle at which the PSF is tabulated.
    """
    pairs = zip(aperture.psfs.values(), response.angular_psfs, strict=True)
    return np.array([shares @ aperture.containment_by_angle(*pair, energy) for pair in pairs])


def aperture_response(
    response: Response, angles: Angles, aperture: Aperture, selection: Selection
) -> AngularResponse:
    """The response in each view.

    Where the aperture has a PSF of the user's, that gives the mean containment, and CALDB only the
    change of the containment with the angle.
    """
    edges, energy = energy_grid(aperture.energy_range)
    area = response.area_at(energy, angles.attitudes)
    spectrum = selection.spectrum(edges, aperture.energy_range)
    livetime = ratio_or_zero(angles.exposure, angles.mixed(area).sum(axis=0) @ spectrum)
    exposure = angles.mixed(area) * livetime[:, None]

    has_users_psf = aperture.psfs is not response.psfs
    in_caldb = replace(aperture, psfs=response.psfs) if has_users_psf else aperture
    shares = node_shares(angles.attitudes.cos_theta, response.angular_psfs[0].cos_theta)
    contained = angles.mixed(area * _containment(response, in_caldb, energy, shares))
    contained *= livetime[:, None]
    if has_users_psf:
        stated = np.array([aperture.containment(psf, energy) for psf in aperture.psfs.values()])
        contained *= ratio_or_zero(stated * exposure.sum(axis=1), contained.sum(axis=1))[:, None]

    def exposure_around(distance_deg: float) -> np.ndarray:
        around = _area_around(response, angles.attitudes, energy, distance_deg)
        return angles.mixed(around) * livetime[:, None]

    at_psf_angles = angles.mixed(shares * (area.sum(axis=0) @ spectrum)[:, None])
    return AngularResponse(
        angles.views,
        angles.exposure,
        exposure,
        contained,
        [] if has_users_psf else response.angular_psfs,
        ratio_or_zero(at_psf_angles, at_psf_angles.sum(axis=1, keepdims=True)),
        exposure_around,
    )


def mean_area(
    response: Response | BuiltInResponse,
    angles: Angles | None,
    selection: Selection,
    band: tuple[float, float],
    psfs: dict[Hashable, PSF],
    circle_deg: float | None,
) -> np.ndarray:
    """The area in cm2 for the spectrum within ``band``, by view or over the field of view.

    With ``circle_deg``, only the photons count that the ``psfs`` put within that radius.
    """
    edges, energy = energy_grid(band)
    radius = np.full((energy.size, 1), circle_deg)
    if angles is None or isinstance(response, BuiltInResponse):
        angles = None
        area = response.mean_area(energy)[:, None, :]
    else:
        area = response.area_at(energy, angles.attitudes)
    has_caldb_psf = psfs is response.psfs
    if circle_deg is not None and angles and isinstance(response, Response) and has_caldb_psf:
        shares = node_shares(angles.attitudes.cos_theta, response.angular_psfs[0].cos_theta)
        area = area * [shares @ psf.within(energy, radius)[..., 0] for psf in response.angular_psfs]
    elif circle_deg is not None:
        area = area * [containment(psf, energy, radius).T for psf in psfs.values()]
    if angles is not None:
        area = angles.mixed(area)
    return area.sum(axis=0) @ selection.spectrum(edges, band)
