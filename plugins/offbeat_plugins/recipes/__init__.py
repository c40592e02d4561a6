"""The built-in recipes: the TOML files in this folder."""

from pathlib import Path

from offbeat.plugin import hookimpl


@hookimpl
def offbeat_recipes() -> list[Path]:
    return sorted(Path(__file__).parent.glob("*.toml"))
