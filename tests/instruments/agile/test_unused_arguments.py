"""An argument of AGILE's reader changes the flux, or else is named."""

import astropy.units as u
import numpy as np
import pytest

from gammapy_scanclust import AGILEData, ScanClustWarning
from gammapy_scanclust import UnbinnedLightCurveEstimator as Estimator
from tests.helpers import POSITION
from tests.instruments.agile import toy


@pytest.fixture
def files(tmp_path):
    """An ``.ap.ph`` file of four photons from POSITION, and its exposure."""
    lon, lat = POSITION.galactic.l.deg, POSITION.galactic.b.deg
    rows = [[toy.T0 + 15 + 30 * k, lon, lat, 500, 10, 100, 0, 0] for k in range(4)]
    np.savetxt(tmp_path / "x.ap.ph", rows)
    return tmp_path / "x.ap.ph", toy.write_ap(tmp_path)


@pytest.mark.filterwarnings("ignore::gammapy_scanclust.ScanClustWarning")
@pytest.mark.parametrize(("edges", "bears"), [(None, False), ([0.3, 10] * u.GeV, True)])
def test_the_area_changes_the_flux_or_else_is_named(files, tmp_path, edges, bears):
    without, with_area = (
        Estimator(None, edges).run(AGILEData.read(*files, aeff=aeff))
        for aeff in (None, toy.write_sar(tmp_path))
    )
    assert (with_area.table["flux"][0] != without.table["flux"][0]) == bears
    assert ("aeff and the spectrum do not bear" in str(with_area.meta["notes"])) != bears
    assert "aeff and" not in str(without.meta["notes"])


@pytest.mark.parametrize(
    "cut",
    [
        {"theta_max": 50 * u.deg},
        {"earth_angle_min": 85 * u.deg},
        {"bad_phases": [1]},
        {"status": "GL"},
    ],
)
def test_a_cut_for_evt_files_is_named_with_extracted_photons(files, tmp_path, cut):
    with pytest.warns(ScanClustWarning, match=f"{next(iter(cut))} has no effect"):
        AGILEData.read(*files, **cut)
    assert not AGILEData.read(toy.write_evt(tmp_path / "evt.fits"), files[1], **cut).notes


def test_theta_max_still_bears_on_the_response(files, tmp_path):
    assert not AGILEData.read(*files, aeff=toy.write_sar(tmp_path), theta_max=30 * u.deg).notes
