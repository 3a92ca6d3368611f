"""The paper's measures: NMSE, SCSI accuracy and effective rate."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT
from jaxcsi.linalg.phasor import phasor
from jaxcsi.linalg.real_form import real_form, split, to_real_basis
from jaxcsi.linalg.toeplitz import real_toeplitz
from jaxcsi.link import Link
from jaxcsi.paths import Paths, antenna_covariance, frequency_correlation


def squared_magnitude(x: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``|x|^2``, without a square root and with a gradient at zero."""
    # XLA fuses this with what makes x. For x.real**2 + x.imag**2 it stores both parts first.
    return (x * x.conj()).real


def nmse_db(
    h_hat: Complex[Array, "user subcarrier row column"],
    h: Complex[Array, "*symbol user subcarrier row column"],
) -> Float[Array, ""]:
    """Mean over users and symbols of ``10 log10(|H_hat - H|^2 / |H|^2)``."""
    axes = (-3, -2, -1)
    error = squared_magnitude(h_hat - h).sum(axes)
    return jnp.mean(10 * jnp.log10(error / squared_magnitude(h).sum(axes)))


@full_precision
def effective_rate(
    link: Link,
    h_hat: Complex[Array, "user subcarrier row column"],
    h: Complex[Array, "user subcarrier row column"],
    noise_var: ArrayLike,
) -> Float[Array, ""]:
    """Mean of ``(1 - T_p / 14) log2(1 + SINR)`` over users and subcarriers, in bit/s/Hz.

    The MMSE combiner is built from ``h_hat`` and applied to ``h``. With ``h_hat = h`` it gives the
    perfect-CSI rate, which no estimate exceeds.
    """
    users, subcarriers = h.shape[:2]
    estimate, truth = (
        x.reshape(users, subcarriers, -1).transpose(1, 2, 0) / jnp.sqrt(noise_var)
        for x in (h_hat, h)
    )
    adjoint, identity = estimate.conj().mT, jnp.eye(users, dtype=h.real.dtype)
    gram = adjoint @ estimate
    rounding = 8 * jnp.finfo(h.dtype).eps * gram.real
    combiner = cho_solve(cho_factor(gram + identity * (1 + rounding), lower=True), adjoint)
    coupling = squared_magnitude(combiner @ truth)
    wanted, leaked = (coupling * identity).sum(-1), (coupling * (1 - identity)).sum(-1)
    unwanted = leaked + squared_magnitude(combiner).sum(-1)
    sinr = wanted / jnp.maximum(unwanted, jnp.finfo(h.dtype).tiny)
    return (1 - link.dmrs.num_symbols / SYMBOLS_PER_SLOT) * jnp.mean(jnp.log2(1 + sinr))


@full_precision
def scsi_error(
    link: Link,
    paths: Paths,
    true_delay_s: Float[Array, " tap"],
    true_gain: Complex[Array, "tap row column"],
    relative_noise_var: ArrayLike = 1e-3,
) -> Float[Array, ""]:
    """The paper's ``L_SCSI = (E_f + E_s) / 2`` for one cell, as a linear share of its power.

    ``E = tr(R - R R~ (R~ + s I)^-1) / n = s tr(R (R~ + s I)^-1) / n``, where ``R~`` comes from
    ``paths`` and ``R`` from uncorrelated true taps. A ray's gain is its steering vector times the
    root of its power.
    """
    size, spacing_hz = link.dmrs.num_subcarriers, link.subcarrier_spacing_hz
    gain = true_gain.reshape(-1, link.array.size)
    tap_power = squared_magnitude(gain).mean(axis=1)
    power = tap_power.sum()
    paths = paths._replace(power=paths.power / power)

    def mean_error(assumed: Float[Array, "n n"], root: Float[Array, "n k"]) -> Float[Array, ""]:
        loaded = assumed + relative_noise_var * jnp.eye(len(assumed), dtype=assumed.dtype)
        whitened = solve_triangular(jnp.linalg.cholesky(loaded), root, lower=True)
        return relative_noise_var * jnp.sum(whitened**2) / len(assumed)

    # About the band's centre a steering vector is real in the real basis.
    centred = jnp.arange(size, dtype=power.dtype) - (size - 1) / 2
    steering = phasor(-spacing_hz * jnp.outer(centred, true_delay_s))
    in_frequency = mean_error(
        real_toeplitz(frequency_correlation(paths, size, spacing_hz), np.arange(size)),
        (steering.real + steering.imag) * jnp.sqrt(tap_power / power),
    )
    in_space = mean_error(
        real_form(antenna_covariance(paths, link.array)),
        split(to_real_basis(gain.T)) / jnp.sqrt(power),
    )
    return (in_frequency + in_space) / 2
