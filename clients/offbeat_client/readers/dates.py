"""Dates and times of day, as people and spreadsheets write them."""

import contextlib
import re
from datetime import date

import numpy as np

from offbeat_client.readers.cells import TEXT
from offbeat_proto.arrays import Array

DAY = 86_400

_CLOCK = re.compile(
    r"(?:(\d{1,4}|[a-z]{3,9})[-/. ](\d{1,2}|[a-z]{3,9})(?:[-/. ]|, )(\d{1,4}),?[t _]*)?"
    r"(?:(\d+):(\d\d)(?::(\d\d))?(?:[.,:](\d+))? *(?:([ap])\.?m\.?)?)? *(?:z|utc|gmt)?(?:([+-]\d\d):?(\d\d)?)?",
    re.IGNORECASE | re.ASCII,
)
_LIKE_CLOCK = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*|.*\b\d{1,2}:\d\d.*")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def readings(values: Array) -> Array:
    """Dates and times of day as seconds from the first that can be read. Any other cell is NaN."""
    if values.dtype.kind not in "Mm":
        return _from_text([str(cell) for cell in values.tolist()])
    return (values - values[np.argmin(np.isnat(values))]) / np.timedelta64(1, "s")


def resembles(cell: str) -> bool:
    """Whether a cell looks like a date or a time, even one that cannot be read."""
    return _LIKE_CLOCK.fullmatch(cell) is not None


def has_time(cell: str) -> bool:
    return bool((match := _CLOCK.fullmatch(cell)) and match[4])


def has_date(cell: str) -> bool:
    return bool((match := _CLOCK.fullmatch(cell)) and match[1])


def is_midnight(cell: str) -> bool:
    """So is a date without a time."""
    return not without_date(cell).strip("0:.")


def without_date(cell: str) -> str:
    return cell[match.start(4) :] if (match := _CLOCK.fullmatch(cell)) and match[4] else "0:00:00"


def joined(days: Array, times: Array) -> Array:
    """A column of dates and one of times of day, as one. A spreadsheet's dates come with a midnight of their own."""
    distinct, inverse = np.unique(days, return_inverse=True)
    bare = np.array([re.sub(r"[T ]+\d+:.*", "", each) + " " for each in distinct.tolist()], TEXT)
    return np.where(times == "", times, bare[inverse] + times)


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
        seconds[rows] += day * DAY
    known = np.flatnonzero(np.isfinite(seconds))
    if not dates:
        seconds[known[1:]] += DAY * np.cumsum(np.diff(seconds[known]) < -DAY * 0.9)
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
    if first.isalpha():
        first, middle, month_first = middle, first, False
    with contextlib.suppress(ValueError):
        year, day = (int(first), int(last)) if len(first) == 4 else (int(last), int(first))
        month = int(middle) if middle.isdecimal() else _MONTHS.index(middle[:3].lower()) + 1
        if month_first and len(first) < 4 and middle.isdecimal():
            month, day = day, month
        return date(year + 2000 * (year < 100), month, day).toordinal()
    return np.nan
