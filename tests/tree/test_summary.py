import astropy.units as u
import numpy as np
import pytest

from gammapy_scanclust import scan
from tests.tree.box import box_tree


def test_the_text_has_the_runs_numbers():
    lines = str(box_tree(background=0.2 / u.s, n_sigma=4)).splitlines()
    assert (
        lines[0]
        == "ClusterTree: 2273 events, 1 cluster, 1 peak at 4 sigma after trials (n_tol = 1)"
    )
    assert lines[7:9] == [
        "MJD 58000.00000 to 58000.01157 (TT), exposure 1e+06 cm2 s, mean flux 0.004546 s-1 cm-2",
        "Energy 0.5 to 2 GeV",
    ]
    assert "Note: with no PSF to go by" in lines[10] and "1e-3 cm-2 s-1" in lines[3]
    flare = [1, 58000.00579, 58000.00347, 58000.0081]
    assert [float(word) for word in lines[5].split()[:4]] == flare


def test_the_sigma_that_is_printed_is_the_flares_and_not_the_peaks(tree):
    plain = scan(tree.exposure.cumulative(tree.events()["time"]).value)
    for shown, column, lines in ((tree, -3, slice(5, 7)), (plain, -1, slice(4, 6))):
        printed = [float(line.split()[column]) for line in str(shown).splitlines()[lines]]
        assert printed == pytest.approx(tree.flares(0)["sigma"], abs=0.5)
        assert min(printed) > 3 * max(shown.peaks["sigma"])


@pytest.mark.parametrize(("counts", "is_searched"), [(1, False), (2, True)])
def test_two_events_are_a_search(counts, is_searched):
    assert ("Nothing could be searched" not in str(scan(range(counts)))) == is_searched


@pytest.mark.parametrize(("peaks", "last"), [(50, "50 "), (52, "... and 2 more peaks")])
def test_at_most_fifty_peaks_are_listed(peaks, last):
    x = np.add.outer(np.arange(peaks), np.arange(20) / 2**14).ravel()
    assert str(scan(x, n_tol=1)).splitlines()[4 + min(peaks - 1, 50)].lstrip().startswith(last)
