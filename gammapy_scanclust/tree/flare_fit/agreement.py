"""Where a fit contradicts what the rest of its row rests on: the pyramid, and the spectrum.

The *pyramid* is the triangle that gives the flare table its FWHM. A *group* is flares that overlap
and are fitted together. An *index* is a photon index, and the *assumed* one is that of the spectrum
with which the exposure, and so each flux, was computed.
"""

import numpy as np

from ...core.flare_likelihood import DECAY, RISE
from ...exposure.spectral_response import INDICES
from ..data import TreeData, once
from ..flare_table.stretches import flare_edges
from .groups import Group, fit_groups
from .profiles import PROFILES
from .window import flare_parameters

DEFAULT_PROFILE = PROFILES["exponential"]
# Two widths differ if one is this many times the other. The bias of either for a smooth flare of
# another shape is under 30 %.
WIDTH_FACTOR = 2.0
# A fitted index rejects the assumed one if it is off by so many errors, and by this much. For the
# LAT above 100 MeV, that much moves a flux by about a tenth.
INDEX_SIGMA = 3.0
LEAST_INDEX_CHANGE = 0.2
# The assumed index is sought in these steps, which is how finely it is shown.
INDEX_STEP = 0.01


@once
def default_groups(tree: TreeData) -> list[Group]:
    """Every group with its best fit of the exponential profile. Flares and fits both need it.

    The groups are in time order. Each has its ``layout``, which says which flares and what time it
    covers; its ``window``, which has the likelihood; and its ``best`` parameters.
    """
    return fit_groups(tree, DEFAULT_PROFILE)


def default_widths(tree: TreeData) -> np.ndarray:
    """The FWHM in seconds of each flare's best fit of the exponential profile, in time order."""
    flares = [flare_parameters(group.best.parameters) for group in default_groups(tree)]
    # Each flare has a row of parameters, with the logs of its rise and decay time in seconds.
    time_scales = np.exp(np.concatenate(flares)[:, [RISE, DECAY]])
    return np.array([DEFAULT_PROFILE.half_widths(rise, decay).sum() for rise, decay in time_scales])


def widths_differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Whether either width is over `WIDTH_FACTOR` times the other. False where one is NaN."""
    return np.maximum(one / other, other / one) > WIDTH_FACTOR


def assumed_indices(tree: TreeData) -> np.ndarray:
    """For each flare, the index that a fit would find if the run's spectral model were true.

    It is NaN where the fluxes do not depend on that model.
    """
    response, (start, stop) = tree.response, flare_edges(tree)
    has_fluxes = tree.in_time().quantity == "flux" and tree.record.knows_area
    if response is None or not start.size or not has_fluxes:
        return np.full(start.size, np.nan)
    # The response changes from run to run, so each flare has an exposure in each of those parts.
    edges = np.concatenate([[-np.inf], response.start[1:], [np.inf]])
    edges = edges.clip(start[:, None], stop[:, None])
    exposure = tree.in_time().contained(edges[:, :-1], edges[:, 1:])
    indices = np.arange(INDICES[0], INDICES[-1], INDEX_STEP)
    likelihoods = []
    for index in indices:
        # These and ``response.model`` have a row for each run, and a column for each energy bin.
        counts = response.power_law(index)
        log_shares = np.log(counts / counts.sum(axis=1, keepdims=True))
        likelihoods.append(exposure @ np.sum(response.model * log_shares, axis=1))
    return indices[np.argmax(likelihoods, axis=0)].round(2)


def rejects(index: np.ndarray, error: np.ndarray, assumed: np.ndarray) -> np.ndarray:
    """Whether each fitted index rules out the assumed one. False where any is NaN.

    It must be off by over `INDEX_SIGMA` times its ``error``, and by over `LEAST_INDEX_CHANGE`.
    """
    return np.abs(index - assumed) > np.maximum(INDEX_SIGMA * error, LEAST_INDEX_CHANGE)
