"""Fit one piece of a table: the corner settings with the least cost whose interpolation keeps back from every limit.

Optima touch their limits, so what is interpolated between them crosses those. But with interpolated settings each
constraint is a smooth function of the move, so holding it with some room at a few moves holds it between them too.
The room is asked for in the settings, not in the limit, since a target next to a limit leaves none there.
"""

import contextlib
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from optune.analysis.cases import interior_cases
from optune.core.errors import NoSolutionError
from optune.core.interpolation import Column, Piece, corner_weights
from optune.model.buffered import Array
from optune.nlp import sqp
from optune.nlp.problem import Problem, Trial
from optune.nlp.space import Space
from optune.tables.bench import Bench
from optune.tables.bulges import likely_bulges
from optune.tables.columns import logs_of, signs_of
from optune.tables.frame import Box, Frame, Place
from optune.tables.solve import Solved

ROOM = 1e-3
"""The fit aims at limits that would still hold if every setting were off by this share."""
_ROOM_ACCEPTED, _ROOM_BETWEEN = ROOM / 2, ROOM / 8
_SLACK = 1e-5  # of a span: the simulation's own error
_LINEAR = 2e-3  # settings this near to some that were simulated are judged by the linear model
_STEEPEST = 1.5
_HOPELESS = 0.9  # of the loss allowed: backing off adds to it, so a poorer first try is seldom worth fitting
_WORST_OVER_MEAN = 5
_ROUNDS = 6
_TRIES, _TRIES_ONCE_SAFE = 16, 4
_MOST_PROBES = 150


@dataclass(frozen=True, kw_only=True, eq=False)
class FitOrder:
    frame: Frame
    box: Box
    horizon: float
    columns: tuple[Column, ...]
    optima: Sequence[Solved]
    """At the box's stencil."""
    loss: float
    """The mean share of cost that may be lost; inf where any safe settings will do."""
    probes: Sequence[Place] = ()
    """Further places to check."""
    failures: Sequence[Place] = ()
    """Where an audit found a fault or too little room."""


class Fitted(NamedTuple):
    piece: Piece | None
    """None where the box is not safe, or loses too much."""
    needs: Array
    """For each axis, how poorly the settings are interpolated along it."""
    iterations: int


@dataclass(frozen=True, eq=False)
class _Sample:
    problem: Problem
    weights: Array
    """Of the corners."""
    bend: float
    """The interpolated logarithm of the step, less the true one."""
    optimum: float | None = None
    """The logarithm of the least cost, where it is known."""


class _Enough(Exception):
    """The fit is safe, and more iterations would gain little."""


def fit_piece(bench: Bench, order: FitOrder) -> Fitted:
    fit = _Fit(bench, order)
    try:
        piece = fit.run()
    except NoSolutionError:  # a move inside the box has no steady state
        piece = None
    return Fitted(piece, fit.needs, fit.iterations)


class _Fit:
    def __init__(self, bench: Bench, order: FitOrder) -> None:
        self._bench, self._order, self._frame = bench, order, order.frame
        self._stencil, self._axes = self._frame.stencil(order.box), self._frame.varying(order.box)
        self._ms = max((solved.cell.ms for solved in order.optima if solved.cell.ms), default=None)
        self._rig = bench.rig(order.horizon, self._ms)
        self._shifts = np.array([column.shift for column in order.columns])
        self._levels = np.array(list(itertools.product(*[(0, 1, 2)] * len(self._axes))), dtype=int)
        self._is_corner = (self._levels != 1).all(axis=1)
        self._shares = np.where(self._levels == 1, 1 / 2, 1 / 4).prod(axis=1)
        steps = itertools.product(*(order.box[axis] for axis in self._axes))
        self._corner_steps = np.array(
            [self._log_step(ends[0] if 0 in self._axes else order.box[0][0]) for ends in steps]
        )

        axes = list(zip(*(solved.axes for solved in order.optima), strict=True))
        bounds = [(min(axis.bounds[0] for axis in own), max(axis.bounds[1] for axis in own)) for own in axes]
        self._space = Space(
            self._rig.study, tuple(replace(own[0], bounds=b) for own, b in zip(axes, bounds, strict=True))
        )
        self._bounds = np.log(np.maximum(np.array(bounds).T + self._shifts, 1e-300))
        self._free = self._bounds[0] < self._bounds[1]
        self._logs = np.array([logs_of(order.columns, solved.cell) for solved in order.optima])
        self._scales = 1 / self._variables(self._logs.mean(axis=0))[1]
        self._exponents = np.zeros(len(order.columns))
        self._samples: list[_Sample] = []
        self._seen: dict[_Sample, list[tuple[Array, sqp.Evaluation | None]]] = {}
        self.needs, self.iterations = np.zeros(len(order.box)), 0

    def _log_step(self, step: float) -> float:
        return math.log(max(abs(step), self._frame.smallest_step))

    def _sample(self, place: Place, solved: Solved | None = None, *, thorough: bool = False) -> _Sample:
        brief = self._bench.brief(self._rig, self._frame.move(place), solved.weights if solved else ())
        if thorough:
            brief = brief.adding(interior_cases(self._rig.study, [case for case in brief.cases if not case.uncertain]))
        sides = [self._order.box[axis] for axis in self._axes]
        weights = np.array(corner_weights(sides, [place[axis] for axis in self._axes]))
        problem = Problem(rig=self._rig, brief=brief, horizon=self._order.horizon)
        return _Sample(
            problem if solved else problem.varied(objective=_no_cost, near_stable=not thorough),
            weights,
            weights @ self._corner_steps - self._log_step(place[0]),
            math.log(solved.cell.cost or 1e-300) if solved else None,
        )

    def run(self) -> Piece | None:
        order, frame = self._order, self._frame
        signs = {signs_of(order.columns, solved.cell) for solved in order.optima}
        self._samples = [self._sample(*pair) for pair in zip(self._stencil, order.optima, strict=True)]
        corners = self._interpolate_optima()
        if len(signs) > 1 or self._assess(corners) > _HOPELESS * order.loss:
            return None
        lattice = dict(zip(self._stencil, self._samples, strict=True))
        lattice |= {place: self._sample(place) for place in frame.lattice(order.box, 1) if place not in lattice}
        self._samples = [*lattice.values(), *(self._sample(place, thorough=True) for place in order.failures)]
        for _ in range(_ROUNDS):
            safe = self._descend(corners)
            if safe is None or self._loss(safe) > order.loss:
                return None
            corners, breaches = safe, self._breaches(safe, lattice)
            if not breaches:
                return self._piece(corners, signs.pop())
            self._samples += breaches
        return None

    def _breaches(self, corners: Array, lattice: dict[Place, _Sample]) -> list[_Sample]:
        """Return the worst samples with too little room: on a lattice twice as fine, and then between its points."""

        def worst(samples: Iterable[_Sample]) -> list[_Sample]:
            excesses = {sample: self._excess(sample, corners, _ROOM_BETWEEN) for sample in samples}
            ranked = sorted(excesses, key=lambda sample: -excesses[sample])
            return [sample for sample in ranked[: len(corners) + 1] if excesses[sample] > 0]

        places = self._frame.lattice(self._order.box, 2)
        for index in np.random.default_rng(0).permutation(len(places))[:_MOST_PROBES]:
            if places[index] not in lattice:
                lattice[places[index]] = self._sample(places[index])
        if breaches := worst([*lattice.values(), *map(self._sample, self._order.probes)]):
            return breaches
        rows = {place: found.constraints for place in lattice if (found := self._evaluate(lattice[place], corners))}
        excesses = {place: (own.ids, _with_room(own, _ROOM_BETWEEN) - _SLACK) for place, own in rows.items()}
        return worst(map(self._sample, dict.fromkeys(likely_bulges(excesses, _MOST_PROBES))))

    def _interpolate_optima(self) -> Array:
        """Return the corners' own optima, and choose the powers of the step that best predict the other optima."""
        corners = self._logs[self._is_corner]
        misses = self._logs - np.array([sample.weights for sample in self._samples]) @ corners
        bends = np.array([sample.bend for sample in self._samples])
        on_bound = (np.abs(self._logs - self._bounds[:, None]) < 1e-5).any(axis=(0, 1))
        is_setting = np.array([column.loop is not None for column in self._order.columns])
        exponents = np.clip(bends @ misses / (bends @ bends + 1e-12), -_STEEPEST, _STEEPEST).round(3)
        self._exponents = np.where(is_setting & ~on_bound, exponents, 0.0)
        self._misses = np.abs(misses - np.outer(bends, self._exponents)) / self._scales
        return corners

    def _assess(self, corners: Array) -> float:
        """Return the cost that the optima's own interpolation loses, or would lose by backing off; note along what."""
        errors = np.zeros(len(self._stencil))
        for index in np.flatnonzero(~self._is_corner):
            found = self._evaluate(sample := self._samples[index], corners)
            if found is None:
                errors[index] = 0.1 + self._misses[index].max()
            else:
                reach = np.abs(found.constraints.gradients).sum(axis=1) + 1e-3
                distance = min((found.constraints.values / reach).max(initial=0), self._misses[index].max())
                errors[index] = max(abs(found.objective - (sample.optimum or 0)), distance / 2)
        for position, axis in enumerate(self._axes):
            along = (self._levels[:, position] == 1) & ((self._levels == 1).sum(axis=1) == 1)
            self.needs[axis] = errors[along].mean()
        return float(self._shares @ errors)

    def _variables(self, logs: Array) -> tuple[Array, Array]:
        """Return the optimiser's variables for some logarithms, and their derivatives by those."""
        values = [column.value(log) for column, log in zip(self._order.columns, logs.tolist(), strict=True)]
        x = [axis.encode(value) for axis, value in zip(self._space.axes, values, strict=True)]
        slopes = [abs(axis.decode(one)[1]) for axis, one in zip(self._space.axes, x, strict=True)]
        return np.array(x), (values + self._shifts) / slopes

    def _evaluate(self, sample: _Sample, corners: Array) -> sqp.Evaluation | None:
        """Return a sample's cost and constraints, with gradients by the scaled logarithms of its settings."""
        logs = sample.weights @ corners + self._exponents * sample.bend
        seen = self._seen.setdefault(sample, [])
        for earlier, found in reversed(seen):
            change = (logs - earlier) / self._scales
            if max(map(abs, change.tolist())) < _LINEAR:
                return found and found.moved(change)
        x, slopes = self._variables(logs)
        found, factors = sample.problem.evaluate(self._space, x), slopes * self._scales * self._free
        seen.append((logs, found and sqp.Evaluation(*(r._replace(gradients=r.gradients * factors) for r in found))))
        return seen[-1][1]

    def _excess(self, sample: _Sample, corners: Array, room: float) -> float:
        found = self._evaluate(sample, corners)
        return math.inf if found is None else float(_with_room(found.constraints, room).max(initial=-1)) - _SLACK

    def _losses(self, corners: Array) -> Array:
        samples = self._samples[: len(self._stencil)]
        found = [(self._evaluate(sample, corners), sample.optimum or 0) for sample in samples]
        return np.array([math.inf if one is None else one.objective - optimum for one, optimum in found])

    def _loss(self, corners: Array) -> float:
        losses = self._losses(corners)
        return float(max(self._shares @ losses, losses.max() / _WORST_OVER_MEAN))

    def _joint(self, corners: Array) -> sqp.Evaluation | None:
        """Return the piece's own problem. The cost is the stencil's mean, with the worst sample counted once more."""
        objectives, constraints, mean = [], [], np.zeros(1 + corners.size)
        for index, sample in enumerate(self._samples):
            if (found := self._evaluate(sample, corners)) is None:
                return None
            cost, limits = (_by_corners(rows, sample.weights, index) for rows in found)
            constraints.append(limits._replace(values=_with_room(found.constraints, ROOM)))
            if sample.optimum is not None:
                objectives.append(cost := cost._replace(values=cost.values - sample.optimum))
                top = cost.values.argmax()
                mean += len(corners) * self._shares[index] * np.append(cost.values[top], cost.gradients[top])
        cost, limits = (sqp.Rows(*map(np.concatenate, zip(*rows, strict=True))) for rows in (objectives, constraints))
        return sqp.Evaluation(cost._replace(values=cost.values + mean[0], gradients=cost.gradients + mean[1:]), limits)

    def _descend(self, start: Array) -> Array | None:
        """Return the best corners that are found to be safe at all samples."""
        safe: list[Array] = []
        tries = itertools.count(1)

        def evaluate(variables: Array) -> sqp.Evaluation | None:
            corners = start + variables.reshape(start.shape) * self._scales
            found, tried = self._joint(corners), next(tries)
            self.iterations += 1
            if found is not None and all(
                self._excess(sample, corners, _ROOM_ACCEPTED) <= 0 for sample in self._samples
            ):
                safe.append(corners)
                if tried >= _TRIES_ONCE_SAFE or self._loss(corners) < min(self._order.loss / 2, 8 * ROOM):
                    raise _Enough
            return found

        if self._joint(start) is None:  # between unlike optima the loop may be unstable, so each is tried throughout
            uniform = (np.tile(logs, (len(start), 1)) for logs in self._logs)
            start = next((corners for corners in uniform if self._joint(corners) is not None), start)
        lower, upper = ((bound - start) / self._scales for bound in self._bounds)
        with contextlib.suppress(_Enough):
            sqp.minimise(
                evaluate,
                np.zeros(start.size),
                np.minimum(lower, 0).ravel(),
                np.maximum(upper, 0).ravel(),
                hessian=self._hessian(len(start)),
                precision=1e-4,
                iterations=_TRIES,
            )
        return min(safe, key=self._loss, default=None)

    def _hessian(self, corners: int) -> Array:
        own = np.eye(len(self._shifts))
        parts = [
            share
            * np.kron(np.outer(sample.weights, sample.weights), own + (0 if solved.hessian is None else solved.hessian))
            for share, sample, solved in zip(self._shares, self._samples, self._order.optima, strict=False)
        ]
        return corners * np.sum(parts, axis=0)

    def _piece(self, corners: Array, signs: tuple[float, ...]) -> Piece:
        stored = (corners + np.outer(self._corner_steps, self._exponents)).round(9)
        if len(self._axes) < len(self._frame.axes):  # the same along the step, which is the first axis
            stored = np.vstack([stored, stored])
        return Piece(
            box=tuple(self._order.box[axis] for axis in self._frame.axes),
            corners=tuple(map(tuple, stored.tolist())),
            exponents=tuple((self._exponents + 0.0).tolist()),
            signs=signs,
            ms=self._ms,
        )


def _no_cost(trial: Trial) -> sqp.Rows:
    """The objective of a sample that only has to keep its limits."""
    return sqp.Rows.of(np.zeros((1, 1 + len(trial.chain))))


def _with_room(constraints: sqp.Rows, room: float) -> Array:
    return constraints.values + room * np.abs(constraints.gradients).sum(axis=1)


def _by_corners(rows: sqp.Rows, weights: Array, sample: int) -> sqp.Rows:
    gradients = (weights[:, None] * rows.gradients[:, None, :]).reshape(
        len(rows.ids), weights.size * rows.gradients.shape[1]
    )
    return sqp.Rows(rows.ids + (sample << 44), rows.values, gradients)
