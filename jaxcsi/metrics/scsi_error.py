"""The paper's measure of how well a database describes a channel."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg import rounding
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.phasor import cosine
from jaxcsi.linalg.real_form import real_form, split, to_real_basis
from jaxcsi.linalg.toeplitz import real_toeplitz
from jaxcsi.link import Link
from jaxcsi.metrics.base import Metric
from jaxcsi.paths import Paths, antenna_covariance, frequency_correlation

# With fewer paths than this, their own space is cheaper to work in than that of the subcarriers.
_SUBCARRIERS_PER_PATH = 2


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

    def steering(delay_s: Float[Array, " k"], power: Float[Array, " k"]) -> Float[Array, "n k"]:
        """About the band's centre a steering vector is real in the real basis."""
        centred = jnp.arange(size, dtype=power.dtype) - (size - 1) / 2
        # cos + sin of the phase, as one cosine.
        return cosine(spacing_hz * jnp.outer(centred, delay_s) + 1 / 8) * jnp.sqrt(2 * power)

    root = steering(true_delay_s, tap_power / power)
    if _SUBCARRIERS_PER_PATH * paths.power.size < size:
        # An unused path would give the root an infinite slope.
        stored = steering(paths.delay_s, jnp.where(paths.power > 0, paths.power, 0))
        in_frequency = _ridge_residual(stored, root, relative_noise_var) / size
    else:
        assumed = real_toeplitz(frequency_correlation(paths, size, spacing_hz), np.arange(size))
        in_frequency = mean_error(assumed, root)
    in_space = mean_error(
        real_form(antenna_covariance(paths, link.array)),
        split(to_real_basis(gain.T)) / jnp.sqrt(power),
    )
    return (in_frequency + in_space) / 2


def _ridge_residual(
    b: Float[Array, "n path"], root: Float[Array, "n tap"], noise_var: ArrayLike
) -> Float[Array, ""]:
    """``s tr(r^T (B B^T + s I)^-1 r)``, which is the least ``|r - B x|^2 + s |x|^2``.

    At a minimum, the rounding of ``x`` counts only by its square.
    """
    gram = b.T @ b

    def factor(repeats: int) -> Float[Array, "path path"]:
        loading = noise_var + repeats * rounding.PATH_FIT(b) * jnp.diag(gram)
        return jnp.linalg.cholesky(gram + jnp.diag(loading))

    # Paths with one delay have the same rounding errors, which at worst add up over all paths.
    usual, safe = factor(1), factor(len(gram))
    x = cho_solve((jnp.where(jnp.isfinite(usual).all(), usual, safe), True), b.T @ root)
    return jnp.sum((root - b @ x) ** 2) + noise_var * jnp.sum(x**2)


SCSI_ERROR = Metric(
    function=scsi_error,
    name="scsi_error",
    variable="scsi_error_db",
    long_name="SCSI error",
    units="dB",
    averages_powers=True,
    judges="database",
)
