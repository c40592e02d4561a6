"""Decides which columns are channels, and which hold labels, groups, times or nothing of use."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offbeat_client.readers import dates, times
from offbeat_client.readers.options import TAGS, ReadOptions
from offbeat_client.readers.table import Table
from offbeat_proto.errors import InputError
from offbeat_proto.recording import channel_key, numbered_channels

TAG_NAMES = {
    "label": re.compile(r"labels?|class(es)?"),
    "group": re.compile(r"groups?"),
    "environment": re.compile(r"environments?"),
}
LIKE_LABEL = re.compile(
    r"(.+ )?(labels?|class(es)?|activity|gesture|exercise|target|anomaly|changepoint|fault)( id| name)?"
)
_INDEX = re.compile(
    r"|unnamed: \d+|(sample|row|frame|packet)?\W?(index|idx|number|no\.?|nr\.?|id|#|counter)|sample|row|frame"
)
_BOOKKEEPING = re.compile(
    r"(group|subject|person|participant|patient|user|session|repetition|rep|trial|environment)( id)?"
)
_TRIGGER = re.compile(r"status|trigger|sti \d+|(event )?markers?( channel)?|events?")


@dataclass(frozen=True)
class Roles:
    """Places of columns. tags: those of labels, groups and environments.

    time: the column to follow time by. date: one that has the dates of those times of day.
    counter: failing a time, one that counts up.
    left_out: those that the caller did not exclude, and should hear about.
    """

    channels: list[int]
    tags: dict[str, int]
    time: int | None
    date: int | None
    counter: int | None
    left_out: list[int]


def assign(table: Table, options: ReadOptions, wanted: Sequence[str] | None = None) -> Roles:
    """`wanted` are a model's channels; without them the file is read for training."""
    ignored = {table.find(name) for name in options.ignore_columns}
    chosen = [table.find(name) for name in options.channels] or _by_name(table, wanted)
    free = [at for at in range(len(table.columns)) if at not in ignored and at not in chosen]
    tags = {tag: at for tag in TAGS if (at := _tag_column(table, free, tag, options)) is not None}
    given = None if options.time_column is None else table.find(options.time_column)
    free = [at for at in free if at not in tags.values() and at != given]
    guessed = [at for at in free if not table.declared or at in table.aside]
    clocks = [at for at in guessed if times.is_time(table, at)]
    time = _finest(table, clocks) if given is None else given
    date = None if time is None else _date_beside(table, time, clocks)
    indices = [at for at in guessed if _named(table, at, _INDEX) and not _is_measured(table, at)]
    if chosen:
        if wanted is None and set(tags.values()) & set(chosen):
            raise InputError(f"{table.path}: the label or group column cannot also be one of --channels")
        return Roles(chosen, tags, time, date, _counter(table, indices + [at for at in guessed if at == 0]), [])

    like_labels = [at for at in guessed if _named(table, at, LIKE_LABEL)]
    others = {*clocks, *indices, *like_labels, *(at for at in guessed if _named(table, at, _BOOKKEEPING))}
    texts = [at for at in guessed if at not in others and table.is_text(at)]
    labelled = "label" in tags or any(options.source_of("label")) or options.intervals
    if wanted is None and not labelled and not table.declared and (suspects := like_labels + texts):
        raise InputError(
            f"{table.path}: column {table.title(suspects[0])} looks like labels; use it with --label-column, "
            "or leave it out with --ignore-column"
        )
    channels = [at for at in free if at not in others and at not in texts and at not in table.aside]
    spare = len(channels) > (len(wanted) if wanted else 1) and not table.declared
    if spare and channels[0] == 0 and times.counts_up(table.numbers(0)):
        indices.append(channels.pop(0))
    if not channels:
        raise InputError(f"{table.path} has no column that looks like a signal; name them with --channels")
    expected = {*channels, date, time if time is not None and times.is_plainly_time(table.names[time]) else None}
    left_out = [at for at in free if at not in expected]
    return Roles(channels, tags, time, date, _counter(table, indices), left_out)


def channel_names(table: Table, channels: list[int]) -> list[str] | None:
    names = [name for at in channels if (name := table.names[at])]
    return names if len(names) == len(channels) else None


def remark_on_doubts(table: Table, found: Roles, options: ReadOptions, wanted: Sequence[str] | None) -> None:
    """Says what was left out, and which channel behaves like a clock or like labels, unless each was asked for."""
    if options.channels or _by_name(table, wanted):
        return
    if found.left_out and wanted is None:
        table.remark(f"not read as channels: {', '.join(map(table.title, found.left_out))}")
    doubts = {}
    for at in found.channels:
        if table.declared:
            if _named(table, at, _TRIGGER) or _named(table, at, LIKE_LABEL):
                doubts["labels"] = at
            continue
        values = table.numbers(at)
        if np.isnan(values).all():
            table.remark(f"the channel {table.title(at)} begins empty, which makes bad samples; see --ignore-column")
        steady = (values == np.round(values)).all() and (values[1:] != values[:-1]).sum() + 1 < len(values) / 50
        if steady and "label" not in found.tags:
            doubts["labels"] = at
        elif len(values) >= 50 and times.counts_up(values):
            doubts["times or row numbers"] = at
    for kind, at in doubts.items():
        cure = f"--{'label' if kind == 'labels' else 'time'}-column {table.title(at)}"
        table.remark(f"column {table.title(at)} was read as a channel; if it holds {kind}, add {cure}")


def _named(table: Table, column: int, pattern: re.Pattern[str]) -> bool:
    name = table.names[column]
    return name is not None and pattern.fullmatch(channel_key(name)) is not None


def _by_name(table: Table, wanted: Sequence[str] | None) -> list[int]:
    """A model's channels where the header has them all. The other columns then do not matter."""
    keys = {channel_key(name) for name in table.names if name}
    if not wanted or not keys >= set(map(channel_key, wanted)):
        return []
    # Numbered channels go by position, and so a file with more of them is not the model's.
    if tuple(wanted) == numbered_channels(len(wanted)) and f"ch{len(wanted) + 1}" in keys:
        return []
    return [table.find(name) for name in wanted]


def _tag_column(table: Table, free: list[int], tag: str, options: ReadOptions) -> int | None:
    column, origin, pattern = options.source_of(tag)
    if column is not None:
        return table.find(column)
    if origin or pattern or table.declared:
        return None
    if tag == "label" and table.label in free:
        return table.label
    matches = [at for at in free if _named(table, at, TAG_NAMES[tag])]
    return matches[0] if len(matches) == 1 else None


def _finest(table: Table, clocks: list[int]) -> int | None:
    """Of a date and a time of day, the one that changes most."""
    return max(clocks, key=lambda at: (table.columns[at][1:] != table.columns[at][:-1]).sum(), default=None)


def _date_beside(table: Table, time: int, clocks: list[int]) -> int | None:
    firsts = {at: str(table.columns[at][0]) for at in (time, *clocks) if table.columns[at].dtype.kind in "TU"}
    if not dates.has_time(firsts.get(time, "")) or dates.has_date(firsts[time]):
        return None
    return next((at for at, cell in firsts.items() if dates.has_date(cell) and dates.is_midnight(cell)), None)


def _is_measured(table: Table, column: int) -> bool:
    """Id is also a motor's current, and NO a gas: an index has no fractions that rise and fall."""
    with contextlib.suppress(InputError):
        values = table.numbers(column)
        values = values[np.isfinite(values)]
        return bool((values % 1).any() and (np.diff(values) < 0).sum() > len(values) / 20)
    return False


def _counter(table: Table, columns: list[int]) -> int | None:
    for at in columns:
        # A column that is not read may hold anything.
        with contextlib.suppress(InputError):
            if times.counts_up(table.numbers(at)):
                return at
    return None
