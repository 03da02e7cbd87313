"""Options that several commands share, and reading them from a YAML file."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click import option

from ..io.text.encoding import UNKNOWN_LETTER, read_text
from .messages import naming_system_errors

MAX_CONFIG_BYTES = 2**20


class _ExpandedPath(click.Path):
    """A path with ``~`` and variables expanded, also where no shell has done so."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return super().convert(Path(os.path.expandvars(value)).expanduser(), param, ctx)


PATH = _ExpandedPath(path_type=Path)


def _read_yaml(path: Path) -> dict[str, Any]:
    """A flat mapping. Values stay text: YAML would read 22:53:57 as a number in base 60."""
    import yaml

    text = read_text(path, MAX_CONFIG_BYTES)
    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from None
    if root is not None and not isinstance(root, yaml.MappingNode):
        raise ValueError(f"{path} must hold lines of 'option: value'")
    values: dict[str, Any] = {}
    for key, node in root.value if root else []:
        where = f"{path}, line {key.start_mark.line + 1}"
        items = node.value if isinstance(node, yaml.SequenceNode) else [node]
        if not all(isinstance(item, yaml.ScalarNode) for item in (key, *items)):
            raise ValueError(f"{where}: an option takes a value or a list of values")
        name = key.value.strip().lower().lstrip("-").replace("_", "-").replace(" ", "-")
        if name in values:
            raise ValueError(f"{where}: {name} is given twice")
        values[name] = [item.value.strip() for item in items]
        if any(UNKNOWN_LETTER in value for value in values[name]):
            raise ValueError(f"{where} is in an unknown encoding; save the file as UTF-8")
    return values


def _load_config(context: click.Context, _: Any, path: Path | None) -> None:
    if path is None:
        return
    known = {o.lstrip("-"): p for p in context.command.params for o in p.opts if o != "--config"}
    defaults: dict[str, Any] = {}
    with naming_system_errors({"config": path}):
        given = _read_yaml(path)
    for name, values in given.items():
        if name not in known:
            raise click.UsageError(f"{path}: '{context.command.name}' has no option {name}")
        parameter = known[name]
        if values not in ([], [""], ["null"], ["~"]):
            many = parameter.multiple or parameter.nargs == -1
            defaults[str(parameter.name)] = values if many else " ".join(values)
    context.default_map = defaults


def is_given(name: str) -> bool:
    """Whether an option of the running command is on its line or in its configuration."""
    source = click.get_current_context().get_parameter_source(name)
    return source not in (None, click.core.ParameterSource.DEFAULT)


def _group(*decorators: Callable[..., Any]) -> Callable[..., Any]:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


config = option(
    "--config",
    type=PATH,
    is_eager=True,
    expose_value=False,
    callback=_load_config,
    help="YAML file of options; the command line overrides it.",
)
overwrite = option("--overwrite", is_flag=True, help="Replace existing files.")

n_sim = option(
    "--n-sim", default=200, show_default=True, help="Simulations for the flares' errors."
)

search = _group(
    option("--n-sigma", default=3.0, show_default=True, help="Threshold after trials."),
    option(
        "--n-tol",
        default="auto",
        show_default=True,
        help="The longest run of photons that is averaged when linking them.",
    ),
    option("--deep", is_flag=True, help="Also find flares below the mean."),
)

files = _group(
    click.argument("inputs", nargs=-1, required=True),
    option("--spacecraft", multiple=True, help="LAT: FT2 file, glob or @list."),
    option("--exposure", type=PATH, help="'field', or a gtexposure (LAT) or .ap (AGILE) file."),
    option("--caldb", type=PATH, help="LAT: CALDB folder.  [default: $CALDB]"),
    option("--irf", help="LAT: IRF name, such as P8R3_SOURCE_V3."),
    option("--event-types", help="LAT: FB, PSF, EDISP, or a list like PSF2,PSF3."),
    option("--zenith-max", help="LAT: zenith cut, such as '100 deg'."),
    option("--apcorr/--no-apcorr", default=True, help="LAT: as it was set in gtexposure."),
    option("--psf", type=PATH, help="LAT: gtpsf file. AGILE: .psd file."),
    option("--aeff", type=PATH, help="AGILE: .sar file."),
    option("--obs-ids", help="DL3 folder: observations, such as 23523,33787-33801."),
    option("--exclude", type=PATH, help="DS9 file of regions to keep out of the background."),
    option("--option", multiple=True, metavar="NAME=VALUE", help="For an added instrument."),
    option("--energy-min", help="With a unit, such as '0.4 TeV'."),
    option("--energy-max", help="With a unit."),
    option("--time-min", help="'MJD 57745', an ISO date in UTC, or 'MET 243216466'."),
    option("--time-max", help="As --time-min."),
)

data = _group(
    files,
    option("--index", default=2.0, show_default=True, help="Photon index for the exposure."),
    option("--containment", default=0.68, show_default=True, help="PSF fraction in the aperture."),
    option("--weights", is_flag=True, help="Weight photons, for fainter flares and source fluxes."),
    option("--weights-column", metavar="NAME", help="Take the weights from this column."),
    option("--cut-sun-and-moon", is_flag=True, help="Leave out the times when either is near."),
    option("--energy-edges", help="For fluxes in bands, such as '0.1 1 10 100 GeV'."),
    option("--systematic-error", type=float, help="A fraction.  [default: LAT 0.03, DL3 0.2]"),
    n_sim,
)

workers = _group(
    option("--n-jobs", default=1, show_default=True, help="Threads on this machine."),
    option("--scheduler", metavar="ADDRESS", help="A Dask scheduler to send the work to."),
)

results = _group(
    option("-o", "--output", type=PATH, help="Tree file, .fits or .ecsv."),
    option("--plot", type=PATH, help="Figure file.  [default: the tree's name, with .png]"),
    overwrite,
)

fitting = _group(
    option("--fit", is_flag=True, help="Fit each flare's rise, decay and photon index."),
    option("--profile", type=click.Choice(["exponential", "pulse"]), help="The shape to fit."),
    option("--light-curve", type=PATH, help="A light curve of Gammapy, Fermipy or the LAT team."),
)

tables = _group(
    option("--table", type=PATH, multiple=True, help="File for the flares, .ecsv or .tex."),
    option("--steps", type=PATH, help="File (.ecsv) for a light curve of significant steps."),
    option("--check-confusion", is_flag=True, help="Test whether each flare is a neighbour's."),
)

drawing = _group(
    option("--panels", is_flag=True, help="Draw a panel for each flare, as --fit does."),
    option("--log", is_flag=True, help="Draw the flux on a logarithmic axis."),
    option("--time-zero", help="Count seconds from this time, such as a burst's trigger."),
)
