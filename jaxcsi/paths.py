"""Propagation paths, their steering vectors and the correlations they imply.

The array is planar. Rows run up (+z) and columns along +y, and a direction is the pair of cosines
that the way towards the source makes with those two axes. With another spacing than half a
wavelength, a "cosine" is the phase step between elements over pi, so nothing else need know it.
"""

import dataclasses
import re
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi._tracing import check_range, full_precision
from jaxcsi.errors import InputError
from jaxcsi.linalg.phasor import vandermonde
from jaxcsi.linalg.real_form import complex_matmul

# Beyond any array that is built; a larger number is a mistake that would exhaust the memory.
MAX_ANTENNAS = 4096
HALF_WAVELENGTH = "0.5x0.5"
# In wavelengths. A number outside these was surely given in another unit.
_MIN_SPACING, _MAX_SPACING = 0.1, 10.0

Cosines = TypeVar("Cosines", Array, np.ndarray)


@dataclasses.dataclass(frozen=True)
class PlanarArray:
    """The base station's array: ``M_v`` rows by ``M_h`` columns.

    Rows run up (+z) and columns along +y, so the array faces +x. Antennas are numbered row by row.

    Attributes:
        rows: Antennas above one another.
        columns: Antennas side by side.

    Example:
        >>> PlanarArray(rows=4, columns=16).size
        64
    """

    rows: int = 4
    columns: int = 16

    def __post_init__(self) -> None:
        check_range("array rows", self.rows, 1)
        check_range("array columns", self.columns, 1)

    @property
    def size(self) -> int:
        """The number of antennas, ``M``."""
        return self.rows * self.columns

    def __str__(self) -> str:
        return f"{self.rows}x{self.columns}"


def parse_array(text: object) -> PlanarArray:
    """An array from text such as ``"4x16"``."""
    match = re.fullmatch(r"\s*(\d{1,9})\s*[xX*\u00d7]\s*(\d{1,9})\s*", str(text))
    if not match:
        raise InputError(f'array is {text!r}; write rows x columns as text, such as "4x16".')
    array = PlanarArray(int(match[1]), int(match[2]))
    if array.size > MAX_ANTENNAS:
        raise InputError(f"array is {array}; the limit is {MAX_ANTENNAS} antennas.")
    return array


class ElementSpacing(NamedTuple):
    """The distances between an array's rows and between its columns, in wavelengths."""

    vertical: float
    horizontal: float

    def as_seen(self, cos_vertical: Cosines, cos_horizontal: Cosines) -> tuple[Cosines, Cosines]:
        """The cosines, from -1 to 1, that give the same phase steps at half a wavelength."""

        def seen(cosine: Cosines, spacing: float) -> Cosines:
            return cosine if spacing == 0.5 else (2 * spacing * cosine + 1) % 2 - 1

        return seen(cos_vertical, self.vertical), seen(cos_horizontal, self.horizontal)

    def __str__(self) -> str:
        return f"{self.vertical:g}x{self.horizontal:g}"


def parse_spacing(text: object) -> ElementSpacing:
    """A spacing from text such as ``"0.8x0.5"``."""
    number = r"\s*(\d+\.?\d*|\.\d+)\s*"
    match = re.fullmatch(rf"{number}[xX*\u00d7]{number}", str(text))
    if not match or not all(_MIN_SPACING <= float(x) <= _MAX_SPACING for x in match.groups()):
        raise InputError(
            f"element_spacing is {text!r}; write vertical x horizontal as text, such as "
            f'"0.8x0.5", each from {_MIN_SPACING:g} to {_MAX_SPACING:g} wavelengths.'
        )
    return ElementSpacing(float(match[1]), float(match[2]))


class Paths(NamedTuple):
    """Uncorrelated paths: ``H = sum_l alpha_l b(tau_l) a_l^T``, with ``E|alpha_l|^2 = rho_l``.

    Attributes:
        delay_s: ``tau``, which turns subcarrier ``n`` by ``exp(-j 2 pi n spacing tau)``.
        cos_vertical: Cosine between +z and the way towards the source. It turns row ``m`` by
            ``exp(j pi m cos_vertical)``.
        cos_horizontal: The same for +y and the columns.
        power: ``rho``, on one resource element of one antenna. Zero marks padding.
    """

    delay_s: Float[Array, "*batch path"]
    cos_vertical: Float[Array, "*batch path"]
    cos_horizontal: Float[Array, "*batch path"]
    power: Float[Array, "*batch path"]


def delay_steering(
    delay_s: Float[Array, " path"], num_subcarriers: int, spacing_hz: ArrayLike
) -> Complex[Array, "subcarrier path"]:
    """The paper's ``b(tau)``: ``exp(-j 2 pi n spacing tau)`` on subcarrier ``n``."""
    return vandermonde(-delay_s * spacing_hz, num_subcarriers)


def line_steering(cosine: Float[Array, " path"], size: int) -> Complex[Array, "element path"]:
    """The paper's ``a_v`` or ``a_h``: ``exp(j pi n cosine)`` on element ``n`` of one axis."""
    return vandermonde(cosine / 2, size)


def array_steering(paths: Paths, array: PlanarArray) -> Complex[Array, "antenna path"]:
    """The paper's ``a = a_v kron a_h``; antennas are in row-major order."""
    vertical = line_steering(paths.cos_vertical, array.rows)
    horizontal = line_steering(paths.cos_horizontal, array.columns)
    return (vertical[:, None] * horizontal).reshape(array.size, -1)


@full_precision
def frequency_correlation(
    paths: Paths, num_lags: int, spacing_hz: ArrayLike
) -> Complex[Array, " lag"]:
    """First column of the Toeplitz ``R^f = sum_l rho_l b(tau_l) b(tau_l)^H``."""
    return delay_steering(paths.delay_s, num_lags, spacing_hz) @ paths.power


def antenna_covariance(paths: Paths, array: PlanarArray) -> Complex[Array, "antenna antenna"]:
    """``R^s = sum_l rho_l a_l a_l^H``."""
    steering = array_steering(paths, array)
    return complex_matmul(steering * paths.power, steering.conj().T)
