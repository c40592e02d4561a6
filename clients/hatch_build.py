"""Adds offbeat_proto, which lies outside this folder in a checkout and inside it in a source distribution."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class SharedPackage(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        inside = Path(self.root, "offbeat_proto")
        shared = inside if inside.is_dir() else Path(self.root).parent / "proto" / "offbeat_proto"
        build_data["force_include"][str(shared)] = "offbeat_proto"
