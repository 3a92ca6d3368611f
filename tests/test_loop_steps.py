import jax
import jax.numpy as jnp
import pytest

from jaxcsi.programs.batching import map_items
from tests.loop_steps import loop_steps

X = jax.ShapeDtypeStruct((5, 3), jnp.float32)


@jax.jit
def seven_steps(x):
    return jax.lax.fori_loop(0, 7, lambda _, x: jnp.sin(x), x)


def halved(is_large):
    return lambda x: jax.lax.while_loop(is_large, lambda s: (s[0] + 1, s[1] / 2), (2, x))


@pytest.mark.parametrize(
    ("function", "steps"),
    [
        (jnp.sin, 0),
        (lambda x: seven_steps(seven_steps(x)), 7 + 7),
        (lambda x: jax.lax.map(seven_steps, x), 5 * 7),
        (lambda x: jax.lax.scan(lambda c, row: (c + row, c), x[0], x, reverse=True), 5),
        (lambda x: jax.lax.cond(x[0, 0] > 0, seven_steps, lambda x: jax.lax.map(abs, x), x), 7),
        (halved(lambda s: (s[1].sum() > 1) & (s[0] < 12)), 12 - 2),
    ],
)
def test_steps_add_up_in_sequence_and_multiply_when_nested(function, steps):
    assert loop_steps(function, X) == steps


def test_only_the_form_for_the_platform_counts():
    def function(x):
        return map_items(seven_steps, x)

    assert (loop_steps(function, X), loop_steps(function, X, platform="cpu")) == (7, 5 * 7)


def test_a_loop_without_a_limit_is_an_error():
    with pytest.raises(ValueError, match="no fixed limit"):
        loop_steps(halved(lambda s: s[1].sum() > 1), X)
