"""`offbeat predict`."""

import csv
import io
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from offbeat.cli import options
from offbeat.cli.console import progress_bar
from offbeat.model import load
from offbeat.plugin import Array
from offbeat_client.readers import ReadOptions, read_samples
from offbeat_proto import Status, Verdicts

_BLOCK = 50_000


def predict(
    bundle: options.BundlePath,
    file: Annotated[Path, Argument(metavar="FILE", help="A CSV or NumPy file.")],
    rate: options.Rate = None,
    label_column: options.LabelColumn = None,
    false_alarm_rate: Annotated[float | None, Option(metavar="R", help="In place of the bundle's.")] = None,
    posteriors: Annotated[bool, Option("--posteriors", help="Add a column for each class.")] = False,
    details: Annotated[bool, Option("--details", help="Add the model's further outputs.")] = False,
    decode: Annotated[bool, Option("--decode", help="Add each sample's label in hindsight (phase-hmm).")] = False,
    channels: options.Channels = None,
    ignore_column: options.IgnoreColumn = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
) -> None:
    """Classify a file as one stream. Writes CSV to standard output, a row per sample."""
    model = load(bundle)
    stream = model.stream(false_alarm_rate=false_alarm_rate, posteriors=posteriors, details=details)
    reading = ReadOptions(
        rate=rate,
        label_column=label_column,
        channels=options.column_list(channels),
        ignore_columns=tuple(ignore_column or ()),
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
    )
    samples = read_samples(file, model.info, reading)
    names = np.array([*map(as_text, model.classes), ""])
    decoded = model.decode(samples) if decode else None
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    writer = csv.writer(sys.stdout, lineterminator="\n")
    extra = [f"posterior:{name}" for name in model.classes if posteriors] + [*model.info.details * details]
    writer.writerow(
        ["sample", "label", "anomaly", "status", "score", "p_value", *map(as_text, extra), *["decoded"] * decode]
    )
    with progress_bar(visible=not sys.stdout.isatty()) as report:
        for at in range(0, len(samples), _BLOCK):
            report("classifying", at, len(samples))
            columns = _columns(stream.push(samples[at : at + _BLOCK]), names)
            columns += [] if decoded is None else [names[decoded[at : at + _BLOCK]].tolist()]
            writer.writerows(zip(*columns, strict=True))


def as_text(cell: str) -> str:
    """Puts an apostrophe before what a spreadsheet would run as a formula."""
    formula = cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) and not re.fullmatch(r"[+-]?[0-9.]+", cell)
    return f"'{cell}" if formula else cell


def _columns(verdicts: Verdicts, names: Array) -> list[Iterable[object]]:
    statuses = {status.value: status.name for status in Status}
    numbers = [verdicts.score, verdicts.p_value]
    numbers += [] if verdicts.posteriors is None else list(verdicts.posteriors.T)
    return [
        range(verdicts.offset, verdicts.offset + len(verdicts)),
        names[verdicts.label].tolist(),
        verdicts.anomaly.astype(int).tolist(),
        [statuses[status] for status in verdicts.status.tolist()],
        *map(_formatted, [*numbers, *(verdicts.details or {}).values()]),
    ]


def _formatted(values: Array) -> list[str]:
    return [f"{value:.7g}" if value == value else "" for value in values.tolist()]
