import numpy as np
import pytest

from gammapy_scanclust.tree.flare_fit.agreement import rejects, widths_differ


def test_widths_differ_by_a_factor_of_two_either_way():
    widths = np.array([4.9, 5.1, 19.9, 20.1, np.nan])
    assert widths_differ(widths, np.full(5, 10.0)).tolist() == [True, False, False, True, False]


@pytest.mark.parametrize(
    ("index", "error", "is_rejected"),
    [
        (2.31, 0.1, True),
        (1.69, 0.1, True),
        (2.29, 0.1, False),
        (2.19, 0.01, False),
        (np.nan, 0.1, False),
    ],
)
def test_an_index_must_be_off_both_significantly_and_by_enough_to_matter(index, error, is_rejected):
    assert rejects(index, error, 2.0) == is_rejected
