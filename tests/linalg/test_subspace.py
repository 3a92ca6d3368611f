from functools import partial

import jax
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from jaxcsi.linalg.subspace import leading_eigenpairs, smoothed_gram
from jaxcsi.programs.batching import tuned_for
from tests.oracle import complex_normal

# Compiling takes far longer than running at these sizes.
quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


@pytest.mark.parametrize("form", ["cpu", "accelerator"])
@pytest.mark.parametrize("window", [(7, 2, 3), (10, 1, 5), (2, 3, 2), (4, 2, 1)])
def test_gram_matches_the_explicit_smoothed_matrix(window, form):
    h = complex_normal(np.random.default_rng(0), 3, 10, 3, 5)
    size = np.prod(window)
    x = sliding_window_view(h, window, axis=(1, 2, 3))
    x = np.moveaxis(x, -1, -3).reshape(-1, size).T
    forward = x @ x.conj().T
    t = ((1 - 1j) * np.eye(size) + (1 + 1j) * np.eye(size)[::-1]) / 2
    expected = t @ (forward + forward[::-1, ::-1].conj()) @ t.conj().T / 2

    with tuned_for(form):
        actual = quick_jit(smoothed_gram, static_argnums=1)(h, window)

    np.testing.assert_allclose(actual, expected, atol=2e-4)  # float32 sums of size up to 250


def test_subspace_iteration_finds_eigenvalues_just_above_the_noise():
    basis = np.linalg.qr(np.random.default_rng(1).normal(size=(200, 200)))[0]
    values = np.concatenate([[1000, 30, 2, 0.5], np.linspace(0.11, 0.09, 196)])
    gram = (basis * values) @ basis.T

    found, vectors = jax.jit(leading_eigenpairs, static_argnums=(1, 2))(gram, 4, 2, 0.1)

    # The weakest gains (0.4 / 0.01)^2 on the bulk, from an overlap of 12 in 200.
    np.testing.assert_allclose(found, values[:4], rtol=2e-3)
    assert np.abs(np.sum(vectors * basis[:, :4], axis=0)).min() > 0.999
