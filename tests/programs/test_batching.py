import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcsi.programs.batching import map_items, sum_items, tuned_for

MATRICES = np.random.default_rng(0).normal(size=(6, 4, 8, 8)).astype(np.float32)


def squares(matrices):
    return map_items(lambda row: map_items(lambda x: x @ x, row), matrices)


def loops(platform):
    lowered = jax.jit(squares).trace(MATRICES).lower(lowering_platforms=(platform,))
    return lowered.as_text().count("stablehlo.while")


def test_a_cpu_loops_and_an_accelerator_does_not():
    assert (loops("cpu"), loops("cuda"), loops("tpu")) == (2, 0, 0)


def test_an_accelerator_loops_over_what_exceeds_its_budget():
    with tuned_for("accelerator", budget_bytes=2 * MATRICES[0].nbytes):
        assert loops("cuda") == 1


@pytest.mark.parametrize("form", ["cpu", "accelerator"])
def test_both_forms_give_the_same_values_and_gradients(form):
    with tuned_for(form):
        values = jax.jit(squares)(MATRICES)
        slope = jax.jit(jax.grad(lambda x: jnp.einsum("abii->", squares(x))))(MATRICES)
    # Sums of eight float32 products of order one.
    np.testing.assert_allclose(values, MATRICES @ MATRICES, atol=1e-5)
    np.testing.assert_allclose(slope, 2 * MATRICES.swapaxes(-1, -2), atol=1e-5)


@pytest.mark.parametrize("form", ["cpu", "accelerator"])
def test_both_forms_give_the_same_sum(form):
    with tuned_for(form):
        total = jax.jit(lambda x: sum_items(jnp.square, x))(MATRICES)
    np.testing.assert_allclose(total, np.sum(MATRICES**2, axis=0), rtol=1e-6)  # six roundings
