"""The paper's measure of how well a database describes a channel."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.config import SUBCARRIERS_PER_PRB
from jaxcsi.linalg import rounding
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.real_form import real_form, split, to_real_basis
from jaxcsi.linalg.real_tone import real_tone
from jaxcsi.linalg.stationary import real_covariance
from jaxcsi.link import Link
from jaxcsi.metrics.base import Metric
from jaxcsi.paths import Paths, antenna_covariance, frequency_correlation

# With fewer paths than this, their own space is cheaper to work in than that of the subcarriers.
_SUBCARRIERS_PER_PATH = 2


class _Tones(NamedTuple):
    """The cycles that paths turn from one subcarrier to the next, and the roots of their powers."""

    cycles: Float[Array, " k"]
    amplitude: Float[Array, " k"]

    def steering(self, size: int) -> Float[Array, "size k"]:
        return real_tone(self.cycles, size) * self.amplitude

    def products(self, other: "_Tones", size: int) -> Float[Array, "k other"]:
        """``B^T B_other``. A sum of tones is that within a run times that over the runs."""
        run = math.gcd(size, SUBCARRIERS_PER_PRB)
        within, over = (
            real_tone(step * self.cycles, n).T @ real_tone(step * other.cycles, n)
            for step, n in ((1, run), (run, size // run))
        )
        return self.amplitude[:, None] * within * over * other.amplitude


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

    true = _Tones(-true_delay_s * spacing_hz, jnp.sqrt(tap_power / power))
    if _SUBCARRIERS_PER_PATH * paths.power.size < size:
        # An unused path would give the root an infinite slope.
        amplitude = jnp.sqrt(jnp.where(paths.power > 0, paths.power, 0))
        stored = _Tones(-paths.delay_s * spacing_hz, amplitude)
        in_frequency = _ridge_residual(stored, true, size, relative_noise_var) / size
    else:
        correlation = frequency_correlation(paths, size, spacing_hz)
        assumed = real_covariance(correlation, np.arange(size)[:, None])
        in_frequency = mean_error(assumed, true.steering(size))
    in_space = mean_error(
        real_form(antenna_covariance(paths, link.array)),
        split(to_real_basis(gain.T)) / jnp.sqrt(power),
    )
    return (in_frequency + in_space) / 2


def _ridge_residual(
    stored: _Tones, true: _Tones, size: int, noise_var: ArrayLike
) -> Float[Array, ""]:
    """``s tr(r^T (B B^T + s I)^-1 r)``, which is the least ``|r - B x|^2 + s |x|^2``.

    At a minimum, the rounding of ``x`` counts only by its square.
    """
    b, root, gram = stored.steering(size), true.steering(size), stored.products(stored, size)

    def factor(repeats: int) -> Float[Array, "path path"]:
        loading = noise_var + repeats * rounding.PATH_FIT(b) * jnp.diag(gram)
        return jnp.linalg.cholesky(gram + jnp.diag(loading))

    # Paths with one delay have the same rounding errors, which at worst add up over all paths.
    usual, safe = factor(1), factor(len(gram))
    lower = jnp.where(jnp.isfinite(usual).all(), usual, safe)
    x = cho_solve((lower, True), stored.products(true, size))
    return jnp.sum((root - b @ x) ** 2) + noise_var * jnp.sum(x**2)


SCSI_ERROR = Metric(
    function=scsi_error,
    name="scsi_error",
    variable="scsi_error_db",
    long_name="SCSI error",
    units="dB",
    averages_powers=True,
    reads="database",
)
