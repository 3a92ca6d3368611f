"""A job is one metric for each trial. It names all that the metric depends on, and nothing else.

Points that ask for the same job share it, and jobs share the steps on which they agree.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, Literal, NamedTuple, Protocol

from jaxcsi.link import Link
from jaxcsi.study.fields import Point, Receiver, Survey, Uplink, Users
from jaxcsi.study.methods import Method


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


class DatabaseRecipe(NamedTuple):
    """How a scene's database is made. Without a source it holds the soundings themselves.

    Attributes:
        paths_only: No estimator reads it, so how the paths move need not be learned.
    """

    survey: Survey
    spacing_hz: float
    source: Method | None
    paths_only: bool = False


class Job(NamedTuple):
    """One metric of one estimator, of perfect CSI (no estimator) or of a database (no SNR)."""

    scene: Scene
    link: Link
    uplink: Uplink
    users: Users
    database: DatabaseRecipe | Literal["ideal", "none"]
    receiver: Receiver
    estimator: Method | None
    snr_db: float | None
    metric: Method

    @property
    def methods(self) -> list[Method]:
        """Every method that takes part."""
        source = None if isinstance(self.database, str) else self.database.source
        return [*self.scene.methods, *filter(None, (source, self.estimator, self.metric))]

    def by_name(self) -> dict[str, Any]:
        """The job as plain data under the public names, so that renaming code does not change it.

        Defaults are left out, so that a new field does not change it either.
        """
        names = self.scene.by_name() | {"snr_db": self.snr_db, "metric": self.metric.name}
        names["estimator"] = self.estimator and self.estimator.name
        if isinstance(self.database, str):
            names["scsi"] = self.database
        else:
            names["scsi"] = self.database.source.name if self.database.source else "soundings"
            names |= changed_fields(self.database.survey)
        for record in (self.link, self.uplink, self.users, self.receiver):
            names |= changed_fields(record)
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


class Layout(Protocol):
    """What a plan must know of where the channels come from.

    Attributes:
        identity: What tells these channels from any others.
        is_fixed: Whether all drops have the same channels, so that only the noise is random.
        channel_fields: The fields of the survey that also decide the users' channels.
    """

    identity: str
    is_fixed: bool
    channel_fields: tuple[str, ...]

    def parts(self, point: Point, own_scenario: Method | None) -> list[Part]:
        """The groups of users over which ``point`` is averaged."""
