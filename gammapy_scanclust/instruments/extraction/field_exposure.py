"""The last step of an extraction whose exposure is that of the surrounding field."""

from dataclasses import replace

import astropy.units as u
import numpy as np

from ...exposure.timeline import Timeline
from ...notes import note, warn
from ...selection.field_count import MOST_VARIABLE, WINGS_TO_WARN, choose_field_count, running_count
from ...selection.photon_lists import in_clock_order, take
from ...selection.selection import Selection
from .angles import against_the_field
from .parts import Extraction


def with_field_exposure(found: Extraction, selection: Selection) -> Extraction:
    """``found``, whose exposure becomes the counts that its mean rate gives by the field's count.

    Each photon gets ``field_count``, which is that exposure up to the last field event before it.
    """
    if not found.apertures:
        raise ValueError('exposure="field" needs a position, and events that have directions')
    photons, aperture, old = found.photons, found.apertures[0], found.timeline
    inside = photons["inside"]
    weight = photons["weight"][inside] if "weight" in photons else np.ones(inside.sum())
    effective = weight.sum() ** 2 / (weight @ weight) if weight.size else 0.0
    shuffled = in_clock_order(photons)
    clock = choose_field_count(
        shuffled, aperture.position, selection.field_radius(aperture), effective
    )
    if clock.narrowed_to:
        note(
            "the field's exposure changes its shape, as when the pointing moves, so only the "
            f"events within {clock.narrowed_to:.2g} deg are in its count"
        )
    if clock.n_variable:
        note(f"{clock.n_variable} events from parts of the field that vary are not in its count")
    if clock.n_variable > MOST_VARIABLE * (clock.n_variable + clock.rows.size):
        warn(
            "over a third of the field varies against the rest, as it does when the pointing "
            "changes or a bright neighbour flares, so its count may not follow the source's "
            "exposure and a peak may be false; check any peak with a true exposure"
        )
    if clock.wings > WINGS_TO_WARN:
        warn(
            "the source outshines the field in its brightest flare, whose own photons then speed "
            "up the clock; its relative flux is too low, and needs a true exposure"
        )
    note(
        f"the exposure is the running count of {clock.rows.size} events around the aperture, so "
        "fluxes are relative to their mean"
    )

    # Each field event counts by what a steady sky adds to the aperture at that time's angle.
    factors = against_the_field(found, selection, take(shuffled, clock.rows))
    clock = clock._replace(amounts=clock.amounts * factors)

    expected, model = float(max(inside.sum(), 1)), found.weighting.model
    if model:
        expected = model.reference_flux * float(old.contained(old.start, old.stop))
        model = model._replace(reference_flux=1.0)
    each = expected / clock.amounts.sum()
    counts = running_count(old.exposure, shuffled["time"][clock.rows], each * clock.amounts)
    before = np.append(0.0, np.cumsum(each * clock.amounts))
    field_count = np.zeros(inside.size)
    field_count[inside] = before[np.searchsorted(clock.rows, np.flatnonzero(shuffled["inside"]))]
    origin = replace(found.facts.origin, field_events=int(clock.rows.size))
    return replace(
        found,
        photons=photons | {"field_count": field_count},
        timeline=Timeline(old.clock, counts, u.one, field_event=each),
        weighting=replace(found.weighting, model=model),
        facts=replace(found.facts, origin=origin),
    )
