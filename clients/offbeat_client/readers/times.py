"""Recognises a time column, and takes the sampling rate from it where its unit is plain."""

import re
from datetime import datetime

import numpy as np

from offbeat_client.readers.table import Table
from offbeat_proto.arrays import Array
from offbeat_proto.recording import channel_key

_UNITS = {
    1.0: "s|secs?|seconds?",
    1e-3: "ms|msec|millis|milliseconds?",
    1e-6: "us|µs|μs|micros|microseconds?",
    1e-9: "ns|nanos|nanoseconds?",
}
_TIME = re.compile(
    r"(t|ts|(elapsed |unix |date ?)?time( ?stamp)?|date|epoch|elapsed)( ?\(.*\)| ?\[.*\]|[ /]\w+)?"
    r"|(milli|micro|nano)?seconds|millis|micros"
)
_CLOCK = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*|\d{1,2}:\d\d.*")


def is_time(table: Table, column: int) -> bool:
    values, name = table.columns[column], channel_key(table.names[column] or "")
    if values.dtype.kind in "Mm":
        return True
    if table.is_text(column):
        return bool(_TIME.fullmatch(name) or _CLOCK.fullmatch(str(values[0])))
    if not _TIME.fullmatch(name):
        return False
    # T may as well be a temperature, and a longer name such as "time constant" a measurement.
    doubtful = re.match(r"t\b|\w+ \w+$", name) and not _unit(name) and "stamp" not in name
    return not doubtful or bool((np.diff(table.numbers(column)) >= 0).mean() > 0.95 if len(values) > 1 else True)


def counts_up(values: Array) -> bool:
    """Whether a column rises in even steps, as an index or a clock does and a measurement does not."""
    if len(values) < 8 or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    usual = np.median(steps)
    return bool(usual > 0 and (np.abs(steps - usual) <= 0.4 * usual).mean() >= 0.9)


def rate_of(table: Table, column: int) -> float | None:
    """Samples a second, or None if the column does not tell. Remarks on gaps and on time that runs back."""
    seconds = _seconds(table, column)
    if seconds is None or len(seconds) < 2 or not np.isfinite(seconds).all():
        return None
    steps = np.diff(seconds)
    usual = np.median(steps)
    if usual < 0:
        table.remark("its times run backwards, and the rows were read in the order in which they stand")
    if usual <= 0:
        return None
    regular = np.abs(steps - usual) <= 0.6 * usual
    if jumps := int(((steps > 2.5 * usual) | (steps < 0)).sum()):
        table.remark(f"its time jumps in {jumps} place{'s' * (jumps > 1)}, and the rows were read as evenly spaced")
    return float(f"{1 / steps[regular].mean():.4g}") if regular.mean() > 0.8 else None


def _unit(name: str) -> float | None:
    return next((unit for unit, words in _UNITS.items() if re.search(rf"\b({words})\W*$", name)), None)


def _seconds(table: Table, column: int) -> Array | None:
    values = table.columns[column]
    if values.dtype.kind in "Mm":
        return (values - values[0]) / np.timedelta64(1, "s")
    try:
        if table.is_text(column):
            moments = [
                datetime.fromisoformat(cell if cell[4:5] == "-" else f"2000-01-01 {cell}") for cell in values.tolist()
            ]
            return np.array([(moment - moments[0]).total_seconds() for moment in moments])
        numbers = table.numbers(column)
    except (ValueError, TypeError):
        return None
    name = channel_key(table.names[column] or "")
    # Without a unit, whole numbers may count seconds, milliseconds or rows; fractions are seconds.
    bare = (
        re.fullmatch(r"t|ts|time ?(stamp)?|elapsed", name)
        and len(numbers) > 1
        and 0 < abs(np.median(np.diff(numbers))) < 1
    )
    unit = _unit(name) or (1.0 if bare else None)
    return numbers * unit if unit else None
