"""The optimisation behind a schedule: the least mean log cost over some moves, with the limits kept in those and more."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from optune.analysis.limits import LimitCheck
from optune.core.fields import Range
from optune.core.form_columns import FormColumns, Settings
from optune.core.interpolation import Column
from optune.core.table import Table
from optune.model.buffered import Array
from optune.nlp import sqp
from optune.nlp.problem import Problem, Trial
from optune.nlp.space import Axis, Space
from optune.tables.schedule_result import settings_at, value_of
from optune.tables.served import Served

_REACH = 100.0  # how far beyond the table's own settings the search may go, as a factor
_NUDGE = 1e-6
_LEAST_GAP = 0.1  # between two points, as a share of their even spacing
_WATCHED = -0.5  # a constraint with more room than this is left out


class Fit:
    """The variables x are the places of the points, each from 0 to 1, and then the settings at each point."""

    def __init__(self, table: Table, columns: FormColumns, on: str, ends: Range, count: int, costed: Sequence[Served]):
        self.table, self.columns, self.on, self.ends, self.count = table, columns, on, ends, count
        self.costed, self.guarded = list(costed), list[Served]()
        """The moves whose cost counts, and those that only have to keep their limits."""
        self.margin = 1e-3
        """The share of each limit's span that is kept free, for the moves between those that are simulated."""
        self._problems: dict[tuple[Served, float], Problem] = {}
        self.space = Space(table.study, tuple(self._axis(column) for column in table.interpolation.columns))
        self.lower = np.concatenate([np.zeros(count), np.tile(self.space.lower, count)])
        self.upper = np.concatenate([np.ones(count), np.tile(self.space.upper, count)])

    def _axis(self, column: Column) -> Axis:
        name, (low, high) = column.name, column.bounds
        cells = [cell for cell in self.table.cells if cell.pids]
        if column.loop is None:
            size = max(abs(cell.decisions[name]) for cell in cells) or 1.0
            return Axis(loop=None, name=name, bounds=column.bounds, given=(True, True), unit=min(size, high - low) or 1.0)
        values = [getattr(cell.pids[column.loop], name) for cell in cells]
        sizes = np.abs(values)
        bounds = max(low, sizes.min() / _REACH * (name != "td")), min(high, (sizes.max() + column.shift) * _REACH)
        unit = column.shift if name == "td" else math.copysign(1, values[0])
        return Axis(loop=column.loop, name=name, bounds=bounds, given=(True, True), unit=unit)

    def rows(self, x: Array) -> list[list[float]]:
        low, high = self.ends
        settings = map(self.space.decode, x[self.count :].reshape(self.count, -1))
        return [[low + place * (high - low), *self.columns.exact(*own)] for place, own in zip(x.tolist(), settings, strict=False)]

    def _settings(self, rows: Sequence[Sequence[float]], one: Served) -> Settings:
        return settings_at(self.columns, rows, value_of(self.on, self.table.region, one.move))

    def _places(self, x: Array, moves: Sequence[Served]) -> Array:
        """Return each move's settings as a point of the space."""
        rows = self.rows(x)
        return np.array([self.space.encode(*self._settings(rows, one)) for one in moves])

    def _problem(self, one: Served) -> Problem:
        if (one, self.margin) not in self._problems:
            backoff = {(limit.name, limit.kind): self.margin for limit in self._limits}
            self._problems[one, self.margin] = Problem(
                rig=one.rig, brief=one.brief, horizon=self.table.horizon, backoff=backoff, tolerance=3e-5
            )
        return self._problems[one, self.margin]

    @cached_property
    def _limits(self) -> tuple[LimitCheck, ...]:
        return self.costed[0].own.limits

    def evaluate(self, x: Array) -> sqp.Evaluation | None:
        gaps = np.eye(self.count - 1, len(x)) - np.eye(self.count - 1, len(x), 1)
        if (gaps @ x >= 0).any():
            return None
        moves = [*self.costed, *self.guarded]
        places = self._places(x, moves)
        nudges = np.where(x + _NUDGE > self.upper, -_NUDGE, _NUDGE)
        chains = np.stack([(self._places(x + step, moves) - places) / step.sum() for step in np.diag(nudges)], axis=-1)
        objective = np.zeros(1 + len(x))
        parts = [sqp.Rows(np.arange(self.count - 1), gaps @ x + _LEAST_GAP / self.count, gaps)]
        for index, (one, place, chain) in enumerate(zip(moves, places, chains, strict=True)):
            if (found := self._problem(one).evaluate(self.space, place)) is None:
                return None
            costs, (ids, values, gradients) = found
            if index < len(self.costed):
                objective += np.append(costs.values.max(), costs.gradients[costs.values.argmax()] @ chain)
            near = values > _WATCHED
            parts.append(sqp.Rows(ids[near] + ((index + 1) << 40), values[near], gradients[near] @ chain))
        constraints = sqp.Rows(*(np.concatenate(field) for field in zip(*parts, strict=True)))
        return sqp.Evaluation(sqp.Rows.of([objective / len(self.costed)]), constraints)

    def breaches(self, x: Array, moves: Sequence[Served]) -> list[float]:
        """Return by how much each move goes beyond its limits less the margin; inf where its loop is unusable."""
        rows = self.rows(x)
        found = (Trial(self._problem(one), *self._settings(rows, one)).evaluation() for one in moves)
        return [math.inf if evaluation is None else evaluation.violation for evaluation in found]

    def starts(self, pool: Sequence[Served]) -> list[Array]:
        """Return evenly spaced points, with settings from the table's own nearby: typical ones, and ever gentler."""
        places = np.linspace(0, 1, self.count) if self.count > 1 else np.array([0.5])
        values = np.array([value_of(self.on, self.table.region, one.move) for one in pool])
        own = np.array([self.space.encode(one.lookup.pids, one.lookup.decisions) for one in pool])
        gentler = np.array([{"kc": -1, "ti": 1}.get(axis.name, 0) * (axis.loop is not None) for axis in self.space.axes])
        nearest = np.argsort(np.abs(values - np.interp(places, (0, 1), self.ends)[:, None]), axis=1)
        starts = []
        for nearby in (own[nearest[:, : max(len(pool) // self.count, 1)]], own[nearest]):
            typical = np.median(nearby, axis=1)
            gentle = np.where(gentler < 0, nearby.min(axis=1), typical)
            starts += [typical, gentle, gentle + 0.7 * gentler, gentle + 2 * gentler]
        return [np.clip(np.append(places, start), self.lower, self.upper) for start in starts]

    def solve(self, starts: Sequence[Array]) -> sqp.Solution | None:
        """Descend from the first start that can be simulated."""
        found = (sqp.minimise(self.evaluate, x, self.lower, self.upper, precision=5e-4, iterations=30) for x in starts)
        return next(filter(None, found), None)

    def fix_points(self, x: Array) -> Array:
        """Round the points' places to figures that are easy to type, and hold them there."""
        low, high = self.ends
        decimals = 2 - math.floor(math.log10((high - low) / self.count))
        points = np.round(low + x[: self.count] * (high - low), decimals)
        self.lower[: self.count] = self.upper[: self.count] = (points - low) / (high - low)
        return np.clip(x, self.lower, self.upper)
