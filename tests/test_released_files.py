"""The files and folders that release 0.2.0 wrote open whole, with the numbers that it stored."""

import json
import shutil

import numpy as np
import pytest
from astropy.io import fits

from gammapy_scanclust import ClusterTree, ScanClustWarning
from gammapy_scanclust.survey.folder import tree_file
from tests.helpers import ROOT
from tests.instruments.event_files import warnings_given
from tests.survey.inputs import contents
from tools import write_release_files as release

FILES = ROOT / "tests" / "files" / "release_0.2.0"
STORED = json.loads((FILES / "tables.json").read_text())
TREES = {
    "field_tree.fits.gz": "field_tree.fits.gz",
    "tree.ecsv": "tree.ecsv",
    "survey tree flaring": f"survey/{tree_file('flaring')}",
    "survey tree steady": f"survey/{tree_file('steady')}",
    "sky tree": "sky/trees/flare_001.fits",
}


def assert_as_stored(table, key, names=None):
    """The columns ``names``, or else all that 0.2.0 had, have the units and values that it gave."""
    columns = release.plain_columns(table)
    for name in names or STORED[key]:
        now, then = columns[name], STORED[key][name]
        assert now["unit"] == then["unit"], name
        if np.array(then["values"]).dtype.kind != "f":
            assert now["values"] == then["values"], name
        elif then["unit"] == "MJD":
            np.testing.assert_allclose(now["values"], then["values"], 0, 1e-10, err_msg=name)
        else:
            np.testing.assert_allclose(now["values"], then["values"], 1e-9, err_msg=name)


@pytest.mark.parametrize("key", TREES)
def test_a_tree_has_every_number_that_was_stored_and_can_be_saved_again(key, tmp_path):
    tree = ClusterTree.read(FILES / TREES[key])
    assert_as_stored(tree.table, key)
    assert len(tree.flares(0)) == sum(STORED[key]["is_peak"]["values"])
    assert tree.meta["version"] == "0.2.0" and str(tree)
    tree.write(tmp_path / "again.fits")
    assert_as_stored(ClusterTree.read(tmp_path / "again.fits").table, key)


def test_a_survey_is_adopted_with_its_trees_and_a_copy_of_its_tables(tmp_path):
    folder = shutil.copytree(FILES / "survey", tmp_path / "survey")
    before = contents(folder)
    result = release.survey(folder)
    assert_as_stored(result.sources, "survey sources")
    assert_as_stored(result.flares, "survey flares")
    after = contents(folder)
    assert all(after[tree_file(name)] == before[tree_file(name)] for name in release.SOURCES)
    assert after["flares-0.2.0.ecsv"] == before["flares.ecsv"]


def test_an_unfinished_survey_is_completed(tmp_path):
    folder = shutil.copytree(FILES / "survey", tmp_path / "survey")
    for file in ("flares.ecsv", "sources.ecsv", tree_file("steady")):
        (folder / file).unlink()
    result = release.survey(folder)
    assert_as_stored(result.sources, "survey sources")
    assert result.tree("flaring").meta["version"] == "0.2.0"
    assert result.tree("steady").meta["version"] != "0.2.0"


def test_a_sky_search_is_returned_whole_and_left_as_it_was(tmp_path):
    folder = shutil.copytree(FILES / "sky", tmp_path / "sky")
    with pytest.warns(ScanClustWarning, match="the results of version 0.2.0"):
        result = release.sky(folder)
    assert_as_stored(result.flares, "sky flares")
    (tree,) = result.trees
    assert_as_stored(tree.table, "sky tree")
    stored_map = fits.getdata(folder / "significance.fits")
    np.testing.assert_array_equal(result.significance.data, stored_map)
    assert result.maps == [result.significance] and "flaring" in str(result)
    assert len(result.to_regions()) == 1 and result.plot().texts[0].get_text() == "1 flaring"
    with pytest.raises(ValueError, match=r"other settings \(n_sigma\)"):
        release.sky(folder, n_sigma=4)
    assert contents(folder) == contents(FILES / "sky")


def test_a_sky_search_can_be_overwritten_and_finds_the_same_flare(tmp_path):
    folder = shutil.copytree(FILES / "sky", tmp_path / "sky")
    with warnings_given():
        result = release.sky(folder, overwrite=True)
    assert_as_stored(result.flares, "sky flares", ["time_min", "time_max", "counterpart"])
    for name in ("ra", "dec", "pos_err", "sigma_local", "sigma_sky"):
        stored = STORED["sky flares"][name]["values"]
        assert result.flares[name].tolist() == pytest.approx(stored, rel=1e-3), name
    assert contents(folder).keys() == contents(FILES / "sky").keys()
    assert json.loads((folder / "sky.json").read_text())["settings"]["version"] != "0.2.0"
