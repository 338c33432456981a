"""REOP's forecasts of given gains, and its minimax search. Gains have one row of kp, ki and kd for each loop."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optune.analysis.frequency import OpenLoop
from optune.analysis.margins import local_peaks, magnitude
from optune.analysis.point import Point
from optune.core.errors import SimulationError
from optune.core.settings import PID
from optune.model.buffered import Array
from optune.nlp.sqp import Evaluation, Rows, minimise
from optune.tuners.model_copy import GAIN_NAMES, ModelCopy
from optune.tuners.reop_bounds import GainBounds

_REACH = 100.0  # without bounds, a search stays within this factor of its start
_MOST_ROWS = 2000  # of a long forecast, only every so many samples go into the search
_MS_SLACK = 1e-3  # the search aims this far inside the bound
_SAMPLES_PER_SOLVE = 40_000
_EVALUATIONS = (8, 40)


def as_pids(gains: Array) -> list[PID]:
    return [PID(kp=kp, ki=ki, kd=kd) for kp, ki, kd in gains.tolist()]


def gains_of(pids: Sequence[PID]) -> Array:
    return np.array([[pid.kp, pid.ki, pid.kd] for pid in pids])


@dataclass(frozen=True, kw_only=True)
class Aims:
    """What REOP asks of a forecast. Times are numbers of samples; arrays have one entry for each loop."""

    samples: int
    tail_start: int
    tolerance: Array
    """The error that is good enough for a schedule. Errors of several loops are compared in this unit."""
    enough: float
    """The search stops at this tail error, in units of `tolerance`."""
    peak: bool
    iae_weight: float
    ms: float


@dataclass(frozen=True, eq=False)
class Trial:
    """Some gains and their forecast."""

    gains: Array
    errors: Array | None
    """Shape (loop, sample, 1 + sensitivities); None for a loop that is unstable or cannot be simulated."""
    ms: float

    def largest(self, first_sample: int) -> Array:
        """Return each loop's largest error from a sample on, the first after the change being 1."""
        if self.errors is None:
            return np.full(len(self.gains), math.inf)
        return np.abs(self.errors[:, max(first_sample - 1, 0) :, 0]).max(axis=1)


class _GoodEnoughError(Exception):
    """Ends a search early."""


class Search:
    """Tries gains from the model copy's present state. `target` is where the plant will rest, if it can."""

    def __init__(
        self, copy: ModelCopy, target: Point | None, bounds: GainBounds, aims: Aims, check_time: Callable[[], None]
    ) -> None:
        self._copy, self._target, self._bounds, self._aims, self._check_time = copy, target, bounds, aims, check_time
        self._stage, self._tuned = copy.stage, bounds.high > 0
        self._trials: list[Trial] = []

    @cached_property
    def wrt(self) -> list[tuple[int, str]]:
        return [(int(index), GAIN_NAMES[gain]) for index, gain in np.argwhere(self._tuned)]

    def _open_loop(self, gains: Array) -> OpenLoop | None:
        return None if self._target is None else OpenLoop(self._target, self._stage.loops, as_pids(gains))

    def trial(self, gains: Array, *, gradients: bool = False) -> Trial:
        self._check_time()
        loops, ms = self._open_loop(gains), 1.0
        if loops is not None:
            if not loops.is_stable:
                return Trial(gains, None, math.inf)
            ms = max(float(local_peaks(loops, "ms", index)[1].max(initial=1)) for index in range(len(gains)))
        try:
            errors = self._copy.forecast(self._aims.samples, self.wrt if gradients else (), as_pids(gains))
        except SimulationError:
            return Trial(gains, None, math.inf)
        return Trial(gains, errors * self._stage.free[:, None, None], ms)

    def passes(self, trial: Trial, first_sample: int, tolerance: Array) -> bool:
        return bool((trial.largest(first_sample) <= tolerance).all()) and trial.ms <= self._aims.ms

    def _pieces(self, trial: Trial, stride: int = 1) -> tuple[Array, Array]:
        """Return the rows whose largest is minimised, and those that must be 0 or less, each with its gradient."""
        assert trial.errors is not None
        aims, errors = self._aims, (trial.errors / self._aims.tolerance[:, None, None])[self._stage.free]
        tail = errors[:, max(aims.tail_start - 1, 0) :: stride].reshape(-1, errors.shape[2])
        if aims.peak:
            scale = np.abs(errors[:, :, 0]).max() + 1
            return -errors[:, ::stride].reshape(-1, errors.shape[2]), (tail - np.eye(1, tail.shape[1])) / scale
        whole = (np.sign(errors[:, :, :1]) * errors).mean(axis=(0, 1))
        return np.vstack([tail, -tail]) + aims.iae_weight * whole, tail[:0]

    def rank(self, trial: Trial) -> tuple[float, float]:
        """Lower is better: first by how far the constraints are broken, then by the objective."""
        if trial.errors is None:
            return math.inf, math.inf
        objectives, constraints = self._pieces(trial)
        broken = max(trial.ms / self._aims.ms - 1, 0, constraints[:, 0].max(initial=0) - 1e-5)
        return broken, float(objectives[:, 0].max())

    def best(self, starts: Sequence[Trial]) -> Trial:
        """Solve from each start, and return the best of all that was tried, the starts included."""
        self._trials = list(starts)
        for start in starts:
            try:
                self._solve(start.gains if start.errors is not None else self._detuned(start.gains))
            except _GoodEnoughError:
                break
        return min(self._trials, key=self.rank)

    def _detuned(self, gains: Array) -> Array:
        """Return less gain, which mostly cures a loop that is unstable."""
        lower = [self._bounds.clip(gains * [share, share**2, share]) for share in (1 / 2, 1 / 5, 1 / 20)]
        return next((gains for gains in lower if self.trial(gains).errors is not None), gains)

    def _solve(self, start: Array) -> None:
        bounds, tuned, aims = self._bounds, self._tuned, self._aims
        natural = self._stage.paces[:, None] ** np.array([0, -1, 1]) / [1, 1, 10]  # gains that go with kp = 1
        level = (np.abs(start) / natural).max(axis=1, keepdims=True)
        sizes = np.maximum(np.abs(start), 0.3 * np.where(level > 0, level, 1) * natural)
        units, low = (sizes * bounds.signs)[tuned], bounds.low / sizes
        low[bounds.needs_kp, 0] = np.maximum(low[bounds.needs_kp, 0], 1 / _REACH)
        stride = max(1, aims.samples // _MOST_ROWS)

        def evaluate(x: Array) -> Evaluation | None:
            gains = np.zeros_like(start)
            gains[tuned] = np.where(x > 1e-6, x, 0) * units
            trial = self.trial(bounds.clip(gains), gradients=True)
            if trial.errors is None or not np.isfinite(trial.errors).all():
                return None
            self._trials = [min([*self._trials, trial], key=self.rank)]
            if not aims.peak and self.rank(trial) <= (0, aims.enough):
                raise _GoodEnoughError
            objectives, constraints = self._pieces(trial, stride)
            if aims.peak:
                objectives = objectives * aims.tolerance.max() / (self._stage.excursions.max() or aims.tolerance.max())
            else:  # tails span many decades, so the logarithm is minimised
                largest = objectives[:, 0].max() + 1e-300
                objectives = objectives / largest
                objectives[:, 0] += math.log(largest) - 1
            constraints = np.vstack([constraints, *self._ratio_rows(gains, sizes), *self._ms_rows(trial.gains, sizes)])
            by_x = np.append(1, units)
            return Evaluation(Rows.of(objectives * by_x), Rows.of(constraints * by_x))

        evaluations = int(np.clip(_SAMPLES_PER_SOLVE / aims.samples, *_EVALUATIONS))
        high = np.minimum(bounds.high / sizes, _REACH)
        minimise(evaluate, start[tuned] / units, low[tuned], high[tuned], precision=1e-4, iterations=evaluations)

    def _ratio_rows(self, gains: Array, sizes: Array) -> list[Array]:
        """Return the bounds on ti and td, which are linear in the gains."""
        rows = []
        for index, term, end in np.argwhere((self._bounds.ratios > 0) & (self._bounds.ratios < math.inf)):
            slopes = np.zeros_like(gains)
            slopes[index, [0, term + 1]] = -self._bounds.ratios[index, term, end], 1
            slopes *= (1 if end else -1) * self._bounds.signs / sizes[index, term + 1]
            rows.append(np.append((slopes * gains).sum(), slopes[self._tuned]))
        return rows

    def _ms_rows(self, gains: Array, sizes: Array) -> list[Array]:
        """Return the bound on each loop's Ms. Its peak's own shift is of second order, so the frequency is held."""
        loops, rows = self._open_loop(gains), []
        if loops is None or self._aims.ms == math.inf:
            return []
        for index in range(len(gains)):
            frequencies, heights = local_peaks(loops, "ms", index)
            omega = frequencies[[np.argmax(heights)]]
            plant, row = loops.plant(omega), [math.log(heights.max())]
            for place in map(tuple, np.argwhere(self._tuned)):
                nudge = np.zeros_like(gains)
                nudge[place] = 1e-6 * (sizes * self._bounds.signs)[place]
                nudged = magnitude(loops.retuned(as_pids(gains + nudge)), "ms", index, omega, plant)[0]
                row.append((math.log(nudged) - row[0]) / nudge[place])
            row[0] -= math.log(self._aims.ms) - _MS_SLACK
            rows.append(np.array(row))
        return rows
