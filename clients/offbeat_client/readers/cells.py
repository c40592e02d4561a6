"""Numbers and labels as people and spreadsheets write them."""

import contextlib
import re
import unicodedata

import numpy as np

from offbeat_proto.arrays import Array

TEXT = np.dtypes.StringDType()

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", "\u2013", "\u2014", "?", "."}
_SPREADSHEET_ERRORS = {"#div/0!", "#value!", "#num!", "#ref!", "#null!"}
_TRUTH = {"true": 1.0, "false": 0.0}
# Digits may be grouped by spaces, apostrophes, or whichever of point and comma is not the decimal mark.
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{grouping} '\u2019\u00a0\u202f]\d{{3}})+|\d+)"
        rf"([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?"
        r"|[+-]?(inf(inity)?|nan)",
        re.ASCII,
    )
    for decimal, grouping in (".,", ",.")
}
# Some spreadsheet formats write a negative number in brackets, or with its sign last.
_NEGATIVE = re.compile(r"\(([0-9][0-9.,]*)\)|([0-9][0-9.,]*)-")
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]*)?")
_GROUPING = {decimal: re.compile(rf"[{grouping} '\u2019\u00a0\u202f]") for decimal, grouping in (".,", ",.")}


class NotANumberError(ValueError):
    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or cell.lower() in _SPREADSHEET_ERRORS


def parse(cell: str, decimal: str) -> float | None:
    plain = cell.lower().replace("\u2212", "-")
    if negative := _NEGATIVE.fullmatch(plain):
        plain = "-" + (negative[1] or negative[2])
    if not _NUMBER[decimal].fullmatch(plain):
        return _TRUTH.get(plain)
    return float(_GROUPING[decimal].sub("", plain).replace(",", "."))


def is_number(cell: str) -> bool:
    return _PLAIN.fullmatch(cell) is not None or parse(cell, ".") is not None or parse(cell, ",") is not None


def to_numbers(column: Array, decimal: str) -> Array:
    """Converts in bulk where the cells are plain, and one by one otherwise."""
    if decimal == ".":
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, column.tolist()), np.float64, len(column))
    if not (np.strings.find(column, "," if decimal == "." else ".") >= 0).any():
        try:
            plain = column if decimal == "." else np.strings.replace(column, ",", ".")
            return np.where(plain == "", "nan", plain).astype(np.float64)
        except ValueError:
            pass
    numbers = np.empty(len(column))
    for row, cell in enumerate(column.tolist()):
        number = np.nan if is_missing(cell) else parse(cell, decimal)
        if number is None:
            cure = (
                f"the file's other numbers have {decimal!r} as their decimal mark; mend it, or set --decimal"
                if is_number(cell)
                else "mend it, empty it, or leave the column out with --ignore-column"
            )
            raise NotANumberError(row, f"{cell[:40]!r} is not a number; {cure}")
        numbers[row] = number
    return numbers


def to_label(cell: str, decimal: str) -> str:
    """Words such as "none" or "NA" can be real classes, so only NaN counts as no label."""
    if cell.lower() in ("nan", "#n/a", "<na>"):
        return ""
    whole = re.fullmatch(rf"(-?[0-9]+)[{decimal}]0*|(-?[0-9][{decimal}][0-9]*[eE][+][0-9]+)", cell)
    if whole and (number := parse(cell, decimal)) is not None and number.is_integer():
        return str(int(number))
    # The apostrophe that keeps a spreadsheet from running a cell as a formula.
    return re.sub(r"^'(?= *[=+@-])", "", composed(cell))


def composed(text: str) -> str:
    """macOS stores accents apart from their letters, and what is copied from it keeps them so."""
    return unicodedata.normalize("NFC", text)


def carried(values: Array, before: str = "") -> Array:
    """Each empty cell takes the last value above it."""
    places = np.maximum.accumulate(np.where(values != "", np.arange(1, len(values) + 1), 0))
    return np.append(before, values)[places]
