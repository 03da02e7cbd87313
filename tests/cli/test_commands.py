import subprocess
import sys

import numpy as np
import pytest
from astropy.table import Table

from gammapy_scanclust import ClusterTree
from gammapy_scanclust.cli import parsing
from gammapy_scanclust.cli.commands import scanclust
from gammapy_scanclust.instruments.lat.photons import MET
from tests.helpers import CRAB, at, flaring_times, run_cli


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("times.txt", flaring_times())


def test_help_imports_nothing_heavy():
    code = (
        "import sys, gammapy_scanclust.cli; print({'numpy', 'astropy', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    assert "survey" in run_cli("--help").out == run_cli().out


@pytest.mark.slow
def test_demo_then_info_and_plot(tmp_path):
    lines = [line.split() for line in run_cli("demo").out.splitlines()]
    found, true = ([float(w[1]) for w in lines if w[:1] == [kind]] for kind in ("found", "true"))
    assert true == [60030, 60105, 60145] and found == pytest.approx(true, abs=2)
    assert "up to date" in run_cli("demo").out
    tree = tmp_path / "scanclust-demo/tree.fits"
    assert "n_tol_requested: auto" in run_cli("info", tree).out
    assert "tree.png exists" in run_cli("plot", tree, status=1).err
    run_cli("plot", tree, "--peek", "-o", "peek.pdf")
    assert (tmp_path / "peek.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    "name", ["times.txt", "t.csv", "t.ecsv", "t.fits", "dates.ecsv", "dates.csv"]
)
def test_scan_reads_any_table(name, tmp_path):
    if name != "times.txt":
        time = at(flaring_times(), "utc").replicate("isot") if "dates" in name else flaring_times()
        Table({"other": np.ones(360), "Time": time}).write(name)
    assert "360 events" in (out := run_cli("scan", name).out) and "1 peak " in out
    assert len(list(tmp_path.iterdir())) == 1 + (name != "times.txt")
    run_cli("scan", name, "-o", "tree.ecsv")
    assert (
        ClusterTree.read("tree.ecsv").peaks["counts"][0] >= 55 and (tmp_path / "tree.png").exists()
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_options_from_yaml(tmp_path, encoding):
    (tmp_path / "options.yaml").write_text(
        "# mine\r\nN_Sigma: 4\r\nn-tol: 7\r\ndeep: yes\r\nstop: 1e3\r\n", encoding
    )
    run_cli("scan", "times.txt", "--config", "options.yaml", "--n-tol", 9, "-o", "tree.fits")
    tree = ClusterTree.read("tree.fits")
    assert [tree.meta[k] for k in ("n_sigma", "n_tol", "deep")] == [4, 9, True]
    assert tree.table["x_max"][0] == 1000


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("sigma: 4", "has no option sigma"),
        ("n-sigma: 4\nn_sigma: 5", "line 2: n-sigma is given twice"),
        ("n-sigma: 3,5", "not a valid float"),
        ("n-sigma: [", "not valid YAML"),
        ("- 1", "must hold lines"),
        ("deep: {a: 1}", "takes a value"),
    ],
)
def test_bad_yaml_is_named(tmp_path, content, message):
    (tmp_path / "options.yaml").write_text(content)
    with pytest.raises(SystemExit) as stop, pytest.MonkeyPatch.context() as patch:
        from gammapy_scanclust import cli

        said = []
        patch.setattr(cli.click, "echo", lambda text, err: said.append(text))
        cli.main(["scan", "times.txt", "--config", "options.yaml"])
    assert stop.value.code and len(said) == 1 and message in said[0]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("scan missing.txt", 1, "missing.txt does not exist"),
        ("scan times.txt --column 2", 1, "no column 2"),
        ("scan times.txt --n-tol many", 1, "n_tol"),
        ("scan times.txt -o tree.txt", 1, ".fits or .ecsv"),
        ("scan times.txt -o no/tree.fits", 1, "folder no does not exist"),
        ("scan times.txt --colour", 2, "No such option"),
        ("info times.txt", 1, "not a cluster tree"),
        ("run times.txt --position north", 1, "--position"),
        ("run times.txt --name Crab", 1, "not looked up online"),
        ("run times.txt --energy-min 100", 1, "needs a number and a unit"),
        ("run times.txt --containment 68", 1, "fraction"),
        ("run times.txt --obs-ids 5", 1, "no instrument recognises times.txt"),
        ("run times.txt --exposure field --obs-ids 5", 1, "does not apply to LAT data"),
    ],
)
def test_errors_are_one_line(arguments, status, message):
    error = run_cli(*arguments.split(), status=status).err
    assert message in error and error.count("\n") == 1


@pytest.mark.parametrize(
    "text",
    [
        "83.6331 22.0145",
        "83.6331,22.0145",
        "05:34:31.94 +22:00:52.2",
        "5 34 31.94 22 0 52.2",
        "5h34m31.94s 22d00m52.2s",
        "Galactic 184.5575 -5.7843",
    ],
)
def test_positions(text):
    assert parsing.position(text).separation(CRAB).arcsec < 1


@pytest.mark.parametrize(
    "text",
    [
        "MET 243216001",
        "243216001",
        "2008-09-16",
        "2008-09-16 00:00:00Z",
        "mjd 54725.000754444",
        "54725.000754444",
    ],
)
def test_times(text):
    assert MET.seconds(parsing.time("--time-min", text, MET)) == pytest.approx(243216001, abs=1e-3)


def test_run_by_name_with_ranges(data, caldb, tmp_path):
    (tmp_path / "list.csv").write_text("name;ra;dec\nCrab Nebula;83,6331;22,0145\n")
    folder = data / "lat/crab_day"
    (tmp_path / "options.yaml").write_text(
        f"spacecraft: [{folder}/ft2.fits.gz]\ncaldb: {caldb}\nenergy_min: 0.5 GeV\n"
    )
    run = [
        "run",
        folder / "ft1.fits.gz",
        "--config",
        "options.yaml",
        "--name",
        "crab nebula",
        "--catalog",
        "list.csv",
    ]
    assert (
        "No flare"
        in run_cli(
            *run, "--time-min", "MJD 54683", "--radius", "1", "--background", "1e-8 cm-2 s-1"
        ).out
    )
    tree = ClusterTree.read("scanclust-tree.fits")
    assert tree.meta["energy_range_mev"] == [500, 20000] and tree.table["time_min"][0].mjd >= 54683
    assert "net_flux" in tree.table.colnames and tree.to_regions()[0].radius.value == 1
    assert "exists" in run_cli(*run, status=1).err


def test_lat_photons_without_exposure_are_refused(data):
    assert (
        "needs one exposure"
        in run_cli("run", data / "lat/cta102/gtbin_selected_region.fit", status=1).err
    )


def test_each_line_of_help_is_a_sentence_that_needs_no_other():
    for command in scanclust.commands.values():
        for option in command.params:
            if option.param_type_name == "option":
                sentence = option.help.partition("  [default")[0]
                assert sentence.endswith(".") and len(sentence.split()) >= 5, option.name
                assert not sentence.startswith(("Its ", "As ", "Such ", "With ")), option.name
