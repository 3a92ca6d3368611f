"""What each constant of sa-adaptive is worth: ``python -m benchmarks.constants``.

Each is halved and doubled in turn. The table gives the largest loss in NMSE over some channels,
with and without a database, on drops of another seed than the studies'.
"""

import contextlib
import functools
from unittest import mock

import click
import jax
import numpy as np

import jaxcsi
from benchmarks.harness import markdown_table
from jaxcsi.estimators.beams import noise
from jaxcsi.estimators.joint import aliases, relearn, sa_adaptive, sharing
from jaxcsi.programs.batching import tuned_for
from jaxcsi.run.threads import managed_threads

CONSTANTS = {
    f"{module.__name__.rpartition('.')[2]}.{name}": (module, name, value)
    for module in (noise, sa_adaptive, relearn, aliases, sharing)
    for name, value in vars(module).items()
    # _REACH sets the number of updates, which is static.
    if name.startswith("_") and isinstance(value, float) and name != "_REACH"
}
CHANNELS = [
    {"scenario": "uma-los", "snr_db": 0},
    {"scenario": "uma-los", "snr_db": 30},
    {"scenario": "uma-los", "snr_db": 0, "interference_db": 20},
    {"scenario": "uma-nlos", "snr_db": 15, "delay_spread_ns": 700},
    {"scenario": "cdl-c", "snr_db": 15},
]
SIZES = {"array": "4x8", "num_prb": 24, "sounding_subcarriers": 120, "trials": 2, "seed": 773}


@jax.jit
def nmse_db(values: dict[str, float], trial: jaxcsi.Trial, scsi: jaxcsi.Scsi) -> jax.Array:
    """The constants are traced, so that one program serves all their values."""
    with contextlib.ExitStack() as patches, tuned_for("cpu"):
        for key, (module, name, _) in CONSTANTS.items():
            patches.enter_context(mock.patch.object(module, name, values[key]))
        estimator = jaxcsi.SaAdaptive()
        state = estimator.prepare(trial.link, scsi, trial.noise_var)
        return jaxcsi.nmse_db(estimator.apply(trial.link, state, trial.y), trial.h)


@click.command(help=__doc__)
@managed_threads()
def main() -> None:
    drawn = [list(jaxcsi.draw_trials(**channel, **SIZES)) for channel in CHANNELS]
    users, paths = drawn[0][0].scsi.paths.power.shape
    nothing = jaxcsi.unknown_scsi(np.ones(users, np.float32), paths)

    def scores(changed: dict[str, float]) -> np.ndarray:
        values = {key: value for key, (*_, value) in CONSTANTS.items()} | changed
        score = functools.partial(nmse_db, values)
        both = [[[score(t, t.scsi), score(t, nothing)] for t in trials] for trials in drawn]
        return np.mean(both, axis=1, dtype=float)

    as_shipped, table = scores({}), []
    for key, (*_, value) in CONSTANTS.items():
        halved, doubled = ((scores({key: k * value}) - as_shipped).max() for k in (0.5, 2))
        table.append(
            {"Constant": key, "Value": value, "Halved (dB)": halved, "Doubled (dB)": doubled}
        )
    click.echo(markdown_table(table))


if __name__ == "__main__":
    main()
