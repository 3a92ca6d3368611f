"""Systems ``(P R P^T + noise_var I) z = y``, with ``R`` Toeplitz and ``P`` a comb of samples.

The comb's teeth are single samples or adjacent pairs, so the matrix is block Toeplitz and a product
with it takes FFTs. A CPU solves large systems by conjugate gradients, whose cost grows almost
linearly with their size. An accelerator factors all of them side by side, in one step.
"""

import functools

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Complex, Float

from jaxcsi._tracing import full_precision
from jaxcsi.linalg import rounding
from jaxcsi.linalg.batching import by_platform, map_items
from jaxcsi.linalg.circulant import Comb, circulants
from jaxcsi.linalg.conjugate_gradients import conjugate_gradients
from jaxcsi.linalg.real_form import from_real_basis, join, split, to_real_basis
from jaxcsi.linalg.toeplitz import real_toeplitz

# Up to this size a factorisation is as quick as the iterations.
_LARGEST_FACTORED = 64
# Iterations stop when the residual has this share of the noise's power. A Wiener filter lets
# through a tenth of the noise or more, so its error grows by under 0.1 dB.
_RESIDUAL = 2e-3
# A factorisation costs about as much as one iteration for every so many samples.
_SAMPLES_PER_STEP = 3
# Systems that iterate side by side: enough to fill vector registers, and few enough for the cache.
_SIDE_BY_SIDE = 16


def toeplitz_cholesky(
    comb: Comb, column: Complex[Array, " lag"], noise_var: Float[Array, ""]
) -> Float[Array, "sample sample"]:
    """Lower Cholesky factor of the system's real form; ``column`` is the first one of ``R``."""
    loading = _loading(comb, column[0].real, noise_var)
    matrix = real_toeplitz(column.at[0].add(loading), comb.samples)
    # The transpose is the same matrix, already in LAPACK's order.
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@full_precision
def solve_factored(
    factor: Float[Array, "sample sample"], y: Complex[Array, "sample k"]
) -> Complex[Array, "sample k"]:
    """The solutions for several ``y``, from :func:`toeplitz_cholesky`."""
    return from_real_basis(join(cho_solve((factor, True), split(to_real_basis(y)))))


def solve_each(
    comb: Comb,
    columns: Complex[Array, "system lag"],
    noise_var: Float[Array, ""],
    y: Complex[Array, "system sample"],
) -> Complex[Array, "system sample"]:
    """The solution of each system, as exactly as a Wiener filter needs it."""
    factor = functools.partial(_factor_each, comb, columns, noise_var, y)
    if comb.samples.size <= _LARGEST_FACTORED:
        return factor()
    return by_platform(cpu=lambda: _iterate_each(comb, columns, noise_var, y), accelerator=factor)


def _loading(comb: Comb, power: Float[Array, "*batch"], noise_var: Array) -> Float[Array, "*batch"]:
    return jnp.maximum(noise_var, rounding.COVARIANCE(power) * comb.samples.size * power)


def _factor_one(comb: Comb, column: Array, noise_var: Array, y: Array) -> Array:
    return solve_factored(toeplitz_cholesky(comb, column, noise_var), y[:, None])[:, 0]


def _factor_each(comb: Comb, columns: Array, noise_var: Array, y: Array) -> Array:
    return map_items(lambda one: _factor_one(comb, one[0], noise_var, one[1]), (columns, y))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _iterate_each(comb: Comb, columns: Array, noise_var: Array, y: Array) -> Array:
    """Conjugate gradients, and a factorisation for each system that they do not finish."""
    # Stronger systems take more steps, so those of like power go side by side.
    order = jnp.argsort(columns[:, 0].real)
    groups = order.reshape(-1, max(n for n in range(1, _SIDE_BY_SIDE + 1) if len(y) % n == 0))
    z, solved = map_items(lambda n: _iterate(comb, columns[n], noise_var, y[n]), groups)

    def finish(state: tuple[Array, Array]) -> tuple[Array, Array]:
        z, solved = state
        place = jnp.argmin(solved)
        exact = _factor_one(comb, columns[order[place]], noise_var, y[order[place]])
        return z.at[place].set(exact), solved.at[place].set(True)

    z, _ = jax.lax.while_loop(
        lambda state: ~state[1].all(), finish, (z.reshape(y.shape), solved.ravel())
    )
    return z[jnp.argsort(order)]


@_iterate_each.defjvp
def _exact_derivative(
    comb: Comb, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    # The stopping rule suits received samples, and not their derivatives.
    return jax.jvp(functools.partial(_factor_each, comb), primals, tangents)


def _iterate(
    comb: Comb,
    columns: Complex[Array, "system lag"],
    noise_var: Array,
    y: Complex[Array, "system sample"],
) -> tuple[Complex[Array, "system sample"], Bool[Array, " system"]]:
    loading = _loading(comb, columns[:, :1].real, noise_var)
    # At unit diagonal and unit y, squares neither overflow nor underflow.
    diagonal = columns[:, :1].real + loading
    size = jnp.maximum(jnp.abs(split(y)).max(axis=1, keepdims=True), jnp.finfo(y.dtype).tiny)
    exact, nearest = circulants(comb, columns * (1 / diagonal))
    least = (loading / diagonal)[..., None]
    z, solved = conjugate_gradients(
        exact.loaded(least).times,
        nearest.loaded_inverse(least).times,
        (y * (1 / size)).reshape(-1, comb.teeth, comb.width).mT,
        _RESIDUAL * least,
        comb.samples.size // _SAMPLES_PER_STEP,
    )
    return z.mT.reshape(y.shape) * (size / diagonal), solved
