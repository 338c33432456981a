"""The one reader for plant records."""

import math
import os
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from optune.core import fields
from optune.core.errors import InputError
from optune.records.clock import Clock, read_clock, time_groups
from optune.records.layout import Channel, find_channels, marked_bad
from optune.records.numbers import read_numbers
from optune.records.order import in_order, spread_coarse_times
from optune.records.record import MIN_SAMPLES, Array, Record, Signal
from optune.records.roles import assign_roles
from optune.records.rows import file_rows, frame_rows
from optune.records.sheet import Column, Sheet, counted, find, listed, read_sheet
from optune.records.stamps import DATE_ORDERS

DECIMAL_MARKS = {"point": ".", "comma": ","}

_GAP = 10
"""So many usual intervals without a sample are a gap."""


def read_record(
    source: Any,
    *,
    time: str | int | None = None,
    op: str | int | None = None,
    pv: str | int | None = None,
    sp: str | int | None = None,
    sample_time: float | None = None,
    from_time: float | str | None = None,
    to_time: float | str | None = None,
    initial_op: float | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Record:
    """Read a plant test from a text file, an Excel workbook, a pandas frame or a dictionary of columns.

    `time`, `op`, `pv` and `sp` are names, or column numbers from 1; they are found where there is no doubt.
    `sample_time` stands in for a time column. `from_time` and `to_time` cut a window, in the record's own time or as
    timestamps. `initial_op` is the controller output before the first row. `time_unit` names the unit of plain numeric
    times, or converts times whose unit is known. `date_order` ("dmy", "mdy" or "ymd"), `decimal` ("point" or "comma")
    and `sheet` settle what a file leaves open. The result's `notes` say what was assumed and dropped.

    >>> read_record({"time": range(20), "op": [0] * 5 + [1] * 15, "pv": range(20)}).duration
    19.0
    """
    if time is not None and sample_time is not None:
        raise InputError("Give either --time or --sample-time, and not both.")
    sample_time = None if sample_time is None else fields.positive(sample_time, "--sample-time")
    initial_op = None if initial_op is None else fields.finite(initial_op, "--initial-op")
    time_unit = None if time_unit is None else fields.text(time_unit, "--time-unit")
    date_order = None if date_order is None else fields.choice(*DATE_ORDERS)(date_order, "--date-order")
    decimal = None if decimal is None else DECIMAL_MARKS[fields.choice(*DECIMAL_MARKS)(decimal, "--decimal")]
    asked = {role: str(name).strip() for role, name in (("op", op), ("pv", pv), ("sp", sp)) if name is not None}

    notes: list[str] = []
    if isinstance(source, str | os.PathLike):
        name, table = Path(source).name, read_sheet(*file_rows(source, sheet, notes), notes)
    else:
        names, rows = frame_rows(source)
        name, table = "frame", read_sheet(rows, None, notes, names)
    taken = _named_columns(table, asked)
    channels, groups = find_channels(table, _time_columns(table, time, taken, sample_time), taken, notes)
    if sample_time is not None:
        clock = Clock(np.arange(len(table.lines)) * sample_time)
        notes += [f"--sample-time is used, and the times in '{group[0].name}' are not." for group in groups[:1]]
    elif groups:
        clock = read_clock(groups, table, date_order, decimal, notes)
    else:
        raise InputError(
            "No column is clearly the time. Name one with --time, or give the time between rows with --sample-time. "
            f"The columns are: {listed(table.columns)}."
        )
    clock = clock.in_unit(time_unit)

    samples = _Samples(table, clock, decimal, notes, counts_rows=sample_time is not None)
    signals = samples.signals(assign_roles(channels, asked, samples.trial, notes))
    start = -math.inf if from_time is None else clock.locate(from_time, "--from")
    end = math.inf if to_time is None else clock.locate(to_time, "--to")
    whole_op, warnings = _from_the_start(signals["op"], signals["pv"], initial_op, start)
    signals = _window(signals | {"op": whole_op}, start, end)
    return Record(
        op=signals["op"],
        pv=signals["pv"],
        sp=signals.get("sp"),
        initial_op=_level_before(whole_op, signals["op"]) if initial_op is None else initial_op,
        time_unit=clock.unit,
        source=name,
        notes=tuple(dict.fromkeys(notes + _sampling_notes(signals["pv"]))),
        warnings=tuple(warnings + _sampling_warnings(signals["op"], signals["pv"])),
    )


def as_record(source: Any) -> Record:
    return source if isinstance(source, Record) else read_record(source)


def _named_columns(table: Sheet, asked: dict[str, str]) -> list[Column]:
    """Return the columns that the user named in full, which are then neither times nor quality marks."""
    columns = [column for column in table.columns if {column.name, str(column.number)} & set(asked.values())]
    for column in columns:
        if column.kind != "number" and column.name in asked.values():
            held = f"such as '{column.sample[0][:40]}'" if column.sample else "as it is empty"
            raise InputError(f"Column '{column.name}' holds no numbers, {held}. Check the export, or name another.")
    return [column for column in columns if column.name in asked.values() or not _could_be_tall(table)]


def _could_be_tall(table: Sheet) -> bool:
    return any(column.name.lower() in ("tagindex", "tagid") for column in table.columns)


def _time_columns(
    table: Sheet, time: str | int | None, taken: list[Column], sample_time: float | None
) -> list[list[Column]]:
    groups = time_groups(table, taken)
    if time is None:
        return groups
    column = find(table.columns, str(time).strip(), "--time")
    if column in taken:
        raise InputError(f"--time names '{column.name}', which is also given as a signal. Name different columns.")
    own = [group for group in groups if column in group]
    if own and len(groups) > 1 and groups[0] == own[0] and all(group[0].kind == column.kind for group in groups):
        return groups  # the first of a time column for each tag
    return own if own and column.kind != "number" else [[column]]


class _Samples:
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


def _from_the_start(op: Signal, pv: Signal, initial_op: float | None, start: float) -> tuple[Signal, list[str]]:
    """Deal with an op that is first logged later than pv, as one that is logged on change may be."""
    if np.count_nonzero((pv.time >= start) & (pv.time < op.time[0])) < 3:
        return op, []
    if initial_op is not None:
        return Signal(op.name, np.append(pv.time[0], op.time), np.append(initial_op, op.values)), []
    return op, [
        f"'{op.name}' has no sample before time {op.time[0]:g}, and is taken to have been {op.values[0]:g} until then. "
        "If that sample is a step, give the earlier level with --initial-op."
    ]


def _window(signals: dict[str, Signal], start: float, end: float) -> dict[str, Signal]:
    whole = signals["pv"]
    pv = whole.rows((whole.time >= start) & (whole.time <= end))
    if len(pv) < MIN_SAMPLES:
        way_out = "Export a longer stretch."
        if len(pv) < len(whole):
            way_out = f"The record's time runs from {whole.time[0]:g} to {whole.time[-1]:g}: widen --from and --to."
        raise InputError(
            f"'{pv.name}' has {counted(len(pv), 'sample')}, and at least {MIN_SAMPLES} are needed. {way_out}"
        )

    def held(signal: Signal) -> Signal:
        time = np.append(pv.time[0], signal.time[(signal.time > pv.time[0]) & (signal.time <= pv.time[-1])])
        return Signal(signal.name, time, signal.held_at(time))

    return {role: held(signal) for role, signal in signals.items() if role != "pv"} | {"pv": pv}


def _level_before(whole: Signal, window: Signal) -> float | None:
    """Return the level from which op steps, where a window opens with that very step."""
    earlier = whole.values[whole.time < window.time[0]][-3:]
    steps = earlier.size and np.ptp(earlier) < 0.1 * abs(window.values[0] - earlier[-1])
    return float(earlier[-1]) if steps else None


def _sampling_notes(pv: Signal) -> list[str]:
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


def _sampling_warnings(op: Signal, pv: Signal) -> list[str]:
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
