"""The SCSI-assisted windowed Bayesian channel estimator, in band matrices throughout."""

import math
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import full_precision, settings
from jaxcsi.dmrs.despread import despread_time, interpolate, remove_code
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.paper.windowed_dft import WindowedDft, beam_domain, delay_domain
from jaxcsi.estimators.paper.windows import (
    check_heights,
    check_window_settings,
    named_window,
    tabulated_window,
)
from jaxcsi.estimators.prior import (
    at_unit_power,
    moving_correlation,
    moving_directions,
    place_diffuse_power,
    rounding_floor,
    sum_over_covers,
    with_code,
)
from jaxcsi.linalg import banded, rounding
from jaxcsi.linalg.banded import Band, Factor
from jaxcsi.linalg.phasor import phasor
from jaxcsi.linalg.real_form import acting_on_parts, join, split
from jaxcsi.link import Link
from jaxcsi.scsi.records import Scsi

# The paths of a user that get a core in the delay domain. Each costs an FFT.
MAX_CORES = 32


class BandFilters(NamedTuple):
    """What :class:`SaWbce` keeps between slots.

    Attributes:
        own: Each user's delay-domain covariance. One product serves all seats of a cover.
        received: The factored covariance of each cover's signal and noise.
        antenna: The transpose of each user's antenna filter.
    """

    own: Float[Array, "cover block seat row 3*row"]
    received: Factor
    antenna: Complex[Array, "user antenna antenna"]


@settings
class SaWbce:
    """SA-BCE in the delay and beam domains, where windows make its covariances narrow bands.

    With ``R^`` for the band of ``F^H Lambda R Lambda F`` and ``Xi = F^H Lambda^2 F``::

        H_hat_u     = C_u^H Lambda_f^-1 F R^_u (sum_k R^_k + sigma^2 / T_p Xi_f)^-1 F^H Lambda_f Y
        H_tilde_u^T = Lambda_s^-1 F R^_u (R^_u + e_u Xi_s)^-1 F^H Lambda_s H_hat_u^T

    The model is that of :class:`SaBce`, which this equals once the bands hold the whole matrices.
    Bands are circular, and are cut so that they stay semidefinite; ``docs/sa-wbce.md`` says how.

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
        """Build and factor the bands: ``O(N (L + B log N + B^2))`` for a user with L paths."""
        scsi, noise_var = at_unit_power(scsi, noise_var)
        delays, beams = self._domains(link, noise_var.dtype)
        covers, noise = link.dmrs.covers, noise_var / link.dmrs.num_symbols

        def stage_one(signal: Band, power: Scalar, seats: Array) -> tuple[Factor, Array]:
            total = _with_noise(delays, signal, power, noise)
            factor = banded.cholesky(delays.circle, total)
            return factor, _mean_square_errors(delays, seats, total, factor)

        own = _delay_covariances(link, delays, scsi)
        seated = own[covers.members].swapaxes(1, 2)
        factor, error = jax.vmap(stage_one)(
            sum_over_covers(link, own), sum_over_covers(link, scsi.total_power), seated
        )
        error = error[covers.of_user, covers.seat_of_user]
        return BandFilters(
            seated, factor, jax.vmap(partial(_antenna_filter, link, beams))(scsi, error)
        )

    @full_precision
    def apply(self, link: Link, state: BandFilters, y: Received) -> Channels:
        """Filter one slot: an FFT and a band solve for each cover, a band product for each user."""
        dmrs, covers = link.dmrs, link.dmrs.covers
        delays, _ = self._domains(link, y.real.dtype)

        def separate(own: Array, factor: Factor, y_ls: Array) -> Array:
            solved = banded.solve(factor, split(delays.analyse(y_ls.T)))
            return jax.vmap(banded.multiply, (1, None))(own, solved)

        y_ls = despread_time(dmrs, y).reshape(-1, dmrs.num_pilots, link.array.size)
        parts = jax.vmap(separate)(state.own, state.received, y_ls)
        parts = parts[covers.of_user, covers.seat_of_user]
        # The stages act on different axes, so the second need not wait for the inverse FFT.
        spectrum = join(jnp.einsum("ubrm,umn->ubrn", parts, acting_on_parts(state.antenna)))
        h_pilot = remove_code(dmrs, jax.vmap(delays.synthesise)(spectrum).mT)
        h_hat = interpolate(h_pilot, dmrs.pilot_subcarriers, dmrs.num_subcarriers)
        return h_hat.reshape(link.channel_shape)

    def windows(
        self, num_pilots: int, num_elements: int, dtype: Any = float
    ) -> tuple[Float[Array, " num_pilots"], Float[Array, " num_elements"]]:
        """The windows in use, on this many pilots and elements of the array's longer side."""

        def window(heights: Any, size: int) -> Float[Array, " size"]:
            if heights is None:
                return named_window(self.window, self.kaiser_beta, size, dtype)
            return tabulated_window(heights, size, dtype)

        return window(self.delay_window, num_pilots), window(self.beam_window, num_elements)

    def _domains(self, link: Link, dtype: Any) -> tuple[WindowedDft, WindowedDft]:
        dmrs, array = link.dmrs, link.array
        on_pilots, on_array = self.windows(dmrs.num_pilots, max(array.rows, array.columns), dtype)
        return (
            delay_domain(dmrs, self.delay_band, on_pilots),
            beam_domain(array, self.beam_band, on_array),
        )


@full_precision
def _delay_covariances(
    link: Link, domain: WindowedDft, scsi: Scsi
) -> Float[Array, "user block row 3*row"]:
    """Each user's band: its sharpest strong paths with a core each, and all else tapered."""
    dmrs, paths = link.dmrs, scsi.paths
    near, anywhere = jax.vmap(place_diffuse_power)(scsi)
    power = paths.power + near

    def smooth(power: Float[Array, "user path"]) -> Array:
        r_f = jax.lax.map(lambda user: moving_correlation(link, *user), (scsi, power, anywhere))
        return domain.smooth_covariances(with_code(link, r_f), dmrs.pilot_offsets)

    if domain.circle.is_full:
        return smooth(power)
    # A path is sharp as far as it stays coherent from one end of the allocation to the other.
    turn = 2 * np.pi * link.subcarrier_spacing_hz * dmrs.num_subcarriers * scsi.delay_jitter_s
    sharp, chosen = jax.lax.top_k(power / (1 + turn**2 / 2), min(MAX_CORES, power.shape[1]))
    delay_s, jitter_s = (
        jnp.take_along_axis(x, chosen, axis=1) for x in (paths.delay_s, scsi.delay_jitter_s)
    )
    # Two halves, one RMS jitter to each side, have the moving path's mean and variance.
    halves = jnp.hstack([delay_s - jitter_s, delay_s + jitter_s]), jnp.tile(sharp / 2, 2)
    rest = power.at[np.arange(len(power))[:, None], chosen].add(-sharp)
    return _still_paths(link, domain, *halves) + smooth(rest)


def _still_paths(
    link: Link,
    domain: WindowedDft,
    delay_s: Float[Array, "user path"],
    power: Float[Array, "user path"],
) -> Float[Array, "user block row 3*row"]:
    dmrs = link.dmrs
    centred = dmrs.pilot_offsets - dmrs.pilot_offsets.mean()
    code = np.exp(2j * np.pi * np.outer(dmrs.cyclic_shift, centred) / dmrs.code_period)
    # Pilots repeat from PRB to PRB, so two short tables give every steering vector.
    run = dmrs.num_pilots // dmrs.num_prb * math.isqrt(dmrs.num_prb // 4 + 1)
    cycles = -link.subcarrier_spacing_hz * delay_s[..., None]
    fine = phasor(cycles * jnp.asarray(centred[:run], cycles.dtype))
    coarse = phasor(cycles * jnp.asarray(dmrs.pilot_offsets[::run], cycles.dtype))

    def sharp(user: tuple[Array, Array, Array, Array]) -> Band:
        coarse, fine, code, power = user
        steering = (coarse[:, :, None] * fine[:, None]).reshape(len(power), -1)
        return domain.path_covariance(code * steering[:, : dmrs.num_pilots], power)

    # One user at a time: its paths' spectra then stay in the cache.
    return jax.lax.map(sharp, (coarse, fine, jnp.asarray(code, fine.dtype), power))


def _with_noise(domain: WindowedDft, signal: Band, power: Scalar, noise_var: Scalar) -> Band:
    """``signal + noise_var Xi``, kept definite in spite of rounding."""
    eps = jnp.finfo(signal.dtype).eps
    loading = jnp.maximum(noise_var, rounding_floor(power + eps, domain.circle.size))
    total = signal + loading * domain.white_covariance()
    # A steep window takes Xi's least eigenvalue below the rounding of the larger entries.
    return total * (1 + rounding.DIAGONAL(total) * banded.diagonal_mask(total))


def _mean_square_errors(
    domain: WindowedDft, seats: Float[Array, "block seat row 3*row"], total: Band, factor: Factor
) -> Float[Array, " seat"]:
    """Stage one's error on a pilot, ``tr(Lambda^-1 F R S^-1 (S - R) F^H Lambda^-1) / N``.

    Bins that lie a block apart hardly interact, so one probe measures a row of every block at
    once. Signs that follow no period keep what interaction there is from adding up. With a single
    block the trace is exact.
    """
    used = domain.circle.used
    row = np.arange(used.size).reshape(used.shape)
    sign = np.where(row**2 * np.sqrt(2) % 1 < 0.5, 1, -1) * used
    comb = jnp.asarray(sign[..., None] * np.eye(used.shape[1]), total.dtype)
    probes = domain.analyse_real(domain.synthesise(comb + 0j) / domain.window)
    received = banded.multiply(total, probes)

    def error(own: Band) -> Scalar:
        wanted = banded.multiply(own, probes)
        return jnp.sum(wanted * banded.solve(factor, received - wanted))

    return jnp.maximum(jax.vmap(error, 1)(seats), 0) / domain.circle.size


def _antenna_filter(
    link: Link, domain: WindowedDft, scsi: Scsi, noise_var: Scalar
) -> Complex[Array, "antenna antenna"]:
    """Stage two's response to each antenna; one product then filters every pilot."""
    paths, array = moving_directions(scsi), link.array
    row, column = np.indices((array.rows, array.columns)).reshape(2, -1)
    up, across = (jnp.asarray(n - n.mean(), paths.power.dtype) for n in (row, column))
    steering = phasor(
        (jnp.outer(paths.cos_vertical, up) + jnp.outer(paths.cos_horizontal, across)) / 2
    )
    known = domain.path_covariance(steering, paths.power)
    own = known + scsi.diffuse_power * domain.white_covariance()
    factor = banded.cholesky(domain.circle, _with_noise(domain, own, scsi.total_power, noise_var))
    impulses = split(domain.analyse(jnp.eye(array.size, dtype=steering.dtype)))
    return domain.synthesise(join(banded.multiply(own, banded.solve(factor, impulses))))
