"""A user walks round a block whose scatterers have all changed since it was sounded.

Each slot's own least-squares estimate is one more sounding, which is folded into the entry of the
user's cell. So the database recovers within a few laps. ``keep = 1`` never updates.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcsi

MODEL = jaxcsi.ChannelModel(scenario="uma-los")
DMRS = jaxcsi.Dmrs(ports=(0,), num_prb=16, dmrs_type=1)
LINK = jaxcsi.Link(dmrs=DMRS, array=jaxcsi.PlanarArray(4, 8))
SOURCE, ESTIMATOR = jaxcsi.Vstd(max_paths=40), jaxcsi.SaJoint()
NOISE_VAR, CHANGED_SHARE = 0.3, 1.0
# The corners of four cells of 2 m, in the order in which the user walks through them.
CORNERS_M = np.array([[100, 20, 1.5], [102, 20, 1.5], [102, 22, 1.5], [100, 22, 1.5]])
LAPS, SOUNDINGS = 8, 4


def slot_in(cell, scene, key, changed_share):
    """The true channel somewhere in a cell, and the DMRS that arrives through it."""
    where, noise = jax.random.split(key)
    position_m = jnp.asarray(CORNERS_M)[cell].at[:2].add(2 * jax.random.uniform(where, (2,)))
    rays = jaxcsi.draw_rays(MODEL, scene, position_m, changed_share=changed_share)
    taps = jaxcsi.taps(rays, LINK.array)
    h = jaxcsi.frequency_response(taps, DMRS.num_subcarriers, LINK.subcarrier_spacing_hz)[None]
    return h, jaxcsi.add_noise(noise, jaxcsi.transmit(DMRS, h), NOISE_VAR)


def learned_from(slots):
    """An entry from some slots' pilots, which lie on every second subcarrier."""
    h = jax.vmap(lambda y: jaxcsi.despread_time(DMRS, y)[0])(slots)
    soundings = jaxcsi.Soundings(h, NOISE_VAR / DMRS.num_symbols, len(h))
    return jaxcsi.learn_scsi(SOURCE, soundings, 2 * LINK.subcarrier_spacing_hz)


def walk(key, keep):
    scene, survey, steps = jax.random.split(key, 3)

    def sound(cell):
        keys = jax.random.split(jax.random.fold_in(survey, cell), SOUNDINGS)
        return learned_from(jax.vmap(lambda key: slot_in(cell, scene, key, 0.0)[1])(keys))

    def step(database, number):
        cell = number % len(CORNERS_M)
        h, y = slot_in(cell, scene, jax.random.fold_in(steps, number), CHANGED_SHARE)
        entry = jax.tree.map(lambda field: field[cell], database)
        state = ESTIMATOR.prepare(LINK, jax.tree.map(lambda field: field[None], entry), NOISE_VAR)
        error_db = jaxcsi.nmse_db(ESTIMATOR.apply(LINK, state, y), h)
        entry = jaxcsi.mix_scsi([entry, learned_from(y[None])], jnp.array([keep, 1 - keep]))
        return jax.tree.map(lambda old, new: old.at[cell].set(new), database, entry), error_db

    database = jax.lax.map(sound, jnp.arange(len(CORNERS_M)))
    _, errors_db = jax.lax.scan(step, database, jnp.arange(LAPS * len(CORNERS_M)))
    return {"nmse_db": errors_db.reshape(LAPS, -1).mean(axis=1)}


if __name__ == "__main__":
    result = jaxcsi.sweep_function(walk, keep=[0.0, 0.7, 1.0], trials=8, dims={"nmse_db": "lap"})
    print(result.nmse_db.to_pandas().round(1))
    jaxcsi.plot(result, "track_changes.png", x="lap", lines="keep")
