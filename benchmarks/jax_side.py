"""jaxcsi's side of the comparisons: the drop that all sides share, and the pure functions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.numpy_baseline import nmse_db
from benchmarks.worker import Values, median_seconds, once
from jaxcsi.channel.model import ChannelModel, draw_positions, draw_rays
from jaxcsi.channel.rays import frequency_response, ray_paths, taps
from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.sequence import pilot_grid
from jaxcsi.dmrs.transmit import add_noise, transmit
from jaxcsi.estimators import ESTIMATORS
from jaxcsi.link import Link
from jaxcsi.metrics.scsi_error import scsi_error
from jaxcsi.paths import Paths, PlanarArray
from jaxcsi.run.threads import managed_threads
from jaxcsi.scsi.learn import learn_scsi
from jaxcsi.scsi.records import Scsi, Soundings, ideal_scsi, unknown_scsi
from jaxcsi.scsi.vstd import Vstd

Array = np.ndarray

SPACING_HZ = 30e3
CELL_SIZE_M = 2.0
SOUNDINGS = 10
SNR_DB, SOUNDING_SNR_DB = 15.0, 10.0


def time_jitted(
    function: Callable[..., Any], *arguments: Any, budget_s: float
) -> tuple[Values, Any]:
    """The time to trace and compile, the warm time, the bytes of its buffers, and the result."""
    arguments = jax.block_until_ready(jax.device_put(arguments))
    compile_s, program = once(lambda: jax.jit(function).lower(*arguments).compile())
    with managed_threads():  # as in a sweep
        seconds, result = median_seconds(
            lambda: jax.block_until_ready(program(*arguments)), budget_s
        )
    memory = program.memory_analysis()
    moved = memory.argument_size_in_bytes + memory.output_size_in_bytes
    sizes = {"bytes": moved, "buffers_mb": (moved + memory.temp_size_in_bytes) / 1e6}
    return {"seconds": seconds, "compile_s": compile_s, **sizes}, result


def link_of(h: Array) -> Link:
    """The paper's link at the size of the channels ``[user, subcarrier, row, column]``."""
    users, size, rows, columns = h.shape
    dmrs = Dmrs(ports=tuple(range(users)), num_prb=size // 12)
    return Link(dmrs=dmrs, array=PlanarArray(rows, columns), subcarrier_spacing_hz=SPACING_HZ)


def scsi_of(paths: Array, extras: Array, diffuse_power: Array) -> Scsi:
    """The record, from the arrays of a drop."""
    return Scsi(Paths(*paths), extras[0], extras[1], diffuse_power, extras[2])


def drop(users: int, num_prb: int, rows: int, columns: int, sounding_subcarriers: int) -> Values:
    """UMa channels at 300 ns, a slot at 15 dB, and each user's SCSI.

    Each user has a cell of its own with ten soundings at 10 dB, from which VSTD learns the SCSI.
    With no sounding subcarriers the SCSI is the user's true rays.
    """
    model, array = ChannelModel(), PlanarArray(rows, columns)
    scene, places, slot_noise, sounding_noise = jax.random.split(jax.random.key(0), 4)
    position_m = np.repeat(
        np.asarray(draw_positions(model, places, users))[:, None], SOUNDINGS + 1, 1
    )
    inside = np.random.default_rng(0).uniform(0.01, 0.99, (users, SOUNDINGS + 1, 2))
    position_m[..., :2] = CELL_SIZE_M * (position_m[..., :2] // CELL_SIZE_M + inside)

    @jax.jit
    @jax.vmap
    def cell(position_m: jax.Array) -> Any:
        rays = jax.vmap(partial(draw_rays, model, scene))(position_m)
        every = jax.vmap(lambda one: taps(one, array))(rays)
        user, sounded = (jax.tree.map(lambda x, i=i: x[i], every) for i in (-1, slice(-1)))
        size = max(sounding_subcarriers, 1)
        soundings = jax.vmap(lambda one: frequency_response(one, size, SPACING_HZ))(sounded)
        true_paths = ray_paths(jax.tree.map(lambda x: x[-1], rays))
        return every, frequency_response(user, 12 * num_prb, SPACING_HZ), soundings, true_paths

    every, h, soundings, true_paths = cell(position_m)
    dmrs = link_of(h).dmrs
    noise_var, sounding_noise_var = 10 ** (-SNR_DB / 10), 10 ** (-SOUNDING_SNR_DB / 10)
    y_clean = jax.jit(partial(transmit, dmrs))(h)
    soundings = jax.jit(add_noise)(sounding_noise, soundings, sounding_noise_var)
    scsi = ideal_scsi(true_paths)
    if sounding_subcarriers:
        learn = jax.jit(lambda one: learn_scsi(Vstd(), one, SPACING_HZ))
        cells = [learn(Soundings(one, sounding_noise_var, SOUNDINGS)) for one in soundings]
        scsi = jax.tree.map(lambda *leaves: np.stack(leaves), *cells)
    return {
        "position_m": position_m.reshape(-1, 3),
        "tap_delay_s": every.delay_s,
        "tap_gain": every.gain,
        "true_paths": np.array(true_paths),
        "soundings": soundings,
        "sounding_noise_var": sounding_noise_var,
        "paths": np.array(scsi.paths),
        "extras": np.array([scsi.delay_jitter_s, scsi.cos_jitter, scsi.fitted_power]),
        "diffuse_power": scsi.diffuse_power,
        "h": h,
        "y_clean": y_clean,
        "y": jax.jit(add_noise)(slot_noise, y_clean, noise_var),
        "noise_var": noise_var,
        "rows": rows,
        "columns": columns,
        "spacing_hz": SPACING_HZ,
        "pilot_grid": pilot_grid(dmrs),
        "pilot_subcarriers": dmrs.pilot_subcarriers,
        "time_code": dmrs.time_code,
        "frequency_code": dmrs.frequency_code,
        "cover_of_user": dmrs.covers.of_user,
    }


def estimator(
    name: str,
    h: Array,
    y: Array,
    noise_var: float,
    paths: Array,
    extras: Array,
    diffuse_power: Array,
    budget_s: float,
) -> Values:
    """Time a slot with fresh statistics, ``prepare`` and then ``apply``, and ``apply`` alone."""
    link, method = link_of(h), ESTIMATORS[name]()
    scsi = scsi_of(paths, extras, diffuse_power)
    if method.database == "unused":
        scsi = unknown_scsi(np.ones(len(h), np.float32))
    timed = partial(time_jitted, budget_s=budget_s)
    first, state = timed(partial(method.prepare, link), scsi, np.float32(noise_var))
    second, h_hat = timed(partial(method.apply, link), state, y)
    results = {key: first[key] + second[key] for key in ("seconds", "compile_s")}
    results["buffers_mb"] = max(first["buffers_mb"], second["buffers_mb"])
    return results | {"apply_s": second["seconds"], "nmse_db": nmse_db(np.asarray(h_hat), h)}


def vstd(
    soundings: Array,
    sounding_noise_var: float,
    smoothing: Array,
    max_paths: int,
    cells: int,
    budget_s: float,
) -> Values:
    """Time VSTD on the first cell, and return the paths of the first ``cells``."""
    source = Vstd(smoothing=tuple(smoothing.tolist()), max_paths=max_paths)

    def find(h: jax.Array) -> jax.Array:
        one = Soundings(h, jnp.float32(sounding_noise_var), jnp.int32(len(h)))
        return jnp.stack(source(one, SPACING_HZ))

    results, _ = time_jitted(find, soundings[0], budget_s=budget_s)
    return results | {"found": np.stack([jax.jit(find)(h) for h in soundings[:cells]], axis=1)}


def scsi_errors(h: Array, tap_delay_s: Array, tap_gain: Array, found: Array, cell: Array) -> Values:
    """The linear SCSI error of each set of paths against the user's channel in its ``cell``."""
    score = jax.jit(partial(scsi_error, link_of(h)))
    errors = [
        score(Paths(*found[:, i].astype(np.float32)), tap_delay_s[c, -1], tap_gain[c, -1])
        for i, c in enumerate(cell)
    ]
    return {"errors": np.array(errors)}


def uma_channels(position_m: Array, rows: int, columns: int, budget_s: float) -> Values:
    """Time a new scene's taps, with Sionna's correlation shape and a drawn delay spread."""
    model = ChannelModel(correlation="exponential", delay_spread_s=None)
    array = PlanarArray(rows, columns)
    scene = jax.vmap(lambda key, place: taps(draw_rays(model, key, place), array), (None, 0))
    results, (delay_s, gain) = time_jitted(scene, jax.random.key(0), position_m, budget_s=budget_s)
    return results | {"tap_delay_s": delay_s, "tap_power": np.mean(np.abs(gain) ** 2, (2, 3))}
