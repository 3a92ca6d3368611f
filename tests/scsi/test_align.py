import jax
import numpy as np
import pytest

from jaxcsi.errors import InputError
from jaxcsi.paths import PlanarArray
from jaxcsi.scsi.align import align_soundings
from jaxcsi.scsi.records import Soundings
from tests.oracle import antenna_vectors, complex_normal, delay_vectors

SIZE, ARRAY, SLOTS, NOISE_VAR = 48, PlanarArray(2, 8), 8, 0.1
BIN_S = 1 / (SIZE * 30e3)
align = jax.jit(lambda soundings: align_soundings(soundings, 30e3))


def cell(offset_s, seed=0):
    """Padded soundings of six paths that fade independently, each sounding this much late."""
    rng, used = np.random.default_rng(seed), len(offset_s)
    b = delay_vectors(BIN_S * np.array([0, 1.3, 2.1, 3.7, 6.2, 9.5]), SIZE)
    a = antenna_vectors(*rng.uniform(-1, 1, (2, 6)), ARRAY)
    h = np.einsum("wl,nl,ml->wnm", complex_normal(rng, used, 6) / 6**0.5, b, a)
    h += NOISE_VAR**0.5 * complex_normal(rng, *h.shape)
    h = (h * delay_vectors(offset_s, SIZE).T[..., None]).reshape(used, SIZE, 2, 8)
    h = np.pad(h, [(0, SLOTS - used)] + 3 * [(0, 0)]).astype(np.complex64)
    return Soundings(h, np.float32(NOISE_VAR), np.int32(used))


@pytest.mark.parametrize("used", [2, 6])
@pytest.mark.parametrize("scale", [1.0, 1e-6])
def test_each_offset_is_removed_and_the_mean_stays(used, scale):
    offset_s = BIN_S * np.array([2.6, -0.4, 0.15, -3.3, 0.0, 1.0])[:used]
    late = cell(offset_s)
    late = late._replace(h=scale * late.h, noise_var=scale**2 * late.noise_var)

    aligned = np.asarray(align(late).h)

    turn = (aligned * late.h.conj())[:used].sum(axis=(2, 3))
    removed_s = np.angle(np.sum(turn[:, 1:] * turn[:, :-1].conj(), axis=1)) / (2 * np.pi * 30e3)
    # Paths a bin or two apart interfere, which moves their peaks by a few hundredths of a bin.
    np.testing.assert_allclose(removed_s, offset_s - offset_s.mean(), atol=0.06 * BIN_S)
    np.testing.assert_allclose(abs(aligned), abs(late.h), rtol=1e-5)  # float32 phasors


@pytest.mark.parametrize("used", [0, 1, 6])
def test_soundings_without_offsets_come_back_unchanged(used):
    for seed in range(5):
        punctual = cell(np.zeros(used), seed)
        np.testing.assert_array_equal(align(punctual).h, punctual.h)


def test_soundings_of_several_cells_are_refused():
    with pytest.raises(InputError, match="one cell's soundings"):
        align_soundings(Soundings(np.ones((3, 2, 12, 2, 2), np.complex64), 0.1, 2), 30e3)
