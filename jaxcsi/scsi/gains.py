"""Path gains and powers from soundings, once delays and directions are known.

Steering vectors are taken about the centre of the band and the array. Their Gram matrix is then
real, and an element-wise product of three small ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg import rounding
from jaxcsi.linalg.magnitude import amplitude, squared_magnitude
from jaxcsi.paths import Paths
from jaxcsi.scsi.atoms import Cycles, as_cycles, as_paths, coherence, match, real_parts, real_tones
from jaxcsi.scsi.records import Soundings

# The fit stops early on purpose: later rounds let nearly equal paths cancel with large gains.
_EM_ROUNDS = 4


class PathFit(NamedTuple):
    """Soundings as the paths see them, with ``A`` the steering vectors scaled to unit norm.

    Attributes:
        gram: ``A^H A``.
        matched: ``A^H h`` over the root of the entries in a sounding, so that a lone path shows
            its gain. Real parts of all soundings, then imaginary parts.
        noise_var: The noise variance on one complex entry of ``matched``.
    """

    gram: Float[Array, "path path"]
    matched: Float[Array, "path 2*sounding"]
    noise_var: Float[Array, ""]


def normalised(soundings: Soundings) -> tuple[Soundings, Float[Array, ""]]:
    """The soundings at unit power, noise included, and the power that was divided out."""
    h, num_used = soundings.h, jnp.maximum(soundings.num_used, 1)
    limits = jnp.finfo(h.dtype)
    power = squared_magnitude(h).sum() / (h[0].size * num_used)
    # Silence has no level. It counts as the least power, and as buried in whatever noise it has.
    silent = power <= limits.tiny
    level = jnp.where(silent, 1, power)
    noise_var = jnp.minimum(soundings.noise_var / level, 1 / limits.eps)
    noise_var = jnp.where(silent & (noise_var > 0), 1 / limits.eps, noise_var)
    unit = Soundings(h * jax.lax.rsqrt(level), noise_var, num_used)
    return unit, jnp.where(silent, limits.tiny, power)


def signal_share(soundings: Soundings) -> Float[Array, ""]:
    """The channel's part of soundings of unit power; at least that measurement's standard error."""
    entries = soundings.h[0].size * jnp.asarray(soundings.num_used, soundings.h.real.dtype)
    return jnp.maximum(1 - soundings.noise_var, entries**-0.5).astype(entries.dtype)


@full_precision
def path_fit(soundings: Soundings, paths: Paths, spacing_hz: ArrayLike) -> PathFit:
    """Reduce soundings of unit power to the space of the paths."""
    h = soundings.h
    factors = real_tones(as_cycles(paths, spacing_hz), h.shape[1:])
    noise_var = jnp.maximum(soundings.noise_var / h[0].size, rounding.PATH_FIT(h))
    return PathFit(coherence(factors), match(real_parts(h), factors), noise_var)


@full_precision
def posterior_gains(
    fit: PathFit, power: Float[Array, " path"]
) -> tuple[Float[Array, "path 2*sounding"], Float[Array, " path"]]:
    """Mean and variance of the gains, given Gaussian priors of variance ``power``."""
    root, identity = amplitude(power), jnp.eye(power.size, dtype=power.dtype)
    system = root[:, None] * fit.gram * root + fit.noise_var * identity
    inverse = cho_solve(cho_factor(system, lower=True), identity)
    mean = root[:, None] * (inverse @ (root[:, None] * fit.matched))
    return mean, fit.noise_var * power * jnp.diag(inverse)


def refit_powers(
    fit: PathFit, power: Float[Array, " path"], num_used: ArrayLike
) -> Float[Array, " path"]:
    """``rho_l = mean_w |alpha_lw|^2`` by expectation maximisation, starting from ``power``."""

    def update(_: int, power: Float[Array, " path"]) -> Float[Array, " path"]:
        mean, variance = posterior_gains(fit, power)
        return jnp.sum(mean**2, axis=1) / num_used + variance

    return jax.lax.fori_loop(0, _EM_ROUNDS, update, power)


def beam_power(fit: PathFit, num_used: ArrayLike) -> Float[Array, " path"]:
    """What a matched filter collects for each path, which bounds the power of uncorrelated ones."""
    return jnp.sum(fit.matched**2, axis=1) / num_used


def bounded_powers(
    fit: PathFit, power: Float[Array, " path"], soundings: Soundings
) -> Float[Array, " path"]:
    """``power``, held to each path's beam power and in sum to the channel's.

    Close paths can imitate what is no plane wave with large gains that cancel, which the SCSI
    accuracy would reward.
    """
    power, total = jnp.minimum(power, beam_power(fit, soundings.num_used)), signal_share(soundings)
    return power * (total / jnp.maximum(power.sum(), total))


def fitted_paths(
    cycles: Cycles, used: Bool[Array, " atom"], soundings: Soundings, spacing_hz: float
) -> Paths:
    """The ``used`` atoms as paths, with ``rho_l = mean_w |alpha_lw|^2``.

    Plain least squares would let nearly equal atoms cancel each other with huge gains. A few
    rounds of expectation maximisation, from an equal share each, keep those small.
    """
    soundings, scale = normalised(soundings)
    paths = as_paths(cycles, jnp.where(used, jnp.ones_like(cycles[0]), 0), spacing_hz)
    fit = path_fit(soundings, paths, spacing_hz)
    share = paths.power / jnp.maximum(paths.power.sum(), 1)
    start = jnp.minimum(share, beam_power(fit, soundings.num_used))
    power = refit_powers(fit, start, soundings.num_used)
    return paths._replace(power=scale * bounded_powers(fit, power, soundings))
