"""The fields that a study can set or sweep, each with its default, limits, units and stage.

The stage says what a field can change. From it alone follow the axes of each variable, what an
estimator trains on, and which fields recorded channels refuse.
"""

import dataclasses
import enum
import functools
from collections.abc import Mapping
from typing import Any, Literal, TypeVar

from jaxcsi._tracing import settings
from jaxcsi.channel.model import ChannelModel
from jaxcsi.dmrs.config import MAX_PRB, SUBCARRIERS_PER_PRB, Dmrs, allowed_ports
from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.errors import InputError
from jaxcsi.link import Link
from jaxcsi.paths import parse_array
from jaxcsi.pusch.shared_channel import SharedChannel

Group = TypeVar("Group")

_MODEL = ChannelModel()


class Stage(enum.Enum):
    """The first step of a trial that a field affects."""

    SCENE = "which channels the generator draws"
    SCALING = "which differences of power are taken out of a user's own channels"
    MOTION = "how users and scatterers have moved since the soundings"
    PORTS = "how many users and antennas there are"
    SOUNDED_PLACES = "where the soundings are taken"
    AREA = "the square in which users and soundings lie"
    PILOTS = "the band and its pilots"
    OFFSETS = "how late and how strong the users arrive"
    DATABASE = "what the database holds for each user"
    SLOT = "what arrives in a slot"
    ESTIMATE = "the estimate in each occasion"
    INTERPOLATION = "the estimate between the occasions"
    DATA = "the users' data"
    DETECTION = "the soft bits that the receiver makes of the data"


def _field(stage: Stage, default: Any, long_name: str, units: str = "1", **limits: float) -> Any:
    facts = {"stage": stage, "long_name": long_name, "units": units, "limits": limits}
    return dataclasses.field(default=default, metadata=facts)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Compared:
    """The fields that nearly every study compares."""

    estimator: str = _field(Stage.ESTIMATE, "sa-bce", "Estimator")
    scsi: str = _field(Stage.DATABASE, "vstd", "SCSI source")
    snr_db: float = _field(Stage.SLOT, 15.0, "SNR", "dB", ge=-100, le=200)
    detector: str = _field(Stage.DETECTION, "mmse", "Detector")


@settings
class Survey:
    """How the cells are sounded for the database."""

    cell_size_m: float = _field(Stage.SOUNDED_PLACES, 2.0, "Cell size", "m", ge=0.001, le=1e6)
    soundings: int = _field(Stage.SOUNDED_PLACES, 10, "Soundings per cell", ge=1, le=1000)
    sounding_subcarriers: int = _field(
        Stage.DATABASE, 240, "Sounding subcarriers", ge=4, le=SUBCARRIERS_PER_PRB * MAX_PRB
    )
    sounding_snr_db: float = _field(Stage.DATABASE, 10.0, "Sounding SNR", "dB", ge=-100, le=200)
    sounding_offset_ns: float = _field(
        Stage.DATABASE, 0.0, "Largest timing offset of a sounding", "ns", ge=0, le=1e6
    )
    align_soundings: bool | Literal["auto"] = _field(Stage.DATABASE, "auto", "Soundings aligned")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Area:
    """Users and soundings that lie anywhere in one square, and share one database."""

    area_m: float | None = _field(Stage.AREA, None, "Side of the area", "m", ge=0.001, le=1e4)
    map_soundings: int | None = _field(
        Stage.SOUNDED_PLACES, None, "Soundings in the area", ge=1, le=10**6
    )
    map: str = _field(Stage.DATABASE, "cells", "Map")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Propagation:
    """Which channels the generator draws."""

    scenario: str = _field(Stage.SCENE, _MODEL.scenario, "Scenario")
    tables: str = _field(Stage.SCENE, _MODEL.tables, "TR 38.901 tables")
    correlation: str = _field(Stage.SCENE, _MODEL.correlation, "Spatial correlation")
    element: str = _field(Stage.SCENE, _MODEL.element, "Antenna element")
    delay_spread_ns: float | Literal["drawn"] = _field(
        Stage.SCENE, 300.0, "Delay spread", "ns", gt=0, le=1e5
    )
    carrier_ghz: float = _field(Stage.SCENE, 6.7, "Carrier frequency", "GHz", ge=0.5, le=100)
    indoor_share: float = _field(Stage.SCENE, 0.0, "Share of users indoors", ge=0, le=1)
    path_loss: bool = _field(Stage.SCENE, False, "Path loss")
    power_control: float = _field(Stage.SCENE, 1.0, "Share of power control", ge=0, le=1)
    element_spacing: str = _field(Stage.SCENE, _MODEL.element_spacing, "Element spacing")

    @property
    def model(self) -> ChannelModel:
        """The generator of a built-in scenario."""
        values = {name: getattr(self, name) for name in names_of(Propagation)}
        is_plain = all(isinstance(value, str | float | bool) for value in values.values())
        return _kept_model(**values) if is_plain else _model(**values)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scaling:
    """How recorded channels, and those of a user's own model, are brought to the SNR."""

    normalise: Literal["position", "cell", "all"] = _field(Stage.SCALING, "position", "Normalised")


@settings
class Uplink:
    """What a slot has beyond the one polarisation and the one occasion that an estimator sees."""

    polarisations: int = _field(Stage.PORTS, 1, "Polarisations", ge=1, le=2)
    user_antennas: int = _field(Stage.PORTS, 1, "Antennas of a user", ge=1, le=2)
    additional_position: int = _field(Stage.SLOT, 0, "Additional DMRS positions")
    cdm_groups_without_data: int | None = _field(Stage.SLOT, None, "CDM groups without data")
    interference_db: float | None = _field(
        Stage.SLOT, None, "Interference over noise", "dB", ge=-100, le=100
    )
    time_interpolation: Literal["nearest", "linear", "wiener"] = _field(
        Stage.INTERPOLATION, "linear", "Interpolation"
    )
    mcs: int = _field(Stage.DATA, 14, "MCS")
    mcs_table: int = _field(Stage.DATA, 1, "MCS table")
    frequency_offset_hz: float = _field(
        Stage.SLOT, 0.0, "Largest frequency offset", "Hz", ge=0, le=1e6
    )
    measure_noise: bool = _field(Stage.ESTIMATE, False, "Noise measured")

    def layout(self, dmrs: Dmrs) -> SlotLayout:
        """Where the DMRS and the data lie."""
        return SlotLayout(dmrs, self.additional_position, self.cdm_groups_without_data)

    def pusch(self, dmrs: Dmrs) -> SharedChannel:
        """The users' data."""
        return _pusch(self.layout(dmrs), self.mcs, self.mcs_table, self.user_antennas)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Radio(Uplink):
    """The antennas, the band and the DMRS."""

    array: str = _field(Stage.PORTS, "4x16", "Array")
    users: int | None = _field(Stage.PORTS, None, "Users", ge=1, le=24)
    ports: tuple[int, ...] | None = _field(Stage.PORTS, None, "Ports")
    num_prb: int = _field(Stage.PILOTS, 68, "Resource blocks")
    subcarrier_spacing_khz: float = _field(
        Stage.PILOTS, 30.0, "Subcarrier spacing", "kHz", ge=0.001, le=1e6
    )
    dmrs_type: int = _field(Stage.PORTS, 2, "DMRS type", ge=1, le=2)
    num_symbols: int = _field(Stage.PORTS, 2, "DMRS symbols", ge=1, le=2)
    first_symbol: int = _field(Stage.PILOTS, 2, "First DMRS symbol")
    slot: int = _field(Stage.PILOTS, 0, "Slot number")
    n_id: int = _field(Stage.PILOTS, 0, "Scrambling identity")
    n_scid: int = _field(Stage.PILOTS, 0, "Scrambling selector")
    start_crb: int = _field(Stage.PILOTS, 0, "First common resource block")
    low_papr_n_id: int | None = _field(Stage.PILOTS, None, "Low-PAPR scrambling identity")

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


@settings
class Users:
    """How the users differ from what the database expects of them."""

    speed_kmh: float = _field(Stage.MOTION, 0.1, "User speed", "km/h", ge=0, le=2000)
    position_error_m: float = _field(Stage.MOTION, 0.0, "Position error", "m", ge=0, le=1000)
    stale_share: float = _field(Stage.MOTION, 0.0, "Share of changed clusters", ge=0, le=1)
    timing_offset_ns: float = _field(
        Stage.OFFSETS, 0.0, "Largest timing offset", "ns", ge=0, le=1e6
    )
    power_spread_db: float = _field(Stage.OFFSETS, 0.0, "Spread of user powers", "dB", ge=0, le=100)


@settings
class Switches:
    """What the receiver does besides running the estimator."""

    wrong_cell: bool = _field(Stage.DATABASE, False, "Wrong cell")
    align_timing: bool | Literal["auto"] = _field(Stage.ESTIMATE, "auto", "Timing aligned")
    stored_paths: int | None = _field(Stage.DATABASE, None, "Stored paths", ge=1, le=10**6)


# A dataclass lists its last base's fields first, and a result's dimensions follow that order.
@dataclasses.dataclass(frozen=True, kw_only=True)
class Point(Switches, Users, Radio, Scaling, Propagation, Area, Survey, _Compared):
    """One value of every field."""

    def part(self, group: type[Group]) -> Group:
        """This point's values of one group of fields."""
        return group(**{name: getattr(self, name) for name in names_of(group)})


def names_of(group: type) -> tuple[str, ...]:
    """The names of a group's fields."""
    return tuple(group.__dataclass_fields__)  # type: ignore[attr-defined]


FIELDS: Mapping[str, dataclasses.Field[Any]] = {f.name: f for f in dataclasses.fields(Point)}
ANTENNA_FIELDS = ("polarisations", "user_antennas")
_DMRS_FIELDS = tuple(name for name in names_of(Dmrs) if name != "ports" and name in FIELDS)


def fields_of(*stages: Stage) -> tuple[str, ...]:
    """The names of the fields that affect these stages."""
    return tuple(name for name, field in FIELDS.items() if field.metadata["stage"] in stages)


def with_defaults(group: Group, *stages: Stage) -> Group:
    """A point or a group of fields, with those of some stages back at their defaults."""
    names = [name for name in fields_of(*stages) if hasattr(group, name)]
    return dataclasses.replace(group, **{name: FIELDS[name].default for name in names})  # type: ignore[type-var]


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
    each = ", with 2 user_antennas each" if user_antennas == 2 else ""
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


def _model(
    delay_spread_ns: Any, carrier_ghz: float, path_loss: bool, power_control: float, **others: Any
) -> ChannelModel:
    return ChannelModel(
        delay_spread_s=None if isinstance(delay_spread_ns, str) else 1e-9 * delay_spread_ns,
        carrier_hz=1e9 * carrier_ghz,
        path_loss=path_loss,
        power_control=power_control if path_loss else 1.0,
        **others,
    )


_kept_model = functools.lru_cache(maxsize=1024)(_model)
