"""Peak flux and FWHM of a flare that is taken to be a triangle (Pacciani 2018, section 8).

On a triangle of height P and FWHM F, the densest interval of length l has the mean flux
P (1 - l / 4F). So the flux at l = 1.5 F is 5/7 of that at l = 0.5 F, which gives F, and then P.
Those lengths see the body of the flare, and little of the exact form of its top or wings.
"""

import math
from functools import lru_cache

import numpy as np

from .jit import kernel

# The lengths of the two intervals, in units of the FWHM.
SHORT = 0.5
LONG = 1.5
# The windows have at least this many events, and each has this many times those of the last.
SMALLEST_WINDOW = 4
SIZE_STEP = 1.1
# So many widths are tried, evenly in their logarithm. The solution is interpolated between two.
N_WIDTHS = 300


@lru_cache(maxsize=4096)
def window_sizes(n_events: int) -> np.ndarray:
    """The numbers of events in the windows that are tried, up to all ``n_events``."""
    steps = int(np.log(n_events / SMALLEST_WINDOW) / np.log(SIZE_STEP)) + 2
    return np.unique(np.rint(np.geomspace(SMALLEST_WINDOW, n_events, steps)).astype(np.int64))


@kernel
def densest_windows(x: np.ndarray, total: np.ndarray, centre: int, sizes: np.ndarray) -> np.ndarray:
    """The first event of the densest window of each size that holds the event ``centre``.

    ``x`` has the sorted places of the events, and ``total`` the summed weight before each event.
    """
    firsts = np.zeros(sizes.size, np.int64)
    for s in range(sizes.size):
        size = sizes[s]
        least_spacing = np.inf
        for i in range(max(centre - size + 1, 0), min(centre, x.size - size) + 1):
            spacing = (x[i + size - 1] - x[i]) / (total[i + size] - total[i])
            if spacing < least_spacing:
                least_spacing = spacing
                firsts[s] = i
    return firsts


@kernel
def _row_before(length: np.ndarray, at: float, row: int) -> int:
    """The last row, from ``row`` on and but for the very last, whose length is at most ``at``."""
    while row < length.size - 2 and length[row + 1] <= at:
        row += 1
    return row


@kernel
def _flux_at(length: np.ndarray, fluence: np.ndarray, at: float, row: int) -> float:
    """The mean flux of a window of the length ``at``, which is no shorter than that of ``row``."""
    row = _row_before(length, at, row)
    # Counts, not flux, are smooth in the length where the windows are far apart.
    along = min((at - length[row]) / max(length[row + 1] - length[row], 1e-300), 1.0)
    return (fluence[row] + along * (fluence[row + 1] - fluence[row])) / at


@kernel
def height_and_width(length: np.ndarray, fluence: np.ndarray, lowest: float) -> tuple[float, float]:
    """The height and the FWHM of the triangle whose windows of each ``length`` have this fluence.

    The FWHM has the unit of the rising lengths, and the height that of fluence over length. Both
    are 0 if no triangle that is higher than ``lowest`` fits.
    """
    if length.size < 3 or length[0] / SHORT >= length[-1] / LONG:
        return 0.0, 0.0
    fwhm = length[0] / SHORT
    growth = (length[-1] / LONG / fwhm) ** (1 / (N_WIDTHS - 1))
    best_fwhm = best_strength = last_surplus = 0.0
    # A literal 0 would compile the two kernels above a second time.
    short_row = long_row = first_row = np.int64(0)
    for _ in range(N_WIDTHS):
        short_row = _row_before(length, SHORT * fwhm, short_row)
        long_row = _row_before(length, LONG * fwhm, long_row)
        short = _flux_at(length, fluence, SHORT * fwhm, short_row)
        long = _flux_at(length, fluence, LONG * fwhm, long_row)
        # This is positive while the long window is too bright for a triangle of this width.
        surplus = long * (1 - SHORT / 4) - short * (1 - LONG / 4)
        if last_surplus > 0 >= surplus and short / (1 - SHORT / 4) > max(lowest, 0.0):
            # Noise gives further solutions. Take the one at which the flare stands out most.
            last_fwhm = fwhm / growth
            strength = _flux_at(length, fluence, last_fwhm, first_row) * math.sqrt(last_fwhm)
            if not best_fwhm or strength > best_strength:
                best_strength = strength
                best_fwhm = last_fwhm + (fwhm - last_fwhm) * last_surplus / (last_surplus - surplus)
        last_surplus = surplus
        fwhm *= growth
    if not best_fwhm:
        return 0.0, 0.0
    return _flux_at(length, fluence, SHORT * best_fwhm, first_row) / (1 - SHORT / 4), best_fwhm
