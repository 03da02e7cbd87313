"""The background in sums of weights, against the same background in counts."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest

from gammapy_scanclust.instruments.dl3.data import ObservationsData
from gammapy_scanclust.selection.selection import Selection
from tests.helpers import POSITION
from tests.instruments.dl3.toy import observation


def test_one_weight_for_all_events_scales_the_background_and_its_error_alike():
    runs = [observation(), observation(start=2000, obs_id=2)]
    for run, weight in zip(runs, (0.25, 0.5), strict=True):
        run.events.table["CHANCE"] = weight
    data = ObservationsData(runs, psf=lambda energy: 0.1 * u.deg)
    selection = replace(Selection.checked(POSITION, [1, 10] * u.TeV), weights="CHANCE")
    timeline = data.select(selection).timeline
    weight = np.where(timeline.exposure.start < 1500, 0.25, 0.5)
    counts, sums = timeline.amounts, timeline.amounts.in_weights
    assert sums.background.amount == pytest.approx(weight * counts.background.amount)
    assert sums.background_err.amount == pytest.approx(weight * counts.background_err.amount)
