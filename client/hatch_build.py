"""Gather the client's parts, from a checkout or an sdist. pyproject.toml explains the layout."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PARTS = ["LICENSE", *(f"{part}/valleyfill_{part}" for part in ("client", "core", "protos"))]


class Gather(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root, files = Path(self.root), build_data["force_include"]
        self.scratch = TemporaryDirectory()
        for part in map(Path, PARTS if version == "standard" else []):
            source = root / part.name if (root / part.name).exists() else root.parent / part
            folder = "valleyfill-client/" if self.target_name == "wheel" else ""
            files[str(source)] = folder + part.name
            if folder and source.is_dir():
                copy = shutil.copy(root / "stand_in.py", f"{self.scratch.name}/{part.name}")
                files[copy] = f"{part.name}.py"
