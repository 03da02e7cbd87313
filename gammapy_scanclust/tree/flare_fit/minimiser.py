"""The minimum of a cost by iminuit, and profile-likelihood intervals of any derived quantity.

MINOS serves parameters alone, and needs a minimum that is curved in every direction, which that of
an unresolved rise is not. Here a quantity is pulled towards a value by a penalty. Wherever the
minimum then comes to rest is a point of the quantity's profile (Neale & Miller 1997, Behavior
Genetics 27, 113). Every loop is counted, so it ends.

A *cost* is minus a log likelihood. It and a *quantity* are functions from the parameters to a value
and its gradient. ``curvature`` is about the cost's matrix of second derivatives. A quantity's
*profile* is the least cost for each of its values, and the *sigma* there is the root of twice its
rise above the minimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from iminuit import Minuit

# A function of the parameters that gives a value and its gradient.
Function = Callable[[np.ndarray], tuple[float, np.ndarray]]
# The penalty has this share of the quantity's error as its width.
PULL_WIDTH = 0.2
# A point of the profile is near enough if its sigma misses by less than this share. The rest of
# the way is taken as linear.
NEAR_ENOUGH = 0.06
# A walk tries at most so many points. Until one lies beyond the goal, each is between so many times
# as far out as the last.
MOST_POINTS = 10
LEAST_GROWTH = 1.1
MOST_GROWTH = 4
# A profile that is still too low at this share of the way to the quantity's limit has no bound.
AT_THE_LIMIT = 0.98
# A cost that is lower by this much is another minimum, and not the rounding of the same.
BETTER = 0.02


class Point(NamedTuple):
    """Parameters and their cost."""

    parameters: np.ndarray
    cost: float


class _ScaledCost:
    """A cost in coordinates that are zero at ``start``, and in which ``curvature`` is 1.

    ``best`` is the lowest point at which it was evaluated. Minuit asks for the value and the
    gradient apart, so both are kept for the last point.
    """

    def __init__(self, cost: Function, start: np.ndarray, curvature: np.ndarray) -> None:
        self.cost = cost
        self.start = start
        scale = np.diag(curvature) ** -0.5
        values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
        #: Each column is the change of the parameters for a unit step in one coordinate.
        self.steps = scale[:, None] * vectors / np.sqrt(values.clip(1e-10))
        self.best = Point(start, np.inf)
        self._last_point = b""

    def _evaluate(self, coordinates: np.ndarray) -> None:
        """Work out the value and the gradient, unless they are those of the last point."""
        if coordinates.tobytes() == self._last_point:
            return
        parameters = self.start + self.steps @ coordinates
        self._value, gradient = self.cost(parameters)
        self._gradient = gradient @ self.steps
        self._last_point = coordinates.tobytes()
        if self._value < self.best.cost:
            self.best = Point(parameters, self._value)

    def value(self, coordinates: np.ndarray) -> float:
        """The cost at these scaled coordinates."""
        self._evaluate(coordinates)
        return self._value

    def gradient(self, coordinates: np.ndarray) -> np.ndarray:
        """The derivatives of the cost by the scaled coordinates."""
        self._evaluate(coordinates)
        return self._gradient


def minimise(cost: Function, start: np.ndarray, curvature: np.ndarray) -> Point:
    """The lowest point that MIGRAD meets from ``start``, given about the cost's ``curvature``.

    ``start`` is parameters. The result has the parameters of that point and their cost.
    """
    scaled, ones = _ScaledCost(cost, start, curvature), np.ones(start.size)
    minuit = Minuit(scaled.value, np.zeros(start.size), grad=scaled.gradient, g2=lambda _: ones)
    minuit.errordef = Minuit.LIKELIHOOD
    minuit.strategy = 0  # Its own matrix of errors is not needed.
    minuit.tol = 1.0  # It stops when it expects the cost to fall by under 0.001.
    minuit.migrad(ncall=100 + 10 * start.size, iterate=1)
    return scaled.best


class _Step(NamedTuple):
    """A point of a profile: how far the quantity is from its best value, and the sigma there."""

    distance: float
    sigma: float


def _between(inner: _Step, outer: _Step, goal: float) -> float:
    """The distance, between two points of a profile, at which to expect ``goal`` sigma.

    It is interpolated, but keeps off both points, so that they close in.

    A distance is how far the quantity is from its best value. ``inner`` has less than ``goal``
    sigma, and ``outer`` has more.
    """
    share = np.clip((goal - inner.sigma) / (outer.sigma - inner.sigma), 0.15, 0.85)
    return inner.distance + share * (outer.distance - inner.distance)


class Profiler:
    """Walks from a ``minimum`` along profiles. ``lowest`` is the best point that it has met."""

    def __init__(self, cost: Function, minimum: Point, curvature: np.ndarray) -> None:
        self.cost = cost
        self.minimum = minimum
        self.curvature = curvature
        self.lowest = minimum

    @property
    def found_better(self) -> bool:
        """Whether a walk has led to another, lower minimum."""
        return self.lowest.cost < self.minimum.cost - BETTER

    def _pulled(self, quantity: Function, aim: float, width: float, start: np.ndarray) -> Point:
        """The minimum when a Gaussian penalty of this ``width`` pulls ``quantity`` to ``aim``.

        ``aim`` and ``width`` are in the quantity's unit, and ``start`` is the parameters to start
        from. It returns the parameters at the minimum, and their cost without the penalty.
        """

        def with_penalty(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            cost, gradient = self.cost(parameters)
            value, direction = quantity(parameters)
            miss = (value - aim) / width
            return cost + miss**2 / 2, gradient + miss / width * direction

        direction = quantity(start)[1] / width
        rest = minimise(with_penalty, start, self.curvature + np.outer(direction, direction))
        penalty = ((quantity(rest.parameters)[0] - aim) / width) ** 2 / 2
        point = Point(rest.parameters, rest.cost - penalty)
        if point.cost < self.lowest.cost:
            self.lowest = point
        return point

    def bound(self, quantity: Function, n_sigma: float, limit: float) -> float:
        """The value of ``quantity`` at which its profile reaches ``n_sigma``.

        A negative ``n_sigma`` gives the lower bound. The result is infinite if the profile does
        not get there before the quantity's ``limit``.
        """
        best, direction = quantity(self.minimum.parameters)
        # For a quadratic cost, the parameters would move this way, and this would be the error.
        along = np.linalg.solve(self.curvature, direction)
        error = np.sqrt(direction @ along)
        side, goal = np.sign(n_sigma), abs(n_sigma)
        # Distances are those of the quantity from its best value. This one is to its limit.
        room = side * (limit - best)
        # The goal lies between these two.
        inner, outer = _Step(0.0, 0.0), _Step(np.inf, np.inf)
        distance, start = goal * error, self.minimum.parameters
        for attempt in range(MOST_POINTS):
            if not room > 0 or inner.distance >= AT_THE_LIMIT * room:
                return side * np.inf
            distance = min(distance, room)
            width = PULL_WIDTH * min(error, distance / goal)
            if attempt == 0:
                start = start + side * distance * along / error**2
            # The cost pulls back, so the aim lies beyond the distance that is wanted.
            aim = best + side * (distance + (goal * width) ** 2 / distance)
            point = self._pulled(quantity, aim, width, start)
            step = _Step(
                distance=max(side * (quantity(point.parameters)[0] - best), 1e-3 * distance),
                sigma=np.sqrt(2 * max(point.cost - self.minimum.cost, 0.0)),
            )
            if abs(step.sigma - goal) < NEAR_ENOUGH * goal:
                return float(best + side * step.distance * goal / step.sigma)
            if step.sigma < goal:
                inner, start = step, point.parameters
            else:
                outer = step
                if not inner.distance:
                    start = self.minimum.parameters
            if np.isinf(outer.distance):
                growth = np.clip(goal / max(step.sigma, 1e-3), LEAST_GROWTH, MOST_GROWTH)
                distance = max(step.distance, distance) * growth
            else:
                distance = max(_between(inner, outer, goal), 1e-3 * error)
        return float(best + side * (np.inf if np.isinf(outer.distance) else distance))
