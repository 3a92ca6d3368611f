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
from jaxcsi.estimators.base import DatabaseUse, Scalar
from jaxcsi.estimators.baselines.antenna_stage import shrink_directions, white_probes
from jaxcsi.estimators.beams.delay_grid import grid_size, pilot_comb, to_spectrum
from jaxcsi.estimators.beams.wiener import to_channels
from jaxcsi.estimators.pooling import (
    Estimates,
    Shares,
    SlotEstimator,
    Snapshots,
    learning_weights,
    noise_and_shares,
)
from jaxcsi.estimators.prior import as_unit, code_turn, sum_over_covers
from jaxcsi.estimators.profile import CYCLIC_PREFIX, DelayProfile, generic_profile
from jaxcsi.estimators.timing import likeliest_offsets
from jaxcsi.linalg.comb import from_bins, to_bins
from jaxcsi.linalg.magnitude import amplitude, squared_magnitude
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
class Lmmse(SlotEstimator):
    """A Wiener filter over frequency with a generic delay profile, then one over the antennas.

    On each antenna, with ``k`` running over the users of the cover::

        h_hat_u = R P^T C_u^H (sum_k C_k P R P^T C_k^H + sigma^2 / T_p I)^-1 y^LS

    The profile of ``R`` mixes exponential ones with spreads up to the cyclic prefix. Its power is
    measured from the slot. The second stage takes each user's directions from that estimate itself.

    Attributes:
        align_timing: Whether to start each user's profile at its first arrival in the slot, and
            not at zero. It helps where users are early by 100 ns or more.
        antenna_stage: Whether to run the second stage.
        whole_slot: Whether a slot's occasions and polarisations share the profile and the
            directions, and occasions are pooled as far as each user's channel holds still.
    """

    database: ClassVar[DatabaseUse] = "unused"
    align_timing: bool = False
    antenna_stage: bool = True
    whole_slot: bool = True

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Scalar:
        """The noise that time despreading leaves."""
        return noise_var / link.dmrs.num_symbols

    def _filter(self, link: Link, state: Scalar, y: Snapshots) -> Estimates:
        dmrs, comb, antennas = link.dmrs, pilot_comb(link.dmrs), link.array.size
        y_ls = jax.vmap(lambda y: despread_time(dmrs, y))(y)
        shares = _shares(dmrs, y_ls, state)
        y_ls = y_ls.reshape(*y_ls.shape[:3], antennas)
        received = as_unit(squared_magnitude(y_ls).mean(axis=(0, 2, 3)), state)
        y_ls *= jax.lax.rsqrt(received)[:, None, None]
        noise_var = (state / received).astype(received.dtype)
        # The estimate of a power cannot fall below its own standard error.
        signal = jnp.maximum(1 - noise_var, y_ls[:, 0].size ** -0.5)
        power = signal / dmrs.covers.in_use.sum(axis=1).astype(np.int8)

        # The profile is learned from all snapshots, side by side as if they were more antennas.
        weights, in_mix = learning_weights(dmrs, shares)
        mix = jnp.concatenate(list(y_ls * jnp.sqrt(weights)[..., None, None]), axis=-1)
        codes = jnp.asarray(code_turn(link, dmrs.num_subcarriers), y.dtype)
        if self.align_timing:
            at_scale = mix * jnp.sqrt(received)[:, None, None]
            codes *= _offset_turns(link, at_scale, power * received, state)
        in_cover = power[:, None] * sum_over_covers(link, in_mix[:, None] * codes)
        profile = power[:, None] * _likeliest_profiles(dmrs, in_cover, noise_var, mix)
        correlation = profile[dmrs.covers.of_user] * codes
        spectrum = to_spectrum(correlation, grid_size(dmrs))

        def solve(cover: tuple[Array, Array, Array]) -> Complex[Array, "antenna pilot"]:
            system, noise_var, y = cover
            if self.antenna_stage:
                y = jnp.hstack([y, amplitude(noise_var) * white_probes(len(y)).astype(y.dtype)])
            factor = toeplitz_cholesky(comb, system, noise_var)
            return from_bins(solve_factored(factor, to_bins(comb, y.T)))

        def over_frequency(snapshot: tuple[Array, Array]) -> Array:
            share, y = snapshot
            z = map_items(
                solve, (sum_over_covers(link, share[:, None] * correlation), noise_var, y)
            )
            return to_channels(link, lambda user, cover: share[user] * spectrum[user], z)

        h = map_items(over_frequency, (shares, y_ls))
        if self.antenna_stage:
            by_user = jnp.split(h.swapaxes(0, 1), [antennas], axis=-1)
            h = map_items(lambda user: shrink_directions(*user), by_user).swapaxes(0, 1)
        h *= jnp.sqrt(received)[dmrs.covers.of_user, None, None]
        return h.reshape(len(y), *link.channel_shape)


def _shares(
    dmrs: Dmrs, y_ls: Complex[Array, "snapshot cover pilot row column"], noise_var: Scalar
) -> Shares:
    """Each user's share in each snapshot, which DFT beams show more clearly than antennas."""
    y_beam = jnp.fft.fft2(y_ls, norm="ortho").reshape(*y_ls.shape[:3], -1).mT
    return noise_and_shares(dmrs, y_beam, noise_var)[1]


def _likeliest_profiles(
    dmrs: Dmrs,
    codes: Complex[Array, "cover lag"],
    noise_var: Float[Array, " cover"],
    y: Complex[Array, "cover pilot antenna"],
) -> Complex[Array, "cover lag"]:
    """Each cover's correlation out of the bank, given the sum of its users' powers and codes."""
    longest = jnp.asarray(_LONGEST_SPREADS, noise_var.dtype)
    bank = jax.vmap(lambda longest: _correlation(dmrs, longest))(longest)

    def choose(cover: tuple[Array, Array, Array]) -> Complex[Array, " lag"]:
        code, noise_var, y = cover
        best = jnp.argmin(_misfit(dmrs, code * bank, noise_var, y))
        # One step longer: too short a profile costs far more, and aliases hide late paths.
        return bank[jnp.maximum(best - 1, 0)]

    return map_items(choose, (codes, noise_var, y))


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
