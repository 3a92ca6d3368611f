"""A job is one metric for each trial. It names all that the metric depends on, and nothing else.

Points that ask for the same job share it, and jobs share the stages on which they agree.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

from jaxcsi.link import Link
from jaxcsi.programs.method import Method
from jaxcsi.trial.configuration import Configuration, Detection
from jaxcsi.trial.fields import Point


class Scene(Protocol):
    """Which channels a drop has: a generator with its settings, or a group of recorded users."""

    @property
    def family(self) -> Hashable:
        """What scenes must share to be drawn side by side in one batch."""

    @property
    def methods(self) -> tuple[Method, ...]:
        """The user's own code that draws it."""

    def by_name(self) -> dict[str, Any]:
        """All that tells it from other scenes, as plain data under names that never change."""

    def __hash__(self) -> int: ...


class Job(NamedTuple):
    """One metric of one estimator, of perfect CSI (no estimator) or of a database (no SNR)."""

    scene: Scene
    setup: Configuration
    snr_db: float | None
    metric: Method

    @property
    def methods(self) -> list[Method]:
        """Every method that takes part."""
        return [*self.scene.methods, *self.setup.methods, self.metric]

    def with_estimator(self, estimator: Method | None) -> "Job":
        """The same job for another estimator."""
        return self._replace(setup=self.setup._replace(estimator=estimator))

    def with_detector(self, detector: Method | None) -> "Job":
        """The same job for another detector, which reads the same database, or for the default."""
        detection = Detection() if detector is None else self.setup.detection
        return self._replace(
            setup=self.setup._replace(detection=detection._replace(detector=detector))
        )

    def by_name(self) -> dict[str, Any]:
        """The job as plain data under the public names, so that renaming code does not change it.

        Defaults are left out, so that a new field does not change it either.
        """
        setup, database = self.setup, self.setup.database
        names = self.scene.by_name() | {"snr_db": self.snr_db, "metric": self.metric.name}
        names["estimator"] = setup.estimator and setup.estimator.name
        if isinstance(database, str):
            names["scsi"] = database
        else:
            names["scsi"] = database.source.name if database.source else "soundings"
            names |= changed_fields(database.survey)
            if database.map_soundings is not None:
                names |= {"map": database.map, "map_soundings": database.map_soundings}
        for record in (setup.link, setup.uplink, setup.users, setup.switches):
            names |= changed_fields(record)
        if setup.detection.detector is not None:
            names["detector"] = setup.detection.detector.name
        if setup.detection.database is not None:
            names["detector_reads"] = self._replace(setup=setup.for_detector).by_name()
        return names


@functools.lru_cache(maxsize=4096)
def changed_fields(record: Any) -> dict[str, Any]:
    """The fields of a dataclass, and of those within it, that are not at their default."""
    changed: dict[str, Any] = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if hasattr(value, "__dataclass_fields__"):
            changed |= changed_fields(value)
        elif value != field.default:
            changed[field.name] = value
    return changed


class Part(NamedTuple):
    """Users that share their slots, with their share of all the users of a point."""

    scene: Scene
    link: Link
    weight: float


class ChannelSource(Protocol):
    """What a plan must know of where the channels come from.

    Attributes:
        identity: What tells these channels from any others.
        is_fixed: Whether all drops have the same channels, so that only the noise is random. The
            users are then those positions that are not sounded.
    """

    identity: str
    is_fixed: bool

    def parts(self, point: Point, own_scenario: Method | None) -> list[Part]:
        """The groups of users over which ``point`` is averaged."""
