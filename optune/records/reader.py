"""The one reader for plant records."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from optune.core import fields
from optune.core.errors import InputError
from optune.records.clock import Clock, read_clock, time_groups
from optune.records.layout import find_channels
from optune.records.record import MIN_SAMPLES, Record, Signal
from optune.records.roles import assign_roles
from optune.records.rows import file_rows, frame_rows
from optune.records.samples import Samples, sampling_notes, sampling_warnings
from optune.records.sheet import Column, Sheet, counted, find, listed, read_sheet
from optune.records.stamps import DATE_ORDERS

DECIMAL_MARKS = {"point": ".", "comma": ","}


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
    channels, groups = find_channels(table, _time_columns(table, time, taken), taken, notes)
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

    samples = Samples(table, clock, decimal, notes, counts_rows=sample_time is not None)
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
        notes=tuple(dict.fromkeys(notes + sampling_notes(signals["pv"]))),
        warnings=tuple(warnings + sampling_warnings(signals["op"], signals["pv"])),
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


def _time_columns(table: Sheet, time: str | int | None, taken: list[Column]) -> list[list[Column]]:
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
