"""Print the dependencies and the extras `cluster` and `test`, each pinned to its lower bound."""

import tomllib
from pathlib import Path

text = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
project = tomllib.loads(text)["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["cluster"] + extras["test"]:
    if not requirement.startswith(project["name"]):
        print(requirement.replace(">=", "==", 1))
