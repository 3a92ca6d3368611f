"""How much memory a traced program needs."""

import math

from jax.extend import core

# Element-wise operations, which XLA computes where their result is used.
_FUSED = frozenset(
    """abs add and broadcast_in_dim complex conj convert_element_type cos div eq exp ge gt imag
    integer_pow iota le log lt max min mul ne neg not or pow real reshape round rsqrt select_n
    sign sin slice sqrt square squeeze sub""".split()  # noqa: SIM905
)


def peak_bytes(jaxpr: core.Jaxpr) -> int:
    """The most that a program holds at once, if element-wise chains are never stored."""
    last_use: dict[core.Var, int] = {}
    stored = {var for var in jaxpr.outvars if isinstance(var, core.Var)}
    for step in reversed(range(len(jaxpr.eqns))):
        equation = jaxpr.eqns[step]
        name = equation.primitive.name
        inputs = [var for var in equation.invars if isinstance(var, core.Var)]
        if name not in _FUSED:
            stored.update(equation.outvars, () if name.startswith("reduce_") else inputs)
        # A fused value is computed where it is used, so its inputs live until then.
        until = max([step, *(last_use.get(v, step) for v in equation.outvars if v not in stored)])
        for var in inputs:
            last_use[var] = max(until, last_use.get(var, 0))
    last_use |= {var: len(jaxpr.eqns) for var in jaxpr.outvars if isinstance(var, core.Var)}
    freed = [0] * (len(jaxpr.eqns) + 1)
    live = peak = 0
    for step, equation in enumerate(jaxpr.eqns):
        for var in stored.intersection(equation.outvars):
            size = _bytes(var)
            live += size
            freed[last_use.get(var, step)] += size
        inner = map(peak_bytes, core.jaxprs_in_params(equation.params))
        peak = max(peak, live + max(inner, default=0))
        live -= freed[step]
    return peak


def _bytes(var: core.Var) -> int:
    dtype = getattr(var.aval, "dtype", None)  # a token has none
    return 0 if dtype is None else math.prod(getattr(var.aval, "shape", ())) * dtype.itemsize
