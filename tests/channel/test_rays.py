import jax
import numpy as np
import pytest

from jaxcsi.channel.rays import Rays, frequency_response, ray_paths, taps
from jaxcsi.paths import PlanarArray


@pytest.mark.parametrize(
    ("sizes", "array"), [((10, 6, 4), PlanarArray(3, 5)), ((20,), PlanarArray(1, 1))]
)
def test_response_is_the_sum_of_every_plane_wave(sizes, array):
    rng = np.random.default_rng(0)
    delay_s = np.float32(rng.uniform(0, 3e-6, (2, len(sizes))))
    delay_s[0, 0] = 0
    vertical, horizontal = np.float32(rng.uniform(-0.7, 0.7, (2, 41)))
    gain = np.complex64(rng.normal(size=41) + 1j * rng.normal(size=41)) / 9
    doppler_hz = np.float32(rng.uniform(-500, 500, 41))
    rays = Rays(delay_s, vertical, horizontal, abs(gain) ** 2, gain, doppler_hz)

    h = jax.jit(lambda r: frequency_response(taps(r, array, 1e-3), 50, 30e3))(rays)

    ray_delay_s = np.r_[0, np.repeat(delay_s.ravel(), sizes * 2)]
    k, row, column = (x[..., None] for x in np.indices(h.shape))
    cycles = (row * vertical + column * horizontal) / 2 + doppler_hz * 1e-3 - k * 30e3 * ray_delay_s
    # Up to five cycles of phase in single precision.
    np.testing.assert_allclose(h, np.exp(2j * np.pi * cycles) @ gain, atol=1e-5)
    np.testing.assert_array_equal(ray_paths(rays).delay_s, ray_delay_s)
    batched = ray_paths(jax.tree.map(lambda x: np.stack([x, x]), rays))
    np.testing.assert_array_equal(batched.delay_s[1], ray_delay_s)
