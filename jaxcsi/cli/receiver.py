"""The commands on a user's own files: ``database``, ``estimate``, ``decode`` and ``inspect``."""

import functools
from pathlib import Path
from typing import Any

import click

from jaxcsi.cli.cache import use_compilation_cache
from jaxcsi.cli.reading import reading_options
from jaxcsi.cli.settings import PATH, parse_settings


def _pairs_option(flag: str, name: str, explanation: str) -> Any:
    return click.option(
        flag,
        name,
        multiple=True,
        metavar="NAME=VALUE",
        callback=lambda context, option, given: parse_settings(given),
        help=f"{explanation} May be repeated.",
    )


def _set_option(example: str) -> Any:
    return _pairs_option("--set", "options", f"Set one of its options, such as {example}.")


def _field_option(example: str) -> Any:
    return _pairs_option("--field", "fields", f"Add or replace a field, such as {example}.")


def _align_option(explanation: str) -> Any:
    return click.option(
        "--align-timing/--no-align-timing", default=True, help=f"{explanation} [on]."
    )


@click.group()
def database() -> None:
    """Build, update or inspect a site's database of path statistics."""


@database.command()
@click.argument("soundings", type=PATH)
@click.option("--out", type=PATH, required=True, metavar="SITE.nc", help="The file to write.")
@click.option("--cell-size", default=2.0, show_default=True, help="A cell's side, in metres.")
@click.option("--method", default="vstd", show_default=True, help="How to find a cell's paths.")
@_set_option("max_paths=64")
@_align_option("Remove the timing offsets between a cell's soundings")
@_field_option("noise_var=0.1")
@reading_options
@click.option(
    "--map",
    default="cells",
    show_default=True,
    help="cells, neighbours (cells learn from the nearest soundings), or module:Class.",
)
@click.option(
    "--soundings",
    "soundings_per_cell",
    type=int,
    help="The most that a cell learns from [all its own, and with neighbours at least 10].",
)
@click.option("--stored-paths", type=int, help="Keep so many paths of each cell [all].")
def build(soundings: Path, out: Path, cell_size: float, **how: Any) -> None:
    """Learn each cell's paths from soundings.

    SOUNDINGS is a .npz, .mat or netCDF file with h (sounding, subcarrier, row, column), position
    (sounding, 2 or 3) in metres, subcarrier_spacing in hertz and, if known, noise_var.
    """
    from jaxcsi.api.database import build_database

    use_compilation_cache()
    site = build_database(soundings, cell_size_m=cell_size, out=out, progress=True, **how)
    click.echo(f"{site.summary(max_cells=0)}\nWrote {out}")


@database.command()
@click.argument("site_file", metavar="SITE.nc", type=PATH)
@click.argument("soundings", type=PATH)
@click.option(
    "--keep", default=1.0, show_default=True, help="What an old sounding counts for, from 0 to 1."
)
@click.option("--out", type=PATH, metavar="NEW.nc", help="The file to write [SITE.nc itself].")
@click.option("--map", help="The database's map again, if it is your own: module:Class.")
@click.option("--method", help="How to find a cell's paths [as in SITE.nc].")
@_set_option("max_paths=64")
@_align_option("Remove the timing offsets between a cell's soundings")
@_field_option("noise_var=0.1")
@reading_options
def update(site_file: Path, soundings: Path, out: Path | None, **how: Any) -> None:
    """Fold new soundings into a database, without the old ones.

    SOUNDINGS is as for build. The file is replaced whole or not at all.
    """
    from jaxcsi.api.database import update_database

    use_compilation_cache()
    out = out or site_file
    site = update_database(site_file, soundings, out=out, progress=True, **how)
    click.echo(f"{site.summary(max_cells=0)}\nWrote {out}")


@database.command()
@click.argument("site_file", metavar="SITE.nc", type=PATH)
@click.option("--out", type=PATH, metavar="FILE.png", help="The picture; by default beside SITE.")
@click.option("--cell", type=int, help="The cell whose paths to draw, by its number in the table.")
@click.option("--all", "all_cells", is_flag=True, help="List every cell.")
def show(site_file: Path, out: Path | None, cell: int | None, all_cells: bool) -> None:
    """List the cells, and draw their map and one cell's paths."""
    from jaxcsi.api.figures import plot_database
    from jaxcsi.io.database import load_database

    site = load_database(site_file)
    click.echo(site.summary(max_cells=None) if all_cells else site.summary())
    out = out or site_file.with_suffix(".png")
    plot_database(site, out, cell=cell)
    click.echo(f"Wrote {out}")


def _slot_options(estimator: str) -> Any:
    """What ``estimate`` and ``decode`` share, with this default estimator."""
    options = [
        click.option(
            "--database", "site_file", type=PATH, metavar="SITE.nc", help="The site's database."
        ),
        click.option(
            "--estimator", default=estimator, show_default=True, help="A name, or module:Class."
        ),
        _set_option("delay_band=10"),
        _align_option("Move each user's stored delays by its timing offset in the slot"),
        click.option("--measure-noise", is_flag=True, help="Do so even if SLOT has noise_var."),
        _field_option("dmrs_symbols=2,11"),
        reading_options,
    ]
    return lambda command: functools.reduce(lambda f, option: option(f), options[::-1], command)


def _how(given: dict[str, Any]) -> tuple[Any, Any]:
    """The values of :func:`_slot_options`, as how to estimate and how to read."""
    from jaxcsi.api._opened_slot import Estimation
    from jaxcsi.io.reading import Reading

    own = {name: value for name, value in given.items() if name in Estimation._fields}
    return Estimation(**own), Reading.parse({n: v for n, v in given.items() if n not in own})


@click.command()
@click.argument("slot", type=PATH)
@click.option("--out", type=PATH, required=True, metavar="H.npz", help="A .npz, .mat or .nc file.")
@_slot_options("sa-bce")
def estimate(slot: Path, out: Path, site_file: Path | None, **given: Any) -> None:
    """Estimate the users' channels from one received slot.

    SLOT is a .npz, .mat or netCDF file with y (symbol, subcarrier, row, column), port,
    subcarrier_spacing in hertz, noise_var if known and, for a database, position. It may set
    dmrs_type, first_symbol, slot, n_id, n_scid and start_crb, which default to 2, 2, 0, 0, 0 and 0.
    It needs dmrs_symbols if its symbols are not adjacent, and cdm_groups_without_data if its pilots
    are boosted. first_prb and num_prb take a part of y, and symbol_phase_rad turns its rows back.
    """
    from jaxcsi.api.estimate import estimate_slot

    use_compilation_cache()
    how, reading = _how(given)
    h, axes = estimate_slot(slot, site_file, how, out, reading)
    click.echo(f"Wrote {out}: h has the shape {h.shape} ({', '.join(axes)})")


@click.command()
@click.argument("slot", type=PATH)
@click.option("--out", type=PATH, metavar="BITS.npz", help="A .npz, .mat or .nc file for the bits.")
@click.option(
    "--detector", default="sic", show_default=True, help="mmse, irc, sic or module:Class."
)
@_slot_options("sa-adaptive")
def decode(
    slot: Path, out: Path | None, site_file: Path | None, detector: str, **given: Any
) -> None:
    """Decode the users' data in one received slot, and say whose CRC holds.

    SLOT is as for estimate, with dmrs_symbols and with all 14 symbols in y. It also needs mcs and
    n_rnti, each one for all users or one for each. It may set mcs_table, data_n_id, start_symbol
    and allocated_symbols, which default to 1, n_id, 0 and 14. A failed CRC is no error.
    """
    from jaxcsi.api.decode import decode_slot

    use_compilation_cache()
    how, reading = _how(given)
    click.echo("\n".join(decode_slot(slot, site_file, how, detector, out, reading).lines()))
    if out is not None:
        click.echo(f"Wrote {out}")


@click.command()
@click.argument("file", type=PATH)
@click.option("--out", type=PATH, metavar="FILE.png", help="The picture [FILE-profile.png, here].")
@_field_option("n_id=17")
@reading_options
@click.option("--user-antennas", type=int, metavar="1|2", help="How many of each user's to read.")
def inspect(file: Path, out: Path | None, **how: Any) -> None:
    """Say what FILE holds, how it would be read and what looks wrong.

    FILE is a file or folder of channels, soundings, a slot or a database. The delay and angle
    profile of channels and soundings is drawn.
    """
    from jaxcsi.api.inspection import inspect_file

    out = out or Path(f"{file.resolve().stem}-profile.png")
    found = inspect_file(file, out, **how)
    click.echo(found)
    if found.figure is not None:
        click.echo(f"\nWrote {out}")


COMMANDS = (database, estimate, decode, inspect)
