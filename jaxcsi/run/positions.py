"""Where the users and the soundings of a study were, for results by user."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from jaxcsi.result.dataset import POSITION, described
from jaxcsi.run.compiled import compiled
from jaxcsi.run.recorded import Recorded
from jaxcsi.study.grid import Place
from jaxcsi.study.study_plan import StudyPlan
from jaxcsi.trial.area import SOUNDINGS, Square, draw_places
from jaxcsi.trial.fields import Point, Stage, fields_of
from jaxcsi.trial.generated import GeneratedScene, Placement, place

Ground = Float[np.ndarray, "*trial place xy"]

_PLACING = fields_of(Stage.PORTS, Stage.AREA, Stage.SOUNDED_PLACES)
_PLACING += ("scenario", "position_error_m")
# The soundings of more drops than this many in all would dwarf the result, and are left out.
_MOST_SOUNDINGS = 10**7
_DROPS_AT_ONCE = 64


def with_positions(dataset: xr.Dataset, plan: StudyPlan) -> xr.Dataset:
    """A result by user with ``x_m`` and ``y_m``, and ``sounding_x_m`` and ``sounding_y_m``.

    Each has only the dimensions along which it changes, and NaN where a point has fewer places.
    """
    world, grid = plan.source, plan.grid
    is_placed = not isinstance(world, Recorded) or world.channels.position_m is not None
    if "user" not in dataset.dims or not is_placed:
        return dataset
    options = [c.swept.values() for c in grid.choices.values() if c.kind == "scenario"]
    dims = [dim for dim in grid.dims_with(set(_PLACING).union(*options)) if dim in dataset.dims]
    shape, drop = [dataset.sizes[dim] for dim in dims], dataset["drop"].values
    if isinstance(world, Recorded):
        found = [_recorded(world, point) for point, _ in grid.points(dims)]
    else:
        most = _MOST_SOUNDINGS // (math.prod(shape) * len(drop))
        found = [_generated(plan, *at, drop, most) for at in grid.points(dims)]
        dims, shape = [*dims, "trial"], [*shape, len(drop)]
    users, soundings = zip(*found, strict=True)
    coords = _coords("user", "", users, dataset.sizes["user"], dims, shape)
    if count := max(each.shape[-2] for each in soundings):
        coords |= _coords("sounding", "sounding_", soundings, count, dims, shape)
    is_taken = {*coords, "sounding"}.intersection(map(str, (*dataset.variables, *dataset.dims)))
    return dataset if is_taken else dataset.assign_coords(coords)


def _recorded(world: Recorded, point: Point) -> tuple[Ground, Ground]:
    split = world.split_at(point)
    sounded = np.concatenate(split.soundings)
    if point.map_soundings is not None:
        sounded = world.usable(stop=point.map_soundings)
    ports = split.users.repeat(point.user_antennas)
    return world.position_m[ports, :2], world.position_m[sounded, :2]


def _generated(
    plan: StudyPlan, point: Point, at: Place, drop: np.ndarray, most_soundings: int
) -> tuple[Ground, Ground]:
    """Without an area a drop's soundings lie in its users' cells, and are not listed."""
    scene = GeneratedScene.at(point, plan.grid.own_scenario(point, at), may_move=False)
    count = point.map_soundings or 0
    draw = compiled(_draw, scene, count if count <= most_soundings else 0)
    drops = np.arange(drop.max() + 1, dtype=np.int32)
    users, soundings = jax.device_get(draw(point.position_error_m, np.uint32(plan.seed), drops))
    return users[drop].repeat(point.user_antennas, axis=1), soundings[drop]


def _draw(
    scene: GeneratedScene, count: int, error_m: Array, seed: Array, drops: Array
) -> tuple[Array, Array]:
    def of_drop(drop: Array) -> tuple[Array, Array]:
        def of_user(user: Array) -> Array:
            return place(scene, Placement(position_error_m=error_m), seed, drop, user)[0]

        users_m = jax.vmap(of_user)(jnp.arange(scene.users, dtype=jnp.int32))[:, :2]
        if scene.area_m is None:
            return users_m, users_m[:0]
        square = Square(scene.model, scene.area_m, seed, drop)
        return users_m, draw_places(square, SOUNDINGS, count)[:, :2]

    return jax.lax.map(of_drop, drops, batch_size=_DROPS_AT_ONCE)


def _coords(
    dim: str,
    prefix: str,
    by_point: tuple[Ground, ...],
    count: int,
    dims: list[str],
    shape: list[int],
) -> dict[str, Any]:
    padded = np.full((len(by_point), *by_point[0].shape[:-2], count, 2), np.nan, by_point[0].dtype)
    for row, places_m in zip(padded, by_point, strict=True):
        row[..., : places_m.shape[-2], :] = places_m[..., :count, :]
    ground = xr.Variable((*dims, dim, "xy"), padded.reshape(*shape, count, 2))
    for along in (name for name in dims if name != "trial"):
        if ground.broadcast_equals(ground.isel({along: 0})):
            ground = ground.isel({along: 0})
    ground = ground.transpose(..., *(["trial"] if "trial" in dims else []), "xy")
    return {
        f"{prefix}{axis}_m": xr.Variable(
            ground.dims[:-1],
            ground.values[..., n],
            described(f"{axis} of the {dim}", "m") | POSITION,
        )
        for n, axis in enumerate("xy")
    }
