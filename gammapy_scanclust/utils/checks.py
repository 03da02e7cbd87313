"""Checks of user input that several modules share."""

from numbers import Integral, Real
from typing import Any

import astropy.units as u
import numpy as np

# The kernels count in 64-bit integers.
_LARGEST_INTEGER = 2**63 - 1


def finite_floats(name: str, values: Any) -> np.ndarray:
    """``values`` as native float64, all finite and none masked."""
    if np.any(getattr(values, "mask", False)):
        raise ValueError(f"{name} has {np.count_nonzero(values.mask)} masked values; remove them")
    array = np.asarray(values, dtype=np.float64)
    if bad := array.size - np.count_nonzero(np.isfinite(array)):
        raise ValueError(f"{name} has {bad} NaN or infinite values; remove them")
    return array


def in_unit(name: str, values: Any, unit: u.UnitBase | str, finite: bool = True) -> np.ndarray:
    """The values of a quantity in ``unit``, or an error that names the argument."""
    if np.any(getattr(values, "mask", False)):
        finite_floats(name, values)  # This refuses the masked values.
    try:
        is_time_delta = hasattr(values, "jd1")  # A Time has it too, and fails to convert.
        quantity = values.to("s") if is_time_delta else u.Quantity(values, dtype=float)
    except (TypeError, ValueError, AttributeError) as error:
        raise TypeError(f"{name} must be a quantity in units like {unit}: {error}") from None
    if not quantity.unit.is_equivalent(unit):
        stated = str(quantity.unit) or "no unit"
        raise u.UnitConversionError(f"{name} needs a unit like {unit}, but has {stated}")
    return finite_floats(name, quantity.to_value(unit)) if finite else quantity.to_value(unit)


def scalar(name: str, value: Any, unit: u.UnitBase | str, positive: bool = False) -> float:
    """One value in ``unit`` that is not negative, nor zero if ``positive``."""
    array = in_unit(name, value, unit)
    if array.ndim or array < 0 or (positive and array == 0):
        kind = "positive" if positive else "non-negative"
        raise ValueError(f"{name} must be a single {kind} value, not {value}")
    return float(array)


def energy_range(energy_edges: Any, open_ends: bool = False) -> tuple[float, float]:
    """Two increasing energies, in MeV; with ``open_ends`` they may be zero and infinity."""
    edges = in_unit("energy_edges", energy_edges, "MeV", finite=not open_ends)
    if edges.shape != (2,) or not 0 <= edges[0] < edges[1] or not (edges[0] or open_ends):
        raise ValueError(f"energy_edges must be two increasing energies, not {energy_edges}")
    return float(edges[0]), float(edges[1])


def outer_and_inner_edges(energy_edges: Any) -> tuple[Any, tuple[float, ...]]:
    """The first and the last of ``energy_edges``, and any between them in MeV."""
    if energy_edges is None:
        return None, ()
    edges = in_unit("energy_edges", energy_edges, "MeV", finite=False)
    if edges.ndim != 1 or edges.size < 2 or not np.all(edges[1:] > edges[:-1]):
        raise ValueError(
            f"energy_edges must be two increasing energies or more, not {energy_edges}"
        )
    return edges[[0, -1]] * u.MeV, tuple(edges[1:-1].tolist())


def positive_integer(name: str, value: Any, alternative: str = "") -> int:
    """``value`` as an `int`, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer{alternative}, not {value!r}")
    if int(value) > _LARGEST_INTEGER:
        raise ValueError(f"{name} is too large: it does not fit a 64-bit integer")
    return int(value)


def check_switches(**switches: Any) -> None:
    """Refuse any of these arguments that Python would take for true although it may mean no.

    Python takes all text for true, so that ``overwrite="no"`` would otherwise replace a file.
    Booleans, numbers and None do what they say, as do empty text and the words for yes.
    """
    for name, value in switches.items():
        if isinstance(value, str):
            is_clear = value.lower() in ("", "yes", "y", "true", "t", "on", "1")
        else:
            is_clear = value is None or (
                isinstance(value, Real | np.bool_) and not np.isnan(float(value))
            )
        if not is_clear:
            raise TypeError(f"{name} must be True or False, not {value!r}")


def checked_seed(seed: Any) -> Any:
    """``seed``, if NumPy can make it the start of several streams of random numbers."""
    try:
        np.random.SeedSequence([seed, 0])
    except (TypeError, ValueError):
        raise ValueError(f"seed must be an integer that is not negative, not {seed!r}") from None
    return seed


def checked_weights(name: str, values: Any, n_events: int) -> np.ndarray:
    """A weight for each event: finite, none negative, and not all zero."""
    if (dtype := np.asarray(values).dtype).kind not in "fiub":
        raise TypeError(f"{name} must be numbers, one for each event, but has the type {dtype}")
    weights = finite_floats(name, values)
    if weights.shape != (n_events,):
        raise ValueError(f"{name} has shape {weights.shape}, but there are {n_events} events")
    if negative := np.count_nonzero(weights < 0):
        raise ValueError(f"{name} has {negative} negative values; a weight is zero or more")
    if n_events and not weights.any():
        raise ValueError(f"{name} is zero for all {n_events} events")
    return weights
