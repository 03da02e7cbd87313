"""The flux at which a given share of flares is found, from a few hundred simulated searches.

A *placement* is a time at which a flare may occur. Placements differ in their exposure, and a limit
is set by the few that have little, so simulating flares at random times converges slowly. But
whether a flare is found depends only on its photons, and on the steady events among which they lie.
That dependence is simulated and fitted with a logistic curve. The curve is then averaged over the
placements and over the Poisson noise of the photons, neither of which needs a search.

The flares are simulated at about the flux that is sought, and the curve has a free offset. So its
average is that of the searches, even where the true dependence is not logistic.

*Photons* are the flare's own events, and *steady* events are those expected during it without the
flare. ``is_found(photons, steady)`` simulates and searches one flare. The *curve* is the chance
that this finds it. A *flux* is the flare's alone, in the inverse of the unit of the placements'
exposure, and ``efficiency`` is a share from 0 to 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit, gammaln, log_expit, xlogy

from ..utils.parallel import with_progress

# The constants below steer the simulation. They bear on the scatter of a limit between seeds, and
# not on the value around which it scatters, which the tests compare with closed forms.

# The searches are made in this many rounds, each at the flux that the earlier ones give.
ROUNDS = 8
# The first guess of the curve: its logit rises by this much for each sigma of the flare. A normal
# distribution of unit width has 1.7.
FIRST_SLOPE = 2.0
# The fit may move the offset, the slope and the trend of the curve about this far from their first
# guesses. That keeps them finite when a few searches all end alike.
PRIOR_WIDTHS = np.array([10.0, 3.0, 1.0])
# Flares whose fate seems sure are still simulated, as if their outcome had this standard deviation.
LEAST_DOUBT = 0.05
# A Poisson distribution is summed at these multiples of a step from its mean. The step is one
# photon, or a third of a standard deviation if that is more, so they cover 5 of those on each side.
POISSON_STEPS = np.arange(-15, 16)
# No flare with more photons than this, plus ten times the steady events within it, is sought.
MOST_PHOTONS = 10_000

# Simulates a flare of so many photons among so many expected steady events; True if it is found.
Search = Callable[[int, float], bool]


class Placements(NamedTuple):
    """Equally likely times for a flare of some length.

    ``exposure`` is the number of the flare's photons for a unit flux, and ``steady`` the number of
    steady events that are expected during it.
    """

    exposure: np.ndarray
    steady: np.ndarray


class _Flares(NamedTuple):
    """Flares with so many photons and expected steady events, and the weight of each in a mean."""

    photons: np.ndarray
    steady: np.ndarray
    weight: np.ndarray


def _strength(photons: np.ndarray, steady: np.ndarray) -> np.ndarray:
    """The sigma, before trials, of so many photons above a known number of steady events."""
    return np.sqrt(2 * ((photons + steady) * np.log1p(photons / steady) - photons).clip(0))


class _Curve(NamedTuple):
    """The chance that a flare is found.

    Its logit has three ``coefficients``: an offset, a slope in the flare's `_strength` beyond
    ``typical_strength``, and a trend in the log of its steady events over ``typical_steady``.
    """

    typical_strength: float
    typical_steady: float
    coefficients: np.ndarray

    def terms(self, flares: _Flares) -> np.ndarray:
        """A row for each flare of what the coefficients multiply: 1, its strength, its log steady.

        Its *strength* is its sigma before trials. The last two have their typical values
        subtracted.
        """
        strength = _strength(flares.photons, flares.steady) - self.typical_strength
        log_steady = np.log(flares.steady / self.typical_steady)
        return np.column_stack([np.ones(strength.size), strength, log_steady])

    def chance(self, flares: _Flares) -> np.ndarray:
        """The chance of finding each flare."""
        return expit(self.terms(flares) @ self.coefficients)


def _possible_flares(placements: Placements, flux: float) -> _Flares:
    """Every placement with each number of photons that ``flux`` may give, weighted by its chance.

    The weights add up to the chance that a flare has any photon. Those with none are never found,
    and are left out.

    The result has an entry for each such pair: its photons, its steady events and its weight.
    """
    mean = flux * placements.exposure[:, None]
    step = np.ceil(np.sqrt(mean) / 3).clip(1)
    photons = np.rint(mean) + step * POISSON_STEPS
    counted = photons.clip(0)
    chance = np.exp(xlogy(counted, mean) - mean - gammaln(counted + 1)) * (photons >= 0)
    chance /= chance.sum(axis=1, keepdims=True) * mean.size
    steady = np.broadcast_to(placements.steady[:, None], photons.shape)
    has_photons = photons > 0
    return _Flares(photons[has_photons], steady[has_photons], chance[has_photons])


def _first_curve(is_found: Search, steady: float) -> _Curve | None:
    """A first guess of the curve, from ever brighter flares among ``steady`` expected events.

    Its chance is a half at the first brightness that is found twice in a row. It is None if none
    is.
    """
    photons = 2.0
    while photons < MOST_PHOTONS + 10 * steady:
        if is_found(round(photons), steady) and is_found(round(photons), steady):
            strength = float(_strength(np.array(photons), np.array(steady)))
            return _Curve(
                typical_strength=strength,
                typical_steady=steady,
                coefficients=np.array([0.0, FIRST_SLOPE, 0.0]),
            )
        photons *= 1.4
    return None


def _flux_on_curve(curve: _Curve, placements: Placements, efficiency: float) -> float:
    """The flux at which the curve's mean over all placements is ``efficiency``.

    It is infinite if even a flare of `MOST_PHOTONS`, plus ten times the steady events, falls short.
    """

    def surplus(log_flux: float) -> float:
        flares = _possible_flares(placements, np.exp(log_flux))
        return float(flares.weight @ curve.chance(flares)) - efficiency

    # Under a hundredth of the flares have a photon at the lowest flux.
    lowest = np.log(0.01 / placements.exposure.mean())
    highest = np.log((MOST_PHOTONS + 10 * curve.typical_steady) / placements.exposure.mean())
    if surplus(highest) < 0:
        return np.inf
    return float(np.exp(brentq(surplus, lowest, highest, xtol=1e-3)))


def _flares_to_simulate(
    curve: _Curve, possible: _Flares, number: int, rng: np.random.Generator
) -> _Flares:
    """Draw ``number`` of the ``possible`` flares, favouring those that may or may not be found.

    The weights of the result undo that favour.
    """
    chance = curve.chance(possible)
    doubt = np.sqrt(chance * (1 - chance)).clip(LEAST_DOUBT)
    odds = possible.weight * doubt
    drawn = rng.choice(odds.size, number, p=odds / odds.sum())
    # A flare with even chances has the greatest doubt, 0.5, and gets the weight 1.
    return _Flares(possible.photons[drawn], possible.steady[drawn], weight=0.5 / doubt[drawn])


def _fitted_curve(first: _Curve, flares: _Flares, were_found: np.ndarray) -> _Curve:
    """The likeliest curve for the outcomes of the searches, held near the ``first`` guess.

    ``were_found`` says of each of the simulated ``flares`` whether its search found it, and each
    outcome counts by the flare's weight.
    """
    terms, sign = first.terms(flares), np.where(were_found, 1.0, -1.0)

    def cost(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        logit = sign * (terms @ coefficients)
        pull = (coefficients - first.coefficients) / PRIOR_WIDTHS
        value = pull @ pull / 2 - flares.weight @ log_expit(logit)
        return value, pull / PRIOR_WIDTHS - (flares.weight * sign * expit(-logit)) @ terms

    # A brighter flare is never harder to find, so the slope stays positive.
    bounds = [(None, None), (FIRST_SLOPE / 20, None), (None, None)]
    best = minimize(cost, first.coefficients, jac=True, bounds=bounds)
    return first._replace(coefficients=best.x)


def flux_for_efficiency(
    is_found: Search,
    placements: Placements,
    efficiency: float,
    n_sim: int,
    rng: np.random.Generator,
    progress: bool = False,
) -> float:
    """The flux at which the share ``efficiency`` of flares is found, or infinity if at none.

    Its unit is the inverse of that of the placements' exposure. It takes ``n_sim`` searches, and
    about ten more for a first guess.

    ``progress`` shows a progress bar.
    """
    if np.mean(placements.exposure > 0) <= efficiency:
        return np.inf
    placements = placements._replace(steady=placements.steady.clip(1e-9))
    first = _first_curve(is_found, float(np.median(placements.steady[placements.exposure > 0])))
    if first is None:
        return np.inf
    flux, curve = _flux_on_curve(first, placements, efficiency), first
    rounds: list[_Flares] = []
    were_found: list[bool] = []
    sizes = np.diff(np.linspace(0, n_sim, ROUNDS + 1).astype(int))
    for size in with_progress(sizes, "limit" if progress else ""):
        if np.isinf(flux):
            break
        flares = _flares_to_simulate(curve, _possible_flares(placements, flux), size, rng)
        rounds.append(flares)
        were_found += map(is_found, flares.photons.astype(int), flares.steady)
        so_far = _Flares(*(np.concatenate(field) for field in zip(*rounds, strict=True)))
        curve = _fitted_curve(first, so_far, np.array(were_found))
        flux = _flux_on_curve(curve, placements, efficiency)
    return flux
