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
def tree_with():
    sources = [Source(POSITION, 1e-7 * FLUX), Source(OTHER, 1e-6 * FLUX)]
    events = simulate_events(EXPOSURE, sources, 1e-5 * FLUX / u.sr, seed=2)

    def tree_with(**settings):
        return Estimator(POSITION, weights=True, **settings).run(events, EXPOSURE, lat_r68)

    return tree_with


@pytest.fixture(scope="module")
def flux_with(tree_with):
    return lambda **settings: tree_with(**settings).table["flux"][0]


def test_an_excluded_neighbour_stays_out_of_a_weighted_flux(flux_with):
    assert flux_with() > 1.5e-7
    assert flux_with(exclusion=CircleSkyRegion(OTHER, 1 * u.deg)) == pytest.approx(1e-7, rel=0.15)


def test_a_region_whose_source_is_fitted_already_adds_no_second_one(flux_with):
    region = CircleSkyRegion(OTHER, 1 * u.deg)
    assert flux_with(exclusion=[region, region]) == flux_with(exclusion=region)


def test_a_region_around_the_source_itself_is_named(flux_with):
    with pytest.warns(ScanClustWarning, match="holds the source"):
        assert flux_with(exclusion=CircleSkyRegion(POSITION, 1 * u.deg)) == flux_with()


@pytest.mark.parametrize("distance", [60, 120] * u.deg)
def test_a_region_too_far_to_bear_on_the_fit_is_reported_as_unused(tree_with, distance):
    far = CircleSkyRegion(POSITION.directional_offset_by(0 * u.deg, distance), 1 * u.deg)
    near = CircleSkyRegion(OTHER, 1 * u.deg)
    with pytest.warns(ScanClustWarning, match=f"do not use .*, {distance.value:g} deg away"):
        tree = tree_with(exclusion=[far, near])
    assert sum("as a point source" in note for note in tree.meta["notes"]) == 1
    assert tree.table["flux"][0] == pytest.approx(tree_with(exclusion=near).table["flux"][0], 1e-4)
