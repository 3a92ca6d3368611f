"""A filter over the antennas that takes a user's directions from its own first estimate.

That estimate is ``H + W Z``, with ``W`` the filter over frequency and ``Z`` white noise of unit
variance. Let ``G = W^H W``. The noise adds ``e = tr G`` to the ``M x M`` matrix ``H^H H`` in every
direction, and it fills about ``K = e^2 / tr G^2`` dimensions of frequency. With so few samples the
eigenvectors lean towards the noise. A direction of power ``x e`` then has the eigenvalue
``w = e (1 + x) (1 + beta / x)``, where ``beta = M / K``, and its best gain is
``sqrt((w / e - 1 - beta)^2 - 4 beta) e / w`` (Gavish and Donoho, 2017). Clear of the noise that is

    1 - (1 + beta) e / w.

This form is used for all ``w``, since clusters have weak directions that the exact one would drop.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxcsi._tracing import full_precision
from jaxcsi.linalg import rounding
from jaxcsi.linalg.eig import eigh
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.real_form import complex_matmul

# They measure e to a quarter over the root of K.
_NUM_PROBES = 16


def white_probes(size: int) -> Complex[np.ndarray, "pilot probe"]:
    """Fixed columns of white noise. Filtered beside the antennas, they show ``G``."""
    return 1j ** np.random.default_rng(0).integers(4, size=(size, _NUM_PROBES))


@full_precision
def shrink_directions(
    h: Complex[Array, "snapshot subcarrier antenna"],
    probes: Complex[Array, "snapshot subcarrier probe"],
) -> Complex[Array, "snapshot subcarrier antenna"]:
    """The first estimate with each of its directions scaled by its gain."""
    rows, precision = h.reshape(-1, h.shape[-1]), jnp.finfo(h.dtype)
    unit = jnp.sum(squared_magnitude(rows)) + jnp.sum(squared_magnitude(probes)) + precision.eps**2
    power, direction = eigh(complex_matmul(rows.conj().T, rows) / unit)
    gram = complex_matmul(probes.conj().mT, probes) / unit
    e = jnp.trace(gram, axis1=1, axis2=2).real.sum() / _NUM_PROBES + precision.eps**2
    between_probes = squared_magnitude(gram / e)[:, ~np.eye(_NUM_PROBES, dtype=bool)]
    beta = h.shape[-1] * between_probes.mean(axis=1).sum()
    # Smaller eigenvalues are errors of rounding, which must not be taken for noise.
    power = jnp.maximum(power, rounding.GRAM_MATRIX(power))
    # The first stage is a Wiener filter, so a direction of the mean power needs no second gain.
    applied = jnp.maximum(1 - e / power.mean(), precision.eps)
    gain = jnp.clip((1 - (1 + beta) * e / power) / applied, 0, 1)
    removed = complex_matmul(direction * (1 - gain), direction.conj().T)
    return h - complex_matmul(rows, removed).reshape(h.shape)
