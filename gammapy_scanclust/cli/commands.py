"""The commands and their options. The work is in `actions`, which is slow to import."""

from importlib import import_module
from typing import Any

import click
from click import option

from ..utils.version import __version__
from . import options
from .messages import naming_system_errors
from .options import PATH


def _act(name: str, arguments: dict[str, Any]) -> None:
    action = getattr(import_module(".actions", __package__), name)
    with naming_system_errors(arguments):
        action(**arguments)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__)
def scanclust() -> None:
    """Find flares in photon arrival times, without bins (Pacciani 2018)."""


@scanclust.command()
@option("-o", "--output", type=PATH, default="scanclust-demo", show_default=True, help="Folder.")
@option("--seed", default=1, show_default=True, help="Seed of the simulation.")
@options.overwrite
def demo(**arguments: Any) -> None:
    """Simulate a flaring source and find its flares. Needs no data."""
    _act("demo", arguments)


@scanclust.command()
@option("--position", help="'329.717 -30.226', '21:58:52 -30:13:32' or 'galactic 17.7 -52.2'.")
@option("--name", help="The source's name. Without --position, it is looked up in --catalog.")
@option("--catalog", type=PATH, help="Such as 4FGL, for neighbours; with weights, for spectra too.")
@option("--radius", help="A fixed aperture, such as '0.1 deg', in place of the PSF's.")
@option("--background", help="Background in the aperture, such as '2e-8 cm-2 s-1' or '0.1 s-1'.")
@options.data
@options.search
@options.fitting
@options.tables
@options.drawing
@options.results
@options.config
def run(**arguments: Any) -> None:
    """Find the flares of one source, print them, and write the tree, its table and its plot.

    INPUTS are LAT photon files (with --spacecraft or --exposure), a DL3 folder or DL3 files,
    AGILE photon files (with --exposure), or one plain event file. The tree goes to
    scanclust-tree.fits unless --output names another file, and the others go beside it.
    """
    _act("run", arguments)


@scanclust.command()
@click.argument("file", type=PATH)
@option("--column", help="Name or number (from 1).  [default: the only one, or time, date, mjd]")
@option("--weights", metavar="COLUMN", help="Name or number of a column of weights.")
@option("--start", help="Start of the range in which values were gathered.")
@option("--stop", help="Its end.")
@option("--resolution", help="Step to which values were rounded; for dates, like '1 d'.")
@options.search
@options.results
@options.config
def scan(**arguments: Any) -> None:
    """Find clusters in a column of numbers or ISO dates in a text, CSV, ECSV or FITS file.

    The values must be uniform under the null hypothesis: no exposure is applied. Files are
    written only if --output or --plot is given.
    """
    _act("scan_file", arguments)


@scanclust.command()
@option("--sources", type=PATH, help="Table with name, ra and dec.")
@option("--catalog", type=PATH, help="As for 'run'. Without --sources, its sources are searched.")
@option("-o", "--output", type=PATH, required=True, help="Folder for the results.")
@options.data
@options.search
@options.workers
@options.overwrite
@options.config
def survey(**arguments: Any) -> None:
    """Search many sources in one data set. Run it again to resume.

    INPUTS are as for 'run'. The sources are those of --sources, or else those of --catalog that
    lie within the data.
    """
    _act("survey", arguments)


@scanclust.command()
@option("--catalog", type=PATH, help="Source list, such as 4FGL, for the counterparts.")
@option("-o", "--output", type=PATH, default="scanclust-sky", show_default=True, help="Folder.")
@options.files
@option("--n-sigma", default=3.0, show_default=True, help="Threshold after all trials.")
@options.workers
@options.overwrite
@options.config
def sky(**arguments: Any) -> None:
    """Find every flare in a field or on the whole sky. Run it again to resume.

    INPUTS are LAT photon files (with --spacecraft or --exposure field), or a DL3 folder or DL3
    files. The folder receives a table, a tree for each flare, a map, a picture and DS9 regions.
    """
    _act("sky", arguments)


@scanclust.command()
@click.argument("tree", type=PATH)
@option("-o", "--output", type=PATH, help="Figure file.  [default: the tree's name, with .png]")
@option("--bins", type=click.IntRange(1), help="Draw a light curve of this many bins beneath.")
@option("--peek", is_flag=True, help="Draw the diagnostic figure.")
@option("--steps", is_flag=True, help="Draw the significant steps, which follow dips too.")
@option("--time-min", help="Start of the time to show: 'MJD 57745', or an ISO date in UTC.")
@option("--time-max", help="Its end.")
@options.drawing
@options.fitting
@options.overwrite
def plot(**arguments: Any) -> None:
    """Plot a saved tree, or the overview of a survey's folder."""
    _act("plot", arguments)


@scanclust.command()
@click.argument("tree", type=PATH)
@options.fitting
@options.tables
@options.n_sim
@options.overwrite
def flares(**arguments: Any) -> None:
    """Print the flares of a saved tree, or their fits, and write them as a table.

    A saved tree lacks the photons around its aperture, so --check-confusion needs --light-curve
    here. 'run' makes the other checks.
    """
    _act("flares", arguments)


@scanclust.command()
@click.argument("tree", type=PATH)
def info(**arguments: Any) -> None:
    """Print the flares and settings of a saved tree."""
    _act("info", arguments)


@scanclust.command()
@click.argument("what", type=click.Choice(["caldb"]))
@option("-o", "--output", type=PATH, help="Folder.  [default: the user's cache]")
@option("--url", help="A mirror of the CALDB folder to fetch from.")
@options.overwrite
def download(**arguments: Any) -> None:
    """Fetch the Fermi-LAT response files (2 MB) from the collaboration's repository."""
    _act("download", arguments)
