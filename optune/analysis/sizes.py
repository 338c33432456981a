"""How large each variable's excursions are, and how slow the plant is: the scales that make errors free of units."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from optune.analysis.point import Point, back_substitute, solve_balanced
from optune.core.loop import Loop, inner_of
from optune.model.buffered import Array


class Sizes(NamedTuple):
    """Rough scales. Too small a size costs the simulator a few steps; too large a one costs accuracy."""

    changes: Array
    """One for each of the plant's names."""
    time: float


def dead_time(point: Point, loop: Loop) -> float:
    """Return all of a loop's dead time."""
    return loop.delay + loop.measurement_delay + point.plant.delays.get(loop.input, 0.0)


def slow_time(point: Point, loops: Sequence[Loop]) -> float:
    """Return the plant's longest time constant plus its dead time; 1 where, like a bare integrator, it has neither."""
    speeds = np.abs(point.poles[point.poles != 0])
    lags = [dead_time(point, loop) + loop.pv_filter + (loop.sample_time or 0) for loop in loops]
    return float((1 / speeds).max(initial=0) + max(lags or point.plant.delays.values(), default=0)) or 1.0


def typical_sizes(
    point: Point, loops: Sequence[Loop], moves: Mapping[str, float], steps: Mapping[str, float] | None = None
) -> Sizes:
    """Estimate the scales where loops move their outputs by `moves` while inputs or parameters change by `steps`."""
    plant, steps = point.plant, steps or {}
    driven = [loop.input for index, loop in enumerate(loops) if inner_of(loops, index) is None]
    outputs = [loop.output for loop in loops if not any(other.input == loop.setpoint_name for other in loops)]
    key = ("sizes", tuple(loops), tuple(steps))
    if key not in point.cache:
        time = slow_time(point, loops)
        a, b, c, d = point.triangular([*driven, *steps], plant.names)
        s = np.array([(0.2 + 0.5j) / time])  # slower than every pole, and off both axes, so on none
        gains = np.nan_to_num(c @ back_substitute(a, s, b[:, :, None])[:, :, 0] + d)
        rows = [plant.index[name] for name in outputs]
        # Magnitudes are summed, or the outputs that other loops hold still would get no size at all.
        per_move = np.abs(gains[:, : len(driven)]) @ np.abs(
            solve_balanced(gains[rows, : len(driven)], np.eye(len(driven)))
        )
        per_step = np.abs(gains[:, len(driven) :])
        point.cache[key] = time, per_move, per_step + per_move @ per_step[rows]
    time, per_move, per_step = point.cache[key]
    changes = per_move @ np.abs([moves.get(name, 0.0) for name in outputs]) + per_step @ np.abs(list(steps.values()))
    # What does not respond in the linear model is measured against its own value.
    level = np.abs(point.values)
    return Sizes(np.where(changes > 1e-12 * level, changes, np.where(level > 0, 1e-3 * level, 1.0)), time)
