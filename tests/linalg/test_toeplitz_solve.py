import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcsi.linalg.comb import Comb, from_bins, to_bins
from jaxcsi.linalg.comb_covariance import CombCovariance, covariance_times
from jaxcsi.linalg.conjugate_gradients import conjugate_gradients
from jaxcsi.linalg.toeplitz_solve import solve_each
from jaxcsi.programs.batching import tuned_for
from tests import oracle

# Both are too large to be factored on a CPU.
PAIRS, SINGLES = Comb(teeth=37, width=2, period=6), Comb(teeth=72, width=1, period=2)


def systems(comb, noise_var, count=6):
    """Columns of a few paths each, their matrices on the comb, and one draw from each."""
    rng, size = np.random.default_rng(0), comb.samples.size
    delay = rng.uniform(0, 0.3, (count, 1, 12))
    power = 10 ** rng.uniform(-4, 0, (count, 1, 12))
    steering = np.exp(-2j * np.pi * np.arange(comb.teeth * comb.period)[:, None] * delay)
    rays = (steering * np.sqrt(power))[:, comb.samples]
    y = (rays @ oracle.complex_normal(rng, count, 12, 1))[..., 0]
    y += np.sqrt(noise_var) * oracle.complex_normal(rng, count, size)
    return np.complex64(np.sum(steering * power, axis=2)), rays @ rays.conj().mT, np.complex64(y)


def solve_samples(comb, columns, noise_var, y):
    return from_bins(solve_each(comb, columns, noise_var, to_bins(comb, y)))


@pytest.mark.parametrize("comb", [PAIRS, SINGLES, Comb(teeth=1, width=2, period=6)])
def test_in_bins_a_covariance_is_the_dense_one_and_real(comb):
    (column,), (matrix,), (y,) = systems(comb, 1, count=1)
    size = comb.samples.size

    @jax.jit
    def run():
        covariance, x = CombCovariance.of(comb, jnp.asarray(column)), to_bins(comb, jnp.asarray(y))
        identity = to_bins(comb, jnp.eye(size, dtype=y.dtype)).reshape(size, 2, size)
        inverse = covariance.nearest_circulant().loaded_inverse(jnp.float32(0.5))
        product = from_bins(covariance_times(covariance.diagonals(), x))
        return identity, product, covariance.matrix(0.5), from_bins(inverse.times(x))

    identity, product, written_out, preconditioned = run()

    basis = np.complex128(identity[:, 0] + 1j * identity[:, 1]).T
    in_bins = basis @ matrix @ basis.conj().T + 0.5 * np.eye(size)
    same_bin = np.tile(np.eye(comb.teeth), (comb.width, comb.width))
    expected = basis.conj().T @ np.linalg.solve(in_bins * same_bin, basis @ y)
    # Some float32 roundings of the largest entry.
    for actual, exact in (
        (basis @ basis.conj().T, np.eye(size)),
        (product, matrix @ y),
        (written_out, in_bins),
        (preconditioned, expected),
    ):
        np.testing.assert_allclose(actual, exact, atol=1e-5 * np.abs(exact).max())


@pytest.mark.parametrize(
    ("comb", "form"), [(PAIRS, "cpu"), (SINGLES, "cpu"), (PAIRS, "accelerator")]
)
def test_the_filtered_signal_is_the_dense_one_to_well_within_the_noise(comb, form):
    solve = jax.jit(solve_samples, static_argnums=0)
    # At the least noise the iterations run out, and those systems are factored.
    for noise_var in (1, 0.03, 1e-3):
        columns, matrices, y = systems(comb, noise_var)
        loaded = matrices + noise_var * np.eye(comb.samples.size)
        with tuned_for(form):
            z = np.asarray(solve(comb, columns, np.float32(noise_var), y))

        error = matrices @ (z[..., None] - np.linalg.solve(loaded, y[..., None]))
        # The stopping rule allows 0.002 of the noise, and rounding adds to it.
        assert np.mean(np.abs(error) ** 2, axis=1).max() < 0.003 * noise_var


def test_the_gradient_is_that_of_the_exact_solution():
    columns, matrices, y = systems(PAIRS, 0.3, count=2)
    z = np.linalg.solve(matrices + 0.3 * np.eye(PAIRS.samples.size), y[..., None])

    slope = jax.jit(jax.grad(lambda v: jnp.vdot(y, solve_samples(PAIRS, columns, v, y)).real))(0.3)

    # d/dv of y^H (R + v I)^-1 y, through a float32 system with a condition number of 300.
    assert slope == pytest.approx(-np.sum(np.abs(z) ** 2), rel=1e-3)


@pytest.mark.parametrize("copies", [1, 40])  # fewer systems than a turn takes, and more
def test_conjugate_gradients_need_a_step_for_each_distinct_eigenvalue(copies):
    eigenvalues = jnp.float32([[2] * 7, [1, 2, 3, 4, 5, 6, 6], [1, 2, 4, 7, 11, 16, 22]] * copies)
    y = jnp.ones_like(eigenvalues)

    x, solved = conjugate_gradients(jnp.multiply, lambda _, x: x, eigenvalues, y, 1e-9, max_steps=6)

    assert solved.tolist() == [True, True, False] * copies
    np.testing.assert_allclose(x[solved], 1 / eigenvalues[solved], rtol=1e-4)  # the tolerance
