"""SOMP's accuracy against its dictionary: ``python -m benchmarks.somp_dictionary``."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.jax_side import SOUNDINGS, SPACING_HZ, drop, link_of
from jaxcsi.metrics.scsi_error import scsi_error
from jaxcsi.paths import delay_steering
from jaxcsi.run.threads import managed_threads
from jaxcsi.scsi.records import Soundings
from jaxcsi.scsi.somp import Somp

CELLS, SUBCARRIERS = 24, 180
# Oversampling, most paths, and atoms per round.
DICTIONARIES = ((64, 96, 32), (2, 96, 32), (1, 96, 32), (1, 8, 1), (1, 3, 1))


@managed_threads()
def main() -> None:
    data = drop(CELLS, num_prb=68, rows=4, columns=16, sounding_subcarriers=SUBCARRIERS)
    link, noise_var = link_of(data["h"]), data["sounding_noise_var"]
    within_bin_s = np.random.default_rng(0).uniform(size=CELLS) / (SUBCARRIERS * SPACING_HZ)

    def error(source: Somp, cell: tuple[jax.Array, ...]) -> jax.Array:
        h, delay_s, gain, late_s = cell
        turn = delay_steering(late_s[None], SUBCARRIERS, SPACING_HZ)[:, 0]
        soundings = Soundings(h * turn[:, None, None], noise_var, jnp.int32(SOUNDINGS))
        return scsi_error(link, source(soundings, SPACING_HZ), delay_s + late_s, gain)

    print("| `oversampling` | `max_paths` | `atoms_per_round` | On the grid | Off the grid |")
    print("|---|---|---|---|---|")
    cells = data["soundings"], data["tap_delay_s"][:, -1], data["tap_gain"][:, -1]
    for oversampling, max_paths, per_round in DICTIONARIES:
        source = Somp(max_paths=max_paths, oversampling=oversampling, atoms_per_round=per_round)
        errors = jax.jit(partial(jax.lax.map, partial(error, source)))
        on, off = (10 * np.log10(errors((*cells, k * within_bin_s)).mean()) for k in (0, 1))
        print(f"| {oversampling} | {max_paths} | {per_round} | {on:.1f} | {off:.1f} |")


if __name__ == "__main__":
    main()
