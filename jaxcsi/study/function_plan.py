"""The plan for sweeping a user's own function of a key and named values."""

import dataclasses
import inspect
import itertools
import json
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxcsi._tracing import is_array
from jaxcsi.errors import InputError, counted, unknown_name
from jaxcsi.metrics.base import Metric
from jaxcsi.programs.memory import peak_bytes
from jaxcsi.programs.method import Method
from jaxcsi.study.options import digest, labels_of, written
from jaxcsi.study.plan import Plan, Request, Term, check_names, check_size
from jaxcsi.study.values import as_list, split_units

_RESERVED = ("trial", "drop", "seed")
# What ``simulate`` calls its error rates. Their intervals must hold at zero errors too.
_ERROR_RATES = ("ber", "bler", "ber_perfect", "bler_perfect")


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """A user's function with one choice of its static values."""

    name: str
    function: Callable[..., Any]
    static: Mapping[str, Any]

    def __call__(self, key: PRNGKeyArray, floats: Mapping[str, Any]) -> dict[str, Array]:
        """The outputs of one trial, by name."""
        outputs = self.function(key, **self.static, **floats)
        if not isinstance(outputs, Mapping) or not outputs:
            raise InputError(
                f"{self.name} returned {outputs!r:.60}; return a dict of numbers by name, such as "
                "{'error_db': ...}."
            )
        for name, value in outputs.items():
            if not isinstance(name, str) or not name.isidentifier():
                raise InputError(f"{self.name} has an output {name!r}; name it like a variable.")
            is_numeric = is_array(value) or isinstance(value, numbers.Number | np.bool_)
            if not is_numeric or jnp.iscomplexobj(value) or not jnp.size(value):
                raise InputError(
                    f"the output {name} of {self.name} is {value!r:.60}; return real numbers."
                )
        return {name: jnp.asarray(value) for name, value in outputs.items()}


class FunctionJob(NamedTuple):
    """One output of an experiment at one value of each of its floats."""

    experiment: Method
    floats: tuple[tuple[str, float], ...]
    output: str


class FunctionPlan(Plan):
    """The plan of :func:`jaxcsi.sweep_function`.

    Attributes:
        trial_bytes: The most memory that one trial at one point needs.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        values: Mapping[str, Any],
        dims: Mapping[str, str | Sequence[str]],
        *,
        trials: int,
        seed: int,
        title: str,
    ) -> None:
        self.name = getattr(function, "__name__", type(function).__name__)
        self.trials, self.seed, self.title = trials, seed, title
        _check_arguments(self.name, function, values)
        swept = {name: _axis(name, value) for name, value in values.items() if _is_axis(value)}
        fixed = {name: _plain(value) for name, value in values.items() if name not in swept}
        check_size({name: len(axis) for name, axis in swept.items()}, trials)
        self.axes = {name: {name: labels_of(axis)} for name, axis in swept.items()}
        self.settings = {name: written(value) for name, value in fixed.items()}
        labels = self.settings | {name: self.axes[name][name] for name in swept}
        self.description = json.dumps(
            {"function": self.name, "trials": trials, "seed": seed} | labels
        )

        self._function, self._dims, self.trial_bytes = function, dims, 0
        self._experiments: dict[str, tuple[Method, dict[str, jax.ShapeDtypeStruct]]] = {}
        self.jobs: list[FunctionJob] = []
        terms: dict[str, list[Term]] = {}
        shapes, keys = [], []
        for point, indices in enumerate(itertools.product(*map(range, map(len, swept.values())))):
            place = dict(zip(swept, indices, strict=True))
            at = fixed | {name: swept[name][n] for name, n in place.items()}
            named = self.settings | {name: labels[name][n] for name, n in place.items()}
            floats = {name: value for name, value in at.items() if isinstance(value, float)}
            experiment, outputs = self._experiment(at, named, floats)
            for output, kind in outputs.items():
                most = 1.0 if kind.dtype == bool or output in _ERROR_RATES else None
                terms.setdefault(output, []).append(Term(point, len(self.jobs), full_scale=most))
                self.jobs.append(FunctionJob(experiment, tuple(floats.items()), output))
                shapes.append(kind.shape)
                keys.append(digest([self.name, seed, bool(jax.enable_x64.value), named, output]))

        unknown = [name for name in dims if name not in terms]
        if unknown:
            raise unknown_name("output in dims", unknown[0], terms)
        metrics = {output: self._metric(output) for output in terms}
        check_names(list(metrics.values()), {*_RESERVED, *values})
        requests = {n: Request(m, m.long_name, list(swept), terms[n]) for n, m in metrics.items()}
        super().__init__(requests, [metrics[job.output] for job in self.jobs], shapes)
        self.keys = np.array(keys)

    def attributes(self, trials: int) -> dict[str, Any]:
        """See :class:`jaxcsi.study.plan.Plan`."""
        intervals = f"{counted(trials, 'trial')}, each with a key of its own."
        return {"title": self.title, "plot": "{}", "intervals": intervals}

    def _experiment(
        self, at: Mapping[str, Any], labels: Mapping[str, Any], floats: Mapping[str, float]
    ) -> tuple[Method, dict[str, jax.ShapeDtypeStruct]]:
        """The function with the static values of a point, and the shapes of its outputs."""
        static = {name: value for name, value in at.items() if name not in floats}
        name = json.dumps([self.name, {name: labels[name] for name in static}])
        if name not in self._experiments:
            experiment = Experiment(self.name, self._function, static)
            key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
            number = jax.ShapeDtypeStruct((), jnp.result_type(float))
            try:
                traced = jax.make_jaxpr(experiment, return_shape=True)
                jaxpr, outputs = traced(key, dict.fromkeys(floats, number))
            except TypeError as error:
                if not isinstance(error, jax.errors.JAXTypeError) and "Tracer" not in str(error):
                    raise
                raise InputError(
                    f"{self.name} needs the value of a traced number, as in an if, a shape or "
                    "NumPy. Floats are traced, so use jax.numpy and jnp.where, or give whole "
                    f"numbers or text. JAX says: {str(error).splitlines()[0]}"
                ) from error
            self.trial_bytes = max(self.trial_bytes, peak_bytes(jaxpr.jaxpr))
            for output, kind in outputs.items():
                self._check_dims(output, kind.shape)
            self._experiments[name] = Method(name, self.name, experiment, is_constant=True), outputs
        return self._experiments[name]

    def _dims_of(self, output: str) -> tuple[str, ...]:
        dims = self._dims.get(output, ())
        return (dims,) if isinstance(dims, str) else tuple(dims)

    def _check_dims(self, output: str, shape: tuple[int, ...]) -> None:
        if len(set(self._dims_of(output))) != len(shape) or len(self._dims_of(output)) != len(
            shape
        ):
            raise InputError(
                f"the output {output} of {self.name} has the shape {shape}, but its dims are "
                f"{self._dims_of(output)}; name each axis, as in dims={{'{output}': ('slot',)}}."
            )

    def _metric(self, output: str) -> Metric:
        words, units = split_units(output)
        return Metric(
            function=self._function,
            name=output,
            variable=output,
            long_name=words.capitalize(),
            units=units,
            dims=self._dims_of(output),
        )


def _check_arguments(name: str, function: Any, values: Mapping[str, Any]) -> None:
    if not callable(function):
        raise InputError(f"sweep_function takes a function first, not {function!r:.60}.")
    taken = [reserved for reserved in (*_RESERVED, "function") if reserved in values]
    if taken:
        raise InputError(f"the result needs the name {taken[0]}; give that value another one.")
    try:
        inspect.signature(function).bind("key", **values)
    except TypeError as error:
        raise InputError(
            f"{name} must take a key and then {', '.join(values) or 'nothing'}: {error}. The "
            "keywords of sweep_function itself, such as trials and seed, do not reach it."
        ) from None


def _is_axis(value: Any) -> bool:
    return isinstance(value, list | range) or (hasattr(value, "__array__") and np.ndim(value) == 1)


def _axis(name: str, given: Any) -> list[Any]:
    """An axis's values. Whole numbers among floats count as floats."""
    values = list(map(_plain, given)) if isinstance(given, list) and given else as_list(name, given)
    if {type(value) for value in values} == {int, float}:
        values = list(map(float, values))
    if len(set(map(repr, labels_of(values)))) < len(values):
        raise InputError(f"{name} lists a value twice; remove one.")
    return values


def _plain(value: Any) -> Any:
    """A NumPy or JAX scalar as a Python number."""
    is_scalar = isinstance(value, np.generic) or (is_array(value) and np.ndim(value) == 0)
    return value.item() if is_scalar else value
