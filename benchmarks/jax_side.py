"""jaxcsi's side of the comparisons: the drop that all sides share, and the pure functions."""

from collections.abc import Callable
from functools import cache, partial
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
from jaxcsi.dmrs.transmit import add_noise, resource_grid
from jaxcsi.estimators import ESTIMATORS
from jaxcsi.link import Link
from jaxcsi.metrics.scsi_error import scsi_error
from jaxcsi.paths import Paths, PlanarArray
from jaxcsi.programs.batching import map_items
from jaxcsi.run.threads import managed_threads
from jaxcsi.scsi.learn import learn_scsi
from jaxcsi.scsi.records import Scsi, Soundings, ideal_scsi
from jaxcsi.scsi.vstd import Vstd
from tests.loop_steps import loop_steps

Array = np.ndarray

SPACING_HZ = 30e3
CELL_SIZE_M = 2.0
SOUNDINGS = 10
NOISE_VAR, SOUNDING_NOISE_VAR = 10**-1.5, 10**-1.0


def time_jitted(
    function: Callable[..., Any], *arguments: Any, budget_s: float
) -> tuple[Values, Any]:
    """The time to trace and compile under a plain ``jax.jit``, the warm time, and the result."""
    arguments = jax.block_until_ready(jax.device_put(arguments))
    compile_s, program = once(lambda: jax.jit(function).lower(*arguments).compile())
    seconds, result = median_seconds(lambda: jax.block_until_ready(program(*arguments)), budget_s)
    return {"seconds": seconds, "compile_s": compile_s}, result


def link_of(h: Array) -> Link:
    """The paper's link at the size of the channels ``[user, subcarrier, row, column]``."""
    users, size, rows, columns = h.shape
    dmrs = Dmrs(ports=tuple(range(users)), num_prb=size // 12)
    return Link(dmrs=dmrs, array=PlanarArray(rows, columns), subcarrier_spacing_hz=SPACING_HZ)


def scsi_of(paths: Array, extras: Array, diffuse_power: Array) -> Scsi:
    """The record, from the arrays of a drop."""
    return Scsi(Paths(*paths), extras[0], extras[1], diffuse_power, extras[2])


def slot_of(delay_s: Array, gain: Array, num_prb: int) -> Values:
    """The channels of each user's taps ``[user, tap, row, column]``, and their slot at 15 dB."""
    tones = np.exp(-2j * np.pi * SPACING_HZ * np.arange(12 * num_prb)[:, None] * delay_s[:, None])
    h = tones.astype(np.complex64) @ gain.reshape(*delay_s.shape, -1).astype(np.complex64)
    h = h.reshape(*h.shape[:2], *gain.shape[2:])
    y_clean = np.einsum("tuk,ukrc->tkrc", resource_grid(link_of(h).dmrs), h).astype(np.complex64)
    noise = np.random.default_rng(0).standard_normal((*y_clean.shape, 2), np.float32)
    noise = (NOISE_VAR / 2) ** 0.5 * noise.view(np.complex64)[..., 0]
    return {"h": h, "y_clean": y_clean, "y": y_clean + noise}


@cache
@managed_threads()
def drop(users: int, num_prb: int, rows: int, columns: int, sounding_subcarriers: int) -> Values:
    """UMa channels at 300 ns, a slot at 15 dB, and each user's SCSI.

    Each user has a cell of its own with ten soundings at 10 dB, from which VSTD learns the SCSI.
    """
    model, array = ChannelModel(), PlanarArray(rows, columns)
    scene, places, _, sounding_noise = jax.random.split(jax.random.key(0), 4)
    position_m = np.repeat(
        np.asarray(jax.jit(draw_positions, static_argnums=2)(model, places, users))[:, None],
        SOUNDINGS + 1,
        1,
    )
    inside = np.random.default_rng(0).uniform(0.01, 0.99, (users, SOUNDINGS + 1, 2))
    position_m[..., :2] = CELL_SIZE_M * (position_m[..., :2] // CELL_SIZE_M + inside)

    def cell(position_m: jax.Array, key: jax.Array) -> Any:
        rays = jax.vmap(partial(draw_rays, model, scene))(position_m)
        every = jax.vmap(lambda one: taps(one, array))(rays)
        sounded = jax.tree.map(lambda x: x[:-1], every)
        h = jax.vmap(lambda one: frequency_response(one, sounding_subcarriers, SPACING_HZ))(sounded)
        h = add_noise(key, h, SOUNDING_NOISE_VAR)
        scsi = learn_scsi(Vstd(), Soundings(h, SOUNDING_NOISE_VAR, SOUNDINGS), SPACING_HZ)
        return every, h, scsi, ray_paths(jax.tree.map(lambda x: x[-1], rays))

    cells = jax.jit(partial(map_items, lambda drawn: cell(*drawn)))
    keys = jax.random.split(sounding_noise, users)
    every, soundings, scsi, true_paths = jax.device_get(cells((position_m, keys)))
    slot = slot_of(every.delay_s[:, -1], every.gain[:, -1], num_prb)
    dmrs = link_of(slot["h"]).dmrs
    return slot | {
        "position_m": position_m.reshape(-1, 3),
        "tap_delay_s": every.delay_s,
        "tap_gain": every.gain,
        "true_paths": np.array(true_paths),
        "soundings": soundings,
        "paths": np.array(scsi.paths),
        "extras": np.array([scsi.delay_jitter_s, scsi.cos_jitter, scsi.fitted_power]),
        "diffuse_power": scsi.diffuse_power,
        "noise_var": NOISE_VAR,
        "rows": rows,
        "columns": columns,
        "spacing_hz": SPACING_HZ,
        "pilot_grid": pilot_grid(dmrs),
        "pilot_subcarriers": dmrs.pilot_subcarriers,
        "time_code": dmrs.time_code,
        "frequency_code": dmrs.frequency_code,
        "cover_of_user": dmrs.covers.of_user,
    }


def _estimate(name: str, link: Link, scsi: Scsi, noise_var: jax.Array, y: jax.Array) -> jax.Array:
    method = ESTIMATORS[name]()
    return method.apply(link, method.prepare(link, scsi, noise_var), y)


def _time_slot(name: str, scsi: Scsi, slot: Values, budget_s: float) -> Values:
    estimate = partial(_estimate, name, link_of(slot["h"]))
    times, h_hat = time_jitted(estimate, scsi, np.float32(NOISE_VAR), slot["y"], budget_s=budget_s)
    return times | {"nmse_db": nmse_db(np.asarray(h_hat), slot["h"])}


def estimator(
    name: str,
    num_prb: int,
    tap_delay_s: Array,
    tap_gain: Array,
    paths: Array,
    extras: Array,
    diffuse_power: Array,
    budget_s: float,
) -> Values:
    """Time ``prepare`` and ``apply`` on the drop's channels and SCSI, with no thread settings."""
    slot = slot_of(tap_delay_s[:, -1], tap_gain[:, -1], num_prb)
    return _time_slot(name, scsi_of(paths, extras, diffuse_power), slot, budget_s)


def estimator_on_array(
    name: str, num_prb: int, rows: int, columns: int, true_paths: Array, budget_s: float
) -> Values:
    """The same on another array, where the drop's rays get new phases and are the SCSI."""
    paths = Paths(*true_paths)
    phase = np.random.default_rng(1).uniform(-1, 1, paths.power.shape)[..., None, None]
    phase = phase + paths.cos_vertical[..., None, None] * np.arange(rows)[:, None]
    phase = phase + paths.cos_horizontal[..., None, None] * np.arange(columns)
    gain = np.sqrt(paths.power)[..., None, None] * np.exp(1j * np.pi * phase)
    return _time_slot(name, ideal_scsi(paths), slot_of(paths.delay_s, gain, num_prb), budget_s)


@managed_threads()
def vstd(soundings: Array, smoothing: Array, max_paths: int, cells: int, budget_s: float) -> Values:
    """Time VSTD for each of the first ``cells``, one after another, and return their paths."""
    source = Vstd(smoothing=tuple(smoothing.tolist()), max_paths=max_paths)

    def find(h: jax.Array) -> jax.Array:
        return jnp.stack(source(Soundings(h, SOUNDING_NOISE_VAR, SOUNDINGS), SPACING_HZ))

    times, found = time_jitted(partial(map_items, find), soundings[:cells], budget_s=budget_s)
    return times | {"seconds": times["seconds"] / cells, "found": np.swapaxes(found, 0, 1)}


def scsi_errors(h: Array, tap_delay_s: Array, tap_gain: Array, found: Array) -> Values:
    """The SCSI error in dB of each side's paths ``[side, 4, cell, path]`` in the first cells."""
    score = jax.jit(jax.vmap(partial(scsi_error, link_of(h))))
    users = tap_delay_s[: found.shape[2], -1], tap_gain[: found.shape[2], -1]
    errors = [score(Paths(*side.astype(np.float32)), *users) for side in found]
    return {"errors_db": 10 * np.log10(np.mean(errors, axis=1))}


def accelerator_steps(
    names: Array,
    y: Array,
    h: Array,
    soundings: Array,
    paths: Array,
    extras: Array,
    diffuse_power: Array,
) -> Values:
    """The loop steps in sequence of each estimator and then of VSTD, lowered for CUDA."""
    link, scsi = link_of(h), scsi_of(paths, extras, diffuse_power)
    steps = [loop_steps(partial(_estimate, name, link), scsi, NOISE_VAR, y) for name in names]
    cell = Soundings(soundings[0], SOUNDING_NOISE_VAR, SOUNDINGS)
    return {"steps": [*steps, loop_steps(lambda cell: Vstd()(cell, SPACING_HZ), cell)]}


def uma_channels(position_m: Array, rows: int, columns: int, budget_s: float) -> Values:
    """Time a new scene's taps, with Sionna's correlation shape and a drawn delay spread."""
    model = ChannelModel(correlation="exponential", delay_spread_s=None)
    array = PlanarArray(rows, columns)
    scene = jax.vmap(lambda key, place: taps(draw_rays(model, key, place), array), (None, 0))
    results, (delay_s, gain) = time_jitted(scene, jax.random.key(0), position_m, budget_s=budget_s)
    return results | {"tap_delay_s": delay_s, "tap_power": np.mean(np.abs(gain) ** 2, (2, 3))}
