"""The options with which a user says what a file holds; every command that reads one has them."""

from collections.abc import Callable
from typing import TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., None])

_OPTIONS = (
    click.option("--array", metavar="4x16", help="Rows x columns, if the file does not say."),
    click.option(
        "--fastest", metavar="row|column", help="The index that the file's antennas run along."
    ),
    click.option("--polarisations", type=int, metavar="1|2", help="2 for a cross-polarised array."),
    click.option(
        "--element-spacing", metavar="0.8x0.5", help="Vertical x horizontal, in wavelengths."
    ),
    click.option("--variable", metavar="NAME", help="The variable that holds the samples."),
    click.option("--axes", metavar="NAMES", help="Its axes, such as position,antenna,subcarrier."),
    click.option("--positions", metavar="NAME|FILE", help="Where the positions are, in metres."),
    click.option(
        "--spacing", "subcarrier_spacing_hz", type=float, metavar="HZ", help="Of the subcarriers."
    ),
    click.option("--fft-order", is_flag=True, help="The centre subcarrier comes first."),
    click.option("--conjugate", is_flag=True, help="Take the conjugate of the samples."),
    click.option("--station", type=int, metavar="N", help="Which station or sector, from 0 [0]."),
    click.option("--carrier", type=int, metavar="N", help="Which carrier frequency, from 0 [0]."),
)


def reading_options(command: Command) -> Command:
    """Add the options that become the keywords of ``load_channels``."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
