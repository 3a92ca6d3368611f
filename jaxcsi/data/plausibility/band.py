"""Subcarriers that hold no channel: guard bands, the centre of the carrier and pilot tones."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcsi.data.plausibility.sample import (
    LEAST_SUBCARRIERS,
    Rows,
    Sample,
    by_antenna,
    chance_excess,
    power_over_antennas,
)
from jaxcsi.errors import InputError

# Below this share of the band's power a subcarrier is empty but for rounding.
_SILENT = 1e-10
# Noise alone is told from a fade by its edges: a step of this factor on averaged powers.
_EDGE_FACTOR, _LEAST_AVERAGED = 4.0, 32
# Wi-Fi leaves up to five subcarriers empty at the centre; a wider gap cannot be interpolated.
_WIDEST_GAP, _MOST_GAPS = 5, 0.1
_NEIGHBOURS = 4
# A break is this many times the median step, and more of the power than rounding could be.
_BREAK_FACTOR, _LEAST_BREAK = 3.5, 1e-3
_SPOILT = "do not follow their neighbours, like a spike at DC or pilot tones"
_MOST_NAMED = 24


class UsedBand(NamedTuple):
    """The subcarriers from ``start`` to ``stop`` of ``size``, with some ``gaps`` inside.

    Those that are left out or filled in were empty, unless they are among the ``spoilt``.
    """

    size: int
    start: int = 0
    stop: int | None = None
    gaps: tuple[int, ...] = ()
    spoilt: tuple[int, ...] = ()

    def mend(self, h: Sample) -> Sample:
        """``h`` without guards, and with gaps filled by a cubic through their neighbours."""
        if self.gaps:
            h = h.copy()
            h[:, self.gaps] = 0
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
        """What was wrong and what was done about it, if anything."""
        index, sentences = np.arange(self.size), []
        spoilt = np.isin(index, self.spoilt)
        remedies = {
            "left out as guards": ~np.isin(index, index[self.start : self.stop]),
            "filled in from their neighbours": np.isin(index, self.gaps),
        }
        for fault, chosen in (("are empty", ~spoilt), (_SPOILT, spoilt)):
            parts = [
                f"{_spans(chosen & treated)}, which are {remedy}"
                for remedy, treated in remedies.items()
                if np.any(chosen & treated)
            ]
            if parts:
                sentences.append(f"Some subcarriers {fault}: {'; and '.join(parts)}.")
        return " ".join(sentences) or None


def check_missing(label: str, rows: Rows, count: int) -> None:
    """Refuse NaN and infinite values, but for NaN on subcarriers that are empty throughout."""
    size = rows(np.zeros(1, int)).shape[1]
    used, first_flawed = np.zeros(size, bool), np.full(size, count)
    for position in reversed(range(count)):
        (h,) = by_antenna(rows(np.array([position])))
        used |= without_nan(h).any(axis=1)
        first_flawed[~np.isfinite(h).all(axis=1)] = position
    refused = (first_flawed < count) & (used | ~used.any())
    if refused.any():
        raise InputError(
            f"{label} holds NaN, infinite or missing values on the subcarriers {_spans(refused)}, "
            f"first at position {first_flawed[refused].min()}, counted from 0; remove or replace "
            "them. NaN may only mark a subcarrier that is empty at every position."
        )


def without_nan(h: np.ndarray) -> np.ndarray:
    """``h`` with zero for NaN."""
    return np.where(np.isnan(h), 0, h)


def find_band(label: str, sample: Sample) -> UsedBand:
    """The band that the responses fill. Gaps too wide or too many to fill are refused."""
    flat = by_antenna(sample)
    power = power_over_antennas(flat).mean(axis=0)
    empty = power <= _SILENT * power.max()
    if flat[:, 0].size >= _LEAST_AVERAGED:
        empty |= _noise_only(power)
    start, last = np.flatnonzero(~empty)[[0, -1]].tolist()
    inside = empty.copy()
    inside[:start] = inside[last:] = False
    widest = max((stop - first for first, stop in _runs(inside)), default=0)
    if widest > _WIDEST_GAP or inside.sum() > max(1, _MOST_GAPS * (last - start)):
        fix = "Save adjacent subcarriers only, with their own spacing."
        if inside[len(inside) // 2] and len(_runs(inside)) == 1:
            fix = "Guard bands in the middle mean FFT order; give --fft-order."
        raise InputError(f"{label}: the subcarriers {_spans(inside)} are empty. {fix}")
    spoilt = _spoilt(flat, np.flatnonzero(~empty))
    good = np.setdiff1d(np.flatnonzero(~empty), spoilt).tolist()
    gaps = tuple(np.setdiff1d(range(good[0], good[-1]), good).tolist())
    return UsedBand(len(power), good[0], good[-1] + 1, gaps, spoilt)


def _spoilt(flat: Sample, known: Int[np.ndarray, " known"]) -> tuple[int, ...]:
    """Short runs of subcarriers that break from both sides, while those two sides agree."""
    if len(known) < LEAST_SUBCARRIERS:
        return ()
    h = flat[:, known]
    # Each subcarrier has one vote on the mean delay, so that a spike cannot decide it.
    votes = np.exp(1j * np.angle(np.sum(h[:, 1:] * h[:, :-1].conj(), axis=2)))
    turn = np.angle(votes.sum(axis=1))
    h = h * np.exp(-1j * np.outer(turn, known)).astype(h.dtype)[..., None]
    steps = power_over_antennas(np.diff(h, axis=1)).mean(axis=0)
    least = _LEAST_BREAK * np.median(power_over_antennas(h).mean(axis=0))
    limit = max((_BREAK_FACTOR + chance_excess(h[:, 0].size)) * np.median(steps), least)
    breaks = np.flatnonzero(steps > limit).tolist()
    spoilt = np.zeros(len(known), bool)
    for before in breaks:
        for last in (n for n in range(before + 1, before + 1 + _WIDEST_GAP) if n in breaks):
            across = power_over_antennas(h[:, last + 1] - h[:, before]).mean()
            if not spoilt[before] and 2 * across < steps[[before, last]].min():
                spoilt[before + 1 : last + 1] = True
                break
    # The ends have one side only, and must break from it far more than it does from the next.
    for end, inner in ((0, 1), (-1, -2)):
        spoilt[end] = steps[end] > _BREAK_FACTOR * max(limit, steps[inner])
    return tuple(known[spoilt].tolist())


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
    return ", ".join(spans if len(spans) <= _MOST_NAMED else [*spans[:6], "..."])
