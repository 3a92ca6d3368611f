import jax
import numpy as np
import pytest

from jaxcsi.linalg.cholesky import inverse_factor
from jaxcsi.programs.batching import tuned_for
from tests.estimators.wbce_cases import quick_jit


def definite(*shape):
    root = np.random.default_rng(0).normal(size=(*shape, 2 * shape[-1]))
    return root @ root.swapaxes(-1, -2)


def expected(matrix):
    return np.linalg.inv(np.linalg.cholesky(matrix))


@pytest.mark.parametrize(
    ("shape", "form"),
    [((7,), "cpu"), ((2, 131), "cpu"), ((2, 7), "accelerator")],
    ids=["one block", "three unequal blocks", "accelerator"],
)
def test_is_the_inverse_of_the_cholesky_factor(shape, form):
    matrix = definite(*shape)

    with tuned_for(form):
        actual = quick_jit(inverse_factor)(np.float32(matrix))

    # Float32 rounding times a condition number below 40.
    np.testing.assert_allclose(actual, expected(matrix), atol=1e-5 * abs(expected(matrix)).max())


def test_slope_matches_finite_differences():
    matrix, change = definite(2, 7)

    _, slope = quick_jit(lambda a, b: jax.jvp(inverse_factor, (a,), (b,)))(matrix, change)

    difference = (expected(matrix + 1e-6 * change) - expected(matrix - 1e-6 * change)) / 2e-6
    np.testing.assert_allclose(slope, difference, atol=1e-5)  # float32 rounding
