"""What a metric is: a function of one trial, with the names and axes that a result gives it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, overload

from jaxtyping import Array, ArrayLike, Complex, Float

from jaxcsi.errors import InputError
from jaxcsi.link import Link
from jaxcsi.pusch.shared_channel import SharedChannel

Channels = Complex[Array, "user subcarrier row column"]
MetricFunction = Callable[[Link, Channels, Channels, Float[Array, ""]], ArrayLike]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Metric:
    """A number, or an array of numbers, for each trial.

    Attributes:
        function: ``f(link, h_hat, h, noise_var)``, unless ``reads`` says otherwise.
        name: What a study's ``metrics`` calls it.
        variable: What a result calls it.
        long_name: What tables and figures call it.
        dims: The names of the axes of what ``function`` returns.
        averages_powers: ``function`` returns powers, and the result has the decibels of their mean.
        has_perfect: The result also has ``variable + "_perfect"``, for ``h_hat = h``.
        reads: A metric of the ``"database"`` is ``f(link, paths, true_delay_s, true_gain)`` for
            one user, and needs no estimator. One of the ``"slot"``'s 14 symbols or of the
            ``"data"`` is ``f(outcome)``.
        takes_interferers: ``function`` has that keyword, for a neighbouring cell's channels. Any
            other metric gets their mean power as part of ``noise_var``.
        counts_data: It is in proportion to the elements with data, and ``function`` knows only
            those that the first occasion takes.
        full_scale: For a metric that counts errors, its largest value on a shared channel. Its
            interval then has ends of its own, which hold at zero errors too.
    """

    function: Callable[..., Any]
    name: str
    variable: str
    long_name: str
    units: str = "1"
    dims: tuple[str, ...] = ()
    averages_powers: bool = False
    has_perfect: bool = False
    reads: Literal["estimate", "database", "slot", "data"] = "estimate"
    takes_interferers: bool = False
    counts_data: bool = False
    full_scale: Callable[[SharedChannel], float] | None = None

    @property
    def variables(self) -> dict[str, bool]:
        """The variables that a result has for it, and whether each is that of perfect CSI."""
        perfect = {f"{self.variable}_perfect": True} if self.has_perfect else {}
        return {self.variable: False, **perfect}

    @property
    def needs_whole_slot(self) -> bool:
        """Whether it needs the channel on all 14 symbols."""
        return self.reads in ("slot", "data")

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


@overload
def metric(function: MetricFunction, /) -> Metric: ...
@overload
def metric(
    *, dims: str | Sequence[str] = (), units: str = "1", name: str | None = None
) -> Callable[[MetricFunction], Metric]: ...
def metric(
    function: MetricFunction | None = None,
    /,
    *,
    dims: str | Sequence[str] = (),
    units: str = "1",
    name: str | None = None,
) -> Metric | Callable[[MetricFunction], Metric]:
    """Give your own metric dimensions and units. One that returns a plain number needs neither.

    Args:
        function: ``f(link, h_hat, h, noise_var)`` in pure JAX, with the estimate and the true
            channel as ``(user, subcarrier, row, column)``. It returns real numbers.
        dims: The names of the axes of what it returns, such as ``("user",)``.
        units: For tables and figures, such as ``"dB"``.
        name: Its name in the result; by default the function's.

    Returns:
        An entry for a study's ``metrics``, which can still be called like the function.

    Example:
        >>> @metric(dims=("user",))
        ... def largest_error(link, h_hat, h, noise_var):
        ...     return abs(h_hat - h).max(axis=(1, 2, 3))
        >>> largest_error.dims
        ('user',)
    """
    axes = (dims,) if isinstance(dims, str) else tuple(dims)
    if len(set(axes)) < len(axes) or not all(isinstance(axis, str) for axis in axes):
        raise InputError(f"dims is {dims!r}; give each axis a name of its own.")

    def describe(function: MetricFunction) -> Metric:
        called = name or getattr(function, "__name__", type(function).__name__.lower())
        if not callable(function) or not called.isidentifier():
            raise InputError(
                f"the metric {called} must be a function with a name; write it with def, or as "
                "jaxcsi.metric(function, name='my_metric')."
            )
        words = called.removesuffix("_db") if units == "dB" else called
        words = words.replace("_", " ").capitalize()
        return Metric(
            function=function, name=called, variable=called, long_name=words, units=units, dims=axes
        )

    return describe if function is None else describe(function)
