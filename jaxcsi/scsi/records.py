"""What goes into a cell of the database and what comes out."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxcsi.errors import InputError
from jaxcsi.paths import Paths


class Soundings(NamedTuple):
    """One cell's noisy least-squares channels on adjacent subcarriers.

    Attributes:
        h: The soundings. All after the first ``num_used`` are padding and must be zero.
        noise_var: Variance of the noise on one entry of ``h``.
        num_used: How many soundings are real, ``W``.
    """

    h: Complex[Array, "*cell sounding subcarrier row column"]
    noise_var: Float[Array, "*cell"]
    num_used: Int[Array, "*cell"]


def check_one_cell(soundings: Soundings) -> None:
    """Refuse a batch of cells, and an array that lacks an axis."""
    if np.ndim(soundings.h) != 4:
        raise InputError(
            f"soundings.h has the shape {np.shape(soundings.h)}; give one cell's soundings as "
            "(sounding, subcarrier, row, column), and use jax.vmap for several cells."
        )


class Scsi(NamedTuple):
    """Statistical CSI of one cell or user.

    Attributes:
        paths: The paper's SCSI: delays, directions and powers.
        delay_jitter_s: How far each path's delay moves within the cell, as an RMS value.
        cos_jitter: The same for its horizontal direction cosine.
        diffuse_power: Power that the paths leave unexplained, per resource element and antenna.
        fitted_power: Each path's power in a joint fit to the soundings. It is near zero for a
            path that the source placed where nothing arrives.
    """

    paths: Paths
    delay_jitter_s: Float[Array, "*batch path"]
    cos_jitter: Float[Array, "*batch path"]
    diffuse_power: Float[Array, "*batch"]
    fitted_power: Float[Array, "*batch path"]

    @property
    def total_power(self) -> Float[Array, "*batch"]:
        """Mean channel power per resource element and antenna."""
        return self.paths.power.sum(axis=-1) + self.diffuse_power

    def scaled(self, gain: Float[Array | np.ndarray, "*batch"]) -> "Scsi":
        """The same statistics at another level.

        Args:
            gain: A linear factor on the powers, for each cell or user of the batch.

        Returns:
            The statistics with the same delays and directions.
        """
        return self._replace(
            paths=self.paths._replace(power=self.paths.power * gain[..., None]),
            diffuse_power=self.diffuse_power * gain,
            fitted_power=self.fitted_power * gain[..., None],
        )


class ScsiSource(Protocol):
    """A way to find one cell's paths. Its settings are its fields."""

    def __call__(self, soundings: Soundings, spacing_hz: float) -> Paths:
        """The paths, padded with zero power to a length that the shapes alone decide."""


def ideal_scsi(paths: Paths) -> Scsi:
    """True paths as SCSI.

    Args:
        paths: The paths of one user or of a batch, with the path axis last.

    Returns:
        SCSI in which nothing moves and nothing is left unexplained.
    """
    still = jnp.zeros_like(paths.power)
    return Scsi(paths, still, still, still.sum(axis=-1), paths.power)


def unknown_scsi(power: Float[ArrayLike, "*batch"], num_paths: int = 1) -> Scsi:
    """The SCSI of a user about whom only the power is known.

    Args:
        power: Mean channel power per resource element and antenna, of one user or of a batch.
        num_paths: How many paths of zero power to pad with, to match other users' SCSI.

    Returns:
        SCSI in which all power is diffuse.

    Example:
        >>> unknown_scsi(jnp.array([1.0, 0.5])).total_power.tolist()
        [1.0, 0.5]
    """
    power = jnp.asarray(power) * 1.0
    none = jnp.zeros((*power.shape, num_paths), power.dtype)
    return Scsi(Paths(none, none, none, none), none, none, power, none)
