"""An estimator or SCSI source from its name and its options."""

from collections.abc import Mapping
from typing import Any

from jaxcsi._tracing import is_weights
from jaxcsi.errors import InputError
from jaxcsi.study.fields import standard_keys
from jaxcsi.study.methods import Method, configure, label_of, resolve
from jaxcsi.study.options import option_values, options_of, written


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
    values = {}
    for name, given in standard_keys(options or {}, "options").items():
        values[name] = option_values(label, instance, name, given)
        if isinstance(values[name], list):
            raise InputError(f"{name} of {label} is {given}; give one value.")
    method = configure(label, instance, values)
    shown = {n: written(v) if is_weights(v) else v for n, v in options_of(method.instance).items()}
    settings = ", ".join(f"{name}={value}" for name, value in shown.items())
    return method, f"{label} ({settings})" if settings else label
