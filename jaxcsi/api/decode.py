"""Decoding the users' data in one received slot."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, Bool, Complex, Float, UInt8

from jaxcsi._versions import stamp
from jaxcsi.api._opened_slot import Estimation, open_slot
from jaxcsi.api._options import single_method
from jaxcsi.data.plausibility.data_symbols import data_doubt
from jaxcsi.data.site import SiteDatabase
from jaxcsi.data.slot import CheckedSlot
from jaxcsi.dmrs.layout import PERIODS_PER_SYMBOL
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.estimators.base import Estimator
from jaxcsi.io.arrays import FileName, FileOrArrays
from jaxcsi.io.fields import relative_noise_var
from jaxcsi.io.reading import Reading, ReadingOptions
from jaxcsi.io.write import check_output, write_arrays
from jaxcsi.receiver.detection import DataReceiver
from jaxcsi.receiver.frequency_offset import Offsets
from jaxcsi.receiver.reception import Detected, Detector, Reception
from jaxcsi.run.compiled import compiled
from jaxcsi.run.threads import managed_threads

Bits = UInt8[np.ndarray, "user bit"] | list[UInt8[np.ndarray, " bit"]]
# The strongest arrival is placed to a sixteenth of the band's resolution.
_DELAY_OVERSAMPLING = 16


class Decoded(NamedTuple):
    """Each user's block, and what the receiver measured of it.

    Attributes:
        bits: Padded with zeros to the longest block.
        snr_db: The estimate's mean power on one element and antenna, over the noise variance.
        timing_ns: When its strongest path arrives.
    """

    port: np.ndarray
    bits: UInt8[np.ndarray, "user bit"]
    block_bits: np.ndarray
    crc_ok: Bool[np.ndarray, " user"]
    snr_db: Float[np.ndarray, " user"]
    timing_ns: Float[np.ndarray, " user"]
    frequency_offset_hz: Float[np.ndarray, " user"]

    def lines(self) -> list[str]:
        """A line for each user, without its payload."""
        return [
            f"port {port}: CRC {'ok' if crc_ok else 'failed'}, {size} bits, SNR {snr_db:z.1f} dB, "
            f"timing {timing_ns:+z.0f} ns, frequency offset {offset_hz:+z.0f} Hz"
            for port, _, size, crc_ok, snr_db, timing_ns, offset_hz in zip(*self, strict=True)
        ]


def decode(
    slot: FileOrArrays,
    database: SiteDatabase | FileName | None = None,
    *,
    estimator: str | Estimator = "sa-adaptive",
    detector: str | Detector = "sic",
    options: Mapping[str, Any] | None = None,
    out: FileName | None = None,
    fields: Mapping[str, ArrayLike] | None = None,
    align_timing: bool = True,
    measure_noise: bool = False,
    check: bool = True,
    **reading: Unpack[ReadingOptions],
) -> tuple[Bits, Bool[np.ndarray, " user"]]:
    """Decode each user's transport block from one received slot, with the receiver of the studies.

    Each user's frequency offset is measured and followed. A failed CRC is no error.

    Args:
        slot: As for :func:`estimate`, with ``dmrs_symbols`` and with all 14 symbols, or all
            allocated ones, in ``y``. It also needs ``mcs`` and ``n_rnti``, each one for all users
            or one for each, and may set ``mcs_table``, ``data_n_id``, ``start_symbol`` and
            ``allocated_symbols``.
        database, estimator, options, fields, align_timing, measure_noise, check: As for
            :func:`estimate`.
        detector: ``"mmse"``, ``"irc"``, ``"sic"``, or a :class:`Detector`.
        out: A ``.npz``, ``.mat`` or ``.nc`` file for the bits and for what was measured.
        **reading: How ``y`` is saved, as for :func:`estimate`.

    Returns:
        ``(bits, crc_ok)``, with users in the order of ``port``. ``bits`` is an array (user, bit)
        of zeros and ones or, if the blocks differ in size, a list with an array for each user.

    Example:
        >>> import jaxcsi
        >>> dmrs = jaxcsi.Dmrs(ports=(0,), num_prb=8, num_symbols=1)
        >>> pusch = jaxcsi.SharedChannel(jaxcsi.SlotLayout(dmrs), mcs=0, n_rnti=17)
        >>> sent = pusch.send(jax.random.key(0))
        >>> pilots = jaxcsi.transmit(dmrs, np.ones((1, 96, 1, 1), np.complex64))
        >>> y = np.insert(sent.x[:, 0, :, None, None], 2, pilots[0], axis=0)
        >>> slot = {"y": y, "port": [0], "dmrs_symbols": [2], "subcarrier_spacing": 30e3}
        >>> fields = {"mcs": 0, "n_rnti": 17}
        >>> bits, crc_ok = decode(slot, estimator="trivial", detector="mmse", fields=fields)
        >>> bool((bits == sent.payload).all()), crc_ok.tolist()
        (True, [True])
    """
    how = Estimation(estimator, options, fields, align_timing, measure_noise, check)
    found = decode_slot(slot, database, how, detector, out, Reading.parse(reading))
    if len(set(found.block_bits)) == 1:
        return found.bits, found.crc_ok
    return [bits[:n] for bits, n in zip(found.bits, found.block_bits, strict=True)], found.crc_ok


@managed_threads()
def decode_slot(
    slot: FileOrArrays,
    database: SiteDatabase | FileName | None,
    how: Estimation,
    detector: str | Detector,
    out: FileName | None,
    reading: Reading,
) -> Decoded:
    """What :func:`decode` finds."""
    method, description = single_method("detector", detector, None)
    if method.trains:
        raise InputError(
            f"{method.label} must be trained first; give one whose is_trained is true."
        )
    if out is not None:
        check_output(out, inputs=[slot, database, reading.positions])
    opened = open_slot(slot, database, how, reading, detector=method)
    received, data = opened.slot, opened.slot.data
    assert data is not None
    h = opened.estimate(removes_offsets=True)
    # As in a study, the second polarisation's antennas follow the first's.
    h = np.moveaxis(h, 1, 3).reshape(len(h), *h.shape[2:4], -1) / float(received.power**0.5)
    layout, on_pilots = data.pusch.layout, relative_noise_var(received.noise_var, received.power)
    reception = Reception(
        link=dataclasses.replace(received.link, dmrs=layout.dmrs),
        pusch=data.pusch,
        y=received.whole_slot(),  # type: ignore[arg-type]
        h_hat=h,
        noise_var=float(on_pilots * layout.boost),  # type: ignore[arg-type]
        scsi=opened.detector_scsi,
        key=np.zeros(2, np.uint32),  # type: ignore[arg-type]
    )
    receiver = DataReceiver("linear", measures_offsets=True, detector=method)
    detected, offsets = jax.device_get(compiled(_receive, receiver)(reception, float(on_pilots)))
    if np.isnan(detected.llr).any():
        raise InputError(f"{received.label}: the detector {description} gave NaN; check its code.")
    power = np.mean(abs(h) ** 2, axis=(0, 2, 3), dtype=float) + np.finfo(float).tiny
    if how.check and not detected.crc_ok.all() and (doubt := data_doubt(reception, power.sum())):
        warnings.warn(f"{received.label}: {doubt}", InputWarning, stacklevel=2)
    found = Decoded(
        port=np.array(received.link.dmrs.ports),
        bits=detected.bits.astype(np.uint8),
        block_bits=np.array(data.pusch.block_sizes),
        crc_ok=np.array(detected.crc_ok),
        snr_db=10 * np.log10(power / reception.noise_var),
        timing_ns=1e9 * _strongest_delay_s(received, h),
        frequency_offset_hz=offsets * received.link.subcarrier_spacing_hz / PERIODS_PER_SYMBOL,
    )
    if out is not None:
        variables = {name: (("user", "bit")[: x.ndim], x) for name, x in found._asdict().items()}
        made_by = {"estimator": opened.description, "detector": description, **stamp("decode")}
        write_arrays(out, xr.Dataset(variables, attrs=made_by))
    return found


def _receive(
    receiver: DataReceiver, slot: Reception, pilot_noise_var: ArrayLike
) -> tuple[Detected, Offsets | None]:
    by_symbol, offsets = receiver.follow(slot, 0.0, pilot_noise_var)
    return receiver.detect(dataclasses.replace(slot, h_hat=by_symbol)), offsets


def _strongest_delay_s(
    slot: CheckedSlot, h: Complex[np.ndarray, "occasion user subcarrier antenna"]
) -> Float[np.ndarray, " user"]:
    """The peak of each user's delay profile, which comes from its correlation over frequency."""
    size = h.shape[2]
    coarse = np.sum(abs(np.fft.ifft(h, 2 * size, axis=2)) ** 2, axis=(0, 3))
    profile = np.fft.irfft(np.fft.rfft(coarse), _DELAY_OVERSAMPLING * size)
    return np.fft.fftfreq(profile.shape[1], slot.link.subcarrier_spacing_hz)[profile.argmax(1)]
