"""Measures the table of docs/speed.md: ``python -m benchmarks.speed --help``.

Each side of each ratio runs in a process of its own. Times are medians of warm calls that end in
``block_until_ready``, and every ratio is of times from one run. Short sides take three turns each,
and count at their fastest.
"""

import dataclasses
import tempfile
from functools import partial
from pathlib import Path

import click

from benchmarks.harness import RESULTS, NotMeasuredError, Run, merge
from benchmarks.table import PARTS, write_page
from benchmarks.worker import once


@click.command(epilog="\b\nParts:\n" + "\n".join(f"  {n:12}{p.__doc__}" for n, p in PARTS.items()))
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)), metavar="[PART]...")
@click.option("--quick", is_flag=True, help="Tiny sizes, only to show that the parts work.")
@click.option(
    "--sionna",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    metavar="PYTHON",
    help="The interpreter of an environment with Sionna 2.2.0, for the parts sionna and uplink.",
)
@click.option(
    "--release",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A checkout of commit 39b7b71 [made from git].",
)
@click.option("--drops", type=click.IntRange(1), default=1, help="Drops of each figure to run [1].")
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The JSON file to merge into [benchmarks/results.json, from which docs/speed.md is then "
    "written; none with --quick].",
)
def main(
    parts: tuple[str, ...],
    quick: bool,
    sionna: Path | None,
    release: Path | None,
    drops: int,
    out: Path | None,
) -> None:
    """Measure the named parts, or all, and print each as Markdown."""
    out = out or (None if quick else RESULTS)
    left_out = () if sionna else ("sionna", "uplink")
    failed = False
    with tempfile.TemporaryDirectory(prefix="jaxcsi-benchmarks-") as scratch:
        run = Run(Path(scratch), quick, sionna and sionna.absolute(), release, drops)
        for name in dict.fromkeys(parts) or [name for name in PARTS if name not in left_out]:
            try:
                seconds, found = once(partial(PARTS[name], run))
            except NotMeasuredError as error:
                click.echo(f"{name} was not measured: {error}", err=True)
                failed = True
                continue
            for row, report in (found if isinstance(found, dict) else {name: found}).items():
                click.echo(report.markdown())
                if out:
                    merge(out, row, dataclasses.asdict(report) | {"quick": quick})
            click.echo(f"{name} took {seconds:.0f} s.", err=True)
            if out == RESULTS:
                write_page()
    raise SystemExit(failed)


if __name__ == "__main__":
    main()
