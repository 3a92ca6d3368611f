"""QuaDRiGa's ``mat_save`` files and quadriga-lib's HDF5 files."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays
from jaxcsi.io.elements import delays_on_grid, grid_from_order
from jaxcsi.io.limits import MAX_ARRAY_BYTES, check_limit
from jaxcsi.io.reading import Reading

OPTIONS = ("station", "carrier")
_MAX_DIMS = 4
_MAT_NAME = re.compile(r"(channel_\d{1,9}_)Coeffs")
# A channel of one snapshot has no group for it.
_HDF5_NAME = re.compile(r"(channel_(\d{1,9})/(?:Snap_(\d{1,9})/)?)coeff")


class _Snapshot(NamedTuple):
    coeff: Complex[np.ndarray, "rx tx path"]
    delay_s: Float[np.ndarray, "#rx #tx path"]
    rx_position_m: Float[np.ndarray, " 3"]
    tx_position_m: Float[np.ndarray, " 3"]
    channel: int
    carrier_hz: float

    def swapped(self) -> "_Snapshot":
        """The same link with its ends exchanged."""
        coeff, delay_s = self.coeff.swapaxes(0, 1), self.delay_s.swapaxes(0, 1)
        return _Snapshot(coeff, delay_s, self.tx_position_m, self.rx_position_m, *self[4:])


def recognises(arrays: Arrays) -> bool:
    """Whether there is a channel object with coefficients."""
    return any(_MAT_NAME.fullmatch(name) or _HDF5_NAME.fullmatch(name) for name in arrays.names)


def read(arrays: Arrays, reading: Reading) -> ChannelSet:
    """Every snapshot of every channel object, as one position each."""
    from_matlab = any(map(_MAT_NAME.fullmatch, arrays.names))
    snapshots = list(_mat_snapshots(arrays) if from_matlab else _hdf5_snapshots(arrays))
    if not snapshots or not all(s.coeff.shape[0] and s.coeff.shape[1] for s in snapshots):
        raise InputError(f"{arrays.label}: a channel has no coefficients; generate them first.")
    notes = []
    num_rx, num_tx = snapshots[0].coeff.shape[:2]
    size = reading.num_elements
    if size != num_tx and (size == num_rx or num_rx > num_tx):
        snapshots = [snapshot.swapped() for snapshot in snapshots]
        notes.append("The base station is the receiver.")
    kept, on_links = _one_cell(arrays, snapshots, reading)
    user_antennas, on_antennas = reading.keep_user_antennas(
        arrays.label, min(len(snapshot.coeff) for snapshot in kept)
    )

    num_antennas = kept[0].coeff.shape[1]
    if any(snapshot.coeff.shape[1] != num_antennas for snapshot in kept):
        raise InputError(f"{arrays.label}: the channels differ in their arrays; save one site's.")
    shape = (len(kept), user_antennas, max(1, *(s.coeff.shape[2] for s in kept)), num_antennas)
    check_limit(arrays.label, 8 * math.prod(shape), MAX_ARRAY_BYTES, "bytes of taps")
    per_antenna = any(snapshot.delay_s.shape[1] > 1 for snapshot in kept)
    gain = np.zeros(shape, np.complex64)
    delay_s = np.zeros((*shape[:3], num_antennas if per_antenna else 1))
    for n, snapshot in enumerate(kept):
        for padded, values in ((gain, snapshot.coeff), (delay_s, snapshot.delay_s)):
            padded[n, :, : values.shape[2]] = values[:user_antennas].swapaxes(1, 2)
    gain, delay_s = (values.reshape(-1, *values.shape[2:]) for values in (gain, delay_s))

    grid, note = grid_from_order(arrays.label, gain, reading, "row", "fastest")
    return ChannelSet(
        position_m=np.repeat([s.rx_position_m for s in kept], user_antennas, axis=0),
        gain=gain[..., grid],
        delay_s=delays_on_grid(delay_s, gain, grid),
        user_antennas=user_antennas,
        source="QuaDRiGa" if from_matlab else "quadriga-lib",
        notes=(*notes, *on_links, *on_antennas, note),
    )


def _one_cell(
    arrays: Arrays, snapshots: list[_Snapshot], reading: Reading
) -> tuple[list[_Snapshot], list[str]]:
    """The links of one carrier and one station. Each sector counts as a station."""
    carriers = list(dict.fromkeys(snapshot.carrier_hz for snapshot in snapshots))
    number, notes = reading.pick(arrays.label, "carrier", [f"{f / 1e9:g} GHz" for f in carriers])
    on_carrier = [snapshot for snapshot in snapshots if snapshot.carrier_hz == carriers[number]]
    sector = _sectors(arrays, snapshots)
    links: dict[tuple[bytes, int], list[_Snapshot]] = {}
    for snapshot in on_carrier:
        station = snapshot.tx_position_m.tobytes(), sector.get(snapshot.channel, 0)
        links.setdefault(station, []).append(snapshot)
    number, on_station = reading.pick(arrays.label, "station", range(len(links)))
    kept = list(links.values())[number]
    left_out = f"{len(on_carrier) - len(kept)} other links are left out."
    return kept, notes + [
        f"{note} Its sectors count as stations; {left_out}" for note in on_station
    ]


def _sectors(arrays: Arrays, snapshots: list[_Snapshot]) -> dict[int, int]:
    """Each object's index on those axes of the object array along which the users stay put."""
    start_m = {s.channel: s.rx_position_m for s in reversed(snapshots)}
    if "ChannelDims" not in arrays or math.prod(arrays.variable("ChannelDims").shape) > _MAX_DIMS:
        return {}
    dims = arrays.variable("ChannelDims").read(np.int64).ravel().tolist()
    if min(dims, default=0) < 1 or math.prod(dims) != len(start_m):
        return {}
    channels = sorted(start_m)
    at_m = np.reshape([start_m[n] for n in channels], (*dims[::-1], 3))  # MATLAB's order
    still = [n for n in range(len(dims)) if not np.diff(at_m, axis=n).any()]
    if len(still) == len(dims):  # draws at one spot, which nothing tells from sectors
        return {}
    index = np.indices(dims[::-1]).reshape(len(dims), -1)[still]
    sector = np.ravel_multi_index(tuple(index), [at_m.shape[n] for n in still]) if still else 0
    return dict(zip(channels, np.broadcast_to(sector, len(channels)).tolist(), strict=True))


def _carrier_hz(arrays: Arrays, prefix: str) -> float:
    name = prefix + "CenterFrequency"
    values = arrays.variable(name).read(np.float64, finite=False) if name in arrays else np.zeros(0)
    return float(np.nan_to_num(values.flat[0])) if values.size else 0.0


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
        link = int(prefix.split("_")[1]), _carrier_hz(arrays, prefix)
        for n in range(count):
            yield _Snapshot(coeff[..., n], delay_s[..., n], rx_m[n], tx_m[n], *link)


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
            values = coeff.read(np.complex64).T, delays.read(np.float64).T
            yield _Snapshot(*values, rx_m[n], tx_m[n], channel, _carrier_hz(arrays, prefix))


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
