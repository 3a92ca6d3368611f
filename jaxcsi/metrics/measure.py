"""Calling a metric on one trial, with checks of what it returns."""

import numbers

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcsi._tracing import is_array
from jaxcsi.errors import InputError
from jaxcsi.link import Link
from jaxcsi.metrics.base import Channels, Metric


def measure(
    metric: Metric,
    link: Link,
    h_hat: Channels,
    h: Channels,
    noise_var: Float[Array, ""],
    **keywords: Channels,
) -> Float[Array, "*dims"]:
    """The metric of an estimate, as real numbers with the axes that the metric names."""
    value = metric.function(link, h_hat, h, noise_var, **keywords)
    is_numeric = is_array(value) or isinstance(value, numbers.Number)
    if not is_numeric or jnp.iscomplexobj(value):
        found = "complex numbers" if is_numeric else repr(value)
        raise InputError(f"the metric {metric.name} returned {found:.60}; return real numbers.")
    if jnp.ndim(value) != len(metric.dims) or not jnp.size(value):
        raise InputError(
            f"the metric {metric.name} returned the shape {jnp.shape(value)}, but its dims are "
            f"{metric.dims}; name each axis, as in @jaxcsi.metric(dims=('user',))."
        )
    return jnp.asarray(value, noise_var.dtype)


def shape_of(metric: Metric, link: Link) -> tuple[int, ...]:
    """The shape of a metric's value in one trial."""
    if not metric.dims:
        return ()
    h = jax.ShapeDtypeStruct(link.channel_shape, jnp.result_type(complex))
    noise_var = jax.ShapeDtypeStruct((), jnp.result_type(float))
    return jax.eval_shape(lambda *arrays: measure(metric, link, *arrays), h, h, noise_var).shape
