"""Each setting of the estimator, beside each other one, changes the result or is reported."""

import warnings
from itertools import permutations

import astropy.units as u
import numpy as np
import pytest
from gammapy.data import GTI
from gammapy.modeling.models import PowerLawSpectralModel
from regions import CircleSkyRegion, PointSkyRegion, Regions

from gammapy_scanclust import Exposure, LATData, ScanClustWarning, UnbinnedLightCurveEstimator, scan
from gammapy_scanclust.instruments.registry import as_instrument, read_files
from gammapy_scanclust.simulation import Source, lat_r68, simulate_events
from tests.helpers import CM2S, CRAB, FLUX, START, run_cli

EXPOSURE = Exposure(START, START + 10 * u.day, 1e9 * CM2S)


@pytest.fixture(scope="module")
def simulated():
    return simulate_events(EXPOSURE, Source(CRAB, 5e-7 * FLUX), 2e-5 * FLUX / u.sr, seed=1)


@pytest.fixture(scope="module", params=["flux", "rate", "LAT", "H.E.S.S.", "MAGIC"])
def instrument(request, simulated):
    """Data, and the radius of a fixed aperture in them."""
    if request.param in ("flux", "rate"):
        exposure = EXPOSURE if request.param == "flux" else GTI.create(0 * u.s, 10 * u.day, START)
        return as_instrument(simulated, exposure, lat_r68), 2 * u.deg
    data = request.getfixturevalue("data")
    if request.param == "LAT":
        files = (data / f"lat/crab_day/ft{n}.fits.gz" for n in (1, 2))
        return LATData.read(*files, data / "lat/caldb", progress=False), 2 * u.deg
    if request.param == "H.E.S.S.":
        return as_instrument(request.getfixturevalue("hess").obs(23523)), 0.15 * u.deg
    return read_files(min(data.glob("gammapy-data/magic/rad_max/data/2013*")), {}), 0.15 * u.deg


def outcome(data, position=CRAB, background=None, **settings):
    """The numbers of the whole period, and the notes; or None if the settings are refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScanClustWarning)
        try:
            estimator = UnbinnedLightCurveEstimator(position, **settings)
            tree = estimator.run(data, background=background)
        except ValueError:
            return None
    names = [n for n in tree.table.colnames if n.endswith(("counts", "exposure", "flux", "rate"))]
    return np.array([tree.table[name][0] for name in names], float), set(tree.meta["notes"])


def test_a_setting_changes_the_result_or_else_is_reported(instrument):
    data, radius = instrument
    other = CRAB.directional_offset_by(60 * u.deg, max(1.5 * radius, 0.6 * u.deg))
    settings = {
        "containment": (0.5, "containment is not used"),
        "spectral_model": (PowerLawSpectralModel(index=3), "spectrum does not bear"),
        "exclusion": (CircleSkyRegion(other, max(radius / 2, 0.5 * u.deg)), "exclusion is not"),
    }
    region = CircleSkyRegion(CRAB, radius)
    for beside in ({}, {"region": region}, {"background": False}, {"position": None}):
        if (plain := outcome(data, **beside)) is None:
            continue
        for name, (value, report) in settings.items():
            numbers, notes = outcome(data, **beside, **{name: value})
            is_same = np.allclose(numbers, plain[0], rtol=1e-7, atol=0, equal_nan=True)
            assert is_same == any(report in note for note in notes), (name, list(beside))


def test_a_psf_or_a_catalogue_with_no_position_is_reported(simulated):
    estimator = UnbinnedLightCurveEstimator(None, catalog={"Crab": CRAB})
    with pytest.warns(ScanClustWarning) as caught:
        estimator.run(simulated, EXPOSURE, lat_r68)
    said = " ".join(str(warning.message) for warning in caught)
    assert "psf is not used" in said and "the catalogue is not used" in said


@pytest.mark.parametrize("shape", ["circle(84,22.2,0.3)", "box(84,22.2,0.5,0.6,10)"])
def test_a_shape_with_a_minus_is_left_out_as_one_without_is(hess, shape):
    def flux(exclusion):
        tree = UnbinnedLightCurveEstimator(CRAB, exclusion=exclusion).run(hess.obs(23523))
        return tree.table["net_flux"][0]

    plain, minus = (Regions.parse(f"fk5\n{sign}{shape}", format="ds9") for sign in ("", "-"))
    assert flux(minus) == flux(plain) != flux(None)
    assert not minus[0].meta["include"]
    with pytest.warns(match=r"minus \(include=False\) and without"), pytest.warns(match="no area"):
        assert flux([*plain, *minus, PointSkyRegion(CRAB)]) == flux(plain)
    with pytest.raises(ValueError, match="region has a minus"):
        UnbinnedLightCurveEstimator(CRAB, region=minus[0])


def test_each_argument_of_scan_bears_on_the_result_beside_each_other():
    rng = np.random.default_rng(2)
    flares = rng.normal(400, 5, 900), rng.uniform(800, 830, 45), rng.normal(150, 4, 40)
    x = np.concatenate([rng.uniform(0, 1000, 400), *flares])
    arguments = {"start": -500, "stop": 1500, "n_sigma": 30, "n_tol": 1, "steps_per_decade": 1}
    arguments |= {"resolution": 2.0, "weights": rng.uniform(0.2, 1, x.size), "deep": True}

    def clusters(*names):
        tree = scan(x, **{name: arguments[name] for name in names})
        return tree.table["x_min", "x_max", "counts", "sigma"].as_array().tobytes()

    alone = {name: clusters(name) for name in arguments}
    # At 30 sigma one flare is left, which a deep search cannot add to.
    for first, second in set(permutations(arguments, 2)) - {("n_sigma", "deep")}:
        assert clusters(first, second) != alone[first], (first, second)


def test_the_command_takes_exclusion_regions_for_the_lats_weights(data, caldb, tmp_path):
    (tmp_path / "e.reg").write_text("fk5\n-circle(84.9,23.5,0.5)\n")
    day = data / "lat/crab_day"
    run = ["run", day / "ft1.fits.gz", "--spacecraft", day / "ft2.fits.gz", "--caldb", caldb]
    run += ["--position", "83.63 22.01", "--exclude", tmp_path / "e.reg", "-o", tmp_path / "t.fits"]
    assert "only with --weights" in run_cli(*run, status=1).err
    assert "not used" not in run_cli(*run, "--weights").err
