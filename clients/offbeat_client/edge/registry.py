"""Finds sources and sinks by entry point, the built-in ones like any other."""

from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, Literal

from offbeat_client.edge.settings import build
from offbeat_proto.errors import InputError, PluginError, suggest


def create(role: Literal["source", "sink"], table: dict[str, Any], where: str, folder: Path) -> Any:
    """The source or sink that a table's `type` names, with the rest of the table as its settings."""
    points = {point.name: point for point in entry_points(group=f"offbeat_edge.{role}s")}
    settings = dict(table)
    name = settings.pop("type", None)
    if not isinstance(name, str):
        raise InputError(f"{where}.type is missing; {suggest('', points)}")
    if name not in points:
        raise InputError(f"there is no {role} of type {name!r}; {suggest(name, points)}")
    return build(_load(points[name], role), settings, where, folder)


def _load(point: EntryPoint, role: str) -> Any:
    try:
        return point.load()
    except Exception as error:
        extras = point.dist.metadata.get_all("Provides-Extra") if point.dist else None
        if isinstance(error, ModuleNotFoundError) and point.dist and point.name in (extras or ()):
            command = f"pip install '{point.dist.name}[{point.name}]'"
            raise PluginError(f"the {point.name} {role} is not installed; run: {command}") from None
        raise PluginError(f"the {point.name} {role} cannot be loaded: {type(error).__name__}: {error}") from None
