"""What a practical receiver does without a database."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision, settings
from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.despread import despread_time
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.beams.delay_grid import grid_size, pilot_comb, to_spectrum
from jaxcsi.estimators.beams.wiener import to_channels
from jaxcsi.estimators.prior import code_turn, sum_over_covers
from jaxcsi.estimators.profile import CYCLIC_PREFIX, DelayProfile, generic_profile
from jaxcsi.estimators.timing import likeliest_offsets
from jaxcsi.linalg.comb import from_bins, to_bins
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.phasor import phasor
from jaxcsi.linalg.toeplitz_solve import solve_factored, toeplitz_cholesky
from jaxcsi.link import Link
from jaxcsi.programs.batching import map_items
from jaxcsi.scsi.records import Scsi

# The bank of profiles. The shortest parts are never cut, since they stand for timing errors too.
_LONGEST_SPREADS = CYCLIC_PREFIX / 2 ** np.arange(7)
# Enough pilots to tell those profiles apart, and few enough to try all of them cheaply.
_PILOTS_PER_PIECE = 48


@settings
class Lmmse:
    """A Wiener filter over frequency, joint over a cover's users, with one generic delay profile.

    On each antenna, with ``k`` running over the users of the cover::

        h_hat_u = R P^T C_u^H (sum_k C_k P R P^T C_k^H + sigma^2 / T_p I)^-1 y^LS

    The profile of ``R`` mixes exponential ones with spreads up to the cyclic prefix. Its power is
    measured from the slot.

    Attributes:
        align_timing: Whether to start each user's profile at its first arrival in the slot, and
            not at zero. It helps where users are early by 100 ns or more.
    """

    database: ClassVar[DatabaseUse] = "unused"
    align_timing: bool = False

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Scalar:
        """The noise that time despreading leaves."""
        return noise_var / link.dmrs.num_symbols

    def apply(self, link: Link, state: Scalar, y: Received) -> Channels:
        """Filter one slot."""
        dmrs = link.dmrs
        y_ls = despread_time(dmrs, y).reshape(-1, dmrs.num_pilots, link.array.size)
        received = jnp.maximum(squared_magnitude(y_ls).mean(axis=(1, 2)), jnp.finfo(y.dtype).tiny)
        noise_var = state / received
        # The estimate of a power cannot fall below its own standard error.
        signal = jnp.maximum(1 - noise_var, y_ls[0].size ** -0.5)
        power = signal / dmrs.covers.in_use.sum(axis=1).astype(np.int8)
        codes = jnp.asarray(code_turn(link, dmrs.num_subcarriers), y.dtype)
        candidates = jax.vmap(lambda longest: _correlation(dmrs, longest))(
            jnp.asarray(_LONGEST_SPREADS, power.dtype)
        )
        if self.align_timing:
            codes *= _offset_turns(link, y_ls, power * received, state)

        comb = pilot_comb(dmrs)

        def solve(cover: tuple[Array, ...]) -> tuple[Array, Array]:
            code, power, noise_var, y, received = cover
            systems = power * code * candidates
            best = jnp.argmin(_misfit(dmrs, systems, noise_var, y * jax.lax.rsqrt(received)))
            # One step longer: too short a profile costs far more, and aliases hide late paths.
            best = jnp.maximum(best - 1, 0)
            factor = toeplitz_cholesky(comb, systems[best], noise_var)
            return power * candidates[best], from_bins(solve_factored(factor, to_bins(comb, y.T)))

        covers = sum_over_covers(link, codes), power, noise_var, y_ls, received
        correlation, z = map_items(solve, covers)
        spectrum = to_spectrum(correlation[dmrs.covers.of_user] * codes, grid_size(dmrs))
        return to_channels(link, lambda user, cover: spectrum[user], z)


def _offset_turns(
    link: Link,
    y_ls: Complex[Array, "cover pilot antenna"],
    power: Float[Array, " cover"],
    noise_var: Scalar,
) -> Complex[Array, "user lag"]:
    """The factor by which each user's timing offset turns its correlation."""
    dmrs, unit = link.dmrs, power.mean()
    generic = _correlation(dmrs, jnp.asarray(CYCLIC_PREFIX, power.dtype))
    seen = (power / unit)[dmrs.covers.of_user, None] * generic, y_ls * jax.lax.rsqrt(unit)
    offset = likeliest_offsets(link, *jax.lax.stop_gradient((*seen, noise_var / unit)))
    return phasor(-offset[:, None] * jnp.arange(dmrs.num_subcarriers, dtype=offset.dtype))


def _correlation(dmrs: Dmrs, longest: Scalar) -> Complex[Array, " lag"]:
    """The generic profile with no part longer than ``longest``."""
    origin, spreads = generic_profile(jnp.zeros_like(longest), CYCLIC_PREFIX)
    return DelayProfile(origin, jnp.minimum(spreads, longest)).correlation(dmrs.num_subcarriers)


@full_precision
def _misfit(
    dmrs: Dmrs,
    correlations: Complex[Array, "candidate lag"],
    noise_var: Scalar,
    y: Complex[Array, "pilot antenna"],
) -> Float[Array, " candidate"]:
    """Minus the log likelihood of each correlation, with pieces of the band as snapshots."""
    whole = pilot_comb(dmrs)
    comb = whole._replace(teeth=min(whole.teeth, _PILOTS_PER_PIECE // whole.width))
    size = comb.samples.size
    pieces = y[: len(y) // size * size].reshape(-1, size, y.shape[1]).mT
    snapshots = to_bins(comb, pieces).reshape(-1, size).T

    def misfit(correlation: Complex[Array, " lag"]) -> Scalar:
        factor = toeplitz_cholesky(comb, correlation, noise_var)
        whitened = solve_triangular(factor, snapshots, lower=True)
        return jnp.sum(whitened**2) / snapshots.shape[1] + jnp.log(jnp.diag(factor)).sum()

    return map_items(misfit, correlations)
