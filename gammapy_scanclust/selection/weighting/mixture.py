"""The steady field: a source, its neighbours, and a smooth background in each band.

Within a band's circle the background is exp(slope y + curvature y^2), where y runs from -1 to 1
along Galactic latitude. That is the direction in which the diffuse emission changes.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

# The source's counts in a band may differ from its spectral model by about this much, in log.
SPECTRAL_SCATTER = 0.3
# Stands for a band with no background event, whose true mean is not zero.
LEAST_BACKGROUND = 0.5
# Heights across a circle, and the share of its area that each stands for (Gauss-Chebyshev).
_ANGLES = np.pi * np.arange(1, 13) / 13
_POWERS, _AREAS = np.cos(_ANGLES) ** [[1], [2]], 2 / 13 * np.sin(_ANGLES) ** 2


class Cells(NamedTuple):
    """Groups of photons that are alike, each with its ``band``, ``counts`` and ``heights``.

    ``heights`` has the mean of y and of y^2 as columns. ``source`` and ``neighbours`` are densities
    over the mean density in the band's circle. Those of the neighbours, a column each, are also
    multiplied by their predicted counts.
    """

    band: np.ndarray
    counts: np.ndarray
    heights: np.ndarray
    source: np.ndarray
    neighbours: np.ndarray


class Priors(NamedTuple):
    """What is known before the fit.

    For each band, ``shares`` is the share of the source's photons in its circle, and ``unevenness``
    the likely size of the background's slope and curvature. For each neighbour, ``predicted`` is
    its counts in all circles, and ``trust`` the number of photons that this prediction is worth.
    """

    shares: np.ndarray
    unevenness: np.ndarray
    predicted: np.ndarray
    trust: np.ndarray


class Mixture(NamedTuple):
    """The parameters. All but the source's counts and the background's shape are logarithms."""

    source: np.ndarray
    spectrum: np.ndarray
    background: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    neighbours: np.ndarray

    def _shapes(self) -> np.ndarray:
        return _AREAS * np.exp(np.column_stack([self.slope, self.curvature]) @ _POWERS)

    def background_at(self, band: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """The background's counts in each circle, were it everywhere as at these ``heights``."""
        level = self.background - np.log(self._shapes().sum(axis=1))
        return np.exp(
            level[band] + heights[:, 0] * self.slope[band] + heights[:, 1] * self.curvature[band]
        )

    def shape_slopes(self, band: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """The derivatives of the log of `background_at`, by the slope and by the curvature."""
        shapes = self._shapes()
        return heights.T - (_POWERS @ shapes.T / shapes.sum(axis=1))[:, band]


def _cost(fit: Mixture, cells: Cells, priors: Priors) -> tuple[float, Mixture]:
    """Minus the log of the likelihood times the priors, and its gradient."""
    band, (shares, unevenness, predicted, trust) = cells.band, priors
    own, scales = np.exp(fit.spectrum) * shares, np.exp(fit.neighbours)
    background = fit.background_at(band, cells.heights)
    mean = fit.source * own[band] * cells.source + background + cells.neighbours @ scales
    value = fit.source[0] * own.sum() + np.exp(fit.background).sum() - cells.counts @ np.log(mean)
    value += (predicted + trust) @ scales - trust @ fit.neighbours
    value += (
        np.sum(
            (fit.spectrum / SPECTRAL_SCATTER) ** 2
            + (fit.slope**2 + fit.curvature**2) / unevenness**2
        )
        / 2
    )

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(band, cells.counts / mean * values, shares.size)

    by_band = own * (1 - summed(cells.source))
    slope, curvature = (summed(background * s) for s in fit.shape_slopes(band, cells.heights))
    return value, Mixture(
        by_band.sum(keepdims=True),
        fit.source * by_band + fit.spectrum / SPECTRAL_SCATTER**2,
        np.exp(fit.background) - summed(background),
        fit.slope / unevenness**2 - slope,
        fit.curvature / unevenness**2 - curvature,
        scales * (predicted + trust - (cells.counts / mean) @ cells.neighbours) - trust,
    )


def _first_guess(cells: Cells, priors: Priors) -> tuple[Mixture, Mixture]:
    """A few steps of expectation-maximisation, and about the information on each parameter."""
    band, counts, (shares, unevenness, predicted, trust) = cells.band, cells.counts, priors
    density, zeros = cells.source * shares[band], np.zeros(shares.size)
    source, scales = 0.1 * counts.sum() + 1, np.ones(predicted.size)
    background = np.bincount(band, counts, shares.size).clip(LEAST_BACKGROUND)
    for _ in range(20):
        ratio = counts / (source * density + background[band] + cells.neighbours @ scales)
        source = max(source * (ratio @ density) / shares.sum(), 0.1)
        background = (background * np.bincount(band, ratio, shares.size)).clip(LEAST_BACKGROUND)
        scales = (scales * (ratio @ cells.neighbours) + trust) / (predicted + trust)
    guess = Mixture(np.array([source]), zeros, np.log(background), zeros, zeros, np.log(scales))
    return guess, Mixture(
        np.array([np.sum((ratio * density) ** 2 / counts) + 1e-4 / source]),
        source * shares + SPECTRAL_SCATTER**-2,
        background,
        background / 4 + unevenness**-2,
        background / 16 + unevenness**-2,
        scales * (predicted + trust) + 0.1,
    )


def fit_mixture(cells: Cells, priors: Priors) -> Mixture:
    """The most probable parameters. They are bounded and the steps are counted, so it ends."""
    guess, information = _first_guess(cells, priors)
    steps, cuts = np.concatenate(information) ** -0.5, np.cumsum([part.size for part in guess])[:-1]

    def cost(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _cost(Mixture(*np.split(scaled * steps, cuts)), cells, priors)
        return value, np.concatenate(gradient) * steps

    most = 10 * cells.counts.sum() + 10
    limits = [(0, most / priors.shares.sum()), (-10, 10), np.log([LEAST_BACKGROUND, most])]
    bounds = np.repeat([*limits, (-10, 10), (-10, 10), (-20, 20)], [p.size for p in guess], axis=0)
    options = {"maxiter": 300, "gtol": 0.01, "ftol": 1e-14}
    start, bounds = np.concatenate(guess) / steps, bounds / steps[:, None]
    best = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return Mixture(*np.split(best.x * steps, cuts))


def background_rel_err(fit: Mixture, cells: Cells, priors: Priors) -> float:
    """The error of one common background level that blurs the flux as all the parameters do."""
    band, n_bands = cells.band, priors.shares.size
    shares, scales = np.exp(fit.spectrum) * priors.shares, np.exp(fit.neighbours)
    own, background = cells.source * shares[band], fit.background_at(band, cells.heights)
    others = background + cells.neighbours @ scales
    weight = cells.counts / (fit.source * own + others) ** 2
    # The derivatives of each cell's mean: by the parameters of its band, and by the shared ones.
    local = np.column_stack(
        [fit.source * own, background, *background * fit.shape_slopes(band, cells.heights)]
    )
    common = np.column_stack([own, cells.neighbours * scales])
    size = common.shape[1]
    unevenness = priors.unevenness**-2
    known = np.column_stack(
        [np.full(n_bands, SPECTRAL_SCATTER**-2), np.ones(n_bands), unevenness, unevenness]
    )
    information = np.diag(np.concatenate([[0.0], priors.trust, known.ravel()]))
    for number, rows in enumerate(
        np.split(np.arange(band.size), np.searchsorted(band, np.arange(1, n_bands)))
    ):
        slopes, index = (
            np.hstack([common[rows], local[rows]]),
            np.r_[:size, size + 4 * number + np.arange(4)],
        )
        information[np.ix_(index, index)] += slopes.T @ (weight[rows, None] * slopes)
    if not (alone := information[0, 0]) > 0:
        return 0.0
    # The flux is the sum over the bands, so it also changes with the spectrum.
    gradient = np.zeros(len(information))
    gradient[0], gradient[size::4] = 1.0, fit.source * shares / shares.sum()
    information[0, 0] *= 1 + 1e-9
    variance = gradient @ np.linalg.solve(information, gradient)
    return float(np.sqrt(max(variance - 1 / alone, 0.0)) / ((weight * own) @ others / alone))
