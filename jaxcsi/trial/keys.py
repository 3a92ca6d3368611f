"""Where randomness comes from.

Every draw is keyed by the seed, a stream and the drop or trial, and by nothing that is swept. So
all points of a study see the same scenes and the same noise.
"""

import enum

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

# Drops and trials for training count from here, far beyond the ten million that can be scored.
FIRST_TRAINING_INDEX = 2**30
# A drop's neighbouring cell is the drop this much later, which is never scored or trained on.
NEIGHBOUR_INDEX = 2**29


class Stream(enum.IntEnum):
    """The independent streams. Add new ones at the end, since their numbers decide the draws."""

    SCENE = 0
    POSITION = 1
    PLACEMENT = 2
    SOUNDING_NOISE = 3
    OFFSET = 4
    NOISE = 5
    SOUNDING_OFFSET = 6
    DATA = 7
    OWN_FUNCTION = 8
    FREQUENCY_OFFSET = 9
    DETECTOR = 10
    AREA = 11


def key_of(seed: ArrayLike, stream: Stream, *indices: ArrayLike) -> PRNGKeyArray:
    """The key of one draw."""
    key = jax.random.key(seed, impl="threefry2x32")
    # A loop, so that the generator is compiled once and not for each index.
    words = jnp.stack([jnp.asarray(index, jnp.uint32) for index in (int(stream), *indices)])
    return jax.lax.scan(lambda key, word: (jax.random.fold_in(key, word), None), key, words)[0]
