"""The generic delay profile, fitted to how far a channel's delays reach."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi.linalg.phasor import phasor

# The normal cyclic prefix as a share of a symbol: the delays that the system was built for.
CYCLIC_PREFIX = 144 / 2048
# The exponential parts of the generic profile: their mean delays in cyclic prefixes, and powers.
GENERIC_SPREADS = np.array([-1 / 64, 1 / 64, 1 / 16, 1 / 4, 1])
GENERIC_WEIGHTS = np.array([2, 8, 4, 2, 1]) / 17


class DelayProfile(NamedTuple):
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
        return jnp.sum(exponential_spectra(self.origin, self.spreads, size) * self._weights, axis=0)

    @property
    def _weights(self) -> Float[Array, "part 1"]:
        return jnp.asarray(GENERIC_WEIGHTS[:, None], self.spreads.dtype)


def exponential_spectra(
    origin: Float[Array, ""], spreads: Float[Array, " part"], size: int
) -> Float[Array, "part delay"]:
    """The power of each exponential profile on a grid of ``size`` delays over the symbol."""
    centre = wrapped(jnp.arange(size, dtype=spreads.dtype) / size - origin)
    early, late = (
        jnp.exp(-jnp.maximum((centre + half / size) / spreads[:, None], 0)) for half in (-0.5, 0.5)
    )
    return jnp.abs(early - late)


def generic_profile(
    origin: Float[Array, ""], longest: Float[Array, ""] | float = CYCLIC_PREFIX
) -> DelayProfile:
    """The profile of a channel of which nothing is known but its longest part's mean delay.

    Delay spreads range over decades, so it mixes exponential profiles from 1/64 of ``longest`` to
    all of it, each half as likely as the one before. A short one runs backwards, for early users.
    """
    return DelayProfile(origin, longest * jnp.asarray(GENERIC_SPREADS, origin.dtype))


def wrapped(delay: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A delay, which is known only modulo one symbol, as the value nearest to zero."""
    return delay - jnp.round(delay)
