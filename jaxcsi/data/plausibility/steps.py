"""Steps that no channel makes: between two adjacent DMRS symbols, or between resource blocks."""

import itertools

import numpy as np
from jaxtyping import Complex

from jaxcsi.data.plausibility.sample import by_antenna, power_over_antennas
from jaxcsi.data.slot import CheckedSlot
from jaxcsi.dmrs.config import SUBCARRIERS_PER_PRB
from jaxcsi.dmrs.despread import code_blocks
from jaxcsi.dmrs.sequence import pilot_grid

# A turn of 10 degrees leaves an error of -21 dB. It takes an offset of 780 Hz at 30 kHz.
_LEAST_TURN_RAD = np.radians(10)
# The second symbol is a turned copy of the first if they correlate at least so well.
_LEAST_COHERENCE = 0.5
# In standard deviations of the measured turn.
_CLEAR = 5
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
    # A port that shares its frequency code with one on the other time code shows no turn.
    codes = list(zip(dmrs.group, dmrs.cyclic_shift, strict=True))
    alone = [h for h, code in zip(by_port, codes, strict=True) if codes.count(code) == 1]
    turned = _turned(slot, np.concatenate(alone, axis=2)) if alone and y.shape[1] == 2 else None
    return [doubt for doubt in (turned, _jumps(slot, [h.mean(1) for h in by_port])) if doubt]


def _turned(slot: CheckedSlot, h: Complex[np.ndarray, "occasion 2 block antenna"]) -> str | None:
    turn_rad, any_clear = [], False
    for first, second in h:
        product = np.vdot(first, second)
        coherence = abs(product) / (np.linalg.norm(first) * np.linalg.norm(second) or np.inf)
        # A neighbour's signal is alike on all antennas, so only the blocks count as independent.
        deviation = np.sqrt(max(1 - coherence**2, 0) / (2 * len(first))) / max(coherence, 1e-9)
        least = max(_LEAST_TURN_RAD, _CLEAR * deviation)
        any_clear |= coherence > _LEAST_COHERENCE and abs(np.angle(product)) > least
        turn_rad.append(np.angle(product))
    if not any_clear:
        return None
    turns = " and ".join(f"{turn:+z.2f}" for turn in turn_rad)
    symbols = " and ".join(map(str, slot.symbols[1::2]))
    return (
        f"symbol {symbols} is turned by {turns} rad against the one before, which mixes the ports. "
        "If the phase compensation of TS 38.211, clause 5.4 is still in y, give each row's turn in "
        "symbol_phase_rad. Otherwise check port, and the users' frequency offsets."
    )


def _jumps(
    slot: CheckedSlot, by_port: list[Complex[np.ndarray, "occasion block antenna"]]
) -> str | None:
    dmrs = slot.link.dmrs
    prb = dmrs.pilot_offsets[code_blocks(dmrs)] // SUBCARRIERS_PER_PRB
    found: dict[int, list[int]] = {}
    for port, h in zip(dmrs.ports, by_port, strict=True):
        for step in _jumping_steps(by_antenna(np.moveaxis(h, 1, 0)[None])[0]):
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
    large = np.flatnonzero(steps > _JUMP_SHARE * np.maximum(power[1:] + power[:-1], power.mean()) / 2)

    def usual(step: int) -> float:
        """The steps around it, but for the largest, which may be a jump too."""
        around = np.delete(steps[max(0, step - _STEPS_AROUND) : step + _STEPS_AROUND + 1], min(step, _STEPS_AROUND))
        return float(max(np.sort(around)[:-1].mean(), np.median(steps)))

    return [step for step in large.tolist() if steps[step] > _JUMP_OVER_STEPS * usual(step)]
