"""jaxcsi against NumPy, Sionna and the machine's peaks: ``python -m benchmarks.speed --help``.

Each side of each row runs in a process of its own. Times are medians of warm calls that end in
``block_until_ready``, and every ratio is of times from one run.
"""

import dataclasses
import tempfile
from collections.abc import Callable
from pathlib import Path

import click

from benchmarks import comparisons, growth
from benchmarks.harness import RESULTS, NotMeasuredError, Report, Run, merge
from benchmarks.worker import once

ROWS: dict[str, Callable[[Run], Report]] = {
    "sa-bce": comparisons.sa_bce,
    "beyond": comparisons.beyond,
    "vstd": comparisons.vstd,
    "sa-wbce": comparisons.sa_wbce,
    "sionna-channels": comparisons.sionna_channels,
    "sionna-lmmse": comparisons.sionna_lmmse,
    "startup": comparisons.startup,
    "kernels": comparisons.kernels,
    "growth-size": growth.size,
    "growth-cells": growth.cells,
    "growth-trials": growth.trials,
}


@click.command(epilog=f"\b\nRows:\n{chr(10).join(f'  {n:16}{r.__doc__}' for n, r in ROWS.items())}")
@click.argument("rows", nargs=-1, type=click.Choice(list(ROWS)), metavar="[ROW]...")
@click.option("--quick", is_flag=True, help="Tiny sizes, only to show that the rows work.")
@click.option(
    "--sionna",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    metavar="PYTHON",
    help="The interpreter of an environment with Sionna 2.2.0; without it those rows are left out.",
)
@click.option("--memory-gb", default=20.0, show_default=True, help="Sionna's memory cap.")
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The JSON file to merge into [benchmarks/results.json; none with --quick].",
)
def main(
    rows: tuple[str, ...], quick: bool, sionna: Path | None, memory_gb: float, out: Path | None
) -> None:
    """Measure the named rows, or all of them, and print each as Markdown."""
    out = out or (None if quick else RESULTS)
    names = rows or [name for name in ROWS if sionna or not name.startswith("sionna")]
    failed = False
    with tempfile.TemporaryDirectory(prefix="jaxcsi-benchmarks-") as scratch:
        run = Run(Path(scratch), quick, sionna and sionna.absolute(), memory_gb)
        for name in names:
            try:
                seconds, report = once(lambda name=name: ROWS[name](run))
            except NotMeasuredError as error:
                click.echo(f"{name} was not measured: {error}", err=True)
                failed = True
                continue
            click.echo(report.markdown())
            click.echo(f"{name} took {seconds:.0f} s.", err=True)
            if out:
                merge(out, name, dataclasses.asdict(report) | {"quick": quick})
    raise SystemExit(failed)


if __name__ == "__main__":
    main()
