"""What one trial is to do, with every switch decided and nothing in it that cannot matter."""

import dataclasses
from typing import Final, Literal, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcsi.database.maps import CELLS, NEIGHBOURS, OWN
from jaxcsi.dmrs.layout import SlotLayout
from jaxcsi.errors import InputError
from jaxcsi.link import Link, with_both_rows
from jaxcsi.metrics.base import Metric
from jaxcsi.programs.method import Method
from jaxcsi.programs.stage import Switch
from jaxcsi.receiver.estimation import Receiver
from jaxcsi.trial.fields import Point, Stage, Survey, Switches, Uplink, Users, with_defaults

IDEAL: Final = "ideal"
NONE: Final = "none"


class DatabaseRecipe(NamedTuple):
    """How a drop's database is made. Without a source it holds the soundings themselves.

    Attributes:
        delays_soundings: Whether the soundings may have timing offsets.
        paths_only: No estimator reads it, so how the paths move need not be learned.
        map: ``"cells"``, ``"neighbours"``, or ``"own"`` if the source is a user's map.
        map_soundings: How many soundings the area has. Without one, each user's cell is sounded.
    """

    survey: Survey
    source: Method | None
    delays_soundings: bool
    paths_only: bool
    map: str = CELLS
    map_soundings: int | None = None


@dataclasses.dataclass(frozen=True)
class SlotFormat:
    """The shape of a slot: each occasion of ``layout`` in each polarisation of ``link``'s array."""

    link: Link
    layout: SlotLayout
    polarisations: int

    @property
    def whole_link(self) -> Link:
        """The link with the rows of both polarisations."""
        return with_both_rows(self.link, self.polarisations)

    @property
    def occasion_symbols(self) -> tuple[int, ...]:
        """The first OFDM symbol of each occasion."""
        return tuple(occasion.first_symbol for occasion in self.layout.occasions)

    def pilot_noise_var(self, noise_var: ArrayLike, interference: ArrayLike) -> Float[Array, ""]:
        """Noise and interference on a pilot, once the DMRS boost has been divided out.

        The neighbours' pilots are boosted too, but only those of one CDM group share an element.
        """
        group = self.link.dmrs.group
        share = float(np.mean(group[:, None] == group))
        return noise_var * (1 / self.layout.boost + share * interference)  # type: ignore[return-value]


class Detection(NamedTuple):
    """The detector, unless it is the default, and the database if it reads one."""

    detector: Method | None = None
    database: DatabaseRecipe | Literal["ideal", "none"] | None = None
    wrong_cell: bool = False


class Configuration(NamedTuple):
    """A point without its scene, SNR and metrics. Without an estimator the CSI is perfect."""

    link: Link
    uplink: Uplink
    users: Users
    database: DatabaseRecipe | Literal["ideal", "none"]
    switches: Switches
    estimator: Method | None
    has_frequency_offsets: Switch = False
    detection: Detection = Detection()

    @property
    def for_detector(self) -> "Configuration":
        """The configuration whose database is the detector's."""
        _, database, wrong_cell = self.detection
        switches = Switches(wrong_cell=wrong_cell, align_timing=False)
        return Configuration(self.link, self.uplink, self.users, database or NONE, switches, None)

    @property
    def methods(self) -> list[Method]:
        """The methods that take part, in the order of the trial."""
        source = None if isinstance(self.database, str) else self.database.source
        methods = [source, self.estimator]
        if self.detection.detector is not None:
            methods += [*self.for_detector.methods, self.detection.detector]
        return [method for method in dict.fromkeys(methods) if method is not None]

    @property
    def slot(self) -> SlotFormat:
        """The shape of its slots."""
        layout = self.uplink.layout(self.link.dmrs)
        return SlotFormat(self.link, layout, self.uplink.polarisations)

    @property
    def receiver(self) -> Receiver:
        """The receiver with its estimator."""
        assert self.estimator is not None and not isinstance(self.switches.align_timing, str)
        measures = self.switches.align_timing, self.uplink.measure_noise, self.has_frequency_offsets
        return Receiver(self.link, self.slot.occasion_symbols, self.estimator, *measures)

    @property
    def interference(self) -> float:
        """The summed power of a neighbouring cell's users, over the noise."""
        level_db = self.uplink.interference_db
        return 0.0 if level_db is None else 10 ** (level_db / 10)


def stages_after(metric: Metric, perfect: bool) -> tuple[Stage, ...]:
    """The stages that cannot change a metric's value, or its value with perfect CSI."""
    if perfect:
        return Stage.DATABASE, Stage.ESTIMATE, Stage.INTERPOLATION
    if metric.reads == "database":
        return Stage.SLOT, Stage.ESTIMATE, Stage.INTERPOLATION, Stage.DATA
    return ()


def configuration_at(
    point: Point,
    link: Link,
    estimator: Method | None,
    source: Method | None,
    *,
    detector: Method | None = None,
    unused: tuple[Stage, ...] = (),
    paths_only: bool = False,
) -> Configuration:
    """The configuration of a point with its methods. Without a source there is no database.

    Args:
        detector: None for the default.
        unused: The stages that cannot change what is asked for.
    """
    database = _database(point, estimator, source, paths_only)
    is_bound = estimator is not None and estimator.database == IDEAL
    wrong_cell = point.wrong_cell and database != NONE and not is_bound
    if wrong_cell and point.link.dmrs.num_users < 2 * point.user_antennas:
        raise InputError("wrong_cell needs another user's cell; use at least 2 users.")
    # Ideal SCSI holds the offsets already, and only stored paths can be shifted.
    has_paths = isinstance(database, DatabaseRecipe) and database.source is not None
    has_offsets = (point.timing_offset_ns > 0) | (point.sounding_offset_ns > 0)
    aligned = estimator is not None and has_paths and _is_on(point.align_timing, has_offsets)
    stored = point.stored_paths if has_paths or (database == IDEAL and not is_bound) else None
    switches = Switches(wrong_cell=wrong_cell, align_timing=aligned, stored_paths=stored)  # type: ignore[arg-type]
    uplink = with_defaults(point.part(Uplink), *unused) if unused else point.part(Uplink)
    setup = Configuration(link, uplink, point.part(Users), database, switches, estimator)
    return setup._replace(
        has_frequency_offsets=uplink.frequency_offset_hz > 0,
        detection=_detection(point, link, detector, source),
    )


def _detection(
    point: Point, link: Link, detector: Method | None, source: Method | None
) -> Detection:
    """A detector gets the SCSI that it would get as an estimator, and with perfect CSI the true."""
    if detector is None or detector.database == "unused":
        return Detection(detector)
    if source is None:
        return Detection(detector, IDEAL)
    as_estimator = configuration_at(point, link, detector, source)
    return Detection(detector, as_estimator.database, as_estimator.switches.wrong_cell)


def _database(
    point: Point, estimator: Method | None, source: Method | None, paths_only: bool
) -> DatabaseRecipe | Literal["ideal", "none"]:
    use = None if estimator is None else estimator.database
    if source is None or use == "unused":
        return NONE
    if use == IDEAL:
        return IDEAL
    if use != "soundings" and isinstance(source.instance, str):
        return NONE if source.instance == NONE else IDEAL
    has_offsets = point.sounding_offset_ns > 0
    aligned = _is_on(point.align_soundings, has_offsets)
    survey = dataclasses.replace(point.part(Survey), align_soundings=aligned)  # type: ignore[arg-type]
    learner = None if use == "soundings" else source
    kind = NEIGHBOURS if point.map == NEIGHBOURS else CELLS
    if learner is not None and hasattr(learner.instance, "look_up"):
        kind = OWN
    area = kind, point.map_soundings
    return DatabaseRecipe(survey, learner, has_offsets is not False, paths_only, *area)


def source_or_map(source: Method, own_map: Method | None) -> Method:
    """What learns the database. A user's map takes the place of any source that learns."""
    return source if own_map is None or isinstance(source.instance, str) else own_map


def _is_on(switch: bool | Literal["auto"], needed: Switch) -> Switch:
    """A switch's position: ``"auto"`` is on where it is ``needed``."""
    return needed if switch == "auto" else bool(switch)
