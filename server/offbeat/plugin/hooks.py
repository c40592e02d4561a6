"""The pluggy hooks. They only hand over objects; plain methods do the work."""

from collections.abc import Iterable
from pathlib import Path

import pluggy

from offbeat.plugin.steps import Classifier, Stage

GROUP = "offbeat"

hookimpl = pluggy.HookimplMarker(GROUP)
_hookspec = pluggy.HookspecMarker(GROUP)


@_hookspec
def offbeat_classifiers() -> Iterable[type[Classifier]] | None:
    """Classifier classes, each known by its `name`."""


@_hookspec
def offbeat_stages() -> Iterable[type[Stage]] | None:
    """Stage classes, each known by its `name`."""


@_hookspec
def offbeat_recipes() -> Iterable[Path] | None:
    """Paths of TOML recipes, each known by its file name without `.toml`."""
