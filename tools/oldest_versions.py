"""Print each dependency, pinned to the oldest version that pyproject.toml allows."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for needed in (*project["dependencies"], *extras["plots"], *extras["radios"]):
    print(needed.replace(">=", "=="))
