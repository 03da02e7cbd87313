"""A spectral form that may not be the catalogue's preferred one is named, with the reason."""

import astropy.units as u
import pytest
from astropy.table import Table

from gammapy_scanclust import UnbinnedLightCurveEstimator
from gammapy_scanclust.io.catalogs.reading import read_entries
from tests.helpers import POSITION, event_list, flaring_times, flat_exposure

LIKE_4FGL = {"Pivot_Energy": 1e3, "PL_Flux_Density": 1e-11, "PL_Index": 2.5}
LIKE_4FGL |= {"LP_Flux_Density": 1e-11, "LP_Index": 2.0, "LP_beta": 0.2}
LIKE_3FGL = {"Pivot_Energy": 1e3, "Flux_Density": 1e-11, "Spectral_Index": 2.5, "Flux1000": 1e-8}
LIKE_HGPS = {"Index_Spec_PL": 2.5, "Energy_Spec_PL_Pivot": 1.0, "Flux_Spec_PL_Diff_Pivot": 1e-12}
LIKE_2PC = {"PLEC1_Photon_Index": 1.5, "PLEC1_Cutoff": 3e3, "PLEC1_Scale": 1e3}
LIKE_3PC = {"PLEC_IndexS_b23": -2.0, "Pivot_Energy_b23": 1e3, "PLEC_Exp_Index_b23": 0.67}
LIKE_3PC |= {"PLEC_ExpfactorS_b23": 0.5}


def catalogue(columns):
    return Table([{"name": "A", "ra": POSITION.ra.deg, "dec": POSITION.dec.deg} | columns])


def notes_with(columns):
    estimator = UnbinnedLightCurveEstimator("A", [0.3, 30] * u.GeV, catalog=catalogue(columns))
    events, exposure = event_list(flaring_times()), flat_exposure([0, 1000])
    return "\n".join(estimator.run(events, exposure, lambda energy: 1 * u.deg).meta["notes"])


@pytest.mark.parametrize(
    ("preference", "reason"),
    [
        ({}, "it has no SpectrumType to say which form it prefers"),
        ({"SpectrumType": " "}, "it has no SpectrumType to say which form it prefers"),
        ({"SpectrumType": "PLSuperExpCutoff"}, "it lacks the parameters of the PLSuperExpCutoff"),
    ],
)
def test_the_notes_name_the_form_that_was_taken_and_why(preference, reason):
    assert f"LogParabola of A is taken, since {reason}" in notes_with(LIKE_4FGL | preference)


def test_the_preferred_form_needs_no_such_note():
    assert "is taken, since" not in notes_with(LIKE_4FGL | {"SpectrumType": "PowerLaw"})


def test_forms_that_share_their_columns_are_not_guessed():
    assert "can be used (it has no SpectrumType" in notes_with(LIKE_3FGL)


@pytest.mark.parametrize(
    ("columns", "lacking"),
    [(LIKE_HGPS, "Spectral_Model"), (LIKE_2PC, "TS_Cutoff"), (LIKE_3PC, "free cut-off")],
)
def test_each_catalogue_names_what_it_lacks(columns, lacking):
    ((spectrum,),) = read_entries(catalogue(columns)).spectra
    assert lacking in spectrum.why_substituted
