"""QuaDRiGa's ``mat_save`` files and quadriga-lib's HDF5 files."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays
from jaxcsi.io.elements import Layout, grid_from_order
from jaxcsi.io.limits import MAX_ARRAY_BYTES, check_limit

_MAT_NAME = re.compile(r"(channel_\d+_)Coeffs")
# A channel of one snapshot has no group for it.
_HDF5_NAME = re.compile(r"(channel_(\d{1,9})/(?:Snap_(\d{1,9})/)?)coeff")


class _Snapshot(NamedTuple):
    coeff: Complex[np.ndarray, "rx tx path"]
    delay_s: Float[np.ndarray, "#rx #tx path"]
    rx_position_m: Float[np.ndarray, " 3"]
    tx_position_m: Float[np.ndarray, " 3"]

    def swapped(self) -> "_Snapshot":
        """The same link with its ends exchanged."""
        coeff, delay_s = self.coeff.swapaxes(0, 1), self.delay_s.swapaxes(0, 1)
        return _Snapshot(coeff, delay_s, self.tx_position_m, self.rx_position_m)


def recognises(arrays: Arrays) -> bool:
    """Whether there is a channel object with coefficients."""
    return any(_MAT_NAME.fullmatch(name) or _HDF5_NAME.fullmatch(name) for name in arrays.names)


def read(arrays: Arrays, layout: Layout) -> ChannelSet:
    """Every snapshot of every channel object, as one position each."""
    from_matlab = any(map(_MAT_NAME.fullmatch, arrays.names))
    snapshots = list(_mat_snapshots(arrays) if from_matlab else _hdf5_snapshots(arrays))
    if not snapshots or not all(s.coeff.shape[0] and s.coeff.shape[1] for s in snapshots):
        raise InputError(f"{arrays.label}: a channel has no coefficients; generate them first.")
    notes = []
    num_rx, num_tx = snapshots[0].coeff.shape[:2]
    size = layout.array.size if layout.array else None
    if size != num_tx and (size == num_rx or num_rx > num_tx):
        snapshots = [snapshot.swapped() for snapshot in snapshots]
        notes.append("The base station is the receiver.")
    station_m = snapshots[0].tx_position_m
    kept = [s for s in snapshots if np.array_equal(s.tx_position_m, station_m)]
    if len(kept) < len(snapshots):
        others = len(snapshots) - len(kept)
        notes.append(f"Only the first base station is used; {others} other links are left out.")
    if any(len(snapshot.coeff) > 1 for snapshot in kept):
        notes.append("Only each user's first antenna is used.")

    num_antennas = kept[0].coeff.shape[1]
    if any(snapshot.coeff.shape[1] != num_antennas for snapshot in kept):
        raise InputError(f"{arrays.label}: the channels differ in their arrays; save one site's.")
    shape = (len(kept), max(1, *(s.coeff.shape[2] for s in kept)), num_antennas)
    check_limit(arrays.label, 8 * shape[0] * shape[1] * shape[2], MAX_ARRAY_BYTES, "bytes of taps")
    per_antenna = any(snapshot.delay_s.shape[1] > 1 for snapshot in kept)
    gain = np.zeros(shape, np.complex64)
    delay_s = np.zeros((*shape[:2], num_antennas if per_antenna else 1))
    for n, snapshot in enumerate(kept):
        num_paths = snapshot.coeff.shape[2]
        gain[n, :num_paths], delay_s[n, :num_paths] = snapshot.coeff[0].T, snapshot.delay_s[0].T

    grid, note = grid_from_order(arrays.label, gain, layout, usual="row")
    return ChannelSet(
        position_m=np.array([snapshot.rx_position_m for snapshot in kept]),
        gain=gain[..., grid],
        delay_s=delay_s[..., grid] if per_antenna else delay_s[..., None],
        source="QuaDRiGa" if from_matlab else "quadriga-lib",
        notes=(*notes, note),
    )


def _mat_snapshots(arrays: Arrays) -> Iterator[_Snapshot]:
    axes = ("rx", "tx", "path", "snapshot")
    for prefix in sorted(match[1] for match in map(_MAT_NAME.fullmatch, arrays.names) if match):
        coeff = arrays.variable(prefix + "Coeffs", axes).read(np.complex64)
        delays = arrays.variable(prefix + "Delays", axes)
        delay_s = delays.read(np.float64)
        if delays.shape == (*coeff.shape[2:], 1, 1) != coeff.shape:
            delay_s = delay_s.transpose(2, 3, 0, 1)
        elif delays.shape != coeff.shape:
            raise InputError(_mismatch(delays.label, delays.shape, coeff.shape))
        count = coeff.shape[3]
        rx_m, tx_m = (_track(arrays, f"{prefix}{end}_position", count, 0) for end in ("rx", "tx"))
        for n in range(count):
            yield _Snapshot(coeff[..., n], delay_s[..., n], rx_m[n], tx_m[n])


def _hdf5_snapshots(arrays: Arrays) -> Iterator[_Snapshot]:
    snapshots: dict[int, dict[int, str]] = {}
    for match in filter(None, map(_HDF5_NAME.fullmatch, arrays.names)):
        snapshots.setdefault(int(match[2]), {})[int(match[3] or 0)] = match[1]
    for channel, groups in sorted(snapshots.items()):
        prefix, count = f"channel_{channel}/", max(groups) + 1
        rx_m, tx_m = (_track(arrays, f"{prefix}{end}_position", count, -1) for end in ("rx", "tx"))
        for n, group in sorted(groups.items()):
            coeff, delays = (
                arrays.variable(group + name, ("path", "tx", "rx")) for name in ("coeff", "delay")
            )
            if delays.shape not in (coeff.shape, (coeff.shape[0], 1, 1)):
                raise InputError(_mismatch(delays.label, delays.shape, coeff.shape))
            yield _Snapshot(coeff.read(np.complex64).T, delays.read(np.float64).T, rx_m[n], tx_m[n])


def _track(arrays: Arrays, name: str, count: int, xyz_axis: int) -> Float[np.ndarray, "snapshot 3"]:
    variable = arrays.variable(name)
    values = variable.read(np.float64)
    if values.size != 3 and (values.size != 3 * count or values.shape[xyz_axis] != 3):
        raise InputError(
            f"{variable.label} has the shape {values.shape}; it needs x, y and z for each of "
            f"{count} snapshots."
        )
    return np.broadcast_to(np.moveaxis(values, xyz_axis, -1).reshape(-1, 3), (count, 3))


def _mismatch(label: str, delays: tuple[int, ...], coeff: tuple[int, ...]) -> str:
    return f"{label} has the shape {delays}, but the coefficients have {coeff}; save them again."
