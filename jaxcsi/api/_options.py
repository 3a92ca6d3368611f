"""An estimator or SCSI source from its name and its options."""

from collections.abc import Mapping
from typing import Any

from jaxcsi.errors import InputError
from jaxcsi.study.fields import standard_keys
from jaxcsi.study.methods import Method, configure, label_of, option_values, options_of, resolve


def single_method(kind: str, entry: Any, options: Mapping[str, Any] | None) -> tuple[Method, str]:
    """The ``estimator`` or ``scsi`` source with ``options`` set, and a description of it."""
    instance, label = resolve(kind, entry), label_of(entry)
    if isinstance(instance, str) or getattr(instance, "database", None) == "ideal":
        raise InputError(
            f"{label} belongs in a study, where the true paths are known; choose another."
        )
    values = {}
    for name, given in standard_keys(options or {}, "options").items():
        values[name] = option_values(label, instance, name, given)
        if isinstance(values[name], list):
            raise InputError(f"{name} of {label} is {given}; give one value.")
    method = configure(label, instance, values)
    settings = ", ".join(f"{name}={value}" for name, value in options_of(method.instance).items())
    return method, f"{label} ({settings})" if settings else label
