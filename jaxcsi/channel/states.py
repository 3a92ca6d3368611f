"""Which places have line of sight and which are indoors: TR 38.901 clauses 7.4.2 and 7.6.3.3."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcsi.channel.fields import DRAWS_PER_FIELD, SPECTRA, Part, gaussian_fields, uniforms
from jaxcsi.channel.loss import indoor_depth_m, los_probability
from jaxcsi.channel.settings import ChannelModel, environment_of, is_mixed, table_of
from jaxcsi.channel.tables import Environment, Profile, Scenario

Values = TypeVar("Values")

# Of the line of sight, being indoors, the two draws of the depth indoors, and the wall's loss.
_CORRELATION_DISTANCE_M = (50.0, 50.0, 25.0, 25.0, 10.0)


class Surroundings(NamedTuple):
    """What lies between the mast and one place.

    Attributes:
        is_los: Whether the outdoor part of the link has line of sight.
        depth_m: The ground distance indoors, which is zero outdoors.
        wall_normal: A unit normal value for the wall's loss.
        shadowing_draws: The waves of the field that only the shadow fading has.
    """

    is_los: Bool[Array, ""]
    is_indoor: Bool[Array, ""]
    depth_m: Float[Array, ""]
    wall_normal: Float[Array, ""]
    shadowing_draws: Float[Array, " draw"]


class State(NamedTuple):
    """A state that a place may have, with the key of its own independent fields.

    Attributes:
        holds: Whether the place has it, unless a later state of the list holds too.
    """

    table: Scenario | Profile
    key: PRNGKeyArray
    holds: Bool[Array, ""] | bool


def surroundings_at(
    model: ChannelModel, key: PRNGKeyArray, position_m: Float[Array, " xyz"]
) -> Surroundings:
    """The surroundings of a place in an urban scenario."""
    dtype, fields = position_m.dtype, (len(_CORRELATION_DISTANCE_M), DRAWS_PER_FIELD)
    own_key = jax.random.fold_in(key, Part.SURROUNDINGS)
    waves, shadowing_draws = uniforms(own_key, dtype, fields, (DRAWS_PER_FIELD,))
    distance_m = np.array(_CORRELATION_DISTANCE_M, dtype)
    normal = gaussian_fields(waves, SPECTRA[model.correlation], distance_m, position_m)
    for_los, for_indoor, *for_depth = ndtr(normal[:-1])
    share = 0 if model.indoor_share is None else model.indoor_share
    # A draw may round to 1, and must still lie below a probability of 1.
    for_los, for_indoor = (jnp.minimum(draw, 1 - 1e-6) for draw in (for_los, for_indoor))
    is_indoor = for_indoor < share
    depth_m = jnp.where(is_indoor, indoor_depth_m(model, *for_depth), 0)
    outdoor_m = jnp.hypot(position_m[0], position_m[1]) - depth_m
    is_los = for_los < los_probability(model, outdoor_m, position_m[2])
    return Surroundings(is_los, is_indoor, depth_m, normal[-1], shadowing_draws)


def states_at(
    model: ChannelModel, key: PRNGKeyArray, position_m: Float[Array, " xyz"]
) -> list[State]:
    """The states that the model has. With only one, nothing is drawn."""
    states = [State(table_of(model), key, True)]
    if not is_mixed(model) and model.indoor_share is None:
        return states
    environment, around = environment_of(model), surroundings_at(model, key, position_m)
    if is_mixed(model):
        own_key = jax.random.fold_in(key, Part.NO_LINE_OF_SIGHT)
        states.append(State(environment.nlos, own_key, ~around.is_los))
    if model.indoor_share is not None:
        table = _indoor_table(environment, around.is_los)
        states.append(State(table, jax.random.fold_in(key, Part.INDOORS), around.is_indoor))
    return states


def of_present_state(states: Sequence[State], by_state: Sequence[Values]) -> Values:
    """Of a pytree for each state, that of the one that holds. Zeros pad the shorter arrays."""

    def pick(*values: Array) -> Array:
        shape = max(map(jnp.shape, values))
        picked, *later = (_padded(value, shape) for value in values)
        for state, value in zip(states[1:], later, strict=True):
            picked = jnp.where(state.holds, value, picked)
        return picked

    return jax.tree.map(pick, *by_state)


def _padded(value: Array, shape: tuple[int, ...]) -> Array:
    if jnp.shape(value) == shape:
        return value
    return jnp.zeros(shape, value.dtype).at[: len(value)].set(value)


def _indoor_table(environment: Environment, is_los: Bool[Array, ""]) -> Scenario:
    """Tables 7.5-7 and 7.5-8 give an indoor link the ZSD and ZOD offset of its outdoor part."""
    los, nlos = environment.los, environment.nlos

    def mean_lg_zsd(*place_m: Array) -> Array:
        return jnp.where(is_los, los.mean_lg_zsd(*place_m), nlos.mean_lg_zsd(*place_m))

    def zod_offset_deg(*place_and_carrier: Array) -> Array:
        assert nlos.zod_offset_deg is not None
        return jnp.where(is_los, 0, nlos.zod_offset_deg(*place_and_carrier))

    return dataclasses.replace(
        environment.indoor,
        mean_lg_zsd=mean_lg_zsd,
        lg_zsd_deviation=jnp.where(is_los, los.lg_zsd_deviation, nlos.lg_zsd_deviation),
        zod_offset_deg=zod_offset_deg,
    )
