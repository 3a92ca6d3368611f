"""The variance of noise and interference, measured on the DMRS alone.

The users' paths fill few of the bins of a periodogram over delay and direction, while noise fills
all and a neighbouring cell's pilots all delays of some directions. So each beam's floor is the mean
of its bins that do not stand out, and the variance is the mean of the floors. What the channels put
even into those bins makes it too high, the more so on few antennas and a narrow band.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.despread import despread_time
from jaxcsi.linalg import rounding
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.receiver.occasions import ReceivedDmrs

# Kaiser windows with side lobes 44 dB down in delay, and 30 dB in direction.
_DELAY_BETA, _BEAM_BETA = 6.0, 4.0
# With fewer delays or bins a beam may have no empty one, and all beams share one floor.
_LEAST_DELAYS, _LEAST_BINS = 16, 64
# A bin stands out at this many floors, as 14 % of those with only noise do.
_STANDS_OUT, _ROUNDS = 2.0, 8


def measure_noise_var(dmrs: Dmrs, y: ReceivedDmrs) -> Float[Array, ""]:
    """The variance on one element and antenna of ``y``. It has no gradient."""
    y = jax.lax.stop_gradient(y).reshape(-1, *y.shape[2:])
    x = jax.vmap(lambda each: despread_time(dmrs, each))(y).reshape(
        -1, dmrs.num_pilots, *y.shape[3:]
    )
    if (
        dmrs.dmrs_type == 2
    ):  # its pilots come in pairs, whose sums and differences are evenly spaced
        x = jnp.concatenate([x[:, ::2] + x[:, 1::2], x[:, ::2] - x[:, 1::2]]) * 0.5**0.5
    delays, rows, columns = x.shape[1:]
    in_direction = np.outer(_window(rows, _BEAM_BETA), _window(columns, _BEAM_BETA))
    window = np.multiply.outer(_window(delays, _DELAY_BETA), in_direction)
    bins = jnp.fft.fftn(x * jnp.asarray(window, y.real.dtype), axes=(1, 2, 3), norm="ortho")
    by_beam = delays >= _LEAST_DELAYS and len(x) * delays >= _LEAST_BINS
    power = squared_magnitude(bins).reshape(-1, rows * columns if by_beam else 1)
    noise_var = dmrs.num_symbols * _floors(power).mean()
    return jnp.maximum(noise_var, rounding.COVARIANCE(y) * squared_magnitude(y).mean())


def _window(size: int, beta: float) -> Float[np.ndarray, " size"]:
    window = np.kaiser(size + 2, beta)[1:-1]
    return window / np.sqrt(np.mean(window**2))


def _floors(power: Float[Array, "bin beam"]) -> Float[Array, " beam"]:
    """The mean of the exponential distribution that explains each beam's lower bins."""
    truncated_mean = float(1 - _STANDS_OUT / np.expm1(_STANDS_OUT))

    def refine(_: int, floor: Array) -> Array:
        is_low = power <= _STANDS_OUT * floor
        return jnp.sum(power, 0, where=is_low) / jnp.maximum(is_low.sum(0), 1) / truncated_mean

    # The geometric mean, which a few strong bins barely move, and which needs no sorting.
    start = jnp.exp(jnp.log(power + jnp.finfo(power.dtype).tiny).mean(0) + np.euler_gamma)
    return jax.lax.fori_loop(0, _ROUNDS, refine, start)
