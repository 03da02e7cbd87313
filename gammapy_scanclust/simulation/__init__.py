"""Simulated photons, and studies of what the method can find."""

from .events import Flare, Source, lat_r68, simulate_events
from .orbit import survey_exposure
from .sensitivity import SensitivityStudy, sensitivity_study

__all__ = [
    "Flare",
    "SensitivityStudy",
    "Source",
    "lat_r68",
    "sensitivity_study",
    "simulate_events",
    "survey_exposure",
]
