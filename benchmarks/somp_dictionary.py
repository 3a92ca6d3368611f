"""SOMP's accuracy against its dictionary: ``python -m benchmarks.somp_dictionary``."""

from functools import partial

import click
import jax
import numpy as np

from benchmarks.harness import markdown_table
from benchmarks.jax_side import SOUNDING_NOISE_VAR, SOUNDINGS, SPACING_HZ, drop, link_of
from jaxcsi.metrics.scsi_error import scsi_error
from jaxcsi.paths import delay_steering
from jaxcsi.programs.batching import map_items
from jaxcsi.run.threads import managed_threads
from jaxcsi.scsi.records import Soundings
from jaxcsi.scsi.somp import Somp

# Oversampling, most paths, and atoms per round.
DICTIONARIES = ((64, 96, 32), (2, 96, 32), (1, 96, 32), (1, 8, 1), (1, 3, 1))


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="Tiny sizes, only to show that it works.")
@managed_threads()
def main(quick: bool) -> None:
    cells, num_prb, rows, columns, size = (4, 4, 2, 2, 12) if quick else (24, 68, 4, 16, 180)
    data = drop(users=cells, num_prb=num_prb, rows=rows, columns=columns, sounding_subcarriers=size)
    link = link_of(data["h"])
    within_bin_s = np.random.default_rng(0).uniform(size=cells) / (size * SPACING_HZ)

    def error(source: Somp, cell: tuple[jax.Array, ...]) -> jax.Array:
        h, delay_s, gain, late_s = cell
        turn = delay_steering(late_s[None], size, SPACING_HZ)[:, 0]
        soundings = Soundings(h * turn[:, None, None], SOUNDING_NOISE_VAR, np.int32(SOUNDINGS))
        return scsi_error(link, source(soundings, SPACING_HZ), delay_s + late_s, gain)

    table, items = [], (data["soundings"], data["tap_delay_s"][:, -1], data["tap_gain"][:, -1])
    for oversampling, max_paths, per_round in DICTIONARIES[-1:] if quick else DICTIONARIES:
        options = {
            "oversampling": oversampling,
            "max_paths": max_paths,
            "atoms_per_round": per_round,
        }
        errors = jax.jit(partial(map_items, partial(error, Somp(**options))))
        on, off = (10 * np.log10(float(errors((*items, k * within_bin_s)).mean())) for k in (0, 1))
        table.append(options | {"On the grid (dB)": on, "Off the grid (dB)": off})
    click.echo(markdown_table(table))


if __name__ == "__main__":
    main()
