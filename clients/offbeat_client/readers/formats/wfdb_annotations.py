"""WFDB annotation files in the MIT format, such as a record's .atr."""

import re
from collections.abc import Iterator
from pathlib import Path

from offbeat_client.readers.spans import Event
from offbeat_proto.errors import InputError

# Each annotation code's usual symbol, at the place of its number. A space is a code without one.
_SYMBOLS = ' NLRaVFJASEj/Q~ | sT*D"=pB^t+u?![]en@xf()r'
_BEATS = "NLRBAaJSVrFejnE/fQ?"
_NOTE, _RHYTHM, _SKIP, _TEXT = 22, 28, 59, 63


def read_wfdb_events(path: Path, rate: float, rhythms: bool) -> list[Event]:
    """Beats, each over the samples nearest to it. If `rhythms`, or if there are no beats: marks that open a stretch."""
    marks = []
    for tick, code, text in _marks(path):
        if stated := re.fullmatch(r"## time resolution: *([1-9]\d*(\.\d*)?)", text):
            rate = float(stated[1])
        elif code and not (code == _NOTE and tick == 0):
            marks.append((tick / rate, code, _SYMBOLS[code : code + 1].strip() or str(code), text))
    beats = [(time, symbol) for time, _, symbol, _ in marks if symbol in _BEATS]
    if rhythms or not beats:
        kept = [mark for mark in marks if mark[1] == _RHYTHM or not rhythms]
        return [Event(time, 0, text.removeprefix("(") or symbol) for time, _, symbol, text in kept]
    times = [time for time, _ in beats]
    # The first and the last beat reach as far outward as they do inward.
    before = [2 * times[0] - times[min(1, len(times) - 1)], *times[:-1]]
    after = [*times[1:], 2 * times[-1] - times[max(-2, -len(times))]]
    return [
        Event((previous + time) / 2, (following - previous) / 2, symbol)
        for previous, (time, symbol), following in zip(before, beats, after, strict=True)
    ]


def _marks(path: Path) -> Iterator[tuple[int, int, str]]:
    """The sample number, code and text of each. A word has a code in its upper 6 bits, and a number in the rest."""
    content, at, tick = path.read_bytes(), 0, 0
    mark = None
    while at + 2 <= len(content):
        code, number = divmod(int.from_bytes(content[at : at + 2], "little"), 1024)
        at += 2
        if code == _SKIP:
            tick += int.from_bytes(content[at + 2 : at + 4] + content[at : at + 2], "little", signed=True)
            at += 4
        elif code == _TEXT:
            text = content[at : at + number].decode("latin-1").strip("\0 ")
            mark = mark and (mark[0], mark[1], text)
            at += number + number % 2
        elif code < _SKIP:
            if mark:
                yield mark
            if not code and not number:
                return
            tick += number
            mark = (tick, code, "")
    raise InputError(f"{path} is truncated, or is no WFDB annotation file")
