"""The plane waves of one channel, and the taps and frequency response that they add up to."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._shapes import check_axes
from jaxcsi._tracing import full_precision
from jaxcsi.channel.tables import RAYS_PER_CLUSTER, SUBCLUSTER_SIZES
from jaxcsi.errors import InputError
from jaxcsi.linalg.phasor import phasor
from jaxcsi.paths import Paths, PlanarArray, delay_steering

_ONE_USER = "Give one user's, and use jax.vmap for several."


class Rays(NamedTuple):
    """One user's channel as plane waves at the base station.

    Ray 0 is the direct path, with zero power where there is none. Each cluster's 20 rays follow,
    a sub-cluster at a time. In a mixed cell, clusters of zero power fill up to the largest count.

    Attributes:
        delay_s: Delay of each sub-cluster after the first path.
        cos_vertical: Cosine between +z and the way towards the ray's source. With another
            ``element_spacing``, it is the phase step between rows over pi, from -1 to 1.
        cos_horizontal: The same for +y.
        power: Powers, which sum to one unless there is path loss.
        gain: Complex amplitudes at element (0, 0) and time zero; ``|gain|^2 = power``.
        doppler_hz: Frequency shifts from the user's movement.
    """

    delay_s: Float[Array, "*batch cluster subcluster"]
    cos_vertical: Float[Array, "*batch ray"]
    cos_horizontal: Float[Array, "*batch ray"]
    power: Float[Array, "*batch ray"]
    gain: Complex[Array, "*batch ray"]
    doppler_hz: Float[Array, "*batch ray"]


class Taps(NamedTuple):
    """An impulse response at every element: ``H[n] = sum_t gain_t exp(-j 2 pi n spacing delay_t)``.

    Attributes:
        delay_s: Tap 0 has zero delay; the rest are in no order.
        gain: Complex amplitudes, each the sum of a sub-cluster's rays.
    """

    delay_s: Float[Array, "*batch tap"]
    gain: Complex[Array, "*batch tap row column"]


def _subcluster_sizes(num_subclusters: int) -> tuple[int, ...]:
    return SUBCLUSTER_SIZES if num_subclusters > 1 else (RAYS_PER_CLUSTER,)


def subcluster_of_ray(num_subclusters: int) -> np.ndarray:
    """The sub-cluster of each of a cluster's rays."""
    return np.repeat(np.arange(num_subclusters, dtype=np.int32), _subcluster_sizes(num_subclusters))


def ray_paths(rays: Rays) -> Paths:
    """Every plane wave as a path: the ``ideal`` statistical CSI.

    Args:
        rays: With any batch axes, which are kept.

    Returns:
        One path for each ray.
    """
    *batch, _, num_subclusters = rays.delay_s.shape
    scattered_s = rays.delay_s[..., subcluster_of_ray(num_subclusters)].reshape(*batch, -1)
    delay_s = jnp.concatenate([scattered_s[..., :1], scattered_s], -1)
    return Paths(delay_s, rays.cos_vertical, rays.cos_horizontal, rays.power)


@full_precision
def taps(rays: Rays, array: PlanarArray, time_s: ArrayLike = 0.0) -> Taps:
    """Sum the rays of each delay: ``sum_m gain_m exp(j 2 pi doppler_m time) a_m``.

    Args:
        rays: One user's rays.
        array: The base station's antennas.
        time_s: One instant. Time only turns the phases, which holds while the user moves a few
            wavelengths.

    Returns:
        The impulse response at each element.
    """
    check_axes("rays.delay_s", rays.delay_s, _ONE_USER, cluster=None, subcluster=None)
    num_clusters, num_subclusters = rays.delay_s.shape
    for name in ("cos_vertical", "cos_horizontal", "gain", "doppler_hz"):
        check_axes(
            f"rays.{name}", getattr(rays, name), _ONE_USER, ray=1 + num_clusters * RAYS_PER_CLUSTER
        )
    check_axes("time_s", time_s, "Use jax.vmap for several instants.")
    dtype = rays.doppler_hz.dtype
    # The steering vectors of ``paths.line_steering``, with the element as the last axis.
    row, column = (np.arange(size, dtype=dtype) / 2 for size in (array.rows, array.columns))
    drift = rays.doppler_hz * jnp.asarray(time_s, dtype)
    vertical = rays.gain[:, None] * phasor(rays.cos_vertical[:, None] * row + drift[:, None])
    horizontal = phasor(rays.cos_horizontal[:, None] * column)

    def by_subcluster(x: Complex[Array, "ray element"]) -> list[Array]:
        ends = np.cumsum(_subcluster_sizes(num_subclusters))
        return jnp.split(x[1:].reshape(num_clusters, RAYS_PER_CLUSTER, -1), ends[:-1], axis=1)

    sums = [v.mT @ h for v, h in zip(*map(by_subcluster, (vertical, horizontal)), strict=True)]
    scattered = jnp.stack(sums, 1).reshape(-1, array.rows, array.columns)
    direct = jnp.outer(vertical[0], horizontal[0])
    return Taps(rays.delay_s.reshape(-1), scattered.at[0].add(direct))


@full_precision
def frequency_response(
    taps: Taps, num_subcarriers: int, spacing_hz: ArrayLike
) -> Complex[Array, "subcarrier row column"]:
    """``H[k] = sum_l gain_l exp(-j 2 pi k spacing delay_l)`` for ``k < num_subcarriers``.

    Args:
        taps: One user's impulse response.
        num_subcarriers: How many adjacent subcarriers, from the one that has no phase turn.
        spacing_hz: The subcarrier spacing.

    Returns:
        The channel on each subcarrier and element.

    Example:
        A delay of a quarter of ``1 / spacing`` turns each subcarrier by -90 degrees:

        >>> tap = Taps(delay_s=np.array([0.25 / 30e3]), gain=np.ones((1, 1, 1), complex))
        >>> np.allclose(frequency_response(tap, 3, 30e3)[:, 0, 0], [1, -1j, -1], atol=1e-5)
        True
    """
    check_axes("taps.delay_s", taps.delay_s, _ONE_USER, tap=None)
    check_axes("spacing_hz", spacing_hz)
    if taps.gain.shape[:1] != taps.delay_s.shape:
        raise InputError(
            f"taps.gain has shape {taps.gain.shape}, but its first axis must hold the "
            f"{len(taps.delay_s)} taps of taps.delay_s. {_ONE_USER}"
        )
    return jnp.tensordot(delay_steering(taps.delay_s, num_subcarriers, spacing_hz), taps.gain, 1)
