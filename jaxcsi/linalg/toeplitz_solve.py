"""Systems ``(P R P^T + noise_var I) z = y``, with ``R`` Toeplitz and ``P`` a comb of samples.

They are solved in the comb's basis of bins. A CPU solves large ones by conjugate gradients, whose
cost grows almost linearly with their size. An accelerator factors all side by side, in one step.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg.comb import Bins, Comb
from jaxcsi.linalg.comb_covariance import Blocks, CombCovariance, covariance_times
from jaxcsi.linalg.conjugate_gradients import conjugate_gradients
from jaxcsi.linalg.loading import definite_loading
from jaxcsi.programs.batching import by_platform, map_items

Columns = Complex[Array, "system lag"]

# Up to this size a factorisation is as quick as the iterations.
_LARGEST_FACTORED = 64
# Iterations stop when the residual has this share of the noise's power. A Wiener filter lets
# through a tenth of the noise or more, so its error grows by under 0.1 dB.
_RESIDUAL = 2e-3
# A factorisation costs about as much as one iteration for every so many samples.
_SAMPLES_PER_STEP = 3


def toeplitz_cholesky(
    comb: Comb, column: Complex[Array, " lag"], noise_var: Float[Array, ""]
) -> Float[Array, "sample sample"]:
    """Lower Cholesky factor of the system in bins; ``column`` is the first one of ``R``."""
    loading = definite_loading(noise_var, comb.samples.size * column[0].real)
    matrix = CombCovariance.of(comb, column).matrix(loading)
    # The transpose is the same matrix, already in LAPACK's order.
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@full_precision
def solve_factored(factor: Float[Array, "sample sample"], y: Bins) -> Bins:
    """The solutions for any number of ``y``, from :func:`toeplitz_cholesky`."""
    return cho_solve((factor, True), y.reshape(-1, len(factor)).T).T.reshape(y.shape)


def solve_each(comb: Comb, columns: Columns, noise_var: Float[Array, "#system"], y: Bins) -> Bins:
    """The solution of each system, as exactly as a Wiener filter needs it."""
    noise_var = jnp.broadcast_to(noise_var, len(columns))
    factor = functools.partial(_factor_each, comb, columns, noise_var, y)
    if comb.samples.size <= _LARGEST_FACTORED:
        return factor()
    return by_platform(cpu=lambda: _iterate_each(comb, columns, noise_var, y), accelerator=factor)


def _factor_one(comb: Comb, column: Array, noise_var: Array, y: Bins) -> Bins:
    return solve_factored(toeplitz_cholesky(comb, column, noise_var), y)


def _factor_each(comb: Comb, columns: Columns, noise_var: Array, y: Bins) -> Bins:
    return map_items(lambda one: _factor_one(comb, *one), (columns, noise_var, y))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _iterate_each(comb: Comb, columns: Columns, noise_var: Array, y: Bins) -> Bins:
    """Conjugate gradients, and a factorisation for each system that they do not finish."""

    def finish(state: tuple[Array, Array]) -> tuple[Array, Array]:
        z, solved = state
        system = jnp.argmin(solved)
        exact = _factor_one(comb, columns[system], noise_var[system], y[system])
        return z.at[system].set(exact), solved.at[system].set(True)

    iterated = _iterate(comb, columns, noise_var, y)
    return jax.lax.while_loop(lambda state: ~state[1].all(), finish, iterated)[0]


@_iterate_each.defjvp
def _exact_derivative(
    comb: Comb, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    # The stopping rule suits received samples, and not their derivatives.
    return jax.jvp(functools.partial(_factor_each, comb), primals, tangents)


class _Systems(NamedTuple):
    diagonals: tuple[Blocks, Blocks]
    preconditioner: Blocks


def _iterate(
    comb: Comb, columns: Columns, noise_var: Array, y: Bins
) -> tuple[Bins, Bool[Array, " system"]]:
    loading = definite_loading(noise_var, comb.samples.size * columns[:, 0].real)
    # At unit diagonal and unit y, squares neither overflow nor underflow.
    diagonal = columns[:, 0].real + loading
    size = jnp.maximum(jnp.abs(y).max(axis=(1, 2, 3), keepdims=True), jnp.finfo(y.dtype).tiny)
    covariance = CombCovariance.of(comb, columns * (1 / diagonal[:, None]))
    (d_0, d_1), least = covariance.diagonals(), loading / diagonal
    z, solved = conjugate_gradients(
        lambda systems, x: covariance_times(systems.diagonals, x),
        lambda systems, x: systems.preconditioner.times(x),
        _Systems((d_0.loaded(least), d_1), covariance.nearest_circulant().loaded_inverse(least)),
        y * (1 / size),
        _RESIDUAL * least,
        comb.samples.size // _SAMPLES_PER_STEP,
    )
    return z * (size / diagonal[:, None, None, None]), solved
