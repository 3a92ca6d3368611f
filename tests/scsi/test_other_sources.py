"""SOMP, ALS and refined VSTD."""

import functools

import jax
import numpy as np
import pytest

from jaxcsi.errors import InputError
from jaxcsi.paths import Paths, PlanarArray
from jaxcsi.scsi.als import Als, sweep
from jaxcsi.scsi.records import Soundings
from jaxcsi.scsi.refined import VstdRefined, negative_log_likelihood
from jaxcsi.scsi.somp import Somp
from tests.oracle import antenna_vectors, complex_normal, delay_vectors

SIZE, USED, ARRAY = 32, 6, PlanarArray(3, 6)
BIN_S = 1 / (SIZE * 30e3)
TRUE = Paths(
    BIN_S * np.array([-0.2, 2.37, 7.81]),
    np.array([-0.3, 0.1, 0.45]),
    np.array([0.62, -0.21, 0.13]),
    np.array([0.7, 0.2, 0.1]),
)
SOURCES = [Somp(max_paths=12), Als(max_paths=12), VstdRefined(max_paths=12)]
each_source = pytest.mark.parametrize("source", SOURCES, ids=lambda s: type(s).__name__)
# Compiling takes far longer than running at these sizes.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
run = quick_jit(lambda source, soundings: source(soundings, 30e3))


def steering(paths, array=ARRAY):
    b = delay_vectors(paths.delay_s, SIZE)
    a = antenna_vectors(paths.cos_vertical, paths.cos_horizontal, array)
    return (b[:, None] * a).reshape(-1, len(paths.power))


def sound(paths, noise_var, array=ARRAY):
    """Soundings, two of them padding, in which every path has exactly its mean power."""
    rng = np.random.default_rng(0)
    gain = np.sqrt(paths.power) * np.exp(2j * np.pi * rng.random((USED, len(paths.power))))
    h = (gain @ steering(paths, array).T).reshape(USED, SIZE, array.rows, array.columns)
    h += np.sqrt(noise_var) * complex_normal(rng, *h.shape)
    padded = np.concatenate([h, 0 * h[:2]]).astype(np.complex64)
    return Soundings(padded, np.float32(noise_var), np.int32(USED))


def covariance(paths, array=ARRAY):
    paths = Paths(*np.float64(paths))
    return steering(paths, array) * paths.power @ steering(paths, array).conj().T


def covariance_error(found, paths, array=ARRAY):
    truth = covariance(paths, array)
    return np.linalg.norm(covariance(found, array) - truth) / np.linalg.norm(truth)


@each_source
@pytest.mark.parametrize("scale", [1.0, 1e-6])
def test_finds_known_paths_in_padded_soundings(source, scale):
    paths = TRUE._replace(power=scale**2 * TRUE.power)
    found = run(source, sound(paths, 0.01 * scale**2))
    # SOMP's grid alone misses a path by up to 1/128 bin an axis, or 2 % of the covariance.
    assert covariance_error(found, paths) < 0.04
    assert found.power.sum() == pytest.approx(scale**2, rel=0.02, abs=0)
    assert found.delay_s[found.power.argmax()] == pytest.approx(-0.2 * BIN_S, abs=0.02 * BIN_S)


@each_source
def test_an_array_of_one_row(source):
    line = PlanarArray(1, 4)
    found = run(source, sound(TRUE, 0.01, line))
    assert covariance_error(found, TRUE, line) < 0.06  # a fifth of the antennas, so more noise


@each_source
def test_noise_alone_gives_next_to_no_power(source):
    found = run(source, sound(TRUE._replace(power=np.zeros(3)), 1.0))
    assert np.isfinite(found).all()
    assert found.power.sum() < 0.05  # three standard errors of the measured power


def test_somp_takes_as_many_atoms_as_rise_above_the_noise():
    paths = TRUE._replace(power=np.array([1, 0.1, 1e-4]))
    # Two paths are above the noise, and it passes the threshold about once in a search.
    assert 2 <= np.count_nonzero(run(SOURCES[0], sound(paths, 1.0)).power > 0) <= 6
    quiet = run(SOURCES[0], sound(paths, 1e-3))
    assert np.abs(quiet.delay_s[quiet.power > 0] - paths.delay_s[2]).min() < 0.1 * BIN_S


def test_somp_with_one_atom_a_round_is_the_textbook_algorithm():
    soundings = sound(TRUE, 0.01)
    axes = np.fft.fftfreq(SIZE) / 30e3, 2 * np.fft.fftfreq(3), 2 * np.fft.fftfreq(6)
    grid = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
    dictionary = steering(Paths(*grid, grid[0]))
    residual = h = soundings.h.reshape(USED + 2, -1).T
    chosen = []
    for _ in range(4):
        chosen.append(np.linalg.norm(dictionary.conj().T @ residual, axis=1).argmax())
        residual = h - dictionary[:, chosen] @ np.linalg.lstsq(dictionary[:, chosen], h)[0]

    found = run(Somp(max_paths=4, oversampling=1, atoms_per_round=1), soundings)
    np.testing.assert_allclose(
        steering(Paths(*np.float64(found))), dictionary[:, chosen], atol=1e-4
    )


def test_als_sweeps_recover_factors_that_have_no_structure():
    rng = np.random.default_rng(0)
    factors = [np.linalg.qr(complex_normal(rng, n, 3))[0] for n in (SIZE, 3, 6)]
    h = np.einsum("wl,nl,vl,hl->wnvh", complex_normal(rng, USED, 3), *factors)
    found = [f + 0.4 * complex_normal(rng, *f.shape) / np.sqrt(len(f)) for f in factors]
    step = quick_jit(sweep)
    for _ in range(10):
        found = step(h, found)
    for ours, true in zip(found, factors, strict=True):
        np.testing.assert_allclose(np.abs(np.sum(ours.conj() * true, axis=0)), 1, atol=1e-4)


def test_likelihood_matches_the_dense_gaussian():
    soundings, paths = sound(TRUE, 0.5), TRUE._replace(power=np.array([0.5, 0.3, 0.0]))
    h = soundings.h.reshape(USED + 2, -1).T.astype(complex)

    def dense(c):
        return np.vdot(h, np.linalg.solve(c, h)).real + USED * np.linalg.slogdet(c)[1]

    noise = 0.5 * np.eye(len(h))
    actual = quick_jit(negative_log_likelihood)(Paths(*np.float32(paths)), soundings, 30e3)
    expected = dense(covariance(paths) + noise) - dense(noise)
    assert actual == pytest.approx(expected, rel=1e-4)  # float32 sums of 576 terms


def test_descent_corrects_displaced_paths_and_inflated_powers():
    start = Paths(
        TRUE.delay_s + 0.3 * BIN_S, TRUE.cos_vertical - 0.1, TRUE.cos_horizontal + 0.08, np.ones(3)
    )
    refine = quick_jit(lambda paths, soundings: VstdRefined().refine(paths, soundings, 30e3))
    assert covariance_error(start, TRUE) > 1
    # With no grid, the noise and the last small steps are left.
    assert covariance_error(refine(Paths(*np.float32(start)), sound(TRUE, 0.01)), TRUE) < 0.04


@pytest.mark.parametrize(
    "kind, field", [(Somp, "atoms_per_round"), (Als, "sweeps"), (VstdRefined, "max_paths")]
)
def test_bad_options_are_named(kind, field):
    with pytest.raises(InputError, match=field):
        kind(**{field: 0})
