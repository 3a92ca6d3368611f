"""The SCSI-assisted windowed Bayesian channel estimator, in band matrices throughout.

Numbers in brackets are those of the paper's equations.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float

from jaxcsi._tracing import settings
from jaxcsi.dmrs.despread import despread_time, remove_code
from jaxcsi.estimators.base import Channels, DatabaseUse, Received, Scalar
from jaxcsi.estimators.paper.interpolation import Interpolator, check_interpolation, interpolator
from jaxcsi.estimators.paper.windows import (
    check_heights,
    check_window_settings,
    named_window,
    tabulated_window,
)
from jaxcsi.estimators.prior import (
    at_unit_power,
    confirmed,
    first_arrival_s,
    moving_correlation,
    moving_directions,
    place_diffuse_power,
    sum_over_covers,
    with_code,
)
from jaxcsi.linalg import banded
from jaxcsi.linalg.banded import Band, Factor
from jaxcsi.linalg.phasor import phasor
from jaxcsi.linalg.windowed_dft import WindowedDft, mix_columns
from jaxcsi.link import Link
from jaxcsi.programs.batching import map_items
from jaxcsi.scsi.records import Scsi

# The paths of a user that get a core in the delay domain. Each costs an FFT.
MAX_CORES = 32


class CoverBands(NamedTuple):
    """Both stages for the users of a cover.

    Attributes:
        r_tau: ``R^tau`` for each code.
        gamma: Algorithm 1's ``Gamma = (sum_k R^tau_k + noise Xi_f)^-1``, as a band factor.
        w_s: The transpose of each code's antenna filter.
    """

    r_tau: Float[Array, "*cover code block row 3*row"]
    gamma: Factor
    w_s: Complex[Array, "*cover code antenna antenna"]


class BandFilters(NamedTuple):
    """What :class:`SaWbce` keeps between slots."""

    covers: CoverBands
    interpolate: Interpolator


@settings
class SaWbce:
    """SA-BCE in the delay and beam domains, where windows make its covariances narrow bands.

    With ``R^`` for the band of ``F^H Lambda R Lambda F`` and ``Xi = F^H Lambda^2 F``, (16) is::

        H_hat_u     = C_u^H Lambda_f^-1 F R^_u (sum_k R^_k + sigma^2 / T_p Xi_f)^-1 F^H Lambda_f Y
        H_tilde_u^T = Lambda_s^-1 F R^_u (R^_u + e_u Xi_s)^-1 F^H Lambda_s H_hat_u^T

    The model is that of :class:`SaBce`, which this equals once the bands hold the whole matrices.
    Bands are circular, and are cut so that they stay semidefinite; ``docs/sa-wbce.md`` says how.

    Args:
        window: ``"kaiser"``, ``"hamming"`` or ``"rectangular"``; on the pilots and along the
            array's longer side.
        kaiser_beta: Shape of the Kaiser window, from 0 (rectangular) to 9.
        delay_band: ``B_tau``, the diagonals kept on each side in the delay domain.
        beam_band: ``B_a``, the same in the beam domain.
        delay_window: Replaces ``window`` on the pilots: positive heights, evenly spaced from the
            window's middle to its edge, such as :func:`learn_window` finds.
        beam_window: The same for the array.
        interpolation: ``"linear"``, as in the paper, or ``"wiener"``.
    """

    database: ClassVar[DatabaseUse] = "required"

    window: str = "kaiser"
    kaiser_beta: float = 3.95
    delay_band: int = 15
    beam_band: int = 20
    delay_window: tuple[float, ...] | Float[Array, " knot"] | None = None
    beam_window: tuple[float, ...] | Float[Array, " knot"] | None = None
    interpolation: str = "linear"

    def __post_init__(self) -> None:
        check_window_settings(
            self.window, self.kaiser_beta, delay_band=self.delay_band, beam_band=self.beam_band
        )
        check_heights("delay_window", self.delay_window)
        check_heights("beam_window", self.beam_window)
        check_interpolation(self.interpolation)

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> BandFilters:
        """Build and factor the bands: ``O(N (L + B log N + B^2))`` for a user with L paths."""
        scsi, noise_var = at_unit_power(confirmed(scsi), noise_var)
        delays, beams = self._domains(link, noise_var.dtype)
        covers, noise_var = link.dmrs.covers, noise_var / link.dmrs.num_symbols

        def first_stage(r_tau: Array, r_sum: Band, power: Scalar) -> tuple[Factor, Array]:
            r_yy = delays.with_noise(r_sum, power, noise_var)
            gamma = banded.cholesky(delays.circle, r_yy)  # (16)
            return gamma, delays.mean_square_errors(r_tau, r_yy, gamma)

        r_tau = _delay_covariances(link, delays, scsi)  # (17), (18)
        sums = (sum_over_covers(link, x) for x in (r_tau, scsi.total_power))
        gamma, error = jax.vmap(first_stage)(r_tau[covers.members], *sums)
        error = error[covers.of_user, covers.code_index]
        w_s = jax.vmap(partial(_antenna_filter, link, beams))(scsi, error)  # (16)

        return BandFilters(
            CoverBands(r_tau[covers.members], gamma, w_s[covers.members]),
            interpolator(self.interpolation, link, scsi, first_arrival_s(scsi), error),
        )

    def apply(self, link: Link, state: BandFilters, y: Received) -> Channels:
        """Filter one slot: an FFT and a band solve for each cover, a band product for each user."""
        dmrs, covers = link.dmrs, link.dmrs.covers
        delays, _ = self._domains(link, y.real.dtype)

        def of_cover(cover: tuple[CoverBands, Array]) -> Complex[Array, "code antenna pilot"]:
            (r_tau, gamma, w_s), y_ls = cover
            solved = banded.solve(gamma, delays.analyse(y_ls.T))  # Gamma F^H Lambda_f Y^LS
            h_hat = jax.vmap(banded.multiply, (0, None))(r_tau, solved)  # (16), first line
            h_tilde = jax.vmap(mix_columns)(h_hat, w_s)  # (16), second line
            # The stages act on different axes, so Lambda_f^-1 F can wait until both are done.
            return jax.vmap(delays.synthesise)(h_tilde)

        y_ls = despread_time(dmrs, y).reshape(-1, dmrs.num_pilots, link.array.size)  # (6), (7)
        coded = map_items(of_cover, (state.covers, y_ls))[covers.of_user, covers.code_index]
        return state.interpolate(link, remove_code(dmrs, coded.mT))

    def windows(
        self, num_pilots: int, num_elements: int, dtype: DTypeLike = float
    ) -> tuple[Float[Array, " num_pilots"], Float[Array, " num_elements"]]:
        """The windows in use.

        Args:
            num_pilots: The samples of the first.
            num_elements: The samples of the second, along the array's longer side.
            dtype: Their precision.

        Returns:
            The diagonals of ``Lambda_f`` and, along that side, of ``Lambda_s``.
        """

        def window(heights: tuple[float, ...] | Array | None, size: int) -> Float[Array, " size"]:
            if heights is None:
                return named_window(self.window, self.kaiser_beta, size, dtype)
            return tabulated_window(heights, size, dtype)

        return window(self.delay_window, num_pilots), window(self.beam_window, num_elements)

    def _domains(self, link: Link, dtype: DTypeLike) -> tuple[WindowedDft, WindowedDft]:
        """``F^H Lambda_f`` and ``F^H Lambda_s``, with the bins of one path next to each other."""
        size, shape = link.dmrs.num_pilots, (link.array.rows, link.array.columns)
        on_pilots, on_side = self.windows(size, max(shape), dtype)
        # Type 2 pilots come in pairs, which puts a path at bins i and i + N / 2 at once.
        delay_bins = np.arange(size).reshape(link.dmrs.dmrs_type, -1).T.ravel()
        # Beams run fastest along the array's shorter side, and the window along its longer one.
        beam_bins = np.arange(link.array.size).reshape(shape)
        if shape[0] <= shape[1]:
            beam_bins, on_array = beam_bins.T, jnp.tile(on_side, shape[0])
        else:
            on_array = jnp.repeat(on_side, shape[1])
        return (
            WindowedDft((size,), delay_bins, self.delay_band, on_pilots),
            WindowedDft(shape, beam_bins.ravel(), self.beam_band, on_array),
        )


def _delay_covariances(
    link: Link, delays: WindowedDft, scsi: Scsi
) -> Float[Array, "user block row 3*row"]:
    """``R^tau`` of (17) and (18): the sharpest strong paths with a core each, all else tapered."""
    dmrs, spacing_hz = link.dmrs, link.subcarrier_spacing_hz
    centred = dmrs.pilot_offsets - dmrs.pilot_offsets.mean()
    codes = np.exp(2j * np.pi * np.outer(dmrs.cyclic_shift, centred) / dmrs.code_period)

    def cores_and_rest(user: tuple[Scsi, Array]) -> tuple[Band | float, Complex[Array, " lag"]]:
        scsi, code = user
        near, anywhere = place_diffuse_power(scsi)
        power, origin_s = scsi.paths.power + near, first_arrival_s(scsi)
        if delays.circle.is_full:
            return 0.0, moving_correlation(link, scsi, power, anywhere, origin_s)
        # A path is sharp as far as it stays coherent from one end of the allocation to the other.
        turn = 2 * np.pi * spacing_hz * dmrs.num_subcarriers * scsi.delay_jitter_s
        sharp, chosen = jax.lax.top_k(power / (1 + turn**2 / 2), min(MAX_CORES, len(power)))
        # Two halves, one RMS jitter to each side, have the moving path's mean and variance.
        sides = jnp.asarray([[-1], [1]], power.dtype)
        delay_s = (scsi.paths.delay_s + sides * scsi.delay_jitter_s)[:, chosen].reshape(-1, 1)
        b = code * phasor(-delay_s * jnp.asarray(spacing_hz * centred, power.dtype))
        cores = delays.path_covariance(b, jnp.tile(sharp / 2, 2))
        rest = power.at[chosen].add(-sharp)
        return cores, moving_correlation(link, scsi, rest, anywhere, origin_s)

    dtype = jnp.result_type(scsi.paths.power, 1j)
    cores, rest = map_items(cores_and_rest, (scsi, jnp.asarray(codes, dtype)))
    tapered = delays.smooth_covariances(with_code(link, rest), dmrs.pilot_offsets)
    return tapered if delays.circle.is_full else tapered + cores


def _antenna_filter(
    link: Link, beams: WindowedDft, scsi: Scsi, error: Scalar
) -> Complex[Array, "antenna antenna"]:
    """The second line of (16), applied to each antenna's impulse; one product then filters all."""
    paths, array = moving_directions(scsi), link.array
    row, column = np.indices((array.rows, array.columns)).reshape(2, -1)
    up, across = (jnp.asarray((n - n.mean()) / 2, paths.power.dtype) for n in (row, column))
    a = phasor(jnp.outer(paths.cos_vertical, up) + jnp.outer(paths.cos_horizontal, across))
    r_a = (
        beams.path_covariance(a, paths.power) + scsi.diffuse_power * beams.white_covariance
    )  # (17)
    factor = banded.cholesky(beams.circle, beams.with_noise(r_a, scsi.total_power, error))
    omega = banded.solve(factor, beams.analyse(jnp.eye(array.size, dtype=a.dtype)))  # Algorithm 1
    return beams.synthesise(banded.multiply(r_a, omega))
