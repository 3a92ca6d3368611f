"""The normalised mean square error: of a slot, of each user and of each subcarrier."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxcsi.errors import InputError
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.metrics.base import Channels, Metric

_BAND_AND_ANTENNAS, _ANTENNAS = (-3, -2, -1), (-2, -1)


def nmse_db(h_hat: Channels, h: Complex[Array, "*symbol user subcarrier row column"]) -> Array:
    """Mean over users and symbols of ``10 log10(|H_hat - H|^2 / |H|^2)``.

    Args:
        h_hat: The estimate, ``(user, subcarrier, row, column)``.
        h: The true channels, of the same shape or with a first axis over the DMRS symbols.

    Returns:
        The NMSE in dB, as a scalar.

    Example:
        >>> h = jnp.ones((2, 12, 1, 4), complex)
        >>> round(float(nmse_db(0.9 * h, h)))
        -20
    """
    check_channels(h_hat, h)
    return jnp.mean(_in_db(_relative_error(h_hat, h, _BAND_AND_ANTENNAS)))


def check_channels(h_hat: Channels, h: Channels) -> None:
    """Refuse an estimate and a truth that would broadcast to a number without meaning."""
    shapes = jnp.shape(h_hat), jnp.shape(h)
    if min(map(len, shapes)) < 4 or shapes[0][-4:] != shapes[1][-4:]:
        raise InputError(
            f"h_hat is {shapes[0]} and h is {shapes[1]}; both must end in the same four axes "
            "(user, subcarrier, row, column), even those of length 1."
        )


def _relative_error(h_hat: Channels, h: Channels, axes: tuple[int, ...]) -> Array:
    return squared_magnitude(h_hat - h).sum(axes) / squared_magnitude(h).sum(axes)


def _in_db(power: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return 10 * jnp.log10(power)


NMSE = Metric(
    function=lambda link, h_hat, h, noise_var: nmse_db(h_hat, h),
    name="nmse",
    variable="nmse_db",
    long_name="NMSE",
    units="dB",
)
MEAN_NMSE = Metric(
    function=lambda link, h_hat, h, noise_var: _relative_error(h_hat, h, _BAND_AND_ANTENNAS).mean(),
    name="mean_nmse",
    variable="mean_nmse_db",
    long_name="Mean NMSE",
    units="dB",
    averages_powers=True,
)
NMSE_BY_USER = Metric(
    function=lambda link, h_hat, h, noise_var: _in_db(
        _relative_error(h_hat, h, _BAND_AND_ANTENNAS)
    ),
    name="nmse_by_user",
    variable="nmse_by_user_db",
    long_name="NMSE of each user",
    units="dB",
    dims=("user",),
)
NMSE_BY_SUBCARRIER = Metric(
    function=lambda link, h_hat, h, noise_var: _in_db(_relative_error(h_hat, h, _ANTENNAS)).mean(0),
    name="nmse_by_subcarrier",
    variable="nmse_by_subcarrier_db",
    long_name="NMSE of each subcarrier",
    units="dB",
    dims=("subcarrier",),
)
