"""From a cover's prior and what the slot tells of it, to its delay spectrum in each beam.

The slot tells well how much power arrives at which delay, but is a single draw of each beam. The
database knows the beams' mean powers, but only at the delays that it foresaw. The page "Beyond the
paper" of the manual gives the reason for each step, and what each constant is worth.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.estimators.base import Scalar
from jaxcsi.estimators.joint.relearn import Evidence, Spectrum
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.materialise import materialise
from jaxcsi.paths import PlanarArray

Spectra = Float[Array, "beam delay"]

# The weight of one draw of a beam's power, where the database foresaw the delay and where not.
_DRAW_FORESEEN, _DRAW_UNFORESEEN = 0.1, 0.4
# The weight of the prior's power in a beam, likewise.
_PRIOR_FORESEEN, _PRIOR_UNFORESEEN = 0.75, 0.02
# An unforeseen cluster leans towards the cover's strong beams, by this power of their strength.
_LEANING = 0.2
# A beam keeps half of its power at this SNR on a cluster, and less below it.
_HALF_KEPT_SNR = 1.5
# What the faintest beam keeps, so that none is ruled out.
_LEAST_KEPT = 0.05
# Learning spreads a path over the grid's points within this many steps, about a resolution.
_CLUSTER_STEPS = 3
# The database's weight at a delay where the slot shows just the power that it foresaw.
_CONFIRMED_WEIGHT = 0.5
# The slot tells nothing of a cluster whose power is below this many of its standard errors.
_DETECTION = 1.5


def share_out(
    prior: Spectra,
    known: Scalar,
    evidence: Evidence,
    towards: Float[Array, " beam"],
    noise: Scalar,
) -> Spectra:
    """Share each delay's power among the beams: as the prior does if it foresaw it, else as seen.

    Args:
        prior: The spectrum before the slot.
        known: The share of the prior's power that lies on paths of the database.
        evidence: What the slot tells.
        towards: The :func:`leaning` of the beams.
        noise: The noise on the least-squares gain of one path.
    """
    gamma, pooled = evidence.gamma, prior.mean(axis=0)
    expected, foreseen = prior * (1 / pooled), known * pooled / (pooled + gamma)

    def blend(if_foreseen: Array | float, if_not: Array | float) -> Array:
        return foreseen * if_foreseen + (1 - foreseen) * if_not

    share = blend(_DRAW_FORESEEN, _DRAW_UNFORESEEN) * evidence.seen
    share += blend(_PRIOR_FORESEEN, _PRIOR_UNFORESEEN) * expected
    # The prior is blurred over the cell, and at any one place a path is narrower.
    share *= blend(jnp.sqrt(expected), towards[:, None])
    snr = share * (1 + _over_cluster(gamma) / noise)
    return gamma * share * (snr / (snr + _HALF_KEPT_SNR) + _LEAST_KEPT)


def leaning(y: Complex[Array, "snapshot beam pilot"], noise_var: Scalar) -> Float[Array, " beam"]:
    """How much likelier an unforeseen cluster is in each beam, from its power over all delays."""
    # The estimate of a power cannot fall below its own standard error.
    least = noise_var / y[:, 0].size ** 0.5
    power = jnp.maximum(squared_magnitude(y).mean(axis=(0, 2)) - noise_var, least)
    return materialise((power / power.mean()) ** _LEANING)


def database_weight(pooled: Spectrum, gamma: Spectrum, standard_error: Scalar) -> Spectrum:
    """How far to keep the database's spectrum in place of the learned one, from 0 to 1.

    It counts where the slot confirms it, and where both are too weak for the slot to tell.
    """
    foreseen = pooled / (pooled + gamma)
    confirmed = _CONFIRMED_WEIGHT * 4 * foreseen * (1 - foreseen)
    hidden = 1 / (1 + (_over_cluster(pooled + gamma) / (_DETECTION * standard_error)) ** 2)
    return hidden + (1 - hidden) * confirmed


@full_precision
def with_neighbours(array: PlanarArray, power: Spectra, noise: Float[Array, " beam"]) -> Spectra:
    """Each beam's draw averaged with the two beside it, into which a cluster spreads.

    Powers are over each beam's ``noise``, so that of a quieter neighbour is scaled down.
    """
    own, noise = np.eye(array.columns), noise.reshape(array.rows, 1, array.columns)
    mean = jnp.asarray(own / 2 + (np.roll(own, 1, 1) + np.roll(own, -1, 1)) / 4, power.dtype)
    for_each_row = mean * jnp.minimum(noise / noise.mT, 1)
    return (for_each_row @ power.reshape(array.rows, array.columns, -1)).reshape(power.shape)


def _over_cluster(power: Spectrum) -> Spectrum:
    steps = range(-_CLUSTER_STEPS, _CLUSTER_STEPS + 1)
    return jnp.stack([jnp.roll(power, step) for step in steps]).sum(axis=0)
