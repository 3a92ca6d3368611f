"""A user's own channel model, checked and turned into taps."""

from typing import Protocol

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxcsi.channel.model import ChannelModel, draw_positions
from jaxcsi.channel.rays import Taps
from jaxcsi.errors import InputError
from jaxcsi.paths import Paths, PlanarArray, array_steering


class OwnScenario(Protocol):
    """A channel as a function of the scene's key and a position.

    It may also have ``draw_position(self, key)``, which gives one user's ``(x, y, z)``.
    """

    def __call__(
        self, key: PRNGKeyArray, position_m: Float[Array, " xyz"]
    ) -> tuple[Paths, Complex[Array, " path"]]:
        """The paths at a position, and each path's complex amplitude."""


def own_position(scenario: OwnScenario, key: PRNGKeyArray) -> Float[Array, " xyz"]:
    """One user's position: the scenario's choice, or else as in the urban macro cell."""
    if not hasattr(scenario, "draw_position"):
        return draw_positions(ChannelModel(), key, 1)[0]
    position_m = jnp.asarray(scenario.draw_position(key), float)
    if position_m.shape != (3,):
        raise InputError(
            f"{type(scenario).__name__}.draw_position returned the shape {position_m.shape}; "
            "return x, y and z of one user."
        )
    return position_m


def own_channel(
    scenario: OwnScenario, array: PlanarArray, key: PRNGKeyArray, position_m: Float[Array, " xyz"]
) -> tuple[Taps, Paths]:
    """The taps and paths at a position, scaled to power 1, to which a study's SNR refers."""
    name, returned = (
        getattr(scenario, "__name__", type(scenario).__name__),
        scenario(key, position_m),
    )
    if not (isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[0], Paths)):
        raise InputError(
            f"the scenario {name} returned a {type(returned).__name__} that is not (paths, gain); "
            "return a jaxcsi.Paths and each path's complex amplitude."
        )
    paths, gain = returned
    shapes = {
        field: jnp.shape(value) for field, value in (paths._asdict() | {"gain": gain}).items()
    }
    if len(set(shapes.values())) > 1 or jnp.ndim(gain) != 1:
        raise InputError(
            f"the scenario {name} returned the shapes {shapes}; each must be (path,), with one "
            "entry for each path."
        )
    if any(map(jnp.iscomplexobj, paths)):
        raise InputError(f"the scenario {name} returned complex paths; only the gain has a phase.")
    paths = Paths(*(jnp.asarray(field, position_m.dtype) for field in paths))
    power = paths.power.sum()
    on_antennas = (array_steering(paths, array) * gain / jnp.sqrt(power)).T
    taps = Taps(paths.delay_s, on_antennas.reshape(-1, array.rows, array.columns))
    return taps, paths._replace(power=paths.power / power)
