"""Windows for SA-WBCE, found by gradient descent through the estimator."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from jaxcsi._tracing import check_range
from jaxcsi.dmrs.transmit import add_noise, transmit
from jaxcsi.errors import InputError
from jaxcsi.estimators.base import Scalar
from jaxcsi.estimators.paper.sa_wbce import SaWbce
from jaxcsi.estimators.paper.windows import MAX_RANGE
from jaxcsi.link import Link
from jaxcsi.metrics.nmse import nmse_db
from jaxcsi.scsi.records import Scsi

LogHeights = Float[Array, "domain knot"]


def learn_window(
    key: PRNGKeyArray,
    estimator: SaWbce,
    link: Link,
    scsi: Scsi,
    h: Complex[Array, "drop user subcarrier row column"],
    noise_var: ArrayLike,
    *,
    steps: int = 100,
    learning_rate: float = 0.05,
    knots: int = 6,
) -> tuple[SaWbce, Float[Array, " step"]]:
    """Fit both windows of SA-WBCE to example channels.

    Adam lowers the NMSE in dB. Each step takes the next drop, in a cycle, with new noise. Score
    the result on other drops: these have shaped it.

    Args:
        key: For the noise.
        estimator: Its bands stay, and its windows are where the descent starts.
        link: The receiver's set-up.
        scsi: What the estimator is told of each user, with leading drop and user axes.
        h: The true channels.
        noise_var: Noise variance on one resource element and antenna.
        steps: How many updates to make.
        learning_rate: The first step's size, in the logarithm of a height. It decays to zero.
        knots: Heights in each window, from its middle to its edge.

    Returns:
        The estimator with the learned ``delay_window`` and ``beam_window``, and the NMSE in dB
        that each step met.
    """
    check_range("steps", steps, 1)
    check_range("learning_rate", learning_rate, 0)
    check_range("knots", knots, 2)
    if h.shape[1:] != link.channel_shape or scsi.diffuse_power.shape != h.shape[:2] or not len(h):
        raise InputError(
            f"h has shape {h.shape} and scsi is for {scsi.diffuse_power.shape}; give one or more "
            f"drops, with h as (drop, {', '.join(map(str, link.channel_shape))}) and scsi for "
            "each drop and user."
        )
    optimiser = optax.adam(optax.cosine_decay_schedule(learning_rate, steps))
    drops = jax.tree.map(jnp.asarray, (scsi, h))

    def with_windows(log_heights: LogHeights) -> SaWbce:
        relative = log_heights - log_heights.max(axis=1, keepdims=True)
        delay, beam = jnp.exp(jnp.maximum(relative, -math.log(MAX_RANGE / 2)))
        return dataclasses.replace(estimator, delay_window=delay, beam_window=beam)

    def loss_db(log_heights: LogHeights, step: Array) -> Scalar:
        scsi, truth = jax.tree.map(lambda x: x[step % len(h)], drops)
        y = add_noise(jax.random.fold_in(key, step), transmit(link.dmrs, truth), noise_var)
        trial = with_windows(log_heights)
        state = trial.prepare(link, scsi, jnp.asarray(noise_var))
        return nmse_db(trial.apply(link, state, y), truth)

    def descend(carry: tuple[Array, optax.OptState], step: Array) -> tuple[tuple, Scalar]:
        log_heights, moments = carry
        loss, slope = jax.value_and_grad(loss_db)(log_heights, step)
        change, moments = optimiser.update(slope, moments)
        return (log_heights + change, moments), loss

    whole = estimator.windows(2 * knots - 1, 2 * knots - 1, h.real.dtype)
    start = jnp.log(jnp.stack(whole)[:, knots - 1 :])
    (learned, _), losses = jax.lax.scan(descend, (start, optimiser.init(start)), jnp.arange(steps))
    return with_windows(learned), losses
