"""The SCSI-assisted windowed Bayesian channel estimator, in band matrices throughout."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision, settings
from jaxcsi.dmrs.config import SUBCARRIERS_PER_PRB
from jaxcsi.dmrs.despread import despread_time, interpolate, remove_code
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.prior import (
    at_unit_power,
    code_turn,
    generic_correlation,
    rounding_floor,
    sum_over_covers,
)
from jaxcsi.estimators.windowed_dft import WindowedDft, beam_domain, delay_domain
from jaxcsi.estimators.windows import (
    check_heights,
    check_window_settings,
    named_window,
    tabulated_window,
)
from jaxcsi.linalg import banded
from jaxcsi.linalg.banded import Band, Factor
from jaxcsi.linalg.real_form import join, split
from jaxcsi.link import Link
from jaxcsi.paths import Paths, array_steering, phasor, vandermonde
from jaxcsi.scsi.records import Scsi


class BandFilters(NamedTuple):
    """What :class:`SaWbce` keeps between slots.

    Attributes:
        own: Each user's delay-domain covariance.
        received: The factored covariance of each cover's signal and noise.
        antenna: The transpose of each user's antenna filter.
    """

    own: Band
    received: Factor
    antenna: Complex[Array, "user antenna antenna"]


@settings
class SaWbce:
    """SA-BCE in the delay and beam domains, where windows make its covariances narrow bands.

    With ``R^`` for the band of ``F^H Lambda R Lambda F`` and ``Xi = F^H Lambda^2 F``::

        H_hat_u     = C_u^H Lambda_f^-1 F R^_u (sum_k R^_k + sigma^2 / T_p Xi_f)^-1 F^H Lambda_f Y
        H_tilde_u^T = Lambda_s^-1 F R^_u (R^_u + e_u Xi_s)^-1 F^H Lambda_s H_hat_u^T

    The model is that of :class:`SaBce`, which this equals once the bands hold the whole matrices.
    Bands are circular, and are cut path by path so that they stay semidefinite.

    Attributes:
        window: ``"kaiser"``, ``"hamming"`` or ``"rectangular"``; on the pilots and along the
            array's longer side.
        kaiser_beta: Shape of the Kaiser window, from 0 (rectangular) to 9.
        delay_band: ``B_tau``, the diagonals kept on each side in the delay domain.
        beam_band: ``B_a``, the same in the beam domain.
        delay_window: Replaces ``window`` on the pilots: positive heights, evenly spaced from the
            window's middle to its edge, such as :func:`learn_window` finds.
        beam_window: The same for the array.
    """

    database: ClassVar[DatabaseUse] = "required"

    window: str = "kaiser"
    kaiser_beta: float = 3.95
    delay_band: int = 15
    beam_band: int = 20
    delay_window: tuple[float, ...] | Float[Array, " knot"] | None = None
    beam_window: tuple[float, ...] | Float[Array, " knot"] | None = None

    def __post_init__(self) -> None:
        check_window_settings(
            self.window, self.kaiser_beta, delay_band=self.delay_band, beam_band=self.beam_band
        )
        check_heights("delay_window", self.delay_window)
        check_heights("beam_window", self.beam_window)

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> BandFilters:
        """Build and factor the bands: ``O(L N (log N + B) + N B^2)`` for a user with L paths."""
        scsi, noise_var = at_unit_power(scsi, noise_var)
        delays, beams = self._domains(link, noise_var.dtype)
        own = _delay_covariances(link, delays, scsi)
        power = sum_over_covers(link, scsi.total_power)
        signal = jax.tree.map(partial(sum_over_covers, link), own)
        noise = noise_var / link.dmrs.num_symbols
        total = jax.vmap(partial(_with_noise, delays), (0, 0, None))(signal, power, noise)
        factor = jax.vmap(partial(banded.cholesky, delays.circle))(total)
        of_user = jax.tree.map(lambda x: x[link.dmrs.covers.of_user], (total, factor))
        error = jax.vmap(partial(_mean_square_error, delays))(own, *of_user)
        antenna = jax.vmap(partial(_antenna_filter, link, beams))(scsi, error)
        return BandFilters(own, factor, antenna)

    @full_precision
    def apply(self, link: Link, state: BandFilters, y: Received) -> Channels:
        """Filter one slot: an FFT, a band solve for each cover, and a band product for each user."""
        dmrs = link.dmrs
        delays, _ = self._domains(link, y.real.dtype)
        y_ls = despread_time(dmrs, y).reshape(-1, dmrs.num_pilots, link.array.size)
        solved = jax.vmap(banded.solve)(state.received, split(jax.vmap(delays.analyse)(y_ls.mT)))
        parts = jax.vmap(banded.multiply)(state.own, solved[dmrs.covers.of_user])
        # The stages act on different axes, so the second need not wait for the inverse FFT.
        antenna = jnp.concatenate([split(state.antenna), split(1j * state.antenna)], axis=1)
        spectrum = join(jnp.einsum("ubrm,umn->ubrn", parts, antenna))
        h_pilot = remove_code(dmrs, jax.vmap(delays.synthesise)(spectrum).mT)
        h_hat = interpolate(h_pilot, dmrs.pilot_subcarriers, dmrs.num_subcarriers)
        return h_hat.reshape(link.channel_shape)

    def _domains(self, link: Link, dtype: Any) -> tuple[WindowedDft, WindowedDft]:
        def window(heights: Any, size: int) -> Float[Array, " size"]:
            if heights is None:
                return named_window(self.window, self.kaiser_beta, size, dtype)
            return tabulated_window(heights, size, dtype)

        dmrs, array = link.dmrs, link.array
        longer_side = max(array.rows, array.columns)
        return (
            delay_domain(dmrs, self.delay_band, window(self.delay_window, dmrs.num_pilots)),
            beam_domain(array, self.beam_band, window(self.beam_window, longer_side)),
        )


def _delay_covariances(link: Link, domain: WindowedDft, scsi: Scsi) -> Band:
    """Each user's band: its paths, and its diffuse power on the generic profile."""
    dmrs, dtype = link.dmrs, scsi.paths.power.dtype
    complex_dtype = jnp.result_type(dtype, jnp.complex64)
    centred = dmrs.pilot_offsets - dmrs.pilot_offsets.mean()
    first_prb = jnp.asarray(centred[: dmrs.num_pilots // dmrs.num_prb], dtype)

    def sharp(paths: Paths, code: Complex[Array, " pilot"]) -> Band:
        cycles = -link.subcarrier_spacing_hz * paths.delay_s
        by_prb = vandermonde(SUBCARRIERS_PER_PRB * cycles, dmrs.num_prb).T
        steering = by_prb[:, :, None] * phasor(jnp.outer(cycles, first_prb))[:, None]
        return domain.path_covariance(code * steering.reshape(len(cycles), -1), paths.power)

    code = np.exp(2j * np.pi * np.outer(dmrs.cyclic_shift, centred) / dmrs.code_period)
    # Users with the same frequency code share the diffuse part.
    _, first, kind = np.unique(dmrs.cyclic_shift, return_index=True, return_inverse=True)
    generic = generic_correlation(dmrs.num_subcarriers) * code_turn(link, dmrs.num_subcarriers)
    diffuse = jax.vmap(lambda column: domain.smooth_covariance(column, dmrs.pilot_offsets))(
        jnp.asarray(generic[first], complex_dtype)
    )
    return jax.vmap(banded.add)(
        jax.vmap(sharp)(scsi.paths, jnp.asarray(code, complex_dtype)),
        jax.tree.map(lambda x: x[kind], diffuse),
        scsi.diffuse_power,
    )


def _with_noise(domain: WindowedDft, signal: Band, power: Scalar, noise_var: Scalar) -> Band:
    """``signal + noise_var Xi``, kept definite in spite of rounding."""
    loading = jnp.maximum(noise_var, rounding_floor(power, domain.circle.size))
    total = banded.add(signal, domain.white_covariance(), loading)
    # A steep window takes Xi's least eigenvalue below the rounding of the larger entries.
    rounding = 16 * jnp.finfo(power.dtype).eps * jnp.diagonal(total.diagonal, axis1=1, axis2=2)
    return banded.add_to_diagonal(total, rounding)


def _mean_square_error(domain: WindowedDft, own: Band, total: Band, factor: Factor) -> Scalar:
    """Stage one's error on a pilot, ``tr(Lambda^-1 F R S^-1 (S - R) F^H Lambda^-1) / N``.

    Bins that lie a block apart hardly interact, so one probe measures a row of every block at
    once. Signs that follow no period keep what interaction there is from adding up. With a single
    block the trace is exact.
    """
    used = domain.circle.used
    row = np.arange(used.size).reshape(used.shape)
    sign = np.where(row**2 * np.sqrt(2) % 1 < 0.5, 1, -1) * used
    comb = jnp.asarray(sign[..., None] * np.eye(used.shape[1]), own.diagonal.dtype)
    probes = domain.analyse_real(domain.synthesise(comb + 0j) / domain.window)
    others = banded.multiply(banded.add(total, own, -1), probes)
    error = jnp.sum(banded.multiply(own, probes) * banded.solve(factor, others))
    return jnp.maximum(error, 0) / domain.circle.size


def _antenna_filter(
    link: Link, domain: WindowedDft, scsi: Scsi, noise_var: Scalar
) -> Complex[Array, "antenna antenna"]:
    """Stage two's response to each antenna; one product then filters every pilot."""
    paths, array = scsi.paths, link.array
    middle = paths.cos_vertical * (array.rows - 1) + paths.cos_horizontal * (array.columns - 1)
    steering = (array_steering(paths, array) * phasor(-middle / 4)).T
    sharp = domain.path_covariance(steering, paths.power)
    own = banded.add(sharp, domain.white_covariance(), scsi.diffuse_power)
    factor = banded.cholesky(domain.circle, _with_noise(domain, own, scsi.total_power, noise_var))
    impulses = split(domain.analyse(jnp.eye(array.size, dtype=steering.dtype)))
    return domain.synthesise(join(banded.multiply(own, banded.solve(factor, impulses))))
