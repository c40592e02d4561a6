"""`offbeat train`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from offbeat.cli import options
from offbeat.cli.console import out, progress_bar
from offbeat.cli.inspect import summary
from offbeat.cli.reading import Data, read_all, reads_recordings
from offbeat.registry import Registry
from offbeat.training import trainer
from offbeat_client.readers import ReadOptions, find_files
from offbeat_proto.info import as_false_alarm_rate
from offbeat_proto.text import plain


@reads_recordings
def train(
    recipe: options.RecipeName,
    data: Data,
    target: Annotated[Path, Option("--out", metavar="FILE", help="The bundle to write: NAME.offbeat.")],
    reading: ReadOptions,
    model: Annotated[str | None, Option(metavar="NAME", help="The classifier; else the recipe's.")] = None,
    false_alarm_rate: options.FalseAlarmRate = 0.05,
    seed: options.Seed = 0,
) -> None:
    """Train and calibrate a model. Files without labels are all "normal"."""
    # Whatever can fail quickly does so before the slow part.
    registry = Registry.discover()
    trainer.resolve(recipe, model, registry)
    as_false_alarm_rate(false_alarm_rate)
    files = find_files(data, reading)
    options.check_target(target, [*files, *([Path(reading.intervals)] if reading.intervals else [])])
    with progress_bar() as report:
        trained = trainer.train(
            recipe,
            read_all(files, reading, report),
            model=model,
            false_alarm_rate=false_alarm_rate,
            seed=seed,
            progress=report,
            registry=registry,
        )
    trained.save(target)
    out.print(summary(trained))
    out.print(plain(f"wrote {target}"), soft_wrap=True)
