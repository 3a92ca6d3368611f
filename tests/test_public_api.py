"""A record of the public signatures and flags. Run this module to add new ones to it."""

import inspect
import subprocess
import sys
from pathlib import Path

import click

import jaxcsi
from jaxcsi.cli import main
from jaxcsi.estimators import ESTIMATORS
from jaxcsi.scsi import SOURCES

RECORD = Path(__file__).with_name("public_api.txt")


def parameters(name, function):
    yield name
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        where = f"#{place}" if p.kind == p.POSITIONAL_OR_KEYWORD else p.kind.name.lower()
        default = "" if p.default is p.empty else f" = {p.default!r}"
        yield f"{name} {where} {p.name}{default}"


def of_class(name, cls):
    yield from [name] if issubclass(cls, Exception) else parameters(name, cls)
    for attribute, member in inspect.getmembers_static(cls):
        if attribute == "__call__" or not attribute.startswith(("_", "model_")):
            if inspect.isfunction(member):
                yield from parameters(f"{name}.{attribute}", member)
            elif isinstance(member, property):
                yield f"{name}.{attribute}"


def of_command(name, command):
    yield name
    for place, p in enumerate(command.params):
        yield from (
            f"{name} {o if isinstance(p, click.Option) else f'#{place} {o}'}" for o in p.opts
        )
    for sub_name, sub in getattr(command, "commands", {}).items():
        yield from of_command(f"{name} {sub_name}", sub)


def surface():
    for name in jaxcsi.__all__:
        value = getattr(jaxcsi, name)
        yield from (of_class if inspect.isclass(value) else parameters)(name, value)
    for name, cls in (ESTIMATORS | SOURCES).items():
        yield from parameters(f"method {name}", cls)
    yield from of_command("$ jaxcsi", main)


def test_nothing_recorded_has_changed_and_nothing_is_unrecorded():
    recorded, present = set(RECORD.read_text("utf-8").splitlines()), set(surface())
    assert not recorded - present, "these would break users' programs"
    assert not present - recorded, "record these with: python -m tests.test_public_api"


def test_importing_changes_no_jax_setting():
    code = (
        "import jax, os; before = dict(jax.config.values), dict(os.environ)\n"
        "from jaxcsi import *\n"
        "assert before[1] == dict(os.environ)\n"
        "assert before[0].items() <= jax.config.values.items()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    kept = set(RECORD.read_text("utf-8").splitlines()) if RECORD.exists() else set()
    RECORD.write_text("\n".join(sorted(kept | set(surface()))) + "\n", "utf-8")
