"""The fluxes of disjoint intervals, with upper limits for those that are faint."""

from typing import Any

import numpy as np
from astropy.table import Table

from ..columns import DESCRIPTIONS, table_with_descriptions
from ..data import TreeData
from ..photometry.bands import Band, band_columns
from ..photometry.likelihood import LikelihoodPhotometer, likelihood_of
from .slivers import Segments
from .unbinned import counted

# Limits are at this many sigma, and an interval that is less significant is a limit, as in Gammapy.
N_SIGMA_UL = 2.0


def limits_in_band(band: Band, spans: Any, flux: Any, error: Any) -> tuple[Any, np.ndarray]:
    """The upper limit on each ``flux``, and whether that limit is all that should be shown.

    ``spans`` are the starts and stops, and the band's counts between them.
    """
    start, stop, counts = spans
    seen = np.isfinite(flux.value)
    limit, is_limit = np.full(seen.shape, np.nan), np.zeros(seen.shape, bool)
    start, stop, counts, value, error = (
        a[seen] for a in (start, stop, counts, flux.value, error.value)
    )
    likelihood, ts = likelihood_of(band.photometer, band.time).limits(start, stop, N_SIGMA_UL)
    # The likelihood knows only the photons' own noise, and not that of the background or the clock.
    other = error**2 - band.photometer.counting_error(start, stop, counts.clip(1)) ** 2
    best = value.clip(0)
    limit[seen] = best + np.sqrt((likelihood - best) ** 2 + N_SIGMA_UL**2 * other.clip(0))
    is_limit[seen] = (ts < N_SIGMA_UL**2) | (value < N_SIGMA_UL * error)
    return limit * flux.unit, is_limit


def segment_table(tree: TreeData, segments: Segments) -> Table:
    photometer, quantity = tree.photometer, tree.in_time().quantity
    columns = {"counts": segments.counts, **photometer.columns(*segments, segments.counts)}
    name, whole = photometer.net_column, Band(tree.events["time"], photometer)
    columns[f"{name}_ul"], columns["is_ul"] = limits_in_band(
        whole, segments, columns[name], columns[f"{name}_err"]
    )
    if bands := tree.bands:
        counts = [counted(segments[:2], band.time).counts for band in bands]
        columns |= band_columns(bands, segments.start, segments.stop, counts)
        flux, error = columns[f"band_{quantity}"].T, columns[f"band_{quantity}_err"].T
        found = [
            limits_in_band(band, (*segments[:2], counts[k]), flux[k], error[k])
            for k, band in enumerate(bands)
        ]
        columns[f"band_{quantity}_ul"], columns["band_is_ul"] = (
            np.stack(values, axis=1) for values in zip(*found, strict=True)
        )
    return table_with_descriptions(columns, DESCRIPTIONS | photometer.descriptions)


def _ts_of_counts(counts: np.ndarray, background: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Li and Ma's statistic, for the off counts that give this error; Cash's if there is none."""
    from gammapy.stats import CashCountsStatistic, WStatCountsStatistic

    ts = np.array(CashCountsStatistic(counts, background).ts, float)
    # Beyond a million off counts the two agree, and Li and Ma's loses its digits.
    measured = (error > 1e-3 * background) & (background > 0)
    alpha = error[measured] ** 2 / background[measured]
    ts[measured] = WStatCountsStatistic(counts[measured], background[measured] / alpha, alpha).ts
    return ts


def _ts_in_band(band: Band, segments: Segments) -> np.ndarray:
    photometer, timeline = band.photometer, band.photometer.timeline
    seen = timeline.contained(segments.start, segments.stop) > 0
    start, stop, counts = (values[seen] for values in counted(segments[:2], band.time))
    ts = np.full(seen.shape, np.nan)
    if isinstance(photometer, LikelihoodPhotometer):
        ts[seen] = photometer.limits(start, stop, N_SIGMA_UL)[1]
    elif timeline.has_background:
        background, error = timeline.background(start, stop), timeline.background_err(start, stop)
        # With no background at all, one photon would have an infinite likelihood ratio.
        ts[seen] = np.where(background > 0, _ts_of_counts(counts, background, error), counts)
    else:
        ts[seen] = counts  # The square of the flux over its error.
    return ts


def detection_ts(tree: TreeData, segments: Segments) -> np.ndarray:
    """The test statistic of each segment's flux against zero, with a column for each band."""
    bands = tree.bands or [Band(tree.events["time"], tree.photometer)]
    return np.stack([_ts_in_band(band, segments) for band in bands], axis=1)
