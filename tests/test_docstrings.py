"""Every public name describes its arguments and its result, and its examples run."""

import doctest
import inspect
import re

import jax
import numpy as np
import pytest

import jaxcsi
from jaxcsi.receiver.detectors import DETECTORS

PUBLIC = {name: getattr(jaxcsi, name) for name in jaxcsi.__all__}


def members(cls):
    for name, member in vars(cls).items():
        is_public = name == "__call__" or not name.startswith("_")
        if is_public and (inspect.isfunction(member) or isinstance(member, property)):
            yield name, member


def described(thing):
    """The names under Args and Attributes, also in the docstrings of a class's bases."""
    text = "\n".join(inspect.cleandoc(t.__doc__ or "") for t in getattr(thing, "__mro__", [thing]))
    sections = re.findall(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", text, re.M)
    entries = re.findall(r"^    ([\w*, ]+): \S", "".join(sections), re.M)
    return {name.strip("* ") for entry in entries for name in entry.split(",")}


def gaps(thing):
    """What a docstring leaves out."""
    if not thing.__doc__:
        return ["a docstring"]
    is_abstract = thing in (jaxcsi.Estimator, jaxcsi.Detector) or isinstance(thing, property)
    if is_abstract or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return []
    signature = inspect.signature(thing)
    missing = sorted(signature.parameters.keys() - described(thing) - {"self"})
    has_result = inspect.isfunction(thing) and signature.return_annotation is not None
    has_arguments = bool(signature.parameters.keys() - {"self"})
    return missing + ["Returns"] * (
        has_result and has_arguments and "Returns:" not in thing.__doc__
    )


def test_arguments_and_results_are_described():
    found = {name: gaps(thing) for name, thing in PUBLIC.items()}
    for name, cls in ((n, t) for n, t in PUBLIC.items() if inspect.isclass(t)):
        for method, member in members(cls):
            # All estimators share the steps that Estimator describes, and detectors likewise.
            is_shared = method in ("prepare", "apply") or cls in DETECTORS.values()
            if not is_shared or cls is jaxcsi.Estimator:
                found[f"{name}.{method}"] = gaps(member)
    lacking = [f"{name} lacks {', '.join(missing)}" for name, missing in found.items() if missing]
    assert not lacking, "\n".join(lacking)


def test_a_gap_is_noticed():
    def half_described(delay_s, power) -> float:
        """Something.

        Args:
            delay_s: Described.
        """

    assert gaps(half_described) == ["power", "Returns"]


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in PUBLIC[name].__doc__])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = PUBLIC | {"jax": jax, "jnp": jax.numpy, "np": np}
    runner, report = doctest.DocTestRunner(verbose=False), []
    for examples in doctest.DocTestFinder().find(PUBLIC[name], name, globs=names):
        runner.run(examples, out=report.append)
    assert runner.tries and not runner.failures, "".join(report)
