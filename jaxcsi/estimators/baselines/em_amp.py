"""Approximate message passing with a learned Bernoulli-Gaussian prior (Vila and Schniter, 2013)."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import check_range, full_precision, settings
from jaxcsi.errors import InputError
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.baselines.blocks import block_soundings, from_taps, scattered_taps
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.phasor import phasor
from jaxcsi.linalg.real_form import from_real_basis, join, split, to_real_basis
from jaxcsi.linalg.real_tone import real_tone
from jaxcsi.link import Link
from jaxcsi.programs.batching import map_items
from jaxcsi.scsi import atoms
from jaxcsi.scsi.gains import normalised
from jaxcsi.scsi.records import Scsi, Soundings

_START_ACTIVITY = 0.1  # only a start: each round learns it again
_LEAST = 1e-6  # keeps an activity off 0 and 1, and a variance off 0


class _Prior(NamedTuple):
    """A coefficient is Gaussian with probability ``activity``, and zero otherwise."""

    activity: Float[Array, "delay 1"]
    variance: Float[Array, "delay 1"]


class _Messages(NamedTuple):
    mean: Complex[Array, "delay beam"]
    variance: Scalar
    scaled_residual: Complex[Array, "block antenna"]
    prior: _Prior


@settings
class EmAmp:
    """Denoises each user's despread blocks in an oversampled delay and beam basis.

    Expectation maximisation learns, for each delay, the share of active beams and their variance.

    Attributes:
        oversampling: Coefficients for each DFT bin, along delays, rows and columns.
        iterations: Rounds of message passing, each with one update of the prior.
        damping: Weight of the new messages against the old; 1 is no damping.
    """

    database: ClassVar[DatabaseUse] = "unused"

    oversampling: tuple[int, int, int] = (2, 1, 2)
    iterations: int = 14
    damping: float = 0.7

    def __post_init__(self) -> None:
        if np.shape(self.oversampling) != (3,):
            raise InputError("oversampling needs three factors: delays, rows and columns.")
        object.__setattr__(self, "oversampling", tuple(self.oversampling))
        check_range("oversampling", min(self.oversampling), 1)
        check_range("iterations", self.iterations, 1)
        check_range("damping", self.damping, 0.01, 1)

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Scalar:
        """Only the noise variance is kept."""
        return noise_var

    @full_precision
    def apply(self, link: Link, state: Scalar, y: Received) -> Channels:
        """Infer each user's coefficients and evaluate them on all subcarriers."""
        blocks, power = jax.vmap(normalised)(block_soundings(link.dmrs, y, state))
        return from_taps(link.dmrs, power, *map_items(self._taps, blocks))

    def _taps(
        self, blocks: Soundings
    ) -> tuple[Float[Array, " delay"], Complex[Array, "delay row column"]]:
        """One user's delays, in cycles a block, and the posterior mean of its taps there."""
        shape = blocks.h.shape[1:]
        delays, *axes = map(atoms.search_grid, shape, self.oversampling)
        # In the real basis of the rows and of the columns, the beams are real.
        observed = _in_basis(to_real_basis, blocks.h).reshape(shape[0], -1)
        grids = (jnp.asarray(axis, observed.real.dtype) for axis in axes)
        beams = jnp.kron(*map(real_tone, grids, shape[1:])).T
        # Atoms have entries of unit size, so a coefficient is a path's gain.
        noise_var = jnp.maximum(blocks.noise_var, _LEAST)

        def blend(old: Array, new: Array) -> Array:
            return old + self.damping * (new - old)

        def on_blocks(taps: Complex[Array, "delay antenna"]) -> Complex[Array, "block antenna"]:
            return jnp.fft.ifft(taps, axis=0)[: shape[0]] * len(delays)

        def iterate(_: int, old: _Messages) -> _Messages:
            taps = _times_real(old.mean, beams)
            misfit = observed - on_blocks(taps) + old.variance * old.scaled_residual
            # The predicted spread is too small with few blocks, and the iteration then diverges.
            spread = jnp.maximum(old.variance + noise_var, squared_magnitude(misfit).mean())
            residual = blend(old.scaled_residual, misfit / spread)
            matched = _times_real(jnp.fft.fft(residual, len(delays), axis=0), beams.T)
            pseudo_var = spread / observed.size
            mean, variance, prior = _denoise(old.mean + pseudo_var * matched, pseudo_var, old.prior)
            return _Messages(blend(old.mean, mean), blend(old.variance, variance), residual, prior)

        none = jnp.zeros((len(delays), len(beams)), observed.dtype)
        power = jnp.maximum(1 - noise_var, _LEAST)
        activity = jnp.full((len(delays), 1), _START_ACTIVITY, power.dtype)
        prior = _Prior(activity, power / (activity * none.size))
        start = _Messages(none, power, jnp.zeros_like(observed), prior)
        mean = jax.lax.fori_loop(0, self.iterations, iterate, start).mean

        taps = _times_real(mean, beams)
        rest = blocks._replace(h=(observed - on_blocks(taps)).reshape(blocks.h.shape))
        cycles = atoms.delay_cycles(jnp.asarray(delays, power.dtype))
        steering = phasor(
            jnp.outer((shape[0] - 1) / 2 - jnp.arange(shape[0], dtype=cycles.dtype), cycles)
        )
        centred = (taps * steering[0].conj()[:, None]).reshape(-1, *shape[1:])
        return cycles, _in_basis(from_real_basis, centred + scattered_taps(rest, steering))


def _in_basis(
    change: Callable[[Array, int], Array], x: Complex[Array, "*batch row column"]
) -> Array:
    return change(change(x, -2), -1)


def _times_real(x: Complex[Array, "m k"], matrix: Float[Array, "k n"]) -> Complex[Array, "m n"]:
    return join(split(x, 0) @ matrix, 0)


def _denoise(
    pseudo: Complex[Array, "delay beam"], noise_var: Scalar, prior: _Prior
) -> tuple[Complex[Array, "delay beam"], Scalar, _Prior]:
    """Posterior means, summed posterior variance and next prior, for coefficients seen in noise."""
    shrink, energy = prior.variance / (prior.variance + noise_var), squared_magnitude(pseudo)
    prior_odds = jax.scipy.special.logit(prior.activity) - jnp.log1p(prior.variance / noise_var)
    active = jax.nn.sigmoid(prior_odds + energy * (shrink / noise_var))
    moment = active * shrink * (shrink * energy + noise_var)
    variance = active * shrink * ((1 - active) * shrink * energy + noise_var)
    activity = jnp.clip(active.mean(axis=1, keepdims=True), _LEAST, 1 - _LEAST)
    learned = _Prior(activity, moment.mean(axis=1, keepdims=True) / activity)
    return active * shrink * pseudo, variance.sum(), learned
