"""The ``scanclust`` command. It imports only click until a command runs, so help is quick."""

import logging
import os
import sys
import warnings
from typing import Any

import click

from .commands import scanclust


def _one_line(message: Any) -> str:
    return " ".join(str(message).split())


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {_one_line(message)}", err=True)


def main(args: list[str] | None = None) -> None:
    """Run the command. An error is one line; set SCANCLUST_TRACEBACK=1 to see where it arose."""
    logging.getLogger("gammapy").setLevel(logging.ERROR)
    status, message = 0, None
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            scanclust.main(args, "scanclust", standalone_mode=False)
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message())
        except click.ClickException as error:
            status, message = error.exit_code, error.format_message()
        except click.Abort:
            status, message = 130, "interrupted"
        except Exception as error:
            if os.environ.get("SCANCLUST_TRACEBACK"):
                raise
            expected = isinstance(error, ValueError | TypeError | OSError)
            status, message = 1, str(error) if expected else f"{type(error).__name__}: {error}"
    if message is not None:
        click.echo(f"Error: {_one_line(message)}", err=True)
    sys.exit(status)
