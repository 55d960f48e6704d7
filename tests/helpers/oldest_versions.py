"""Print the lowest versions that pyproject.toml allows, for `make test-oldest`."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
FRAMEWORKS = ("accelerate", "lightning", "torchdata", "transformers")
frameworks = [name for name in extras["test"] if name.startswith(FRAMEWORKS)]
for requirement in project["dependencies"] + extras["train"] + frameworks:
    print(requirement.replace(">=", "=="))
