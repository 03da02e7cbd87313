"""The steps and checks that follow the extraction of any instrument."""

from dataclasses import replace

import numpy as np

from ...exposure import intervals, solar_system
from ...notes import note, warn
from ...selection.photon_lists import take, time_order
from ...selection.selection import Selection
from ..base import InstrumentData
from ..shared import guards
from .angles import following_the_angles, with_angular_response
from .field_exposure import on_field_clock
from .parts import Extraction
from .weighing import weighed


def _check_exposure(found: Extraction) -> None:
    if found.checks.warning_if_flat and guards.is_flat(found.timeline):
        warn(found.checks.warning_if_flat)
    if found.checks.is_given:
        time = found.photons["time"][found.photons["inside"]]
        guards.check_photons_follow_exposure(time, found.timeline)
    if found.checks.has_phase_cut:
        guards.check_phase_is_fast(
            [found.photons, found.checks.sample or found.photons], found.timeline
        )
    if found.checks.sample:
        guards.check_silent_stretch(
            found.checks.sample, found.timeline, next(iter(found.apertures), None)
        )


def cut_in_time(
    found: Extraction, good: intervals.Intervals, name: str, is_chosen: bool = False
) -> Extraction:
    """``found`` with only the photons in the ``good`` time, and that cut in its account."""
    photons, clock = found.photons, found.timeline.clock
    time, keep = photons["time"][photons["inside"]], intervals.contains(good, photons["time"])
    account = found.account.after(
        name,
        int(np.count_nonzero(photons["inside"] & keep)),
        lambda: (
            f"they are from {clock.describe(time.min(), time.max())}, and the {name} lies within "
            f"{clock.describe(good[0][0], good[1][-1])}"
        ),
        is_chosen,
    )
    return replace(found, photons=photons if keep.all() else take(photons, keep), account=account)


def _without_sun_and_moon(found: Extraction, selection: Selection) -> Extraction:
    """``found`` without the photons and the exposure of the times when either is near."""
    if not found.apertures:
        raise ValueError("cutting the times of the Sun and the Moon needs a position")
    timeline, aperture = found.timeline, found.apertures[0].holding(selection.containment)
    place = aperture.position, aperture.extent, timeline.clock, (timeline.start, timeline.stop)
    near = [solar_system.times_near(body, *place) for body in solar_system.BODIES]
    good = intervals.complement(intervals.union(*np.concatenate(near, axis=1)))
    rest = timeline.within(good, "the time in which the Sun and the Moon are away")
    if lost := 1 - rest.exposure.total / timeline.exposure.total:
        note(f"{100 * lost:.2g} % of the exposure is cut, since the Sun or the Moon is near")
    return cut_in_time(
        replace(found, timeline=rest), rest.exposure.intervals, "Sun and Moon", is_chosen=True
    )


def extract(data: InstrumentData, selection: Selection) -> Extraction:
    """The selected photons that have exposure, in time order, after every check."""
    for message in data.notes:
        note(message)
    selection = replace(selection, uses_field=data.uses_field)
    found = data.select(selection)
    photons, timeline = found.photons, found.timeline.select(selection.time_range)
    # Ties are ordered by energy, so that shuffled rows give the same result.
    if np.any(np.diff(photons["time"]) <= 0):
        photons = take(photons, time_order(photons, ["energy"] * ("energy" in photons)))
    found = replace(found, photons=photons, timeline=timeline)
    if selection.time_range is not None:
        start, stop = np.transpose([timeline.clock.span(selection.time_range)])
        found = cut_in_time(found, (start, stop), "time range", is_chosen=True)
    is_placed = selection.position is not None or found.facts.is_one_source
    if not is_placed and selection.weights is True and found.apertures:
        warn(f"no position was given, so the weights are for {found.apertures[0].position}")
    elif not (is_placed or data.uses_field):
        guards.check_field_is_narrow(take(found.photons, found.photons["inside"]))
    selected = found.account.left
    # Any loss here gets its own warning, so the account need not suspect it.
    if not found.checks.photons_are_cut:
        found = cut_in_time(found, timeline.exposure.intervals, "exposure", is_chosen=True)
    if not data.uses_field:
        _check_exposure(found)
    if lost := selected - found.account.left:
        warn(f"{lost} of {selected} selected events lie outside the exposure, and are left out")
    if selection.cuts_sun_and_moon:
        found = _without_sun_and_moon(found, selection)
    found = with_angular_response(found, selection)
    if selection.weights:
        found = weighed(data, found, selection)
    if data.uses_field:
        found = on_field_clock(found, selection)
    elif found.response.angular:
        found = following_the_angles(found, selection)
    found.account.warn_if_few()
    return found
