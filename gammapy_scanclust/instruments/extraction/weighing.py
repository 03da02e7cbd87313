"""The last step of a weighted extraction: a weight for each photon, and what follows from them."""

from dataclasses import replace

import numpy as np

from ...background import with_expected_counts
from ...core.flux_likelihood import fit_scale
from ...exposure.timeline import Timeline
from ...notes import note, recording, warn
from ...record.run import WeightModel
from ...selection.aperture import Photons
from ...selection.excluded_sources import with_excluded_sources
from ...selection.photon_lists import take
from ...selection.selection import Selection, energy_grid
from ...selection.weights import Odds, chances, fitted_odds, reference_flux
from ...utils.checks import checked_weights
from ..base import InstrumentData
from .angles import uneven_view_fluxes
from .parts import Extraction, Weighting

DEFAULT_CONTAINMENT = 0.68
# A neighbour matters if doubling it would add this share of the reference flux. Beyond the second
# value the source's flux is a small difference of large numbers.
MATTERS, OUTSHINES = 0.1, 5.0
# The sum of a column of chances may differ from that of the PSF by this factor and these sigma.
AGREEING_FACTOR, AGREEING_SIGMA = 1.2, 3.0


def _contained(timeline: Timeline) -> float:
    return float(timeline.contained(timeline.start, timeline.stop))


def _has_psf(found: Extraction) -> bool:
    return bool(found.apertures and found.apertures[0].psfs)


def _neighbours_that_matter(photons: Photons, shares: dict[str, np.ndarray]) -> Photons:
    """Each photon's chance of being a neighbour's, from the neighbours' ``shares`` of the rest."""
    weight, kept = photons["weight"] * photons["inside"], {}
    for name, share in shares.items():
        chance = (1 - photons["weight"]) * share
        overlap = weight @ chance
        if overlap > MATTERS * (weight @ weight):
            kept[name] = chance
        if overlap > OUTSHINES * (weight @ weight) and overlap > 0.5 * weight.sum():
            warn(f"most photons at this position are put down to the neighbour {name}")
    return kept


def _from_field(found: Extraction, selection: Selection, name: str) -> Extraction:
    if not _has_psf(found):
        raise ValueError(
            f"weights=True needs a position and a PSF, which these {name} data lack; give them, "
            "or name a column of weights"
        )
    aperture, timeline = found.apertures[0], found.timeline
    shape = len(aperture.psfs), energy_grid(aperture.energy_range)[1].size
    area = np.broadcast_to(1.0 if found.response.area is None else found.response.area, shape)
    has_area = timeline.quantity == "flux"
    exposure = timeline.exposure.total
    if selection.exclusion:
        selection = with_excluded_sources(selection, aperture.position)

    def fit(view_fluxes: np.ndarray | None) -> tuple[Odds, float, Photons]:
        odds = fitted_odds(
            found.photons,
            aperture,
            selection,
            area,
            exposure,
            has_area,
            found.response.angular,
            view_fluxes,
        )
        contained = _contained(replace(timeline, containment=odds.containment))
        flux = reference_flux(odds.per_flux[found.photons["inside"]], contained)
        return odds, flux, found.photons | {"weight": chances(odds.per_flux, flux)}

    odds, flux, photons = fit(None)
    if (view_fluxes := uneven_view_fluxes(found, selection, photons)) is not None:
        odds, flux, photons = fit(view_fluxes)
    timeline = replace(timeline, containment=odds.containment)
    return replace(
        found,
        photons=photons,
        timeline=timeline,
        weighting=Weighting(
            model=WeightModel(float(flux), float(odds.background_rel_err)),
            fitted_shares=odds.shares,
            neighbour_chances=_neighbours_that_matter(photons, odds.neighbours),
        ),
    )


def _are_chances(photons: Photons) -> bool:
    """Whether the weights look like chances of being the source's, which fall with the distance."""
    weight = photons["weight"]
    if "separation" not in photons or np.unique(weight).size < 3 or weight.max() > 1:
        return False
    inner, outer = np.array_split(weight[np.argsort(photons["separation"])], 2)
    return bool(inner.mean() > 1.3 * outer.mean() or inner.mean() > max(outer.mean(), 0.8))


def _check_chances(found: Extraction, selection: Selection, column: str) -> None:
    """Hold the sum of a column's chances against the source's photons as the PSF gives them."""
    taken = f"the fluxes take {column} as the chance that each photon is the source's"
    if not _has_psf(found) or found.timeline.has_background:
        warn(f"{taken}, which cannot be checked here; in any other scale they are wrong")
        return
    with recording(quiet=True):
        fitted = _from_field(found, selection, "")
    own, given = fitted.photons["weight"][found.photons["inside"]], found.photons["weight"].sum()
    assert fitted.weighting.model
    expected = fitted.weighting.model.reference_flux * _contained(fitted.timeline)
    scale, error, _, pull = fit_scale(own.clip(None, 1 - 1e-9), np.ones(own.size), expected)
    error = np.hypot(error, pull * fitted.weighting.model.background_rel_err)
    ratio = given / expected
    if abs(ratio - scale) > max(AGREEING_SIGMA * error, (AGREEING_FACTOR - 1) * min(ratio, scale)):
        warn(
            f"{taken}, but they add up to {given:.4g} photons where the PSF finds "
            f"{scale * expected:.4g} +/- {error * expected:.2g}; the fluxes may be wrong"
        )
    else:
        note(taken)


def _from_column(found: Extraction, selection: Selection, values: np.ndarray) -> Extraction:
    column = str(selection.weights)
    inside = found.photons["inside"]
    weight, rows = np.zeros(inside.size), found.photons["row"][inside]
    weight[inside] = checked_weights(f"the column {column}", values[rows], rows.size)
    found = replace(found, photons=found.photons | {"weight": weight})
    if not _are_chances(take(found.photons, inside)):
        (warn if found.apertures and rows.size > 1 else note)(
            f"the weights in {column} do not look like chances that a photon is this source's, so "
            "they serve the search alone, and the fluxes come from plain counts"
        )
        return found
    _check_chances(found, selection, column)
    model = WeightModel(float(weight.sum() / _contained(found.timeline)), background_rel_err=0.0)
    return replace(found, weighting=Weighting(model))


def _with_expected_weight(timeline: Timeline, photons: Photons) -> Timeline:
    """A measured background changes from run to run, so the domain is the expected weight."""
    in_weights = timeline.amounts.in_weights
    assert in_weights is not None
    # In this unit a sum of weights has the variance of a count.
    weight = photons["weight"]
    unit = weight @ weight / weight.sum() if weight.any() else 1.0
    as_counts = in_weights.mapped(lambda total: total.with_amount(total.amount / unit))
    fitted = with_expected_counts(
        replace(timeline, amounts=as_counts), photons["time"], weight / unit
    )
    amounts = replace(timeline.amounts, expected=fitted.amounts.expected, in_weights=None)
    return replace(timeline, amounts=amounts)


def weighed(data: InstrumentData, found: Extraction, selection: Selection) -> Extraction:
    """``found`` with a ``weight`` for each photon. Those of weight zero are no longer inside."""
    if selection.containment not in (DEFAULT_CONTAINMENT, selection.aperture_fraction):
        warn(f"with weights the aperture holds {selection.aperture_fraction:.0%} of the PSF")
    if isinstance(selection.weights, str):
        found = _from_column(found, selection, data.column(selection.weights))
    elif "weight" not in found.photons:
        found = _from_field(found, selection, data.name)
    inside = found.photons["inside"] & (found.photons["weight"] > 0)
    account = found.account.after(
        "zero weight", int(inside.sum()), lambda: "their weights are zero", is_chosen=True
    )
    timeline = found.timeline
    if timeline.amounts.in_weights is not None:
        timeline = _with_expected_weight(timeline, take(found.photons, inside))
    if found.weighting.model:  # The weights hold the background.
        kept = replace(timeline.amounts, background=None, background_err=None, steady=None)
        timeline = replace(timeline, amounts=kept)
    return replace(
        found, photons=found.photons | {"inside": inside}, account=account, timeline=timeline
    )
