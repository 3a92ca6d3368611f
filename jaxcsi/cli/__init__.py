"""The ``jaxcsi`` command. Each subcommand imports its work when it runs, so help is instant."""

import io
import sys
import warnings
from typing import Any

import click

from jaxcsi.cli import receiver, studies
from jaxcsi.errors import InputError, InputWarning

_INTERRUPTED = 130


class _Mistake(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    """Reports mistakes, warnings and Ctrl-C in a line each."""

    def invoke(self, ctx: click.Context) -> Any:
        show_other = warnings.showwarning
        # A file's name need not be UTF-8, nor a title fit the terminal's encoding.
        if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
            sys.stdout.reconfigure(errors="backslashreplace")

        def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
            if issubclass(category, InputWarning):
                click.echo(f"Warning: {message}", err=True)
            else:
                show_other(message, category, *where, **more)

        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except InputError as error:
                raise _Mistake(str(error)) from None
            except BrokenPipeError:
                raise  # click ends quietly when the reader of a pipe has left
            except OSError as error:
                where = f"{error.filename}: " if error.filename else ""
                raise _Mistake(f"{where}{error.strerror or error}") from None
            except MemoryError:
                raise _Mistake("out of memory; use a smaller input or smaller sizes.") from None
            except KeyboardInterrupt:
                click.echo("\nInterrupted.", err=True)
                ctx.exit(_INTERRUPTED)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="jaxcsi", prog_name="jaxcsi")
def main() -> None:
    """Simulate and run uplink DMRS channel estimation with location databases."""


for _command in (*studies.COMMANDS, *receiver.COMMANDS):
    main.add_command(_command)
