"""A survey of a catalogue's own sources, and what it prints and draws."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from gammapy.modeling.models import PowerLawSpectralModel

from gammapy_scanclust import ScanClustWarning, UnbinnedLightCurveEstimator, run_survey
from gammapy_scanclust.survey import settings
from gammapy_scanclust.survey.comparison import first_difference
from gammapy_scanclust.survey.overview import plot_overview
from gammapy_scanclust.tree.cluster_tree import data_of
from tests.helpers import CRAB, POSITION, run_cli
from tests.survey.inputs import NORTH, estimator, survey

CATALOG = Table(
    {
        "name": ["G1", "G1 halo", "G2", "far"],
        "ra": [343.52, 343.5, NORTH.ra.deg, 343.49],
        "dec": [16.15, 16.15, NORTH.dec.deg, 5.0],
        "ASSOC1": ["$\\blazar$", "", "", ""],
        "RA_Counterpart": [POSITION.ra.deg, np.nan, np.nan, np.nan],
        "DEC_Counterpart": [POSITION.dec.deg, np.nan, np.nan, np.nan],
        "PL_Index": [2.5] * 4,
        "PL_Flux_Density": [1e-10, 1e-12, 1e-11, 1e-11],
        "Pivot_Energy": [1e3] * 4,
    }
)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return survey(
        tmp_path_factory.mktemp("all"), sources=None, estimator=estimator(catalog=CATALOG)
    )


def test_each_place_within_the_data_is_searched_once_and_its_flares_are_printed(result):
    assert result.sources["name"].tolist() == ["$\\blazar$", "G2"]
    assert result.sources["ra"][0] == POSITION.ra.deg
    (line,) = (line.split() for line in str(result).splitlines() if "blazar" in line)
    assert float(line[4]) == pytest.approx(result.flares["time_peak"].mjd[0], abs=1e-5)
    assert f"{result.flares['sigma_survey'][0]:.1f}" in line
    assert "Note: the spectrum does not bear" in str(result)


def test_a_given_spectrum_does_not_resume_a_survey_with_the_catalogues(result):
    other = estimator(catalog=CATALOG, spectral_model=PowerLawSpectralModel(index=2))
    with pytest.raises(ValueError, match=r"other settings \(catalog\)"):
        survey(result.folder, sources=None, estimator=other)


def test_observations_and_cut_files_cover_their_circles(data, hess, tmp_path):
    places = CRAB.directional_offset_by(180 * u.deg, [0, 1, 4] * u.deg)
    listed = UnbinnedLightCurveEstimator(None, catalog=dict(zip("abc", places, strict=True)))
    found = run_survey(hess.obs(23523), None, tmp_path / "a", listed, n_sim=0, progress=False)
    assert found.sources["name"].tolist() == ["a", "b"]
    (tmp_path / "c.csv").write_text("name,ra,dec\nblazar,350.88,-3.28\nbeyond,347.51,0\n")
    files = data.glob("lat/ecliptic_9yr/*.fits")
    options = "--exposure", "field", "--n-sim", 0, "-o", tmp_path / "b"
    out = run_cli("survey", *files, *options, "--catalog", tmp_path / "c.csv").out
    assert "Searched 1 of 1 sources" in out and "\nblazar " in out


def test_sources_need_a_list_or_a_catalogue_that_reaches_the_data(tmp_path):
    with pytest.raises(ValueError, match="give sources, or an estimator with a catalog"):
        survey(tmp_path, sources=None)
    with pytest.raises(ValueError, match="none of the catalogue's 1 sources lies within"):
        survey(tmp_path, sources=None, estimator=estimator(catalog=CATALOG[3:]))
    with pytest.warns(ScanClustWarning, match="position and name are not used"):
        survey(tmp_path, estimator=estimator(name="one"))


@pytest.mark.parametrize("spread", [0, 0.2, 8, 90])
def test_the_map_fits_its_sources_and_a_name_is_not_read_as_maths(result, spread):
    sources = result.sources.copy()
    sources["ra"], sources["dec"] = 359.9, [-spread / 2, spread / 2]
    figure = plot_overview(result.flares, sources)
    figure.canvas.draw()  # As mathematics, the name would be an error.
    sky = figure.axes[0]
    assert max(spread, 0.5) < np.ptp(sky.get_ylim()) <= max(1.5 * spread, 1.01)
    assert sky.viewLim.contains(*sky.collections[0].get_offsets()[0]) and sky.xaxis_inverted()
    assert sky.get_title("left") == "0.1 to 100 GeV"


def test_an_earlier_releases_trees_do_not_serve_a_setting_that_they_lack(tmp_path, monkeypatch):
    survey(tmp_path)
    monkeypatch.setattr(settings, "__version__", "99.0")
    with pytest.raises(ValueError, match="differs in its systematic_error"):
        survey(tmp_path, estimator=estimator(systematic_error=0.1))


def test_trees_with_the_same_clusters_disagree_if_their_fluxes_or_weights_do(result):
    stored, fresh = (data_of(result.tree("G2")) for _ in range(2))
    assert first_difference(stored, fresh) is None
    fresh.table["flux"] *= 1.01
    assert first_difference(stored, fresh) == "fluxes"
    for tree, weight in ((stored, 0.5), (fresh, 0.6)):
        tree.events["weight"] = np.full(tree.events["time"].size, weight)
    assert first_difference(stored, fresh) == "weights"
