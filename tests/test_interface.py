"""A program written against any release keeps working."""

import json
import subprocess
import sys

import pytest

from tests.helpers import ROOT
from tools import record_interface as now

RELEASES = sorted(ROOT.glob("tests/files/interface_*.json"))
# Defaults that gave a wrong result. The old value can still be given.
CORRECTED = {("bad_phases", "(1, 2)"): "None"}


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_names_keep_their_modules_and_arguments(released):
    assert len(released["names"]) > 40
    for path, members in released["names"].items():
        present = now.members(now.resolve(path))
        for member, old in members.items():
            new, where = present[member], f"{path} {member}"
            if old is None:
                continue
            old = [[name, kind, CORRECTED.get((name, value), value)] for name, kind, value in old]
            positional = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
            assert new[: len(positional)] == positional, where
            assert all(argument in new for argument in old), where
            assert all(argument[2] is not None for argument in new if argument not in old), where


def with_switches_unset(flags):
    """A switch that is off by default has the default False in some versions of Click only."""
    return {flag: None if default == "False" else default for flag, default in flags.items()}


def test_the_command_keeps_its_flags(released):
    present = now.flags()
    for command, flags in released["flags"].items():
        assert with_switches_unset(flags).items() <= with_switches_unset(present[command]).items()


def test_tables_keep_their_columns_in_order(released):
    present = now.columns()
    for kind, columns in released["columns"].items():
        assert [item for item in present[kind].items() if item[0] in columns] == [*columns.items()]


@pytest.mark.slow
def test_a_type_checker_sees_the_public_names(tmp_path):
    pytest.importorskip("mypy")
    calls = "g.scan([1.0], n_sigma=3)\ng.scan([1.0], n_sigma='3')\ng.scna\n"
    (tmp_path / "user.py").write_text(f"import gammapy_scanclust as g\n{calls}")
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\nmypy_path = {ROOT}\nfollow_imports = skip\nignore_missing_imports = True\n"
        "[mypy-gammapy_scanclust.*]\nfollow_imports = silent\n"
    )
    command = [sys.executable, "-m", "mypy", "user.py"]
    lines = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True
    ).stdout.splitlines()
    errors = [line for line in lines if ": error:" in line]
    assert [line.split(":")[1] for line in errors] == ["3", "4"] and '"n_sigma"' in errors[0]
