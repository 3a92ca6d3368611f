"""Sparse Bayesian learning of one cover's delay spectrum from the slot itself.

Frequency codes are delay shifts, so all users of a cover lie on one delay axis. The spectrum
``gamma`` holds the power on a fine grid over that axis. With ``C`` the covariance of the pilots
that it implies and ``phi`` a delay's steering vector, the slot enters through
``s = phi^H C^-1 phi`` and ``q_b = |phi^H C^-1 y_b|^2``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.estimators.base import Scalar
from jaxcsi.estimators.beams.delay_grid import over_delays, pilot_comb, to_correlation
from jaxcsi.linalg import rounding
from jaxcsi.linalg.comb import Bins, from_bins, to_bins, to_half_bins
from jaxcsi.linalg.comb_covariance import CombCovariance
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.toeplitz_solve import solve_factored, toeplitz_cholesky

Spectrum = Float[Array, " delay"]

# The fixed point is the same for any step, and a longer one needs fewer updates.
_STEP = 1.25
# A move of log(gamma) that keeps its direction gains this share of the last, and at most doubles.
_MOMENTUM = 0.5
# An update with that momentum goes about as far as so many without.
_REACH = 1.6
# An update counts no ratio above this, so that no delay's power overshoots by far.
_LARGEST_RATIO = 10.0
# The least power of a delay, so that ratios of spectra exist.
LEAST_POWER = 1e-12


class Evidence(NamedTuple):
    """What the slot tells of one cover.

    Attributes:
        gamma: The spectrum, as a mean over the beams.
        seen: ``q_b / s``, the power that each beam shows over what ``gamma`` predicts.
    """

    gamma: Spectrum
    seen: Float[Array, "beam delay"]


def updates_for(rounds: int) -> int:
    """The updates that go as far as so many without momentum. The first has none."""
    return 1 + round((rounds - 1) / _REACH)


def relearn(
    dmrs: Dmrs,
    start: Spectrum,
    plausible: Spectrum,
    noise_var: Scalar,
    y_beam: Complex[Array, "snapshot beam pilot"],
    updates: int,
) -> Evidence:
    """Update ``gamma *= mean_b q_b / (s + 1 / (M plausible))`` so many times.

    With the beams of all snapshots as ``M`` independent draws, the log-likelihood has the slope
    ``M (mean_b q_b - s)`` in ``gamma``. An exponential prior of mean ``plausible`` adds
    ``-1 / plausible``, so the fixed point is the most probable ``gamma``. Longer steps and momentum
    shorten the way there.
    """
    # Below this, s and q are rounding errors, and gamma stays put.
    resolution = rounding.INVERSE_SUM(start) * dmrs.num_pilots / noise_var
    y = to_bins(pilot_comb(dmrs), y_beam.reshape(-1, dmrs.num_pilots))

    def update(_count: int, last: tuple[Spectrum, Spectrum]) -> tuple[Spectrum, Spectrum]:
        gamma, last_move = last
        s, z = _whiten(dmrs, gamma, noise_var, y)
        q = _mean_power(dmrs, z, gamma)
        cost = s + resolution + 1 / (len(y) * plausible)
        move = _STEP * jnp.log(jnp.minimum((q + resolution) / cost, _LARGEST_RATIO))
        move += jnp.clip(_MOMENTUM * last_move, jnp.minimum(move, 0), jnp.maximum(move, 0))
        return jnp.maximum(gamma * jnp.exp(move), LEAST_POWER), move

    gamma, _ = jax.lax.fori_loop(0, updates, update, (start, jnp.zeros_like(start)))
    s, z = _whiten(dmrs, gamma, noise_var, y)
    q = squared_magnitude(over_delays(dmrs, from_bins(z).reshape(y_beam.shape), gamma.size))
    return Evidence(gamma, q.mean(axis=0) / (s + resolution))


def _whiten(dmrs: Dmrs, gamma: Spectrum, noise_var: Scalar, y: Bins) -> tuple[Spectrum, Bins]:
    """``s`` and ``C^-1 y_b``."""
    comb, column = pilot_comb(dmrs), to_correlation(dmrs, gamma)
    factor = toeplitz_cholesky(comb, column, noise_var)
    first_tooth = to_bins(comb, jnp.eye(comb.width, dmrs.num_pilots, dtype=column.dtype))
    columns, z = jnp.split(solve_factored(factor, jnp.vstack([first_tooth, y])), [comb.width])
    return _inverse_over_delays(dmrs, from_bins(columns), gamma.size), z


def _inverse_over_delays(dmrs: Dmrs, columns: Complex[Array, "width pilot"], size: int) -> Spectrum:
    """``phi^H C^-1 phi`` from the columns of ``C^-1`` that belong to the comb's first tooth.

    They hold the linear predictor ``f`` of the block Toeplitz ``C``, and by the Gohberg-Semencul
    formula the sum is that of ``(teeth - k - l) phi_k^H f_k f_l^H phi_l`` over teeth ``k``, ``l``.
    """
    teeth, width, _ = pilot_comb(dmrs)
    predictor: list[Array] = []
    for member, column in enumerate(columns):
        column -= sum(done * done[member].conj() for done in predictor)
        predictor.append(column * jax.lax.rsqrt(column[member].real))
    f = jnp.stack(predictor)
    ramp = np.repeat(teeth - 2 * np.arange(teeth), width).astype(f.real.dtype)
    plain, ramped = over_delays(dmrs, jnp.stack([f, ramp * f]), size)
    return jnp.maximum(jnp.sum((plain * ramped.conj()).real, axis=0), 0)


def _mean_power(dmrs: Dmrs, z: Bins, gamma: Spectrum) -> Spectrum:
    """``mean_b |phi^H z_b|^2``, which is the slope of ``mean_b z_b^H C z_b`` in ``gamma``."""
    k_z = to_half_bins(z)

    def quadratic_form(gamma: Spectrum) -> Scalar:
        d_0, d_1 = CombCovariance.of(pilot_comb(dmrs), to_correlation(dmrs, gamma)).diagonals()
        return jnp.sum(z * d_0.times(z)) + jnp.sum(k_z * d_1.times(k_z))

    return jnp.maximum(jax.grad(quadratic_form)(gamma), 0) / len(z)
