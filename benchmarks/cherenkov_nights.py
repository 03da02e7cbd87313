"""Nights of a Cherenkov telescope, drawn with NumPy and handed over as Gammapy observations.

This module imports nothing from the package, so that it shares none of its assumptions. The
camera's acceptance is flat in the middle and has a soft edge, which lies farther out at higher
energies. It is tilted in a direction that turns during the night. As the target sinks, the
threshold rises, the rate falls and the PSF widens, also within a run.
"""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time
from gammapy.data import GTI, EventList, FixedPointingInfo, Observation
from gammapy.irf import PSF3D, EffectiveAreaTable2D
from gammapy.maps import MapAxis

START = Time(60000, format="mjd", scale="tt")
TARGET = SkyCoord(150, -30, unit="deg")
RUN_SECONDS, PAUSE_SECONDS = 1680.0, 120.0
CAMERA_DEG, HIGHEST_TEV = 3.0, 100.0
ENERGY = MapAxis.from_energy_bounds("0.02 TeV", "100 TeV", 37, name="energy_true")
OFFSET = MapAxis.from_edges(np.linspace(0, CAMERA_DEG, 13) * u.deg, name="offset")
RAD = MapAxis.from_edges(np.linspace(0, 1.2, 121) * u.deg, name="rad")


class Night(NamedTuple):
    """How the runs are pointed, and how much the telescope changes from the first to the last."""

    wobble_deg: float = 0.7
    #: The position angle of each run's pointing.
    angles_deg: tuple[float, ...] = (0, 180, 90, 270, 0, 180)
    #: The last run's threshold over the first run's.
    threshold_ratio: float = 1.0
    #: The change of the acceptance across one degree.
    tilt: float = 0.0
    #: R68 falls with the energy to this power.
    psf_slope: float = 0.1
    events_in_first_run: int = 4000


class Burst(NamedTuple):
    """A source that gives ``counts`` events between two times, in seconds of the night."""

    position: SkyCoord
    start: float
    stop: float
    counts: int


def _acceptance(offset_deg, energy_tev, threshold_tev):
    edge_deg = 1.4 + 0.25 * np.log10(np.maximum(energy_tev / threshold_tev, 1))
    return 1 / (1 + np.exp((offset_deg - edge_deg) / 0.35))


def _sigma_deg(night: Night, energy_tev, progress: float):
    """The width of the Gaussian PSF, whose R68 is 1.51 times as large."""
    return 0.07 * (1 + 0.3 * progress) * np.clip(energy_tev, 0.03, 10) ** -night.psf_slope


def _responses(night: Night, threshold_tev: float, progress: float) -> dict:
    energy, offset = ENERGY.center.to_value("TeV")[:, None], OFFSET.center.to_value("deg")
    area = 1e5 * _acceptance(offset, energy, threshold_tev) / (1 + (threshold_tev / energy) ** 3)
    sigma = _sigma_deg(night, energy, progress)[:, :, None] * np.ones((1, offset.size, 1))
    density = np.exp(-0.5 * (RAD.center.to_value("deg") / sigma) ** 2) / (2 * np.pi * sigma**2)
    limits = {"LO_THRES": threshold_tev, "HI_THRES": HIGHEST_TEV}
    return {
        "aeff": EffectiveAreaTable2D([ENERGY, OFFSET], area, unit="m2", meta=limits),
        "psf": PSF3D([ENERGY, OFFSET, RAD], (density / u.deg**2).to_value("sr-1"), unit="sr-1"),
    }


def _background(night: Night, threshold_tev: float, progress: float, rng) -> tuple:
    """The share of the run that has passed, the energy, the position angle and the offset."""
    # About a quarter of the events that are drawn over the whole camera are accepted.
    drawn = rng.poisson(4 * night.events_in_first_run / night.threshold_ratio**progress)
    passed = rng.random(drawn)
    energy = np.minimum(threshold_tev * rng.random(drawn) ** (-1 / 1.7), 0.99 * HIGHEST_TEV)
    angle, offset = rng.uniform(0, 360, drawn), CAMERA_DEG * np.sqrt(rng.random(drawn))
    uphill = offset * np.cos(np.radians(angle - 140 * progress))
    chance = _acceptance(offset, energy, threshold_tev) * (1 - 0.2 * passed)
    chance *= (1 + night.tilt * uphill) / (1 + night.tilt)
    accepted = rng.random(drawn) < chance
    return passed[accepted], energy[accepted], angle[accepted], offset[accepted]


def simulate_night(
    night: Night, seed, bursts: tuple[Burst, ...] = (), target: SkyCoord = TARGET, day: int = 0
) -> list[Observation]:
    """The runs of one night, which begins ``day`` days after `START`."""
    rng, observations = np.random.default_rng(seed), []
    for number, pointing_angle in enumerate(night.angles_deg):
        progress = number / max(len(night.angles_deg) - 1, 1)
        threshold = 0.1 * night.threshold_ratio**progress
        pointing = target.directional_offset_by(pointing_angle * u.deg, night.wobble_deg * u.deg)
        start = number * (RUN_SECONDS + PAUSE_SECONDS)
        passed, energy, angle, offset = _background(night, threshold, progress, rng)
        sky = pointing.directional_offset_by(angle * u.deg, offset * u.deg)
        parts = [(start + RUN_SECONDS * passed, energy, sky.ra.deg, sky.dec.deg)]
        for burst in bursts:
            if start <= burst.start < start + RUN_SECONDS:
                energy = threshold * rng.uniform(1e-3, 1, burst.counts) ** (-1 / 1.3)
                distance = rng.rayleigh(_sigma_deg(night, energy, progress)) * u.deg
                angle = rng.uniform(0, 360, burst.counts) * u.deg
                sky = burst.position.directional_offset_by(angle, distance)
                seconds = rng.uniform(burst.start, burst.stop, burst.counts)
                parts.append((seconds, energy, sky.ra.deg, sky.dec.deg))
        seconds, energy, ra, dec = np.concatenate(parts, axis=1)
        evening = START + day * u.day
        columns = {"TIME": evening + seconds * u.s, "ENERGY": energy * u.TeV}
        columns |= {"RA": ra * u.deg, "DEC": dec * u.deg}
        observations.append(
            Observation(
                obs_id=100 * day + number + 1,
                gti=GTI.create(start * u.s, (start + RUN_SECONDS) * u.s, evening),
                events=EventList(Table(columns, meta={"DEADC": 1.0})),
                pointing=FixedPointingInfo(fixed_icrs=pointing),
                **_responses(night, threshold, progress),
            )
        )
    return observations
