"""A sheet's channels as signals of good samples, and what is worth saying about their spacing."""

from collections import Counter
from functools import cache
from typing import Any

import numpy as np

from optune.core.errors import InputError
from optune.records.clock import Clock
from optune.records.layout import Channel, marked_bad
from optune.records.numbers import read_numbers
from optune.records.order import in_order, spread_coarse_times
from optune.records.record import Array, Signal
from optune.records.sheet import Sheet, counted

_GAP = 10
"""So many usual intervals without a sample are a gap."""


class Samples:
    """Turns channels into signals, and notes what it drops on the way."""

    def __init__(self, table: Sheet, clock: Clock, decimal: str | None, notes: list[str], *, counts_rows: bool) -> None:
        self._table, self._clock, self._notes, self._counts_rows = table, clock, notes, counts_rows
        self._numbers = cache(lambda column: read_numbers(column.name, column.cells(), decimal, table.decimal_marks))

    def trial(self, channel: Channel) -> Signal:
        """Return a channel's values row by row, to judge its role by."""
        values = self._numbers(channel.values)[self._rows(channel)]
        values = values[np.isfinite(values)]
        return Signal(channel.name, np.arange(len(values), dtype=float), values)

    def signals(self, roles: dict[str, Channel]) -> dict[str, Signal]:
        pv = roles["pv"]
        times = {role: self._time(channel) for role, channel in roles.items()}
        finer = spread_coarse_times(times["pv"], self._numbers(pv.values)[self._rows(pv)], self._notes)
        times = {role: finer if np.array_equal(time, times["pv"], True) else time for role, time in times.items()}
        return {role: self._signal(channel, times[role]) for role, channel in roles.items()}

    def _rows(self, channel: Channel) -> Any:
        return slice(None) if channel.rows is None else channel.rows

    def _time(self, channel: Channel) -> Array:
        if self._counts_rows:
            return self._clock.time[: len(self._table.lines[self._rows(channel)])]
        return self._clock.time.reshape(-1, len(self._table.lines))[channel.clock, self._rows(channel)]

    def _signal(self, channel: Channel, time: Array) -> Signal:
        rows = np.arange(len(self._table.lines))[self._rows(channel)]
        values, lines = self._numbers(channel.values)[rows], self._table.lines[rows]
        timed, valued = np.isfinite(time), np.isfinite(values)
        if (untimed := valued & ~timed).any():
            self._note_dropped(lines[untimed], "row", "without a readable time")
        if (unread := timed & ~valued).any():
            cells = channel.values.cells()
            found = Counter(cells[row][:40] for row in rows[unread]).most_common(3)
            examples = ", ".join(f"'{cell}'" if cell else "empty" for cell, _ in found)
            self._note_dropped(lines[unread], "sample", f"of '{channel.name}' without a value ({examples})")
        good = timed & valued
        if channel.quality is not None and (bad := good & marked_bad(channel.quality)[rows]).any():
            self._note_dropped(lines[bad], "sample", f"of '{channel.name}' marked bad in '{channel.quality.name}'")
            good &= ~bad
        if not good.any() or np.count_nonzero(untimed) > np.count_nonzero(timed):
            raise InputError(f"'{channel.name}' has no good samples with a readable time. Check the export and --time.")
        return in_order(channel.name, time[good], values[good], lines[good], self._notes)

    def _note_dropped(self, lines: Any, noun: str, why: str) -> None:
        self._notes.append(f"Dropped {counted(len(lines), noun)} {why}, first at line {lines[0]}.")


def sampling_notes(pv: Signal) -> list[str]:
    steps = np.diff(pv.time)
    notes = []
    if (gaps := steps[steps > _GAP * pv.interval]).size:
        where = pv.time[np.argmax(steps)]
        notes.append(
            f"The samples have {counted(len(gaps), 'gap')}; the longest lasts {gaps.max():.4g}, from {where:g}."
        )
    if np.mean(np.abs(steps / pv.interval - 1) > 0.2) > 0.05:
        notes.append("The samples are unevenly spaced. Each keeps its own time, and op holds between its samples.")
    return notes


def sampling_warnings(op: Signal, pv: Signal) -> list[str]:
    warnings = []
    if len(op) > len(pv) / 2:  # an op logged only when it changes is meant to have gaps
        moved = np.abs(np.diff(op.values)) > 0.1 * np.ptp(op.values)
        if (hidden := moved & (np.diff(op.time) > _GAP * pv.interval)).any():
            warnings.append(
                f"'{op.name}' moved during a gap that ends at {op.time[1:][hidden][0]:g}. The move is placed at the "
                "gap's end, which may shorten the dead time found."
            )
    slopes = np.diff(pv.values) / np.diff(pv.time)
    straight = (np.abs(np.diff(slopes)) <= 1e-4 * np.abs(slopes[1:])) & (slopes[1:] != 0)
    bends = np.abs(np.diff(slopes)) > 0.05 * np.abs(slopes[1:])
    corners = straight[:-3] & bends[1:-2] & straight[3:]
    if straight.mean() > 0.5 and np.count_nonzero(corners) > 2 * op.moves.size + 4:
        warnings.append(
            f"'{pv.name}' runs in straight lines, as a historian draws them between compressed samples. That can "
            "hide a lag or a dead time: if you can, repeat the test with compression off."
        )
    return warnings
