"""Decides which columns are channels, and which hold labels, groups, times or nothing of use."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offbeat_client.readers import times
from offbeat_client.readers.options import ReadOptions
from offbeat_client.readers.table import Table
from offbeat_proto.errors import InputError
from offbeat_proto.recording import channel_key, numbered_channels

_LABEL = re.compile(r"labels?|class(es)?")
_LIKE_LABEL = re.compile(
    r"(.+ )?(labels?|class(es)?|activity|gesture|exercise|target|anomaly|changepoint|fault)( id| name)?"
)
_GROUP = re.compile(r"groups?")
_BOOKKEEPING = re.compile(
    r"|unnamed: \d+|(sample|row|frame)?\W?(index|idx|number|no\.?|nr\.?|id|#)|sample|row|frame"
    r"|(group|subject|person|participant|patient|user|session|repetition|rep|trial|environment)( id)?"
)


@dataclass(frozen=True)
class Roles:
    """Places of columns. `left_out` are those that the caller did not exclude, and should hear about."""

    channels: list[int]
    label: int | None
    group: int | None
    time: int | None
    left_out: list[int]


def assign(table: Table, options: ReadOptions, wanted: Sequence[str] | None = None) -> Roles:
    """`wanted` are a model's channels; without them the file is read for training."""
    ignored = {table.find(name) for name in options.ignore_columns}
    chosen = [table.find(name) for name in options.channels] or _by_name(table, wanted)
    free = [at for at in range(len(table.columns)) if at not in ignored and at not in chosen]
    label = _column(table, free, options.label_column, None if options.label_from else _LABEL)
    group = _column(table, free, options.group_column, None if options.group_from else _GROUP)
    free = [at for at in free if at not in (label, group)]
    clocks = [at for at in free if times.is_time(table, at)]
    if chosen:
        if wanted is None and (label in chosen or group in chosen):
            raise InputError(f"{table.path}: the label or group column cannot also be one of --channels")
        return Roles(chosen, label, group, clocks[0] if clocks else None, [])

    like_labels = [at for at in free if _named(table, at, _LIKE_LABEL)]
    others = {*clocks, *like_labels, *(at for at in free if _named(table, at, _BOOKKEEPING))}
    texts = [at for at in free if at not in others and table.is_text(at)]
    if wanted is None and label is None and not options.label_from and (suspects := like_labels + texts):
        raise InputError(
            f"{table.path}: column {table.title(suspects[0])} looks like labels; use it with --label-column, "
            "or leave it out with --ignore-column"
        )
    channels = [at for at in free if at not in others and at not in texts]
    if len(channels) > (len(wanted) if wanted else 1) and channels[0] == 0 and times.counts_up(table.numbers(0)):
        channels.pop(0)
    if not channels:
        raise InputError(f"{table.path} has no column that looks like a signal; name them with --channels")
    if wanted is None and label is None:
        _remark_on_steps(table, channels[-1])
    return Roles(channels, label, group, clocks[0] if clocks else None, [at for at in free if at not in channels])


def channel_names(table: Table, channels: list[int]) -> list[str] | None:
    names = [name for at in channels if (name := table.names[at])]
    return names if len(names) == len(channels) else None


def _named(table: Table, column: int, pattern: re.Pattern[str]) -> bool:
    name = table.names[column]
    return name is not None and pattern.fullmatch(channel_key(name)) is not None


def _by_name(table: Table, wanted: Sequence[str] | None) -> list[int]:
    """A model's channels where the header has them all. The other columns then do not matter."""
    keys = {channel_key(name) for name in table.names if name}
    if not wanted or tuple(wanted) == numbered_channels(len(wanted)) or not keys >= set(map(channel_key, wanted)):
        return []
    return [table.find(name) for name in wanted]


def _column(table: Table, free: list[int], given: str | None, usual: re.Pattern[str] | None) -> int | None:
    if given is not None:
        return table.find(given)
    matches = [at for at in free if usual and _named(table, at, usual)]
    return matches[0] if len(matches) == 1 else None


def _remark_on_steps(table: Table, column: int) -> None:
    """Without a header, labels show only in how a column behaves: whole numbers that seldom change."""
    if table.names[column] is None:
        values = table.numbers(column)
        if (values == np.round(values)).all() and 0 < (values[1:] != values[:-1]).sum() < len(values) / 50:
            table.remark(
                f"column {column + 1} was read as a channel; if it holds labels, add --label-column {column + 1}"
            )
