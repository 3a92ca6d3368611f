"""An estimator or SCSI source from its name and its options."""

from collections.abc import Mapping
from typing import Any

from jaxcsi._tracing import is_weights
from jaxcsi.errors import InputError
from jaxcsi.programs.method import Method
from jaxcsi.study.methods import configure, label_of, resolve, with_one_value_each
from jaxcsi.study.options import options_of, written
from jaxcsi.study.values import standard_keys


def single_method(kind: str, entry: Any, options: Mapping[str, Any] | None) -> tuple[Method, str]:
    """The ``estimator`` or ``scsi`` source with ``options`` set, and a description of it."""
    instance, label = resolve(kind, entry), label_of(entry)
    if isinstance(instance, str) or getattr(instance, "database", None) == "ideal":
        raise InputError(
            f"{label} belongs in a study, where the true paths are known; choose another."
        )
    if getattr(instance, "database", None) == "soundings":
        raise InputError(
            f"{label} needs the raw soundings, which a database file does not keep; run it with "
            "evaluate, or call its prepare and apply yourself."
        )
    table = standard_keys(options or {}, "options")
    method = configure(label, with_one_value_each(label, instance, table), {})
    shown = {n: written(v) if is_weights(v) else v for n, v in options_of(method.instance).items()}
    settings = ", ".join(f"{name}={value}" for name, value in shown.items())
    return method, f"{label} ({settings})" if settings else label
