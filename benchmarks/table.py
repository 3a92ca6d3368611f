"""Writes the figures of ``results.json`` into the manual: ``python -m benchmarks.table``."""

import json
import textwrap
from pathlib import Path

import click

from benchmarks import comparisons, growth, release
from benchmarks.harness import RESULTS, ROOT, markdown_table
from jaxcsi._files import atomic_path

PAGE = ROOT / "docs" / "speed.md"
# The section that is written here ends at the next heading.
HEADING = "## Measured\n"
# In the order in which they are run and shown.
PARTS = {
    part.__name__: part
    for part in (
        comparisons.slots,
        comparisons.trial,
        comparisons.vstd,
        comparisons.kernels,
        growth.band,
        growth.antennas,
        release.quickstart,
        release.figures,
        comparisons.sionna,
        comparisons.uplink,
        growth.cells,
        growth.trials,
        comparisons.steps,
    )
}
ROWS = [row for name in PARTS for row in (comparisons.UPLINK_ROWS if name == "uplink" else [name])]


def write_page(results: Path = RESULTS, page: Path = PAGE) -> None:
    """Replace the page's section of measurements."""
    stored = json.loads(results.read_text(encoding="utf-8"))
    parts = [stored[name] for name in ROWS if name in stored]
    before, found, rest = page.read_text(encoding="utf-8").partition(HEADING)
    if not parts or not found:
        raise click.ClickException(f"{results} needs a measured part, and {page} the {HEADING}")
    machines = {
        "{cpu}, {cores} cores, {system}, with JAX {jax} and NumPy {numpy}".format(**part["machine"])
        for part in parts
    }
    lines = [
        {
            "Ratio": f["Figure"],
            "Value": float(f"{f['Value']:.2g}"),
            "Accuracy": f.get("Accuracy", ""),
        }
        for part in parts
        for f in part["figures"]
    ]
    blocks = [textwrap.fill(f"Machine: {'; '.join(sorted(machines))}.", 100), markdown_table(lines)]
    after = "".join(rest.partition("\n## ")[1:])
    with atomic_path(page) as scratch:
        scratch.write_text(f"{before}{HEADING}\n" + "\n\n".join(blocks) + f"\n{after}", "utf-8")


@click.command(help=__doc__)
@click.option("--results", default=RESULTS, type=click.Path(exists=True, path_type=Path))
@click.option("--page", default=PAGE, type=click.Path(exists=True, path_type=Path))
def main(results: Path, page: Path) -> None:
    write_page(results, page)


if __name__ == "__main__":
    main()
