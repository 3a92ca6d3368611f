"""One trial, from top to bottom: drop, soundings, database, slot, estimate, metrics, data.

Each step is a pure function of one drop. ``run`` compiles it and maps it over a batch of drops. The
axis ``user`` has an entry for each antenna of a user, and ``row`` holds both polarisations.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PyTree

from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT
from jaxcsi.dmrs.layout import neighbour_of
from jaxcsi.dmrs.transmit import transmit, white_noise
from jaxcsi.errors import InputError
from jaxcsi.estimators.base import Channels, Estimator, Received, Scalar
from jaxcsi.estimators.timing import align_scsi
from jaxcsi.link import Link
from jaxcsi.paths import Paths, delay_steering
from jaxcsi.programs.batching import map_items, map_leading
from jaxcsi.scsi.align import align_soundings
from jaxcsi.scsi.learn import learn_scsi
from jaxcsi.scsi.records import Scsi, Soundings, ideal_scsi
from jaxcsi.study.jobs import DatabaseRecipe, Job
from jaxcsi.study.methods import IDEAL, NONE, Method
from jaxcsi.trial.audit import audited
from jaxcsi.trial.drops import Drops, Run, no_paths, noise_var_at
from jaxcsi.trial.judging import judged, score_database, score_perfect_csi
from jaxcsi.trial.keys import Stream, key_of
from jaxcsi.trial.looks import Looks, by_polarisation
from jaxcsi.trial.records import Knowledge, Offsets, Pilots, Responses, Scores, Slot
from jaxcsi.trial.whole_slot import Air, Estimates, score_slot


def draw(
    drops: Drops, job: Job, trials: Int[np.ndarray, "drop trial"], run: Run
) -> tuple[Knowledge, Slot, Complex[Array, "trial occasion symbol subcarrier row column"]]:
    """Steps 1 to 4: what the receiver knows of its users, their slot, and each trial's noise."""
    looks, offsets = Looks.of(job), _offsets(drops, job, run)
    known = _look_up(drops, job, offsets, run)
    h = drops.channels(job.link, job.users, tuple(looks.layout.dmrs_symbols.ravel().tolist()))
    inputs = offsets, h, _neighbours(drops, job)
    slot = run(send_dmrs, looks, shared=(_interference(job),), per_drop=inputs)
    keys = drops.seed, np.int32(drops.group)
    return known, slot, run(unit_noise, looks.received_shape, shared=keys, per_drop=(trials,))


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
    of_slot = tuple(metric for metric in metrics if metric.instance.judges == "slot")
    of_dmrs, looks = tuple(metric for metric in metrics if metric not in of_slot), Looks.of(job)
    known, slot, noise = draw(drops, job, trials, run)
    width, estimates = run.width(math.prod(looks.whole_link.channel_shape)), None
    scores: Scores = ()
    if job.estimator is None and of_dmrs:
        scores = run(
            score_perfect_csi, looks, width, shared=(of_dmrs, noise_vars), per_drop=(slot,)
        )
    elif job.estimator is not None:
        static = looks, job.receiver.align_timing, bool(of_slot), width
        shared, drawn = (job.estimator, of_dmrs, noise_vars), (known, slot, noise)
        scores, estimates = run(score_estimator, *static, shared=shared, per_drop=drawn)
    if of_slot:
        scores += _score_slot(drops, job, of_slot, noise_vars, trials, estimates, run)
    return tuple(scores[(of_dmrs + of_slot).index(metric)] for metric in metrics)


# 1. The drop. Its channels come from generated.py or recorded.py, and each user gets offsets.


def _offsets(drops: Drops, job: Job, run: Run) -> Offsets:
    sizes = job.link.dmrs.num_users, job.uplink.user_antennas
    limits = drops.seed, 1e-9 * job.users.timing_offset_ns, job.users.power_spread_db
    return run(user_offsets, *sizes, shared=limits, per_drop=(drops.index,))


def user_offsets(
    ports: int, antennas: int, seed: ArrayLike, timing_s: Scalar, spread_db: Scalar, drop: ArrayLike
) -> Offsets:
    """A delay within ``+-timing_s`` and a power within ``+-spread_db / 2`` for each user."""
    key = key_of(seed, Stream.OFFSET, drop)
    draws = jax.random.uniform(key, (ports // antennas, 2), jnp.float32, -1, 1)
    late, strong = draws.repeat(antennas, axis=0).T
    return Offsets(timing_s * late, 10 ** (spread_db * strong / 40))


def _neighbours(drops: Drops, job: Job) -> Responses | None:
    return None if job.uplink.interference_db is None else drops.neighbours(job.link)


def _interference(job: Job) -> float:
    return 0.0 if job.uplink.interference_db is None else 10 ** (job.uplink.interference_db / 10)


# 2. The soundings, and 3. the database that a source learns from them.


class Cells(NamedTuple):
    """Some cells of a drop: their numbers, and the true channels where they are sounded."""

    number: Int[ArrayLike, " cell"]
    num_used: Int[ArrayLike, " cell"]
    h: Complex[ArrayLike, "sounding cell subcarrier row column"]


def survey(
    recipe: DatabaseRecipe,
    polarisations: int,
    seed: np.uint32,
    index: np.ndarray,
    cells: Cells,
    width: int,
    run: Run,
) -> Knowledge:
    """The entries of some cells of each drop. The drops call this, since they know their cells."""
    settings = recipe.survey
    timing_s = 1e-9 * settings.sounding_offset_ns or None
    static = recipe.spacing_hz, polarisations, settings.align_soundings, recipe.paths_only, width
    shared = recipe.source, seed, noise_var_at(settings.sounding_snr_db), timing_s
    return run(learn_cells, *static, shared=shared, per_drop=(index, cells))


def learn_cells(
    spacing_hz: float,
    polarisations: int,
    aligns_soundings: bool,
    paths_only: bool,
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
        # Both polarisations have the same paths, so the second is one more sounding of them.
        snapshots = by_polarisation(noisy, polarisations)
        soundings = Soundings(snapshots, noise_var, num_used * polarisations)
        if aligns_soundings:
            soundings = align_soundings(soundings, spacing_hz)
        if source is None:
            return soundings
        scsi = audited(learn_scsi)(source, soundings, spacing_hz)
        # The compiler leaves out what is not returned.
        return ideal_scsi(scsi.paths) if paths_only else scsi

    return map_leading(entry, jnp.arange(jnp.size(cells.number)), width)


def _between_ones(key: Array) -> Scalar:
    return jax.random.uniform(key, (), jnp.float32, -1, 1)


def _delayed(
    h: Complex[Array, "n subcarrier row column"], delay_s: Float[Array, " n"], spacing_hz: float
) -> Complex[Array, "n subcarrier row column"]:
    return h * delay_steering(delay_s, h.shape[1], spacing_hz).T[:, :, None, None]


def _look_up(drops: Drops, job: Job, offsets: Offsets, run: Run) -> Knowledge:
    known: Knowledge
    if job.database == NONE:
        return no_paths((run.num_drops, job.link.dmrs.num_users))
    if job.database == IDEAL:
        known = run(true_scsi, per_drop=(offsets, drops.truth(job.users)))
    else:
        known = drops.database(job.database)
    if job.receiver.wrong_cell:
        return run(swap_cells, job.uplink.user_antennas, per_drop=(known,))
    return known


def true_scsi(offsets: Offsets, paths: Paths) -> Scsi:
    """The users' true paths, with their offsets, as SCSI."""
    delay_s = paths.delay_s + offsets.delay_s[:, None]
    power = paths.power * offsets.amplitude[:, None] ** 2
    return ideal_scsi(paths._replace(delay_s=delay_s, power=power))


def swap_cells(antennas: int, known: Knowledge) -> Knowledge:
    """Give each user the entry of the one before."""
    return jax.tree.map(lambda x: jnp.roll(x, antennas, axis=0), known)


# 4. The slot.


def send_dmrs(
    looks: Looks, interference: Scalar, offsets: Offsets, h: Responses, neighbours: Responses | None
) -> Slot:
    """Send every user's DMRS in each occasion, and the neighbours' with their own scrambling."""
    occasions, h, foreign = looks.layout.occasions, with_offsets(looks.link, offsets, h), None
    by_occasion = jnp.stack(jnp.split(h, len(occasions)) if len(h) > 1 else [h] * len(occasions))
    clean = jnp.stack([transmit(dmrs, h) for dmrs, h in zip(occasions, by_occasion, strict=True)])
    if neighbours is not None:
        weak = neighbours / looks.link.dmrs.num_users**0.5
        foreign = jnp.stack([transmit(neighbour_of(dmrs), weak) for dmrs in occasions])
    return Slot(by_occasion, clean, foreign, interference)


def with_offsets(link: Link, offsets: Offsets, h: Responses) -> Responses:
    """The channels, as late and as strong as their users arrive."""
    turn = delay_steering(offsets.delay_s, link.dmrs.num_subcarriers, link.subcarrier_spacing_hz)
    return h * (offsets.amplitude * turn).T[:, :, None, None]


def unit_noise(
    shape: tuple[int, ...], seed: ArrayLike, group: ArrayLike, trials: Int[Array, " trial"]
) -> Complex[Array, "trial symbol subcarrier row column"]:
    """Noise of variance 1 for each trial, which all estimators and SNR points share."""
    key = key_of(seed, Stream.NOISE, group)
    return map_leading(lambda trial: white_noise(jax.random.fold_in(key, trial), shape), trials, 1)


def receive(
    looks: Looks, slot: Slot, noise_var: Scalar, noise: Pilots
) -> Complex[Array, "look symbol subcarrier row column"]:
    """The DMRS as an estimator gets it: a look at a time, and with the boost divided out."""
    y = slot.clean + jnp.sqrt(noise_var / looks.layout.boost) * noise
    if slot.foreign is not None:
        y += jnp.sqrt(noise_var * slot.interference) * slot.foreign
    return looks.split(y)


# 5. The estimate, and 6. its metrics, which judging.py calls.


def score_estimator(
    looks: Looks,
    aligns_timing: bool,
    keeps_estimates: bool,
    width: int,
    estimator: Method,
    metrics: tuple[Method, ...],
    noise_vars: Float[Array, " snr"],
    known: Knowledge,
    slot: Slot,
    noise: Complex[Array, "trial occasion symbol subcarrier row column"],
) -> tuple[Scores, Estimates | None]:
    """Estimate and score each trial at each SNR point."""
    link, on_pilots = looks.link, looks.noise_var(noise_vars, slot.interference)

    def at_snr(prepared: tuple[Scalar, Scalar, PyTree]) -> tuple[Scores, Array | None]:
        noise_var, told, state = prepared

        def trial(noise: Pilots) -> tuple[Scores, Array | None]:
            y, own_state = receive(looks, slot, noise_var, noise), state
            if aligns_timing:
                own_state = prepare(estimator, link, aligned(link, known, y[0], told), told)
            by_look = map_items(lambda y: apply(estimator, link, own_state, y), y)
            h_hat = looks.join(by_look)
            scores = judged(metrics, looks, h_hat, slot, noise_var)
            return scores, h_hat if keeps_estimates else None

        return map_leading(trial, noise, width)

    states = None
    if not aligns_timing:
        # Statistics serve all trials, and what does not depend on the noise is prepared once.
        states = map_leading(lambda each: prepare(estimator, link, known, each), on_pilots)
    return map_leading(at_snr, (noise_vars, on_pilots, states), max(1, width // len(noise)))


def aligned(link: Link, known: Knowledge, y: Received, noise_var: Scalar) -> Scsi:
    """The stored paths, shifted by the timing offsets that the receiver measures in this slot."""
    assert isinstance(known, Scsi)
    return align_scsi(link, known, y, noise_var)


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


# 7. The whole slot, where a metric asks for it. Its step is in whole_slot.py.


def _score_slot(
    drops: Drops,
    job: Job,
    metrics: tuple[Method, ...],
    noise_vars: Float[np.ndarray, " snr"],
    trials: Int[np.ndarray, "drop trial"],
    estimates: Estimates | None,
    run: Run,
) -> Scores:
    link, uplink = job.link, job.uplink
    h = drops.channels(link, job.users, tuple(range(SYMBOLS_PER_SLOT)))
    h = run(with_offsets, link, per_drop=(_offsets(drops, job, run), h))
    air = Air(h, drops.doppler_per_symbol(link, job.users), _neighbours(drops, job))
    static = Looks.of(job), uplink.pusch(link.dmrs), uplink.time_interpolation
    shared = metrics, drops.seed, np.int32(drops.group), noise_vars, _interference(job)
    return run(score_slot, *static, shared=shared, per_drop=(air, trials, estimates))
