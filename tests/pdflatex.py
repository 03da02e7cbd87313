"""Compiling LaTeX in tests."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import pytest


class Compiled(NamedTuple):
    log: str
    text: str

    @property
    def complaints(self):
        """What TeX says of anything that left the page, or that its fonts lack."""
        return re.findall(r"^(?:Overfull|Missing char|.*Float too large).*", self.log, re.M)


def compiled(body, folder: Path, options="a4paper"):
    """Set ``body`` in an article with no package; the log, and the text that is on the pages.

    The test is skipped without the programs, unless SCANCLUST_REQUIRE_LATEX is set.
    """
    for program in ("pdflatex", "pdftotext"):
        if not shutil.which(program):
            if os.environ.get("SCANCLUST_REQUIRE_LATEX"):
                pytest.fail(f"SCANCLUST_REQUIRE_LATEX is set, and {program} is not installed")
            pytest.skip(f"{program} is not installed")
    document = f"\\documentclass[{options}]{{article}}\n\\begin{{document}}\nText.\n\n{body}\n"
    (folder / "paper.tex").write_text(document + "\\end{document}\n", encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    subprocess.run(["pdftotext", "-layout", "-enc", "UTF-8", "paper.pdf"], cwd=folder, check=True)
    log = (folder / "paper.log").read_text(errors="replace")
    return Compiled(log, (folder / "paper.txt").read_text(encoding="utf-8"))
