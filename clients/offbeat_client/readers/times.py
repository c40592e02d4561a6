"""Recognises a time column, and its unit."""

import re

import numpy as np

from offbeat_client.readers import dates
from offbeat_client.readers.table import Table
from offbeat_proto.arrays import Array
from offbeat_proto.recording import channel_key

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": 86_400.0}

_SPELLINGS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msec|millis|milliseconds?",
    "us": "us|µs|μs|micros|microseconds?",
    "ns": "ns|nanos|nanoseconds?",
    "min": "mins?|minutes?",
    "h": "h|hours?",
    "days": "days",
}
_WORDS = r"time( ?stamps?)?|times|zeit(stempel)?|temps|tiempo|tempo|tijd|время|时间|時間|時刻"
_TIME = re.compile(
    rf"(t|ts|((elapsed|unix|date|sample|system|device|sensor|host|local|utc|lsl|epoch|rel|relative)[ -]?)?({_WORDS})"
    r"|date|datum|epoch|elapsed)( ?\(.*\)| ?\[.*\]|[ /.-]\w+|[mun]s)?"
    r"|(milli|micro|nano)?seconds( elapsed)?|millis|micros|secs?|ms"
)
_PLAINLY_TIME = re.compile(rf"(date ?)?({_WORDS})")


def is_time(table: Table, column: int) -> bool:
    values, name = table.columns[column], channel_key(table.names[column] or "")
    if values.dtype.kind in "Mm":
        return True
    if table.is_text(column):
        return bool(_TIME.fullmatch(name) or dates.resembles(str(values[0])))
    if not _TIME.fullmatch(name):
        return False
    # T, Ts and T_min may as well be temperatures, and a longer name such as "time constant" a measurement.
    has_unit = unit_in(name[1:]) is not None
    doubtful = re.match(r"t([mun]?s| \w+)$" if has_unit else r"t\b|\w+ \w+$|temp", name) and "stamp" not in name
    if not doubtful or len(values) < 2:
        return True
    numbers = table.numbers(column)
    steps = np.diff(numbers[np.isfinite(numbers)])
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    # A clock turns round only where it starts anew. One that has a unit may be coarse, or run backwards.
    return bool(min(rises, falls) < max(rises, falls) / 19 and (has_unit or rises > len(steps) / 2))


def is_plainly_time(name: str | None) -> bool:
    return _PLAINLY_TIME.fullmatch(channel_key(name or "")) is not None


def with_unit(name: str, unit: str) -> str:
    """A time column's name takes its unit from a row of units."""
    return f"{name} ({unit.strip('()[]')})" if _TIME.fullmatch(channel_key(name)) and unit_in(unit) else name


def counts_up(values: Array) -> bool:
    """Whether a column rises in even steps or without fail, as an index or a clock does and a measurement does not."""
    if len(values) < 8 or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    if len(values) >= 50 and (steps > 0).all():
        return True
    usual = np.median(steps)
    return bool(usual > 0 and (np.abs(steps - usual) <= 0.4 * usual).mean() >= 0.9)


def unit_in(name: str) -> str | None:
    """The unit that a name ends with, as a key of `SECONDS`."""
    key = channel_key(name)
    ending = r"(\b|time(?!s$))({})\W*$"
    return next((unit for unit, words in _SPELLINGS.items() if re.search(ending.format(words), key)), None)


def unit_of(table: Table, column: int) -> float | None:
    """The seconds in one unit of a time column, where that is plain."""
    if table.is_text(column) or table.columns[column].dtype.kind in "Mm":
        return 1.0
    name, numbers = table.names[column] or "", table.numbers(column)
    numbers = numbers[np.isfinite(numbers)]
    if (stated := unit_in(name)) or len(numbers) < 2:
        return SECONDS.get(stated or "")
    # Unix time between 2001 and 2065 shows its unit by its size, unless the steps are those of a device's counter.
    step = abs(np.median(np.diff(numbers)))
    for unit in (1.0, 1e-3, 1e-6, 1e-9):
        if 1e9 < numbers[0] * unit < 3e9 and (unit < 1 or step <= 60):
            return unit
    # A spreadsheet's dates count days from 1900, and those of this century look like seconds since midnight.
    if 36_526 < numbers[0] < 73_050 and (step < 9e-4 or np.isclose(step * 1440, [2, 5, 10, 15, 30, 60]).any()):
        return None
    # Otherwise whole numbers may count seconds, milliseconds or rows; fractions are seconds.
    bare = is_plainly_time(name) or channel_key(name) in ("t", "ts", "elapsed", "elapsed time")
    return 1.0 if bare and 0 < step < 1 else None
