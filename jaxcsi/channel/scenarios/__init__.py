"""The scenarios, one family to a file, by the names that studies use.

A family is a module whose ``SCENARIOS`` maps names to ``Scenario`` or ``Profile`` records. They
hold for every version of the tables, but for those that its ``REFITS[version]`` replaces. A family
with path loss also has ``ENVIRONMENTS[version]``, and its own name is then the mixed cell.
"""

from importlib import import_module

from jaxcsi.channel.tables import Environment, Profile, Scenario

_NAMES = ("uma", "umi", "cdl")
_FAMILIES = [import_module(f"{__name__}.{name}") for name in _NAMES]
_RECORDS = {name: record for family in _FAMILIES for name, record in family.SCENARIOS.items()}


def _tables(version: str) -> dict[str, Scenario]:
    tables = {name: record for name, record in _RECORDS.items() if isinstance(record, Scenario)}
    for family in _FAMILIES:
        tables |= getattr(family, "REFITS", {}).get(version, {})
    return tables


TABLES = {version: _tables(version) for version in ("v16.1", "v19.2")}
PROFILES = {name: record for name, record in _RECORDS.items() if isinstance(record, Profile)}
ENVIRONMENTS: dict[str, dict[str, Environment]] = {
    name: family.ENVIRONMENTS
    for name, family in zip(_NAMES, _FAMILIES, strict=True)
    if hasattr(family, "ENVIRONMENTS")
}
