"""Channels from a file or a user's arrays, for ``evaluate`` to run on."""

import dataclasses

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcsi.errors import InputError
from jaxcsi.paths import HALF_WAVELENGTH, Paths, PlanarArray, parse_spacing


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ChannelSet:
    """Uplink channels as taps (``gain`` and ``delay_s``) or as frequency responses (``h``).

    Values are as their source gave them: amplitudes may be raw and delays absolute. A padded
    tap has zero gain and zero delay, and a blocked position has only such taps. On a
    cross-polarised array, ``gain`` or ``h`` has a last axis ``polarisation`` of length 2; both
    polarisations share ``delay_s`` and ``true_paths``.

    Attributes:
        position_m: Where each channel was taken, (position, 2 or 3), or None if that is unknown.
        gain: Complex tap gains (position, tap, row, column); rows run up and columns along +y.
        delay_s: Tap delays (position, tap, 1, 1), or (position, tap, row, column) if they differ
            by antenna.
        h: Responses (position, subcarrier, row, column) on adjacent subcarriers, in place of taps.
        subcarrier_spacing_hz: The spacing of ``h``.
        true_paths: The plane waves (position, path) behind the taps, for the ``ideal`` source.
        user_antennas: With 2, the entries ``2 n`` and ``2 n + 1`` of every array are the two
            antennas of one user, at the same position.
        source: The format that was read.
        notes: What was assumed, changed or left out on the way, a sentence each.
        element_spacing: In wavelengths, vertical by horizontal. Only plots of angles need it.

    Example:
        >>> h = np.ones((5, 48, 2, 4, 2), complex)
        >>> channels = ChannelSet(position_m=None, h=h, subcarrier_spacing_hz=30e3)
        >>> channels.num_channels, str(channels.array), channels.polarisations
        (5, '2x4', 2)
    """

    position_m: Float[np.ndarray, "position xyz"] | None
    gain: Complex[np.ndarray, "position tap row column *polarisation"] | None = None
    delay_s: Float[np.ndarray, "position tap #row #column"] | None = None
    h: Complex[np.ndarray, "position subcarrier row column *polarisation"] | None = None
    subcarrier_spacing_hz: float | None = None
    true_paths: Paths | None = None
    user_antennas: int = 1
    source: str = "arrays"
    notes: tuple[str, ...] = ()
    element_spacing: str = HALF_WAVELENGTH

    def __post_init__(self) -> None:
        object.__setattr__(self, "element_spacing", str(parse_spacing(self.element_spacing)))
        given = {n for n in ("gain", "delay_s", "h") if getattr(self, n) is not None}
        if given not in ({"gain", "delay_s"}, {"h"}):
            raise InputError("channels are either gain with delay_s, or h; give one of the two.")
        if self.h is not None and self.subcarrier_spacing_hz is None:
            raise InputError("h comes without subcarrier_spacing_hz; give it.")
        name, axis = ("gain", "tap") if self.h is None else ("h", "subcarrier")
        shape = np.shape(self.values)
        if len(shape) < 4 or shape[4:] not in ((), (2,)):
            raise InputError(
                f"{name} is {shape}; it must be (position, {axis}, row, column), with a last "
                "axis of 2 for two polarisations."
            )
        allowed: dict[str, list[tuple[int, ...]]] = {
            "position_m": [(shape[0], 2), (shape[0], 3)],
            "delay_s": [shape[:4], (*shape[:2], 1, 1)],
        }
        for field, shapes in allowed.items():
            value = getattr(self, field)
            if value is not None and np.shape(value) not in shapes:
                raise InputError(
                    f"{field} is {np.shape(value)}, but {name} is {shape}; it must be "
                    f"{shapes[0]} or {shapes[1]}."
                )
        self._check_user_antennas()

    def _check_user_antennas(self) -> None:
        if self.user_antennas not in (1, 2):
            raise InputError(f"user_antennas is {self.user_antennas}; it must be 1 or 2.")
        at = self.position_m
        if self.user_antennas == 2 and (
            self.num_channels % 2 or (at is not None and not np.array_equal(at[::2], at[1::2]))
        ):
            raise InputError(
                "user_antennas is 2, but the channels do not come in pairs at one position each; "
                "put each user's second antenna right after its first."
            )

    @property
    def values(self) -> Complex[np.ndarray, "position tap_or_subcarrier row column *polarisation"]:
        """``gain`` or ``h``, whichever there is."""
        values = self.gain if self.h is None else self.h
        assert values is not None
        return values

    @property
    def num_channels(self) -> int:
        """The length of the first axis, which is the positions times the antennas of a user."""
        return len(self.values)

    @property
    def array(self) -> PlanarArray:
        """The base station's array. With two polarisations, each place holds two elements."""
        return PlanarArray(*self.values.shape[2:4])

    @property
    def polarisations(self) -> int:
        """2 if the channels have the axis ``polarisation``, and else 1."""
        return 2 if self.values.ndim == 5 else 1

    def response(
        self, index: Int[np.ndarray, " chosen"], num_subcarriers: int, spacing_hz: float
    ) -> Complex[np.ndarray, "chosen subcarrier row column *polarisation"]:
        """``H[k] = sum_l gain_l exp(-j 2 pi k spacing delay_l)`` at some positions.

        Args:
            index: Which entries of the first axis.
            num_subcarriers: How many subcarriers, from ``k = 0``.
            spacing_hz: Their spacing. Stored responses keep their own.

        Returns:
            (chosen, subcarrier, row, column), and ``polarisation`` last if there are two.
        """
        if self.h is not None:
            if num_subcarriers > self.h.shape[1]:
                raise InputError(
                    f"h has {self.h.shape[1]} subcarriers, but {num_subcarriers} are needed; "
                    "use fewer."
                )
            return self.h[index, :num_subcarriers].astype(np.complex64)
        assert self.gain is not None and self.delay_s is not None
        delay_s = self.delay_s[..., None] if self.polarisations == 2 else self.delay_s
        h = np.empty((len(index), num_subcarriers, *self.gain.shape[2:]), np.complex64)
        step = max(1, round(num_subcarriers**0.5))
        for out, position in zip(h, index, strict=True):
            # Subcarrier k = coarse + fine, which turns the sum over taps into small products.
            turn = -2j * np.pi * spacing_hz * np.moveaxis(delay_s[position], 0, -1)
            coarse = np.exp(turn[..., None, :] * np.arange(0, num_subcarriers, step)[:, None])
            fine = np.exp(turn[..., None] * np.arange(step))
            blocks = (coarse * np.moveaxis(self.gain[position], 0, -1)[..., None, :]) @ fine
            out[:] = np.moveaxis(blocks.reshape(*out.shape[1:], -1), -1, 0)[:num_subcarriers]
        return h
