"""From a cover's prior and what the slot tells of it, to its delay spectrum in each beam.

The slot tells well how much power arrives at which delay. It is a single draw of each beam, says
little of which alias a delay is, and cannot resolve dense paths. There the prior keeps its weight.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcsi._tracing import full_precision
from jaxcsi.estimators.base import Scalar
from jaxcsi.estimators.beams.delay_grid import pilot_comb
from jaxcsi.estimators.joint.relearn import Evidence, Spectrum, scattered_share
from jaxcsi.linalg.materialise import materialise
from jaxcsi.link import Link
from jaxcsi.paths import PlanarArray

Spectra = Float[Array, "beam delay"]

# The weight of one draw of a beam's power, where the database foresaw the delay and where not.
_DRAW_FORESEEN, _DRAW_UNFORESEEN = 0.1, 0.4
# A beam keeps half of its power at this SNR on a cluster, and less below it.
_HALF_KEPT_SNR = 4.0
# What the faintest beam keeps, so that none is ruled out.
_LEAST_KEPT = 0.02
# Learning spreads a path over the grid's points within this many steps, about a resolution.
_CLUSTER_STEPS = 3
# The odds for two expected paths against one.
_COLLISION_ODDS = 4.0
# No path explains all but less than this share of the power of its aliases.
_LEAST_MISFIT = 0.003
# The bound on one path's power is shared by the grid's points that the band cannot tell apart.
_BOUND_WIDTH = 4.0
# The database's weight at a delay where the slot shows just the power that it foresaw.
_CONFIRMED_WEIGHT = 0.25


def share_out(
    link: Link, prior: Spectra, known: Scalar, evidence: Evidence, noise_var: Scalar
) -> Spectra:
    """The learned spectrum of a cover in each beam.

    Args:
        link: The receiver's set-up.
        prior: The spectrum before the slot.
        known: The share of the prior's power that lies on paths of the database.
        evidence: What the slot tells.
        noise_var: The noise on a pilot.
    """
    comb = pilot_comb(link.dmrs)
    learned = _in_beams(link.array, prior, known, evidence, noise_var / link.dmrs.num_pilots)
    if comb.width == 1:  # single pilots cannot tell aliases apart, so the prior's ratios stand
        return learned
    # Without a database to name them, two paths are as likely as the slot shows scattered power.
    odds = _COLLISION_ODDS * (known + (1 - known) * scattered_share(link.dmrs, evidence.gamma))
    return _among_aliases(comb.period, odds, prior, evidence.gamma, learned)


def database_weight(
    pooled: Spectrum, evidence: Evidence, noise_var: Scalar, num_pilots: int
) -> Spectrum:
    """How far to keep the database's spectrum in place of the learned one, from 0 to 1.

    Where paths are too dense for the band to resolve, many spectra fit the slot alike and learning
    picks one at random. The paths then use up most of the pilots' dimensions, and the slot's bound
    leaves room for all that the database expects.
    """
    crowding = jnp.minimum(jnp.sum(evidence.gamma / evidence.bound) / num_pilots, 1)
    room = jnp.maximum(evidence.bound - noise_var / num_pilots, 0) / _BOUND_WIDTH
    unresolved = crowding * room / (room + pooled)
    foreseen = pooled / (pooled + evidence.gamma)
    agreement = 4 * foreseen * (1 - foreseen)
    return unresolved + (1 - unresolved) * _CONFIRMED_WEIGHT * agreement


def _in_beams(
    array: PlanarArray, prior: Spectra, known: Scalar, evidence: Evidence, noise: Scalar
) -> Spectra:
    """Share each delay's power among the beams: as the prior does if it foresaw it, else as seen.

    ``noise`` is that on the least-squares gain of one path.
    """
    gamma, pooled = evidence.gamma, prior.mean(axis=0)
    expected, foreseen = prior * (1 / pooled), known * pooled / (pooled + gamma)
    weight = foreseen * _DRAW_FORESEEN + (1 - foreseen) * _DRAW_UNFORESEEN
    share = weight * _with_neighbours(array, evidence.seen) + (foreseen + _LEAST_KEPT) * expected
    # The prior is blurred over the cell, and at any one place a path is narrower.
    share *= 1 + foreseen * (jnp.sqrt(expected) - 1)
    cluster = sum(jnp.roll(gamma, step) for step in range(-_CLUSTER_STEPS, _CLUSTER_STEPS + 1))
    snr = share * (1 + cluster / noise)
    return gamma * share * (snr / (snr + _HALF_KEPT_SNR) + _LEAST_KEPT)


@full_precision
def _with_neighbours(array: PlanarArray, power: Spectra) -> Spectra:
    """The mean of each beam and the two beside it."""
    mean = sum(np.roll(np.eye(array.columns), step, axis=1) for step in (-1, 0, 1)) / 3
    for_each_row = jnp.asarray(np.tile(mean, (array.rows, 1, 1)), power.dtype)
    return (for_each_row @ power.reshape(array.rows, array.columns, -1)).reshape(power.shape)


def _among_aliases(
    period: int, odds: Scalar, prior: Spectra, gamma: Spectrum, learned: Spectra
) -> Spectra:
    """Give back the power of late paths that are more likely two users' early ones.

    Pairs of pilots have two dimensions for ``period`` aliases. Learning takes beams as independent,
    so two users' paths with one delay and like directions look to it like one path at a third
    alias, which would go to the wrong user. The odds of that are those of two paths against one.
    """
    shape = learned.shape
    prior, learned = (x.reshape(len(x), period, -1) for x in (prior, learned))
    gamma, learned = gamma.reshape(period, -1), materialise(learned)

    def over_aliases(x: Float[Array, "*beam alias delay"]) -> Float[Array, "*beam 1 delay"]:
        return materialise(reduce(jnp.add, jnp.split(x, period, axis=-2)))

    tiny = jnp.finfo(gamma.dtype).eps
    # The chance of a path as strong as what arrived.
    chance = materialise(prior / (prior + over_aliases(learned) / 2) + tiny)
    others, their_squares = over_aliases(chance) - chance, over_aliases(chance**2) - chance**2
    two_others = odds * jnp.maximum(others**2 - their_squares, 0) / 2
    # A real path leaves little to its aliases.
    misfit = 1 - gamma / (over_aliases(gamma) + tiny**2) + _LEAST_MISFIT
    false = materialise(two_others / (two_others + chance / misfit**2))
    returned = over_aliases(false * learned) * chance**2 / over_aliases(chance**2)
    return ((1 - false) ** 2 * learned + returned).reshape(shape)
