"""Sionna's impulse responses ``a`` and ``tau``, from its 38.901 models or its ray tracer."""

import numpy as np

from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import Arrays
from jaxcsi.io.elements import Layout, grid_from_order, grid_from_positions
from jaxcsi.io.fields import read_positions

_AXES = ("batch", "rx", "rx_ant", "tx", "tx_ant", "path", "time")


def recognises(arrays: Arrays) -> bool:
    """Whether both halves of an impulse response are there."""
    return "a" in arrays and "tau" in arrays


def read(arrays: Arrays, layout: Layout) -> ChannelSet:
    """The links of the first base station at the first time step."""
    a, tau = _impulse_response(arrays)
    notes = []
    num_rx_ant, num_tx_ant = a.shape[2], a.shape[4]
    size = layout.array.size if layout.array else None
    if (num_tx_ant == size, num_tx_ant, a.shape[1]) > (num_rx_ant == size, num_rx_ant, a.shape[3]):
        a, tau = a.transpose(0, 3, 4, 1, 2, 5, 6), tau.transpose(0, 3, 4, 1, 2, 5)
        notes.append("The base station is the transmitter.")
    drops, stations, num_antennas, users, user_antennas, _, steps = a.shape
    name = "ut_loc" if "ut_loc" in arrays else "position"
    position_m = read_positions(arrays, drops * users, "users in a", name)[:users]
    for count, what in (
        (drops, "batch entries, which are unrelated drops,"),
        (stations, "base stations"),
        (user_antennas, "antennas of each user"),
        (steps, "time steps"),
    ):
        if count > 1:
            notes.append(f"Of {count} {what} only the first is used.")

    tau = tau[0, 0, :, :, 0].transpose(1, 2, 0)
    # The ray tracer marks an unused slot with a delay of -1 s.
    gain = np.where(tau == -1, 0, a[0, 0, :, :, 0, :, 0].transpose(1, 2, 0))
    if "bs_ant_pos" in arrays:
        element_m = read_positions(arrays, num_antennas, "base-station antennas", "bs_ant_pos")
        if element_m.shape[1] != 3:
            raise InputError(f"{arrays.label}: bs_ant_pos needs x, y and z for each antenna.")
        grid, note = grid_from_positions(f"{arrays.label}: bs_ant_pos", element_m, layout)
    else:
        grid, note = grid_from_order(arrays.label, gain, layout, usual="row")
        grid = grid[::-1]  # Sionna counts rows from the top
    return ChannelSet(
        position_m=position_m,
        gain=gain[..., grid],
        delay_s=tau[..., grid] if tau.shape[-1] > 1 else tau[..., None],
        source="Sionna",
        notes=(*notes, note),
    )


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
