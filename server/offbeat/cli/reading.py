"""The options that say how to read files, for every subcommand that does."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from offbeat import training
from offbeat.training.dataset import check_alike
from offbeat_client.readers import ReadOptions, read_recordings
from offbeat_client.readers.options import Gaps, IntervalUnit, Origin, PathPart, TimeUnit, flag_of
from offbeat_proto import ModelInfo, Recording
from offbeat_proto.errors import InputError

Command = Callable[..., None]
Data = Annotated[list[Path], Argument(metavar="DATA...", help="Recordings, or folders of them.")]

# For each field of ReadOptions: its type on the command line, the name of its value there, and its help.
_Options = dict[str, tuple[Any, str | None, str]]

_SIGNAL: _Options = {
    "rate": (float, "HZ", "Samples a second, if the file does not say."),
    "channels": (str, "A,B,...", "Read just these columns as channels."),
    "ignore_columns": (list[str], "COLUMN", "Leave a column out. Can be repeated."),
    "time_column": (str, "COLUMN", "The column of times; found if not given."),
    "time_unit": (TimeUnit, "UNIT", "s, ms, us, ns, min, h or days, if its name does not say."),
    "gaps": (Gaps, None, "Fill every jump in time with bad samples, or none."),
    "encoding": (str, "NAME", "Such as cp1251, if not Unicode."),
    "delimiter": (str, "CHAR", "A character, tab or space; found if not given."),
    "decimal": (str, ".|,", "The decimal mark; found if not given."),
    "sheet": (str, "NAME", "A workbook's sheet, by name or number."),
    "variable": (str, "NAME", "The signal's array in a .mat or .npz file."),
    "raw_type": (str, "TYPE", "Read bare numbers, such as int16 or float32be."),
    "raw_channels": (int, "N", "How many of them make a row."),
    "raw_offset": (int, "BYTES", "The size of a header to skip before them."),
}
_COLUMNS: _Options = {
    "label_column": (str, "COLUMN", "The column of labels: its name, or its number from 1."),
    "group_column": (str, "COLUMN", "What calibration holds out together; else each file."),
    "environment_column": (str, "COLUMN", "The conditions of recording, such as a placement."),
}
_TAGS: _Options = {
    "label_from": (Origin, "SOURCE", "Label by file, folder, annotations or rhythms."),
    "label_pattern": (str, "REGEX", "Take the label out of that name, or out of the path."),
    "relabel": (list[str], "OLD=NEW", "Rename a label; OLD= leaves it out. Can be repeated."),
    "group_from": (Origin, "SOURCE", "Group by file, folder, annotations or rhythms."),
    "group_pattern": (str, "REGEX", "Take the group out of that name, or out of the path."),
    "environment_from": (PathPart, None, "Take the environment from this name."),
    "environment_pattern": (str, "REGEX", "Take it out of that name, or out of the path."),
    "intervals": (str, "FILE", "A table of intervals or an annotation file; may hold {stem}."),
    "interval_columns": (str, "A,B,...", "What its columns are, such as file,start,end,label."),
    "interval_unit": (IntervalUnit, None, "The unit of its starts and ends."),
    "interval_key": (str, "REGEX", "The part of a path by which it names a file."),
    "event_seconds": (float, "S", "How long an instant lasts; else until the next."),
}
_FOLDERS: _Options = {
    "include": (list[str], "GLOB", "In folders, read just these files. Can be repeated."),
}


def reads_signals(command: Command) -> Command:
    """Puts the options for reading one signal in place of the command's parameter `reading: ReadOptions`."""
    return _with_options(command, {"Reading files": _SIGNAL, "Columns that are no channels": _COLUMNS})


def reads_recordings(command: Command) -> Command:
    """The same, with the options for labels, groups, environments and folders as well."""
    return _with_options(command, {"Labels and groups": _COLUMNS | _TAGS, "Reading files": _SIGNAL | _FOLDERS})


def without_tags(reading: ReadOptions) -> ReadOptions:
    """Only what says how to read the signal."""
    return ReadOptions(**{name: getattr(reading, name) for name in _SIGNAL | _FOLDERS})


def read_all(
    files: list[Path], reading: ReadOptions, report: training.Progress, model: ModelInfo | None = None
) -> list[Recording]:
    """The recordings in these files, which must be alike; with a `model`, arranged for it."""
    recordings: list[Recording] = []
    for done, file in enumerate(files):
        report("reading", done, len(files))
        parts = read_recordings(file, reading, model)
        if recordings:
            check_alike(parts[0], str(file), recordings[0], str(files[0]))
            if (parts[0].labels is None) != (recordings[0].labels is None):
                raise InputError(f"only one of {files[0]} and {file} has labels; give both a label column")
        recordings += parts
    return recordings


def _with_options(command: Command, panels: dict[str, _Options]) -> Command:
    added = {}
    for panel, options in panels.items():
        for name, (kind, metavar, text) in options.items():
            option = Option(flag_of(name), metavar=metavar, help=text, rich_help_panel=panel)
            added[name] = Annotated[kind | None, option]

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        reading = ReadOptions(**{name: arguments.pop(name) for name in added})
        command(**arguments, reading=reading)

    keyword = inspect.Parameter.KEYWORD_ONLY
    own = [
        each.replace(kind=keyword) for each in inspect.signature(command).parameters.values() if each.name != "reading"
    ]
    parameters = own + [inspect.Parameter(name, keyword, default=None, annotation=kind) for name, kind in added.items()]
    # Typer learns a command's options from these two.
    run.__dict__["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run
