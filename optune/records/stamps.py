"""Dates and clock times, in the spellings that historians and spreadsheets use."""

import datetime
import math
import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from optune.core.errors import InputError
from optune.records.record import Array

DATE_ORDERS = ("dmy", "mdy", "ymd")
DAY = 86400.0
HOUR = 3600.0

_DATE = (
    r"(?:[^\W\d]{2,9}\.?,? )??"  # the day of the week
    r"(?P<date>\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,4}\.?[-/ ]?[^\W\d]{3,9}\.?[-/ ]?\d{1,4}"
    r"|[^\W\d]{3,9}\.?[-/ ]\d{1,2},?[-/ ]\d{2,4}|\d{8}(?=[T ]\d))"
)
_CLOCK = (
    r"(?P<hour>\d{1,4}):(?P<minute>\d\d)(?::(?P<second>\d\d?))?(?:[.,:](?P<fraction>\d+))?"
    r"\s?(?P<half>[AaPp]\.? ?[Mm]\.?)?\s?(?P<zone_name>Z|[A-Z]{3,4})?"
    r"\s?(?:(?P<east>[-+])(?P<zone>\d\d?):?(?P<zone_minute>\d\d)?)?"
)
_STAMP = re.compile(rf"(?:{_DATE}(?:[,T_\s-]+|:|$))?(?:{_CLOCK})?")
_MONTH_STEMS = (
    "jan ene gen",
    "feb fév fev",
    "mar mär mrz",
    "apr avr abr",
    "may mai mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug aoû ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
)


def stamp_parts(cell: str) -> tuple[bool, bool]:
    """Say whether a cell is a stamp with a date, and whether it is one with a clock time."""
    match = _STAMP.fullmatch(cell)
    if match is None or (match["date"] and all(math.isnan(_day(match["date"], order)) for order in DATE_ORDERS)):
        return False, False
    return bool(match["date"]), bool(match["hour"])


@lru_cache(maxsize=4096)
def _day(date: str, order: str) -> float:
    """Return a date's day number, or NaN where it cannot be read in this order."""
    parts = [date[:4], date[4:6], date[6:]] if date.isdigit() else re.findall(r"\d+|[^\W\d]+", date.lower())
    day, month, year = (parts[order.index(letter)] for letter in "dmy")
    try:
        if not month.isdigit():
            month = str(1 + [month.startswith(tuple(stems.split())) for stems in _MONTH_STEMS].index(True))
        if len(year) not in (2, 4) or len(day) > 2:
            return math.nan
        return datetime.date(int(year) + (2000 if len(year) == 2 else 0), int(month), int(day)).toordinal()
    except ValueError:
        return math.nan


def _split(cell: str) -> tuple[str, float]:
    """Return a stamp's date as it is written, and its seconds after midnight, in UTC if it gives an offset."""
    match = _STAMP.fullmatch(cell)
    if match is None or not cell:
        return "", math.nan
    date, hour, minute, second, fraction, half, _, east, _, _ = match.groups()
    if hour is None:
        return date, 0.0
    if second is None and fraction:  # a spreadsheet's mm:ss.0
        hour, minute, second = "0", hour, minute
    hours = int(hour) % 12 + 12 * (half[0] in "Pp") if half else int(hour)
    offset = _east_of_utc(match) if east else 0
    return date or "", (hours * 60 + int(minute)) * 60 - offset + float(f"{second or 0}.{fraction or 0}")


def _east_of_utc(match: re.Match[str]) -> int:
    return int(match["east"] + "60") * (int(match["zone"]) * 60 + int(match["zone_minute"] or 0))


def _stated_offset(cell: str) -> int | None:
    """Return by how many seconds a stamp's clock is ahead of UTC, if it says so."""
    match = _STAMP.fullmatch(cell)
    if match is None:
        return None
    if match["east"]:
        return _east_of_utc(match)
    return 0 if match["zone_name"] in ("Z", "UTC", "GMT") else None


@dataclass(frozen=True)
class Origin:
    """The instant that is time 0 of a record with timestamps."""

    days: tuple[float, ...]
    """Its day number under each order of day and month that the file allows. It is empty without dates."""
    second: float
    offset: int = 0
    """Seconds by which its clock is ahead of UTC. A typed stamp that gives no offset is read on the same clock."""

    def seconds_to(self, stamp: str) -> float:
        """Return the time of a stamp that the user typed, or NaN if it is none."""
        date, second = _split(stamp)
        elapsed = second - self.second - (self.offset if _stated_offset(stamp) is None else 0)
        if not date or not self.days:
            return elapsed + DAY * (elapsed < -DAY / 2)
        readings = [elapsed + DAY * (_day(date, order) - day) for order in DATE_ORDERS for day in self.days]
        return min(filter(math.isfinite, readings), key=abs, default=math.nan)


def read_stamps(name: str, cells: list[str], date_order: str | None, notes: list[str]) -> tuple[Array, Origin]:
    """Return seconds from the earliest stamp, with NaN for every cell that holds none."""
    codes: dict[str, int] = {}
    table = np.fromiter(
        ((codes.setdefault(date, len(codes)), second) for date, second in map(_split, cells)),
        np.dtype((float, 2)),
        len(cells),
    )
    code, seconds = table[:, 0].astype(int), table[:, 1].astype(float)
    if not any(codes):
        return _clock_times(name, cells, seconds)
    days = {order: np.array([_day(date, order) if date else math.nan for date in codes])[code] for order in DATE_ORDERS}
    orders = _possible_orders(name, list(codes), days, seconds, date_order, notes)
    day = days[orders[0]]
    time = (day - np.nanmin(day)) * DAY + seconds
    _undo_daylight_saving(time, [days[order] for order in orders], seconds, cells, notes)
    first = int(np.nanargmin(time))
    origin = Origin(tuple(days[order][first] for order in orders), seconds[first], _stated_offset(cells[first]) or 0)
    return (time - time[first]).round(9), origin


def _clock_times(name: str, cells: list[str], seconds: Array) -> tuple[Array, Origin]:
    good = np.flatnonzero(np.isfinite(seconds))
    if not good.size:
        raise InputError(f"Column '{name}' holds no times. Name the time column with --time, or give --sample-time.")
    example, period = cells[good[0]], DAY
    if re.fullmatch(r"\d+:\d\d", example):
        raise InputError(
            f"In column '{name}', '{example}' may be hours and minutes, or minutes and seconds. "
            "Save the times as hh:mm:ss, or give the time between rows with --sample-time."
        )
    if re.fullmatch(r"\d+:\d\d[.,]\d+", example):
        period = HOUR
    seconds[good] = np.unwrap(seconds[good], period=period)
    start, offset = float(np.nanmin(seconds)), _stated_offset(example) or 0
    return (seconds - start).round(9), Origin((), (start + offset) % DAY - offset, offset)


def _possible_orders(
    name: str, dates: list[str], days: dict[str, Array], seconds: Array, chosen: str | None, notes: list[str]
) -> list[str]:
    """Return the orders of day, month and year that the dates allow. All of them give the same elapsed times."""
    readable = {order: np.count_nonzero(np.isfinite(day)) for order, day in days.items()}
    orders = [order for order in DATE_ORDERS if readable[order] == max(readable.values()) > 0]
    example = next(filter(None, dates))
    if not orders:
        raise InputError(f"In column '{name}', '{example}' is no date. Save dates as 2024-03-05, or use --sample-time.")
    if chosen in orders:
        return [chosen]
    if chosen and len(orders) > 1:
        raise InputError(f"In column '{name}', '{example}' cannot be read in the order {chosen}. Check --date-order.")
    times = {order: np.unique(days[order] * DAY + seconds) for order in orders}
    steps = {order: np.diff(time[np.isfinite(time)]) for order, time in times.items()}
    longest = {order: step.max(initial=0) for order, step in steps.items()}
    if all(np.array_equal(steps[order], steps[orders[0]]) for order in orders):
        return orders
    unbroken = [order for order in orders if longest[order] <= DAY]
    if len(unbroken) != 1:
        raise InputError(
            f"In column '{name}', the date '{example}' can be read in more than one way. "
            f"Give the order of day, month and year: --date-order {' or '.join(orders)}."
        )
    notes.append(f"Dates are read in the order {unbroken[0]}: any other would leave a gap of days at midnight.")
    return unbroken


def _undo_daylight_saving(time: Array, days: list[Array], seconds: Array, cells: list[str], notes: list[str]) -> None:
    """Close a jump of one hour in even samples, if it falls in the small hours of a Sunday when clocks change."""
    steps = np.diff(time)
    if not np.isfinite(steps).any():
        return
    usual = float(np.nanmedian(steps))
    for row in np.flatnonzero(np.abs(np.abs(steps - usual) - HOUR) < min(abs(usual), HOUR) / 2)[:4] + 1:
        if _stated_offset(cells[row]) is not None:
            continue  # such a stamp is in UTC already, so the hour is a real gap
        dates = [datetime.date.fromordinal(int(day[row])) for day in days]
        if HOUR <= seconds[row] <= 4 * HOUR and any(on.weekday() == 6 and on.month in (3, 4, 10, 11) for on in dates):
            time[row:] -= math.copysign(HOUR, steps[row - 1] - usual)
            notes.append(f"The clock jumps by an hour at {cells[row]}. That is taken for daylight saving, and undone.")
