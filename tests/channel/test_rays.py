import jax
import numpy as np
import pytest

from jaxcsi.channel.model import ChannelModel, draw_rays
from jaxcsi.channel.rays import Rays, Taps, frequency_response, ray_paths, taps
from jaxcsi.errors import InputError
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


def test_batches_that_would_broadcast_are_refused():
    rays, array = Rays(np.zeros((1, 1)), *np.zeros((5, 21))), PlanarArray(1, 1)
    with pytest.raises(InputError, match=r"time_s has shape \(21,\), but must be a single"):
        taps(rays, array, np.zeros(21))
    with pytest.raises(InputError, match=r"rays\.gain has shape \(1,\)"):
        taps(rays._replace(gain=np.ones(1)), array)
    with pytest.raises(InputError, match=r"rays\.delay_s .* jax\.vmap"):
        taps(jax.tree.map(lambda x: x[None], rays), array)
    with pytest.raises(InputError, match=r"taps\.delay_s .* jax\.vmap"):
        frequency_response(Taps(np.zeros((3, 3)), np.ones((3, 3, 1, 1))), 12, 30e3)
    with pytest.raises(InputError, match="spacing_hz has shape"):
        frequency_response(Taps(np.zeros(3), np.ones((3, 1, 1))), 12, np.ones(3))
    with pytest.raises(InputError, match="changed_share has shape"):
        draw_rays(ChannelModel(), None, np.ones(3), changed_share=np.zeros(12))
