import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm_frechet
from scipy.optimize import linear_sum_assignment

from jaxcsi.linalg.eig import eig, eigh, portable_eig
from tests.loop_steps import loop_steps
from tests.oracle import complex_normal

SIZE = 32


def similar_to(values, rng):
    """A matrix that is not normal, with an eigenvector condition number of about 3."""
    size = len(values)
    vectors = np.eye(size) + 0.4 * complex_normal(rng, size, size) / np.sqrt(size)
    return vectors * values @ np.linalg.inv(vectors)


def matrices():
    rng = np.random.default_rng(0)
    circle = np.exp(2j * np.pi * rng.uniform(0, 0.1, SIZE))
    close = np.repeat(circle[::2], 2) * np.exp(1j * np.resize([0, 1e-3, 0, 1e-5, 0, 0], SIZE))
    padded = np.diag(np.resize([0j, 2], SIZE))
    padded[:20, :20] = similar_to(circle[:20], rng)
    return {
        "circle": similar_to(circle, rng),
        "close": similar_to(close, rng),
        "padded": padded,
        "weak": 1e-12 * complex_normal(rng, SIZE, SIZE),
        "cyclic": np.roll(np.eye(SIZE), 1, axis=0),
        "zero": np.zeros((SIZE, SIZE)),
        "scalar": np.array([[2j]]),
        "large": similar_to(np.exp(2j * np.pi * rng.uniform(0, 0.1, 128)), rng),
    }


@pytest.mark.parametrize("solver", [eig, portable_eig])
@pytest.mark.parametrize("name", matrices())
def test_eigenpairs_match_double_precision_lapack(solver, name):
    matrix = matrices()[name]
    values, vectors = map(np.asarray, jax.jit(solver)(matrix.astype(np.complex64)))

    distance = np.abs(values[:, None] - np.linalg.eigvals(matrix))
    tolerance = 2e-5 * np.linalg.norm(matrix, 2)  # a float32 rounding in each of ~100 sweeps
    assert distance[linear_sum_assignment(distance)].max() <= tolerance
    assert np.abs(matrix @ vectors - vectors * values).max() <= tolerance
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=0), 1, atol=1e-5)
    assert np.linalg.cond(vectors) < 1e3  # close eigenvalues still get vectors of their own


def test_a_defective_matrix_gives_finite_vectors_also_in_a_batch():
    jordan = np.eye(SIZE) + np.eye(SIZE, k=1)
    batch = np.array([jordan, matrices()["circle"]], np.complex64)
    values, vectors = jax.jit(jax.vmap(portable_eig))(batch)
    np.testing.assert_allclose(batch @ vectors, vectors * values[:, None], atol=2e-5)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_exports_for_accelerators(platform):
    shape = jax.ShapeDtypeStruct((SIZE, SIZE), np.complex64)
    text = jax.export.export(jax.jit(eig), platforms=[platform])(shape).mlir_module()
    assert "HIGHEST" in text
    assert "geev" not in text
    assert "f64" not in text


def test_cuda_uses_jaxs_own_solver_unless_the_program_is_exported():
    shape = jax.ShapeDtypeStruct((SIZE, SIZE), np.complex64)
    assert loop_steps(eig, shape) == 0
    assert (
        "stablehlo.while"
        in jax.export.export(jax.jit(eig), platforms=["cuda"])(shape).mlir_module()
    )


def test_a_batch_along_any_axis_and_a_call_outside_jit():
    batch = np.stack([matrices()["circle"], matrices()["cyclic"]]).astype(np.complex64)
    values, vectors = jax.vmap(eig, in_axes=1)(batch.swapaxes(0, 1))
    np.testing.assert_allclose(batch @ vectors, vectors * values[:, None], atol=2e-5)


def matrix_exponential(solver):
    """A function of the eigenpairs that their order and phases do not change."""

    def function(matrix):
        values, vectors = solver(matrix)
        return vectors * jnp.exp(values) @ jnp.linalg.inv(vectors)

    return function


@pytest.mark.parametrize("solver", [eig, eigh])
def test_slope_matches_scipys_frechet_derivative_beside_equal_eigenvalues(solver):
    matrix, change = np.pad(
        complex_normal(np.random.default_rng(0), 2, 4, 4), [(0, 0), (0, 3), (0, 3)]
    )
    if solver is eigh:
        matrix, change = (x + x.conj().T for x in (matrix, change))

    with jax.enable_x64():
        slope = jax.jit(lambda a, b: jax.jvp(matrix_exponential(solver), (a,), (b,))[1])
        actual = slope(matrix, change)

    # Double precision, in entries of up to 100.
    np.testing.assert_allclose(actual, expm_frechet(matrix, change)[1], atol=1e-10)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_batch_of_gradients_exports_for_accelerators(platform):
    slope = jax.vmap(jax.grad(lambda matrix: jnp.abs(eig(matrix)[1]).sum()))
    shape = jax.ShapeDtypeStruct((2, 4, 4), np.complex64)
    assert (
        "geev" not in jax.export.export(jax.jit(slope), platforms=[platform])(shape).mlir_module()
    )
