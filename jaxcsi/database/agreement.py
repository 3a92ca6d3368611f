"""How well soundings agree, and so how far from a sounding its paths are worth using.

Gains fade within a wavelength, so soundings are compared by where their power lies in delay and
beam. The *novelty* of a sounding is the share of its power that lies where others have none.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcsi.database.cells import Positions
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.scsi.records import Soundings

# A path that is there falls below a tenth of its mean power in one sounding out of ten.
_FADING = 10.0
# Noise passes the threshold in one sounding out of twenty.
_FALSE_ALARMS = 0.05
# The reach is measured from so many soundings, each against partners at growing distances.
_ANCHORS, _PARTNERS, _GROWTH = 16, 5, 1.5
# Soundings agree while most of the power of one lies where the other has some.
_MOST_NOVELTY = 0.5
# A reach of three times the usual gap between soundings leaves 0.2 % of an evenly sounded area
# out, and a longer one would only fill the database with cells beyond its edge. The lower limit
# bridges the holes of a dense survey. The upper is the correlation distance of TR 38.901's paths.
_GAPS, _LEAST_LIMIT_M, _MOST_LIMIT_M = 3.0, 6.0, 50.0


def power_shares(soundings: Soundings, places: int) -> Float[Array, "place delay beam"]:
    """The share of each place's power in each delay and beam, without what may be noise.

    A place with two polarisations has two adjacent soundings, which count together.
    """
    h = soundings.h
    size = h.shape[1]
    taper = np.sqrt(2) * np.sin(np.pi * (np.arange(size) + 0.5) / size)
    tapered = h * jnp.asarray(taper, h.real.dtype)[:, None, None]
    power = squared_magnitude(jnp.fft.ifftn(tapered, axes=(1, 2, 3), norm="ortho"))
    threshold = jnp.reshape(soundings.noise_var, (-1, 1, 1, 1)) * float(
        np.log(h[0].size / _FALSE_ALARMS)
    )
    power = jnp.maximum(power - threshold, 0).reshape(places, -1, size, h[0, 0].size).sum(axis=1)
    total = power.sum(axis=(1, 2), keepdims=True)
    return power / jnp.where(total > 0, total, 1)


def novelty(
    own: Float[Array, "*place delay beam"], others: Float[Array, "*place delay beam"]
) -> Float[Array, "*place"]:
    """The share of the power of ``own`` that even fading cannot make of ``others``."""
    return jnp.maximum(own - _FADING * others, 0).sum(axis=(-2, -1))


def probes(
    position_m: Positions, cell_size_m: ArrayLike
) -> tuple[Int[Positions, "anchor probe"], Float[Positions, "anchor partner"]]:
    """A few soundings that are spread over the survey, each followed by its partners.

    Returns:
        Their numbers, and each partner's distance, which is infinite if there is none so far away.
    """
    xp, count = position_m.__array_namespace__(), len(position_m)
    anchors = np.arange(_ANCHORS) * count // _ANCHORS
    xy = position_m[:, :2]
    apart_m = xp.sqrt(((xy[anchors, None] - xy) ** 2).sum(axis=-1))
    numbers, distances_m = [xp.asarray(anchors)], []
    beyond_m = xp.zeros_like(apart_m[:, 0]) + cell_size_m / 2
    for _ in range(_PARTNERS):
        further_m = xp.where(apart_m > beyond_m[:, None], apart_m, np.inf)
        numbers.append(further_m.argmin(axis=1))
        distances_m.append(further_m.min(axis=1))
        beyond_m = _GROWTH * distances_m[-1]
    return xp.stack(numbers, axis=1), xp.stack(distances_m, axis=1)


def partner_novelty(probe: Soundings) -> Float[Array, " partner"]:
    """How much of an anchor's power each of its partners lacks."""
    shares = power_shares(probe, 1 + _PARTNERS)
    return novelty(shares[0], shares[1:])


@jax.jit
def supported_reach_m(
    novelties: Float[ArrayLike, "anchor partner"],
    distance_m: Float[ArrayLike, "anchor partner"],
    cell_size_m: ArrayLike,
) -> Float[Array, ""]:
    """The distance that best parts the pairs that agree from those that do not.

    A sounding always reaches the eight cells around its own.
    """
    distance_m = jax.lax.stop_gradient(jnp.asarray(distance_m))
    sorted_m, novel = jax.lax.sort_key_val(distance_m.ravel(), jnp.ravel(novelties))
    evidence = jnp.cumsum(jnp.where(jnp.isfinite(sorted_m), _MOST_NOVELTY - novel, -1))
    agreed_m = jnp.where(evidence.max() > 0, sorted_m[evidence.argmax()], 0)
    usual_gap_m = jnp.sort(distance_m[:, 0])[len(distance_m) // 2]
    limit_m = jnp.clip(_GAPS * usual_gap_m, _LEAST_LIMIT_M, _MOST_LIMIT_M)
    return jnp.maximum(jnp.minimum(agreed_m, limit_m), 2**0.5 * cell_size_m)
