"""The noise in each beam, of which a neighbouring cell makes far more in some than in others.

A neighbour's pilots are scrambled otherwise, so it is white over the delays, as noise is. The users
fill only some delays, and the others show each beam's floor.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.estimators.base import Scalar
from jaxcsi.estimators.beams.delay_grid import pilot_comb
from jaxcsi.estimators.periodogram import periodogram

# No beam is taken to have less than this share of the mean noise.
_QUIETEST = 1e-4
# A delay's weight in a floor falls by e when its power rises by this many floors.
_OUTLIER = 2.0
# One slot's interference may be this many times its mean.
_FADING = 2.0


def relative_noise(
    dmrs: Dmrs, y_beam: Complex[Array, "snapshot cover beam pilot"], noise_var: Scalar
) -> Float[Array, "cover beam"]:
    """Each beam's noise over ``noise_var``, which is the mean of noise and interference.

    Dense paths lift a floor as interference does, but only interference leaves other beams below
    the mean. So the beams above the mean gain only in proportion to what those below it lack.
    """
    teeth, width, _ = pilot_comb(dmrs)
    members = y_beam.reshape(*y_beam.shape[:-1], teeth, width).mT
    power = periodogram(members, np.arange(teeth), teeth).mean(axis=(0, 3))
    if power.shape[1] == 1:
        return jnp.ones_like(power[..., 0])
    precision = jnp.finfo(power.dtype)
    unit = jnp.maximum(noise_var, precision.eps**2 * power.mean() + precision.tiny**0.5)
    floor, error = _floors(power / unit.astype(power.dtype) + _QUIETEST, len(y_beam) * width)
    lack, excess = jnp.maximum(1 - floor * (1 + error), 0), jnp.maximum(floor - 1, 0)
    allowed, wanted = _FADING * lack.sum(1, keepdims=True), excess.sum(1, keepdims=True)
    return 1 - lack + excess * jnp.minimum(allowed / (wanted + _QUIETEST), 1)


def _floors(
    power: Float[Array, "cover beam delay"], averaged: int
) -> tuple[Float[Array, "cover beam"], Float[Array, "cover beam"]]:
    """Each beam's floor and its relative standard error, from means of ``averaged`` periodograms.

    A delay counts less where the other beams show paths, and where the beam's own power stands out.
    """
    floor = jnp.exp(jnp.log(power).mean(axis=-1, keepdims=True))
    relative = power / floor
    in_others = (relative.sum(axis=1, keepdims=True) - relative) / (power.shape[1] - 1)
    quiet = 1 / jnp.maximum(in_others, 1) ** 2
    quiet /= quiet.sum(axis=-1, keepdims=True)
    for _ in range(2):
        weight = quiet * jnp.exp(-power / (_OUTLIER * floor))
        # The weights lower the mean of a gamma-distributed power by this factor.
        bias = 1 + 1 / (_OUTLIER * averaged)
        floor = bias * (weight * power).sum(axis=-1, keepdims=True) / weight.sum(-1, keepdims=True)
    # The taper leaves about half of the delays independent.
    return floor[..., 0], jnp.sqrt(2 * (quiet**2).sum(axis=-1) / averaged)
