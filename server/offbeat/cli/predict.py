"""`offbeat predict`."""

import csv
import io
import sys
from collections.abc import Iterable
from itertools import compress
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from offbeat.cli import options
from offbeat.cli.console import progress_bar
from offbeat.cli.reading import reads_signals
from offbeat.model import load
from offbeat.plugin import Array
from offbeat_client.readers import ReadOptions
from offbeat_client.readers.signal_file import SignalFile
from offbeat_proto import Status, Verdicts
from offbeat_proto.text import cell


@reads_signals
def predict(
    bundle: options.BundlePath,
    file: Annotated[Path, Argument(metavar="FILE", help="A recording.")],
    reading: ReadOptions,
    false_alarm_rate: Annotated[float | None, Option(metavar="R", help="In place of the bundle's.")] = None,
    posteriors: Annotated[bool, Option("--posteriors", help="Add a column for each class.")] = False,
    details: Annotated[bool, Option("--details", help="Add the model's further outputs.")] = False,
    decode: Annotated[bool, Option("--decode", help="Add each sample's label in hindsight (phase-hmm).")] = False,
) -> None:
    """Classify a file as one stream. Writes CSV to standard output, a row for each of the file's."""
    model = load(bundle)
    stream = model.stream(false_alarm_rate=false_alarm_rate, posteriors=posteriors, details=details)
    pieces: Iterable[tuple[Array, Array]] = SignalFile(file, reading, model.info).filled()
    decoded = None
    if decode:
        pieces = list(pieces)
        decoded = model.decode(np.concatenate([samples for samples, _ in pieces]))
    names = np.array([*map(cell, model.classes), ""])
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    writer = csv.writer(sys.stdout, lineterminator="\n")
    extra = [f"posterior:{name}" for name in model.classes if posteriors] + [*model.info.details * details]
    header = ["sample", "label", "anomaly", "status", "score", "p_value", *map(cell, extra), *["decoded"] * decode]
    done = 0
    with progress_bar(visible=not sys.stdout.isatty()) as report:
        for samples, real in pieces:
            report("classifying", done, None)
            columns = _columns(stream.push(samples), names)
            columns += [] if decoded is None else [names[decoded[done : done + len(samples)]].tolist()]
            if not done:
                writer.writerow(header)
            # The model is told of the gaps, and the output keeps to the rows of the file.
            writer.writerows(compress(zip(*columns, strict=True), real.tolist()))
            done += len(samples)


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
