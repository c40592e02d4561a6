"""Prints a benchmark's table, and with --write puts it in its place in docs/benchmarks.md."""

import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

PAGE = Path(__file__).resolve().parents[1] / "docs" / "benchmarks.md"


def publish(name: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    print(table)
    if "--write" in sys.argv:
        place = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- /{name} -->)", re.DOTALL)
        text, found = place.subn(lambda _: table, PAGE.read_text(encoding="utf-8"))
        if not found:
            sys.exit(f"{PAGE.name} has no place marked for {name}")
        PAGE.write_text(text, encoding="utf-8")
