"""Path loss in the urban cells, outdoors and through a wall: TR 38.901 clauses 7.4.1 to 7.4.3."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcsi.channel.settings import ChannelModel, environment_of, is_mixed, table_of
from jaxcsi.channel.tables import SPEED_OF_LIGHT_M_PER_S, USER_HEIGHT_M, LossFit
from jaxcsi.errors import InputError

# The ground distances for which Table 7.4.1-1 holds.
MIN_DISTANCE_M, MAX_DISTANCE_M = 10.0, 5000.0
_SURROUNDINGS_HEIGHT_M = 1.0
_MAX_DEPTH_M, _INDOOR_DB_PER_M = 25.0, 0.5
# Below this carrier, Table 7.4.3-3 replaces the low-loss building of Table 7.4.3-2.
_PLAIN_WALL_BELOW_HZ = 6e9


def los_probability(model: ChannelModel, outdoor_m: ArrayLike, height_m: ArrayLike) -> Array:
    """How likely line of sight is over this distance outdoors: 0 or 1 unless the cell is mixed."""
    environment, outdoor_m = environment_of(model), jnp.maximum(outdoor_m, 0)
    if is_mixed(model):
        return environment.los_probability(outdoor_m, jnp.asarray(height_m))
    return jnp.full_like(outdoor_m, 1 if table_of(model) is environment.los else 0)


def outdoor_loss_db(
    model: ChannelModel, is_los: Bool[ArrayLike, "*place"], ground_m: ArrayLike, height_m: ArrayLike
) -> Float[Array, "*place"]:
    """The path loss of Table 7.4.1-1, before shadow fading."""
    environment = environment_of(model)
    mast_m = environment.los.site.height_m
    distance_m = jnp.hypot(ground_m, mast_m - height_m)

    def at(fit: LossFit) -> Array:
        loss_db = fit.constant + fit.per_distance * jnp.log10(distance_m)
        loss_db += fit.per_carrier * jnp.log10(model.carrier_hz / 1e9)
        return loss_db + fit.per_height * (height_m - USER_HEIGHT_M)

    heights = (mast_m - _SURROUNDINGS_HEIGHT_M) * (height_m - _SURROUNDINGS_HEIGHT_M)
    breakpoint_m = 4 * heights * (model.carrier_hz / SPEED_OF_LIGHT_M_PER_S)
    # Beyond the breakpoint the loss grows by 40 dB a decade.
    decades = jnp.maximum(jnp.log10(distance_m / jnp.hypot(breakpoint_m, mast_m - height_m)), 0)
    los_db = at(environment.los_loss) + (40 - environment.los_loss.per_distance) * decades
    return jnp.where(is_los, los_db, jnp.maximum(los_db, at(environment.nlos_loss)))


def indoor_depth_m(model: ChannelModel, first: ArrayLike, second: ArrayLike) -> Array:
    """The ground distance indoors, from two uniform draws."""
    return _MAX_DEPTH_M * jnp.where(_has_plain_wall(model), first, jnp.minimum(first, second))


def building_loss_db(model: ChannelModel, depth_m: ArrayLike) -> tuple[Array, Array]:
    """The mean and the standard deviation of the loss through the wall and within the building."""
    carrier_ghz = model.carrier_hz / 1e9
    glass_db, concrete_db = 2 + 0.2 * carrier_ghz, 5 + 4 * carrier_ghz
    wall_db = 5 - 10 * jnp.log10(0.3 * 10 ** (-glass_db / 10) + 0.7 * 10 ** (-concrete_db / 10))
    is_plain = _has_plain_wall(model)
    mean_db = jnp.where(is_plain, 20.0, wall_db) + _INDOOR_DB_PER_M * depth_m
    return mean_db, jnp.where(is_plain, 0.0, 4.4)


def median_loss_db(model: ChannelModel) -> Float[Array, ""]:
    """The loss, with shadow fading, that half of all users in all scenes exceed.

    Given its distance, state and depth indoors, a user's loss is normal. So the distribution is a
    sum of normal ones over a grid of those, and no draw is needed.
    """
    environment, share = environment_of(model), model.indoor_share
    site, area = environment.los.site, _midpoints(32)[:, None, None]
    ground_m = np.sqrt((1 - area) * site.min_distance_m**2 + area * site.max_distance_m**2)
    is_los = np.array([True, False])[:, None]
    outdoor_db = outdoor_loss_db(model, is_los, ground_m, USER_HEIGHT_M)
    shadowing_db = (table.shadowing.deviation_db for table in (environment.los, environment.nlos))
    outdoor_deviation_db = np.where(is_los, *shadowing_db)
    level_db = jnp.linspace(outdoor_db.min(), outdoor_db.max() + building_loss_db(model, 25)[0], 96)

    def share_below(mean_db: Array, deviation_db: ArrayLike, depth_m: ArrayLike) -> Array:
        p_los = los_probability(model, ground_m - depth_m, USER_HEIGHT_M)
        below = ndtr((level_db[:, None, None, None] - mean_db) / deviation_db)
        return (jnp.where(is_los, p_los, 1 - p_los) * below).sum(2).mean((1, 2))

    below = share_below(outdoor_db, outdoor_deviation_db, 0.0)
    if share is not None:
        even = _midpoints(8)
        # The smaller of two uniform draws has the quantiles 1 - sqrt(1 - u).
        depth_m = _MAX_DEPTH_M * jnp.where(_has_plain_wall(model), even, 1 - np.sqrt(1 - even))
        building_db, wall_deviation_db = building_loss_db(model, depth_m)
        deviation_db = jnp.hypot(environment.indoor.shadowing.deviation_db, wall_deviation_db)
        indoors = share_below(outdoor_db + building_db, deviation_db, depth_m)
        below = (1 - share) * below + share * indoors
    return jnp.interp(0.5, below, level_db)


def is_covered(model: ChannelModel, position_m: Float[Array, " xyz"]) -> Bool[Array, ""]:
    """Whether the formulas hold at a place. A known position outside their range is refused."""
    ground_m, height_m = jnp.hypot(position_m[0], position_m[1]), position_m[2]
    highest_m = environment_of(model).max_height_m
    covered = (ground_m >= MIN_DISTANCE_M) & (ground_m <= MAX_DISTANCE_M)
    covered &= (height_m >= USER_HEIGHT_M) & (height_m <= highest_m)
    if not isinstance(covered, jax.core.Tracer) and not covered:
        raise InputError(
            f"position_m is {ground_m:g} m from the mast and {height_m:g} m high, but the path "
            f"loss of {model.scenario} holds from {MIN_DISTANCE_M:g} to {MAX_DISTANCE_M:g} m, for "
            f"heights from {USER_HEIGHT_M:g} to {highest_m:g} m; move the user."
        )
    return covered


def _has_plain_wall(model: ChannelModel) -> Bool[Array, ""]:
    return jnp.less(model.carrier_hz, _PLAIN_WALL_BELOW_HZ)


def _midpoints(count: int) -> Float[np.ndarray, " count"]:
    return (np.arange(count, dtype=np.float32) + 0.5) / count
