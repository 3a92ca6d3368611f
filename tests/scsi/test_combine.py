import jax
import numpy as np
import pytest

from jaxcsi import InputError, Paths, Scsi, keep_strongest, mix_scsi, unknown_scsi

mix = jax.jit(mix_scsi, static_argnums=2)


def entry(delays_ns, powers, diffuse=0.0, jitter_ns=0.0):
    delay_s, power = 1e-9 * np.float32(delays_ns), np.float32(powers)
    zero = 0 * power
    return Scsi(Paths(delay_s, zero, zero, power), zero + 1e-9 * jitter_ns, zero, diffuse, power)


def test_the_strongest_paths_stay_in_each_entry_and_the_rest_is_diffuse():
    rng = np.random.default_rng(0)
    fields = rng.random((7, 3, 6), np.float32)
    scsi = Scsi(Paths(*fields[:4]), *fields[4:6], rng.random(3, np.float32), fields[6])
    small = jax.jit(keep_strongest, static_argnums=1)(scsi, 2)
    for n, power in enumerate(scsi.paths.power):
        order = np.argsort(power)[::-1][:2]
        kept = np.array(jax.tree.leaves(small._replace(diffuse_power=None)))[:, n]
        np.testing.assert_array_equal(kept, fields[:, n, order])
    np.testing.assert_allclose(small.total_power, scsi.total_power, rtol=1e-6)
    with pytest.raises(InputError, match="num_paths is 0"):
        keep_strongest(scsi, 0)


def test_coinciding_paths_become_one_with_the_mixtures_mean_and_variance():
    first, second = entry([100, 900], [2, 1], 0.4, 20), entry([112], [2], 0.0, 20)
    mixed = mix([first, second], np.array([3.0, 1.0]), None)
    np.testing.assert_allclose(mixed.paths.power, [2, 0.75], rtol=1e-6)
    np.testing.assert_allclose(1e9 * mixed.paths.delay_s, [103, 900], rtol=1e-5)
    variance = 20**2 + 0.75 * 3**2 + 0.25 * 9**2
    np.testing.assert_allclose(1e9 * mixed.delay_jitter_s, [variance**0.5, 20], rtol=1e-5)
    assert mixed.diffuse_power == pytest.approx(0.3)


def test_a_mixture_with_nothing_known_or_no_weight_is_finite():
    for weights in ([1.0, 1.0], [0.0, 0.0]):
        mixed = mix([entry([100, 900], [2, 1]), unknown_scsi(1.0)], np.array(weights), None)
        assert all(np.isfinite(field).all() for field in jax.tree.leaves(mixed))
        assert (mixed.total_power, mixed.diffuse_power) == pytest.approx((2, 0.5))
    with pytest.raises(InputError, match="one weight for each entry"):
        mix([entry([0], [1])], np.ones(2), None)
