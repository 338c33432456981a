"""Goals as rows for the optimiser: the levels are the rows of a minimax, and hard goals are constraints."""

from collections.abc import Mapping, Sequence

import numpy as np

from optune.core.goals import RISING, Goal
from optune.nlp.problem import Trial
from optune.nlp.sqp import Rows
from optune.tuners.goal_gauge import Gauge

_TIE_BREAK = 1e-3  # the share of the other levels in the objective: what does not decide z is still not wasted
_LOWEST_LEVEL = -3.0  # below this a level no longer counts in the tie-break
_INSIDE = 2e-5  # of its value, a hard goal is aimed inside, which leaves room for rounding the settings
_FAR = 100.0  # stands for the logarithm of infinity


def _constant(value: float, trial: Trial) -> Rows:
    return Rows.of([np.append(value, np.zeros(len(trial.chain)))])


def _scaled(parts: Sequence[Rows], origin: float, unit: float) -> list[Rows]:
    return [Rows(ids, (values - origin) / unit, gradients / unit) for ids, values, gradients in parts]


def weighted_levels(gauge: Gauge, goals: Mapping[str, Goal], trial: Trial) -> Rows:
    """Return every level over its weight."""
    floor = _constant(_LOWEST_LEVEL, trial)
    parts, total = [], np.zeros(1 + len(trial.chain))
    for name, goal in goals.items():
        assert goal.bad is not None
        own = _scaled(gauge.rows(name, trial), goal.good, (goal.bad - goal.good) * goal.weight)
        rivals = Rows.join([*own, floor])
        total += np.column_stack([rivals.values, rivals.gradients])[rivals.values.argmax()]
        parts += own
    rows = Rows.join(parts)
    ids, values, gradients = rows if len(rows.ids) else floor
    share = _TIE_BREAK / len(goals)
    return Rows(ids, values + share * total[0], gradients + share * total[1:])


def hard_excesses(gauge: Gauge, goals: Mapping[str, Goal], trial: Trial) -> Rows:
    """Return by how much each hard goal is missed, as a share of its value."""
    parts = []
    for name, goal in goals.items():
        unit = (goal.good or 1.0) * (-1 if name in RISING else 1)
        # A goal of 0 has no inside, and the end of any response lies on it.
        parts += _scaled(gauge.rows(name, trial), goal.good - (_INSIDE if goal.good else -_INSIDE) * unit, unit)
    return Rows.join(parts)


def one_figure(gauge: Gauge, name: str, trial: Trial) -> Rows:
    """Return one figure as an objective without units."""
    ids, values, gradients = rows = Rows.join(gauge.rows(name, trial))
    if name == "overshoot":
        return rows
    kept, sign = values > 0, -1 if name in RISING else 1
    if not kept.any():  # the figure is 0, or it is a margin without a crossover
        return _constant(-_FAR * sign if len(ids) else -_FAR, trial)
    return Rows(ids[kept], sign * np.log(values[kept]), sign * gradients[kept] / values[kept, None])
