"""Products, solves and filters of stationary processes against their dense matrices."""

import numpy as np
import pytest
from scipy.linalg import toeplitz

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.linalg.denoiser import Denoiser
from jaxcsi.linalg.real_form import to_real_basis
from jaxcsi.linalg.stationary import Covariance, Inverse, mean_square_errors, real_covariance
from jaxcsi.paths import PlanarArray
from tests import oracle
from tests.estimators.wbce_cases import quick_jit, relative_error


def test_probes_find_the_error_of_a_long_filter():
    rng, dmrs, noise_var = np.random.default_rng(0), Dmrs(num_prb=33), 0.1
    paths = oracle.each_user(oracle.random_paths(rng, 2, 40, max_delay_s=4e-6))
    columns = np.array([oracle.delay_vectors(p.delay_s, 396) @ p.power for p in paths])
    samples, x = dmrs.pilot_offsets, oracle.complex_normal(rng, 3, dmrs.num_pilots)

    @quick_jit
    def run(columns, x):
        parts = Covariance.at(columns, samples.reshape(-1, 2))
        inverse = Inverse.of(real_covariance(columns.sum(0), samples.reshape(-1, 2)), noise_var)
        return parts.times(inverse.times(x)), mean_square_errors(parts, inverse, noise_var)

    filtered, errors = run(columns, x)

    r = np.array([toeplitz(column)[np.ix_(samples, samples)] for column in columns])
    w = r @ np.linalg.inv(r.sum(0) + noise_var * np.eye(len(samples)))
    assert relative_error(filtered, x @ w.swapaxes(1, 2)) < 1e-3  # float32, amplified
    # Two standard deviations for 16 probes of a matrix whose rank is about 15.
    np.testing.assert_allclose(errors, np.einsum("uii->u", r - w @ r).real / len(samples), rtol=0.2)


@pytest.mark.parametrize("white", [0.0, 0.02])
def test_the_low_rank_filter_of_a_large_array_equals_the_dense_one(white):
    rng, array, noise_var = np.random.default_rng(0), PlanarArray(8, 64), 0.01
    paths, x = oracle.random_paths(rng, 60), oracle.complex_normal(rng, array.size, 2)
    up, across = (
        np.exp(1j * np.pi * np.outer(np.arange(1 - n, n), cosine))
        for n, cosine in ((8, paths.cos_vertical), (64, paths.cos_horizontal))
    )

    w = _denoiser(up * paths.power @ across.T, np.float32(white), np.float32(noise_var))

    a = oracle.antenna_vectors(paths.cos_vertical, paths.cos_horizontal, array)
    r = a * paths.power @ a.conj().T + white * np.eye(array.size)
    expected = r @ np.linalg.solve(r + noise_var * np.eye(array.size), x)
    assert w.matrix.shape == (512, 170)
    # The loading against rounding is 1 % of this noise, and counts as white power.
    assert relative_error(_times(w, to_real_basis(x)), expected.T) < 0.03


_denoiser, _times = quick_jit(Denoiser.of), quick_jit(Denoiser.times)
