"""The unbinned likelihood of flares on a steady level.

For photons whose chance of being the source's is w at unit flux,

    log L = sum of log(1 - w + w F(t)) - integral of F over the exposure.

F is computed at some knots, and is linear between them. The sum and the integral then hold for
the very same function, so no fit can gain by hiding flux between the points of a quadrature.

The parameters are the square root of the steady level, and for each flare its peak time and the
logarithms of its height, rise time and decay time.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import kernel

N_PARAMETERS = 4
PEAK, HEIGHT, RISE, DECAY = range(N_PARAMETERS)
# A flare is taken as zero beyond this many rise or decay times from its peak, where it has
# fallen to about 1e-11 of its height.
REACH = 25.0
# One logarithm serves the product of so many photons' terms.
TERMS_IN_PRODUCT = 8


class Sampling(NamedTuple):
    """The data of one fit.

    Each of the times ``knots`` stands for an ``exposure``, in counts for a unit flux. Each photon
    lies the share ``along`` of the way from the knot ``before`` it to the next, and has the
    ``weight`` w.
    """

    knots: np.ndarray
    exposure: np.ndarray
    before: np.ndarray
    along: np.ndarray
    weight: np.ndarray


@kernel
def flux_and_slopes(
    parameters: np.ndarray, is_pulse: bool, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The flux at each sorted time, and a row of its derivatives by each parameter.

    With y the time since the peak, p = rise / (rise + decay) and q = 1 - p, a flare of unit height
    is 1 / (p exp(-y / rise) + q exp(y / decay)). A pulse, eq. 9 of Pacciani (2018), is
    (1 - p exp(-y / rise)) exp(-y / decay) / q.
    """
    flux, slopes = np.empty(time.size), np.zeros((parameters.size, time.size))
    for k in range(time.size):
        flux[k] = parameters[0] ** 2
        slopes[0, k] = 2 * parameters[0]
    for first in range(1, parameters.size, N_PARAMETERS):
        peak, height = parameters[first + PEAK], math.exp(parameters[first + HEIGHT])
        rise, decay = math.exp(parameters[first + RISE]), math.exp(parameters[first + DECAY])
        p, q = rise / (rise + decay), decay / (rise + decay)
        start = peak + rise * (math.log(p) if is_pulse else math.log(p) - REACH)
        stop = peak + decay * (REACH - math.log(q))
        for k in range(np.searchsorted(time, start), np.searchsorted(time, stop)):
            # The time since the peak, in rise times and in decay times.
            in_rises, in_decays = (time[k] - peak) / rise, (time[k] - peak) / decay
            rising = p * math.exp(-in_rises)
            if is_pulse:
                falling = height * math.exp(-in_decays) / q
                value = max(1.0 - rising, 0.0) * falling
                slopes[first + PEAK, k] = value / decay - falling * rising / rise
                slopes[first + RISE, k] = p * value - falling * rising * (q + in_rises)
                slopes[first + DECAY, k] = (in_decays - p) * value + falling * rising * q
            else:
                falling = q * math.exp(in_decays)
                value = height / (rising + falling)
                factor = value / (rising + falling)
                skew = q * rising - p * falling
                slopes[first + PEAK, k] = factor * (falling / decay - rising / rise)
                slopes[first + RISE, k] = -factor * (skew + rising * in_rises)
                slopes[first + DECAY, k] = factor * (skew + falling * in_decays)
            flux[k] += value
            slopes[first + HEIGHT, k] = value
    return flux, slopes


@kernel
def cost_and_slope(flux: np.ndarray, data: Sampling) -> tuple[float, np.ndarray]:
    """Minus log L for this ``flux`` at the knots, and its derivative by each of them."""
    cost = 0.0
    product = 1.0
    slope = data.exposure.copy()
    for i in range(flux.size):
        cost += flux[i] * data.exposure[i]
    for i in range(data.weight.size):
        along, weight = data.along[i], data.weight[i]
        # Unsigned indices spare numba the test for negative ones.
        before = np.uint64(data.before[i])
        after = before + np.uint64(1)
        term = 1.0 - weight + weight * (flux[before] + along * (flux[after] - flux[before]))
        pull = weight / term
        slope[before] -= pull * (1.0 - along)
        slope[after] -= pull * along
        product *= term
        if i % TERMS_IN_PRODUCT == 0:
            cost -= math.log(product)
            product = 1.0
    return cost - math.log(product), slope
