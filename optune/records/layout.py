"""Where a sheet keeps its signals: a column each, a pair of time and value each, or all in one tall column."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from optune.records.sheet import Column, Sheet, words

MAX_TAGS = 1000

_TAG_NAMES = {
    "tag",
    "tagname",
    "tagindex",
    "tagid",
    "tagpath",
    "varname",
    "path",
    "name",
    "variable",
    "signal",
    "point",
}
_VALUE_NAMES = {"value", "varvalue", "floatvalue", "val", "wert", "valeur", "valor"}
_QUALITY_WORDS = {"quality", "status", "sts", "validity", "dataintegrity"}
_BAD_STEMS = ("bad", "uncertain", "error", "stale", "invalid", "fail", "comm", "questionable", "disabled")
_BAD_LETTERS = ("e", "s", "u", "d")
_GOOD_OPC_CODES = range(192, 256)


@dataclass(frozen=True, eq=False)
class Channel:
    """One signal, not yet read."""

    name: str
    labels: tuple[str, ...]
    number: int | None
    values: Column
    clock: int = 0
    """Which of the layout's groups of time columns belongs to it."""
    rows: NDArray[np.intp] | None = None
    """Its rows in a tall sheet."""
    quality: Column | None = None


def _key(column: Column) -> str:
    return "".join(words(column.name))


def find_channels(
    sheet: Sheet, groups: list[list[Column]], taken: list[Column], notes: list[str]
) -> tuple[list[Channel], list[list[Column]]]:
    """Return the signals, and those of the groups of time columns that they use."""
    others = [column for column in sheet.columns if not any(column in group for group in groups)]
    qualities = [column for column in others if _QUALITY_WORDS & set(words(column.name)) and column not in taken]
    rest = [column for column in others if column not in qualities]
    numeric = [column for column in rest if column.kind == "number"]
    stamped = [group for group in groups if any(column.kind != "number" for column in group)]
    best = (stamped or groups)[:1]
    if tall := _tall_channels(rest, numeric, qualities):
        notes.append(f"The rows hold one sample each, of {len(tall)} tags.")
        return tall, best
    alike = [group for group in stamped or groups if any(c.number == group[-1].number + 1 for c in numeric)]
    paired = len(alike) > 1 and alike[0][0].number < numeric[0].number
    if paired:
        notes.append("Each column of values is timed by the time column on its left.")
    channels = []
    for column in numeric:
        clock = sum(group[0].number < column.number for group in alike) - 1 if paired else 0
        name, labels = column.name, column.labels
        if paired and (not labels or _key(column) in _VALUE_NAMES):  # the tag stands above the time column
            labels = alike[clock][0].labels + labels
            name = labels[0] if labels else name
        own = [quality for quality in qualities if quality.number == column.number + 1]
        shared = [quality for quality in qualities if len(qualities) == len(words(quality.name)) == 1]
        channels.append(Channel(name, labels, column.number, column, clock, quality=next(iter(own + shared), None)))
    return channels, alike if paired else best


def _tall_channels(columns: list[Column], numeric: list[Column], qualities: list[Column]) -> list[Channel]:
    tags = [column for column in columns if _key(column) in _TAG_NAMES]
    values = [column for column in numeric if column not in tags]
    values = [column for column in values if _key(column) in _VALUE_NAMES] or values
    if not tags and all(_key(column) in _VALUE_NAMES or not column.labels for column in values):
        tags = [column for column in columns if column.kind == "text" and column.sample]
    if not tags or len(values) != 1:
        return []
    codes: dict[str, int] = {}
    code = np.array([codes.setdefault(cell, len(codes)) for cell in tags[0].cells()])
    names = [name for name in codes if name and not name.startswith("$RT_")]  # those are WinCC's bookkeeping
    if not 2 <= len(names) <= MAX_TAGS:
        return []
    quality = qualities[0] if qualities else None
    return [Channel(name, (name,), None, values[0], 0, np.flatnonzero(code == codes[name]), quality) for name in names]


def marked_bad(quality: Column) -> NDArray[np.bool_]:
    """Return the rows that a quality column marks as bad. A mark whose meaning is not known condemns nothing."""
    cells = quality.cells()
    spellings = {cell: _plain_mark(cell) for cell in set(cells)}
    marks = set(spellings.values())
    codes = {mark for mark in marks if mark.isdecimal()}
    bad = {mark for mark in marks if mark.lower() in _BAD_LETTERS or mark.lower().startswith(_BAD_STEMS)}
    if "validity" in words(quality.name):
        bad |= codes - {"1"}
    elif "192" in codes:
        bad |= {code for code in codes if int(code) not in _GOOD_OPC_CODES}
    return np.array([spellings[cell] in bad for cell in cells])


def _plain_mark(cell: str) -> str:
    """Return "192" for "192.0": one empty cell makes pandas turn a column of codes into floats."""
    try:
        code = float(cell)
    except ValueError:
        return cell
    return str(int(code)) if code.is_integer() else cell
