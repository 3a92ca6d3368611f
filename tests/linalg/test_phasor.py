import jax
import numpy as np
import pytest

from jaxcsi.linalg.phasor import vandermonde
from jaxcsi.programs.batching import tuned_for


@pytest.mark.parametrize("form", ["cpu", "accelerator"])
def test_both_forms_give_the_exponential(form):
    cycles = np.arange(-64, 65, dtype=np.float32) / 128  # Their multiples are exact in float32.

    with tuned_for(form):
        actual = jax.jit(vandermonde, static_argnums=1)(cycles, 30)

    expected = np.exp(2j * np.pi * np.outer(np.arange(30), np.float64(cycles)))
    np.testing.assert_allclose(actual, expected, atol=1e-6)  # a few roundings in each factor
