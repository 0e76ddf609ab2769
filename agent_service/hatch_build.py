"""The build hook that adds walkfit's other packages to an agent's wheel or source distribution."""

import tomllib
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class OtherPackages(BuildHookInterface):
    """A hook that includes each package of the full project that lies outside this folder."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        here = Path(self.root).resolve()
        if (here / "PKG-INFO").exists():
            return  # This is an unpacked source distribution, which already holds them all.
        full = tomllib.loads((here.parent / "pyproject.toml").read_text(encoding="utf-8"))
        for package in full["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]:
            if (folder := here.parent / package).parent != here:
                build_data["force_include"][str(folder)] = folder.name
