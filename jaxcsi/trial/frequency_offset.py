"""The users' oscillators, each of which is off by a frequency of its own."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.link import Link
from jaxcsi.programs.stage import stage
from jaxcsi.receiver.frequency_offset import turn
from jaxcsi.trial.keys import Stream, key_of


@stage
def with_frequency_offsets(
    link: Link,
    user_antennas: int,
    symbols: tuple[int, ...],
    h: Complex[Array, "#symbol port subcarrier row column"],
    largest_hz: ArrayLike,
    seed: ArrayLike,
    drop: ArrayLike,
) -> Complex[Array, "symbol port subcarrier row column"]:
    """The channels on these symbols, each user's turned by an offset within ``+-largest_hz``."""
    key, users = key_of(seed, Stream.FREQUENCY_OFFSET, drop), link.dmrs.num_users // user_antennas
    draws = jax.random.uniform(key, (users,), jnp.float32, -1, 1).repeat(user_antennas)
    times_s = SlotLayout(link.dmrs).times_s(link.subcarrier_spacing_hz)[np.array(symbols)]
    return h * turn(draws * largest_hz, times_s)[..., None, None, None]
