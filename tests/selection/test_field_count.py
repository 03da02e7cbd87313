import numpy as np
import pytest

from benchmarks import field_centring, selection_constants
from gammapy_scanclust.instruments.extraction.field_exposure import _effective_number_inside
from gammapy_scanclust.instruments.lat.irfs import BuiltInPSF
from gammapy_scanclust.selection.aperture import Aperture
from gammapy_scanclust.selection.field_count import LEAST_CENTRED, choose_field_count
from gammapy_scanclust.selection.king import King

SOURCE = field_centring.SOURCE


def amounts_and_offsets(from_edge_deg):
    case = field_centring.Case(from_edge_deg, n_source=100, n_field=5000, gradient=0.0)
    photons = field_centring.simulate_field(case, np.random.default_rng(0))
    count = choose_field_count(photons, SOURCE, 12.0, case.n_source, King.from_r68())
    return count.amounts, SOURCE.project(photons["ra"][count.rows], photons["dec"][count.rows])


def test_the_amounts_centre_the_field_and_have_the_variance_of_a_count():
    amounts, offset = amounts_and_offsets(from_edge_deg=7.0)
    assert np.hypot(*offset.mean(axis=0)) > 2
    assert np.hypot(*np.average(offset, axis=0, weights=amounts)) < 0.15
    assert amounts @ amounts == pytest.approx(amounts.sum())


def test_at_the_edge_centring_stops_at_the_least_effective_share():
    amounts, _ = amounts_and_offsets(from_edge_deg=1.0)
    assert 0.3 <= amounts.mean() < 0.36


@pytest.mark.slow
def test_centring_removes_the_false_alarms_of_a_steep_gradient():
    case = field_centring.Case(4.0, n_source=1000, n_field=10_000, gradient=0.03)
    centred, uncentred = field_centring.study(case, 120, (LEAST_CENTRED, 1.0)).alarms
    assert centred < 1.2 and uncentred > 10


@pytest.mark.parametrize(("energy", "tail"), [(100.0, 2.43), (1000.0, 1.93)])
def test_the_wings_are_those_of_the_psf_at_the_energy_of_the_photons_inside(energy, tail):
    aperture = Aperture(SOURCE, {"": BuiltInPSF("ALL")}, 0.68, (100.0, 1e5))
    photons = {"energy": np.array([energy, 1e5, 1e5]), "inside": np.array([True, False, False])}
    shape = aperture.psf_shape(photons)
    assert shape.tail == pytest.approx(tail, abs=0.01)
    assert shape.share_within(1.0) == pytest.approx(0.68)


def test_each_convention_that_the_study_varies_exists_and_can_move_a_flux():
    for module, names in selection_constants.OF_WEIGHTS.items():
        assert all(hasattr(module, name) for name in names)
    assert all(
        hasattr(selection_constants.field_count, n) for n in selection_constants.OF_FIELD_COUNT
    )
    measure = selection_constants.mean_flux
    usual = np.array([measure(0)])
    assert (
        0 < selection_constants.changes(selection_constants.weights, "RINGS", measure, usual) < 0.3
    )


def test_a_flares_wings_push_the_field_out_to_where_they_add_3_percent():
    case = field_centring.Case(12.0, n_source=0, n_field=8000, gradient=0.0)
    photons = field_centring.simulate_field(case, np.random.default_rng(1))
    # A flare puts 60 photons in the aperture, within the time of 8 of the farther half's events.
    rows = np.insert(np.arange(photons["time"].size), 4000, np.full(60, photons["inside"].argmax()))
    photons = {name: values[rows] for name, values in photons.items()}
    psf = King.from_r68(tail=4.0)
    count = choose_field_count(photons, SOURCE, 12.0, photons["inside"].sum(), psf)
    inner_r68 = photons["separation"][count.rows].min() / field_centring.R68_DEG
    of_source, of_field = 60 / 0.8 * psf.share_beyond(inner_r68), 16 * count.rows.size / 8000
    assert inner_r68 > 2.05 and of_source / of_field == pytest.approx(0.03, rel=0.2)


def test_weighted_events_need_as_large_a_field_as_the_equal_events_that_are_as_precise():
    photons = {"inside": np.array([True, True, True, False]), "weight": np.array([2, 1, 1, 9]) / 10}
    assert _effective_number_inside(photons) == pytest.approx(4**2 / 6)
    assert _effective_number_inside({"inside": photons["inside"]}) == 3
