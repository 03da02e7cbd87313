"""The studies of Pacciani (2018), made again."""

import json
from importlib.resources import files

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.table import vstack
from astropy.time import Time
from scipy.stats import norm

from gammapy_scanclust import scan
from gammapy_scanclust.flares import background_from_counts
from gammapy_scanclust.simulation import SensitivityStudy, sensitivity_study, survey_exposure
from tools.null import simulate_null

from .common import n_peaks, percent, report, save, spread
from .robustness import splits

FLUX, BACKGROUND = u.Unit("cm-2 s-1"), 4700
THETAS = (2.75, 3, 3.25, 3.5, 3.75, 4)
SIZES = (3, 5, 10, 20, 30, 100, 300, 1000, 10_000, 100_000)
CONTRASTS, LENGTHS = (1, 2, 3, 5, 10, 20, 50), np.geomspace(1e-4, 0.1, 19)


def false_positives(n: int) -> list[float]:
    log_p = simulate_null(n, 50, min(10**6, 10**9 // n), np.random.default_rng([87, n]))
    return [np.mean(log_p < norm.logsf(theta)) for theta in THETAS]


def section_5() -> list[list[str]]:
    shares = np.array(spread(false_positives, [(n,) for n in SIZES]))
    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for theta, share in zip(THETAS, shares.T, strict=True):
        ax.loglog(SIZES, share, "o-", ms=3, label=rf"$\Theta^* = {theta}$")
    ax.set(xlabel="Sample size N", ylabel="Share of false-positive samples")
    ax.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    save(figure, "paper_false_positives")
    slopes = [
        np.log(shares[b, 1] / shares[a, 1]) / np.log(SIZES[b] / SIZES[a])
        for a, b in ((0, 4), (5, 9))
    ]
    return [
        [
            "5",
            "The false-positive curves change slope",
            "below N of about 30",
            "log slope {:.2f} below 30, {:.2f} above 100".format(*slopes),
        ]
    ]


def study(source_over_background: float) -> SensitivityStudy:
    exposure = survey_exposure(Time(54682, format="mjd", scale="tt"), 7.25 * u.yr, step=86.4 * u.s)
    background = BACKGROUND / exposure.total
    source = source_over_background * background / 0.68
    options = {"n_runs": 100, "n_tol": 50, "progress": False}
    # Each width is tried over the fluxes around its own threshold.
    tables = [
        sensitivity_study(
            exposure,
            np.geomspace(low, 300 * low, 11) * FLUX,
            fwhm * u.day,
            background,
            source,
            **options,
        ).table
        for fwhm, low in ((0.01, 1e-6), (0.1, 2e-7), (1, 5e-8), (10, 1e-8), (100, 3e-9))
    ]
    return SensitivityStudy(vstack(tables))


def section_8() -> list[list[str]]:
    faint, bright = spread(study, [(0.2,), (16,)])
    save(faint.plot(), "paper_faint")
    save(bright.plot(), "paper_bright")
    limits = faint.thresholds, bright.thresholds
    rows = [
        [
            f"{a['fwhm']:g}",
            *(f"{row[name]:.1e}" for row in (a, b) for name in ("flux_50", "flux_20")),
        ]
        for a, b in zip(*limits, strict=True)
    ]
    report(
        "paper_thresholds",
        ["FWHM [d]", "Faint, 50 %", "Faint, 20 %", "Bright, 50 %", "Bright, 20 %"],
        rows,
    )
    both = vstack([faint.table, bright.table])
    slow, found = both["fwhm"] >= 1, both["efficiency"] > 0.5

    def span(column: str, chosen: np.ndarray) -> str:
        return f"{np.nanmin(both[column][chosen]):.2f} to {np.nanmax(both[column][chosen]):.2f}"

    fast = [limit["flux_20"][0] for limit in limits]
    return [
        [
            "8",
            "Peak cluster's flux over the truth, efficiency above 1/2, FWHM from 1 d",
            "0.5 to 1",
            span("cluster_ratio", slow & found),
        ],
        ["8", "The same, efficiency below 1/2", "below 2", span("cluster_ratio", slow & ~found)],
        [
            "8",
            "FWHM over the truth, from 1 d, efficiency above 1/2",
            "above 1 for faint flares",
            span("fwhm_ratio", slow & found),
        ],
        [
            "8",
            "Points under 1 d with a measurable FWHM",
            "none",
            f"{np.isfinite(both['fwhm_ratio'][~slow]).sum()} of {np.sum(~slow)}",
        ],
        [
            "8",
            "20 % threshold at 0.01 d, bright source over faint",
            "very similar",
            f"{fast[1] / fast[0]:.1f}",
        ],
        [
            "9",
            "Peak flux of a 10-20 minute flare that is found in 20 % of runs",
            "about 1e-5",
            f"{fast[0]:.1e} (faint), {fast[1]:.1e} (bright)",
        ],
    ]


def appendix_a() -> list[list[str]]:
    table = json.loads((files("gammapy_scanclust.core") / "tolerance.json").read_text())
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="constrained")
    for ax, name, shares in zip(axes, table["shapes"], table["split_share"], strict=True):
        for n_tol, share in zip(table["tried"], np.transpose(shares), strict=True):
            ax.loglog(
                table["counts"], np.where(share > 0, share, np.nan), "o-", ms=3, label=str(n_tol)
            )
        ax.axhline(0.01, color="black", lw=0.7)
        ax.set(xlabel="Events in the flare", title=name.capitalize())
    axes[0].set_ylabel("Share of flares that split")
    axes[0].legend(title="n_tol", frameon=False, fontsize="small", ncols=2)
    save(figure, "paper_fragmentation")
    cases = {
        ("triangle", 25_000, 4000, 50): "about 0.7 %",
        ("pulse", 25_000, 4000, 50): "1 % or less",
        ("trapezoid", 100_000, 1500, 50): "1 % or less",
        ("triangle", 1000, 10_000, 1): "below 1 %",
        ("pulse", 1000, 10_000, 1): "below 1 %",
    }
    return [
        [
            "A",
            f"Split flares: {name}, {counts:,} events, n_tol = {n_tol}",
            claim,
            percent(hits, runs),
        ]
        for ((name, counts, runs, n_tol), claim), hits in zip(
            cases.items(), spread(splits, list(cases)), strict=True
        )
    ]


def two_boxes(contrast: float, n_tol: int, between: int, runs: int = 60) -> tuple[float, float]:
    """The least box lengths at which two flares are found, and resolved, in half the runs."""
    rng, shares = np.random.default_rng([88, contrast, n_tol]), []
    for length in LENGTHS:
        peaks, starts = [], (0.3, 0.3 + length + (between + 1) / BACKGROUND)
        for _ in range(runs):
            boxes = [
                rng.uniform(s, s + length, rng.poisson(contrast * BACKGROUND * length))
                for s in starts
            ]
            peaks.append(
                n_peaks(scan(np.concatenate([rng.random(BACKGROUND), *boxes]), 0, 1, n_tol=n_tol))
            )
        shares.append([np.mean(np.array(peaks) > 0), np.mean(np.array(peaks) > 1)])
    curves = np.maximum.accumulate(shares).T
    return tuple(np.exp(np.interp(0.5, curve, np.log(LENGTHS), np.nan, np.nan)) for curve in curves)


def appendix_b() -> list[list[str]]:
    cases = [(1, 50), (10, 10), (50, 50), (100, 100), (50, 110)]
    jobs = [(contrast, *case) for case in cases for contrast in CONTRASTS]
    lengths = np.reshape(spread(two_boxes, jobs), (len(cases), -1, 2))
    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for (n_tol, between), curve in zip(cases, lengths, strict=True):
        ax.loglog(
            CONTRASTS,
            curve[:, 1],
            "o-",
            ms=3,
            label=f"Resolved: n_tol = {n_tol}, {between} events between",
        )
    ax.loglog(CONTRASTS, lengths[2, :, 0], "k:", label="Found: n_tol = 50, 50 events between")
    ax.set(
        xlabel="Flare density over background density", ylabel="Length of each box over the period"
    )
    ax.legend(frameon=False, fontsize="small")
    save(figure, "paper_resolving")
    at_ten = lengths[:, CONTRASTS.index(10)]
    ratios = at_ten[:, 1] / at_ten[:, 0]
    text = "Length to resolve two boxes of contrast 10 over length to find them: "
    return [
        ["B", text + "n_tol = 50, 50 events between", "they can glue", f"{ratios[2]:.1f}"],
        [
            "B",
            text + "n_tol = 50, 110 events between",
            "no gluing beyond 2 n_tol",
            f"{ratios[4]:.1f}",
        ],
    ]


def appendix_d() -> list[list[str]]:
    quiet = background_from_counts(704, 2.5e10 / FLUX, 184, 184 * 0.13 / 0.75)
    whole = 2.2e11 / 2.5e10
    return [
        [
            "D",
            "Background in the quiet period",
            "579 ± 45",
            f"{quiet.counts:.0f} ± {quiet.counts_err:.0f}",
        ],
        [
            "D",
            "The same, over 7.25 years",
            "5200 ± 400",
            f"{whole * quiet.counts:.0f} ± {whole * quiet.counts_err:.0f}",
        ],
    ]


def main() -> None:
    rows = section_5() + section_8() + appendix_a() + appendix_b() + appendix_d()
    report("paper", ["Section", "Quantity", "Paper", "Here"], rows)
