"""Every option changes the result in the way that it says."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from matplotlib.figure import Figure

from gammapy_scanclust import ClusterTree, __version__
from gammapy_scanclust.cli import main
from gammapy_scanclust.instruments.lat.photons import MET
from gammapy_scanclust.utils import parallel
from tests.helpers import PKS, at, flaring_times, run_cli, seconds
from tests.instruments.agile import toy as agile
from tests.instruments.event_files import ogip_file
from tests.instruments.lat import toy

HERE = ["--position", "343.49 16.15"]


@pytest.fixture(autouse=True)
def figures(tmp_path, monkeypatch):
    """The figures that are saved. They are not rendered, which is slow."""
    saved = []

    def save(figure, path, **options):
        saved.append(figure)
        Path(path).touch()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Figure, "savefig", save)
    return saved


@pytest.fixture(scope="module")
def lat(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lat")
    toy.write_caldb(toy.write_caldb(folder), "P8R3_CLEAN_V3")
    photons = {"ENERGY": [200.0, 500, 2000, 5000], "ZENITH_ANGLE": [10.0, 10, 10, 80]}
    photons |= {"EVENT_TYPE": [1, 2, 1, 2], "EVENT_CLASS": [384, 384, 128, 128]}
    ft1, ft2 = toy.write_ft1(folder / "ft1.fits", **photons), toy.write_ft2(folder / "ft2.fits")
    return [ft1, "--caldb", folder, "--spacecraft", ft2]


def tree_from(*arguments):
    run_cli(*arguments, "-o", "tree.fits", "--overwrite")
    return ClusterTree.read("tree.fits")


@pytest.mark.parametrize(
    ("options", "rows", "exposure"),
    [
        (["--index", 3], [0, 1, 2, 3], {"index": 3}),
        (["--energy-min", "0.3 GeV"], [1, 2, 3], {"band": (300, 1e4)}),
        (["--energy-max", "3 GeV"], [0, 1, 2], {"band": (100, 3e3)}),
        (["--event-types", "back"], [1, 3], {"types": ["BACK"]}),
        (["--event-types", "FRONT,BACK"], [0, 1, 2, 3], {}),
        (["--irf", "P8R3_CLEAN_V3"], [0, 1], {}),
        (["--zenith-max", "70"], [0, 1, 2], {}),
    ],
    ids=str,
)
def test_options_choose_the_photons_and_their_exposure(lat, options, rows, exposure):
    tree = tree_from("run", *lat, *HERE, *options)
    assert tree.rows(0).tolist() == rows
    assert tree.exposure.total.value == pytest.approx(4 * toy.row_exposure(**exposure), rel=2e-3)


@pytest.mark.parametrize("ends", [{"min": 20}, {"max": 100}, {"min": 20, "max": 100}], ids=str)
def test_either_end_of_the_period_may_be_open(lat, ends):
    options = [f"--time-{end}=MET {toy.T0 + second}" for end, second in ends.items()]
    root = tree_from("run", *lat, *HERE, *options).table[0]
    found = [MET.seconds(root[name]) - toy.T0 for name in ("time_min", "time_max")]
    assert found == pytest.approx([ends.get("min", 0), ends.get("max", 120)], abs=1e-3)


def test_the_settings_of_the_search_reach_the_tree(lat, figures):
    options = "--containment 0.9 --n-sigma 4 --n-tol 7 --deep --name Nova --background 0.01s-1"
    tree = tree_from("run", *lat, *HERE, *options.split())
    assert [tree.meta[key] for key in ("n_sigma", "n_tol", "deep", "name")] == [4, 7, True, "Nova"]
    assert tree.meta["mean_containment"] == pytest.approx(0.9, abs=0.001)
    assert tree.table["background"][0] == pytest.approx(1.2)
    assert figures[0].axes[0].get_title() == "Nova"


def test_the_defaults_are_those_of_the_estimator(lat):
    meta = tree_from("run", *lat, *HERE).meta
    keys = ("containment", "n_sigma", "n_tol_requested", "deep", "energy_edges_mev", "region")
    assert [meta[key] for key in keys] == [0.68, 3, "auto", False, None, None]
    assert meta["spectral_model"]["spectral"]["parameters"][0]["value"] == 2


def test_the_aperture_correction_can_be_switched_off(lat):
    curve = toy.write_gtexposure(Path("lc.fits"), {"POS(RA,DEC)": "CIRCLE(343.49,16.15,1)"})
    run = "run", *lat[:3], *HERE, "--exposure", curve, "--radius", "60 arcmin"
    corrected, plain = tree_from(*run), tree_from(*run, "--no-apcorr")
    assert corrected.table["flux"][0] == pytest.approx(4 / 1e5)
    assert plain.exposure.total.value == pytest.approx(1e5)


def test_agile_takes_its_exposure_psf_and_area(tmp_path):
    files = {"--exposure": agile.write_ap, "--psf": agile.write_psd, "--aeff": agile.write_sar}
    options = [f"{name}={write(tmp_path)}" for name, write in files.items()]
    photons = agile.write_evt(tmp_path / "evt.fits", ENERGY=2e3)
    tree = tree_from("run", photons, *HERE, *options, "--energy-min", "1 GeV")
    assert tree.exposure.total.value == pytest.approx(1e5 * 300 * 11 / 1300, rel=1e-3)
    assert tree.to_regions()[0].radius.value == pytest.approx(0.755, rel=3e-3)


def test_observations_and_excluded_regions_are_those_named(data):
    Path("others.reg").write_text("icrs\ncircle(329.7,-29.2,0.3)\n")
    folder, position = data / "gammapy-data/hess-dl3-dr1", f"{PKS.ra.deg} {PKS.dec.deg}"
    options = "--obs-ids", "33787,33800-33801", "--exclude", "others.reg", "--n-sim", 0
    meta = tree_from("run", folder, "--position", position, *options).meta
    assert meta["obs_ids"] == ["33787", "33800", "33801"]
    assert len(meta["exclusion"]) == 1 and "circle(329.7" in meta["exclusion"][0]


@pytest.mark.parametrize("n_sim", [0, 10])
def test_the_printed_flare_has_the_errors_of_n_sim(n_sim):
    rng = np.random.default_rng(0)
    time = np.append(rng.uniform(0, 1000, 300), rng.triangular(480, 500, 520, 500))
    path = ogip_file(Path("x.fits"), time, {"GTI": [0, 1000]})
    out = run_cli("run", path, "--n-sim", n_sim, "--plot", "figure.svg").out
    (flare,) = ClusterTree.read("scanclust-tree.fits").flares(n_sim)
    (words,) = (line.split() for line in out.splitlines() if line.endswith(" ok"))
    numbers = [float(word) for word in words[4:-3] if word != "+/-"]
    expected = [flare["peak_rate"], flare["peak_rate_err"], flare["fwhm"] * 86400]
    expected = [*expected, flare["fwhm_err"] * 86400] if n_sim else expected[::2]
    assert numbers == pytest.approx(expected, rel=0.05)
    assert Path("figure.svg").exists() and not Path("scanclust-tree.png").exists()


def test_a_survey_takes_the_period_the_settings_and_the_threads(lat, monkeypatch):
    pools, pool = [], parallel.ThreadPoolExecutor
    monkeypatch.setattr(parallel, "ThreadPoolExecutor", lambda n: pools.append(n) or pool(n))
    Path("list.csv").write_text("name,ra,dec\nA,343.49,16.15\nB,343.49,26.15\n")
    survey = "survey", *lat, "--sources", "list.csv", "-o", "out", "--n-sim", 0
    assert "Searched 1 of 2 sources: 0 flares in 0 of them" in run_cli(*survey).out
    later = *survey, "--time-min", f"MET {toy.T0 + 20}", "--n-jobs", 3
    run_cli(*later, status=1)
    run_cli(*later, "--overwrite")
    assert Table.read("out/sources.ecsv")["counts"].tolist() == [3, 0]
    # Both runs have helpers to read and to index; only the second comes to the search.
    assert pools == [2, 1, 2, 1, 3]
    empty = run_cli(*survey, "--overwrite", "--energy-min", "4 GeV", status=1)
    assert "no events to search" in empty.err


def test_scan_takes_its_range_and_resolution_in_the_columns_unit():
    Table({"time": [1, 2] * u.s, "length": [30, 70] * u.km}).write("a.ecsv")
    options = "--column", "length", "--start", -5, "--stop", 100, "--resolution", 10
    tree = tree_from("scan", "a.ecsv", *options)
    assert tuple(tree.table["x_min", "x_max"][0]) == (-5, 100) and tree.meta["tick"] == 10
    assert tree.table["x_min"].unit == u.km


def test_scan_takes_dates_for_a_column_of_times():
    Table({"date": at([3600, 7200])}).write("a.ecsv")
    options = "--start", "MJD 58000", "--stop", "2017-09-04T12:00 TT", "--resolution", "1 h"
    tree = tree_from("scan", "a.ecsv", *options)
    assert tree.meta["tick"] == 3600
    assert seconds(tree.table["time_min"]) == pytest.approx([0], abs=1e-3)
    assert seconds(tree.table["time_max"]) == pytest.approx([43200])


def test_scan_writes_only_the_files_that_are_named():
    np.savetxt("a.txt", flaring_times())
    run_cli("scan", "a.txt", "--plot", "only.pdf")
    run_cli("scan", "a.txt", "-o", "tree.fits.gz")
    names = {path.name for path in Path().iterdir()} - {"cache"}
    assert names == {"a.txt", "only.pdf", "tree.fits.gz", "tree.png"}
    assert "must end in one of" in run_cli("scan", "a.txt", "--plot", "a.doc", status=1).err


def test_plot_draws_the_bins_or_the_diagnostics(tree, figures):
    tree.write("tree.fits")
    run_cli("plot", "tree.fits", "--bins", 7)
    run_cli("plot", "tree.fits", "--peek", "--overwrite")
    (binned,) = (c for c in figures[0].axes[0].containers if c.get_label() == "Binned")
    assert len(binned[0].get_xdata()) == 7 and [len(f.axes) for f in figures] == [1, 3]


def test_the_demos_seed_gives_other_photons():
    counts = []
    for seed in (1, 2):
        run_cli("demo", "--seed", seed, "--overwrite")
        counts.append(ClusterTree.read("scanclust-demo/tree.fits").table["counts"][0])
    assert counts[0] != counts[1]


def test_a_configuration_may_hold_lists_and_empty_values(lat):
    Path("options.yaml").write_text(
        f"inputs: [{lat[0]}]\ncaldb: {lat[2]}\nspacecraft:\n- {lat[4]}\n- {lat[4]}\n"
        "position: [22:53:57.6, +16:09:00]\nradius: null\n--n tol: 5\nindex:\n"
    )
    meta = tree_from("run", "--config", "options.yaml").meta
    assert meta["position_deg"] == pytest.approx([343.49, 16.15]) and meta["n_tol"] == 5
    assert meta["files"] == ["ft1.fits", "ft2.fits", "ft2.fits"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--catalog", "list.csv"], "--catalog goes with --name"),
        (["--radius", 1], "--radius needs a position"),
        (["--radius", "1 s", *HERE], "--radius needs a number and a unit"),
        (["--obs-ids", "1..5"], "is not like"),
        (["--option", "irf=P8R3"], "options that have no flag; use --irf"),
        (["--option", "apcorr=no"], "options that have no flag; use --apcorr"),
        (["--option", "=no"], "takes NAME=VALUE"),
        (["--option", "a-b=no", "--option", "a_b=yes"], "a_b is given twice, as 'no' and 'yes'"),
    ],
)
def test_options_that_do_not_go_together_are_named(lat, options, message):
    assert message in run_cli("run", *lat, *options, status=1).err


def test_a_traceback_can_be_asked_for(monkeypatch):
    monkeypatch.setenv("SCANCLUST_TRACEBACK", "1")
    with pytest.raises(FileNotFoundError, match=r"missing\.fits"):
        main(["info", "missing.fits"])


def test_the_demo_prints_each_flares_height_and_width_beside_the_truth():
    rows = [line.split() for line in run_cli("demo").out.splitlines()]
    true = [[float(word) for word in row[2:]] for row in rows if row[:1] == ["true"]]
    assert true == [[1.6, 8], [5, 0.8], [2.5, 3]]
    flares = ClusterTree.read("scanclust-demo/tree.fits").flares(0)
    heights = [float(row[2]) for row in rows if row[:1] == ["found"]]
    expected = 1e6 * (flares["peak_flux"].value - flares.meta["quiet_flux"])
    assert heights == pytest.approx(expected, abs=0.006)


def test_the_version_is_the_packages():
    assert run_cli("--version").out.split()[-1] == __version__
