import jax
import numpy as np
import pytest

from jaxcsi.estimators.paper.windows import MAX_KAISER_BETA, named_window, tabulated_window


@pytest.mark.parametrize("size", [1, 16, 21])
@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("kaiser", lambda size: np.kaiser(size, MAX_KAISER_BETA)),
        ("Hamming", np.hamming),
        ("rectangular", np.ones),
    ],
)
def test_named_windows_are_numpys(name, reference, size):
    with jax.enable_x64():
        window = jax.jit(lambda beta: named_window(name, beta, size, float))(MAX_KAISER_BETA)

    np.testing.assert_allclose(window, reference(size), rtol=1e-13)  # float64 rounding


def test_heights_are_mirrored_interpolated_and_scaled_to_one():
    window = jax.jit(lambda heights: tabulated_window(heights, 9, float))((4.0, 2.0, 1.0))

    np.testing.assert_array_equal(4 * window, [1, 1.5, 2, 3, 4, 3, 2, 1.5, 1])
