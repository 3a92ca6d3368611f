"""SA-WBCE as the paper prints it, to show what each correction buys.

Numbers in brackets are those of the paper's equations.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision, settings
from jaxcsi.dmrs.despread import despread_time, interpolate, remove_code
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.paper.windows import check_window_settings, named_window
from jaxcsi.estimators.prior import at_unit_power
from jaxcsi.linalg.loading import definite_loading
from jaxcsi.linalg.materialise import materialise
from jaxcsi.link import Link
from jaxcsi.paths import array_steering, delay_steering
from jaxcsi.scsi.records import Scsi


class DenseFilters(NamedTuple):
    """Both stages as matrices."""

    frequency: Complex[Array, "user pilot pilot"]
    antenna: Complex[Array, "user antenna antenna"]


@settings
class SaWbcePrinted:
    """The paper's SA-WBCE with only its misprints mended, in dense matrices.

    Each stage is ``Lambda^-1 F R^ (sum R^ + noise_var Xi)^-1 F^H Lambda``, where ``R^`` is the
    windowed covariance with zeros wherever ``|i - j| > B``. Those zeros make it indefinite, so the
    error grows once the noise falls below what was cut.

    Attributes:
        window: ``"kaiser"``, ``"hamming"`` or ``"rectangular"``; on the pilots and on each of the
            array's axes.
        kaiser_beta: Shape of the Kaiser window.
        delay_band: ``B_tau``.
        beam_band: ``B_a``.
    """

    database: ClassVar[DatabaseUse] = "required"

    window: str = "kaiser"
    kaiser_beta: float = 3.95
    delay_band: int = 15
    beam_band: int = 20

    def __post_init__(self) -> None:
        check_window_settings(
            self.window, self.kaiser_beta, delay_band=self.delay_band, beam_band=self.beam_band
        )

    @full_precision
    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> DenseFilters:
        """Both stages' filters."""
        dmrs, array, covers = link.dmrs, link.array, link.dmrs.covers
        scsi, noise_var = at_unit_power(scsi, noise_var)
        loading = definite_loading(noise_var, jnp.full_like(noise_var, dmrs.num_pilots))
        power = scsi.paths.power / loading

        def window(size: int) -> Float[Array, " size"]:
            return named_window(self.window, self.kaiser_beta, size, power.dtype)

        steering = jax.vmap(delay_steering, (0, None, None))(
            scsi.paths.delay_s, dmrs.num_subcarriers, link.subcarrier_spacing_hz
        )
        coded = dmrs.frequency_code[..., None] * steering[:, dmrs.pilot_offsets]
        # The barrier spares the compiler seconds of multiplying out constant matrices.
        dft = materialise(jnp.asarray(_dft(dmrs.num_pilots), coded.dtype))
        taper = window(dmrs.num_pilots)
        own = _cut_covariance(dft, taper, coded, power, self.delay_band)  # (17), (18)
        shared = jax.ops.segment_sum(own, covers.of_user, len(covers.members))
        frequency = dft / taper[:, None] @ own @ _gain(dft, taper, shared)[covers.of_user]  # (16)

        steering = jax.vmap(array_steering, (0, None))(scsi.paths, array)
        dft = jnp.asarray(np.kron(_dft(array.rows), _dft(array.columns)), coded.dtype)
        taper = jnp.kron(window(array.rows), window(array.columns))
        own = _cut_covariance(dft, taper, steering, power, self.beam_band)  # (17), (18)
        return DenseFilters(frequency, dft / taper[:, None] @ own @ _gain(dft, taper, own))  # (16)

    @full_precision
    def apply(self, link: Link, state: DenseFilters, y: Received) -> Channels:
        """Filter over the pilots, then over the antennas, and interpolate."""
        dmrs = link.dmrs
        mixed = despread_time(dmrs, y).reshape(-1, dmrs.num_pilots, link.array.size)
        h = remove_code(dmrs, state.frequency @ mixed[dmrs.covers.of_user]) @ state.antenna.mT
        h = interpolate(h, dmrs.pilot_subcarriers, dmrs.num_subcarriers)
        return h.reshape(link.channel_shape)


def _dft(size: int) -> Complex[np.ndarray, "size size"]:
    return np.fft.fft(np.eye(size), norm="ortho")


def _cut_covariance(
    dft: Complex[Array, "n n"],
    window: Float[Array, " n"],
    steering: Complex[Array, "user n path"],
    power: Float[Array, "user path"],
    band: int,
) -> Complex[Array, "user n n"]:
    """The paper's ``R^``."""
    windowed = dft.conj().T * window @ steering
    return jnp.triu(jnp.tril(windowed * power[:, None] @ windowed.conj().mT, band), -band)


def _gain(
    dft: Complex[Array, "n n"], window: Float[Array, " n"], signal: Complex[Array, "batch n n"]
) -> Complex[Array, "batch n n"]:
    """``(signal + Xi)^-1 F^H Lambda``, by LU because the sum need not be definite."""
    analysis = dft.conj().T * window
    return jnp.linalg.solve(signal + analysis @ analysis.conj().T, analysis[None])
