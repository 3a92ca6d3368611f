"""The pure steps of a trial, each written for one drop and compiled on its own.

Every draw is keyed by the seed, a stream and the drop or trial, and by nothing that is swept. So
all points of a study see the same scenes and the same noise.
"""

import enum
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PRNGKeyArray

from jaxcsi.dmrs.transmit import transmit, white_noise
from jaxcsi.errors import InputError
from jaxcsi.estimators.base import Scalar
from jaxcsi.linalg.batching import map_leading
from jaxcsi.link import Link
from jaxcsi.metrics.nmse import nmse_db
from jaxcsi.metrics.rate import effective_rate
from jaxcsi.metrics.scsi_error import scsi_error
from jaxcsi.paths import Paths, array_steering, delay_steering
from jaxcsi.scsi.learn import learn_scsi
from jaxcsi.scsi.records import Scsi, Soundings, ideal_scsi
from jaxcsi.study.methods import unwrap

Responses = Complex[Array, "symbol user subcarrier row column"]


class Stream(enum.IntEnum):
    """The independent sources of randomness."""

    SCENE, POSITION, PLACEMENT, SOUNDING_NOISE, OFFSET, NOISE = range(6)


def key_of(seed: ArrayLike, stream: Stream, *indices: ArrayLike) -> PRNGKeyArray:
    """The key of one draw."""
    key = jax.random.key(seed, impl="threefry2x32")
    for index in (int(stream), *indices):
        key = jax.random.fold_in(key, index)
    return key


def learn_cells(
    spacing_hz: float,
    width: int,
    source: Any,
    seed: ArrayLike,
    noise_var: Scalar,
    drop: Int[Array, ""],
    cell: Int[Array, " cell"],
    num_used: Int[Array, " cell"],
    h: Complex[Array, "sounding cell subcarrier row column"],
) -> Scsi:
    """Add noise to the true channels at each cell's sounding positions, and learn its SCSI."""

    def learn(item: tuple[Array, Array, Array]) -> Scsi:
        place, label, used = item
        key = key_of(seed, Stream.SOUNDING_NOISE, drop, label)
        order = jnp.arange(len(h))
        noise = jax.vmap(lambda n: white_noise(jax.random.fold_in(key, n), h.shape[2:]))(order)
        noisy = h[:, place] + jnp.sqrt(noise_var) * noise
        noisy = jnp.where(order[:, None, None, None] < used, noisy, 0)
        return learn_scsi(unwrap(source), Soundings(noisy, noise_var, used), spacing_hz)

    return map_leading(learn, (jnp.arange(len(cell)), cell, num_used), width)


def user_offsets(
    users: int, seed: ArrayLike, timing_s: Scalar, spread_db: Scalar, drop: ArrayLike
) -> tuple[Float[Array, " user"], Float[Array, " user"]]:
    """Each user's extra delay within ``+-timing_s``, and amplitude within ``+-spread_db / 2``."""
    key = key_of(seed, Stream.OFFSET, drop)
    late, strong = jax.random.uniform(key, (users, 2), jnp.float32, -1, 1).T
    return timing_s * late, 10 ** (spread_db * strong / 40)


def offset_channels(
    link: Link, delay_s: Float[Array, " user"], amplitude: Float[Array, " user"], h: Responses
) -> tuple[Responses, Complex[Array, "symbol subcarrier row column"]]:
    """The users' channels with their offsets, and the DMRS that arrives without noise."""
    turn = delay_steering(delay_s, link.dmrs.num_subcarriers, link.subcarrier_spacing_hz)
    h = h * (amplitude * turn).T[:, :, None, None]
    return h, transmit(link.dmrs, h)


def true_scsi(
    delay_s: Float[Array, " user"], amplitude: Float[Array, " user"], paths: Paths
) -> Scsi:
    """The users' true paths, with their offsets, as SCSI."""
    power = paths.power * amplitude[:, None] ** 2
    return ideal_scsi(paths._replace(delay_s=paths.delay_s + delay_s[:, None], power=power))


def swap_cells(scsi: Scsi) -> Scsi:
    """Give each user the SCSI of the one before."""
    return jax.tree.map(lambda x: jnp.roll(x, 1, axis=0), scsi)


def unit_noise(
    shape: tuple[int, ...], seed: ArrayLike, group: ArrayLike, trials: Int[Array, " trial"]
) -> Complex[Array, "trial symbol subcarrier row column"]:
    """Noise of variance 1 for each trial, which all estimators and SNR points share."""
    key = key_of(seed, Stream.NOISE, group)
    return map_leading(lambda trial: white_noise(jax.random.fold_in(key, trial), shape), trials, 1)


def score_estimator(
    link: Link,
    metrics: tuple[str, ...],
    width: int,
    estimator: Any,
    noise_vars: Float[Array, " snr"],
    scsi: Scsi,
    h: Responses,
    clean: Complex[Array, "symbol subcarrier row column"],
    noise: Complex[Array, "trial symbol subcarrier row column"],
) -> Float[Array, "snr trial metric"]:
    """Prepare once for each SNR point, then estimate and score each trial."""
    estimator = unwrap(estimator)

    def at_snr(item: tuple[Scalar, Any]) -> Float[Array, "trial metric"]:
        noise_var, state = item

        def trial(unit: Array) -> Float[Array, " metric"]:
            h_hat = estimator.apply(link, state, clean + jnp.sqrt(noise_var) * unit)
            if getattr(h_hat, "shape", None) != link.channel_shape:
                raise InputError(
                    f"{type(estimator).__name__}.apply returned {getattr(h_hat, 'shape', h_hat)}; "
                    f"return an array (user, subcarrier, row, column) = {link.channel_shape}."
                )
            scores = {
                "nmse": lambda: nmse_db(h_hat, h),
                "rate": lambda: map_leading(
                    lambda now: effective_rate(link, h_hat, now, noise_var), h
                ).mean(),
            }
            return jnp.stack([scores[metric]() for metric in metrics])

        return map_leading(trial, noise, width)

    # Under vmap, whatever does not depend on the noise is prepared once.
    states = map_leading(lambda noise_var: estimator.prepare(link, scsi, noise_var), noise_vars)
    return map_leading(at_snr, (noise_vars, states), max(1, width // len(noise)))


def score_perfect_csi(
    link: Link, width: int, noise_vars: Float[Array, " snr"], h: Responses
) -> Float[Array, "snr 1 1"]:
    """The rate of a receiver that knows the channel in each symbol."""

    def at_snr(noise_var: Scalar) -> Scalar:
        return map_leading(lambda now: effective_rate(link, now, now, noise_var), h).mean()

    return map_leading(at_snr, noise_vars, width)[:, None, None]


def score_scsi(
    link: Link, width: int, delay_s: Array, amplitude: Array, scsi: Scsi, truth: Any
) -> Float[Array, "1 1 1"]:
    """The linear SCSI error, averaged over the users' cells."""

    def of_user(item: tuple[Array, Array, Paths, Any]) -> Scalar:
        late_s, scale, paths, true = item
        if isinstance(true, Paths):
            gain = (array_steering(true, link.array) * jnp.sqrt(true.power)).T
            true = true.delay_s, gain.reshape(-1, link.array.rows, link.array.columns)
        return scsi_error(link, paths, true[0] + late_s, scale * true[1])

    return map_leading(of_user, (delay_s, amplitude, scsi.paths, truth), width).mean()[
        None, None, None
    ]
