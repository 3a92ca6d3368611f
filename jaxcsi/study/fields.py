"""The fields that a study can set or sweep: their defaults, limits, units and checks.

A new field is one line in the group that it belongs to. It can then be set and swept, and the
trial finds it in its job.
"""

import dataclasses
import functools
import re
import reprlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
import pydantic

from jaxcsi.channel.model import ChannelModel
from jaxcsi.dmrs.config import MAX_PRB, SUBCARRIERS_PER_PRB, Dmrs, allowed_ports
from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.errors import InputError
from jaxcsi.link import Link
from jaxcsi.paths import parse_array
from jaxcsi.pusch.shared_channel import SharedChannel

Group = TypeVar("Group")

MAX_POINTS = 10**6
_MODEL = ChannelModel()


def _field(default: Any, long_name: str, units: str = "1", **limits: float) -> Any:
    return dataclasses.field(
        default=default, metadata={"long_name": long_name, "units": units, "limits": limits}
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Compared:
    """The fields that nearly every study compares."""

    estimator: str = _field("sa-bce", "Estimator")
    scsi: str = _field("vstd", "SCSI source")
    snr_db: float = _field(15.0, "SNR", "dB", ge=-100, le=200)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Survey:
    """How the cells are sounded for the database."""

    cell_size_m: float = _field(2.0, "Cell size", "m", ge=0.001, le=1e6)
    soundings: int = _field(10, "Soundings per cell", ge=1, le=1000)
    sounding_subcarriers: int = _field(
        240, "Sounding subcarriers", ge=4, le=SUBCARRIERS_PER_PRB * MAX_PRB
    )
    sounding_snr_db: float = _field(10.0, "Sounding SNR", "dB", ge=-100, le=200)
    sounding_offset_ns: float = _field(
        0.0, "Largest timing offset of a sounding", "ns", ge=0, le=1e6
    )
    align_soundings: bool | Literal["auto"] = _field("auto", "Soundings aligned")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Propagation:
    """Which channels the generator draws."""

    scenario: str = _field(_MODEL.scenario, "Scenario")
    tables: str = _field(_MODEL.tables, "TR 38.901 tables")
    correlation: str = _field(_MODEL.correlation, "Spatial correlation")
    element: str = _field(_MODEL.element, "Antenna element")
    delay_spread_ns: float | Literal["drawn"] = _field(300.0, "Delay spread", "ns", gt=0, le=1e5)
    carrier_ghz: float = _field(6.7, "Carrier frequency", "GHz", ge=0.5, le=100)

    @property
    def model(self) -> ChannelModel:
        """The generator of a built-in scenario."""
        return _model(*(getattr(self, name) for name in MODEL_FIELDS))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Uplink:
    """What a slot has beyond the one polarisation and the one occasion that an estimator sees."""

    polarisations: int = _field(1, "Polarisations", ge=1, le=2)
    user_antennas: int = _field(1, "Antennas of a user", ge=1, le=2)
    additional_position: int = _field(0, "Additional DMRS positions")
    cdm_groups_without_data: int | None = _field(None, "CDM groups without data")
    interference_db: float | None = _field(None, "Interference over noise", "dB", ge=-100, le=100)
    time_interpolation: Literal["nearest", "linear", "wiener"] = _field("linear", "Interpolation")
    mcs: int = _field(14, "MCS")
    mcs_table: int = _field(1, "MCS table")

    def layout(self, dmrs: Dmrs) -> SlotLayout:
        """Where the DMRS and the data lie."""
        return SlotLayout(dmrs, self.additional_position, self.cdm_groups_without_data)

    def pusch(self, dmrs: Dmrs) -> SharedChannel:
        """The users' data."""
        return _pusch(self.layout(dmrs), self.mcs, self.mcs_table, self.user_antennas)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Radio(Uplink):
    """The antennas, the band and the DMRS."""

    array: str = _field("4x16", "Array")
    users: int | None = _field(None, "Users", ge=1, le=24)
    ports: tuple[int, ...] | None = _field(None, "Ports")
    num_prb: int = _field(68, "Resource blocks")
    subcarrier_spacing_khz: float = _field(30.0, "Subcarrier spacing", "kHz", ge=0.001, le=1e6)
    dmrs_type: int = _field(2, "DMRS type", ge=1, le=2)
    num_symbols: int = _field(2, "DMRS symbols", ge=1, le=2)
    first_symbol: int = _field(2, "First DMRS symbol")
    slot: int = _field(0, "Slot number")
    n_id: int = _field(0, "Scrambling identity")
    n_scid: int = _field(0, "Scrambling selector")
    start_crb: int = _field(0, "First common resource block")
    low_papr_n_id: int | None = _field(None, "Low-PAPR scrambling identity")

    @property
    def link(self) -> Link:
        """What the receiver knows of its set-up."""
        return _link(
            self.array,
            self.subcarrier_spacing_khz,
            self.users,
            self.ports,
            self.user_antennas,
            **{name: getattr(self, name) for name in _DMRS_FIELDS},
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Users:
    """How the users differ from what the database expects of them."""

    speed_kmh: float = _field(0.1, "User speed", "km/h", ge=0, le=2000)
    position_error_m: float = _field(0.0, "Position error", "m", ge=0, le=1000)
    stale_share: float = _field(0.0, "Share of changed clusters", ge=0, le=1)
    timing_offset_ns: float = _field(0.0, "Largest timing offset", "ns", ge=0, le=1e6)
    power_spread_db: float = _field(0.0, "Spread of user powers", "dB", ge=0, le=100)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Receiver:
    """What the receiver does besides running the estimator."""

    wrong_cell: bool = _field(False, "Wrong cell")
    align_timing: bool | Literal["auto"] = _field("auto", "Timing aligned")


# A dataclass lists its last base's fields first, and a result's dimensions follow that order.
@dataclasses.dataclass(frozen=True, kw_only=True)
class Point(Receiver, Users, Radio, Propagation, Survey, _Compared):
    """One value of every field."""

    def part(self, group: type[Group]) -> Group:
        """This point's values of one group of fields."""
        return group(**{name: getattr(self, name) for name in names_of(group)})


def names_of(group: type) -> tuple[str, ...]:
    """The names of a group's fields."""
    return tuple(group.__dataclass_fields__)  # type: ignore[attr-defined]


FIELDS: Mapping[str, dataclasses.Field[Any]] = {f.name: f for f in dataclasses.fields(Point)}
MODEL_FIELDS = names_of(Propagation)
ANTENNA_FIELDS = ("polarisations", "user_antennas")
_DMRS_FIELDS = tuple(name for name in names_of(Dmrs) if name != "ports" and name in FIELDS)

# TOML has no null, so an axis that includes the default of these writes it as "none".
_MAY_BE_NONE = ("cdm_groups_without_data", "interference_db")


def is_on(switch: bool | Literal["auto"], needed: bool) -> bool:
    """A switch's position: ``"auto"`` is on where it is ``needed``."""
    return needed if switch == "auto" else bool(switch)


@functools.lru_cache(maxsize=1024)
def _link(
    array: str,
    spacing_khz: float,
    users: int | None,
    ports: tuple[int, ...] | None,
    user_antennas: int,
    **dmrs: Any,
) -> Link:
    allowed = allowed_ports(dmrs["dmrs_type"], dmrs["num_symbols"])
    needed = users and users * user_antennas
    each = ", with 2 user_antennas each" * (user_antennas == 2)
    if ports is not None and needed not in (None, len(ports)):
        raise InputError(
            f"users is {users}{each}, but ports lists {len(ports)}; give one of the two."
        )
    if ports is not None and len(ports) % user_antennas:
        raise InputError(
            f"user_antennas is 2, but ports lists {len(ports)}; give two for each user."
        )
    if needed is not None and needed > len(allowed):
        raise InputError(
            f"users is {users}{each}, but type {dmrs['dmrs_type']} DMRS with {dmrs['num_symbols']} "
            f"symbol(s) has {len(allowed)} ports; use fewer users."
        )
    return Link(
        dmrs=Dmrs(ports=allowed[:needed] if ports is None else ports, **dmrs),
        array=parse_array(array),
        subcarrier_spacing_hz=1e3 * spacing_khz,
    )


# Kept, since each holds its users' scrambling and its code's tables.
_pusch = functools.lru_cache(maxsize=64)(SharedChannel)


@functools.lru_cache(maxsize=1024)
def _model(
    scenario: Any, tables: Any, correlation: Any, element: Any, spread_ns: Any, carrier_ghz: float
) -> ChannelModel:
    return ChannelModel(
        scenario=scenario,
        tables=tables,
        correlation=correlation,
        element=element,
        delay_spread_s=None if spread_ns == "drawn" else 1e-9 * spread_ns,
        carrier_hz=1e9 * carrier_ghz,
    )


def field_value(name: str, value: Any) -> Any:
    """One value of a field, checked and in its standard form."""
    field = FIELDS[name]
    if name == "array":
        return str(parse_array(value))
    if name == "delay_spread_ns":
        drawn = value is None or str(value).strip().lower() == "drawn"
        return "drawn" if drawn else checked(name, value, float, **field.metadata["limits"])
    if name in _MAY_BE_NONE and str(value).strip().lower() == "none":
        return None
    if name in MODEL_FIELDS and field.type is str:
        change: dict[str, Any] = {name: str(value)}
        return getattr(dataclasses.replace(_MODEL, **change), name)
    return checked(name, value, field.type, **field.metadata["limits"])


def checked(name: str, value: Any, kind: Any, **limits: Any) -> Any:
    """``value`` as the type ``kind``, within pydantic's ``ge``, ``gt`` and ``le`` limits."""
    if isinstance(value, bool) and kind in (int, float, int | None, float | None):
        raise InputError(f"{name} is {str(value).lower()}; give a number.")
    if isinstance(value, str):
        value = value.strip() if kind is str else value.strip().lower()
    try:
        return _adapter(kind, **limits).validate_python(value)
    except pydantic.ValidationError as error:
        reason = error.errors()[0]["msg"].replace("Input should", "it should")
        raise InputError(f"{name} is {value!r:.80}; {reason}.") from None


@functools.cache
def _adapter(kind: Any, **limits: Any) -> pydantic.TypeAdapter[Any]:
    config = pydantic.ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)
    return pydantic.TypeAdapter(Annotated[kind, pydantic.Field(**limits)], config=config)


def plain(value: Any) -> Any:
    """``value`` with arrays, ranges and tuples as lists, as a TOML file would give it."""
    is_array = hasattr(value, "__array__")
    # Counted first, since a list of a billion values would take minutes to make.
    long_range = isinstance(value, range) and bool(value[MAX_POINTS:])
    if long_range or (is_array and np.size(value) > MAX_POINTS):
        raise InputError(
            f"{reprlib.repr(value)} has more than {MAX_POINTS:,} values, the most points that a "
            "study can have; use fewer."
        )
    if is_array:
        return value.__array__().tolist()
    return [plain(item) for item in value] if isinstance(value, list | tuple | range) else value


def standard_keys(table: Any, where: str, separator: str = "_") -> dict[str, Any]:
    """A table with its keys in lower case, and ``separator`` between their words."""
    if not isinstance(table, Mapping):
        raise InputError(f"{where} is {table!r:.80}; it must be a table.")
    standard: dict[str, Any] = {}
    for key, value in table.items():
        name = re.sub("[-_ ]", separator, str(key).strip().lower())
        if name in standard:
            raise InputError(f"{where} sets {name} twice; keep one.")
        standard[name] = value
    return standard


def as_list(name: str, value: Any) -> list[Any]:
    """The values of a key that takes one or several."""
    value = plain(value)
    if isinstance(value, list) and not value:
        raise InputError(f"{name} is an empty list; give at least one value.")
    return value if isinstance(value, list) else [value]
