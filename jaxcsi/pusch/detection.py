"""MMSE detection with a channel estimate that is known to be imperfect.

An estimator does not report its error, so the receiver measures it on the data, in two places.
Error that leads out of the users' subspace stays in the residual ``y - H_hat x_hat``; it is added
to the noise that the filter is built for. Error within that subspace, such as one user's channel
leaking into another's estimate, shows only as a wider scatter about the constellation; it is added
to the variance that the demapper is given.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Complex, Float, Int, Shaped

from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.config import SUBCARRIERS_PER_PRB
from jaxcsi.linalg import rounding
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.programs.batching import map_items
from jaxcsi.pusch import qam

# The scatter of this many symbols gives its variance to about 7 %, which costs the decoder nothing.
_MIN_SYMBOLS_FOR_SCATTER = 240
# Brings the variance within a quarter of the truth wherever a block can still be decoded.
_SCATTER_ROUNDS = 3
# The last subcarrier of a resource block carries data in every symbol that has any.
_SAMPLED = slice(SUBCARRIERS_PER_PRB - 1, None, SUBCARRIERS_PER_PRB)

Channel = Complex[Array, "#symbol port subcarrier antenna"]
Received = Complex[Array, "symbol subcarrier antenna"]


class Equalised(NamedTuple):
    """``x_hat = x + e``: the symbols without bias, and the variance of ``e``."""

    x_hat: Complex[Array, "symbol port subcarrier"]
    variance: Float[Array, "symbol port subcarrier"]


class Posterior(NamedTuple):
    """What ``y`` says of Gaussian symbols: their mean, and its error's covariance ``Z^H Z``.

    Attributes:
        error: The diagonal of that covariance.
        root: ``Z``.
    """

    mean: Complex[Array, "symbol port subcarrier"]
    error: Float[Array, "symbol port subcarrier"]
    root: Complex[Array, "#symbol subcarrier port port"]

    def without_bias(self) -> Equalised:
        """The mean over its gain, as a demapper takes it."""
        # A port that is not heard at all gets a variance that makes its LLRs zero.
        gain = jnp.maximum(1 - self.error, rounding.DIAGONAL(self.mean))
        return Equalised(self.mean / gain, self.error / gain)


def equalise(h_hat: Channel, y: Received, noise_var: ArrayLike) -> Equalised:
    """Separate the ports, for noise of at least ``noise_var`` and as much more as ``y`` shows."""
    return posterior(h_hat, y, noise_level(h_hat, y, noise_var)).without_bias()


def noise_level(h_hat: Channel, y: Received, noise_var: ArrayLike) -> Float[Array, ""]:
    """``noise_var``, or the variance that explains what detection leaves of ``y`` if it is more."""
    h_hat, y = h_hat[:, :, _SAMPLED], y[:, _SAMPLED]
    x_mmse, error, _ = posterior(h_hat, y, noise_var)
    ports, antennas = h_hat.shape[1], y.shape[-1]
    left_dimensions = antennas - ports + error.sum(1).mean()
    residual = squared_magnitude(y - superpose(h_hat, x_mmse)).sum(-1).mean()
    # With less than one dimension left the residual shows nothing, and the ratio is rounding.
    return jnp.maximum(noise_var, residual / jnp.maximum(left_dimensions, 1))


def soft_bits(
    x_hat: Complex[Array, " element"], variance: Float[Array, " element"], bits_per_symbol: int
) -> Float[Array, "element bit"]:
    """The LLRs of one port, with ``variance`` raised to the scatter that nearby symbols show."""
    size = len(x_hat)
    runs = max(n for n in range(1, max(1, size // _MIN_SYMBOLS_FOR_SCATTER) + 1) if size % n == 0)
    x_hat, variance = x_hat.reshape(runs, -1), variance.reshape(runs, -1)
    variance = jnp.maximum(variance, rounding.DIAGONAL(x_hat) ** 2)

    def refine(_: int, added: Float[Array, "run 1"]) -> Float[Array, "run 1"]:
        # Expectation maximisation. A symbol in a fade says little of the added variance.
        total = variance + added
        excess, weight = qam.expected_error(x_hat, total, bits_per_symbol) - variance, total**-2
        return jnp.maximum(jnp.average(excess, 1, weight, keepdims=True), 0)

    added = jax.lax.fori_loop(0, _SCATTER_ROUNDS, refine, jnp.zeros_like(variance[:, :1]))
    return qam.demap(x_hat, variance + added, bits_per_symbol).reshape(size, -1)


def on_symbols(
    values: Shaped[Array, "#symbol *rest"], symbols: Int[np.ndarray, " chosen"]
) -> Shaped[Array, "#chosen *rest"]:
    """The values on some of the slot's symbols. A single one holds for all, and stays single."""
    return values if len(values) in (1, len(symbols)) else values[symbols]


@full_precision
def superpose(h: Channel, x: Complex[Array, "symbol port subcarrier"]) -> Received:
    """``y = H x`` on each resource element."""
    if len(h) == 1:
        return jnp.einsum("pka,spk->ska", h[0], x)
    return jnp.sum(h * x[..., None], axis=1)


@full_precision
def posterior(h_hat: Channel, y: Received, noise_var: ArrayLike) -> Posterior:
    """The mean ``C H^H y / noise_var`` and covariance ``C = (I + H^H H / noise_var)^-1``."""
    ports = h_hat.shape[1]
    identity = jnp.eye(ports, dtype=y.real.dtype)

    def with_one_channel(item: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        h, y = item
        gram = jnp.einsum("pka,qka->kpq", h.conj(), h) / noise_var
        margin = rounding.GRAM_MATRIX(y) * gram.real
        root = jnp.linalg.cholesky(gram + identity * (1 + margin), symmetrize_input=False)
        inverse = solve_triangular(root, jnp.zeros_like(root) + identity, lower=True)
        matched = jnp.einsum("pka,ska->kps", h.conj(), y) / noise_var
        x_mmse = jnp.einsum("kqp,kqs->spk", inverse.conj(), inverse @ matched)
        return x_mmse, jnp.broadcast_to(squared_magnitude(inverse).sum(1).T, x_mmse.shape), inverse

    # A channel that holds for the whole slot is factored once.
    mean, error, root = map_items(
        with_one_channel, (h_hat, y.reshape(len(h_hat), -1, *y.shape[1:]))
    )
    return Posterior(mean.reshape(len(y), ports, -1), error.reshape(len(y), ports, -1), root)
