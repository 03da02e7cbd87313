"""Warnings and system errors as the command prints them: once, on one line, with their file."""

import io
import os
import re
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import click


def unwrapped(message: Any) -> str:
    """A message on one line."""
    return " ".join(str(message).split())


def _gist(message: Any) -> str:
    """A message without the label, the capital and the full stop that a summary gives it."""
    return re.sub(r"^(note|caution|warning): ", "", unwrapped(message).lower()).rstrip(".")


class WarningPrinter:
    """Stands for `warnings.showwarning`, and remembers what it has printed."""

    def __init__(self) -> None:
        self.printed: set[str] = set()

    def __call__(self, message: Any, *_: Any, **__: Any) -> None:
        if _gist(message) not in self.printed:
            self.printed.add(_gist(message))
            click.echo(f"Warning: {unwrapped(message)}", err=True)


@contextmanager
def without_repeats() -> Iterator[None]:
    """Print what the block prints, less the lines that have been printed as warnings."""
    printer = click.get_current_context().ensure_object(WarningPrinter)
    with redirect_stdout(io.StringIO()) as summary:
        yield
    for line in summary.getvalue().splitlines():
        if _gist(line) not in printer.printed:
            click.echo(line)


def _files_given(arguments: Mapping[str, Any]) -> Iterator[tuple[str, Path]]:
    """Each path among a command's arguments, with its flag, which is empty if it has none."""
    for parameter in click.get_current_context().command.params:
        given = arguments.get(str(parameter.name))
        flag = parameter.opts[-1] if isinstance(parameter, click.Option) else ""
        for value in given if isinstance(given, tuple) else [given]:
            if isinstance(value, Path) or (value and parameter.name in ("inputs", "spacecraft")):
                yield flag, Path(str(value).removeprefix("@"))


def _arose_in_printing(error: OSError) -> bool:
    """Whether the error came from writing to the terminal or a pipe, and not to a file."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_code is click.echo.__code__ for frame, _ in frames)


def system_error_text(error: OSError, arguments: Mapping[str, Any]) -> str:
    """What went wrong, with the file and the option that named it."""
    files = list(_files_given(arguments))
    if error.errno is None and any(path.name in str(error) for _, path in files):
        return str(error)
    if error.filename is None:
        cause = error.strerror or str(error)
        if _arose_in_printing(error):
            return f"{cause} while printing to standard output"
        if error.errno is None or not files:
            return cause
        named = ", ".join(f"{flag} {path}".strip() for flag, path in files)
        return f"{cause}, at one of these: {named}"
    place = Path(os.fsdecode(error.filename))
    exact = [flag for flag, path in files if path == place]
    around = [flag for flag, path in files if path in place.parents or place in path.parents]
    flag = next(iter(exact + around), "")
    return f"{error.strerror}: {place}" + (f" ({flag})" if flag else "")


@contextmanager
def naming_system_errors(arguments: Mapping[str, Any]) -> Iterator[None]:
    """Make an `OSError` in the block name its file, and the option among the ``arguments``."""
    try:
        yield
    except BrokenPipeError:  # A reader such as head has had enough; click ends quietly.
        raise
    except OSError as error:
        if (text := system_error_text(error, arguments)) == str(error):
            raise
        raise type(error)(text) from error
