"""Samples in the order of time, one for each instant."""

import numpy as np
from numpy.typing import NDArray

from optune.core.errors import InputError
from optune.records.record import Array, Signal
from optune.records.sheet import counted


def in_order(name: str, time: Array, values: Array, lines: NDArray[np.int_], notes: list[str]) -> Signal:
    """Return a signal from samples as they stand in a file. Of several at one instant, the last counts."""
    steps = np.diff(time)
    if np.count_nonzero(steps < 0) > 3 * np.count_nonzero(steps > 0):
        notes.append("The newest row comes first, so the rows were turned round.")
        time, values, lines, steps = time[::-1], values[::-1], lines[::-1], -steps[::-1]
    if np.any(steps < 0):
        order = np.argsort(time, kind="stable")
        _refuse_a_restart(time, values, lines, order)
        notes.append("The rows were out of order, and were sorted by time.")
        time, values = time[order], values[order]
    last = np.append(np.diff(time) > 0, True)
    if not last.all():
        notes.append(f"Dropped {counted(np.count_nonzero(~last), 'row')} whose time is repeated in a later row.")
    return Signal(name, time[last], values[last])


def _refuse_a_restart(time: Array, values: Array, lines: NDArray[np.int_], order: NDArray[np.intp]) -> None:
    """Sorting mends late rows and overlapping exports, but would weave two different runs into one."""
    backwards = np.diff(time) < 0
    run = np.append(0, np.cumsum(backwards))[order]
    repeated = (np.diff(time[order]) == 0) & (np.diff(values[order]) == 0)
    copy = np.append(repeated, False) | np.append(False, repeated)
    changes_of_run = np.count_nonzero(np.diff(run[~copy]))
    if changes_of_run > 4 * np.count_nonzero(backwards) + 2 and np.mean(backwards) < 0.1:
        raise InputError(
            f"The time runs backwards at line {lines[np.argmax(backwards) + 1]}, and the rows after it give other "
            "values for the same times. If the clock was reset and the rows are even, give --sample-time; "
            "if these are two tests, save them as two files."
        )


def spread_coarse_times(time: Array, values: Array, notes: list[str]) -> Array:
    """Give rows times of their own where the clock is coarser than the sampling, as when seconds were left out."""
    timed = np.flatnonzero(np.isfinite(time))
    steps, changes = np.diff(time[timed]), np.abs(np.diff(values[timed])) > 0
    ticks = np.flatnonzero(steps) + 1
    if len(ticks) > 0.6 * len(timed) or np.count_nonzero(changes & (steps == 0)) < 0.3 * np.count_nonzero(changes):
        return time
    if not changes.any():
        return time
    rows, lengths = np.diff(ticks), steps[ticks[1:] - 1]
    if len(ticks) < 3 or np.ptp(rows) > max(1, 0.1 * rows.mean()) or np.ptp(lengths) > 0.01 * abs(lengths.mean()):
        raise InputError(
            "Many rows share a time yet differ in value, so the times are too coarse to use. "
            "Export them with more digits, or give the time between rows with --sample-time."
        )
    interval = lengths.sum() / rows.sum()
    notes.append(f"The times are coarser than the sampling, so the rows are spread evenly, {abs(interval):.4g} apart.")
    spread = time.copy()
    spread[timed] = time[timed[ticks[0]]] + interval * (np.arange(len(timed)) - ticks[0])
    return spread
