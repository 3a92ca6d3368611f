import jax
import numpy as np
import pytest

from jaxcsi.linalg.banded import Circle, banded_covariance, cholesky, multiply, solve

# Padded blocks, exact blocks, a diagonal, a single block with a cut, and a full band.
CIRCLES = [Circle(101, 9), Circle(64, 8), Circle(40, 0), Circle(15, 4), Circle(12, 6)]


def distances(size):
    steps = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return np.minimum(steps, size - steps)


def folded(circle, x):
    return np.float32(x[circle.place] * circle.used[..., None])


def unfolded(circle, x):
    return np.float64(x)[circle.used][np.argsort(circle.place[circle.used])]


def dense(circle, band):
    return unfolded(circle, jax.jit(multiply)(band, folded(circle, np.eye(circle.size))))


def covariance(circle, vectors, power):
    build = jax.jit(banded_covariance, static_argnums=0)
    return dense(circle, build(circle, folded(circle, vectors), np.float32(power)))


@pytest.mark.parametrize("circle", CIRCLES, ids=str)
def test_product_and_solve_match_the_dense_circular_band(circle):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(circle.size,) * 2) * (distances(circle.size) <= circle.band)
    matrix += matrix.T
    matrix += (1 - np.linalg.eigvalsh(matrix)[0]) * np.eye(circle.size)
    i, j, inside = circle.pairs
    band, x = np.float32(matrix[i, j] * inside), rng.normal(size=(circle.size, 3))

    solved = jax.jit(lambda a, x: solve(cholesky(circle, a), x))(band, folded(circle, x))

    np.testing.assert_array_equal(dense(circle, band), np.float32(matrix))
    # float32 rounding times a condition number below 30.
    np.testing.assert_allclose(unfolded(circle, solved), np.linalg.solve(matrix, x), atol=1e-5)


@pytest.mark.parametrize("circle", CIRCLES[:4], ids=str)
def test_covariance_is_banded_and_semidefinite_with_an_exact_diagonal(circle):
    rng = np.random.default_rng(1)
    vectors, power = rng.normal(size=(circle.size, 3)), rng.exponential(size=3)
    exact = vectors * power @ vectors.T
    inside = distances(circle.size) <= circle.band

    matrix = covariance(circle, vectors, power)

    assert not matrix[~inside].any()
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-5)  # float32 rounding
    np.testing.assert_allclose(np.diag(matrix), np.diag(exact), rtol=1e-5)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-5
    # Plain zeros outside the band would have failed that.
    assert circle.band == 0 or np.linalg.eigvalsh(exact * inside)[0] < -0.1


def test_covariance_is_exact_for_vectors_that_fit_the_band_even_across_the_ends():
    circle = CIRCLES[0]
    bump = np.pad(np.hanning(circle.band + 3)[1:-1], (0, circle.size - circle.band - 1))
    vectors = np.stack([np.roll(bump, shift) for shift in (-4, 0, 46, 91)], axis=1)
    power = np.array([1.0, 2.0, 3.0, 4.0])

    matrix = covariance(circle, vectors, power)

    np.testing.assert_allclose(matrix, vectors * power @ vectors.T, atol=1e-5)  # float32 rounding
