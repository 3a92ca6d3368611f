"""The covariance ``R`` of all that disturbs the users' data, as the slot itself shows it.

That is the noise, other cells, and the error of the channel estimate. What the estimate leaves of
the pilots gives a first ``R``. It lacks what the estimator took for channel, so expectation
maximisation on the data refines it: ``R = mean (y - H x)(y - H x)^H`` over the posterior of ``x``.
Each sample covariance is shrunk towards a multiple of ``I`` by as much as chance explains of its
distance from that (Ledoit and Wolf, J. Multivariate Anal. 88, 2004), so white noise stays white.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Complex, Float, Inexact

from jaxcsi._tracing import full_precision
from jaxcsi.dmrs.config import SUBCARRIERS_PER_PRB
from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.linalg.loading import definite_loading
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.linalg.real_form import complex_matmul, split
from jaxcsi.programs.batching import sum_items
from jaxcsi.pusch.detection import (
    Channel,
    Posterior,
    Received,
    noise_level,
    on_symbols,
    posterior,
    superpose,
)
from jaxcsi.receiver.reception import Reception

Covariance = Complex[Array, "#band antenna antenna"]

# A band has its own covariance, from this many elements for each antenna. Without any shrinking
# that would lose 10 log10(1 - 1/16) = 0.3 dB (Reed, Mallett and Brennan, IEEE Trans. AES 10, 1974).
_SAMPLES_PER_ANTENNA = 16
# Each takes what a strong neighbour adds to the floor down by the number of samples, 20 dB or more.
_FLOOR_ROUNDS = 2


def covariance_on_pilots(slot: Reception) -> Covariance:
    """The first ``R``, for the whole allocation, and no weaker than the data shows it to be."""
    layout, symbols = slot.pusch.layout, slot.pusch.layout.dmrs_symbols.ravel()
    residual = slot.y[symbols] - superpose(on_symbols(slot.h_hat, symbols), slot.pilots)
    samples = residual[:, np.unique(layout.dmrs.pilot_subcarriers)].reshape(1, -1, slot.y.shape[-1])
    level = noise_level(slot.h_data, slot.y_data, slot.noise_var)
    covariance = _shrunk(_outer_sum(samples), np.array([samples.shape[1]]))
    return covariance * jnp.maximum(level / _mean_power(covariance), 1)


@full_precision
def whitened_posterior(covariance: Covariance, h: Channel, y: Received) -> Posterior:
    """The symbols' posterior for a disturbance of this covariance."""
    identity = jnp.zeros_like(covariance) + jnp.eye(y.shape[-1], dtype=y.dtype)
    whitener = solve_triangular(jnp.linalg.cholesky(covariance), identity, lower=True)

    def whitened(x: Array) -> Array:
        by_band = _by_band(jnp.moveaxis(x, -2, 0), len(covariance))
        white = complex_matmul(by_band, whitener.mT).reshape(-1, *x.shape[:-2], x.shape[-1])
        return jnp.moveaxis(white[: x.shape[-2]], 0, -2)

    return posterior(whitened(h), whitened(y), 1.0)


@full_precision
def covariance_on_data(layout: SlotLayout, h: Channel, y: Received, x: Posterior) -> Covariance:
    """The next ``R``, from the posterior ``x`` that the last one gave."""
    is_data, bands = layout.carries_data[layout.data_symbols], num_bands(layout, y.shape[-1])
    residual = jnp.where(is_data[..., None], y - superpose(h, x.mean), 0)

    def uncertain(symbol: tuple[Array, Array, Array]) -> Covariance:
        """``H C H^H``, as often as it holds on each subcarrier."""
        h, root, count = symbol
        rows = complex_matmul(root.conj(), h.swapaxes(0, 1)) * jnp.sqrt(count)[:, None, None]
        return _outer_sum(_by_band(rows, bands))

    counts = is_data.reshape(len(h), -1, y.shape[1]).sum(1).astype(y.real.dtype)
    total = _outer_sum(_by_band(residual.swapaxes(0, 1), bands))
    total += sum_items(uncertain, (h, x.root, jnp.asarray(counts)))
    return _shrunk(total, _by_band(is_data.T[..., None], bands).sum((1, 2)))


def num_bands(layout: SlotLayout, antennas: int) -> int:
    """How many bands have a covariance of their own. All but the last are equally wide."""
    num_prb, least = (
        layout.dmrs.num_prb,
        -(-_SAMPLES_PER_ANTENNA * antennas // layout.data_re_per_prb),
    )
    width = -(-num_prb // max(1, num_prb // least))
    return -(-num_prb // width)


def _by_band(
    x: Inexact[Array, "subcarrier *item antenna"] | Bool[np.ndarray, "subcarrier *item antenna"],
    bands: int,
) -> Inexact[Array, "band sample antenna"]:
    """Whole resource blocks in each band, with zeros after the last."""
    padding = -len(x) % (bands * SUBCARRIERS_PER_PRB)
    return jnp.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1)).reshape(bands, -1, x.shape[-1])


@full_precision
def _outer_sum(samples: Complex[Array, "band sample antenna"]) -> Covariance:
    """``sum r r^H``, as one real product."""
    parts = split(samples)
    (real_real, real_imag), (imag_real, imag_imag) = (
        jnp.split(half, 2, axis=2) for half in jnp.split(parts.mT @ parts, 2, axis=1)
    )
    return real_real + imag_imag + 1j * (imag_real - real_imag)


def _shrunk(total: Covariance, count: Array | np.ndarray) -> Covariance:
    """The covariance, from the sum over ``count`` Gaussian samples."""
    count, antennas = jnp.asarray(count, total.real.dtype)[:, None, None], total.shape[-1]
    sample, identity = total / count, jnp.eye(antennas, dtype=count.dtype)
    power = _mean_power(sample) + jnp.finfo(count.dtype).eps ** 2
    distance = squared_magnitude(sample / power - identity).sum((1, 2), keepdims=True)
    by_chance = antennas**2 / count
    share = by_chance / jnp.maximum(distance, by_chance)
    # Towards the mean power, a strong neighbour would bury the noise. The harmonic mean of the
    # shrunk eigenvalues is that power for white noise, and else nears the noise floor.
    kept = (1 - share) * jnp.maximum(jnp.linalg.eigvalsh(sample), 0)[:, None]
    floor = power
    for _ in range(_FLOOR_ROUNDS):
        floor = power / jnp.mean(power / (kept + share * floor), axis=2, keepdims=True)
    return (1 - share) * sample + definite_loading(share * floor, antennas * power) * identity


def _mean_power(covariance: Covariance) -> Float[Array, "#band 1 1"]:
    return jnp.diagonal(covariance.real, axis1=1, axis2=2).mean(-1)[:, None, None]
