"""All occasions and polarisations of a slot as snapshots of one prior.

The occasions are turned into orthonormal modes: their mean, their slope, and so on. Noise stays
white in them. A channel that holds still lies in the mean alone, at a higher SNR, and one that
fades or turns fills the other modes too. Each mode of each polarisation is a snapshot, and the slot
shows which share of each user's power it holds. A Wiener filter for those shares pools the
occasions as far as that is right for each user.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.despread import code_blocks, despread_frequency
from jaxcsi.estimators.base import Channels, Received, Scalar, SlotChannels, SlotReceived
from jaxcsi.estimators.beams.noise import relative_noise
from jaxcsi.estimators.periodogram import periodogram
from jaxcsi.link import Link
from jaxcsi.programs.batching import map_items

Snapshots = Complex[Array, "snapshot symbol subcarrier row column"]
Estimates = Complex[Array, "snapshot user subcarrier row column"]
Shares = Float[Array, "snapshot user"]

# A cell of delay and beam is taken to hold paths from this many standard deviations of its noise.
_DETECTION = 4.0
# The share of a user's power that may lie in any cell, which decides where none stands out.
_ANYWHERE = 0.1
# A share is raised by this many standard errors, since too low a one costs more than too high.
_CAUTION = 0.5
# Differences between snapshots below this share of their power are taken for noise.
_LEAST_NOISE = 1e-7
_SCORING_STEPS = 4


class SlotEstimator:
    """Gives ``apply`` and ``apply_slot`` to an estimator that filters snapshots together."""

    whole_slot: bool

    def apply(self, link: Link, state: Any, y: Received) -> Channels:
        """Filter one occasion of one polarisation; see :class:`Estimator`."""
        return self._filter(link, state, jnp.asarray(y)[None])[0]

    @full_precision
    def apply_slot(
        self, link: Link, state: Any, y: SlotReceived, occasion_symbols: tuple[int, ...]
    ) -> SlotChannels:
        """Filter all occasions and polarisations; see :class:`Estimator`."""
        y, shape = jnp.asarray(y), (*y.shape[:2], *link.channel_shape)
        if not self.whole_slot:
            each = y.reshape(-1, *y.shape[2:])
            return map_items(lambda y: self.apply(link, state, y), each).reshape(shape)
        modes = np.linalg.qr(np.vander(np.array(occasion_symbols, float), increasing=True))[0]
        snapshots = _mixed(modes.T, y).reshape(-1, *y.shape[2:])
        return _mixed(modes, self._filter(link, state, snapshots).reshape(shape))

    def _filter(self, link: Link, state: Any, y: Snapshots) -> Estimates:
        raise NotImplementedError


def _mixed(matrix: Float[np.ndarray, "new old"], x: Array) -> Array:
    """``matrix @ x`` along the first axis, as a sum of terms, which needs no transposes."""
    columns = jnp.expand_dims(jnp.asarray(matrix.T, x.real.dtype), range(2, x.ndim + 1))
    first, *rest = (column * old for column, old in zip(columns, x, strict=True))
    return sum(rest, first)


def noise_and_shares(
    dmrs: Dmrs,
    y_beam: Complex[Array, "snapshot cover beam pilot"],
    noise_var: Scalar,
    measure_interference: bool = True,
) -> tuple[Float[Array, "cover beam"], Shares]:
    """Each beam's noise over ``noise_var``, and each user's share in each snapshot."""
    noise = jnp.ones(y_beam.shape[1:3], y_beam.real.dtype)
    if measure_interference:
        noise = relative_noise(dmrs, y_beam, noise_var)
    return noise, _shares(dmrs, y_beam * jax.lax.rsqrt(noise)[..., None], noise_var)


def _shares(
    dmrs: Dmrs, y_beam: Complex[Array, "snapshot cover beam pilot"], noise_var: Scalar
) -> Shares:
    """Each user's power in each snapshot, over its mean in all.

    In a cell of delay and beam where the user has the mean power ``m`` over the noise, snapshot
    ``s`` shows ``p_s``, with the mean ``share_s m + 1``. Fisher's scoring finds the likeliest share
    as ``sum w (p_s - 1) / sum w m``, with ``w = m / (share_s m + 1)^2``. So all cells above the
    noise count alike, and a strong path that holds still does not hide weak ones that fade.
    """
    count = len(y_beam)
    if count == 1:
        return jnp.ones((1, dmrs.num_users), y_beam.real.dtype)
    blocks = jnp.moveaxis(despread_frequency(dmrs, y_beam.transpose(1, 3, 0, 2)), 1, -1)
    size, length = code_blocks(dmrs).shape
    power = periodogram(blocks, np.arange(size), size).reshape(dmrs.num_users, count, -1)
    least = (
        _LEAST_NOISE * power.mean(axis=(1, 2), keepdims=True) + jnp.finfo(power.dtype).tiny ** 0.5
    )
    excess = power / jnp.maximum(noise_var / length, least).astype(power.dtype) - 1
    mean = excess.mean(axis=1, keepdims=True)
    anywhere = _ANYWHERE * jnp.clip(mean.mean(axis=2, keepdims=True), mean[0].size ** -0.5, 1)
    expected = jnp.maximum(mean - _DETECTION / count**0.5, 0) + anywhere

    def score(_step: int, share: Float[Array, "user snapshot"]) -> Float[Array, "user snapshot"]:
        weight = expected / (share[..., None] * expected + 1) ** 2
        margin = _CAUTION * jnp.sqrt(jnp.sum(weight * expected, axis=2))
        own, of_all = (jnp.maximum(jnp.sum(weight * x, axis=2), 0) + margin for x in (excess, mean))
        return own / of_all / jnp.mean(own / of_all, axis=1, keepdims=True)

    return jax.lax.fori_loop(0, _SCORING_STEPS, score, jnp.ones_like(power[..., 0])).T


def learning_weights(dmrs: Dmrs, shares: Shares) -> tuple[Float[Array, "snapshot cover"], Array]:
    """How much each snapshot counts in learning a cover's prior, and each user's share in that mix.

    A snapshot counts by the most that any user of the cover has in it, so that none is overlooked.
    """
    weight = shares[:, dmrs.covers.members].max(axis=2)
    weight /= weight.mean(axis=0)
    return weight, jnp.mean(weight[:, dmrs.covers.of_user] * shares, axis=0)
