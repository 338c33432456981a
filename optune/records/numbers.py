"""Numbers as people and spreadsheets write them: either decimal mark, thousands marks, odd minus signs, units."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np

from optune.core.errors import InputError
from optune.records.record import Array

_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+]?)(?P<digits>\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?|\d[\d.,]*|[.,]\d+)"
    r"(?P<power>[eE][-+]?\d+)?(?P<minus>-)?(?(open)\)) ?(?P<unit>[%°]\w*|[^\W\d][\w/]{0,7})?"
)
_THOUSANDS = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_OTHER_MARK = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
_NO_VALUE_CODES = (-999.0, -999.25, -9999.0, -99999.0, -999999.0, -32768.0, 9999.0, 99999.0, 32767.0, 65535.0)
_HUGE = 1e30


def _match(cell: str) -> re.Match[str] | None:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    return _NUMBER.fullmatch(cell)


def is_number(cell: str) -> bool:
    match = _match(cell)
    return match is not None and any(not math.isnan(_value(match, mark)) for mark in ".,")


def _value(match: re.Match[str], decimal: str) -> float:
    whole, _, part = match["digits"].partition(decimal)
    other = _OTHER_MARK[decimal]
    if other in whole and (match["power"] or not _THOUSANDS[other].fullmatch(whole)):
        return math.nan
    try:
        size = float(f"{''.join(filter(str.isdigit, whole))}.{part}{match['power'] or ''}")
    except ValueError:
        return math.nan
    return -size if match["sign"] == "-" or match["minus"] or match["open"] else size


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell leaves no doubt about: 12,5 and 1,234.5 do, and 1,234 does not."""
    marks = set()
    for match in filter(None, map(_match, cells)):
        possible = [mark for mark in ".," if not math.isnan(_value(match, mark))]
        if len(possible) == 1:
            marks.add(possible[0])
    return marks


def read_numbers(name: str, cells: list[str], decimal: str | None, file_marks: set[str]) -> Array:
    """Return a column's values, with NaN for every cell that holds none.

    `decimal` is the user's word on the decimal mark, and `file_marks` are those that the whole file shows.
    """
    sample = cells[:: 1 + len(cells) // 2000]
    marks = {decimal} if decimal else decimal_marks(sample) or decimal_marks(set(cells)) or file_marks
    values = _converted(cells, *marks) if len(marks) == 1 else _without_a_known_mark(name, cells, mixed=bool(marks))
    values[~(np.abs(values) < _HUGE)] = np.nan
    coded = np.isin(values, _NO_VALUE_CODES)
    others = values[~coded & np.isfinite(values)]
    if len(others) > 4 * np.count_nonzero(coded):
        values[coded & (np.abs(values - others.mean()) > 10 * np.ptp(others)) & (np.ptp(others) > 0)] = np.nan
    return values


def _converted(cells: list[str], decimal: str) -> Array:
    try:
        if decimal == ".":
            return np.array(cells, dtype=float)
    except ValueError:
        pass
    units = Counter(match["unit"] for match in map(_match, cells[:: 1 + len(cells) // 200]) if match)
    unit = units.most_common(1)[0][0] if units else None

    def read(cell: str) -> float:
        if cell.removeprefix("-").replace(decimal, "", 1).isdecimal():  # nearly every cell, and quicker than a pattern
            return float(cell.replace(",", "."))
        match = _match(cell)
        if match is None or match["unit"] not in (None, unit):
            return math.nan
        value = _value(match, decimal)
        return _value(match, _OTHER_MARK[decimal]) if math.isnan(value) else value

    return np.fromiter(map(read, cells), float, len(cells))


def _without_a_known_mark(name: str, cells: list[str], *, mixed: bool) -> Array:
    by_point, by_comma = _converted(cells, "."), _converted(cells, ",")
    doubtful = np.isfinite(by_point) & np.isfinite(by_comma) & (by_point != by_comma)
    if not doubtful.any():
        return by_point
    cell = cells[int(np.argmax(doubtful))]
    mark = "." if "." in cell else ","
    # Thousands marks come and go with the size of a number. A mark in every cell, or beside small ones, is decimal.
    if mark == "." and not mixed and not np.any(np.abs(by_point[~doubtful]) >= 100):
        return by_point
    raise InputError(
        f"In column '{name}', the {_NAMES[mark]} in '{cell}' may be a decimal mark or set off thousands. "
        "Say which mark is the decimal one: --decimal point or --decimal comma."
    )
