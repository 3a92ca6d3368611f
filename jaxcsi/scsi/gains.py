"""Path gains and powers from soundings, once delays and directions are known.

Steering vectors are taken about the centre of the band and the array. Their Gram matrix is then
real, and an element-wise product of three small ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.real_form import complex_matmul, split
from jaxcsi.metrics import squared_magnitude
from jaxcsi.paths import Paths, phasor, vandermonde
from jaxcsi.scsi.records import Soundings

Factors = tuple[
    Complex[Array, "subcarrier path"], Complex[Array, "row path"], Complex[Array, "column path"]
]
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


def sounding_power(soundings: Soundings) -> Float[Array, ""]:
    """Mean power of one entry, noise included; never zero."""
    h = soundings.h
    power = squared_magnitude(h).sum() / (h[0].size * jnp.maximum(soundings.num_used, 1))
    return jnp.maximum(power, jnp.finfo(h.dtype).tiny)


def normalised(soundings: Soundings) -> tuple[Soundings, Float[Array, ""]]:
    """The soundings at unit power, and the power that was divided out."""
    power = sounding_power(soundings)
    h, noise_var = soundings.h * jax.lax.rsqrt(power), soundings.noise_var / power
    noise_var = jnp.minimum(noise_var, 1 / jnp.finfo(h.dtype).eps)  # silence has no ratio
    return Soundings(h, noise_var, jnp.maximum(soundings.num_used, 1)), power


def signal_share(soundings: Soundings) -> Float[Array, ""]:
    """The channel's part of soundings of unit power; at least that measurement's standard error."""
    entries = soundings.h[0].size * jnp.asarray(soundings.num_used, soundings.h.real.dtype)
    return jnp.maximum(1 - soundings.noise_var, entries**-0.5).astype(entries.dtype)


def centred_factors(paths: Paths, shape: tuple[int, ...], spacing_hz: ArrayLike) -> Factors:
    """The factor matrices ``B^(1..3)`` for one sounding's shape, with zero phase at the centre."""

    def factor(cycles: Float[Array, " path"], size: int) -> Complex[Array, "size path"]:
        return vandermonde(cycles, size) * phasor(-cycles * (size - 1) / 2)

    return (
        factor(-paths.delay_s * spacing_hz, shape[0]),
        factor(paths.cos_vertical / 2, shape[1]),
        factor(paths.cos_horizontal / 2, shape[2]),
    )


@full_precision
def match(
    h: Complex[Array, "sounding subcarrier row column"], factors: Factors
) -> Complex[Array, "path sounding"]:
    """The matched filter of each path: the mean of ``h`` times its conjugate steering vector."""
    delay, vertical, horizontal = (factor.conj() for factor in factors)
    antennas = (vertical[:, None] * horizontal).reshape(-1, delay.shape[1])
    by_path = complex_matmul(h.reshape(-1, len(antennas)), antennas)
    return (by_path.reshape(*h.shape[:2], -1) * delay).sum(axis=1).T / h[0].size


@full_precision
def path_fit(soundings: Soundings, paths: Paths, spacing_hz: ArrayLike) -> PathFit:
    """Reduce soundings of unit power to the space of the paths."""
    h = soundings.h
    factors = centred_factors(paths, h.shape[1:], spacing_hz)
    delay, vertical, horizontal = (split(f.T) @ split(f.T).T / len(f) for f in factors)
    # Below this the Gram matrix's own rounding would act as negative noise.
    least = 32 * jnp.finfo(h.dtype).eps
    noise_var = jnp.maximum(soundings.noise_var / h[0].size, least)
    return PathFit(delay * vertical * horizontal, split(match(h, factors)), noise_var)


@full_precision
def posterior_gains(
    fit: PathFit, power: Float[Array, " path"]
) -> tuple[Float[Array, "path 2*sounding"], Float[Array, " path"]]:
    """Mean and variance of the gains, given Gaussian priors of variance ``power``."""
    root, identity = jnp.sqrt(power), jnp.eye(power.size, dtype=power.dtype)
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


def with_fitted_powers(soundings: Soundings, paths: Paths, spacing_hz: ArrayLike) -> Paths:
    """Replace the non-zero powers of ``paths`` by ``rho_l = mean_w |alpha_lw|^2``.

    Plain least squares lets nearly equal paths cancel each other with huge gains. A few rounds
    of expectation maximisation, from an equal share each, keep the sum near the channel's power.
    """
    soundings, scale = normalised(soundings)
    fit = path_fit(soundings, paths, spacing_hz)
    used = paths.power > 0
    seen = jnp.sum(fit.matched**2, axis=1) / soundings.num_used
    start = jnp.where(used, jnp.minimum(seen, 1 / jnp.maximum(used.sum(dtype=seen.dtype), 1)), 0)
    return paths._replace(power=scale * refit_powers(fit, start, soundings.num_used))
