"""The commands that work on a receiver's own data: ``database`` and ``estimate``."""

import click

COMMANDS: tuple[click.Command, ...] = ()
