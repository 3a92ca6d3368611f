"""The generic delay profile, fitted to how far a channel's delays reach."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi.estimators.prior import GENERIC_SPREADS, GENERIC_WEIGHTS
from jaxcsi.linalg.phasor import phasor


class Profile(NamedTuple):
    """A mixture of exponential delay profiles at unit power. Delays are shares of a symbol.

    Attributes:
        origin: The delay at which they start.
        spreads: The mean delay of each after that; a negative one runs backwards.
    """

    origin: Float[Array, ""]
    spreads: Float[Array, " part"]

    def correlation(self, num_lags: int) -> Complex[Array, " lag"]:
        """The frequency correlation."""
        lag = jnp.arange(num_lags, dtype=self.spreads.dtype)
        parts = 1 / (1 + 2j * np.pi * lag[:, None] * self.spreads)
        return jnp.sum(parts * self._weights, axis=1) * phasor(-lag * self.origin)

    def spectrum(self, size: int) -> Float[Array, " delay"]:
        """The power on a grid of ``size`` delays over the symbol."""
        centre = wrapped(jnp.arange(size, dtype=self.spreads.dtype) / size - self.origin)
        edges = centre + jnp.array([[-0.5], [0.5]], centre.dtype) / size
        beyond = jnp.exp(-jnp.maximum(edges[..., None] / self.spreads, 0))
        return jnp.sum(jnp.abs(beyond[0] - beyond[1]) * self._weights, axis=1)

    @property
    def _weights(self) -> Float[Array, " part"]:
        return jnp.asarray(GENERIC_WEIGHTS, self.spreads.dtype)


def generic_profile(origin: Float[Array, ""], longest: Float[Array, ""] | float) -> Profile:
    """The generic profile, shrunk until its longest part has the mean delay ``longest``."""
    return Profile(origin, longest * jnp.asarray(GENERIC_SPREADS, origin.dtype))


def wrapped(delay: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A delay, which is known only modulo one symbol, as the value nearest to zero."""
    return delay - jnp.round(delay)
