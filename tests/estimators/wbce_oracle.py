"""Both forms of SA-WBCE in dense double-precision NumPy, written apart from the package."""

import jax
import numpy as np
from scipy.linalg import toeplitz

from jaxcsi.dmrs.sequence import pilot_grid
from jaxcsi.estimators.prior import place_diffuse_power
from tests.oracle import (
    antenna_vectors,
    confirmed,
    delay_vectors,
    each_user,
    first_arrival_s,
    interpolated,
)


def dft(size):
    return np.exp(-2j * np.pi * np.outer(np.arange(size), np.arange(size)) / size) / np.sqrt(size)


def coded_steering(link, paths):
    dmrs = link.dmrs
    return [
        code[:, None] * delay_vectors(p.delay_s, dmrs.num_subcarriers)[pilots]
        for p, code, pilots in zip(
            each_user(paths), dmrs.frequency_code, dmrs.pilot_subcarriers, strict=True
        )
    ]


def sharing(link, user):
    """The users with the same CDM group and time code."""
    group, code = link.dmrs.group, link.dmrs.time_code
    return np.flatnonzero((group == group[user]) & (code == code[user]).all(axis=1))


def filtered(link, y, filters, timing_s=None):
    """Despread, apply each user's two filters, and interpolate."""
    dmrs, estimates = link.dmrs, []
    y_ls = pilot_grid(dmrs).conj()[..., None] * y.reshape(*y.shape[:2], -1)
    for user, (frequency, antenna) in enumerate(filters):
        pilots = dmrs.pilot_subcarriers[user]
        mixed = np.tensordot(dmrs.time_code[user], y_ls[:, pilots], 1) / dmrs.num_symbols
        h = dmrs.frequency_code[user].conj()[:, None] * (frequency @ mixed) @ antenna.T
        timing = 0 if timing_s is None else timing_s[user]
        estimates.append(interpolated(h, pilots, dmrs.num_subcarriers, timing))
    return np.array(estimates).reshape(link.channel_shape)


def wiener(f, window, own, total):
    """``Lambda^-1 F own total^-1 F^H Lambda``."""
    return f / window[:, None] @ own @ np.linalg.inv(total) @ f.conj().T * window


def windowed(f, window, covariance):
    return f.conj().T @ (np.outer(window, window) * covariance) @ f


def printed(link, paths, noise_var, y, window, delay_band, beam_band):
    """The paper's Algorithm 1."""

    def cut(f, window, vectors, power, band):
        i, j = np.indices(f.shape)
        return windowed(f, window, vectors * power @ vectors.conj().T) * (abs(i - j) <= band)

    size, array = link.dmrs.num_pilots, link.array
    f, w = dft(size), window(size)
    g = np.kron(dft(array.rows), dft(array.columns))
    v = np.kron(window(array.rows), window(array.columns))
    steering = coded_steering(link, paths)
    r = np.array([cut(f, w, b, p, delay_band) for b, p in zip(steering, paths.power, strict=True)])
    filters = []
    for user, p in enumerate(each_user(paths)):
        total = r[sharing(link, user)].sum(axis=0) + noise_var * windowed(f, w, np.eye(size))
        a = antenna_vectors(p.cos_vertical, p.cos_horizontal, array)
        s = cut(g, v, a, p.power, beam_band)
        noise = noise_var * windowed(g, v, np.eye(array.size))
        filters.append((wiener(f, w, r[user], total), wiener(g, v, s, s + noise)))
    return filtered(link, y, filters)


class Domain:
    """A plain complex DFT with its columns in the order of the circle, and what the band keeps."""

    def __init__(self, f, window, band):
        self.f, self.window, self.band, self.size = f, window, band, len(f)
        steps = abs(np.subtract(*np.indices(f.shape)))
        distance = np.minimum(steps, self.size - steps)
        self.full = distance.max() <= band
        angle = np.pi / (band + 2)
        bohman = (band + 1 - distance) * np.cos(angle * distance)
        bohman += np.sin(angle * (distance + 1)) / np.sin(angle)
        self.taper = 1.0 if self.full else (distance <= band) * bohman / (band + 2)
        xi = windowed(f, window, np.eye(self.size))
        self.xi = xi * (distance <= band) + np.diag(abs(xi * (distance > band)).sum(axis=1))

    def of_paths(self, vectors, power):
        total, place = 0, np.arange(self.size)
        for x, rho in zip((self.f.conj().T * self.window @ vectors).T, power, strict=True):
            turn = np.angle(abs(x) ** 2 @ np.exp(2j * np.pi * place / self.size)) / (2 * np.pi)
            first = np.floor(turn * self.size - self.band / 2 + 0.75)
            core = x * (self.full | ((place - first) % self.size <= self.band))
            rest = self.taper * np.outer(x - core, (x - core).conj())
            total = total + rho * (np.outer(core, core.conj()) + rest)
        return total


def generic_correlation(size):
    spreads = np.array([-1, 1, 4, 16, 64]) / 64 * 144 / 2048
    parts = 1 / (1 + 2j * np.pi * np.outer(np.arange(size), spreads))
    return np.average(parts, axis=1, weights=[2, 8, 4, 2, 1])


def _delay_band(link, delays, scsi, user):
    """For so few paths that each gets a core. The prior's own rules are taken from the package."""
    dmrs, own = link.dmrs, jax.tree.map(lambda x: x[user], scsi)
    near, anywhere = (np.float64(x) for x in jax.jit(place_diffuse_power)(own))
    power, delay, jitter = own.paths.power + near, own.paths.delay_s, own.delay_jitter_s
    size, offsets, code = dmrs.num_subcarriers, dmrs.pilot_offsets, dmrs.frequency_code[user]
    fading = 1 / (1 + np.outer(2 * np.pi * 30e3 * np.arange(size + 1), jitter) ** 2 / 2)
    sharp = power * fading[-1] * (not delays.full)
    column = delay_vectors(delay, size) * fading[:-1] @ (power - sharp)
    column += (
        anywhere * generic_correlation(size) * delay_vectors([first_arrival_s(own)], size)[:, 0]
    )
    smooth = np.outer(code, code.conj()) * toeplitz(column)[np.ix_(offsets, offsets)]
    squared = delays.window**2
    blurred = delays.f @ (delays.taper * windowed(delays.f, delays.window, np.eye(len(smooth))))
    blurred = np.diag(blurred @ delays.f.conj().T).real
    lowered = squared / np.sqrt(np.maximum(blurred, squared))
    total = delays.taper * windowed(delays.f, lowered, smooth)
    for side in (delay - jitter, delay + jitter):
        total += delays.of_paths(code[:, None] * delay_vectors(side, size)[offsets], sharp / 2)
    return total


def banded(link, scsi, noise_var, y, window, delay_band, beam_band):
    """The equations of docs/sa-wbce.md, with the exact trace for the first stage's error."""
    dmrs, array, size = link.dmrs, link.array, link.dmrs.num_pilots
    scsi, bins = confirmed(scsi), np.arange(size)
    order = bins if dmrs.dmrs_type == 1 else bins // 2 + bins % 2 * size // 2
    delays = Domain(dft(size)[:, order], window(size), delay_band)
    row, column = np.divmod(np.arange(array.size), array.columns)
    slow, fast = (column, row) if array.columns >= array.rows else (row, column)
    f = np.kron(dft(array.rows), dft(array.columns))[:, np.lexsort((fast, slow))]
    beams = Domain(f, window(slow.max() + 1)[slow], beam_band)

    r = [_delay_band(link, delays, scsi, user) for user in range(dmrs.num_users)]

    filters = []
    for user, p in enumerate(each_user(scsi.paths)):
        total = sum(r[k] for k in sharing(link, user)) + noise_var / dmrs.num_symbols * delays.xi
        back = delays.f / delays.window[:, None]
        posterior = r[user] - r[user] @ np.linalg.solve(total, r[user])
        error = np.trace(back @ posterior @ back.conj().T).real / size
        s = scsi.diffuse_power[user] * beams.xi
        for offset in (-scsi.cos_jitter[user], scsi.cos_jitter[user]):
            a = antenna_vectors(p.cos_vertical, p.cos_horizontal + offset, array)
            s = s + beams.of_paths(a, p.power / 2)
        frequency = wiener(delays.f, delays.window, r[user], total)
        filters.append((frequency, wiener(beams.f, beams.window, s, s + error * beams.xi)))
    return filtered(link, y, filters, first_arrival_s(scsi))
