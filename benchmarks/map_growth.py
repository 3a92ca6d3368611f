"""How a map's cost grows from 1,000 to 10,000 cells: ``python -m benchmarks.map_growth``.

Each size runs in a process of its own. Times are CPU seconds after compiling, and memory is the
process's peak, so other work on the machine hardly changes either.
"""

import concurrent.futures
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np

import jaxcsi
from benchmarks.harness import markdown_table

SUBCARRIERS, COLUMNS, CELL_SIZE_M, NOISE_VAR = 24, 4, 2.0, 0.1
# The cells within reach around the sounded square, on each side.
_RIM_CELLS = 3


def write_survey(path: Path, cells: int) -> np.ndarray:
    """One sounding in each cell of a square, of a path that turns slowly over the ground."""
    rng, side = np.random.default_rng(0), round(cells**0.5) - 2 * _RIM_CELLS
    position_m = CELL_SIZE_M * (
        np.indices((side, side)).reshape(2, -1).T + rng.random((side**2, 2))
    )
    x_m, y_m = position_m.T[..., None, None, None]
    cycles = 1e-4 * x_m * np.arange(SUBCARRIERS)[:, None, None] + 1e-3 * y_m * np.arange(COLUMNS)
    noise = rng.normal(0, (NOISE_VAR / 2) ** 0.5, (*cycles.shape, 2)) @ [1, 1j]
    h = (np.exp(-2j * np.pi * cycles) + noise).astype(np.complex64)
    np.savez(path, h=h, position=position_m, subcarrier_spacing=30e3, noise_var=NOISE_VAR)
    return position_m


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def measure(cells: int) -> dict[str, float]:
    """The costs of a map of about so many cells."""
    with tempfile.TemporaryDirectory() as folder:
        survey, out = Path(folder, "survey.npz"), Path(folder, "site.nc")

        def build() -> None:
            jaxcsi.build_database(
                survey, map="neighbours", soundings_per_cell=4, options={"max_paths": 4}, out=out
            )

        write_survey(survey, 100)
        build()
        position_m = write_survey(survey, cells)
        build_s = cpu_seconds(build)
        site = jaxcsi.load_database(out)
        look_up_s = cpu_seconds(lambda: [site.look_up(at_m) for at_m in position_m])
        file_mb = out.stat().st_size / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "Cells": len(site.num_soundings),
        "Soundings": len(position_m),
        "Build (s)": build_s,
        "Look up each sounding (s)": look_up_s,
        "File (MB)": file_mb,
        "Peak memory (MB)": peak / (1e6 if sys.platform == "darwin" else 1e3),
    }


@click.command(help=__doc__)
@click.option("--cells", type=click.IntRange(100), default=1000, help="The smaller size.")
def main(cells: int) -> None:
    fresh = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, fresh, max_tasks_per_child=1) as pool:
        small, large = pool.map(measure, (cells, 10 * cells))
    ratios = {name: large[name] / small[name] for name in small}
    rows = {"Small": small, "Large": large, "Ratio": ratios}
    click.echo(markdown_table([{"": name, **row} for name, row in rows.items()]))


if __name__ == "__main__":
    main()
