"""Soundings, slots and files as another program would make them, with nothing from the package."""

import h5py
import numpy as np
import scipy.io
import xarray as xr

SPACING_HZ = 30e3
# TS 38.211, table 6.4.1.1.3-2.
FREQUENCY_COVERS = [(1, 1, 1, 1), (1, -1, 1, -1), (1, 1j, -1, -1j), (1, -1j, -1, 1j)]


def noisy(rng, values, noise_var):
    noise = rng.normal(size=(2, *values.shape)) * np.sqrt(noise_var / 2)
    return values + noise[0] + 1j * noise[1]


def pilots(count, symbol, slot, n_id):
    c_init = (2**17 * (14 * slot + symbol + 1) * (2 * n_id + 1) + 2 * n_id) % 2**31
    x1, x2 = [1] + [0] * 30, [c_init >> bit & 1 for bit in range(31)]
    for n in range(1600 + 2 * count):
        x1.append((x1[n + 3] + x1[n]) % 2)
        x2.append((x2[n + 3] + x2[n + 2] + x2[n + 1] + x2[n]) % 2)
    signs = 1 - 2 * ((np.array(x1) + x2) % 2)[1600 : 1600 + 2 * count]
    return (signs[::2] + 1j * signs[1::2]) / np.sqrt(2)


def received(h, ports, num_symbols=2, slot=0, n_id=0, first=2):
    """Type 2 DMRS from symbol ``first``, through ``h[user, subcarrier, row, column]``."""
    y = np.zeros((num_symbols, *h.shape[1:]), complex)
    for symbol in range(num_symbols):
        r = pilots(h.shape[1] // 3, first + symbol, slot, n_id)
        for user, port in enumerate(ports):
            w_t = -1 if symbol and port // 6 % 2 else 1
            w_f = FREQUENCY_COVERS[port % 2 + 2 * (port // 12)]
            for n, place in np.ndindex(h.shape[1] // 12, 4):
                k = 12 * n + (0, 1, 6, 7)[place] + 2 * (port // 2 % 3)
                y[symbol, k] += w_t * w_f[place] * r[4 * n + place] * h[user, k]
    return y


def small_site(seed=0, counts=(6, 6, 6, 6), ports=(13, 0, 12, 1), num_prb=12, origin=(0, 0)):
    """Soundings, a slot and its true channels, for one user in each cell of a 2 x 4 array."""
    rng = np.random.default_rng(seed)
    k, row, column = np.ogrid[: 12 * num_prb, :2, :4]
    soundings, positions, users = [], [], []
    for cell, count in enumerate(counts):
        delay_s, up, across = rng.uniform([0, -0.5, -0.9], [8e-7, 0.5, 0.9], (3, 3)).T
        waves = [
            np.exp(1j * np.pi * (u * row + a * column - 2 * k * SPACING_HZ * t))
            for t, u, a in zip(delay_s, up, across, strict=True)
        ]
        gain = np.sqrt([0.6, 0.3, 0.1]) * np.exp(2j * np.pi * rng.random((count + 1, 3)))
        h = np.tensordot(gain, waves, 1)
        soundings.append(h[1:, :48])
        users.append(h[0])
        positions.append(
            np.add(origin, (2 * cell - 4, 2)) + rng.uniform(0.05, 1.95, (count + 1, 2))
        )
    order, truth = rng.permutation(sum(counts)), np.array(users)
    survey = {
        "h": noisy(rng, np.concatenate(soundings)[order], 0.1),
        "position": np.concatenate([p[1:] for p in positions])[order],
        "subcarrier_spacing": SPACING_HZ,
        "noise_var": 0.1,
    }
    slot = {
        "y": noisy(rng, received(truth, ports), 0.03),
        "port": np.array(ports),
        "position": np.array([p[0] for p in positions]),
        "subcarrier_spacing": SPACING_HZ,
        "noise_var": 0.03,
    }
    return survey, slot, truth


def clustered(count=24, subcarriers=96, rows=2, columns=4, seed=0, spread_s=3e-7, turning=True):
    """Responses and positions in cells of six, each with a direct path and five later ones."""
    rng = np.random.default_rng(seed)
    cell = np.arange(count) // 6
    delay_s = np.sort(rng.exponential(spread_s, (count, 6)) * (np.arange(6) > 0))[cell]
    up, across = rng.uniform(-1, 1, (2, count, 6))[:, cell] * [[[0.4]], [[0.8]]]
    gain = np.sqrt([0.7, 0.12, 0.08, 0.05, 0.03, 0.02])
    gain = gain * np.exp(2j * np.pi * turning * rng.random((count, 6)))
    k, row, column = (axis[..., None, None] for axis in np.ogrid[:subcarriers, :rows, :columns])
    phase = up * row + across * column - 2 * k * SPACING_HZ * delay_s
    h = np.moveaxis(np.sum(gain * np.exp(1j * np.pi * phase), axis=-1), -1, 0)
    position = np.outer(10 * cell, [1, 0]) + rng.uniform(0.05, 1.95, (count, 2))
    return {"h": h, "position": position, "subcarrier_spacing": SPACING_HZ}


def as_matlab(value):
    """Doubles in place of integers, at least two axes, and no trailing axis of length 1."""
    value = np.asarray(value)
    value = np.atleast_2d(value.astype(float) if value.dtype.kind in "biu" else value)
    while value.ndim > 2 and value.shape[-1] == 1:
        value = value[..., 0]
    return value


def mat5(path, arrays, **options):
    with path.open("wb") as file:
        scipy.io.savemat(file, {name: as_matlab(v) for name, v in arrays.items()}, **options)


def mat73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            value = as_matlab(value).T
            kind = "single" if value.real.dtype == np.float32 else "double"
            if value.dtype.kind == "c":
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            file.create_dataset(name, data=value, compression="gzip")
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def npz(path, arrays, save=np.savez):
    with path.open("wb") as file:
        save(file, **arrays)


def dataset(arrays):
    """Only the four axes of ``h`` and ``y`` have meaningful names."""
    first = {"h": "sounding", "y": "symbol"}
    return xr.Dataset(
        {
            name: (
                (first[name], "subcarrier", "row", "column")
                if name in first and np.ndim(value) == 4
                else [f"{name}_{axis}" for axis in range(np.ndim(value))],
                value,
            )
            for name, value in arrays.items()
        }
    )


def in_pairs(data):
    for name in [name for name, values in data.items() if values.dtype.kind == "c"]:
        parts = {f"{name}_real": data[name].real, f"{name}_imag": data[name].imag}
        data = data.assign(parts).drop_vars(name)
    return data


WRITERS = {
    "npz": npz,
    "npz-compressed-fortran": lambda path, arrays: npz(
        path, {name: np.array(v, order="F") for name, v in arrays.items()}, np.savez_compressed
    ),
    "mat-v6": mat5,
    "mat-v7": lambda path, arrays: mat5(path, arrays, do_compression=True),
    "mat-v7.3": mat73,
    "h5netcdf-compound": lambda path, arrays: dataset(arrays).to_netcdf(path, engine="h5netcdf"),
    "netcdf4-compound": lambda path, arrays: dataset(arrays).to_netcdf(
        path, engine="netcdf4", auto_complex=True
    ),
    "netcdf4-pairs": lambda path, arrays: in_pairs(dataset(arrays)).to_netcdf(
        path, engine="netcdf4"
    ),
    "netcdf3-pairs": lambda path, arrays: in_pairs(dataset(arrays)).to_netcdf(path, engine="scipy"),
}
