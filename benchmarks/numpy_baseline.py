"""The paper in NumPy: SA-BCE written plainly and with cached filters, and VSTD.

Nothing here imports JAX or jaxcsi, and BLAS uses all cores.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, signal

from benchmarks.worker import Values, median_seconds, once

Array = np.ndarray


def nmse_db(h_hat: Array, h: Array) -> float:
    """The mean over users of each one's NMSE in dB."""
    ratios = [np.vdot(e, e).real / np.vdot(u, u).real for e, u in zip(h_hat - h, h, strict=True)]
    return float(np.mean(10 * np.log10(ratios)))


def interpolate(h_pilot: Array, pilots: Array, size: int) -> Array:
    """Linear interpolation of one user's ``[pilot, antenna]`` to ``size`` subcarriers."""
    place = np.interp(np.arange(size), pilots, np.arange(len(pilots)))
    left = np.minimum(place.astype(int), len(pilots) - 2)
    weight = (place - left).astype(h_pilot.real.dtype)[:, None]
    return h_pilot[left] + weight * np.diff(h_pilot, axis=0)[left]


def sa_bce_slot(
    h: Array,
    y: Array,
    y_clean: Array,
    noise_var: float,
    paths: Array,
    spacing_hz: float,
    pilot_grid: Array,
    pilot_subcarriers: Array,
    time_code: Array,
    frequency_code: Array,
    cover_of_user: Array,
    cached: bool,
    budget_s: float,
) -> Values:
    """Time one slot of SA-BCE as printed, with its noise draw and its NMSE.

    ``paths`` holds delays, vertical and horizontal direction cosines and powers, each
    ``[user, path]``. With ``cached`` the filters are built once, and slots run in complex64.
    The NMSE that is returned is that of ``y``, which every side gets.
    """
    _, size, rows, columns = h.shape
    dtype = np.dtype(np.complex64 if cached else np.complex128)
    h, y, y_clean = (x.reshape(len(x), size, -1).astype(dtype) for x in (h, y, y_clean))
    delay_s, cos_vertical, cos_horizontal, power = paths.astype(float)
    covers = [np.flatnonzero(cover_of_user == cover) for cover in np.unique(cover_of_user)]
    row, column = np.divmod(np.arange(rows * columns), columns)

    def covariances(members: Array) -> tuple[list[Array], Array]:
        """``P R^f_u P^T C_u^H`` for each user of a cover, and ``R_yy``."""
        r_hy, r_yy = [], noise_var * np.eye(pilot_subcarriers.shape[1])
        for u in members:
            b = np.exp(-2j * np.pi * spacing_hz * np.outer(pilot_subcarriers[u], delay_s[u]))
            r_hy.append((b * power[u]) @ b.conj().T * frequency_code[u].conj())
            r_yy = r_yy + frequency_code[u][:, None] * r_hy[-1]
        return r_hy, r_yy

    def antenna_filter(u: int) -> Array:
        phase = np.outer(row, cos_vertical[u]) + np.outer(column, cos_horizontal[u])
        a = np.exp(1j * np.pi * phase)
        r_s = (a * power[u]) @ a.conj().T
        return np.linalg.solve(r_s + noise_var * np.eye(len(r_s)), r_s).T

    def plain_filter(members: Array) -> Callable[[Array], list[Array]]:
        def apply(y_ls: Array) -> list[Array]:
            r_hy, r_yy = covariances(members)
            solved = np.linalg.solve(r_yy, y_ls)
            return [r @ solved @ antenna_filter(u) for r, u in zip(r_hy, members, strict=True)]

        return apply

    def cached_filter(members: Array) -> Callable[[Array], Array]:
        r_hy, r_yy = covariances(members)
        frequency = (np.vstack(r_hy) @ np.linalg.inv(r_yy)).astype(dtype)
        antenna = np.array([antenna_filter(u) for u in members], dtype)
        return lambda y_ls: (frequency @ y_ls).reshape(len(members), *y_ls.shape) @ antenna

    filters = [(cached_filter if cached else plain_filter)(members) for members in covers]
    despreader = (time_code[:, :, None] * pilot_grid.conj() / len(pilot_grid)).astype(dtype)
    rng = np.random.default_rng(0)

    def score(y: Array) -> float:
        h_hat = np.empty_like(h)
        for members, apply in zip(covers, filters, strict=True):
            pilots = pilot_subcarriers[members[0]]
            y_ls = np.sum(despreader[members[0]][:, pilots, None] * y[:, pilots], axis=0)
            for u, h_pilot in zip(members, apply(y_ls), strict=True):
                h_hat[u] = interpolate(h_pilot, pilots, size)
        return nmse_db(h_hat, h)

    def slot() -> float:
        noise = rng.standard_normal(2 * y_clean.size, h.real.dtype).view(dtype)
        return score(y_clean + (noise_var / 2) ** 0.5 * noise.reshape(y_clean.shape))

    return {"seconds": median_seconds(slot, budget_s)[0], "nmse_db": score(y)}


def subspace_by_gram(h: Array, smoothing: Array, count: int) -> Array:
    """The leading eigenvectors of ``X_S X_S^H``, a sliding sum over a smaller product."""
    k1, k2, k3 = smoothing
    size, block = h.shape[1], k2 * k3
    windows = sliding_window_view(h, (k2, k3), axis=(2, 3))
    x = windows.transpose(1, 4, 5, 0, 2, 3).reshape(size * block, -1)
    sums = np.pad(x @ x.conj().T, (block, 0))
    for start in range(block, len(sums), block):
        sums[start : start + block, block:] += sums[start - block : start, :-block]
    k = k1 * block
    gram = sums[-k:, -k:] - sums[:k, :k]
    return linalg.eigh(gram, subset_by_index=(k - count, k - 1))[1]


def paths_from_subspace(h: Array, u: Array, smoothing: Array, spacing_hz: float) -> Array:
    """Algorithm 2 after its SVD: delays, both direction cosines and powers."""
    block = smoothing[1] * smoothing[2]
    z1, m = np.linalg.eig(np.linalg.lstsq(u[:-block], u[block:])[0])
    factors = (u @ m).reshape(*smoothing, -1)

    def powers_of(z: Array, size: int) -> Array:
        return np.exp(1j * np.outer(np.arange(size), np.angle(z)))

    spatial = np.einsum("il,ijkl->jkl", powers_of(z1, smoothing[0]).conj(), factors)
    z2 = np.sum(spatial[:-1].conj() * spatial[1:], axis=(0, 1))
    horizontal = np.einsum("jl,jkl->kl", powers_of(z2, smoothing[1]).conj(), spatial)
    z3 = np.sum(horizontal[:-1].conj() * horizontal[1:], axis=0)

    def steering(sizes: Array) -> Array:
        return np.einsum("il,jl,kl->ijkl", *map(powers_of, (z1, z2, z3), sizes))

    # V* Sigma N is X_S^T U* N, and its projection on a path's shifts is one filter over h.
    scale = np.mean(steering(smoothing).conj() * factors, axis=(0, 1, 2))
    weights = np.linalg.solve(m, u.conj().T).T.reshape(factors.shape)
    shifts = np.array(h.shape[1:]) - smoothing + 1
    filters = signal.fftconvolve(weights, steering(shifts).conj(), axes=(0, 1, 2))
    gain = scale * np.tensordot(h, filters, 3) / shifts.prod()
    delay_s = -np.angle(z1) / (2 * np.pi * spacing_hz)
    power = np.mean(np.abs(gain) ** 2, axis=0)
    return np.array([delay_s, np.angle(z2) / np.pi, np.angle(z3) / np.pi, power])


def vstd(
    soundings: Array, smoothing: Array, max_paths: int, spacing_hz: float, cells: int
) -> Values:
    """Time VSTD in complex64 on each of the first ``cells``, and return their paths."""

    def one_cell(h: Array) -> Array:
        return paths_from_subspace(
            h, subspace_by_gram(h, smoothing, max_paths), smoothing, spacing_hz
        )

    seconds, found = zip(*(once(partial(one_cell, h)) for h in soundings[:cells]), strict=True)
    return {"seconds": np.median(seconds), "found": np.stack(found, axis=1)}
