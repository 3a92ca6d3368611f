"""The generator as a study's world, and one of its drops as channels that can be saved."""

import math
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcsi.channel.model import ChannelModel
from jaxcsi.data.channel_set import ChannelSet
from jaxcsi.data.levels import LATE_SHARE, resolvable_delay_s
from jaxcsi.errors import InputWarning
from jaxcsi.link import Link
from jaxcsi.programs.method import Method
from jaxcsi.run.devices import one_drop_at_a_time
from jaxcsi.run.graph import Graph
from jaxcsi.run.traces import Traces
from jaxcsi.study.jobs import Job, Part, changed_fields
from jaxcsi.study.study import Study, grid_of
from jaxcsi.trial.area import SOUNDINGS, choose_all, draw_places
from jaxcsi.trial.fields import Point, Survey, Users
from jaxcsi.trial.generated import GeneratedDrop, GeneratedScene, is_moving


class _Scene(GeneratedScene):
    """See :class:`jaxcsi.study.jobs.Scene`."""

    @property
    def family(self) -> Hashable:
        """Built-in models that differ only in numbers, such as the delay spread, share a batch."""
        return self.model if self.methods else jax.tree.structure(self.model), *self[1:]

    @property
    def methods(self) -> tuple[Method, ...]:
        return (self.model,) if isinstance(self.model, Method) else ()

    def by_name(self) -> dict[str, Any]:
        """The job itself names the antennas and the users."""
        area = {} if self.area_m is None else {"area_m": self.area_m}
        if isinstance(self.model, Method):
            return {"scenario": self.model.name} | changed_fields(self.own_use) | area
        return changed_fields(self.model) | area


class Generated:
    """The world of a study that draws its own channels. See :class:`jaxcsi.run.jobs.World`."""

    identity, is_fixed = "generated", False

    def __init__(self, study: Study) -> None:
        grid = grid_of(study)
        # One shape for the whole study, so that a sweep over speed compiles once.
        speed_kmh, carrier_hz = max(grid.values("speed_kmh")), 1e9 * max(grid.values("carrier_ghz"))
        spacing_hz = 1e3 * min(grid.values("subcarrier_spacing_khz"))
        self.may_move = bool(is_moving(speed_kmh, carrier_hz, spacing_hz))

    def parts(self, point: Point, own_scenario: Method | None) -> list[Part]:
        """All users share each slot."""
        return [Part(_Scene.at(point, own_scenario, self.may_move), point.link, 1.0)]

    def open(
        self, scenes: Sequence[Any], drops: np.ndarray, seed: np.uint32, graph: Graph
    ) -> GeneratedDrop:
        """Drop ``drops[n]`` of ``scenes[n]``."""
        scene = scenes[0]
        if isinstance(scene.model, ChannelModel):
            real, models = jnp.result_type(float), [each.model for each in scenes]
            side_by_side = jax.tree.map(lambda *numbers: np.array(numbers, real), *models)
            scene = scene._replace(model=graph.given(side_by_side))
        return GeneratedDrop(scene, seed, graph.given(drops))

    def training_scene(self, scene: Any, link: Link) -> Any:
        """The scene itself, since it has drops without end."""
        return scene


def warn_of_long_delays(jobs: Iterable[Job]) -> None:
    """Warn once if an exponential profile of some delay spread outlasts what the pilots resolve."""
    for link, scene in dict.fromkeys((j.setup.link, j.scene) for j in jobs if j.setup.estimator):
        assert isinstance(scene, _Scene)
        limit_s, spread_s = resolvable_delay_s(link), getattr(scene.model, "delay_spread_s", None)
        if spread_s and math.exp(-limit_s / spread_s) > LATE_SHARE:
            message = (
                f"a delay spread of {1e9 * spread_s:g} ns puts power beyond the "
                f"{1e9 * limit_s:.0f} ns that these pilots resolve, so errors will level off at "
                "high SNR; fewer users or a smaller subcarrier spacing resolve more."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
            return


def drop_as_channel_set(study: Study, number: int) -> ChannelSet:
    """One drop of a study's first point: for each user, its cell's soundings and then the user."""
    world, grid, graph = Generated(study), grid_of(study), Graph(Traces(one_drop_at_a_time()))
    point, place = next(grid.points([]))
    (part,) = world.parts(point, grid.own_scenario(point, place))
    drop = world.open([part.scene], np.array([number], np.int32), np.uint32(study.seed), graph)
    with graph.listening():
        if point.map_soundings is None:
            sounded = drop.at_soundings(point.part(Survey))
        else:
            sounded_m = draw_places(drop.square, SOUNDINGS, point.map_soundings)
            sounded = [drop.at_places(choose_all(sounded_m)[1])]
        wanted = [*sounded, drop.at_users(Users(speed_kmh=0.0))]
    (placements,) = graph.results([[placed._replace(rays=None) for placed in wanted]])

    def by_user(*fields: np.ndarray) -> np.ndarray:
        shape = fields[-1].shape[2:]
        each = [field[0].reshape(-1, point.user_antennas, *shape) for field in fields]
        joined = np.stack(each, axis=1) if point.map_soundings is None else np.concatenate(each)
        return joined.reshape(-1, *shape)

    placed = jax.tree.map(by_user, *placements)
    gain = placed.taps.gain
    return ChannelSet(
        position_m=placed.position_m,
        gain=gain if point.polarisations == 1 else np.stack(np.split(gain, 2, axis=2), axis=-1),
        delay_s=placed.taps.delay_s[..., None, None],
        true_paths=placed.paths,
        user_antennas=point.user_antennas,
        source="jaxcsi generate",
        element_spacing=point.element_spacing,
    )
