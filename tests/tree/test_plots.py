from dataclasses import replace

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib import dates

from gammapy_scanclust import Background, ScanClustWarning, UnbinnedLightCurveEstimator, scan
from gammapy_scanclust.exposure.amounts import Amounts
from gammapy_scanclust.tree.cluster_tree import ClusterTree, data_of
from gammapy_scanclust.tree.photometry.bands import Band
from gammapy_scanclust.tree.photometry.counting import Photometer
from tests.helpers import FLUX, START, at, event_list, flaring_times, flat_exposure
from tests.tree.box import AREA, SETTINGS, TIMES, box_tree


def drawn_peaks(ax):
    (peaks,) = (c for c in ax.containers if c.get_label() == "Peaks")
    return peaks[0].get_xydata().T


@pytest.mark.parametrize("time_format", ["mjd", "iso"])
@pytest.mark.parametrize("unit", ["cm-2 s-1", "m-2 s-1"])
def test_a_tree_takes_the_axes_of_a_gammapy_light_curve(tree, time_format, unit):
    ax = plt.gca()
    ax.yaxis.set_units(u.Unit(unit))
    tree.to_flux_points().plot(ax=ax, sed_type="flux", time_format=time_format)
    before = ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()
    curve_x, curve_y = ax.containers[0][0].get_xydata().T
    assert tree.plot() is ax and before == (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale())
    ax.figure.canvas.draw()
    x, y = drawn_peaks(ax)
    middle = tree.peaks["time_min"] + (tree.peaks["time_max"] - tree.peaks["time_min"]) / 2
    expected = middle.mjd if time_format == "mjd" else dates.date2num(middle.datetime)
    np.testing.assert_allclose(x, expected, rtol=0, atol=1e-6)
    np.testing.assert_allclose(y, tree.peaks["flux"].quantity.to_value(unit))
    np.testing.assert_allclose(y, np.interp(x, curve_x, curve_y), rtol=0.05)


def test_axes_that_cannot_show_the_tree_are_refused(tree):
    points = tree.to_flux_points()
    with pytest.raises(ValueError, match='sed_type="flux"'):
        tree.plot(points.plot(ax=plt.subplots()[1], sed_type="dnde"))
    ax = points.plot(ax=plt.subplots()[1], sed_type="flux")
    with pytest.raises(ValueError, match="time_zero"):
        tree.plot(ax, time_zero=START)
    with pytest.raises(ValueError, match="has no times"):
        scan(flaring_times()).plot(ax)
    with pytest.raises(ValueError, match="has a rate"):
        scan(at(flaring_times())).plot(ax)


def test_logarithmic_axes_stay_so(tree):
    ax = plt.subplots(subplot_kw={"yscale": "log"})[1]
    tree.plot(ax).figure.canvas.draw()
    assert ax.get_yscale() == "log" and ax.get_ylim()[0] > 0
    np.testing.assert_allclose(drawn_peaks(ax)[1], tree.peaks["flux"].quantity.to_value(FLUX))


def error_bars(ax, label):
    """Rows of x, y, and half the length of the bars along each."""
    (drawn,) = (c for c in ax.containers if c.get_label() == label)
    halves = [np.ptp(bars.get_segments(), axis=1).max(axis=1) / 2 for bars in drawn[2]]
    return np.array([*drawn[0].get_xydata().T, *halves])


@pytest.mark.parametrize("net", [False, True])
def test_peaks_and_bins_are_drawn_with_their_errors(net):
    tree = box_tree(background=Background(0.2 / u.s, 0.05 / u.s))
    ax = tree.plot(light_curve=3, time_zero=at(100), subtract_background=net)
    peak = [400, (4 - 0.2 * net) / AREA, 200, np.hypot(0.1, 0.05 * net) / AREA]
    assert error_bars(ax, "Peaks").ravel() == pytest.approx(peak)
    counts, width = np.histogram(TIMES, 3, (0, 1000))[0], 1000 / 3
    x, y, half, error = error_bars(ax, "Binned")
    assert x == pytest.approx(width * np.array([0.5, 1.5, 2.5]) - 100)
    assert y * AREA == pytest.approx(counts / width - 0.2 * net)
    assert error * AREA == pytest.approx(np.sqrt(counts) / width) and half == pytest.approx(
        width / 2
    )
    (mean,) = (c.get_segments()[0] for c in ax.collections if c.get_label() == "Mean")
    assert mean[:, 1] * AREA == pytest.approx(2.273 - 0.2 * net)
    assert ax.get_xlim() == pytest.approx((-100, 900))


def test_a_bin_with_a_sliver_of_exposure_is_not_drawn():
    x = error_bars(box_tree(gap=(715, 875)).plot(light_curve=10), "Binned")[0]
    assert x == pytest.approx([50, 150, 250, 350, 450, 550, 650, 850, 950])


def test_plain_values_are_drawn_as_densities():
    tree = scan(np.append(np.arange(100.0), 50.25 + np.arange(17) / 64), n_tol=1)
    tree.meta["name"] = "Nova"
    ax = tree.plot()
    assert error_bars(ax, "Peaks").ravel() == pytest.approx([50.375, 64, 0.125, 16])
    assert ax.get_title() == "Nova"


def test_a_light_curve_and_the_errors_take_the_unit_of_gammapys_axes():
    tree, ax = box_tree(), plt.gca()
    ax.yaxis.set_units(u.Unit("m-2 s-1"))
    points = tree.to_flux_points()
    points.plot(ax=ax, sed_type="flux", time_format="mjd")
    tree.plot(ax, light_curve=points)
    assert error_bars(ax, "Peaks")[3] == pytest.approx(1e4 * 0.1 / AREA)
    _, flux, _, error = error_bars(ax, "Light curve")
    assert flux == pytest.approx(1e4 * points.flux.data.ravel())
    assert error == pytest.approx(1e4 * points.flux_err.data.ravel())
    assert ax.get_legend().get_title().get_text() == "Tree: 0.5 to 2 GeV, background included"


def test_the_diagnostic_figure_has_the_counts_and_the_photons_around_the_source(tree):
    counts, sky, _ = tree.peek().axes
    x, y = counts.lines[0].get_xydata()[1:-1].T
    gathered = tree.exposure.cumulative(tree.events()["time"]).value
    np.testing.assert_allclose(x, gathered[y.astype(int) - 1], rtol=1e-6)
    radii = [row["radius_deg"] for row in tree.meta["aperture"]]
    assert [circle.radius for circle in sky.patches] == [max(radii), min(radii)]
    outside, inside = (np.hypot(*line.get_xydata().T) for line in sky.lines)
    assert inside.max() < max(radii) < outside.max() < 1.501 * max(radii) and sky.xaxis_inverted()


def labelled(ax, label):
    return [artist for artist in ax.get_children() if artist.get_label() == label]


def test_a_steady_source_shows_its_data():
    tree = scan(at(np.arange(0.5, 240)), at(0), at(240))
    x, y, *_ = error_bars(tree.plot(), "Binned")
    assert x == pytest.approx(6 + 12 * np.arange(20)) and y == pytest.approx(1)
    assert not tree.plot(plt.subplots()[1], light_curve=False).containers
    assert error_bars(scan(np.arange(0.5, 240), 0, 240).plot(plt.subplots()[1]), "Binned")[
        1
    ] == pytest.approx(1)


def test_the_gaps_of_an_orbit_are_not_shaded_but_a_long_one_is():
    edges = np.arange(0, 1200, 30.0)
    edges = edges[(edges < 520) | (edges > 760)]
    time = np.concatenate([np.arange(a, b) + 0.5 for a, b in edges.reshape(-1, 2)])
    tree = UnbinnedLightCurveEstimator(None).run(event_list(time), flat_exposure(edges))
    (gap,) = labelled(tree.plot(), "No exposure")
    assert [gap.get_x(), gap.get_width()] == pytest.approx([510, 270])
    assert len(labelled(tree.plot(plt.subplots()[1], time_range=at([0, 200])), "No exposure")) == 3


def test_the_legend_lies_outside_the_axes_and_below_the_title(tree):
    figure = tree.plot_flares(tree.fit_flares(), steps=True)
    figure.canvas.draw()
    top = figure.axes[0]
    assert top.get_legend().get_window_extent().y0 >= top.get_window_extent().y1 - 0.01
    highest = top.transData.transform([0, top.dataLim.y1])[1]
    assert [text.get_window_extent().y0 > highest for text in top.texts] == [True, True]


def test_each_flare_has_a_panel_with_its_fit(tree):
    fits = tree.fit_flares("pulse")
    assert len(tree.plot_flares(fits[1]).axes) == 2
    _, *panels = tree.plot_flares(fits, log=True).axes
    assert len(panels) == len(fits) == 2
    for ax, row in zip(panels, fits, strict=True):
        # Flares that were fitted together, on one level, are one curve.
        flags = fits["flag"][fits["model_level"] == row["model_level"]]
        label = "Doubtful fit" if "poor_fit" in " ".join(flags) else "Fit"
        x, y = max((line.get_xydata() for line in labelled(ax, label)), key=len).T
        assert (x[y.argmax()], y.max()) == pytest.approx(
            (row["time_peak"].mjd, row["peak_flux"]), rel=1e-3
        )
        assert ax.get_yscale() == "log" and f"{row['sigma']:.1f}" in ax.get_title("right")


def test_a_time_range_shows_only_its_own_peaks_and_steps(tree):
    ax = tree.plot(time_range=START + [50, 200] * u.day, steps=True)
    assert ax.get_xlim() == pytest.approx((58050, 58100), abs=0.1) and drawn_peaks(ax)[0].size == 1
    steps = tree.steps()
    drawn = labelled(ax, "Steps")[0].get_ydata()[::3]
    assert drawn == pytest.approx(steps["flux"][steps["time_max"].mjd > 58050].value)
    with pytest.raises(ValueError, match="outside the tree's period"):
        tree.plot(time_range=START + [150, 200] * u.day)


def test_a_light_curve_is_drawn_from_its_path(tree, tmp_path):
    points = tree.to_flux_points()
    points.write(tmp_path / "curve.fits", format="lightcurve", sed_type="flux")
    drawn = error_bars(tree.plot(light_curve=tmp_path / "curve.fits"), "Light curve")
    assert drawn[1] == pytest.approx(points.flux.data.ravel(), rel=1e-5)


def words_in(figure):
    return [text.get_text() for text in figure.findobj(plt.Text)]


@pytest.mark.parametrize(
    ("edges", "words"),
    [([0.5, 2] * u.GeV, "0.5 to 2 GeV"), ([50, 2000] * u.MeV, "50 to 2000 MeV")],
)
def test_every_figure_states_its_energies(edges, words):
    tree = box_tree(energy_edges=edges)
    for figure in (tree.plot().figure, tree.plot_flares(), tree.peek()):
        assert words in words_in(figure)


def burst(tick=None):
    """Ten photons a second for 2000 s, and a triangle of 1000 more that lasts 4 s."""
    rng = np.random.default_rng(0)
    time = np.append(rng.uniform(0, 2000, 20_000), rng.triangular(1010, 1012, 1014, 1000))
    return scan(at(time if tick is None else tick * np.rint(time / tick)), at(-1), at(2001))


@pytest.mark.parametrize("tick", [None, 0.25])
def test_bins_resolve_a_short_burst_and_lose_no_photon(tick):
    x, rate, half, _ = error_bars(burst(tick).plot(light_curve=True, time_zero=at(0)), "Binned")
    assert np.sum(np.abs(x - 1012) < 2) >= 5 and rate.max() == pytest.approx(480, rel=0.2)
    assert 2 * half @ rate == pytest.approx(21_000, rel=1e-3) and x.size < 100
    assert half.min() > 0.99 * (tick or 0) and half[0] == pytest.approx(25, rel=0.01)


def test_a_stack_of_clusters_is_a_tint_behind_the_data():
    time = np.random.default_rng(0).exponential(100, 300_000)
    ax = scan(at(time), steps_per_decade=200).plot(light_curve=True)
    (lines,) = labelled(ax, "Clusters")
    (points,) = (c for c in ax.containers if c.get_label() == "Binned")
    assert len(lines.get_segments()) > 100 and points[0].get_zorder() > lines.get_zorder()
    for artist in [*ax.lines, *ax.collections]:
        artist.set_visible(artist is lines)
    ax.figure.canvas.draw()
    (left, bottom), (right, top) = ax.bbox.get_points().astype(int)
    red = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, 0]
    ink = 1 - red[bottom + 3 : top - 3, left + 3 : right - 3] / 255
    assert 0.05 < np.lib.stride_tricks.sliding_window_view(ink, 10, axis=0).mean(-1).max() < 0.2


def test_a_caution_and_the_id_share_one_label():
    time = np.interp(np.arange(0.5, 11_000), [0, 4000, 7000, 11_000], [0, 400, 600, 1000])
    estimator = UnbinnedLightCurveEstimator(None, systematic_error=0.9)
    tree = estimator.run(event_list(time), flat_exposure([0, 1000]))
    top, (peak,) = tree.plot_flares().axes[0], tree.peaks
    assert [text.get_text() for text in top.texts] == [f"{peak['id']}, systematic"]
    assert labelled(top, "Caution: systematic")[0].get_ydata() == pytest.approx([peak["flux"]])


@pytest.fixture(scope="module")
def banded():
    """The box flare, with a quarter of its photons above 1 GeV and none above 2 GeV."""
    events = event_list(TIMES, energy=np.where(np.arange(TIMES.size) % 4, 0.7, 1.5))
    settings = SETTINGS | {"energy_edges": [0.5, 1, 2, 4] * u.GeV}
    with pytest.warns(ScanClustWarning, match="not known by energy"):
        return UnbinnedLightCurveEstimator(None, **settings).run(events, flat_exposure([0, 1000]))


def test_bands_are_drawn_with_the_fluxes_of_the_tables(banded):
    names = ["0.5 to 1 GeV", "1 to 2 GeV", "2 to 4 GeV"]
    ax, steps = banded.plot(), banded.steps()
    drawn = [labelled(ax, name)[0].get_ydata()[::3] for name in names]
    np.testing.assert_allclose(np.transpose(drawn), steps["band_flux"].value)
    _, *panels = banded.plot_flares(light_curve=10).axes
    assert [ax.get_title("right") for ax in panels] == names
    peaks = [error_bars(ax, "Peaks")[1, 0] for ax in panels]
    np.testing.assert_allclose(peaks, banded.peaks["band_flux"][0])
    # The fifth bin lies within the flare, and has 400 photons.
    fifth = [ax.containers[1][0].get_ydata()[4] for ax in panels[:2]]
    assert fifth == pytest.approx(np.array([3, 1]) / AREA, rel=0.01)
    assert len(labelled(panels[2], "Limits")[0].get_ydata()) == 10
    with pytest.raises(ValueError, match="no bands"):
        box_tree().plot(bands=True)


@pytest.mark.parametrize("width", [5, 5.5, 6, 6.4, 7, 8])
def test_the_legend_clears_the_exponent_and_the_title_is_on_the_figure(banded, width):
    figure, ax = plt.subplots(figsize=(width, 4.8))
    banded.meta["name"] = "A source"
    banded.plot(ax, light_curve=True, steps=True)
    ax.set_ylim(0, 1e-11)
    figure.canvas.draw()
    exponent, legend = ax.yaxis.get_offset_text(), ax.get_legend().get_window_extent()
    assert exponent.get_text() and exponent.get_window_extent().x1 < legend.x0
    title = ax.title.get_window_extent()
    assert legend.y1 <= title.y0 and title.y1 <= figure.bbox.y1


def test_a_band_is_drawn_only_where_it_was_observed(banded):
    tree, timeline = data_of(banded), data_of(banded).in_time()
    timeline = timeline.on(np.arange(0.0, 1000, 50), np.arange(50.0, 1001, 50))
    # The lowest band is blind until 350 s, which is within the peak, and from 800 to 900 s.
    start = timeline.exposure.start
    is_observed = (start >= 350) & ((start < 800) | (start >= 900))
    contained = timeline.exposure.with_amount(timeline.contained_amount * is_observed)
    blinded = replace(timeline, amounts=Amounts(contained=contained))
    tree = replace(tree)
    vars(tree)["bands"] = [Band(tree.bands[0].time, Photometer(blinded)), *tree.bands[1:]]

    x, y = labelled(ClusterTree(tree).plot(), "0.5 to 1 GeV")[0].get_xydata().T
    drawn = x.reshape(-1, 3)[np.isfinite(y[::3]), :2]
    assert drawn.ravel() == pytest.approx([350, 700, 700, 800, 900, 1000], abs=1)
    panel = ClusterTree(tree).plot_flares(light_curve=4).axes[1]
    middle, _, half, _ = error_bars(panel, "Peaks")
    assert middle - half == pytest.approx([350])
    assert panel.containers[1][0].get_xdata()[0] == pytest.approx((350 + 500) / 2)


def appearance(figure):
    """All that is drawn, without the cost of rendering it."""
    frames = [(ax.get_xlim(), ax.get_ylim(), ax.get_yscale()) for ax in figure.axes]
    return frames, [np.nansum(line.get_xydata()) for ax in figure.axes for line in ax.lines]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["plot", "plot_flares"])
def test_each_argument_changes_the_figure_alone_and_with_all_the_others(banded, method):
    arguments = {"light_curve": 7, "time_zero": at(50), "time_range": at([100, 900]), "log": True}
    arguments |= {"steps": True, "bands": False, "fits": banded.fit_flares()}

    def drawn(**chosen):
        plt.close("all")
        return appearance(getattr(banded, method)(**chosen).figure)

    plain, full = drawn(), drawn(**arguments)
    for name, value in arguments.items():
        assert drawn(**{name: value}) != plain, name
        assert drawn(**{key: own for key, own in arguments.items() if key != name}) != full, name
