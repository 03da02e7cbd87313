"""Each catalogue in each form, with LAT and H.E.S.S. data. Gammapy's classes give the truth."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from gammapy.modeling.models import LogParabolaSpectralModel

from gammapy_scanclust import LATData, ScanClustWarning, UnbinnedLightCurveEstimator
from gammapy_scanclust.instruments.registry import as_instrument
from gammapy_scanclust.selection.catalogs.catalog import as_catalog
from tests.helpers import CRAB
from tests.io.catalogs.files import KINDS, forms_of


@pytest.fixture(scope="module")
def instruments(data, caldb, hess):
    day = data / "lat/crab_day"
    return {
        "LAT": LATData.read(day / "ft1.fits.gz", day / "ft2.fits.gz", caldb, progress=False),
        "HESS": as_instrument(hess.get_observations([23523])),
    }


@pytest.fixture(scope="module", params=KINDS)
def catalogue(request, tmp_path_factory, data):
    kind = KINDS[request.param]
    forms = forms_of(kind, tmp_path_factory.mktemp("catalogue"), data)
    return kind, forms, {name: as_catalog(form) for name, form in forms.items()}


def true_models(forms, row):
    """Gammapy's models of a source, from the lowest energies up."""
    if "Gammapy" not in forms:  # It has no class for 4LAC, which states the flux above 1 GeV.
        source = forms["QTable"][row]
        assert source["SpectrumType"].strip() == "LogParabola"
        model = LogParabolaSpectralModel(
            reference=source["Pivot_Energy"], alpha=source["LP_Index"], beta=source["LP_beta"]
        )
        flux = model.integral(1 * u.GeV, 100 * u.GeV).to_value("cm-2 s-1")
        model.amplitude.value *= float(source["Flux1000"].value / flux)
        return [model]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        source = forms["Gammapy"][row]
        if forms["Gammapy"].tag != "1LHAASO":
            return [source.spectral_model()]
        models = [source.spectral_model(detector) for detector in ("WCDA", "KM2A")]
    return [model for model in models if model.amplitude.value > 0]


def run(position, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScanClustWarning)
        return UnbinnedLightCurveEstimator(position, **options).run(data)


def test_every_spectrum_is_gammapys_and_the_extended_source_is_known(catalogue):
    kind, forms, read = catalogue
    for row in range(len(forms["Table"])):
        models = true_models(forms, row)
        for form, catalog in read.items():
            for spectrum, model in zip(catalog.spectra[row], models, strict=True):
                energy = spectrum.energy_range[0] * np.array([1, 3, 10, 30]) * u.MeV
                assert u.allclose(spectrum.model()(energy), model(energy), rtol=2e-3), form
    for catalog in read.values():
        assert catalog.is_extended.sum() == kind.has_extended and not catalog.faults


@pytest.mark.parametrize("instrument", ["LAT", "HESS"])
def test_every_form_gives_the_flux_of_the_right_spectrum(catalogue, instruments, instrument):
    kind, forms, read = catalogue
    data, holds = instruments[instrument], kind.instrument == instrument
    trees = {form: run(kind.typed_name, data, catalog=catalog) for form, catalog in read.items()}
    first = trees["file"]
    position = UnbinnedLightCurveEstimator.from_tree(first).position
    assert position.separation(CRAB).deg < 0.012
    model = true_models(forms, read["file"].sources.names.index(kind.own_name))[0]
    right = run(position, data, spectral_model=model if holds else None)
    for form, tree in trees.items():
        assert tree.table["counts"][0] == right.table["counts"][0], form
        assert tree.table["flux"][0] == pytest.approx(right.table["flux"][0], rel=1e-3), form
        assert tree.meta["notes"] == first.meta["notes"], form
        for own, other in zip(tree.meta["neighbours"], first.meta["neighbours"], strict=True):
            assert own[0] == other[0], form
            assert (own[3] or []) == pytest.approx(other[3] or [], rel=1e-3), form
    said = f"spectrum is that of {kind.own_name}" if holds else "and is not used for"
    assert any(said in note for note in first.meta["notes"])
    assert {neighbour[3] is not None for neighbour in first.meta["neighbours"]} == {holds}
