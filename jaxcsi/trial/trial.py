"""One trial, from top to bottom: drop, soundings, database, slot, estimate, metrics.

Each step is a pure function of one drop. ``run`` compiles it and maps it over a batch of drops.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PyTree

from jaxcsi.channel.rays import Taps
from jaxcsi.dmrs.transmit import transmit, white_noise
from jaxcsi.errors import InputError
from jaxcsi.estimators.base import Channels, Estimator, Received, Scalar
from jaxcsi.estimators.timing import align_scsi
from jaxcsi.linalg.batching import map_leading
from jaxcsi.link import Link
from jaxcsi.metrics.base import Metric
from jaxcsi.metrics.measure import measure
from jaxcsi.paths import Paths, array_steering, delay_steering
from jaxcsi.scsi.align import align_soundings
from jaxcsi.scsi.learn import learn_scsi
from jaxcsi.scsi.records import Scsi, Soundings, ideal_scsi
from jaxcsi.study.jobs import DatabaseRecipe, Job
from jaxcsi.study.methods import IDEAL, NONE, Method
from jaxcsi.trial.audit import audited
from jaxcsi.trial.drops import Drops, Run, no_paths, noise_var_at
from jaxcsi.trial.keys import Stream, key_of

Responses = Complex[Array, "symbol user subcarrier row column"]
Knowledge = Scsi | Soundings


class Offsets(NamedTuple):
    """How late and how strong each user arrives, which the database does not know."""

    delay_s: Float[Array, " user"]
    amplitude: Float[Array, " user"]


class Slot(NamedTuple):
    """The users' true channels, and their DMRS as it arrives before the noise."""

    h: Responses
    clean: Received


def draw(
    drops: Drops, job: Job, trials: Int[np.ndarray, "drop trial"], run: Run
) -> tuple[Knowledge, Slot, Complex[Array, "trial symbol subcarrier row column"]]:
    """Steps 1 to 4: what the receiver knows of its users, their slot, and each trial's noise."""
    link = job.link
    offsets = _offsets(drops, job, run)
    known = _look_up(drops, job, offsets, run)
    slot = run(send_dmrs, link, per_drop=(offsets, drops.channels(link, job.users)))
    shape = (link.dmrs.num_symbols, *link.channel_shape[1:])
    noise = run(unit_noise, shape, shared=(drops.seed, np.int32(drops.group)), per_drop=(trials,))
    return known, slot, noise


def score(
    drops: Drops,
    job: Job,
    metrics: tuple[Method, ...],
    noise_vars: Float[np.ndarray, " snr"],
    trials: Int[np.ndarray, "drop trial"],
    run: Run,
) -> tuple[Float[Array, "drop snr #trial *dims"], ...]:
    """Whole trials of ``job``, with each of these metrics at each of these noise variances."""
    link = job.link
    if job.snr_db is None:
        offsets = _offsets(drops, job, run)
        inputs = offsets, _look_up(drops, job, offsets, run), drops.truth(job.users)
        width = run.width(link.dmrs.num_subcarriers**2)
        return run(score_database, link, width, shared=(metrics,), per_drop=inputs)
    known, slot, noise = draw(drops, job, trials, run)
    width = run.width(math.prod(link.channel_shape))
    if job.estimator is None:
        return run(score_perfect_csi, link, width, shared=(metrics, noise_vars), per_drop=(slot,))
    static, shared = (link, job.receiver.align_timing, width), (job.estimator, metrics, noise_vars)
    return run(score_estimator, *static, shared=shared, per_drop=(known, slot, noise))


# 1. The drop. Its channels come from generated.py or recorded.py, and each user gets offsets.


def _offsets(drops: Drops, job: Job, run: Run) -> Offsets:
    limits = drops.seed, 1e-9 * job.users.timing_offset_ns, job.users.power_spread_db
    return run(user_offsets, job.link.dmrs.num_users, shared=limits, per_drop=(drops.index,))


def user_offsets(
    users: int, seed: ArrayLike, timing_s: Scalar, spread_db: Scalar, drop: ArrayLike
) -> Offsets:
    """A delay within ``+-timing_s`` and a power within ``+-spread_db / 2`` for each user."""
    key = key_of(seed, Stream.OFFSET, drop)
    late, strong = jax.random.uniform(key, (users, 2), jnp.float32, -1, 1).T
    return Offsets(timing_s * late, 10 ** (spread_db * strong / 40))


# 2. The soundings, and 3. the database that a source learns from them.


class Cells(NamedTuple):
    """Some cells of a drop: their numbers, and the true channels where they are sounded."""

    number: Int[ArrayLike, " cell"]
    num_used: Int[ArrayLike, " cell"]
    h: Complex[ArrayLike, "sounding cell subcarrier row column"]


def survey(
    recipe: DatabaseRecipe, seed: np.uint32, index: np.ndarray, cells: Cells, width: int, run: Run
) -> Knowledge:
    """The entries of some cells of each drop. The drops call this, since they know their cells."""
    settings = recipe.survey
    timing_s = 1e-9 * settings.sounding_offset_ns or None
    static = recipe.spacing_hz, settings.align_soundings, width
    shared = recipe.source, seed, noise_var_at(settings.sounding_snr_db), timing_s
    return run(learn_cells, *static, shared=shared, per_drop=(index, cells))


def learn_cells(
    spacing_hz: float,
    aligns_soundings: bool,
    width: int,
    source: Method | None,
    seed: ArrayLike,
    noise_var: Scalar,
    timing_s: Scalar | None,
    drop: Int[Array, ""],
    cells: Cells,
) -> Knowledge:
    """Each cell's entry: the SCSI that ``source`` learns, or without one the soundings."""

    def entry(cell: Int[Array, ""]) -> Knowledge:
        h = jnp.asarray(cells.h)[:, cell]
        number, num_used = jnp.asarray(cells.number)[cell], jnp.asarray(cells.num_used)[cell]
        order = jnp.arange(len(h))
        if timing_s is not None:
            key = key_of(seed, Stream.SOUNDING_OFFSET, drop, number)
            late = jax.vmap(lambda n: _between_ones(jax.random.fold_in(key, n)))(order)
            h = _delayed(h, timing_s * late, spacing_hz)
        key = key_of(seed, Stream.SOUNDING_NOISE, drop, number)
        noise = jax.vmap(lambda n: white_noise(jax.random.fold_in(key, n), h.shape[1:]))(order)
        noisy = jnp.where(order[:, None, None, None] < num_used, h + jnp.sqrt(noise_var) * noise, 0)
        soundings = Soundings(noisy, noise_var, num_used)
        if aligns_soundings:
            soundings = align_soundings(soundings, spacing_hz)
        return soundings if source is None else audited(learn_scsi)(source, soundings, spacing_hz)

    return map_leading(entry, jnp.arange(jnp.size(cells.number)), width)


def _look_up(drops: Drops, job: Job, offsets: Offsets, run: Run) -> Knowledge:
    known: Knowledge
    if job.database == NONE:
        return no_paths((run.num_drops, job.link.dmrs.num_users))
    if job.database == IDEAL:
        known = run(true_scsi, per_drop=(offsets, drops.truth(job.users)))
    else:
        known = drops.database(job.database)
    return run(swap_cells, per_drop=(known,)) if job.receiver.wrong_cell else known


def true_scsi(offsets: Offsets, paths: Paths) -> Scsi:
    """The users' true paths, with their offsets, as SCSI."""
    delay_s = paths.delay_s + offsets.delay_s[:, None]
    power = paths.power * offsets.amplitude[:, None] ** 2
    return ideal_scsi(paths._replace(delay_s=delay_s, power=power))


def swap_cells(known: Knowledge) -> Knowledge:
    """Give each user the entry of the one before."""
    return jax.tree.map(lambda x: jnp.roll(x, 1, axis=0), known)


# 4. The slot.


def send_dmrs(link: Link, offsets: Offsets, h: Responses) -> Slot:
    """Give the channels their offsets, and send every user's DMRS through them."""
    turn = delay_steering(offsets.delay_s, link.dmrs.num_subcarriers, link.subcarrier_spacing_hz)
    h = h * (offsets.amplitude * turn).T[:, :, None, None]
    return Slot(h, transmit(link.dmrs, h))


def unit_noise(
    shape: tuple[int, ...], seed: ArrayLike, group: ArrayLike, trials: Int[Array, " trial"]
) -> Complex[Array, "trial symbol subcarrier row column"]:
    """Noise of variance 1 for each trial, which all estimators and SNR points share."""
    key = key_of(seed, Stream.NOISE, group)
    return map_leading(lambda trial: white_noise(jax.random.fold_in(key, trial), shape), trials, 1)


def receive(slot: Slot, noise_var: Scalar, noise: Received) -> Received:
    """The DMRS as the receiver gets it."""
    return slot.clean + jnp.sqrt(noise_var) * noise


# 5. The estimate, and 6. its metrics.


def score_estimator(
    link: Link,
    aligns_timing: bool,
    width: int,
    estimator: Method,
    metrics: tuple[Method, ...],
    noise_vars: Float[Array, " snr"],
    known: Knowledge,
    slot: Slot,
    noise: Complex[Array, "trial symbol subcarrier row column"],
) -> tuple[Float[Array, "snr trial *dims"], ...]:
    """Estimate and score each trial at each SNR point."""

    def at_snr(prepared: tuple[Scalar, PyTree]) -> tuple[Array, ...]:
        noise_var, state = prepared

        def trial(noise: Received) -> tuple[Array, ...]:
            y = receive(slot, noise_var, noise)
            own_state = state
            if aligns_timing:
                own_state = prepare(estimator, link, aligned(link, known, y, noise_var), noise_var)
            h_hat = apply(estimator, link, own_state, y)
            by_symbol = map_leading(lambda h: _judged(metrics, link, h_hat, h, noise_var), slot.h)
            return tuple(value.mean(0) for value in by_symbol)

        return map_leading(trial, noise, width)

    states = None
    if not aligns_timing:
        # Statistics serve all trials, and what does not depend on the noise is prepared once.
        states = map_leading(lambda each: prepare(estimator, link, known, each), noise_vars)
    return map_leading(at_snr, (noise_vars, states), max(1, width // len(noise)))


def aligned(link: Link, known: Knowledge, y: Received, noise_var: Scalar) -> Scsi:
    """The stored paths, shifted by the timing offsets that the receiver measures in this slot."""
    assert isinstance(known, Scsi)
    return align_scsi(link, known, y, noise_var)


def score_perfect_csi(
    link: Link,
    width: int,
    metrics: tuple[Method, ...],
    noise_vars: Float[Array, " snr"],
    slot: Slot,
) -> tuple[Float[Array, "snr 1 *dims"], ...]:
    """The metrics of a receiver that knows the channel in each symbol, the same in all trials."""

    def at_snr(noise_var: Scalar) -> tuple[Array, ...]:
        by_symbol = map_leading(lambda h: _judged(metrics, link, h, h, noise_var), slot.h)
        return tuple(value.mean(0)[None] for value in by_symbol)

    return map_leading(at_snr, noise_vars, width)


def score_database(
    link: Link,
    width: int,
    metrics: tuple[Method, ...],
    offsets: Offsets,
    scsi: Scsi,
    truth: Paths | Taps,
) -> tuple[Float[Array, "1 1"], ...]:
    """The metrics of the stored paths against the true ones, as means over the users."""

    def of_user(user: tuple[Offsets, Paths, Paths | Taps]) -> tuple[Scalar, ...]:
        offset, stored, true = user
        if isinstance(true, Paths):
            gain = (array_steering(true, link.array) * jnp.sqrt(true.power)).T
            true = Taps(true.delay_s, gain.reshape(-1, link.array.rows, link.array.columns))
        true = Taps(true.delay_s + offset.delay_s, offset.amplitude * true.gain)
        return tuple(judge_paths(metric, link, stored, true) for metric in metrics)

    by_user = map_leading(of_user, (offsets, scsi.paths, truth), width)
    return tuple(value.mean()[None, None] for value in by_user)


@audited
def prepare(estimator: Estimator, link: Link, known: Knowledge, noise_var: Scalar) -> PyTree:
    """The estimator's first step."""
    return estimator.prepare(link, known, noise_var)  # type: ignore[arg-type]


@audited
def apply(estimator: Estimator, link: Link, state: PyTree, y: Received) -> Channels:
    """The estimator's second step."""
    h_hat = estimator.apply(link, state, y)
    if getattr(h_hat, "shape", None) != link.channel_shape:
        raise InputError(
            f"{type(estimator).__name__}.apply returned {getattr(h_hat, 'shape', h_hat)}; "
            f"return an array (user, subcarrier, row, column) = {link.channel_shape}."
        )
    return h_hat


def _judged(
    metrics: tuple[Method, ...], link: Link, h_hat: Channels, h: Channels, noise_var: Scalar
) -> tuple[Array, ...]:
    return tuple(audited(measure)(metric, link, h_hat, h, noise_var) for metric in metrics)


@audited
def judge_paths(metric: Metric, link: Link, stored: Paths, true: Taps) -> Scalar:
    """A metric of one user's entry in the database."""
    return metric(link, stored, true.delay_s, true.gain)


def _between_ones(key: Array) -> Scalar:
    return jax.random.uniform(key, (), jnp.float32, -1, 1)


def _delayed(
    h: Complex[Array, "n subcarrier row column"], delay_s: Float[Array, " n"], spacing_hz: float
) -> Complex[Array, "n subcarrier row column"]:
    return h * delay_steering(delay_s, h.shape[1], spacing_hz).T[:, :, None, None]
