"""The ``scanclust`` command. It imports only click until a command runs, so help is quick."""

import logging
import os
import sys
import warnings

import click

from .commands import scanclust
from .messages import WarningPrinter, unwrapped


def main(args: list[str] | None = None) -> None:
    """Run the command. An error is one line; set SCANCLUST_TRACEBACK=1 to see where it arose."""
    logging.getLogger("gammapy").setLevel(logging.ERROR)
    status, message = 0, None
    with warnings.catch_warnings():
        warnings.showwarning = printer = WarningPrinter()
        try:
            scanclust.main(args, "scanclust", standalone_mode=False, obj=printer)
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
        click.echo(f"Error: {unwrapped(message)}", err=True)
    sys.exit(status)
