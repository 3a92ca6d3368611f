"""The commands that work on a receiver's own data: ``database`` and ``estimate``."""

from pathlib import Path
from typing import Any

import click

from jaxcsi.cli.cache import use_compilation_cache
from jaxcsi.cli.settings import PATH, parse_settings


def _set_option(example: str) -> Any:
    return click.option(
        "--set",
        "options",
        multiple=True,
        metavar="NAME=VALUE",
        callback=lambda context, option, given: parse_settings(given),
        help=f"Set one of its options, such as {example}. May be repeated.",
    )


@click.group()
def database() -> None:
    """Build or inspect a site's database of path statistics."""


@database.command()
@click.argument("soundings", type=PATH)
@click.option("--out", type=PATH, required=True, metavar="SITE.nc", help="The file to write.")
@click.option("--cell-size", default=2.0, show_default=True, help="A cell's side, in metres.")
@click.option("--method", default="vstd", show_default=True, help="How to find a cell's paths.")
@_set_option("max_paths=64")
def build(
    soundings: Path, out: Path, cell_size: float, method: str, options: dict[str, Any]
) -> None:
    """Learn each cell's paths from soundings.

    SOUNDINGS is a .npz, .mat or netCDF file with h (sounding, subcarrier, row, column), position
    (sounding, 2 or 3) in metres, subcarrier_spacing in hertz and, if known, noise_var.
    """
    from jaxcsi.api.database import build_database

    use_compilation_cache()
    site = build_database(
        soundings, cell_size_m=cell_size, method=method, options=options, out=out, progress=True
    )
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


@click.command()
@click.argument("slot", type=PATH)
@click.option("--out", type=PATH, required=True, metavar="H.npz", help="A .npz, .mat or .nc file.")
@click.option("--database", "site_file", type=PATH, metavar="SITE.nc", help="The site's database.")
@click.option("--estimator", default="sa-bce", show_default=True, help="A name, or module:Class.")
@_set_option("delay_band=10")
def estimate(
    slot: Path, out: Path, site_file: Path | None, estimator: str, options: dict[str, Any]
) -> None:
    """Estimate the users' channels from one received slot.

    SLOT is a .npz, .mat or netCDF file with y (symbol, subcarrier, row, column), port, noise_var,
    subcarrier_spacing in hertz and, for a database, position. It may set dmrs_type, first_symbol,
    slot, n_id, n_scid and start_crb, which default to 2, 2, 0, 0, 0 and 0.
    """
    from jaxcsi.api.estimate import estimate as run

    use_compilation_cache()
    h = run(slot, site_file, estimator=estimator, options=options, out=out)
    click.echo(f"Wrote {out}: h has the shape {h.shape} (user, subcarrier, row, column)")


COMMANDS = (database, estimate)
