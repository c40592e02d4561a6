"""Tables that give labels, groups or environments to stretches of recordings, or to whole files."""

import csv
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from offbeat_client.readers import cells, formats, paths, roles, times
from offbeat_client.readers.formats import dialect
from offbeat_client.readers.formats.delimited import text_lines
from offbeat_client.readers.formats.grids import pack
from offbeat_client.readers.formats.xlsx import sheet_rows
from offbeat_client.readers.options import TAGS, ReadOptions
from offbeat_client.readers.spans import Timeline
from offbeat_client.readers.table import Table
from offbeat_proto.arrays import Array
from offbeat_proto.errors import InputError, suggest
from offbeat_proto.recording import channel_key

_UNIT = r"( ?time| sample| index)?( ?\(.*\)| ?\[.*\]| \w+)?"
_NAMES = {
    "file": re.compile(r"file( ?name)?|record(ing)?|path"),
    "start": re.compile(rf"(start|onset|begin|from){_UNIT}"),
    "end": re.compile(rf"(end|stop|offset|to){_UNIT}"),
    "duration": re.compile(rf"(duration|length){_UNIT}"),
    "first": re.compile(r"first( sample)?"),
    "last": re.compile(r"last( sample)?"),
    **roles.TAG_NAMES,
}
_OTHER_LABELS = re.compile(rf"{roles.LIKE_LABEL.pattern}|trial type|description|annotation|event|stage|state")
_BOUNDS = ("start", "end", "duration", "first", "last")
_CURE = "name its columns in order with --interval-columns, such as file,start,end,label"


def read_intervals(source: Path, timeline: Timeline, options: ReadOptions) -> dict[str, str | Array]:
    """What the table says of one recording: for each tag that it has a column for, one text, or one for each row."""
    table, columns = _read(source, options)
    rows = np.arange(len(table))
    if "file" in columns:
        rows = _rows_of(timeline.path, table.labels(columns["file"]), source, options)
    tags = {tag: table.labels(columns[tag])[rows] for tag in TAGS if tag in columns}
    if not columns.keys() & set(_BOUNDS):
        if any(len(set(texts)) > 1 for texts in tags.values()):
            raise InputError(f"{table.place(rows[1])}: it says two things of {timeline.path}, and no times; {_CURE}")
        return {tag: str(texts[0]) for tag, texts in tags.items()}
    starts, stops = _bounds(table, columns, rows, timeline, options)
    if (outside := starts >= len(timeline.seconds)).all():
        raise InputError(f"no interval in {source} lies within {timeline.path}; is --interval-unit right?")
    if outside.any():
        table.remark("this interval, and perhaps others, begins after its recording ends", rows[outside.argmax()])
    return {tag: timeline.paint(starts, stops, texts) for tag, texts in tags.items()}


def _read(source: Path, options: ReadOptions) -> tuple[Table, dict[str, int]]:
    """Unlike a signal's, this table may hold no number at all; so its header is known by its names."""
    rows, delimiter = _rows(source, options)
    given = [each.partition("=") for each in options.interval_columns]
    named = {channel_key(column) for _, equals, column in given if equals and not column.isdecimal()}

    def is_header(row: list[str]) -> bool:
        keys = [channel_key(cell.lstrip("#% ")) for cell in row]
        known = sum(key in named or any(name.fullmatch(key) for name in _NAMES.values()) for key in keys)
        return known >= 2 - bool(given) and not any(map(cells.is_number, row))

    top = next((at for at, (_, row) in enumerate(rows[:50]) if is_header(row)), None)
    header = None if top is None else [cell.lstrip("#% ") for cell in rows[top][1]]
    body = [row for row in rows[0 if top is None else top + 1 :] if not row[1][0].startswith(dialect.COMMENT_MARKS)]
    # A header in words of its own stands above numbers.
    if header is None and len(body) > 1 and [any(map(cells.is_number, row)) for _, row in body[:2]] == [False, True]:
        header = body.pop(0)[1]
    if not body:
        raise InputError(f"{source} holds no intervals")
    width = max(len(header or ()), *(len(row) for _, row in body))
    grid, lines = pack(((line, row + [""] * (width - len(row))) for line, row in body if row != header), width)
    names: list[str | None] = [*(header or ()), *[None] * (width - len(header or ()))]
    decimal = options.decimal or dialect.find_decimal(list(grid.T), delimiter, source, lines)
    table = Table(source, list(grid.T), names, lines, decimal or ".")
    return table, _columns(table, given)


def _rows(source: Path, options: ReadOptions) -> tuple[list[dialect.Row], str]:
    with formats.file_errors(source):
        if formats.suffix_of(source) in formats.WORKBOOK:
            return list(sheet_rows(source, None)), "\t"
        lines = list(text_lines(source, options.encoding))
    try:
        delimiter = dialect.find_delimiter(lines, None)
        return [row for row in dialect.split(lines, delimiter) if any(row[1])], delimiter
    except csv.Error as error:
        raise dialect.malformed(source, error) from None


def _columns(table: Table, given: list[tuple[str, str, str]]) -> dict[str, int]:
    keys = [channel_key(name or "") for name in table.names]
    columns: dict[str, int] = {}
    for place, (role, equals, column) in enumerate(given, 1):
        if role in _NAMES:
            columns[role] = table.find(column if equals else str(place))
        elif role not in ("", "-", "skip"):
            raise InputError(f"--interval-columns cannot have {role!r}; {suggest(role, [*_NAMES, 'skip'])}")
    if all(equals for _, equals, _ in given):
        for role, name in [*_NAMES.items(), ("label", _OTHER_LABELS)]:
            free = [at for at, key in enumerate(keys) if name.fullmatch(key) and at not in columns.values()]
            if free:
                columns.setdefault(role, free[0])
    # Audacity's label tracks have no header.
    if not columns and not any(keys) and len(keys) == 3 and table.is_text(2) and not table.is_text(0):
        columns = {"start": 0, "end": 1, "label": 2}
    bounds = [role for role in _BOUNDS if role in columns]
    if not columns.keys() & set(TAGS):
        raise InputError(f"{table.path} has no column of labels, groups or environments; {_CURE}")
    if (
        not (bounds[:1] == ["start"] and "first" not in bounds)
        and bounds != ["first", "last"]
        and (bounds or "file" not in columns)
    ):
        raise InputError(f"{table.path} needs the columns start and end, or first and last, or file; {_CURE}")
    return columns


def _rows_of(path: Path, files: Array, source: Path, options: ReadOptions) -> Array:
    """A row may give the key, or the end of the file's path with or without its suffix. 01 and 1 are one key."""
    key, parts = paths.key_of(path, options), [part.casefold() for part in path.absolute().parts]
    ends = [parts, [*parts[:-1], formats.stem_of(path).casefold()]]

    def matches(cell: str) -> bool:
        named = list(PureWindowsPath(cell.casefold()).parts)
        same_number = cell.isdecimal() and key.isdecimal() and cell.lstrip("0") == key.lstrip("0")
        return same_number or cell.casefold() == key.casefold() or any(end[-len(named) :] == named for end in ends)

    rows = np.flatnonzero(np.isin(files, [cell for cell in np.unique(files).tolist() if matches(cell)]))
    if not len(rows):
        raise InputError(
            f"{source} has no row for {path}, which it would call {key!r}; pick that name out of the path with "
            "--interval-key, or leave the file out with --include"
        )
    return rows


def _bounds(
    table: Table, columns: dict[str, int], rows: Array, timeline: Timeline, options: ReadOptions
) -> tuple[Array, Array]:
    """Each interval's first row in the recording, and the row after its last."""
    values = {role: _values(table, columns[role], rows, timeline) for role in _BOUNDS if role in columns}
    if "first" in values:
        starts, ends, unit = values["first"] - 1, values["last"], None
    else:
        unit = _unit(table, [columns[role] for role in values], options)
        starts = values["start"]
        ends = values["end"] if "end" in values else starts + values.get("duration", 0)
    if (faulty := ~np.isfinite(starts) | (ends < starts)).any():
        raise InputError(f"{table.place(rows[faulty.argmax()])}: this interval has no start, or ends before it")
    # An instant lasts as one among annotations does.
    later = np.append(np.sort(starts), np.inf)
    lasting = later[np.searchsorted(later, starts, side="right")]
    if options.event_seconds:
        lasting = starts + options.event_seconds * (1 / unit if unit else timeline.rate)
    bounds = np.array([starts, np.where(np.isnan(ends) | (ends == starts), lasting, ends)])
    if unit is None:
        starts, stops = np.ceil(np.clip(bounds, 0, len(timeline.seconds))).astype(int)
        return starts, stops
    bounds *= unit
    # Times that all lie at or after the time column's first are readings of that clock.
    if isinstance(timeline.start, float) and bounds[0].min() >= timeline.start - 1 / timeline.rate > 0:
        bounds -= timeline.start
    return timeline.rows(bounds[0]), timeline.rows(bounds[1])


def _values(table: Table, column: int, rows: Array, timeline: Timeline) -> Array:
    """Numbers as they are; dates and times of day as seconds from the recording's first sample."""
    if not table.is_text(column):
        return table.numbers(column)[rows]
    texts = table.columns[column][rows].tolist()
    lasting = _NAMES["duration"].fullmatch(channel_key(table.names[column] or ""))
    origin = timeline.start if isinstance(timeline.start, str) and not lasting else "0:00:00"
    if times.has_date(origin) and not any(map(times.has_date, texts)):
        origin = times.without_date(origin)
    seconds = times.readings(np.array([origin, *texts]))[1:]
    for row, text, second in zip(rows, texts, seconds, strict=True):
        if text and (np.isnan(second) or times.has_date(text) != times.has_date(origin)):
            raise InputError(
                f"{table.place(row)}: {text[:40]!r} is no time on the clock of {timeline.path}; "
                "give seconds from its first sample"
            )
    return seconds


def _unit(table: Table, columns: list[int], options: ReadOptions) -> float | None:
    """The seconds in one unit, or None for samples."""
    name = channel_key(table.names[columns[0]] or "")
    if table.is_text(columns[0]):
        return 1.0
    if options.interval_unit:
        return times.SECONDS.get(options.interval_unit)
    if re.search(r"sample|index", name):
        return None
    fractions = any((np.nan_to_num(table.numbers(column)) % 1).any() for column in columns)
    # BIDS calls its column onset, and gives it in seconds.
    if unit := times.unit_in(name) or (1.0 if fractions or name == "onset" else None):
        return unit
    raise InputError(
        f"{table.place(0)}: its whole numbers may count seconds or samples; add --interval-unit s, ms or samples"
    )
