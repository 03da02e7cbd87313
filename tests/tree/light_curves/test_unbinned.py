import numpy as np
import pytest

from gammapy_scanclust import UnbinnedLightCurveEstimator as Estimator
from tests.helpers import event_list, flat_exposure, seconds
from tests.tree.box import SETTINGS, TIMES, box_tree


@pytest.mark.parametrize(("start", "quiet"), [(60, 239 / 240), (80, (219 + 374) / 520)])
def test_the_quiet_level_is_that_of_the_faintest_quarter_of_the_exposure(start, quiet):
    """From 80 s on, the time before the flare is less than a quarter."""
    time = TIMES[(start <= TIMES) & (start + 1 != TIMES)]
    tree = Estimator(None, **SETTINGS).run(event_list(time), flat_exposure([start, 1000]))
    assert tree.flares(0).meta["quiet_flux"] * 500 == pytest.approx(quiet)


def test_a_gti_that_a_long_gap_cuts_ends_half_a_spacing_beyond_its_photons():
    whole, cut = box_tree().to_gti(), box_tree(gap=(480, 520)).to_gti()
    assert [*seconds(whole.time_start), *seconds(whole.time_stop)] == pytest.approx([300, 700])
    assert seconds(cut.time_start) == pytest.approx([299.875, 520])
    assert seconds(cut.time_stop) == pytest.approx([480, 700.125])


def test_an_edge_moves_at_most_half_way_to_the_next_photon():
    time = np.concatenate([np.arange(1, 300), np.linspace(300, 700, 1601), np.arange(701, 1000)])
    # Just before the flare the area is so small that half a spacing of exposure lasts 12 s.
    exposure = flat_exposure([0, 299, 299, 300, 300, 1000], np.array([1000, 10, 1000]))
    tree = Estimator(None, **SETTINGS).run(event_list(time[time != 299]), exposure)
    assert seconds(tree.to_time_series()["time_min"]) == pytest.approx([0, 299, 700.125])
