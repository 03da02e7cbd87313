import numpy as np
import pytest

from gammapy_scanclust import ScanClustWarning
from gammapy_scanclust.instruments.shared.good_time import joint_livetime, live_fraction


def test_only_a_deficit_of_livetime_against_the_gtis_earns_a_warning():
    with pytest.warns(ScanClustWarning, match="the GTIs times DEADC give 900.0 s"):
        assert live_fraction({"DEADC": 0.9, "LIVETIME": 850.0}, "the file", 1000.0) == 0.9
    for livetime in 860.0, 2000.0:
        assert live_fraction({"DEADC": 0.9, "LIVETIME": livetime}, "the file", 1000.0) == 0.9


def test_chip_zero_has_its_own_live_fraction():
    header = {"LIVETIME": 900.0, "ONTIME": 1000.0, "LIVTIME0": 400.0, "ONTIME0": 800.0}
    assert live_fraction(header, "the file", 1000.0) == 0.9
    assert live_fraction(header, "the file", 1000.0, chip=0) == 0.5


def test_a_second_counts_by_the_share_of_the_rate_on_the_live_chips():
    gtis = [(np.array([0.0]), np.array([stop])) for stop in (100.0, 50.0)]
    # The chips have 3 and 1 events in a live second.
    livetime = joint_livetime(gtis, [1.0, 0.8], np.array([300, 40]))
    assert livetime.amount == pytest.approx([50 * (0.75 + 0.8 * 0.25), 50 * 0.75])
