"""A DMRS allocation and the port tables (TS 38.211, clause 6.4.1.1.3)."""

import dataclasses
import functools
import operator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Int

from jaxcsi._tracing import check_range
from jaxcsi.errors import InputError

SUBCARRIERS_PER_PRB = 12
SYMBOLS_PER_SLOT = 14
MAX_PRB = 275


class Covers(NamedTuple):
    """The users that time despreading cannot separate: one CDM group, one time cover.

    Up to four share such a cover, and only their frequency codes tell them apart.

    Attributes:
        of_user: Each user's cover.
        code_index: Each user's place among the frequency codes that are in use on its cover.
        members: The user of each cover and code. Padding repeats the cover's first user.
        in_use: False for that padding.
    """

    of_user: Int[np.ndarray, " user"]
    code_index: Int[np.ndarray, " user"]
    members: Int[np.ndarray, "cover code"]
    in_use: Bool[np.ndarray, "cover code"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dmrs:
    """One slot's DMRS. The defaults are the paper's: 24 type 2 ports on 816 subcarriers.

    Attributes:
        ports: Distinct ports from 0, one for each user, in the users' order.
        num_prb: Resource blocks of 12 subcarriers.
        dmrs_type: 1 (two combs) or 2 (three groups of subcarrier pairs).
        num_symbols: 1 or 2 adjacent DMRS symbols, ``T_p``.
        first_symbol: Index of the first of them in the slot.
        slot: Slot number in the frame.
        n_id: The scrambling identity that ``n_scid`` selects.
        n_scid: 0 or 1.
        start_crb: Common resource block at which the allocation starts.
        low_papr_n_id: The other scrambling identity. Giving it turns on the Release 16
            low-PAPR sequences, which differ between CDM groups.
    """

    ports: tuple[int, ...] = tuple(range(24))
    num_prb: int = 68
    dmrs_type: int = 2
    num_symbols: int = 2
    first_symbol: int = 2
    slot: int = 0
    n_id: int = 0
    n_scid: int = 0
    start_crb: int = 0
    low_papr_n_id: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "ports", tuple(operator.index(port) for port in self.ports))
        check_range("dmrs_type", self.dmrs_type, 1, 2)
        check_range("num_symbols", self.num_symbols, 1, 2)
        check_range("num_prb", self.num_prb, 1, MAX_PRB)
        check_range("first_symbol", self.first_symbol, 0, SYMBOLS_PER_SLOT - self.num_symbols)
        check_range("slot", self.slot, 0, 639)
        check_range("n_id", self.n_id, 0, 65535)
        check_range("low_papr_n_id", self.low_papr_n_id, 0, 65535)
        check_range("n_scid", self.n_scid, 0, 1)
        check_range("start_crb", self.start_crb, 0, 2473)
        if not self.ports:
            raise InputError("port is empty; give one port for each user.")
        allowed = allowed_ports(self.dmrs_type, self.num_symbols)
        for port in self.ports:
            if self.ports.count(port) > 1:
                raise InputError(f"port {port} is repeated; each user needs a port of its own.")
            if port not in allowed:
                raise InputError(
                    f"port {port} does not exist in type {self.dmrs_type} DMRS with "
                    f"{self.num_symbols} symbol(s); choose from {', '.join(map(str, allowed))}."
                )

    @property
    def num_users(self) -> int:
        """The number of ports, ``K``."""
        return len(self.ports)

    @property
    def num_subcarriers(self) -> int:
        """The subcarriers of the whole allocation, ``N_c``."""
        return SUBCARRIERS_PER_PRB * self.num_prb

    @property
    def num_groups(self) -> int:
        """``G``, the CDM groups of this type."""
        return self.dmrs_type + 1

    @property
    def num_pilots(self) -> int:
        """``N``, the subcarriers of one CDM group."""
        return self.num_subcarriers // self.num_groups

    @property
    def pilot_offsets(self) -> Int[np.ndarray, " pilot"]:
        """Subcarriers of CDM group 0; the other groups are shifted copies."""
        m = np.arange(self.num_pilots)
        return 2 * m if self.dmrs_type == 1 else 6 * (m // 2) + m % 2

    @property
    def group(self) -> Int[np.ndarray, " user"]:
        """Each user's CDM group."""
        return np.array(self.ports) // 2 % self.num_groups

    @property
    def pilot_subcarriers(self) -> Int[np.ndarray, "user pilot"]:
        """The paper's pilot set ``P_i`` for each user."""
        return self.dmrs_type * self.group[:, None] + self.pilot_offsets

    @property
    def time_code(self) -> Int[np.ndarray, "user symbol"]:
        """Each user's sign on each DMRS symbol, ``w_t``."""
        flipped = np.array(self.ports) // (2 * self.num_groups) % 2
        return 1 - 2 * flipped[:, None] * np.arange(self.num_symbols)

    @property
    def cyclic_shift(self) -> Int[np.ndarray, " user"]:
        """``q``, for which the frequency code is ``j^(q m)`` on pilot ``m``."""
        ports = np.array(self.ports)
        return np.array([0, 2, 1, 3])[ports % 2 + 2 * (ports // (4 * self.num_groups))]

    @property
    def frequency_code(self) -> Complex[np.ndarray, "user pilot"]:
        """``w_f``, the diagonal of the paper's ``C_k``. It counts from common resource block 0."""
        m = self.start_crb * self.num_pilots // self.num_prb + np.arange(self.num_pilots)
        return np.array([1, 1j, -1, -1j], np.complex64)[np.outer(self.cyclic_shift, m) % 4]

    @property
    def code_period(self) -> int:
        """Subcarriers ``P`` over which code ``q`` turns ``q`` times.

        Pilot ``m`` of type 2 lies on a subcarrier equal to ``m`` modulo 4, so for both types a
        code is exactly a delay of ``-q / (P spacing)``.
        """
        return 8 if self.dmrs_type == 1 else 4

    @property
    def cover_labels(self) -> Int[np.ndarray, " user"]:
        """A number for each user, equal for those that share a CDM group and a time code."""
        return 2 * self.group + np.where(self.time_code[:, -1] < 0, 1, 0)

    @property
    def covers(self) -> Covers:
        """Which users share a CDM group and a time code."""
        of_user = np.unique(self.cover_labels, return_inverse=True)[1]
        code_index = np.array([np.sum(of_user[:n] == cover) for n, cover in enumerate(of_user)])
        members = np.full((of_user.max() + 1, code_index.max() + 1), -1)
        members[of_user, code_index] = np.arange(self.num_users)
        in_use = members >= 0
        return Covers(of_user, code_index, np.where(in_use, members, members[:, :1]), in_use)


@functools.cache
def allowed_ports(dmrs_type: int, num_symbols: int) -> tuple[int, ...]:
    """All ports of a DMRS type, the basic ones first."""
    block = 2 * (dmrs_type + 1)
    return tuple(p for p in range(4 * block) if num_symbols == 2 or p // block % 2 == 0)
