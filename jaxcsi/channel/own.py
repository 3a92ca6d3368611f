"""A user's own channel model, checked and turned into taps."""

from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxcsi._tracing import settings
from jaxcsi.channel.model import ChannelModel, draw_positions
from jaxcsi.channel.rays import Taps
from jaxcsi.errors import InputError
from jaxcsi.paths import HALF_WAVELENGTH, Paths, PlanarArray, array_steering, parse_spacing

# Points spread evenly over a square, on no grid that could be in step with the fading.
_IN_A_CELL = (0.5 + np.outer(np.arange(32), [0.7548777, 0.5698403])) % 1
# With a spread of 10 dB, the median of so many users is good to 0.3 dB.
_USERS_FOR_MEDIAN, _USERS_AT_ONCE = 2048, 32
_ANTENNA_KEYS = ("polarisations", "user_antennas")


class OwnScenario(Protocol):
    """A channel as a function of the scene's key and a position.

    It may also have ``draw_position(self, key)``, which gives one user's ``(x, y, z)``.
    """

    def __call__(
        self, key: PRNGKeyArray, position_m: Float[Array, " xyz"]
    ) -> tuple[Paths, Complex[Array, " path"]]:
        """The paths at a position, and each path's complex amplitude.

        The amplitudes may have the further axes ``polarisation`` and then ``user_antenna``.
        """


@settings
class OwnUse:
    """How a study uses a user's own model.

    Attributes:
        cell_size_m: The cells over which ``normalise = "cell"`` takes the mean power.
        median_power: What ``normalise = "all"`` divides by, once it is known.
    """

    element_spacing: str = HALF_WAVELENGTH
    normalise: str = "position"
    cell_size_m: float | None = None
    median_power: float | None = None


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
    scenario: OwnScenario,
    use: OwnUse,
    array: PlanarArray,
    antennas: tuple[int, int],
    key: PRNGKeyArray,
    position_m: Float[Array, " xyz"],
) -> tuple[Taps, Paths]:
    """The taps and paths of each of a user's antennas, scaled to the power that the SNR is for.

    Args:
        antennas: The numbers of polarisations and of user antennas.
    """
    paths, gain = _checked_call(scenario, key, position_m)
    gain = gain.reshape(*gain.shape, *[1] * (3 - gain.ndim))
    for name, has, needed in zip(_ANTENNA_KEYS, gain.shape[1:], antennas, strict=True):
        if has < needed:
            raise InputError(
                f"{name} is 2, but the gain of the scenario {_name(scenario)} has only one; "
                "return it as (path, polarisation) or (path, polarisation, user_antenna)."
            )
    if use.normalise == "position":
        power = paths.power.sum()
    elif use.normalise == "cell":
        power = local_power(scenario, use, key, position_m)
    else:
        power = jnp.asarray(use.median_power, position_m.dtype)
    seen = parse_spacing(use.element_spacing).as_seen(paths.cos_vertical, paths.cos_horizontal)
    paths = Paths(paths.delay_s, *seen, paths.power / power)
    steering = array_steering(paths, array).T.reshape(-1, array.rows, array.columns)
    gain = gain[:, : antennas[0], : antennas[1]] / jnp.sqrt(power)
    on_antennas = jnp.moveaxis(gain, 2, 0)[..., None, None] * steering[:, None]
    paths = Paths(*(jnp.tile(field, (antennas[1], 1)) for field in paths))
    rows = antennas[0] * array.rows
    return Taps(paths.delay_s, on_antennas.reshape(antennas[1], -1, rows, array.columns)), paths


def local_power(
    scenario: OwnScenario, use: OwnUse, key: PRNGKeyArray, position_m: Float[Array, " xyz"]
) -> Float[Array, ""]:
    """The paths' summed power at a position or, if ``use`` has cells, its mean over the cell."""
    if use.cell_size_m is None:
        return _checked_call(scenario, key, position_m)[0].power.sum()
    xy_m = (jnp.floor(position_m[:2] / use.cell_size_m) + _IN_A_CELL) * use.cell_size_m

    def at(xy_m: Float[Array, " xy"]) -> Float[Array, ""]:
        return local_power(scenario, OwnUse(), key, position_m.at[:2].set(xy_m))

    return jax.vmap(at)(xy_m.astype(position_m.dtype)).mean()


def sample_powers(
    scenario: OwnScenario, use: OwnUse, count: int = _USERS_FOR_MEDIAN
) -> Float[Array, " user"]:
    """:func:`local_power` of users who each have a scene of their own, the same in every call."""

    def of_user(keys: PRNGKeyArray) -> Float[Array, ""]:
        return local_power(scenario, use, keys[0], own_position(scenario, keys[1]))

    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), (count, 2))
    return jax.lax.map(of_user, keys, batch_size=_USERS_AT_ONCE)


def _checked_call(
    scenario: OwnScenario, key: PRNGKeyArray, position_m: Float[Array, " xyz"]
) -> tuple[Paths, Complex[Array, "path *antennas"]]:
    name, returned = _name(scenario), scenario(key, position_m)
    if not (isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[0], Paths)):
        raise InputError(
            f"the scenario {name} returned a {type(returned).__name__} that is not (paths, gain); "
            "return a jaxcsi.Paths and each path's complex amplitude."
        )
    paths, gain = returned
    shapes = {
        field: jnp.shape(value) for field, value in (paths._asdict() | {"gain": gain}).items()
    }
    of_gain = shapes["gain"]
    has_antennas = 1 <= len(of_gain) <= 3 and set(of_gain[1:]) <= {1, 2}
    if {*map(jnp.shape, paths)} != {of_gain[:1]} or not has_antennas:
        raise InputError(
            f"the scenario {name} returned the shapes {shapes}; each must be (path,), with one "
            "entry for each path. The gain may have further axes for 2 polarisations and then for "
            "2 user antennas."
        )
    if any(map(jnp.iscomplexobj, paths)):
        raise InputError(f"the scenario {name} returned complex paths; only the gain has a phase.")
    return Paths(*(jnp.asarray(field, position_m.dtype) for field in paths)), jnp.asarray(gain)


def _name(scenario: OwnScenario) -> str:
    return getattr(scenario, "__name__", type(scenario).__name__)
