"""Methods, which are the parts of a trial that users can replace, and the programs they trace to.

No reading of Python code can know what a method will do: it may call a helper that was redefined,
or load weights from a file. Its traced program, with the constants in it, is what it does. So
methods are called through :func:`audited`, and a sweep stores their programs' digests.
"""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, Concatenate, Literal, ParamSpec, TypeVar

import jax

from jaxcsi._tracing import is_array
from jaxcsi.programs.arguments import split
from jaxcsi.programs.digest import Program, trace

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Instance = TypeVar("Instance")
# The programs that were called, each with the label of its method.
Used = set[tuple[str, Program]]


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Method:
    """A method with all its options set. As a pytree, its leaves are those of its instance.

    Attributes:
        name: Its built-in name or its label, and its options. It tells the methods of one study
            apart, and says nothing of their code.
        label: What the result calls it.
        is_constant: Whether its numbers are part of the program, and no leaves.
        training: If a study has trained it, whether its weights are ``"kept"`` for a later run or
            the training is ``"repeated"``.
    """

    name: str
    label: str = dataclasses.field(compare=False)
    instance: Any = dataclasses.field(compare=False, repr=False)
    is_constant: bool = dataclasses.field(default=False, repr=False)
    training: Literal["kept", "repeated"] | None = dataclasses.field(default=None, compare=False)

    @property
    def database(self) -> str:
        """Which SCSI an estimator gets; without a word from it, whatever the study has."""
        return getattr(self.instance, "database", "optional")

    @functools.cached_property
    def trains(self) -> bool:
        """Whether it learns from trials before it is scored."""
        try:
            inspect.signature(self.instance.fit).bind("trials")
        except (AttributeError, TypeError, ValueError):
            return False  # it has no fit, or one that is meant for something else
        return getattr(self.instance, "is_trained", False) is not True

    def tree_flatten(self) -> tuple[tuple[Any, ...], "Method | str"]:
        if self.is_constant:
            return (), self
        # A float option may have been given as a whole number, and is traced all the same.
        instance = jax.tree.map(lambda x: float(x) if type(x) is int else x, self.instance)
        # The label stands for the name, so that all values of a traced option share one trace.
        return (instance,), self.label

    @classmethod
    def tree_unflatten(cls, static: "Method | str", children: Iterable[Any]) -> "Method":
        return static if isinstance(static, Method) else cls(static, static, next(iter(children)))


def method_of(name: str, label: str, instance: object) -> Method:
    """A method whose instance is traced if it is a pytree of numbers, and else constant."""
    leaves = jax.tree.leaves(instance)
    numeric = all(is_array(leaf) or isinstance(leaf, numbers.Number) for leaf in leaves)
    return Method(name, label, instance, is_constant=not numeric)


def methods_in(arguments: Any) -> list[Method]:
    """The methods among the arguments of a call."""
    return [x for x in jax.tree.leaves(arguments, is_leaf=_is_method) if _is_method(x)]


def with_constant_methods(arguments: Any) -> Any:
    """The same arguments, for a method that uses an option in an ``if`` or in NumPy."""

    def constant(part: Any) -> Any:
        return dataclasses.replace(part, is_constant=True) if _is_method(part) else part

    return jax.tree.map(constant, arguments, is_leaf=_is_method)


def _is_method(part: object) -> bool:
    return isinstance(part, Method)


class Audit:
    """The programs of one run's methods. Each is traced once for each shape of its arguments.

    Unlike the programs of whole stages, they do not depend on how the work is batched.
    """

    def __init__(self) -> None:
        self.programs: dict[Hashable, Program] = {}

    @contextlib.contextmanager
    def noting(self) -> Iterator[Used]:
        """The programs that :func:`audited` functions call within this block."""
        used: Used = set()
        token = _AUDIT.set((self, used))
        try:
            yield used
        finally:
            _AUDIT.reset(token)


_AUDIT: contextvars.ContextVar[tuple[Audit, Used] | None] = contextvars.ContextVar(
    "audit", default=None
)


def audited(
    function: Callable[Concatenate[Instance, Arguments], Result],
) -> Callable[Concatenate[Method, Arguments], Result]:
    """Let a function of a method's instance take the ``Method``, and note its program."""

    @functools.wraps(function)
    def call(method: Method, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        noting = _AUDIT.get()
        if noting is None:
            return function(method.instance, *args, **kwargs)
        (audit, used), (static, arrays) = noting, split((method, args, kwargs))

        def of_arrays(*arrays: jax.Array) -> Result:
            method, args, kwargs = static.filled(arrays)
            return function(method.instance, *args, **kwargs)

        # Whether a number is weakly typed depends on the batching, and a digest must not.
        arrays = [x.astype(x.dtype) if jax.typeof(x).weak_type else x for x in arrays]
        key = function, static, tuple(map(jax.typeof, arrays))
        if key not in audit.programs:
            # A method may call stages of its own, and all of that is its program.
            with unaudited():
                audit.programs[key] = trace(of_arrays, *arrays)
        used.add((method.label, audit.programs[key]))
        return audit.programs[key](*arrays)

    return call


@contextlib.contextmanager
def unaudited() -> Iterator[None]:
    """Within this block, methods are simply called."""
    token = _AUDIT.set(None)
    try:
        yield
    finally:
        _AUDIT.reset(token)
