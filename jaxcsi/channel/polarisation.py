"""Slanted antennas at both ends: TR 38.901 clause 7.3.2 (model 2) and clause 7.5, steps 9 to 11."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcsi._shapes import check_axes
from jaxcsi.channel.fields import SPECTRA, Part, drifting_cycles, gaussian_fields, uniforms
from jaxcsi.channel.model import as_vector
from jaxcsi.channel.rays import Rays
from jaxcsi.channel.settings import ChannelModel, is_mixed, table_of
from jaxcsi.channel.states import of_present_state, states_at
from jaxcsi.channel.tables import Profile, Scenario
from jaxcsi.errors import InputError
from jaxcsi.linalg.phasor import phasor

_CROSS_DEG = (45.0, -45.0)
_UPRIGHT_DEG = (0.0, 90.0)
# The direct path keeps its polarisation; the sign comes from the two ends facing each other.
_DIRECT_COUPLING = np.diag([1.0, -1.0])
# Every ray has a field of its own, so each has fewer waves than a cluster's.
_XPR_WAVES = 12
# A profile has no correlation distance, so it takes that of the macro cell without line of sight.
_PROFILE_DISTANCE_M = 50.0


def check_antennas(polarisations: int, user_antennas: int) -> None:
    """Refuse more antennas at one place than there are orthogonal polarisations."""
    for name, count in (("polarisations", polarisations), ("user_antennas", user_antennas)):
        if isinstance(count, bool) or count not in (1, 2):
            raise InputError(
                f"{name} is {count}; it must be 1, or 2 for a cross-polarised pair, since one "
                "place has only two polarisations."
            )


def polarise(
    model: ChannelModel,
    key: PRNGKeyArray,
    rays: Rays,
    polarisations: int = 2,
    user_antennas: int = 1,
    position_m: Float[ArrayLike, " xyz"] | None = None,
) -> Rays:
    """The rays between each of a user's antennas and each polarisation of the array.

    A ray's gain is multiplied by ``F_rx^T W F_tx``. The field of an antenna slanted by ``z`` is
    ``F = (cos z, sin z)``, and ``W`` has random phases, magnitude 1 on its diagonal and
    ``XPR^(-1/2)`` off it. A cross-polarised array has slants of +45 and -45 degrees, and its users
    0 and 90. With a vertical array, a user's two antennas have +45 and -45. So every pair of
    antennas has the same mean power, which is scaled to 1.

    Args:
        model: The model that ``rays`` were drawn from; it gives the XPR.
        key: The scene's key, as given to :func:`draw_rays`.
        rays: One user's rays.
        polarisations: 1 or 2 elements at each place of the array.
        user_antennas: 1 or 2.
        position_m: The user's position, with which the XPRs and phases vary as its clusters do.
            Without it they are the same for all users of a scene.

    Returns:
        Rays with the batch axes ``(user_antenna, polarisation)``, over which only ``gain``
        differs. ``power`` is its mean square over the phases of ``W``. With one antenna at each
        end they are the given rays.

    Example:
        >>> from jaxcsi import draw_rays
        >>> model, scene = ChannelModel(scenario="cdl-d"), jax.random.key(0)
        >>> def both(at_m):
        ...     return polarise(model, scene, draw_rays(model, scene, at_m), position_m=at_m)
        >>> jax.eval_shape(both, jnp.array([100.0, 0.0, 1.5])).gain.shape
        (1, 2, 261)
    """
    check_antennas(polarisations, user_antennas)
    check_axes("rays.gain", rays.gain, "Give one user's, and use jax.vmap for several.", ray=None)
    pairs = (user_antennas, polarisations)
    each = Rays(*(jnp.broadcast_to(field, pairs + field.shape) for field in rays))
    if pairs == (1, 1):
        return each

    dtype = rays.power.dtype
    if position_m is None and (is_mixed(model) or model.indoor_share is not None):
        raise InputError("in a mixed cell the XPR depends on the place; give position_m.")
    at_m = None if position_m is None else as_vector("position_m", position_m).astype(dtype)
    xpr_db, cycles = _xpr_and_phases(model, key, at_m, len(rays.power), dtype)
    magnitude = jnp.where(np.eye(2, dtype=bool), 1, 10 ** (-xpr_db[:, None, None] / 20))
    # The phase from vertical to vertical is the one that the ray already has.
    coupling = magnitude * phasor(cycles - cycles[:, :1, :1])
    coupling = coupling.at[0].set(_DIRECT_COUPLING.astype(coupling.dtype))

    array_deg, user_deg = (
        (_CROSS_DEG, _UPRIGHT_DEG) if polarisations == 2 else (_UPRIGHT_DEG, _CROSS_DEG)
    )
    fields = _field(array_deg[:polarisations]), _field(user_deg[:user_antennas])
    weight = np.einsum("pi,aj->apij", *fields)[:, :, None].astype(dtype)
    gain = rays.gain * (weight * coupling).sum((-2, -1))
    power = rays.power * (weight**2 * jnp.abs(coupling) ** 2).sum((-2, -1))
    total = power.sum(-1, keepdims=True) / rays.power.sum()
    return each._replace(gain=gain / jnp.sqrt(total), power=power / total)


def _xpr_and_phases(
    model: ChannelModel,
    key: PRNGKeyArray,
    position_m: Float[Array, " xyz"] | None,
    count: int,
    dtype: jnp.dtype,
) -> tuple[Float[Array, " ray"], Float[Array, "ray 2 2"]]:
    """Steps 9 and 10 as fields over the ground: each ray's XPR in dB, and its phases in cycles."""

    def statistics(table: Scenario | Profile) -> tuple[float, float, float]:
        if isinstance(table, Profile):
            return table.xpr_db, 0.0, _PROFILE_DISTANCE_M
        return *table.xpr_db, float(table.cluster_correlation_distance_m)

    for_fields, for_phases = jax.random.split(jax.random.fold_in(key, Part.POLARISATION))
    (at_mast,) = uniforms(for_phases, dtype, (count, 2, 2))
    if position_m is None:
        mean_db, deviation_db, _ = statistics(table_of(model))
        normal = jax.random.normal(for_fields, (count,), jnp.float32).astype(dtype)
        return mean_db + deviation_db * normal, at_mast
    states, spectrum = states_at(model, key, position_m), SPECTRA[model.correlation]
    by_state = [statistics(state.table) for state in states]
    mean_db, deviation_db, distance_m = of_present_state(states, by_state)
    for_xpr, for_drift = uniforms(for_fields, dtype, (count, _XPR_WAVES + 2), (count, 2, 2, 2))
    xpr_db = mean_db + deviation_db * gaussian_fields(for_xpr, spectrum, distance_m, position_m)
    # A phase counts from that of vertical to vertical, whose own change the ray already has.
    drift = drifting_cycles(for_drift, spectrum, distance_m, position_m).at[:, 0, 0].set(0)
    return xpr_db, at_mast + drift


def _field(slant_deg: tuple[float, ...]) -> Float[np.ndarray, "antenna component"]:
    slant = np.radians(slant_deg)
    return np.stack([np.cos(slant), np.sin(slant)], -1)
