"""Prints pip constraints that hold each of the product's dependencies at its declared floor."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["lab"] + extras["postgres"]:
    print(requirement.replace("[binary]", "").replace(">=", "=="))
