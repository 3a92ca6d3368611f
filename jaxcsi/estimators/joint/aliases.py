"""Which of the delays that pairs of pilots cannot tell apart hold a cover's power.

Type 2 pilots repeat every six subcarriers, so six delays, a sixth of a symbol apart, differ only
in how they turn the second pilot of a pair. These aliases share two dimensions, and any two of them
can stand for any other. A path at alias ``c`` looks the same as the powers
``sin^2(pi (c - b) / 6) / sin^2(pi (a - b) / 6)`` at ``a``, and likewise at ``b``, if their gains
are in step. Learning takes the beams as independent draws, in which gains are never in step for
long. But two users in one direction are in step in every beam, so it takes them for one late path.

So each set of aliases has 16 explanations: that which was learned, and the 15 pairs. Each is
weighed by its likelihood, for as many draws as the beams really are, and by its prior.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcsi._tracing import full_precision
from jaxcsi.estimators.base import Scalar
from jaxcsi.estimators.joint.relearn import Evidence, Spectrum
from jaxcsi.estimators.profile import CYCLIC_PREFIX

ByAlias = Float[Array, "alias delay"]

_PERIOD = 6
_ALIAS = np.arange(_PERIOD)
_FIRST, _SECOND = np.array(list(itertools.combinations(_ALIAS, 2))).T
# The share of one alias's power that is orthogonal to another.
_APART = np.sin(np.pi * np.subtract.outer(_ALIAS, _ALIAS) / _PERIOD) ** 2
_PAIR_APART = _APART[_FIRST, _SECOND]
# Two users with the same delay lie at opposite aliases. The learned explanation comes last.
_IS_SHARED = np.append(_SECOND - _FIRST == _PERIOD // 2, False)

# The mean delays of the exponential profiles whose mixture is fitted to a cover.
SPREADS = CYCLIC_PREFIX * np.array([-1 / 64, 1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1])
_FITTING_STEPS = 10
# What the fit leaves at least of each of them, as a share of the cover's power.
_LEAST_PART = 1e-5
# The weight that the fitted profile keeps beside a database that knows every path.
_BESIDE_DATABASE = 0.01
# A delay's power exceeds x times the prior with the chance (1 + x / scale)^-tail.
_SCALE, _TAIL = 10.0, 3.0
# The odds of the learned explanation against one pair.
_LEARNED_ODDS = 10.0
# A plane wave leaks into several beams, so each counts for less than one draw.
_DRAWS_PER_BEAM = 0.7
# No alias explains all but less than this share of the power.
_LEAST_MISFIT = 1e-4
# No two explanations differ by more draws than the inverse of this.
_LEAST_OVERLAP = 0.003
# Users who do not share their delays still meet at opposite aliases with these odds.
_CHANCE_MEETING = 0.25


def over_aliases(spectrum: Spectrum) -> Spectrum:
    """The mean of each delay's aliases."""
    return jnp.tile(spectrum.reshape(_PERIOD, -1).mean(axis=0), _PERIOD)


@full_precision
def resolve_aliases(
    evidence: Evidence,
    prior: Float[Array, "beam delay"],
    known: Scalar,
    parts: Float[Array, "part delay"],
) -> Evidence:
    """The evidence with its power moved to the mean of the explanations.

    Args:
        evidence: What learning found.
        prior: The spectrum before the slot.
        known: The share of that which lies on paths of the database.
        parts: The cover's spectrum if all its users had one exponential profile of ``SPREADS``.
    """
    gamma = evidence.gamma.reshape(_PERIOD, -1)
    in_beam = (evidence.gamma * evidence.seen).reshape(-1, *gamma.shape)
    fitted = _fitted_profile(gamma.sum(axis=0), parts)
    # The database vouches for a path by its power in the beams in which the slot shows that path.
    seen = evidence.seen + jnp.finfo(gamma.dtype).eps
    in_those_beams = jnp.sum(prior * seen, axis=0) / seen.sum(axis=0)
    expected = known * in_those_beams + (1 - known + _BESIDE_DATABASE * known) * fitted
    moves = jnp.asarray(_moves(), gamma.dtype)
    surprise = _TAIL * jnp.log1p(moves @ gamma / (_SCALE * expected.reshape(gamma.shape))).sum(
        axis=1
    )
    learned = jnp.full_like(gamma[:1], jnp.log(_LEARNED_ODDS))
    log_odds = jnp.vstack([_log_likelihood(gamma, in_beam), learned]) - surprise
    # A database has already said in part which delays the users share.
    shared = (1 - known / 2) * _gain_of_shared_delays(log_odds, gamma)
    chance = jax.nn.softmax(log_odds + jnp.where(_IS_SHARED[:, None], shared, 0), axis=0)
    move = jnp.tensordot(moves, chance, (0, 0))

    def moved(power: Float[Array, "*beam alias delay"]) -> Float[Array, "*beam delay"]:
        terms = (move[:, alias] * power[..., alias, None, :] for alias in _ALIAS)
        return sum(terms, jnp.zeros_like(power)).reshape(*power.shape[:-2], -1)

    gamma = moved(gamma) + jnp.finfo(gamma.dtype).eps ** 2
    return Evidence(gamma, moved(in_beam) / gamma)


def _moves() -> Float[np.ndarray, "explanation to from"]:
    """The power that each explanation puts at an alias, for unit power learned at another."""
    moves, pair = np.zeros((len(_FIRST), _PERIOD, _PERIOD)), np.arange(len(_FIRST))
    moves[pair, _FIRST] = _APART[_SECOND] / _PAIR_APART[:, None]
    moves[pair, _SECOND] = _APART[_FIRST] / _PAIR_APART[:, None]
    return np.concatenate([moves, np.eye(_PERIOD)[None]])


def _log_likelihood(
    gamma: ByAlias, in_beam: Float[Array, "beam alias delay"]
) -> Float[Array, "pair delay"]:
    """``n log(1 - coherence)`` of each pair, against the learned explanation.

    If a pair holds all the power, what is orthogonal to the one and to the other comes from
    independent paths. By chance their coherence is about ``1 / n``, where ``n`` is 1 if both lie
    in the same single beam, and large if they fill many beams or different ones.
    """
    apart, pair_apart = (jnp.asarray(x, gamma.dtype) for x in (_APART, _PAIR_APART[:, None]))
    share = gamma / gamma.sum(axis=0) + _LEAST_MISFIT / 3
    determinant = jnp.sum(pair_apart * share[_FIRST] * share[_SECOND], axis=0)
    rest = apart @ share
    by_beam = apart @ in_beam + jnp.finfo(gamma.dtype).eps ** 2
    by_beam /= by_beam.sum(axis=0)
    overlap = jnp.stack(
        [jnp.sum(by_beam[:, a] * by_beam[:, b], 0) for a, b in zip(_FIRST, _SECOND, strict=True)]
    )
    incoherence = determinant * pair_apart / (rest[_FIRST] * rest[_SECOND])
    return _DRAWS_PER_BEAM / (overlap + _LEAST_OVERLAP) * jnp.log(incoherence)


def _gain_of_shared_delays(log_odds: Float[Array, "explanation delay"], gamma: ByAlias) -> Scalar:
    """The log-odds that opposite aliases gain in a cover that has more of them than chance gives.

    Users near one another see the same scatterers. Squaring the ratio of the odds stands for two
    steps of expectation maximisation.
    """
    amplitude = jnp.sqrt(gamma.sum(axis=0))
    counts = jax.nn.softmax(log_odds, axis=0) @ (amplitude / amplitude.sum()) + 1e-4
    odds = counts[_IS_SHARED].sum() / counts[~_IS_SHARED].sum()
    return 2 * jnp.log(jnp.maximum(odds / _CHANCE_MEETING, 1))


def _fitted_profile(total: Float[Array, " set"], parts: Float[Array, "part delay"]) -> Spectrum:
    """The mixture of ``parts`` whose sum over each set of aliases best fits ``total``.

    That sum is the same for every explanation. Whittle's likelihood weighs relative errors, so
    sets that hold next to nothing bound how much late power there can be.
    """
    summed = parts.reshape(len(parts), _PERIOD, -1).sum(axis=1)
    share, least = total / total.sum(), _LEAST_PART**2

    def improve(_step: int, weight: Float[Array, " part"]) -> Float[Array, " part"]:
        inverse = 1 / (weight @ summed + least)
        return weight * (summed @ (share * inverse * inverse)) / (summed @ inverse)

    start = 1 / summed.sum(axis=1) / len(parts)
    weight = jax.lax.fori_loop(0, _FITTING_STEPS, improve, start) + _LEAST_PART * start
    return total.sum() * (weight @ parts + least)
