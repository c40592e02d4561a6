"""Finds the header and the first row of data among the titles, comments and units of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from offbeat_client.readers import cells, times
from offbeat_client.readers.formats import dialect
from offbeat_client.readers.formats.dialect import Row
from offbeat_client.readers.table import remark
from offbeat_proto.errors import InputError

_TELLING_ROWS = 100
_LONGEST_HEAD = 50_000
# Marks a header whose other names are numbers, such as frequencies.
_HEADING = re.compile(r"labels?|class|time|timestamp", re.IGNORECASE)
_BASE_UNIT = r"[munµμckhM]?([sVAgNWmlL]|Hz|Pa|bar|Nm|Wh)|[munµμ]T|sec|min|h|°[CF]?|deg ?[CF]?|rad|psi|[rpb]pm|dB|mmHg"
_UNIT = re.compile(rf"[(\[].*[)\]]|-?|%|({_BASE_UNIT})(\^?[23]|[²³])?(/(s|min|h)(\^?2|²)?)?")


@dataclass(frozen=True)
class Layout:
    """first: the place of the first row of data in the head. above: the rows before it."""

    names: list[str] | None
    width: int
    first: int
    above: list[list[str]]

    def body(self, rows: Iterable[Row], path: Path) -> Iterator[Row]:
        """The rows of data, without the comments among them."""
        for line, row in rows:
            fits = _fits(row, self.width)
            if is_comment(row):
                # A label can begin with a comment mark too.
                if not (fits and self.width > 1 and sum(map(cells.is_number, row[1:])) >= (self.width - 1) / 2):
                    continue
            # Files that were joined end to end repeat their header.
            elif row in self.above and not any(map(cells.is_missing, row[1:2])):
                continue
            elif not fits:
                raise InputError(
                    f"{path}, line {line}: it has {len(row)} cell{'s' * (len(row) != 1)}, and the other rows have "
                    f"{self.width}; the file is truncated or damaged there: mend the line, remove it, or begin it "
                    "with # to make it a comment"
                )
            yield line, row[: self.width]


def take_head(rows: Iterator[Row]) -> list[Row]:
    """Enough rows to judge the layout by, however many bad samples come first."""
    head, telling = [], 0
    for line, row in rows:
        head.append((line, row))
        telling += any(cells.is_number(cell) and not cells.is_missing(cell) for cell in row)
        if telling == _TELLING_ROWS or len(head) == _LONGEST_HEAD:
            break
    return head


def find_layout(head: list[Row], path: Path) -> Layout:
    names, first, width = _find(head, path)
    return Layout(None if names is None else _names(names), width, first, [row for _, row in head[:first]])


def _find(head: list[Row], path: Path) -> tuple[list[str] | None, int, int]:
    """The header if there is one, the place of the first row of data, and the number of columns."""
    numeric = [row for _, row in head if not is_comment(row) and any(map(cells.is_number, row))]
    if not numeric:
        raise InputError(f"{path} holds no samples" + (": no row has a number in it" if head else ": it is empty"))
    width = Counter(map(len, reversed(numeric))).most_common(1)[0][0]
    body = [row for row in numeric if len(row) == width]
    measured = [at for at in range(width) if _is_mostly_numbers([row[at] for row in body])]

    def is_readable(row: list[str]) -> bool:
        return _fits(row, width) and all(cells.is_number(row[at]) or cells.is_missing(row[at]) for at in measured)

    if not measured:
        raise InputError(f"{path} holds no samples: no column is mostly numbers")

    def has_measurement(row: list[str]) -> bool:
        return _fits(row, width) and not is_comment(row) and any(cells.is_number(row[at]) for at in measured)

    def names_measurements(row: list[str]) -> bool:
        """Not so a bad sample's row, which may still have a time, a label and a group."""
        return not has_measurement(row) and not all(cells.is_missing(row[at]) for at in measured)

    first = next((at for at, (_, row) in enumerate(head) if is_readable(row) and has_measurement(row)), len(head))
    named = any(_is_header(row, width) and not is_comment(row) for _, row in head[:first])
    if first < len(head) - 1 and not named and _is_numbering(head[first][1], head[first + 1][1]):
        line, numbers = head[first]
        if numbers[0]:
            remark(f"{path}, line {line}", "it was read as the numbers of the columns; if it is a sample, add a header")
        return [f"ch{int(cell) + 1}" if cell.isdecimal() else cell for cell in numbers], first + 1, width
    if first and width > 2 and len(head[first - 1][1]) == width - 1 and not is_comment(head[first - 1][1]):
        # R writes no name for its column of row names, and some loggers end only the rows with a delimiter.
        line, short = head[first - 1]
        if not any(map(cells.is_number, short)):
            head[first - 1] = line, ["", *short] if any(row[-1] for row in body) else [*short, ""]
    if first < len(head) - 1 and any(_HEADING.fullmatch(cell) for cell in head[first][1]):
        return head[first][1][:width], first + 1, width
    above = [_joined_to_mark(row, width) for _, row in head[:first]]
    headers = [at for at, row in enumerate(above) if _is_header(row, width) and names_measurements(row)]
    # A comment serves for a header only where there is no other.
    plain = [at for at in headers if not is_comment(above[at]) and not _is_units(above[at])]
    headers = [at for at in headers if not is_comment(above[at]) or (not plain and _lists_names(above[at], body))]
    units = above[headers.pop()] if len(headers) > 1 and _is_units(above[headers[-1]]) else [""] * width
    # A first row that is damaged or has gaps is data all the same, and must not pass for a title.
    for _, row in reversed(head[headers[-1] + 1 if headers else 0 : first]):
        gappy = headers and is_readable(row) and not _is_units(row)
        if not (gappy or has_measurement(row) or (_is_mostly_numbers(row) and not is_comment(row))):
            break
        first -= 1
    if not headers:
        return None, first, width
    header = above[headers[-1]][:width]
    if headers[-1] and len(set(filter(None, header))) < sum(map(bool, header)):
        header = _with_upper_level(header, above[headers[-1] - 1])
    return list(map(times.with_unit, header, units)), first, width


def _joined_to_mark(row: list[str], width: int) -> list[str]:
    """Where spaces separate cells, the mark of a header such as "# x y" makes a cell too many."""
    is_apart = row[0] in dialect.COMMENT_MARKS and len(row) == width + 1 and row[-1]
    return [row[0] + row[1], *row[2:]] if is_apart else row


def _lists_names(comment: list[str], body: list[list[str]]) -> bool:
    """Not so a setting such as "# rate: 250". A mark by itself can only be the name of a column of row numbers."""
    if any(cells.is_number(cell) or re.search(r":( |$)|=", cell) for cell in comment):
        return False
    numbers = [int(row[0]) if row[0].isdecimal() else -1 for row in body[:5]]
    return comment[0] not in dialect.COMMENT_MARKS or (numbers[0] >= 0 and numbers == sorted(set(numbers)))


def _with_upper_level(header: list[str], upper: list[str]) -> list[str]:
    """Names that repeat, such as x, y, x, y, may be told apart by the row above, whose cells may be merged."""
    spread = [next(filter(None, upper[at::-1]), "") for at in range(len(upper))]
    joined = [f"{over} {name}".strip() for over, name in zip(spread, header, strict=False)]
    return joined if len(set(joined)) == len(header) else header


def is_comment(row: list[str]) -> bool:
    return row[0].startswith(dialect.COMMENT_MARKS) and not cells.is_missing(row[0])


def _fits(row: list[str], width: int) -> bool:
    return len(row) >= width and not any(row[width:])


def _is_header(row: list[str], width: int) -> bool:
    """A name for each column, but perhaps for an index and a trailing delimiter's."""
    names = [cell for cell in row if not cells.is_missing(cell) and cell not in dialect.COMMENT_MARKS]
    return _fits(row, width) and len(names) >= max(min(2, width), width - 2) and not _is_mostly_numbers(names)


def _is_units(row: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in row)


def _is_mostly_numbers(row: list[str]) -> bool:
    filled = [cell for cell in row if not cells.is_missing(cell)]
    return sum(map(cells.is_number, filled)) > len(filled) / 2


def _is_numbering(row: list[str], following: list[str]) -> bool:
    """Whether a row is the 0, 1, 2, ... that pandas writes for columns without names."""
    numbers = [cell for cell in row if cells.is_number(cell)]
    counting = len(numbers) > 1 and numbers == [str(number) for number in range(len(numbers))]
    fractions = any(cells.is_number(cell) and not cell.lstrip("-").isdecimal() for cell in following)
    return counting and (row[0] == "" or fractions)


def _names(header: list[str]) -> list[str]:
    first = header[0].lstrip("#%/ ") if is_comment(header) else header[0]
    return [" ".join(name.split()) for name in (first, *header[1:])]
