import astropy.units as u
import pytest
from regions import CircleSkyRegion

from gammapy_scanclust import Exposure, ScanClustWarning
from gammapy_scanclust import UnbinnedLightCurveEstimator as Estimator
from gammapy_scanclust.simulation import Source, lat_r68, simulate_events
from tests.helpers import FLUX, POSITION, START

OTHER = POSITION.directional_offset_by(90 * u.deg, 2 * u.deg)
EXPOSURE = Exposure(START, START + 30 * u.day, 1e10 * u.Unit("cm2 s"))


@pytest.fixture(scope="module")
def flux_with():
    sources = [Source(POSITION, 1e-7 * FLUX), Source(OTHER, 1e-6 * FLUX)]
    events = simulate_events(EXPOSURE, sources, 1e-5 * FLUX / u.sr, seed=2)

    def flux_with(**settings):
        tree = Estimator(POSITION, weights=True, **settings).run(events, EXPOSURE, lat_r68)
        return tree.table["flux"][0]

    return flux_with


def test_an_excluded_neighbour_stays_out_of_a_weighted_flux(flux_with):
    assert flux_with() > 1.5e-7
    assert flux_with(exclusion=CircleSkyRegion(OTHER, 1 * u.deg)) == pytest.approx(1e-7, rel=0.15)


def test_a_region_whose_source_is_fitted_already_adds_no_second_one(flux_with):
    region = CircleSkyRegion(OTHER, 1 * u.deg)
    assert flux_with(exclusion=[region, region]) == flux_with(exclusion=region)


def test_a_region_around_the_source_itself_is_named(flux_with):
    with pytest.warns(ScanClustWarning, match="holds the source"):
        assert flux_with(exclusion=CircleSkyRegion(POSITION, 1 * u.deg)) == flux_with()
