"""Making one entry of several, and a small entry of a large one."""

import numbers

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcsi._tracing import full_precision
from jaxcsi.errors import InputError
from jaxcsi.linalg.magnitude import amplitude
from jaxcsi.paths import Paths
from jaxcsi.scsi.records import Scsi

# Paths this close count as one even if they do not move: about what a band of 100 MHz and an array
# of 8 rows and 32 columns can tell apart.
_SAME_DELAY_S, _SAME_COS_VERTICAL, _SAME_COS_HORIZONTAL = 10e-9, 0.1, 0.03


def keep_strongest(scsi: Scsi, num_paths: int) -> Scsi:
    """The same statistics with only the strongest paths. The rest becomes diffuse power.

    Args:
        scsi: One entry or a batch.
        num_paths: How many paths to keep at most.

    Returns:
        SCSI of the same total power.

    Example:
        >>> from jaxcsi import ideal_scsi
        >>> zero = jnp.zeros(3)
        >>> small = keep_strongest(ideal_scsi(Paths(zero, zero, zero, jnp.array([1.0, 4, 2]))), 2)
        >>> small.paths.power.tolist(), float(small.diffuse_power)
        ([4.0, 2.0], 1.0)
    """
    if not isinstance(num_paths, numbers.Integral) or num_paths < 1:
        raise InputError(f"num_paths is {num_paths!r}; give a whole number, at least 1.")
    if num_paths >= scsi.paths.power.shape[-1]:
        return scsi
    order = jnp.argsort(-scsi.paths.power, axis=-1)
    dropped = jnp.take_along_axis(scsi.paths.power, order[..., num_paths:], axis=-1)

    def kept(field: Array) -> Array:
        return jnp.take_along_axis(field, order[..., :num_paths], axis=-1)

    return Scsi(
        jax.tree.map(kept, scsi.paths),
        kept(scsi.delay_jitter_s),
        kept(scsi.cos_jitter),
        scsi.diffuse_power + dropped.sum(axis=-1),
        kept(scsi.fitted_power),
    )


def mix_scsi(
    entries: Scsi | list[Scsi], weights: Float[ArrayLike, " entry"], num_paths: int | None = None
) -> Scsi:
    """The statistics of a channel that follows each of some entries with a given probability.

    Paths that lie within each other's movement become one, whose movement covers them all.

    Args:
        entries: SCSI whose first axis is the entry, or a list of single entries.
        weights: In proportion to those probabilities. If all are zero, they count as equal.
        num_paths: How many paths to keep; by default as many as the longest entry has.

    Returns:
        One entry, whose total power is the weighted mean of theirs.

    Example:
        >>> from jaxcsi import ideal_scsi
        >>> at = lambda delay_s: ideal_scsi(Paths(*jnp.array([[delay_s], [0], [0], [1]])))
        >>> mix_scsi([at(0.0), at(1e-6)], [3, 1], num_paths=2).paths.power.tolist()
        [0.75, 0.25]
    """
    if not isinstance(entries, Scsi):
        longest = max(entry.paths.power.shape[-1] for entry in entries)
        entries = jax.tree.map(lambda *x: jnp.stack(x), *(_padded(e, longest) for e in entries))
    assert isinstance(entries, Scsi)
    weights = jnp.asarray(weights, jnp.result_type(entries.paths.power))
    if weights.ndim != 1 or weights.shape != jnp.shape(entries.diffuse_power):
        raise InputError(
            f"weights has the shape {weights.shape} and the entries "
            f"{jnp.shape(entries.diffuse_power)}; give one weight for each entry along one axis, "
            "and use jax.vmap for several mixtures."
        )
    weights = jnp.where(weights.any(), weights, 1)
    side_by_side = jax.tree.map(jnp.ravel, entries.scaled(weights / weights.sum()))
    mixed = _merged(side_by_side._replace(diffuse_power=side_by_side.diffuse_power.sum()))
    return keep_strongest(mixed, entries.paths.power.shape[-1] if num_paths is None else num_paths)


def _padded(entry: Scsi, num_paths: int) -> Scsi:
    return jax.tree.map(
        lambda x: jnp.pad(x, (0, num_paths - x.shape[-1])) if jnp.ndim(x) else x, entry
    )


@full_precision
def _merged(scsi: Scsi) -> Scsi:
    """Each path joins the strongest that it coincides with. Means and variances are kept."""
    paths = scsi.paths

    def apart(values: Array, least: float, jitter: Array) -> Float[Array, "path path"]:
        width = jnp.maximum(jnp.minimum(jitter[:, None], jitter), least)
        return ((values[:, None] - values) / width) ** 2

    distance = (
        apart(paths.delay_s, _SAME_DELAY_S, scsi.delay_jitter_s)
        + apart(paths.cos_vertical, _SAME_COS_VERTICAL, scsi.cos_jitter)
        + apart(paths.cos_horizontal, _SAME_COS_HORIZONTAL, scsi.cos_jitter)
    )
    leader = jnp.argmax(jnp.where(distance <= 1, paths.power, -1), axis=1)

    def total(values: Array) -> Array:
        return jax.ops.segment_sum(values, leader, len(leader))

    power = total(paths.power)
    share = paths.power / jnp.where(power > 0, power, 1)[leader]
    delay_s, vertical, horizontal = (total(share * values) for values in paths[:3])

    def spread(values: Array, mean: Array, jitter: Array) -> Array:
        return amplitude(total(share * (jitter**2 + (values - mean[leader]) ** 2)))

    return Scsi(
        Paths(delay_s, vertical, horizontal, power),
        spread(paths.delay_s, delay_s, scsi.delay_jitter_s),
        spread(paths.cos_horizontal, horizontal, scsi.cos_jitter),
        scsi.diffuse_power,
        total(scsi.fitted_power),
    )
