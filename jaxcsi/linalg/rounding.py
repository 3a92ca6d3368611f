"""The margins that keep rounding from making a matrix indefinite or a ratio meaningless.

Each is a number of roundings, so it shrinks by itself in double precision.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class Margin(NamedTuple):
    """A relative margin. Called with an array, it gives its size in that array's precision."""

    roundings: int

    def __call__(self, like: Array) -> float:
        return self.roundings * float(jnp.finfo(like.dtype).eps)


# Times a covariance's trace: the least loading at which its Cholesky factor still exists.
COVARIANCE = Margin(4)
# Times a Gram matrix's trace or diagonal: eigenvalues below this are errors of its sums.
GRAM_MATRIX = Margin(8)
# Added to a diagonal whose least eigenvalue is the small difference of much larger entries.
DIAGONAL = Margin(16)
# The least noise in a fit of path gains; below it the Gram matrix's error acts as negative noise.
PATH_FIT = Margin(32)
# Times the number of terms: what a sum over the entries of an inverse can resolve.
INVERSE_SUM = Margin(32)
# As PATH_FIT, for the hundreds of nearly equal rays of the true channel.
RAY_FIT = Margin(256)
