"""`offbeat train`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from offbeat.cli import options
from offbeat.cli.console import out, plain, progress_bar
from offbeat.cli.inspect import summary
from offbeat.registry import Registry
from offbeat.training import trainer
from offbeat.training.dataset import check_alike
from offbeat_client.readers import ReadOptions, find_files, read_recordings
from offbeat_proto import Recording
from offbeat_proto.errors import InputError
from offbeat_proto.info import as_false_alarm_rate


def train(
    recipe: Annotated[str, Argument(metavar="RECIPE", help="A name from `offbeat plugins`, or a TOML file.")],
    data: Annotated[list[Path], Argument(metavar="DATA...", help="CSV or NumPy files, or folders of them.")],
    target: Annotated[Path, Option("--out", metavar="FILE", help="The bundle to write: NAME.offbeat.")],
    rate: options.Rate = None,
    label_column: options.LabelColumn = None,
    label_from: Annotated[Literal["file", "folder"] | None, Option(help="Label each file by this name.")] = None,
    group_column: Annotated[
        str | None, Option(metavar="COLUMN", help="What calibration holds out together; else each file.")
    ] = None,
    group_from: Annotated[Literal["file", "folder"] | None, Option(help="Group files by this name.")] = None,
    model: Annotated[str | None, Option(metavar="NAME", help="The classifier; else the recipe's.")] = None,
    false_alarm_rate: Annotated[float, Option(metavar="R", help="The share of known samples to flag.")] = 0.05,
    seed: Annotated[int, Option(help="The same data and seed give the same bundle.")] = 0,
    channels: options.Channels = None,
    ignore_column: options.IgnoreColumn = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
) -> None:
    """Train and calibrate a model. Files without labels are all "normal"."""
    # Whatever can fail quickly does so before the slow part.
    registry = Registry.discover()
    trainer.resolve(recipe, model, registry)
    as_false_alarm_rate(false_alarm_rate)
    files = find_files(data)
    options.check_target(target, files)
    reading = ReadOptions(
        rate,
        label_column,
        label_from,
        group_column,
        group_from,
        options.column_list(channels),
        tuple(ignore_column or ()),
        encoding,
        delimiter,
        decimal,
    )
    recordings: list[Recording] = []
    with progress_bar() as report:
        for done, file in enumerate(files):
            report("reading", done, len(files))
            parts = read_recordings(file, reading)
            if recordings:
                check_alike(parts[0], str(file), recordings[0], str(files[0]))
                if (parts[0].labels is None) != (recordings[0].labels is None):
                    raise InputError(f"only one of {files[0]} and {file} has labels; give both a label column")
            recordings += parts
        trained = trainer.train(
            recipe,
            recordings,
            model=model,
            false_alarm_rate=false_alarm_rate,
            seed=seed,
            progress=report,
            registry=registry,
        )
    trained.save(target)
    out.print(summary(trained))
    out.print(plain(f"wrote {target}"), soft_wrap=True)
