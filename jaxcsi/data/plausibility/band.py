"""Subcarriers that are empty at every position: guard bands and the centre of the carrier."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcsi.data.plausibility.sample import Sample, by_antenna, power_over_antennas
from jaxcsi.errors import InputError

# Below this share of the band's power a subcarrier is empty but for rounding.
_SILENT = 1e-10
# Noise alone is told from a fade by its edges: a step of this factor on averaged powers.
_EDGE_FACTOR, _LEAST_AVERAGED = 4.0, 32
# Wi-Fi leaves up to five subcarriers empty at the centre; a wider gap cannot be interpolated.
_WIDEST_GAP, _MOST_GAPS = 5, 0.1
_NEIGHBOURS = 4


class Band(NamedTuple):
    """The subcarriers from ``start`` to ``stop`` of ``size``, with some ``gaps`` inside."""

    size: int
    start: int = 0
    stop: int | None = None
    gaps: tuple[int, ...] = ()

    def mend(self, h: Sample) -> Sample:
        """``h`` without guards, and with gaps filled by a cubic through their neighbours."""
        if self.gaps:
            h = h.copy()
            known = np.setdiff1d(np.arange(self.size)[self.start : self.stop], self.gaps)
            flat = by_antenna(h)
            # The mean delay turns the phase quickly, so it is taken out first.
            turn = np.angle(
                np.einsum("nka,nka->n", flat[:, 1:], flat[:, :-1].conj(), dtype=complex)
            )
            for gap in self.gaps:
                near = known[np.argsort(np.abs(known - gap), kind="stable")[:_NEIGHBOURS]]
                lagrange = np.linalg.inv(np.vander(near - gap, increasing=True))[0]
                weight = lagrange * np.exp(1j * np.outer(turn, gap - near))
                h[:, gap] = np.einsum("nk,nk...->n...", weight, h[:, near])
        return h[:, self.start : self.stop]

    def describe(self) -> str | None:
        """What was empty and what was done about it, if anything."""
        guards = np.ones(self.size, bool)
        guards[self.start : self.stop] = False
        parts = []
        if guards.any():
            parts.append(f"{_spans(guards)}, which are left out as guards")
        if self.gaps:
            gaps = np.isin(np.arange(self.size), self.gaps)
            parts.append(f"{_spans(gaps)}, which is filled in from its neighbours")
        return f"Some subcarriers are empty: {'; and '.join(parts)}." if parts else None


def find_band(label: str, sample: Sample) -> Band:
    """The band that the responses fill. Gaps too wide or too many to fill are refused."""
    flat = by_antenna(sample)
    power = power_over_antennas(flat).mean(axis=0)
    empty = power <= _SILENT * power.max()
    if flat[:, 0].size >= _LEAST_AVERAGED:
        empty |= _noise_only(power)
    if not empty.any():
        return Band(len(power))
    start, last = np.flatnonzero(~empty)[[0, -1]].tolist()
    inside = empty.copy()
    inside[:start] = inside[last:] = False
    widest = max((stop - first for first, stop in _runs(inside)), default=0)
    if widest > _WIDEST_GAP or inside.sum() > max(1, _MOST_GAPS * (last - start)):
        fix = "Save adjacent subcarriers only, with their own spacing."
        if inside[len(inside) // 2] and len(_runs(inside)) == 1:
            fix = "Guard bands in the middle mean FFT order; give --fft-order."
        raise InputError(f"{label}: the subcarriers {_spans(inside)} are empty. {fix}")
    return Band(len(power), start, last + 1, tuple(np.flatnonzero(inside).tolist()))


def _noise_only(power: Float[np.ndarray, " subcarrier"]) -> Bool[np.ndarray, " subcarrier"]:
    found = np.zeros(len(power), bool)
    beside = np.pad(power, 1, constant_values=np.inf)
    for start, stop in _runs(_EDGE_FACTOR * power < np.quantile(power, 0.9)):
        edge = min(beside[start], beside[stop + 1])
        found[start:stop] = edge > _EDGE_FACTOR * power[start:stop].max()
    return found


def _runs(chosen: Bool[np.ndarray, " subcarrier"]) -> list[list[int]]:
    runs: list[list[int]] = np.flatnonzero(np.diff(np.pad(chosen, 1))).reshape(-1, 2).tolist()
    return runs


def _spans(chosen: Bool[np.ndarray, " subcarrier"]) -> str:
    spans = [f"{a}" if b == a + 1 else f"{a} to {b - 1}" for a, b in _runs(chosen)]
    return ", ".join(spans[:6]) + ", ..." * (len(spans) > 6)
