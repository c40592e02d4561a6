"""Terminal output. Names come from users' files, so nothing here is read as markup."""

import contextlib
from collections import Counter
from collections.abc import Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from offbeat import training
from offbeat_proto.text import plain

out = Console(markup=False, highlight=False, emoji=False)
err = Console(stderr=True, markup=False, highlight=False, emoji=False)


def say(kind: str, message: str, style: str) -> None:
    err.print(Text.assemble((f"{kind}: ", style), plain(message)), soft_wrap=True)


def table(rows: list[list[str]]) -> Table:
    """The first row is the header."""
    grid = Table(box=None, pad_edge=False)
    for number, title in enumerate(rows[0]):
        grid.add_column(Text(plain(title)), justify="right" if number else "left", overflow="fold")
    for row in rows[1:]:
        grid.add_row(*(Text(plain(cell)) for cell in row))
    return grid


class Warnings:
    """Prints warnings as single lines, and stops repeating one that holds for file after file."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def show(self, message: Warning | str, *_: object, **__: object) -> None:
        gist = str(message).partition(": ")[2] or str(message)
        self._counts[gist] += 1
        if self._counts[gist] <= 2:
            more = " (and so for any further files)" if self._counts[gist] == 2 else ""
            say("warning", f"{message}{more}", "yellow")


@contextlib.contextmanager
def progress_bar(visible: bool = True) -> Iterator[training.Progress]:
    """A bar on standard error, if that is a terminal."""
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(
        *columns, console=err, transient=True, disable=not (visible and err.is_terminal), redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda doing, done, total: bar.update(task, description=doing, completed=done, total=total)
