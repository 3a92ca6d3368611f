"""The dictionary in the real basis, against its complex atoms written out."""

import functools

import jax
import numpy as np
import pytest

from jaxcsi.linalg.real_form import split, to_real_basis
from jaxcsi.linalg.real_tone import real_tone
from jaxcsi.scsi import atoms
from tests.oracle import complex_normal


def centred_tones(cycles, size):
    return np.exp(2j * np.pi * np.outer(np.arange(size) - (size - 1) / 2, cycles))


@pytest.mark.parametrize("shape", [(9, 2, 5), (8, 1, 4)])
def test_products_match_the_dense_dictionary(shape):
    rng = np.random.default_rng(0)
    cycles, gains = rng.uniform(-0.5, 0.5, (3, 4)), complex_normal(rng, 4, 3)
    a = np.einsum("nl,rl,cl->nrcl", *map(centred_tones, cycles, shape)).reshape(-1, 4)
    h = complex_normal(rng, 3, *shape)

    @jax.jit
    def products(cycles, h, explained):
        factors = atoms.real_tones(cycles, shape)
        misfit = atoms.synthesise(split(gains), factors) - atoms.real_parts(explained)
        return atoms.coherence(factors), atoms.match(atoms.real_parts(h), factors), misfit

    gram, matched, misfit = products(cycles, h, (a @ gains).T.reshape(h.shape))

    # Float32 phases of up to two cycles, in entries of order one.
    expected = a.conj().T @ h.reshape(3, -1).T / len(a)
    np.testing.assert_allclose(gram, a.conj().T @ a / len(a), atol=1e-5)
    np.testing.assert_allclose(matched, np.hstack([expected.real, expected.imag]), atol=1e-5)
    np.testing.assert_allclose(misfit, 0, atol=3e-5)


@pytest.mark.parametrize("size", [2, 7, 48])
def test_a_nudge_is_the_best_of_all_steps(size):
    rng = np.random.default_rng(1)
    cycles, samples = rng.uniform(-0.5, 0.5, 6), complex_normal(rng, 6, 3, size)
    steps = np.arange(-16, 17) / (32 * size)
    energy = [
        np.linalg.norm(x @ centred_tones(start + steps, size).conj(), axis=0)
        for x, start in zip(samples, cycles, strict=True)
    ]
    expected = steps[np.argmax(energy, axis=1)]

    nudge = jax.jit(functools.partial(atoms.best_nudge, oversampling=32))
    step, moved = nudge(split(to_real_basis(samples, -1), 1), real_tone(np.float32(cycles), size))

    np.testing.assert_allclose(step, expected, atol=1e-7)  # the same step, in float32
    tone = centred_tones(cycles + expected, size)
    np.testing.assert_allclose(moved, tone.real + tone.imag, atol=3e-5)  # phases of 12 cycles
