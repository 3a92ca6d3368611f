"""Steps that no channel makes: between two adjacent DMRS symbols, or between resource blocks."""

import collections
import itertools
import math

import numpy as np
from jaxtyping import Complex

from jaxcsi.data.plausibility.sample import power_over_antennas
from jaxcsi.data.slot import CheckedSlot
from jaxcsi.dmrs.config import SUBCARRIERS_PER_PRB
from jaxcsi.dmrs.despread import code_blocks
from jaxcsi.dmrs.sequence import pilot_grid

BySymbol = Complex[np.ndarray, "occasion symbol block antenna"]

# A turn of 10 degrees leaves an error of -21 dB. It takes an offset of 780 Hz at 30 kHz.
_LEAST_TURN_RAD = np.radians(10)
# The second symbol is a turned copy of the first if they correlate at least so well.
_LEAST_COHERENCE = 0.5
# In standard deviations of the measured turn.
_CLEAR = 5
# A bin of delay and direction holds a path 13 dB above the lower quartile and within 30 dB of the
# peak. Where users share their bins, the alignment is 1/3, and at most 1/2 but for chance.
_PATH_OVER_FLOOR, _PATH_SHARE, _LEAST_PATH_BINS = 20, 1e-3, 48
_LEAST_ALIGNMENT, _LEAST_OF_EACH_SIGN = 0.62, 0.15
# On fewer, the users' bins are so few that chance aligns them in one slot of 50.
_LEAST_ANTENNAS = 16
# A jump has this many times the squared size of the steps around it, and at least this share of the
# power there. With the fewest values, one antenna and four steps, noise does that once in 4000.
_JUMP_OVER_STEPS, _JUMP_SHARE, _STEPS_AROUND = 28, 0.1, 4
_MOST_NAMED = 12


def step_doubts(slot: CheckedSlot) -> list[str]:
    """A turn between the symbols of an occasion, and jumps along the band."""
    dmrs, blocks = slot.link.dmrs, code_blocks(slot.link.dmrs)
    y = np.moveaxis(slot.by_occasion(), 1, -1) * pilot_grid(dmrs).conj()[..., None, None, None]
    y = y.reshape(*y.shape[:3], -1)
    by_port = [
        np.mean(y[:, :, subcarriers[blocks]] * code[blocks, None].conj(), axis=3)
        * signs[:, None, None]
        for signs, code, subcarriers in zip(
            dmrs.time_code, dmrs.frequency_code, dmrs.pilot_subcarriers, strict=True
        )
    ]
    doubts = [_jumps(slot, [h.mean(1) for h in by_port])]
    if dmrs.num_symbols == 2:
        doubts.insert(0, _turned(slot, by_port))
    return [doubt for doubt in doubts if doubt]


def _turned(slot: CheckedSlot, by_port: list[BySymbol]) -> str | None:
    dmrs, by_code = slot.link.dmrs, collections.defaultdict(list)
    for h, *code in zip(by_port, dmrs.group, dmrs.cyclic_shift, strict=True):
        by_code[*code].append(h)
    if alone := [ports[0] for ports in by_code.values() if len(ports) == 1]:
        found, ambiguity = list(map(_turn_of_lone_ports, np.concatenate(alone, axis=2))), ""
    else:
        shared = np.stack([ports[0] for ports in by_code.values()], axis=2)
        on_array = shared.reshape(*shared.shape[:-1], *slot.y.shape[2:4], -1)
        found, ambiguity = list(map(_turn_of_paired_ports, on_array)), ", or by pi more,"
    turns = [
        f"symbol {symbol} is turned by {turn_rad:+z.2f} rad"
        for symbol, turn_rad in zip(slot.symbols[1::2], found, strict=True)
        if turn_rad is not None
    ]
    if not turns:
        return None
    return (
        f"{' and '.join(turns)}{ambiguity} against the one before, which mixes the ports. If the "
        "phase compensation of TS 38.211, clause 5.4 is still in y, give each row's turn in "
        "symbol_phase_rad. Otherwise check port, and the users' frequency offsets."
    )


def _turn_of_lone_ports(h: Complex[np.ndarray, "2 block antenna"]) -> float | None:
    """Where no port is on the other time code, the second symbol is a copy of the first."""
    product = np.vdot(*h)
    coherence = abs(product) / (np.prod(np.linalg.norm(h, axis=(1, 2))) or np.inf)
    if coherence < _LEAST_COHERENCE:
        return None
    # A neighbour's signal is alike on all antennas, so only the blocks count as independent.
    deviation = np.sqrt(max(1 - coherence**2, 0) / (2 * h.shape[1])) / coherence
    turn_rad = float(np.angle(product))
    return turn_rad if abs(turn_rad) > max(_LEAST_TURN_RAD, _CLEAR * deviation) else None


def _turn_of_paired_ports(h: Complex[np.ndarray, "2 pair block row column pol"]) -> float | None:
    """Two users differ in delay or direction, so most bins hold one: a copy, or its negative."""
    if math.prod(h.shape[3:5]) < _LEAST_ANTENNAS:
        return None
    in_delay, in_rows, in_columns = (np.hanning(size + 2)[1:-1] for size in h.shape[2:5])
    window = np.multiply.outer(in_delay, np.outer(in_rows, in_columns))[..., None]
    first, second = np.fft.fftn(h * window, axes=(2, 3, 4)).reshape(2, -1)
    power = (abs(first) ** 2 + abs(second) ** 2) / 2
    is_path = power > max(_PATH_OVER_FLOOR * np.quantile(power, 0.25), _PATH_SHARE * power.max())
    if is_path.sum() < _LEAST_PATH_BINS:
        return None
    likeness = (second * first.conj())[is_path] / power[is_path]
    turn_rad = float(np.angle(np.mean(likeness**2)) / 2)
    along = (likeness * np.exp(-1j * turn_rad)).real
    has_both_signs = min(np.mean(along > 0.5), np.mean(along < -0.5)) > _LEAST_OF_EACH_SIGN
    is_clear = has_both_signs and np.mean(along**2) > _LEAST_ALIGNMENT
    return turn_rad if is_clear and abs(turn_rad) > 2 * _LEAST_TURN_RAD else None


def _jumps(
    slot: CheckedSlot, by_port: list[Complex[np.ndarray, "occasion block antenna"]]
) -> str | None:
    dmrs = slot.link.dmrs
    prb = dmrs.pilot_offsets[code_blocks(dmrs)] // SUBCARRIERS_PER_PRB
    found: dict[int, list[int]] = {}
    for port, h in zip(dmrs.ports, by_port, strict=True):
        for step in _jumping_steps(np.hstack(list(h))):
            if prb[step, 0] != prb[step + 1, -1]:
                found.setdefault(slot.first_prb + int(prb[step + 1, -1]), []).append(port)
    if not found:
        return None
    places, ports = sorted(found), sorted(set(itertools.chain(*found.values())))
    named = ", ".join(map(str, places[:_MOST_NAMED]))
    return (
        f"the channel of port {', '.join(map(str, ports))} jumps at PRB {named}"
        f"{' and more' if len(places) > _MOST_NAMED else ''}, as where users lie side by side, and "
        "an estimator would smear them together. Take one allocation at a time, such as with "
        f"first_prb = {slot.first_prb} and num_prb = {places[0] - slot.first_prb}."
    )


def _jumping_steps(h: Complex[np.ndarray, "block antenna"]) -> list[int]:
    """The blocks after which the channel jumps."""
    if len(h) <= _STEPS_AROUND + 1:
        return []
    # A late channel turns from block to block, which would hide a jump.
    turn = np.exp(1j * np.angle(np.vdot(h[:-1], h[1:])))
    steps, power = power_over_antennas(h[1:] - turn * h[:-1]), power_over_antennas(h)
    large = np.flatnonzero(
        steps > _JUMP_SHARE * np.maximum(power[1:] + power[:-1], power.mean()) / 2
    )

    def usual(step: int) -> float:
        """The steps around it, but for the largest, which may be a jump too."""
        around = np.delete(
            steps[max(0, step - _STEPS_AROUND) : step + _STEPS_AROUND + 1], min(step, _STEPS_AROUND)
        )
        return float(max(np.sort(around)[:-1].mean(), np.median(steps)))

    return [step for step in large.tolist() if steps[step] > _JUMP_OVER_STEPS * usual(step)]
