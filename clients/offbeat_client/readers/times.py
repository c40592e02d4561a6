"""Recognises a time column, and reads its cells."""

import contextlib
import re
from datetime import date

import numpy as np

from offbeat_client.readers.table import Table
from offbeat_proto.arrays import Array
from offbeat_proto.recording import channel_key

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "days": 86_400.0}

_UNITS = {
    1.0: "s|secs?|seconds?",
    1e-3: "ms|msec|millis|milliseconds?",
    1e-6: "us|µs|μs|micros|microseconds?",
    1e-9: "ns|nanos|nanoseconds?",
    60.0: "mins?|minutes?",
    3600.0: "h|hours?",
}
_WORDS = r"time( ?stamps?)?|times|zeit(stempel)?|temps|tiempo|tempo|tijd|время|时间|時間|時刻"
_TIME = re.compile(
    rf"(t|ts|((elapsed|unix|date|sample|system|device|sensor|host|local|utc|lsl|epoch|rel|relative)[ -]?)?({_WORDS})"
    r"|date|datum|epoch|elapsed)( ?\(.*\)| ?\[.*\]|[ /.-]\w+|[mun]s)?"
    r"|(milli|micro|nano)?seconds( elapsed)?|millis|micros|secs?|ms"
)
_PLAINLY_TIME = re.compile(rf"(date ?)?({_WORDS})")
_CLOCK = re.compile(
    r"(?:(\d{1,4})[-/. ](\d{1,2}|[a-z]{3,9})[-/. ](\d{1,4}),?[t _]*)?"
    r"(?:(\d+):(\d\d)(?::(\d\d))?(?:[.,:](\d+))? *(?:([ap])\.?m\.?)?)? *(?:z|utc|gmt)?(?:([+-]\d\d):?(\d\d)?)?",
    re.IGNORECASE | re.ASCII,
)
_LIKE_CLOCK = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*|.*\b\d{1,2}:\d\d.*")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DAY = 86_400


def is_time(table: Table, column: int) -> bool:
    values, name = table.columns[column], channel_key(table.names[column] or "")
    if values.dtype.kind in "Mm":
        return True
    if table.is_text(column):
        return bool(_TIME.fullmatch(name) or _LIKE_CLOCK.fullmatch(str(values[0])))
    if not _TIME.fullmatch(name):
        return False
    # T may as well be a temperature, and a longer name such as "time constant" a measurement.
    doubtful = re.match(r"t\b|\w+ \w+$|ms$|temp", name) and not unit_in(name[1:]) and "stamp" not in name
    if not doubtful or len(values) < 2:
        return True
    steps = np.diff(np.nan_to_num(table.numbers(column)))
    return bool((steps >= 0).mean() > 0.95 and (steps > 0).mean() > 0.5)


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


def unit_in(name: str) -> float | None:
    """The seconds in the unit that a name ends with."""
    key = channel_key(name)
    return next((unit for unit, words in _UNITS.items() if re.search(rf"(\b|time(?!s$))({words})\W*$", key)), None)


def unit_of(table: Table, column: int) -> float | None:
    """The seconds in one unit of a time column's `readings`, where that is plain."""
    if table.is_text(column) or table.columns[column].dtype.kind in "Mm":
        return 1.0
    name, numbers = table.names[column] or "", table.numbers(column)
    numbers = numbers[np.isfinite(numbers)]
    if (stated := unit_in(name)) or len(numbers) < 2:
        return stated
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


def readings(values: Array) -> Array:
    """Dates and times of day as seconds from the first that can be read. Any other cell is NaN."""
    if values.dtype.kind not in "Mm":
        return _from_text([str(cell) for cell in values.tolist()])
    return (values - values[np.argmin(np.isnat(values))]) / np.timedelta64(1, "s")


def has_date(cell: str) -> bool:
    return bool((match := _CLOCK.fullmatch(cell)) and match[1])


def without_date(cell: str) -> str:
    return cell[match.start(4) :] if (match := _CLOCK.fullmatch(cell)) and match[4] else "0:00:00"


def _from_text(cells: list[str]) -> Array:
    seconds = np.full(len(cells), np.nan)
    dates: dict[tuple[str, str, str], list[int]] = {}
    for row, cell in enumerate(cells):
        if (match := _CLOCK.fullmatch(cell)) and (match[1] or match[4]):
            seconds[row] = _time_of_day(*match.groups()[3:])
            if match[1]:
                dates.setdefault((match[1], match[2], match[3]), []).append(row)
    # Whether 01/02 is in January or February matters only where the date changes, and there the smaller step is right.
    orders = [[_day(*each, month_first) for each in dates] for month_first in (False, True)]
    days = np.array(min(orders, key=lambda each: (np.isnan(each).sum(), np.nansum(np.abs(np.diff(each))))))
    for day, rows in zip(days - np.nan_to_num(days[:1]), dates.values(), strict=True):
        seconds[rows] += day * _DAY
    known = np.flatnonzero(np.isfinite(seconds))
    if not dates:
        seconds[known[1:]] += _DAY * np.cumsum(np.diff(seconds[known]) < -_DAY * 0.9)
    return seconds - (seconds[known[0]] if len(known) else 0)


def _time_of_day(*parts: str | None) -> float:
    hour, minute, second, fraction, half, zone_hours, zone_minutes = parts
    # Spreadsheets show short times as minutes and seconds, with a fraction.
    if second is None and fraction is not None:
        hour, minute, second = None, hour, minute
    hours = float(hour or 0) if half is None else float(hour or 0) % 12 + 12 * (half.lower() == "p")
    zone = int(zone_hours + (zone_minutes or "00")) if zone_hours else 0
    minutes = (hours - int(zone / 100)) * 60 + int(minute or 0) - (zone - int(zone / 100) * 100)
    return minutes * 60 + float(f"{second or 0}.{fraction or 0}")


def _day(first: str, middle: str, last: str, month_first: bool) -> float:
    with contextlib.suppress(ValueError):
        year, day = (int(first), int(last)) if len(first) == 4 else (int(last), int(first))
        month = int(middle) if middle.isdecimal() else _MONTHS.index(middle[:3].lower()) + 1
        if month_first and len(first) < 4 and middle.isdecimal():
            month, day = day, month
        return date(year + 2000 * (year < 100), month, day).toordinal()
    return np.nan
