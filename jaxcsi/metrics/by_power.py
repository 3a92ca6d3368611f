"""Metrics for users of unequal power: each one's SNR, and the throughput of the weakest."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.link import Link
from jaxcsi.metrics.base import Channels, Metric
from jaxcsi.metrics.slot import Outcome, lost_blocks

_WEAKEST_ONE_IN = 20


def snr_by_user_db(
    link: Link,
    h_hat: Channels,
    h: Channels,
    noise_var: Float[Array, ""],
    interferers: object = None,
) -> Float[Array, " user"]:
    """Each port's mean power over the band and the antennas, over the noise alone."""
    return 10 * jnp.log10(squared_magnitude(h).mean((1, 2, 3)) / noise_var)


def weakest_throughput(outcome: Outcome) -> Float[Array, ""]:
    """The mean throughput of the twentieth of a slot's users, at least one, that arrive weakest."""
    lost = lost_blocks(outcome)
    power = squared_magnitude(outcome.h).sum((0, 2, 3)).reshape(len(lost), -1).sum(1)
    weakest = jnp.argsort(power)[: math.ceil(len(lost) / _WEAKEST_ONE_IN)]
    return outcome.pusch.bits_per_element * (1 - lost[weakest].mean())


SNR_BY_USER = Metric(
    function=snr_by_user_db,
    name="snr_by_user",
    variable="snr_by_user_db",
    long_name="SNR of each user",
    units="dB",
    dims=("user",),
    takes_interferers=True,
)
WEAKEST_THROUGHPUT = Metric(
    function=weakest_throughput,
    name="weakest_throughput",
    variable="weakest_throughput",
    long_name="Throughput of the weakest twentieth",
    units="bit/s/Hz",
    has_perfect=True,
    reads="data",
    full_scale=lambda pusch: pusch.bits_per_element,
)
