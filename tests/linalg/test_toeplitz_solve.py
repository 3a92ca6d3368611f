import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcsi.linalg.batching import tuned_for
from jaxcsi.linalg.circulant import Comb, circulants
from jaxcsi.linalg.conjugate_gradients import conjugate_gradients
from jaxcsi.linalg.toeplitz_solve import solve_each
from tests import oracle

# Both are too large to be factored on a CPU, and 37 teeth need padding for the FFT.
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


@pytest.mark.parametrize("comb", [PAIRS, SINGLES])
def test_a_circulant_multiplies_as_the_dense_matrix_does(comb):
    columns, matrices, y = systems(comb, 1)
    by_member = y.reshape(-1, comb.teeth, comb.width).mT

    product = jax.jit(lambda: circulants(comb, jnp.asarray(columns))[0].times(by_member))()

    expected = (matrices @ y[..., None])[..., 0]
    # A few float32 roundings of the largest entry.
    atol = 1e-6 * np.abs(expected).max()
    np.testing.assert_allclose(product.mT.reshape(y.shape), expected, atol=atol)


@pytest.mark.parametrize(
    ("comb", "form"), [(PAIRS, "cpu"), (SINGLES, "cpu"), (PAIRS, "accelerator")]
)
def test_the_filtered_signal_is_the_dense_one_to_well_within_the_noise(comb, form):
    solve = jax.jit(solve_each, static_argnums=0)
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

    slope = jax.jit(jax.grad(lambda v: jnp.vdot(y, solve_each(PAIRS, columns, v, y)).real))(0.3)

    # d/dv of y^H (R + v I)^-1 y, through a float32 system with a condition number of 300.
    assert slope == pytest.approx(-np.sum(np.abs(z) ** 2), rel=1e-3)


def test_conjugate_gradients_need_a_step_for_each_distinct_eigenvalue():
    eigenvalues = np.float32([[[2, 2, 2, 2]], [[1, 1, 5, 5]], [[1, 3, 9, 27]]])
    y = np.ones((3, 1, 4), np.complex64)

    x, solved = conjugate_gradients(lambda x: eigenvalues * x, lambda x: x, y, 1e-9, max_steps=2)

    assert solved.tolist() == [True, True, False]
    np.testing.assert_allclose(x[:2], 1 / eigenvalues[:2], rtol=1e-5)  # float32
