"""The spectra in the columns of each catalogue, as Gammapy's classes for them define those."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .columns import Columns
from .spectrum import DENSITY_UNIT, Range, Spectrum

# A spectrum for each source, or None; and for each source all that it has.
Fits = list[Spectrum | None]
Spectra = list[list[Spectrum]]

# The energies, in MeV, in which each catalogue's spectra were fitted.
RANGE_4FGL = (50.0, 1e6)
RANGE_3FGL = (1e2, 3e5)
RANGE_2PC = (1e2, 1e5)
RANGE_3FHL = (1e4, 2e6)
RANGE_2FHL = (5e4, 2e6)
# For a source of a Cherenkov telescope that states none, Gammapy's range for the H.E.S.S. survey.
RANGE_CHERENKOV = (2e5, 5e7)
# HAWC's range depends on the declination and the index. This is that of a source like the Crab.
RANGE_HAWC = (1e6, 1e8)
HAWC_REFERENCE = 7e6
RANGES_LHAASO = {"WCDA": (1e6, 2.5e7), "KM2A": (2.5e7, 2e9)}
FLUX1000_RANGE = (1e3, 1e5)
PER_GEV = "cm-2 s-1 GeV-1"
PER_TEV = "cm-2 s-1 TeV-1"

POWER_LAW = "PowerLawSpectralModel"
PARABOLA = "LogParabolaSpectralModel"
CUT_OFF = "ExpCutoffPowerLawSpectralModel"
CUT_OFF_3FGL = "ExpCutoffPowerLaw3FGLSpectralModel"
SUPER_3FGL = "SuperExpCutoffPowerLaw3FGLSpectralModel"
SUPER_4FGL = "SuperExpCutoffPowerLaw4FGLSpectralModel"
SUPER_DR3 = "SuperExpCutoffPowerLaw4FGLDR3SpectralModel"


def _fits(kind: str, energy_range: Any, **parameters: Any) -> Fits:
    """One model for all sources. The parameters and the ends of the range may be columns."""
    rows = np.column_stack(np.broadcast_arrays(*energy_range, *parameters.values())).tolist()
    spectra = (
        Spectrum(kind, dict(zip(parameters, values, strict=True)), (low, high))
        for low, high, *values in rows
    )
    return [spectrum if spectrum.is_complete else None for spectrum in spectra]


def _preferred(shapes: list[str], fits: dict[str, Fits], column: str = "SpectrumType") -> Spectra:
    """Each source's fit of the shape that the catalogue prefers, or else its first of ``fits``.

    ``shapes`` has each source's key in ``fits``. It is empty where ``column`` does not say.
    """
    fits = {shape.lower(): spectra for shape, spectra in fits.items()}
    chosen: Spectra = []
    for row, shape in enumerate(shapes):
        known = {name: fit for name, spectra in fits.items() if (fit := spectra[row])}
        if shape.lower() in known:
            chosen.append([known[shape.lower()]])
        elif known:
            if shape:
                reason = f"it lacks the parameters of the {shape} that it prefers"
            else:
                reason = f"it has no {column} to say which form it prefers"
            first = next(iter(known.values()))
            chosen.append([replace(first, why_substituted=reason)])
        else:
            chosen.append([])
    return chosen


def _only_preferred(shapes: list[str], fits: dict[str, Fits]) -> Spectra:
    """As `_preferred`, where the shapes share columns, so that none can stand for another."""
    return [
        [fit for fit in of_source if not fit.why_substituted]
        for of_source in _preferred(shapes, fits)
    ]


def _first_known(*fits: Fits) -> Spectra:
    """For each source, the first of these fits that it has."""
    return [[fit for fit in row if fit][:1] for row in zip(*fits, strict=True)]


def _range_or(low: np.ndarray, high: np.ndarray, default: Range) -> tuple[np.ndarray, np.ndarray]:
    """Each source's range of energy, with the ``default`` for an end that is not stated."""
    return np.where(low > 0, low, default[0]), np.where(high > 0, high, default[1])


def _reciprocal(values: np.ndarray) -> np.ndarray:
    """One over each value, or NaN where that is not positive."""
    return 1 / np.where(values > 0, values, np.nan)


def parabolas_of_4fgl(columns: Columns) -> np.ndarray:
    """4FGL's own log-parabola of each source, whatever its preferred shape; or NaN."""
    return np.column_stack(
        [
            columns.numbers("LP_Flux_Density", DENSITY_UNIT),
            columns.numbers("Pivot_Energy", "MeV"),
            columns.numbers("LP_Index"),
            columns.numbers("LP_beta"),
        ]
    )


def _of_4fgl(columns: Columns) -> Spectra:
    """4FGL, and 4LAC, which has the flux above 1 GeV in place of flux densities."""
    pivot = columns.numbers("Pivot_Energy", "MeV")

    def fits(kind: str, prefix: str, reference: Any = pivot, **shape: str) -> Fits:
        values = {name: columns.numbers(f"{prefix}_{column}") for name, column in shape.items()}
        amplitude = columns.numbers(f"{prefix}_Flux_Density", DENSITY_UNIT)
        return _fits(kind, RANGE_4FGL, amplitude=amplitude, reference=reference, **values)

    if columns.has("PLEC_ExpfactorS"):
        cut = fits(SUPER_DR3, "PLEC", index_1="IndexS", index_2="Exp_Index", expfactor="ExpfactorS")
    else:
        cut = fits(SUPER_4FGL, "PLEC", index_1="Index", index_2="Exp_Index", expfactor="Expfactor")
    # A power law's shape needs no pivot.
    reference = pivot if columns.has("PL_Flux_Density") else np.nan_to_num(pivot, nan=1e3)
    by_shape = {
        "LogParabola": fits(PARABOLA, "LP", alpha="Index", beta="beta"),
        "PLSuperExpCutoff": cut,
        "PowerLaw": fits(POWER_LAW, "PL", reference, index="Index"),
    }
    # The first releases of 4FGL number the shape, as the Fermitools do.
    shapes = [shape.rstrip("24") for shape in columns.texts("SpectrumType")]
    fluxes = columns.numbers("Flux1000", "cm-2 s-1")
    return [
        [fit if fit.has_amplitude else fit.with_flux(flux, FLUX1000_RANGE) for fit in of_source]
        for of_source, flux in zip(_preferred(shapes, by_shape), fluxes, strict=True)
    ]


def _of_3fgl(columns: Columns) -> Spectra:
    """3FGL, whose four forms share their columns."""
    common = {
        "amplitude": columns.numbers("Flux_Density", DENSITY_UNIT),
        "reference": columns.numbers("Pivot_Energy", "MeV"),
    }
    index = columns.numbers("Spectral_Index")
    ecut = columns.numbers("Cutoff", "MeV")
    beta = columns.numbers("beta")
    steepness = columns.numbers("Exp_Index")
    by_shape = {
        "PowerLaw": _fits(POWER_LAW, RANGE_3FGL, **common, index=index),
        "LogParabola": _fits(PARABOLA, RANGE_3FGL, **common, alpha=index, beta=beta),
        "PLExpCutoff": _fits(CUT_OFF_3FGL, RANGE_3FGL, **common, index=index, ecut=ecut),
        "PLSuperExpCutoff": _fits(
            SUPER_3FGL, RANGE_3FGL, **common, index_1=index, index_2=steepness, ecut=ecut
        ),
    }
    return _only_preferred(columns.texts("SpectrumType"), by_shape)


def _of_3fhl(columns: Columns) -> Spectra:
    """3FHL, which states its energies in GeV."""
    common = {
        "amplitude": columns.numbers("Flux_Density", DENSITY_UNIT, PER_GEV),
        "reference": columns.numbers("Pivot_Energy", "MeV", "GeV"),
    }
    alpha, beta = columns.numbers("Spectral_Index"), columns.numbers("beta")
    by_shape = {
        "PowerLaw": _fits(POWER_LAW, RANGE_3FHL, **common, index=columns.numbers("PowerLaw_Index")),
        "LogParabola": _fits(PARABOLA, RANGE_3FHL, **common, alpha=alpha, beta=beta),
    }
    return _preferred(columns.texts("SpectrumType"), by_shape)


def _power_laws_of_flux(
    flux: np.ndarray, index: np.ndarray, flux_range: Any, energy_range: Any
) -> Fits:
    """Power laws that are stated by their ``flux`` within ``flux_range``."""
    fits = _fits(POWER_LAW, energy_range, amplitude=np.nan, reference=flux_range[0], index=index)
    lows, highs, _ = np.broadcast_arrays(*flux_range, flux)
    return [
        None if fit is None else fit.with_flux(flux[row], (lows[row], highs[row]))
        for row, fit in enumerate(fits)
    ]


def _of_2fhl(columns: Columns) -> Spectra:
    """2FHL's power laws, which are stated by their flux above 50 GeV."""
    flux, index = columns.numbers("Flux50", "cm-2 s-1"), columns.numbers("Spectral_Index")
    return _first_known(_power_laws_of_flux(flux, index, RANGE_2FHL, RANGE_2FHL))


def _of_2pc(columns: Columns) -> Spectra:
    """The second pulsar catalogue, whose test statistics say which form it prefers."""

    def fits(kind: str, prefix: str, index_name: str, **more: Any) -> Fits:
        if kind != POWER_LAW:
            more["ecut"] = columns.numbers(f"{prefix}_Cutoff", "MeV")
        more[index_name] = columns.numbers(f"{prefix}_Photon_Index")
        amplitude = columns.numbers(f"{prefix}_Prefactor", DENSITY_UNIT)
        reference = columns.numbers(f"{prefix}_Scale", "MeV")
        return _fits(kind, RANGE_2PC, amplitude=amplitude, reference=reference, **more)

    steepness = columns.numbers("PLEC_Exponential_Index")
    by_shape = {
        "PLEC1": fits(SUPER_3FGL, "PLEC1", "index_1", index_2=1.0),
        "PLEC": fits(SUPER_3FGL, "PLEC", "index_1", index_2=steepness),
        "PL": fits(POWER_LAW, "PL", "index"),
    }
    # The catalogue takes a further parameter where that gains 3 sigma.
    shapes = np.where(columns.numbers("TS_bfree") >= 9, "PLEC", "PLEC1")
    shapes = np.where(columns.numbers("TS_Cutoff") < 9, "PL", shapes)
    if not columns.has("TS_Cutoff", "TS_bfree"):
        return _preferred([""] * len(columns), by_shape, "TS_Cutoff and TS_bfree")
    return _preferred(shapes.tolist(), by_shape)


def _of_3pc(columns: Columns) -> Spectra:
    """The fit in which the steepness of the cut-off is free, or else that in which it is 2/3."""

    def fits(suffix: str) -> Fits:
        return _fits(
            SUPER_DR3,
            RANGE_4FGL,
            amplitude=columns.numbers(f"PLEC_Flux_Density_{suffix}", DENSITY_UNIT),
            reference=columns.numbers(f"Pivot_Energy_{suffix}", "MeV"),
            index_1=-columns.numbers(f"PLEC_IndexS_{suffix}"),
            index_2=columns.numbers(f"PLEC_Exp_Index_{suffix}"),
            expfactor=columns.numbers(f"PLEC_ExpfactorS_{suffix}"),
        )

    if not columns.has("PLEC_IndexS_bfr"):
        return _preferred(["free cut-off (bfr)"] * len(columns), {"b23": fits("b23")})
    # The whole catalogue has a free fit only for the brighter pulsars.
    return _first_known(fits("bfr"), fits("b23"))


def _of_hgps(columns: Columns) -> Spectra:
    """The H.E.S.S. Galactic plane survey, which states its energies in TeV."""
    low = columns.numbers("Energy_Range_Spec_Min", "MeV", "TeV")
    high = columns.numbers("Energy_Range_Spec_Max", "MeV", "TeV")
    energy_range = _range_or(low, high, RANGE_CHERENKOV)

    def fits(kind: str, shape: str, **more: Any) -> Fits:
        return _fits(
            kind,
            energy_range,
            amplitude=columns.numbers(f"Flux_Spec_{shape}_Diff_Pivot", DENSITY_UNIT, PER_TEV),
            reference=columns.numbers(f"Energy_Spec_{shape}_Pivot", "MeV", "TeV"),
            index=columns.numbers(f"Index_Spec_{shape}"),
            **more,
        )

    cut = columns.numbers("Lambda_Spec_ECPL", "MeV-1", "TeV-1")
    by_shape = {"PL": fits(POWER_LAW, "PL"), "ECPL": fits(CUT_OFF, "ECPL", lambda_=cut, alpha=1.0)}
    return _preferred(columns.texts("Spectral_Model"), by_shape, "Spectral_Model")


def _of_gamma_cat(columns: Columns) -> Spectra:
    """gamma-cat, which states its energies in TeV."""

    def energy(name: str) -> np.ndarray:
        return columns.numbers(f"spec_{name}", "MeV", "TeV")

    energy_range = _range_or(energy("erange_min"), energy("erange_max"), RANGE_CHERENKOV)

    def fits(kind: str, shape: str, **more: Any) -> Fits:
        amplitude = columns.numbers(f"spec_{shape}_norm", DENSITY_UNIT, PER_TEV)
        reference, index = energy(f"{shape}_e_ref"), columns.numbers(f"spec_{shape}_index")
        return _fits(
            kind, energy_range, amplitude=amplitude, reference=reference, index=index, **more
        )

    # A flux with no upper end is, in effect, one up to 100 PeV.
    flux_range = _range_or(energy("pl2_e_min"), energy("pl2_e_max"), (np.nan, 1e11))
    flux, index = columns.numbers("spec_pl2_flux", "cm-2 s-1"), columns.numbers("spec_pl2_index")
    by_shape = {
        "pl": fits(POWER_LAW, "pl"),
        "pl2": _power_laws_of_flux(flux, index, flux_range, energy_range),
        "ecpl": fits(CUT_OFF, "ecpl", lambda_=_reciprocal(energy("ecpl_e_cut")), alpha=1.0),
    }
    return _preferred(columns.texts("spec_type"), by_shape, "spec_type")


def _of_hawc(columns: Columns) -> Spectra:
    """HAWC's power laws, whose index is stated with a minus sign."""
    amplitude = columns.numbers("spec0_dnde", DENSITY_UNIT, PER_TEV)
    index = -columns.numbers("spec0_index")
    return _first_known(
        _fits(POWER_LAW, RANGE_HAWC, amplitude=amplitude, reference=HAWC_REFERENCE, index=index)
    )


def _of_lhaaso(columns: Columns) -> Spectra:
    """A power law from each of the two detectors that has seen the source."""
    spectra: Spectra = [[] for _ in range(len(columns))]
    for detector, energy_range in RANGES_LHAASO.items():
        for heading, suffix in (("Model_a", ""), ("Model_b", "_b")):
            fits = _fits(
                POWER_LAW,
                energy_range,
                amplitude=columns.numbers(f"N0{suffix}", DENSITY_UNIT, PER_TEV),
                reference=columns.numbers(f"E0{suffix}", "MeV", "TeV"),
                index=columns.numbers(f"gamma{suffix}"),
            )
            for of_source, fit, model in zip(spectra, fits, columns.texts(heading), strict=True):
                # With no amplitude, the detector has only an upper limit.
                if fit and fit.has_amplitude and detector in model:
                    of_source.append(fit)
    return spectra


def _reader_of_shared_columns(columns: Columns, names: list[str]) -> Any:
    """3FGL and 3FHL head their spectra alike, but one is in MeV and the other in GeV."""
    prefixes = {name[1:4].upper() for name in names}
    if prefixes & {"FGL", "FHL"} == {"FHL"}:
        return _of_3fhl
    if "FGL" in prefixes or columns.has("Cutoff") or columns.has("Flux1000"):
        return _of_3fgl
    return {"GeV": _of_3fhl, "MeV": _of_3fgl}.get(columns.unit("Pivot_Energy"))


# A column that marks each catalogue.
READERS: dict[str, Callable[[Columns], Spectra]] = {
    "PLEC_IndexS_b23": _of_3pc,
    "PLEC1_Photon_Index": _of_2pc,
    "PL_Index": _of_4fgl,
    "LP_Index": _of_4fgl,
    "Flux50": _of_2fhl,
    "Index_Spec_PL": _of_hgps,
    "Index_Spec_ECPL": _of_hgps,
    "spec_type": _of_gamma_cat,
    "spec0_index": _of_hawc,
    "Model_a": _of_lhaaso,
}


def read_spectra(columns: Columns, names: list[str]) -> Spectra | None:
    """The spectra of each source; None if the columns are those of no known catalogue."""
    reader = next((reader for mark, reader in READERS.items() if columns.has(mark)), None)
    if reader is None and columns.has("Pivot_Energy", "Spectral_Index"):
        reader = _reader_of_shared_columns(columns, names)
    return None if reader is None else reader(columns)
