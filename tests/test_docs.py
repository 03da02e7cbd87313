"""The examples in the README and the manual run as they stand."""

import logging
import re
import shlex
import textwrap

import pytest

from gammapy_scanclust import ClusterTree
from tests.helpers import ROOT, run_cli


def blocks(path, language):
    pattern = rf"^\.\. code-block:: {language}\n((?:\n|    .*\n)+)"
    return [textwrap.dedent(block) for block in re.findall(pattern, path.read_text(), re.MULTILINE)]


PAGES = [p for p in [ROOT / "README.rst", *sorted(ROOT.glob("docs/*.rst"))] if blocks(p, "python")]
COMMANDS = re.findall(
    r"^scanclust .*", blocks(ROOT / "docs/cli.rst", "bash")[0].replace("\\\n", ""), re.MULTILINE
)
FLARING = {"pks2155", "grb-lat", "cta102", "grb-lle", "grb-gbm", "coal"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_python_examples(page, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging, "basicConfig", lambda **options: None)
    if page.stem not in ("quickstart", "simulation"):
        data = request.getfixturevalue("data")
        monkeypatch.setenv("CALDB", str(data / "lat/caldb"))
        for pattern in (
            "lat/nova_her2021/*",
            "lat/grb080916c/*.fit",
            "agile/cta102/*",
            "agile/*.gz",
        ):
            for path in data.glob(pattern):
                (tmp_path / path.name).symlink_to(path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names.keys() & {"tree", "study", "result", "workflow"}


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[-1])
def test_command_line_examples(command, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in data.iterdir():
        (tmp_path / folder.name).symlink_to(folder)
    output = tmp_path / command.split()[-1]
    run_cli(*shlex.split(command)[1:])
    assert bool(len(ClusterTree.read(output).peaks)) == (output.stem in FLARING)
    assert output.with_suffix(".png").exists()
