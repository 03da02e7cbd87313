"""The King profile, which is the usual model of a gamma-ray telescope's PSF.

In the form that the LAT's calibration files and Gammapy's `~gammapy.irf.PSFKing` use, the
probability per unit area at a distance r from the source is::

    (1 - 1 / tail) / (2 pi width^2) * (1 + r^2 / (2 tail width^2)) ** -tail

They call the width sigma and the tail gamma. A smaller tail gives wider wings, and a very large
one gives a Gaussian. The sky is taken as flat. R68 is the radius that holds 68 % of the photons.
"""

from dataclasses import dataclass

import numpy as np

# The tail of a PSF of which only one radius is known. It is the LAT's at 100 MeV, where its PSF is
# widest, rounded. `tail_from_radii` gives these tails for CALDB's P8R3_SOURCE_V3, front and back
# together: 2.43 at 100 MeV, 2.22 at 300 MeV, 1.93 at 1 GeV and 1.64 at 10 GeV. The tail does not
# change the share within the radius that is known. If that is R68, a circle that is meant to hold
# 90 % holds 88.5 % of the LAT's photons at 300 MeV, and 87 % at 1 GeV.
DEFAULT_TAIL = 2.5

Values = float | np.ndarray


@dataclass(frozen=True, eq=False)
class King:
    """A King profile, or an array of them. All radii are in the unit of ``width``."""

    width: Values
    tail: Values = DEFAULT_TAIL

    @classmethod
    def from_radius(cls, radius: Values, share: Values, tail: Values = DEFAULT_TAIL) -> "King":
        """The profile that has ``share`` of its photons within ``radius``."""
        return cls(radius / cls(1.0, tail).quantile(share), tail)

    @classmethod
    def from_r68(cls, r68: Values = 1.0, tail: Values = DEFAULT_TAIL) -> "King":
        """The profile with this R68. By default, its radii are in units of R68."""
        return cls.from_radius(r68, 0.68, tail)

    @property
    def steepness(self) -> Values:
        """The factor k with which the density falls as ``(1 + k r^2) ** -tail``."""
        return 1 / (2 * self.tail * self.width**2)

    @property
    def peak_density(self) -> Values:
        """The probability per unit area at the centre."""
        return self.steepness * (self.tail - 1) / np.pi

    def density(self, radius: Values) -> np.ndarray:
        """The probability per unit area at ``radius`` from the centre."""
        return self.peak_density * np.power(1 + self.steepness * radius**2, -self.tail)

    def share_beyond(self, radius: Values) -> np.ndarray:
        """The share of the photons that lie beyond ``radius``."""
        return np.power(1 + self.steepness * radius**2, 1 - self.tail)

    def share_within(self, radius: Values) -> np.ndarray:
        """The share of the photons that lie within ``radius``."""
        return 1 - self.share_beyond(radius)

    def quantile(self, share: Values) -> np.ndarray:
        """The radius that holds ``share`` of the photons."""
        beyond = 1 - np.asarray(share)
        return self.width * np.sqrt(2 * self.tail * (beyond ** (1 / (1 - self.tail)) - 1))


def tail_from_radii(r68: Values, r95: Values) -> np.ndarray:
    """The tail, from 1.2 to 20, of the profile with 68 % within ``r68`` and 95 % within ``r95``.

    The two radii may have any one unit.
    """
    tails = np.linspace(20, 1.2, 4000)
    ratios = King.from_r68(1.0, tails).quantile(0.95)
    return np.interp(np.divide(r95, r68), ratios, tails)
