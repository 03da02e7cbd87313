"""Whether the photons bear a pyramid's width out, to better than a factor of 3.

A pyramid is fitted to the densest intervals, so a chance excess on a slow rise has one too. Then
the flux does not fall beside it. And a flare that is made of several gets the width of them all,
although its highest part is far narrower. Such a spike often has too few photons to be significant.
It is to be expected where the flux varies around the flare too, so there it must be ruled out.

The constants were chosen on the tuning seeds of ``benchmarks/widths.py``, to keep the most rows
with under 1 % of them wrong there.
"""

from typing import NamedTuple

import numpy as np

from ..data import TreeData
from ..light_curves.unbinned import quiet_level
from .pyramid import Pyramid
from .stretches import Stretch, effective_counts, weights_in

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
# A part that is this high needs no significance if it is broad: if it has so many photons, or this
# share of the flare's. It must also last for the last share of the FWHM, since a bright flare has
# so many shorter parts that chance raises one of them that far.
BROAD_HEIGHT, BROAD_PHOTONS, BROAD_SHARE, BROAD_LENGTH = 1.35, 60, 0.15, 0.01
# A spike is ruled out if each part that lasts for this share of the FWHM or more is, by so many
# errors, below this multiple of the pyramid's height.
TOP_LENGTH, TOP_SIGMA, TOP_HEIGHT = 0.15, 2.0, 1.25
# The surroundings lie between so many FWHM from the middle of the pyramid, on each side. They are
# read in windows that are `FACTOR` times shorter than the FWHM.
NEAREST, FARTHEST = 1.5, 6.5
# They are quiet if their rms about the quiet level, less the noise, is under this share of the
# flare's height within one FWHM.
QUIET_RMS = 0.1
# Spikes are sought with so many spacings between photons, and then with ever more by this factor.
LEAST_SPACINGS, SIZE_STEP = 11, 1.5


class _Windows(NamedTuple):
    """Intervals, with their height above the quiet level, and their exposure."""

    start: np.ndarray
    stop: np.ndarray
    counts: np.ndarray
    height: np.ndarray
    exposure: np.ndarray


class _Parts(NamedTuple):
    """The densest parts of a flare, with lengths in FWHM and heights as shares of the pyramid's."""

    length: np.ndarray
    height: np.ndarray
    error: np.ndarray
    photons: np.ndarray
    clock_noise: np.ndarray


def _observed(tree: TreeData, start: np.ndarray, stop: np.ndarray) -> _Windows:
    """Those of the intervals that have any exposure."""
    time, exposure = tree.events["time"], tree.in_time().contained(start, stop)
    start, stop, exposure = (values[exposure > 0] for values in (start, stop, exposure))
    counts = time.searchsorted(stop) - time.searchsorted(start)
    height = tree.photometer.net_flux(start, stop, counts) - quiet_level(tree)
    return _Windows(start, stop, counts, height, exposure)


def _slid(tree: TreeData, length: float, start: float, stop: float) -> _Windows:
    """Windows from one that begins at ``start`` to one that ends at ``stop``, if observed."""
    timeline = tree.in_time()
    begin = np.linspace(start, stop - length, PLACES)
    begin = begin.clip(timeline.start, max(timeline.stop - length, timeline.start))
    return _observed(tree, begin, begin + length)


def _clock_noise(
    tree: TreeData, start: np.ndarray, stop: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """The factor by which an exposure that counts field events raises the variance of a flux."""
    photometer = tree.photometer
    return 1 + photometer.field_count_variance(start, stop) * photometer.effective_counts(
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


def _short_parts(tree: TreeData, pyramid: Pyramid, flare: Stretch) -> _Parts:
    """The flare's densest runs of photons that last for under half of the FWHM."""
    timeline, photometer = tree.in_time(), tree.photometer
    start, stop, spacings = _densest(tree, flare)
    # Events that share a tick or a bin of the exposure are spread in a way that is not known.
    shortest = FACTOR * max(tree.record.tick, timeline.resolution)
    is_short = (stop - start > shortest) & (stop - start < pyramid.fwhm / 2)
    is_short &= timeline.contained(start, stop) > 0
    if not is_short.any():
        return _Parts(*np.empty((len(_Parts._fields), 0)))
    runs = start[is_short], stop[is_short], spacings[is_short]
    error = photometer.counting_error(*runs)
    return _Parts(
        length=(stop - start)[is_short] / pyramid.fwhm,
        height=(photometer.net_flux(*runs) - quiet_level(tree)) / pyramid.height,
        error=error / pyramid.height,
        photons=photometer.effective_counts(*runs),
        clock_noise=_clock_noise(tree, *runs),
    )


def has_spike(tree: TreeData, pyramid: Pyramid, flare: Stretch) -> bool:
    """Whether a short part that is significant, or broad, rises well above the pyramid's top."""
    parts = _short_parts(tree, pyramid, flare)
    # The root of a Poisson count has an error of a half.
    expected = parts.photons - (parts.height - 1) / parts.error * np.sqrt(parts.photons)
    sigma = 2 * (np.sqrt(parts.photons) - np.sqrt(expected.clip(0))) / np.sqrt(parts.clock_noise)
    is_significant = sigma**2 > SPIKE_TRIALS * np.log(0.5 / parts.length)
    if np.any(is_significant & (parts.height > SPIKE_HEIGHT)):
        return True
    least_photons = min(BROAD_PHOTONS, BROAD_SHARE * effective_counts(tree, flare))
    is_broad = (parts.photons >= least_photons) & (parts.length > BROAD_LENGTH)
    return bool(np.any(is_broad & (parts.height > BROAD_HEIGHT)))


def rules_out_a_spike(tree: TreeData, pyramid: Pyramid, flare: Stretch) -> bool:
    """Whether the flare has the photons to show that no narrow peak rises above the pyramid."""
    parts = _short_parts(tree, pyramid, flare)
    upper_limit = parts.height + TOP_SIGMA * parts.error * np.sqrt(parts.clock_noise)
    upper_limit = upper_limit[parts.length > TOP_LENGTH]
    return bool(upper_limit.size > 0 and upper_limit.max() < TOP_HEIGHT)


def _surroundings(tree: TreeData, pyramid: Pyramid) -> tuple[np.ndarray, np.ndarray]:
    """The start and the stop of the windows on both sides of the pyramid, within the period."""
    timeline, middle = tree.in_time(), (pyramid.start + pyramid.stop) / 2
    n_windows = round(FACTOR * (FARTHEST - NEAREST))
    distances = pyramid.fwhm * np.linspace(NEAREST, FARTHEST, n_windows + 1)
    edges = np.array([middle - distances[::-1], middle + distances])
    edges = edges.clip(timeline.start, timeline.stop)
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()


def stands_in_quiet(tree: TreeData, pyramid: Pyramid) -> bool:
    """Whether the flux around the flare was observed, and keeps to the quiet level."""
    around = _observed(tree, *_surroundings(tree, pyramid))
    if not around.start.size:
        return False
    windows = around.start, around.stop, around.counts
    noise = tree.photometer.counting_error(*windows) ** 2 * _clock_noise(tree, *windows)
    # The error of a squared flux is inverse to the exposure.
    mean_square = np.average(around.height**2 - noise, weights=around.exposure**2)
    core = _core_and_wide(tree, pyramid)[0]
    return bool(mean_square < (QUIET_RMS * core.height[0]) ** 2)


def checked_times(tree: TreeData, pyramid: Pyramid) -> np.ndarray:
    """The times, besides those of events, at which these checks read the exposure."""
    tried = _slid(tree, pyramid.fwhm, pyramid.start, pyramid.stop)
    wide = _core_and_wide(tree, pyramid)[1]
    around = _surroundings(tree, pyramid)
    return np.concatenate([tried.start, tried.stop, wide.start, wide.stop, *around])
