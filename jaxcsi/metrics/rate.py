"""The rate that an MMSE combiner reaches with the estimates."""

import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT
from jaxcsi.errors import InputError
from jaxcsi.linalg import rounding
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.link import Link
from jaxcsi.metrics.base import Metric
from jaxcsi.metrics.nmse import check_channels


@full_precision
def effective_rate(
    link: Link,
    h_hat: Complex[Array, "user subcarrier row column"],
    h: Complex[Array, "user subcarrier row column"],
    noise_var: ArrayLike,
    *,
    interferers: Complex[Array, "interferer subcarrier row column"] | None = None,
) -> Float[Array, ""]:
    """Mean of ``(1 - T_p / 14) log2(1 + SINR)`` over users and subcarriers, in bit/s/Hz.

    The MMSE combiner is built from ``h_hat`` and applied to ``h``. With ``h_hat = h`` it gives the
    perfect-CSI rate, which no estimate exceeds while the noise is white.

    Args:
        link: The receiver's set-up; its DMRS symbols, ``T_p``, carry no data.
        h_hat: The estimate, ``(user, subcarrier, row, column)``.
        h: The true channels, of the same shape.
        noise_var: Noise variance on one resource element and antenna.
        interferers: The channels of users who are not estimated. The combiner takes them for white
            noise of their mean power, and the SINR counts what it really lets through of them.

    Returns:
        The rate of one user, as a scalar.
    """
    check_channels(h_hat, h)
    if jnp.ndim(h_hat) > 4 or jnp.ndim(h) > 4:
        raise InputError("effective_rate takes the channels of one symbol; use jax.vmap for more.")
    users, assumed_var = len(h), noise_var
    if interferers is not None:
        assumed_var = noise_var + squared_magnitude(interferers).sum(0).mean()

    def whitened(x: Array) -> Complex[Array, "subcarrier antenna user"]:
        return x.reshape(*x.shape[:2], -1).transpose(1, 2, 0) / jnp.sqrt(assumed_var)

    estimate, truth = whitened(h_hat), whitened(h)
    adjoint, identity = estimate.conj().mT, jnp.eye(users, dtype=h.real.dtype)
    gram = adjoint @ estimate
    margin = rounding.GRAM_MATRIX(h) * gram.real
    combiner = cho_solve(cho_factor(gram + identity * (1 + margin), lower=True), adjoint)
    coupling = squared_magnitude(combiner @ truth)
    wanted, leaked = (coupling * identity).sum(-1), (coupling * (1 - identity)).sum(-1)
    unwanted = leaked + squared_magnitude(combiner).sum(-1) * (noise_var / assumed_var)
    if interferers is not None:
        unwanted += squared_magnitude(combiner @ whitened(interferers)).sum(-1)
    sinr = wanted / jnp.maximum(unwanted, jnp.finfo(h.dtype).tiny)
    return (1 - link.dmrs.num_symbols / SYMBOLS_PER_SLOT) * jnp.mean(jnp.log2(1 + sinr))


RATE = Metric(
    function=effective_rate,
    name="rate",
    variable="rate",
    long_name="Effective rate",
    units="bit/s/Hz",
    has_perfect=True,
    counts_data=True,
    takes_interferers=True,
)
