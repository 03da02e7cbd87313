"""The response of an aperture at the angles at which the telescope saw the source.

Off its axis the LAT loses more area at low energies than at high ones, its PSF is wider, and its
event types have other shares. Times in which the source was at nearly the same angle share one
response, and are called a *view*.

The *fine bins* are the narrow logarithmic bins of energy of `energy_grid`. Exposures have the unit
of the timeline's, which is usually cm2 s. "The whole period" is all views together.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..exposure.views import Views
from .angular_psf import AngularPSF
from .psf import PSF, containment


@dataclass(frozen=True, eq=False)
class AngularResponse:
    """The exposure of each event type, view and fine bin of energy, which are the arrays' axes.

    Attributes
    ----------
    views : `Views`
        Which view holds at each time.
    view_exposure : array
        The timeline's exposure in each view, which is averaged over the spectral model.
    exposure, contained : arrays
        The exposure, and that times the share of the PSF in the aperture, in the same unit.
    psfs : list of `AngularPSF`
        The PSF of each event type. The list is empty where the user gave a PSF.
    psf_mix : array
        For each view, the share of its photons at each of the PSF's angles.
    exposure_around : callable
        ``exposure`` as it is on average on a circle around the source, for its radius in degrees.
    """

    views: Views
    view_exposure: np.ndarray
    exposure: np.ndarray
    contained: np.ndarray
    psfs: list[AngularPSF]
    psf_mix: np.ndarray
    exposure_around: Callable[[float], np.ndarray]

    @cached_property
    def area(self) -> np.ndarray:
        """The whole period's relative effective area, by event type and fine bin.

        Summed over the types and averaged over the spectral model, it is 1.
        """
        return self.exposure.sum(axis=1) / self.view_exposure.sum()

    @cached_property
    def containment(self) -> np.ndarray:
        """The whole period's containment by event type and energy."""
        return ratio_or_zero(self.contained.sum(axis=1), self.exposure.sum(axis=1))

    @cached_property
    def psf_shares(self) -> np.ndarray:
        """The share of the period's photons at each of the PSF's tabulated angles.

        The axes are the event type, the fine bin and the angle, over which the shares sum to 1.
        """
        at_angles = self.exposure.transpose(0, 2, 1) @ self.psf_mix
        return ratio_or_zero(at_angles, at_angles.sum(axis=2, keepdims=True))

    def for_fluxes(self, flux: np.ndarray) -> "AngularResponse":
        """A copy with each view's exposures multiplied by the source's relative ``flux`` in it.

        ``flux`` has a pure number for each view. Means over the period then follow the photons of a
        source that varies. ``exposure_around`` stays as it is.
        """
        return replace(
            self,
            view_exposure=self.view_exposure * flux,
            exposure=self.exposure * flux[:, None],
            contained=self.contained * flux[:, None],
        )

    def psf_within(self, psfs: list[PSF], energy: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """The whole period's share of a point source's photons within ``radius`` degrees of it.

        ``radius`` and the result are by event type and fine bin, and ``energy`` has the bins'
        centres in MeV. The argument ``psfs``, with the aperture's PSF for each type, is used only
        where the PSF is not known by angle.
        """
        if not self.psfs:
            pairs = zip(psfs, radius, strict=True)
            return np.array([containment(psf, energy, r[:, None])[:, 0] for psf, r in pairs])
        by_angle = [
            psf.within(energy, r[:, None])[..., 0] for psf, r in zip(self.psfs, radius, strict=True)
        ]
        return np.einsum("tae,tea->te", by_angle, self.psf_shares)

    def source_counts(self, inside: np.ndarray) -> np.ndarray:
        """A steady source's counts in the aperture, by view (row) and fine bin (column).

        ``inside`` has their number in the whole period, by event type and fine bin.
        """
        return _spread_over_views(inside, self.contained)

    def background_counts(self, inside: np.ndarray) -> np.ndarray:
        """A steady, even background's counts in the aperture, by view (row) and fine bin (column).

        ``inside`` has their number in the whole period, by event type and fine bin. They follow the
        exposure without the containment, since no PSF changes an even background.
        """
        return _spread_over_views(inside, self.exposure)

    def field_counts(self, counts: np.ndarray, distance_deg: float) -> np.ndarray:
        """A steady sky's counts at ``distance_deg`` from the source, by view (row) and fine bin.

        ``counts`` has their number in the whole period, by event type and fine bin.
        """
        return _spread_over_views(counts, self.exposure_around(distance_deg))

    def rates(self, counts: np.ndarray) -> np.ndarray:
        """Each view's counts per exposure over the whole period's; 1 if it lacks either.

        ``counts`` has a row for each view and a column for each fine bin.
        """
        exposure_shares = self.view_exposure / self.view_exposure.sum()
        rates = ratio_or_zero(counts.sum(axis=1) / counts.sum(), exposure_shares)
        return np.where(rates > 0, rates, 1.0)


def ratio_or_zero(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The ratio, or zero where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def _spread_over_views(counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Counts by view and fine bin, shared among the views in proportion to ``exposure``.

    ``counts`` is by event type and fine bin, and ``exposure`` by type, view and fine bin.
    """
    return np.einsum("te,tve->ve", ratio_or_zero(counts, exposure.sum(axis=1)), exposure)
