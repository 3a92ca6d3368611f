"""Sionna's impulse responses ``a`` and ``tau``, from its 38.901 models or its ray tracer."""

import numpy as np
from jaxtyping import Complex, Float
from scipy.optimize import linear_sum_assignment

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays
from jaxcsi.io.elements import delays_on_grid, grid_from_order, grid_from_positions
from jaxcsi.io.fields import count_positions, read_positions
from jaxcsi.io.reading import Reading

OPTIONS = ("station", "positions")
_AXES = ("batch", "rx", "rx_ant", "tx", "tx_ant", "path", "time")


def recognises(arrays: Arrays) -> bool:
    """Whether both halves of an impulse response are there."""
    return "a" in arrays and "tau" in arrays


def read(arrays: Arrays, reading: Reading) -> ChannelSet:
    """The links of one base station at the first time step."""
    a, tau = _impulse_response(arrays)
    notes = []
    # The base station is the end with the array, or else the end that there are fewer of.
    rx, tx = ((a.shape[n + 1] == reading.num_elements, a.shape[n + 1], -a.shape[n]) for n in (1, 3))
    if tx > rx:
        a, tau = a.transpose(0, 3, 4, 1, 2, 5, 6), tau.transpose(0, 3, 4, 1, 2, 5)
        notes.append("The base station is the transmitter.")
    batch, stations, num_antennas, users, user_antennas, paths, steps = a.shape
    position_m, drops, on_batch = _positions(arrays, batch, users)
    station, on_station = reading.pick(arrays.label, "station", range(stations))
    kept, on_antennas = reading.keep_user_antennas(arrays.label, user_antennas)
    notes += on_batch + on_station + on_antennas
    if steps > 1:
        notes.append(f"Of {steps} time steps only the first is used.")

    def by_channel(values: np.ndarray) -> np.ndarray:
        used = values[:drops, station, :, :, :kept].transpose(0, 2, 3, 4, 1)
        shape = (drops, users, kept, paths, used.shape[-1])
        return np.broadcast_to(used, shape).reshape(-1, *shape[3:])

    tau = by_channel(tau)
    # The ray tracer marks an unused slot with a delay of -1 s.
    gain = np.where(tau == -1, 0, by_channel(a[..., 0]))
    if tau.shape[-1] > 1:
        gain, tau = _in_common_slots(gain, tau)
    if "bs_ant_pos" in arrays:
        element_m = read_positions(arrays, num_antennas, "base-station antennas", "bs_ant_pos")
        if element_m.shape[1] != 3:
            raise InputError(f"{arrays.label}: bs_ant_pos needs x, y and z for each antenna.")
        grid, note = grid_from_positions(f"{arrays.label}: bs_ant_pos", element_m, reading)
    else:
        grid, note = grid_from_order(arrays.label, gain, reading, usual="row")
        grid = grid[::-1]  # Sionna counts rows from the top
    return ChannelSet(
        position_m=None if position_m is None else position_m.repeat(kept, axis=0),
        gain=gain[..., grid],
        delay_s=delays_on_grid(tau, gain, grid),
        user_antennas=kept,
        source="Sionna",
        notes=(*notes, note),
    )


def _positions(
    arrays: Arrays, batch: int, users: int
) -> tuple[Float[np.ndarray, "position xyz"] | None, int, list[str]]:
    """The users' positions, how many batch entries they are from, and a note on that."""
    name = next((name for name in ("position", "ut_loc") if name in arrays), None)
    if name is None:
        return None, batch, []
    count = users if count_positions(arrays, name) == users else batch * users
    position_m = read_positions(arrays, count, "users in a", name)
    if batch == 1:
        return position_m, 1, []
    if users == 1 and count == batch:
        note = "Each batch entry is taken as one user, all in the same scene."
        return position_m, batch, [note]
    note = f"Of {batch} batch entries, which are unrelated drops, only the first is used."
    return position_m[:users], 1, [note]


def _in_common_slots(
    gain: Complex[np.ndarray, "channel path antenna"],
    tau: Float[np.ndarray, "channel path antenna"],
) -> tuple[np.ndarray, np.ndarray]:
    """Give a path the same slot on all elements; the ray tracer finds each one's in any order."""
    order = np.argsort(np.where(gain != 0, tau, np.inf), axis=1, kind="stable")
    gain, tau = (np.take_along_axis(values, order, axis=1) for values in (gain, tau))
    counts = np.count_nonzero(gain, axis=1)
    # An element that misses a path takes the slots of the nearest delays on one that has them all.
    for n, element in np.argwhere(counts < counts.max(axis=1, keepdims=True)):
        own, fullest = slice(counts[n, element]), counts[n].argmax()
        apart = np.abs(tau[n, own, element, None] - tau[n, : counts[n, fullest], fullest])
        _, slots = linear_sum_assignment(np.nan_to_num(apart, nan=1, posinf=1) ** 2)
        for values in (gain, tau):
            moved = values[n, own, element].copy()
            values[n, :, element] = 0
            values[n, slots, element] = moved
    return gain, tau


def _impulse_response(arrays: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """``a`` with all seven axes and ``tau`` with the first six, some perhaps of length 1."""
    a, tau = arrays.variable("a", _AXES), arrays.variable("tau", _AXES[:-1])
    # The ray tracer has no batch axis, but MATLAB drops a single time step, so six may be either.
    for batched in (True,) if len(a.stored.shape) >= len(_AXES) else (False, True):
        shape = a.shape if batched else (1, *a.shape[:-1])
        batch, rx, _, tx, _, path, _ = shape
        for stored, full in (
            ((batch, rx, tx, path), (batch, rx, 1, tx, 1, path)),
            (shape[:-1], shape[:-1]),
        ):
            if tau.shape == ((stored if batched else stored[1:]) + (1,) * 3)[:6] and 0 not in shape:
                delay_s = tau.read(np.float64, finite=False).reshape(full)
                return a.read(np.complex64).reshape(shape), delay_s
    raise InputError(
        f"{arrays.label}: a has the shape {arrays.variable('a').shape} and tau "
        f"{arrays.variable('tau').shape}, which do not fit together. Save the two as a channel "
        "model or Paths.cir(out_type='numpy') returns them."
    )
