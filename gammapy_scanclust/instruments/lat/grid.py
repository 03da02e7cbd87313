"""A table of CALDB."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...io.fits import extension


@dataclass
class Grid:
    """Values with a row for each bin of energy, and a column for each bin of cos theta.

    ``log_energy`` and ``cos_theta`` are the edges of the bins; the first is log10(E / MeV).
    """

    log_energy: np.ndarray
    cos_theta: np.ndarray
    values: dict[str, np.ndarray]

    @classmethod
    def read(cls, hdus: Any, name: str, path: Path, columns: list[str]) -> "Grid":
        """The ``columns`` of the extension ``name``, in the open file at ``path``."""
        row = extension(hdus, name, path, "a LAT response file", columns).data[0]
        energy = np.append(row["ENERG_LO"], row["ENERG_HI"][-1]).astype(float)
        cos_theta = np.append(row["CTHETA_LO"], row["CTHETA_HI"][-1]).astype(float)
        values = {c: np.array(row[c], float).reshape(cos_theta.size - 1, -1).T for c in columns}
        return cls(np.log10(energy), cos_theta, values)

    @property
    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The middles of the bins of ``log_energy``, and those of ``cos_theta``."""
        return tuple((e[1:] + e[:-1]) / 2 for e in (self.log_energy, self.cos_theta))
