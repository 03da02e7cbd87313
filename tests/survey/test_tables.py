"""A survey's tables, as other programs find and read them."""

import csv

import astropy.units as u
import numpy as np
import pytest
import yaml
from astropy.table import Table
from scipy.stats import norm

from gammapy_scanclust import ScanClustWarning
from gammapy_scanclust.io.writing import write_ecsv
from tests.helpers import CRAB, POSITION, assert_same_table, at, event_list
from tests.survey.inputs import NORTH, SOURCES, estimator, events, survey


def tags_that_topcat_meets(node):
    """The tags in a header. In a merge within a merge, SnakeYAML keeps each key's first value."""

    def pairs(mapping):
        for key, value in mapping.value:
            yield from pairs(value) if key.value == "<<" else [(key.value, value)]

    children = node.value if isinstance(node, yaml.SequenceNode) else []
    if isinstance(node, yaml.MappingNode):
        children = dict(reversed(list(pairs(node)))).values()
    return {node.tag}.union(*map(tags_that_topcat_meets, children))


def read_line_by_line(path):
    """The declared type and the cells of each column, as a reader with no Astropy sees them."""
    lines = path.read_text("utf-8").split("\n")[:-1]
    text = "\n".join(x[2:] for x in lines[1:] if x[0] == "#")
    assert tags_that_topcat_meets(yaml.compose(text)) <= yaml.SafeLoader.yaml_constructors.keys()
    header = yaml.load(text, yaml.BaseLoader)
    names, *rows = (next(csv.reader([x], delimiter=" ")) for x in lines if x[0] != "#")
    assert names == [column["name"] for column in header["datatype"]]
    columns = zip(header["datatype"], *rows, strict=True)
    return {column["name"]: (column["datatype"], cells) for column, *cells in columns}


@pytest.mark.parametrize("scale", ["tt", "utc", "tai"])
def test_times_are_mjd_for_other_programs_and_times_for_astropy(tmp_path, scale):
    result = survey(tmp_path, data=events(scale=scale))
    tree = result.tree("flaring")
    tree.write(tmp_path / "tree.ecsv")
    for file, table in (("flares.ecsv", result.flares), ("tree.ecsv", tree.table)):
        plain, again = read_line_by_line(tmp_path / file), Table.read(tmp_path / file)
        assert list(plain) == again.colnames == table.colnames
        for name in {"time_min", "time_max", "time_peak"} & set(plain):
            assert plain[name][0] == "float64"
            assert list(map(float, plain[name][1])) == table[name].mjd.tolist()
            assert again[name].scale == scale
            assert again[name].info.description == (
                f"{table[name].info.description} (MJD, {scale.upper()})"
            )
            assert np.abs((again[name] - table[name]).to_value("us")).max() < 0.5


def test_a_time_in_any_format_is_written_as_mjd_and_left_as_it_was(tmp_path):
    table = Table({"time": at([0, 43200]).replicate(format="isot")})
    write_ecsv(table, tmp_path / "times.ecsv", overwrite=False)
    assert read_line_by_line(tmp_path / "times.ecsv")["time"][1] == ["58000.0", "58000.5"]
    assert table["time"].format == "isot"


@pytest.mark.parametrize(
    "names",
    [
        ["#1", '"quoted"', "it's", "Ωμέγα 星", "a\tb", "a\\", "nan", "007"],
        ["a\n# b", "a \n\n b", "a\r\nb", "a\rb", "a\u2028b", "a\x85b", "#é\n", '"\n"', "007"],
        [" a", "a ", "a"],
    ],
)
def test_names_come_back_from_both_tables(tmp_path, names):
    for _ in range(2):
        result = survey(tmp_path, sources=dict.fromkeys(names, POSITION))
    for file in ("flares.ecsv", "sources.ecsv"):
        assert Table.read(tmp_path / file)["name"].tolist() == names
        assert len(read_line_by_line(tmp_path / file)["name"][1]) == len(names)
    assert [result.tree(name).meta["name"] for name in names] == names
    assert result.sources["name"].dtype.kind == "U"


@pytest.mark.parametrize("folder", ["~/out", "$RESULTS/out"])
def test_the_folder_expands_as_paths_for_reading_do(tmp_path, monkeypatch, folder):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "RESULTS"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    result = survey(folder)
    assert result.folder == tmp_path / "home/out" and (result.folder / "flares.ecsv").exists()
    assert abs(result.flares["time_peak"][0] - at(405)) < 5 * u.s


def test_a_source_with_no_events_is_not_called_quiet(tmp_path):
    sources = survey(tmp_path, time_range=at([0, 0.01])).sources
    assert set(sources["status"]) == {"empty"} and "time range leaves none" in sources["message"][0]


def test_every_source_that_was_searched_is_a_trial(tmp_path):
    sources = {"steady": NORTH, "failed": CRAB, "flaring": POSITION, "also steady": NORTH}
    with pytest.warns(ScanClustWarning, match="1 of 4 sources failed"):
        result = survey(tmp_path, sources=sources, data=events(n_flare=14))
    (flare,) = result.flares
    assert (flare["source"], flare["name"]) == (2, "flaring")
    assert norm.sf(flare["sigma_survey"]) / norm.sf(flare["sigma"]) == pytest.approx(3, rel=2e-3)
    assert result.sources["n_peaks"].tolist() == [0, 0, 1, 0]
    assert result.sources["counts"].tolist() == [130, 0, 144, 130]
    assert tuple(result.sources["ra", "dec"][1]) == pytest.approx((CRAB.ra.deg, CRAB.dec.deg))


def test_two_events_are_a_search_and_one_is_not(tmp_path):
    result = survey(tmp_path, data=event_list([100, 500, 900], np.array([0, 3, 0])))
    assert result.sources["status", "counts"].as_array().tolist() == [("ok", 2), ("empty", 1)]


def test_the_errors_are_those_of_n_sim_and_seed_also_on_resuming(tmp_path):
    options = {"data": events(200), "n_sim": 10, "seed": 5, "estimator": estimator(n_tol=20)}
    for _ in range(2):
        result = survey(tmp_path, sources={"flaring": SOURCES["flaring"]}, **options)
        alone = result.tree("flaring").flares(10, 5)
        assert_same_table(result.flares[alone.colnames], alone)
        assert alone["fwhm_err"][0] > 0 and "quiet_flux" not in result.flares.meta
    assert options["estimator"].position is None


def test_a_catalogue_with_no_flare_has_the_usual_columns(tmp_path):
    usual = survey(tmp_path / "usual").flares
    for _ in ("searched", "resumed"):
        empty = survey(tmp_path / "quiet", sources={"steady": NORTH}).flares
        assert len(empty) == 0 and empty.colnames == usual.colnames
        assert empty["peak_flux"].unit == usual["peak_flux"].unit


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ({"n_sim": 5}, "n_sim must be 0, or an integer of at least 10, not 5"),
        ({"n_sim": 10, "seed": None}, "seed must be an integer that is not negative, not None"),
        ({"n_sim": 10, "seed": -1}, "seed must be an integer that is not negative, not -1"),
        ({"time_range": (55000, 56000)}, "time_range must be an astropy Time"),
        ({"time_range": at([500, 100])}, "the earlier one first"),
        ({"estimator": type(estimator())}, "estimator must be made as"),
    ],
)
def test_a_slip_is_refused_before_any_search(tmp_path, slip, message):
    with pytest.raises((TypeError, ValueError), match=message):
        survey(tmp_path / "new", **slip)
    assert not (tmp_path / "new").exists()


def test_a_survey_in_which_all_failed_says_why_and_makes_way(tmp_path):
    with pytest.warns(ScanClustWarning, match="2 of 2 sources failed"):
        failed = survey(tmp_path, time_range=at([5000, 6000]))
    with pytest.raises(FileNotFoundError, match=r"'steady' failed, so it has no tree: .*overlap"):
        failed.tree("steady")
    with pytest.raises(FileNotFoundError, match="has no source named 'stedy'"):
        failed.tree("stedy")
    assert len(survey(tmp_path).flares) == 1


@pytest.mark.parametrize("removed", [["trees/*"], ["trees/*", "sources.ecsv", "trees.sha256"]])
def test_a_catalogue_whose_trees_are_gone_does_not_make_way(tmp_path, removed):
    survey(tmp_path)
    for path in {path for pattern in removed for path in tmp_path.glob(pattern)}:
        path.unlink()
    with pytest.raises(ValueError, match="other settings"):
        survey(tmp_path, estimator=estimator(n_sigma=4))
