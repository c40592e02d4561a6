"""`offbeat plugins`."""

import inspect
import json

from pydantic_core import to_jsonable_python
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from offbeat.cli.console import out
from offbeat.plugin.steps import Step
from offbeat.recipe import read_recipe
from offbeat.registry import Registry
from offbeat_proto.errors import RecipeError
from offbeat_proto.text import plain


def plugins() -> None:
    """List the installed classifiers, stages and recipes, with their options."""
    registry = Registry.discover()
    for catalogue in (registry.classifiers, registry.stages):
        out.print(f"{catalogue.kind}s".upper(), style="bold")
        for name in catalogue:
            step = catalogue[name]
            _entry(name, catalogue.providers[name], inspect.cleandoc(step.__doc__ or "").partition("\n\n")[0])
            out.print(Padding(_options(step), (0, 0, 1, 4), expand=False))
    out.print("RECIPES", style="bold")
    for name in registry.recipes:
        try:
            recipe = read_recipe(registry.recipes[name])
            about = f"{recipe.description} (models: {', '.join(recipe.models) or recipe.model})"
        except RecipeError as error:
            about = f"broken: {error}"
        _entry(name, registry.recipes.providers[name], about)
    if registry.broken:
        out.print("\nBROKEN", style="bold red")
        for provider, cause in registry.broken.items():
            out.print(plain(f"  {provider}: {cause}"), soft_wrap=True)


def _entry(name: str, provider: str, about: str) -> None:
    out.print(Text.assemble("  ", (plain(name), "bold cyan"), (plain(f"  from {provider}"), "dim")))
    out.print(Padding(Text(plain(" ".join(about.split()))), (0, 0, 0, 4), expand=False))


def _options(step: type[Step]) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(no_wrap=True)
    for name, field in step.Options.model_fields.items():
        default = None if field.is_required() else to_jsonable_python(field.get_default(call_default_factory=True))
        setting = (
            f"{name} (required)"
            if field.is_required()
            else name
            if default is None
            else f"{name} = {json.dumps(default)}"
        )
        table.add_row(setting, Text(field.description or "", "dim"))
    return table
