import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from gammapy_scanclust import run_survey
from gammapy_scanclust.simulation import lat_r68
from gammapy_scanclust.survey.overview import plot_overview
from tests.helpers import POSITION, ROOT, run_cli


def test_the_overview_has_every_source_and_every_flare(events, exposure, tmp_path):
    sources = {"quiet": POSITION.directional_offset_by(0, 6 * u.deg), "loud": POSITION}
    sources["far"] = SkyCoord(120, -60, unit="deg")
    options = {"exposure": exposure, "psf": lat_r68, "n_sim": 0, "progress": False}
    with pytest.warns(match="1 of 3 sources failed"):
        result = run_survey(events, sources, tmp_path, **options)
    sky, times, _ = result.plot().axes
    assert sky.get_legend_handles_labels()[1] == ["No flare (1)", "Not searched (1)", "Flaring (1)"]
    assert sky.collections[0].get_offsets()[0].tolist() == pytest.approx(
        np.radians([-163.49, 16.15])
    )
    assert [label.get_text() for label in times.get_yticklabels()] == ["loud"]
    assert (
        times.collections[1].get_offsets()[:, 0].tolist() == result.flares["time_peak"].mjd.tolist()
    )
    assert "overview.png" in run_cli("plot", tmp_path).out
    (flat,) = plot_overview(result.flares[:0], result.sources[:2]).axes
    assert np.ptp(flat.lines[0].get_ydata()) == pytest.approx(6, abs=0.01)


def test_the_first_releases_folder_can_be_drawn(tmp_path):
    run_cli("plot", ROOT / "tests/files/survey_0.1.0", "-o", tmp_path / "overview.png")
    assert (tmp_path / "overview.png").stat().st_size > 10_000
