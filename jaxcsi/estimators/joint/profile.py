"""The generic delay profile, fitted to how far a channel's delays reach."""

from typing import NamedTuple

import jax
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
        turn = 2 * np.pi * self.spreads[:, None] * lag
        real = self._weights / (1 + turn**2)
        parts = jax.lax.complex(real.sum(axis=0), -(real * turn).sum(axis=0))
        return parts * phasor(-lag * self.origin)

    def spectrum(self, size: int) -> Float[Array, " delay"]:
        """The power on a grid of ``size`` delays over the symbol."""
        centre = wrapped(jnp.arange(size, dtype=self.spreads.dtype) / size - self.origin)
        early, late = (
            jnp.exp(-jnp.maximum((centre + half / size) / self.spreads[:, None], 0))
            for half in (-0.5, 0.5)
        )
        return jnp.sum(jnp.abs(early - late) * self._weights, axis=0)

    @property
    def _weights(self) -> Float[Array, "part 1"]:
        return jnp.asarray(GENERIC_WEIGHTS[:, None], self.spreads.dtype)


def generic_profile(origin: Float[Array, ""], longest: Float[Array, ""] | float) -> Profile:
    """The generic profile, shrunk until its longest part has the mean delay ``longest``."""
    return Profile(origin, longest * jnp.asarray(GENERIC_SPREADS, origin.dtype))


def wrapped(delay: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A delay, which is known only modulo one symbol, as the value nearest to zero."""
    return delay - jnp.round(delay)
