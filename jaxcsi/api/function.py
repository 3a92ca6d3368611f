"""Sweeping a user's own function."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import xarray as xr

from jaxcsi.api.studies import with_picture
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import FileName
from jaxcsi.io.write import check_output
from jaxcsi.run.jobs import FunctionJobs
from jaxcsi.run.sweep import RunOptions, run_plan
from jaxcsi.run.threads import size_pool
from jaxcsi.study.function_plan import FunctionPlan
from jaxcsi.study.reading import SCALARS
from jaxcsi.study.values import checked, plain


def sweep_function(
    function: Callable[..., Mapping[str, Any]],
    /,
    out: FileName | None = None,
    *,
    trials: int = 16,
    seed: int = 0,
    dims: Mapping[str, str | Sequence[str]] | None = None,
    title: str = "",
    workers: int | None = None,
    scheduler: str | None = None,
    memory_gb: float | None = None,
    overwrite: bool = False,
    recompute: bool = False,
    progress: bool = True,
    **values: Any,
) -> xr.Dataset:
    """Sweep any pure function, on the engine of :func:`run_sweep`.

    Args:
        function: One trial in pure JAX: ``f(key, **values)``, which returns real numbers by name.
            All points get the same keys, so they can be compared trial by trial.
        trials: How many keys each point gets.
        seed: Decides the keys.
        dims: The names of the axes of each output that is an array.
        title: Heads the figure.
        out, workers, scheduler, memory_gb, overwrite, recompute, progress: As for
            :func:`run_sweep`.
        **values: What the function takes. A list, a range or a vector is an axis. Floats are
            traced and go side by side, and each other value compiles anew.

    Returns:
        Each output's mean over the trials, with ``_ci95`` and ``_trials`` as in any result. A name
        that ends in a unit, such as ``_db``, gives the output that unit.

    Example:
        >>> def noise_power(key, level, count):
        ...     return {"power": jnp.mean((level * jax.random.normal(key, (count,))) ** 2)}
        >>> result = sweep_function(noise_power, level=[1.0, 2.0], count=1000, progress=False)
        >>> result.power.round().values.tolist()
        [1.0, 4.0]
    """
    size_pool()
    path = None if out is None else check_output(out, (".nc",))
    options = RunOptions(path, workers, scheduler, memory_gb, overwrite, progress, recompute)
    if not isinstance(dims, Mapping | None):
        raise InputError(f"dims is {dims!r}; give a dict, such as {{'error_db': ('slot',)}}.")
    scalars = {
        name: checked(name, plain(value), SCALARS[name].kind, **SCALARS[name].limits)
        for name, value in {"trials": trials, "seed": seed, "title": title}.items()
    }
    plan = FunctionPlan(function, values, dims or {}, **scalars)
    return with_picture(run_plan(plan, lambda: FunctionJobs(plan), options), path)
