"""How the cost of SA-WBCE and SA-BCE grows with bandwidth: ``python -m benchmarks.banded``."""

import dataclasses
import tempfile
from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np

from benchmarks.harness import RESULTS, Report, Run, figure, line, merge

PRB = (24, 48, 68, 133, 273)
QUICK_PRB = (4, 8)
NAMES = ("sa-bce", "sa-wbce")
TIMES = {"seconds": "with fresh statistics", "apply_s": "`apply` alone"}


def crossover(prb: Sequence[int], speed_up: Sequence[float]) -> str:
    """Where the speed-up rises through 1 for good, interpolated on logarithmic axes."""
    slower = np.flatnonzero(np.asarray(speed_up) < 1)
    if not slower.size:
        return f"{prb[0]} or fewer"
    if slower[-1] == len(prb) - 1:
        return f"more than {prb[-1]}"
    pair = slice(slower[-1], slower[-1] + 2)
    return f"about {np.exp(np.interp(0, np.log(speed_up[pair]), np.log(prb[pair]))):.0f}"


def bandwidth(run: Run) -> Report:
    """SA-WBCE against SA-BCE from 24 to 273 PRB, and where it overtakes."""
    sizes = QUICK_PRB if run.quick else PRB
    sides = {
        name: [run.side("jax_side.estimator", run.drop(num_prb=n), name=name) for n in sizes]
        for name in NAMES
    }
    figures = []
    for key, when in TIMES.items():
        dense, banded = (np.array([side[key] for side in sides[name]]) for name in NAMES)
        speed_up = dense / banded
        for prb, ratio in zip(sizes, speed_up, strict=True):
            target = 3 if (prb, key) == (273, "seconds") else None
            figures.append(figure(f"`sa-bce` / `sa-wbce`, {prb} PRB, {when}", ratio, target))
        for name, seconds in zip(NAMES, (dense, banded), strict=True):
            slope = np.polyfit(np.log(sizes), np.log(seconds), 1)[0]
            figures.append(figure(f"Exponent of `{name}`'s time in PRB, {when}", slope))
        overtakes = crossover(sizes, speed_up)
        figures.append(
            {"Figure": f"PRB from which `sa-wbce` is faster, {when}", "Value": overtakes}
        )
    return Report(
        "SA-WBCE against SA-BCE over bandwidth: {users} ports, {rows}x{columns}".format(**run.size),
        [line(f"`{name}`, {n} PRB", sides[name][i]) for i, n in enumerate(sizes) for name in NAMES],
        figures,
        "Exponents are least-squares slopes on logarithmic axes; 1 is linear.",
    )


@click.command(help=bandwidth.__doc__)
@click.option("--quick", is_flag=True, help="Tiny sizes, only to show that it works.")
def main(quick: bool) -> None:
    with tempfile.TemporaryDirectory(prefix="jaxcsi-benchmarks-") as scratch:
        report = bandwidth(Run(Path(scratch), quick))
    click.echo(report.markdown())
    if not quick:
        merge(RESULTS, "banded", dataclasses.asdict(report) | {"quick": quick})


if __name__ == "__main__":
    main()
