"""Print the lowest versions that pyproject.toml allows, for `make test-oldest`."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
torchdata = [name for name in extras["test"] if name.startswith("torchdata")]
for requirement in project["dependencies"] + extras["train"] + torchdata:
    print(requirement.replace(">=", "=="))
