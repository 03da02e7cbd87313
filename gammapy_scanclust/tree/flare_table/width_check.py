"""Whether the photons bear a pyramid's width out, to better than a factor of 3.

A pyramid is fitted to the densest intervals, so a chance excess on a slow rise has one too. Then
the flux does not fall beside it. And a flare that is made of several gets the width of them all,
although its highest part is far narrower. The constants were chosen on the tuning families of
``benchmarks/widths.py``, to keep the most rows with under 1 % of them wrong there.
"""

from typing import NamedTuple

import numpy as np

from ..data import TreeData
from ..light_curve import quiet_level
from ..stretches import Stretch, weights_in
from .pyramid import Pyramid

FACTOR = 3.0
# If the flare were `FACTOR` times as wide, its flanks would have this share of the height within
# one FWHM: 0.73 for a triangle, and 0.71 for an exponential. They must be lower by so many errors.
FLANK_SHARE, FLANK_SIGMA = 0.7, 2.0
# A window is tried at so many places.
PLACES = 7
# A flare lasts for between so many of its own widths. Any other pyramid is of something else.
LEAST_WIDTHS, MOST_WIDTHS = 0.6, 15.0
# A spike is under half as long as the FWHM, and this many times as high as the pyramid.
SPIKE_HEIGHT = 1.3
# Its squared sigma must exceed this times the log of the number of its lengths in half a FWHM.
SPIKE_TRIALS = 3.0
# Spikes are sought with so many spacings between photons, and then with ever more by this factor.
LEAST_SPACINGS, SIZE_STEP = 11, 1.5


class _Windows(NamedTuple):
    """Intervals of one length, with their height above the quiet level, and their exposure."""

    start: np.ndarray
    stop: np.ndarray
    counts: np.ndarray
    height: np.ndarray
    exposure: np.ndarray


def _slid(tree: TreeData, length: float, start: float, stop: float) -> _Windows:
    """Windows from one that begins at ``start`` to one that ends at ``stop``, if observed."""
    timeline, time = tree.in_time(), tree.events["time"]
    begin = np.linspace(start, stop - length, PLACES)
    begin = begin.clip(timeline.start, max(timeline.stop - length, timeline.start))
    exposure = timeline.contained(begin, begin + length)
    begin, exposure = begin[exposure > 0], exposure[exposure > 0]
    end = begin + length
    counts = time.searchsorted(end) - time.searchsorted(begin)
    height = tree.photometer.net_flux(begin, end, counts) - quiet_level(tree)
    return _Windows(begin, end, counts, height, exposure)


def _clock_noise(
    tree: TreeData, start: np.ndarray, stop: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """The factor by which an exposure that counts field events raises the variance of a flux."""
    photometer = tree.photometer
    return 1 + photometer.clock_variance(start, stop) * photometer.effective_counts(
        start, stop, counts
    )


def _core_and_wide(tree: TreeData, pyramid: Pyramid) -> tuple[_Windows, _Windows]:
    """The highest window of one FWHM, and those of `FACTOR` times that length which hold it."""
    tried = _slid(tree, pyramid.fwhm, pyramid.start, pyramid.stop)
    core = _Windows(*(values[[np.argmax(tried.height)]] for values in tried))
    length = FACTOR * pyramid.fwhm
    return core, _slid(tree, length, core.stop[0] - length, core.start[0] + length)


def flanks_fall(tree: TreeData, pyramid: Pyramid) -> bool:
    """Whether the flux beside the pyramid is too low for a flare of `FACTOR` times its width."""
    core, wide = _core_and_wide(tree, pyramid)
    flank_exposure = wide.exposure - core.exposure
    if np.any(flank_exposure <= 0):
        return False
    flank_height = (wide.height * wide.exposure - core.height * core.exposure) / flank_exposure
    core_error = tree.photometer.counting_error(core.start, core.stop, core.counts.clip(1))
    core_error *= np.sqrt(_clock_noise(tree, core.start, core.stop, core.counts))
    error = core_error * np.sqrt(FLANK_SHARE**2 + core.exposure / flank_exposure)
    return bool(np.all(FLANK_SHARE * core.height - flank_height > FLANK_SIGMA * error))


def fits_the_flare(pyramid: Pyramid, flare: Stretch) -> bool:
    """Whether the pyramid's width and the flare's duration can belong to one feature."""
    return LEAST_WIDTHS < flare.duration / pyramid.fwhm < MOST_WIDTHS


def _densest(tree: TreeData, flare: Stretch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The start, the stop and the number of spacings of the flare's densest run of each size."""
    time, total = tree.events["time"][flare.events], weights_in(tree, flare.events).cumsum()
    x = tree.in_time().domain.at(time)
    sizes, firsts, size = [], [], LEAST_SPACINGS
    while size < time.size:
        firsts.append(np.argmin((x[size:] - x[:-size]) / (total[size:] - total[:-size])))
        sizes.append(size)
        size = int(size * SIZE_STEP)
    first, spacings = np.array(firsts, int), np.array(sizes, int)
    return time[first], time[first + spacings], spacings


def has_spike(tree: TreeData, pyramid: Pyramid, flare: Stretch) -> bool:
    """Whether a short part of the flare rises above the pyramid's top by more than chance."""
    timeline, photometer = tree.in_time(), tree.photometer
    start, stop, spacings = _densest(tree, flare)
    # Events that share a tick or a bin of the exposure are spread in a way that is not known.
    shortest = FACTOR * max(tree.meta["tick"], timeline.resolution)
    is_short = (stop - start > shortest) & (stop - start < pyramid.fwhm / 2)
    is_short &= timeline.contained(start, stop) > 0
    if not is_short.any():
        return False
    start, stop, spacings = start[is_short], stop[is_short], spacings[is_short]
    error = photometer.counting_error(start, stop, spacings)
    height = photometer.net_flux(start, stop, spacings) - quiet_level(tree)
    # The root of a Poisson count has an error of a half.
    counts = photometer.effective_counts(start, stop, spacings)
    expected = counts - (height - pyramid.height) / error * np.sqrt(counts)
    sigma = 2 * (np.sqrt(counts) - np.sqrt(expected.clip(0)))
    sigma /= np.sqrt(_clock_noise(tree, start, stop, spacings))
    by_chance = SPIKE_TRIALS * np.log(pyramid.fwhm / 2 / (stop - start))
    return bool(np.any((height > SPIKE_HEIGHT * pyramid.height) & (sigma**2 > by_chance)))


def checked_times(tree: TreeData, pyramid: Pyramid) -> np.ndarray:
    """The times, besides those of events, at which these checks read the exposure."""
    tried = _slid(tree, pyramid.fwhm, pyramid.start, pyramid.stop)
    wide = _core_and_wide(tree, pyramid)[1]
    return np.concatenate([tried.start, tried.stop, wide.start, wide.stop])
