"""Channels at known positions, from a file or a user's arrays, for ``evaluate`` to run on."""

import dataclasses

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcsi.errors import InputError
from jaxcsi.paths import Paths, PlanarArray


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ChannelSet:
    """Uplink channels as taps (``gain`` and ``delay_s``) or as frequency responses (``h``).

    Values are as their source gave them: amplitudes may be raw and delays absolute. A padded
    tap has zero gain and zero delay, and a blocked position has only such taps.

    Attributes:
        position_m: Where each channel was taken, (position, 2 or 3).
        gain: Complex tap gains (position, tap, row, column); rows run up and columns along +y.
        delay_s: Tap delays (position, tap, 1, 1), or as ``gain`` if they differ by antenna.
        h: Responses (position, subcarrier, row, column) on adjacent subcarriers, in place of taps.
        subcarrier_spacing_hz: The spacing of ``h``.
        true_paths: The plane waves (position, path) behind the taps, for the ``ideal`` source.
        source: The format that was read.
        notes: What was assumed, changed or left out on the way, a sentence each.
    """

    position_m: Float[np.ndarray, "position xyz"]
    gain: Complex[np.ndarray, "position tap row column"] | None = None
    delay_s: Float[np.ndarray, "position tap #row #column"] | None = None
    h: Complex[np.ndarray, "position subcarrier row column"] | None = None
    subcarrier_spacing_hz: float | None = None
    true_paths: Paths | None = None
    source: str = "arrays"
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        given = {n for n in ("gain", "delay_s", "h") if getattr(self, n) is not None}
        if given not in ({"gain", "delay_s"}, {"h"}):
            raise InputError("channels are either gain with delay_s, or h; give one of the two.")
        if self.h is not None and self.subcarrier_spacing_hz is None:
            raise InputError("h comes without subcarrier_spacing_hz; give it.")
        name, axis = ("gain", "tap") if self.h is None else ("h", "subcarrier")
        shape = np.shape(getattr(self, name))
        if len(shape) != 4:
            raise InputError(f"{name} is {shape}; it must be (position, {axis}, row, column).")
        allowed: dict[str, list[tuple[int, ...]]] = {"position_m": [(shape[0], 2), (shape[0], 3)]}
        if self.h is None:
            allowed["delay_s"] = [shape, (*shape[:2], 1, 1)]
        for field, shapes in allowed.items():
            if (found := np.shape(getattr(self, field))) not in shapes:
                raise InputError(
                    f"{field} is {found}, but {name} is {shape}; it must be {shapes[0]} or "
                    f"{shapes[1]}."
                )

    @property
    def array(self) -> PlanarArray:
        """The base station's array."""
        values = self.gain if self.h is None else self.h
        assert values is not None
        return PlanarArray(*values.shape[2:])

    def response(
        self, index: Int[np.ndarray, " chosen"], num_subcarriers: int, spacing_hz: float
    ) -> Complex[np.ndarray, "chosen subcarrier row column"]:
        """``H[k] = sum_l gain_l exp(-j 2 pi k spacing delay_l)`` at the chosen positions."""
        if self.h is not None:
            if num_subcarriers > self.h.shape[1]:
                raise InputError(
                    f"h has {self.h.shape[1]} subcarriers, but {num_subcarriers} are needed; "
                    "use fewer."
                )
            return self.h[index, :num_subcarriers].astype(np.complex64)
        assert self.gain is not None and self.delay_s is not None
        h = np.empty((len(index), num_subcarriers, *self.gain.shape[2:]), np.complex64)
        step = max(1, round(num_subcarriers**0.5))
        for out, position in zip(h, index, strict=True):
            # Subcarrier k = coarse + fine, which turns the sum over taps into small products.
            turn = -2j * np.pi * spacing_hz * np.moveaxis(self.delay_s[position], 0, -1)
            coarse = np.exp(turn[..., None, :] * np.arange(0, num_subcarriers, step)[:, None])
            fine = np.exp(turn[..., None] * np.arange(step))
            blocks = (coarse * np.moveaxis(self.gain[position], 0, -1)[..., None, :]) @ fine
            out[:] = np.moveaxis(blocks.reshape(*out.shape[1:], -1), -1, 0)[:num_subcarriers]
        return h
