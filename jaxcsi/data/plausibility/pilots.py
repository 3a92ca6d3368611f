"""Whether a slot carries the pilots that it is said to, and if not, which it does carry.

With the right sequence removed, a pilot's value is close to those of the next few. A wrong
sequence leaves random phases, whatever the channel. The score below is 1 on average for those.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxcsi.data.plausibility.sample import by_antenna, power_over_antennas
from jaxcsi.data.plausibility.steps import step_doubts
from jaxcsi.data.slot import CheckedSlot
from jaxcsi.dmrs.config import SYMBOLS_PER_SLOT, Dmrs, allowed_ports
from jaxcsi.dmrs.despread import code_blocks
from jaxcsi.dmrs.sequence import pilot_grid
from jaxcsi.errors import InputError
from jaxcsi.paths import Paths
from jaxcsi.receiver.occasions import occasion_pilots, with_standard_pilots

Symbol = Complex[np.ndarray, "subcarrier antenna"]

# Two periods of the frequency codes. A wrong sequence's score is then a mean of 8 exponentials,
# which passes the first value once in 100 tries and the second once in ten million.
_LAGS, _FITS, _FITS_CLEARLY = 8, 2.0, 4.0
# With this many effective pilots the right sequence scores over 5, even on a full cover.
_ENOUGH_PILOTS = 18
_SLOTS_TRIED = 20
# Bounds on the share of a port's power that despreading hands to another of its CDM group, by
# the difference of their cyclic shifts, for delays up to a microsecond; and across time codes.
_LEAK_BY_SHIFT, _LEAK_IN_TIME = np.array([0, 0.35, 0.08, 0.35]), 0.05
# A port is empty beside one of four times its power, or if it is 25 dB below the strongest and
# within 1 dB of the noise.
_EMPTY_SHARE, _SILENT_SHARE, _NOISE_MARGIN = 0.25, 0.003, 0.25
# Fading within a cell does not favour the mirrored directions by this much on average.
_MIRRORED_FACTOR = 2.0


class _Guess(NamedTuple):
    """Another way to read the slot, and what to tell its owner if it fits."""

    advice: str
    dmrs: Dmrs
    symbols: Sequence[int]
    y: Complex[np.ndarray, "symbol subcarrier antenna"]
    groups: Sequence[int]

    def fits(self) -> bool:
        return all(
            _score(self.dmrs, symbol, row, self.groups) > _FITS_CLEARLY
            for symbol, row in zip(self.symbols, self.y, strict=True)
        )


def pilot_doubts(slot: CheckedSlot) -> list[str]:
    """What looks wrong about the pilots, symbol by symbol and then port by port."""
    dmrs, y = slot.link.dmrs, by_antenna(slot.y) / slot.power**0.5
    stated = _Guess("", dmrs, slot.symbols, y, sorted(set(dmrs.group.tolist())))
    scores = [_score(dmrs, *row, stated.groups) for row in zip(slot.symbols, y, strict=True)]
    failed = [symbol for symbol, score in zip(slot.symbols, scores, strict=True) if score < _FITS]
    if not failed:
        return step_doubts(slot) + _port_doubts(slot)
    which = "" if len(failed) == len(y) else f" on symbol {' and '.join(map(str, failed))}"
    found = f"y does not seem to carry these pilots{which}."
    if guess := next((guess for guess in _guesses(stated) if guess.fits()), None):
        return [f"{found} {guess.advice}"]
    if doubts := _port_doubts(slot):  # the sequence is right, but in other CDM groups
        return doubts
    fields = "dmrs_type, dmrs_symbols, slot, n_id, n_scid and start_crb, which count from 0"
    pilots = dmrs.num_pilots - _LAGS / 2
    if pilots < _ENOUGH_PILOTS:
        return [f"the band of {dmrs.num_prb} PRB is too narrow to check the pilots. Mind {fields}."]
    power = power_over_antennas(y[:, dmrs.pilot_subcarriers]).mean()
    signal = max(0.0, 1 - slot.noise_var / slot.power / power) ** 2 if power else 1.0
    if pilots * signal / (signal + (1 - signal) / y.shape[2]) < _ENOUGH_PILOTS:
        return [f"the signal is too weak to check the pilots. Mind {fields}."]
    return [f"{found} Check {fields}."]


def _score(dmrs: Dmrs, symbol: int, y: Symbol, groups: Sequence[int]) -> float:
    """How well neighbouring pilots agree once the sequence is removed, over what chance gives."""
    one = dataclasses.replace(dmrs, ports=(0,), num_symbols=1, first_symbol=symbol)
    where = dmrs.dmrs_type * np.array(groups)[:, None] + dmrs.pilot_offsets
    values = (y * pilot_grid(one)[0].conj()[:, None])[where]
    ratios = []
    for lag in range(1, min(_LAGS + 1, dmrs.num_pilots)):
        products = np.sum(values[:, lag:] * values[:, :-lag].conj(), axis=2)
        chance = np.sum(np.abs(products) ** 2)
        ratios.append(np.sum(np.abs(products.sum(axis=1)) ** 2) / chance if chance else 0.0)
    return float(np.mean(ratios))


def _guesses(stated: _Guess) -> Iterator[_Guess]:
    """The usual mistakes, each undone."""
    dmrs, y, groups = stated.dmrs, stated.y, stated.groups
    every = range(SYMBOLS_PER_SLOT)
    best = [int(np.argmax([_score(dmrs, n, row, groups) for n in every])) for row in y]
    advice = f"Its rows carry those of the OFDM symbols {best}; give dmrs_symbols = {best}."
    yield stated._replace(advice=advice, symbols=best)
    advice = "It does with its halves exchanged, so it is in FFT order; give --fft-order."
    yield stated._replace(advice=advice, y=np.fft.fftshift(y, axes=1))
    advice = "Its conjugate does, as after MATLAB's ' in place of .'; give --conjugate."
    yield stated._replace(advice=advice, y=y.conj())
    advice = "It does with its subcarriers reversed; save them from the lowest frequency up."
    yield stated._replace(advice=advice, y=y[:, ::-1])

    other = 3 - dmrs.dmrs_type
    retyped = dataclasses.replace(dmrs, ports=(0,), dmrs_type=other)
    advice = f"It carries those of the other type; give dmrs_type = {other}."
    yield stated._replace(advice=advice, dmrs=retyped, groups=range(retyped.num_groups))
    near = {name: getattr(dmrs, name) for name in ("slot", "n_id", "start_crb")}
    changes = [("n_scid", 1 - dmrs.n_scid), *(("slot", n) for n in range(_SLOTS_TRIED))]
    changes += [(name, n) for name, value in near.items() for n in (0, value - 1, value + 1)]
    for name, value in changes:
        try:
            changed = dataclasses.replace(dmrs, **{name: value})  # type: ignore[arg-type]
        except InputError:
            continue
        yield stated._replace(advice=f"It does with {name} = {value}; give that.", dmrs=changed)


def _port_doubts(slot: CheckedSlot) -> list[str]:
    """Whether a listed port is empty, above all while one that is not listed has power."""
    dmrs = slot.link.dmrs
    every = dataclasses.replace(dmrs, ports=allowed_ports(dmrs.dmrs_type, dmrs.num_symbols))
    ports, y = np.array(every.ports), by_antenna(slot.y)
    # A CDM group without pilots may carry data, which is no port's power.
    piloted = [
        group
        for group in range(dmrs.num_groups)
        if all(_score(dmrs, *row, [group]) > _FITS for row in zip(slot.symbols, y, strict=True))
    ]
    if not piloted or dmrs.num_pilots < 4:
        return []
    power, noise = port_powers(slot, every)
    same_time = every.time_code[:, -1:] == every.time_code[:, -1]
    shift = (every.cyclic_shift[:, None] - every.cyclic_shift) % 4
    leak = np.where(same_time, _LEAK_BY_SHIFT[shift], _LEAK_IN_TIME)
    explained = (np.where(every.group[:, None] == every.group, leak, 0)) @ power
    explained += _NOISE_MARGIN * noise + _SILENT_SHARE * power.max()
    listed = np.isin(ports, dmrs.ports)
    stray = ~listed & np.isin(every.group, piloted) & (power > np.maximum(explained, noise))
    empty = listed & (power < explained) & (power < _EMPTY_SHARE * power[stray].max(initial=0))
    if empty.any():
        lowered = set((ports[listed] - 1).tolist())
        from_one = (
            min(lowered) >= 0 and set(ports[stray]) <= lowered and lowered.isdisjoint(ports[empty])
        )
        advice = "The ports seem to count from 1; count them from 0" if from_one else "Check port"
        return [
            f"{_named(ports[empty])} listed but empty, and {_named(ports[stray])} not listed but "
            f"received. {advice}."
        ]
    silent = listed & (power <= _NOISE_MARGIN * noise) & (power < _SILENT_SHARE * power.max())
    if silent.any() and _NOISE_MARGIN * noise < _SILENT_SHARE * power.max():
        return [f"{_named(ports[silent])} listed but empty, so the estimate there is noise."]
    return []


def port_powers(slot: CheckedSlot, dmrs: Dmrs) -> tuple[Float[np.ndarray, " user"], float]:
    """The power that despreading finds on each port of ``dmrs``, less that of the noise.

    Returns:
        Those powers and the noise's, as shares of ``slot.power``.
    """
    pilots = occasion_pilots(slot.link.dmrs, slot.first_symbols)
    y = by_antenna(slot.y).reshape(*pilots.shape, -1) * pilots.conj()[..., None]
    power, groups = np.zeros(dmrs.num_users), _group_codes(with_standard_pilots(dmrs))
    for users, subcarriers, code in groups:
        values = y[:, :, subcarriers].transpose(1, 2, 0, 3, 4).reshape(code.shape[1], -1)
        gram = values @ values.conj().T / (values.size * len(values) * slot.power)
        power[users] = ((code.conj() @ gram) * code).real.sum(axis=1)
    noise = slot.noise_var / slot.power / len(values)
    return np.maximum(power - noise, 0), noise


@functools.lru_cache(maxsize=64)
def _group_codes(dmrs: Dmrs) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each CDM group's users, its subcarriers (pilot, block), and their codes over one block.

    Every block has the first one's code but for a phase, so one Gram matrix serves a group.
    """
    blocks, groups = code_blocks(dmrs), []
    code = dmrs.time_code[:, :, None] * dmrs.frequency_code[:, None, blocks[0]]
    for group in np.unique(dmrs.group):
        users = np.flatnonzero(dmrs.group == group)
        subcarriers = dmrs.dmrs_type * group + dmrs.pilot_offsets[blocks.T]
        groups.append((users, subcarriers, code[users].reshape(len(users), -1)))
    return groups


def mirrored_directions(slot: CheckedSlot, paths: Paths) -> str | None:
    """Whether the users arrive from the opposite of their stored ``paths`` (user, path).

    It shows conjugated soundings even where their band is too narrow to resolve any delay.
    """
    row, column = np.indices((slot.link.array.rows, slot.link.array.columns)).reshape(2, -1, 1)
    gains, tiny = [], float(np.finfo(np.float32).tiny) ** 2
    for user, h in enumerate(_despread(slot, slot.link.dmrs)):
        _, up, across, power = (np.asarray(field[user], float) for field in paths)
        if power.any():
            steering = np.exp(1j * np.pi * (row * up + column * across))
            stored, opposite = (
                np.sum(abs(h @ a) ** 2 @ power) for a in (steering.conj(), steering)
            )
            gains.append(np.log(max(opposite, tiny) / max(stored, tiny)))
    if not gains or min(np.mean(gains), 2 * np.median(gains)) < np.log(_MIRRORED_FACTOR):
        return None
    return (
        "the users arrive from the mirror image of their cells' directions. The soundings may have "
        "been conjugated, or their antennas numbered the other way; or the users are not where "
        "position says."
    )


def _despread(slot: CheckedSlot, dmrs: Dmrs) -> Iterator[Complex[np.ndarray, "block antenna"]]:
    """Each port's channel on every code block of every occasion and polarisation."""
    blocks, y, size = code_blocks(dmrs), slot.by_occasion(), slot.link.array.size
    y = y.reshape(-1, *y.shape[2:4], size) * pilot_grid(dmrs).conj()[..., None]
    for in_time, in_frequency, subcarriers in zip(
        dmrs.time_code, dmrs.frequency_code, dmrs.pilot_subcarriers, strict=True
    ):
        code = in_time[:, None, None, None] * in_frequency[blocks, None].conj()
        yield np.mean(y[:, :, subcarriers[blocks]] * code, axis=(1, 3)).reshape(-1, size)


def _named(ports: np.ndarray) -> str:
    names = ", ".join(map(str, sorted(ports.tolist())))
    return f"the ports {names} are" if len(ports) > 1 else f"port {names} is"
