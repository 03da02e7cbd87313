"""Simulated photons as plain arrays."""

from typing import NamedTuple

import numpy as np


class Photons(NamedTuple):
    """Photons with their times in seconds, energies in MeV and ICRS directions in degrees."""

    time: np.ndarray
    energy: np.ndarray
    ra: np.ndarray
    dec: np.ndarray
