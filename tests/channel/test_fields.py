import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import j0

from jaxcsi.channel.fields import DRAWS_PER_FIELD, SPECTRA, gaussian_fields, travelling_phase
from jaxcsi.linalg.phasor import phasor

WAVELENGTH_M = np.float32(0.045)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_series_is_as_good_as_the_library(dtype):
    cycles = np.random.default_rng(0).uniform(-3, 3, 4000).astype(dtype)
    with jax.enable_x64(dtype is np.float64):
        actual = np.asarray(jax.jit(phasor)(cycles))
    expected = np.exp(2j * np.pi * (cycles - np.round(cycles)).astype(float))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=6 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("shape", "exponent"), [("smooth", 2), ("exponential", 1)])
def test_fields_are_normal_with_the_stated_correlation(shape, exponent):
    draws = np.random.default_rng(0).random((8000, DRAWS_PER_FIELD), np.float32)
    distance_m = np.array([0, 2, 10, 20, 40, 100])
    position_m = np.float32([150, -40, 1.5] + distance_m[:, None] * [0.6, 0.8, 0])
    field = jax.jit(jax.vmap(lambda p: gaussian_fields(draws, SPECTRA[shape], 20.0, p)))(position_m)

    assert stats.kstest(field[0], "norm").pvalue > 0.01
    # Half the mean square difference is one less the correlation. Its standard error is 1.6 %.
    decorrelation = np.mean((field - field[0]) ** 2, axis=1) / 2
    expected = 1 - np.exp(-((distance_m / 20) ** exponent))
    np.testing.assert_allclose(decorrelation, expected, rtol=0.06)


def phases(position_m, turn_per_m=0.0):
    """Waves from all round the horizon, whose directions turn as the user moves along x."""
    draws = np.random.default_rng(0).random((4000, 3), np.float32)
    azimuth = np.linspace(0, 2 * np.pi, 4000, endpoint=False) + turn_per_m * position_m[:, :1]
    direction = np.float32(np.stack([np.cos(azimuth), np.sin(azimuth), 0 * azimuth], -1))
    at = jax.jit(jax.vmap(travelling_phase, (None, 0, 0, None)))
    return np.asarray(at(draws, direction, np.float32(position_m), WAVELENGTH_M))


@pytest.mark.parametrize("start_m", [0.1, 200.2, -90.02])
def test_phases_decorrelate_as_clarkes_model_says_at_any_distance_from_the_origin(start_m):
    step_m = np.r_[np.linspace(0, 2 * WAVELENGTH_M, 14), 0.5, 1.0]
    position_m = np.c_[start_m + step_m, np.full(16, 70.1), np.full(16, 1.5)]
    gain = phases(position_m, turn_per_m=0.1)

    np.testing.assert_allclose(abs(gain), 1, atol=1e-5)
    # Sampling leaves 0.016 and blending between nodes a little more; J0 itself is 0.1 at 0.5 m.
    expected = j0(2 * np.pi * step_m / WAVELENGTH_M)
    np.testing.assert_allclose((gain * gain[0].conj()).mean(1), expected, atol=0.11)


def test_phases_are_continuous_across_the_nodes():
    position_m = np.tile([100.0, -30.5, 1.5], (16, 1))
    position_m[:, :2] += np.linspace(-4e-4, 4e-4, 16)[:, None]
    # One step is 0.01 rad along a wave.
    assert abs(np.diff(phases(position_m), axis=0)).max() < 0.02
