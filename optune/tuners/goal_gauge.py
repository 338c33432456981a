"""The figure behind each goal's name: on the real loop, or by the paper's approximate formulas."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from optune.analysis.margins import PEAKS
from optune.analysis.reduction import LowOrder
from optune.analysis.rig import Case
from optune.core.goals import INTEGRALS, RISING
from optune.core.settings import PID
from optune.model.buffered import Array
from optune.nlp.problem import NUDGE, Trial, Unusable
from optune.nlp.sqp import Rows
from optune.tuners import goal_margins, goal_response
from optune.tuners.goal_weighted_error import weighted_errors


@dataclass(frozen=True, kw_only=True)
class Gauge:
    """Measures the figures of a trial. Each figure is that of the worst case, end of the move and loop."""

    moves: Sequence[Case]
    """The nominal cases for the goals on the response. Those for the `load_` goals are `loads`."""
    loads: Sequence[Case]
    band: float
    decay: float = 0.0
    """The rate at which the weight of `weighted_error` grows."""
    dead_time: float = 0.0
    approximated: LowOrder | None = None
    """The plant of the approximate formulas, where those are wanted."""

    def value(self, name: str, trial: Trial) -> float:
        """Return a figure; inf where it has no bound, as a margin has none without a crossover."""
        try:
            values = np.concatenate([rows.values for rows in self.rows(name, trial, guarded=False)])
        except Unusable:
            return -math.inf if name in RISING else math.inf
        return float(values.min(initial=math.inf) if name in RISING else values.max())

    def rows(self, name: str, trial: Trial, *, guarded: bool = True) -> list[Rows]:
        """Return all the rivals for a figure's worst value, with their gradients."""
        if self.approximated is not None:
            key, model = next(iter(trial.open_loops)), self.approximated
            pids = [trial.pids[0], *(other.pids[0] for other in trial.nudged(key))]
            return [_differenced(np.array([approximate(name, model, pid, self.decay) for pid in pids]))]
        nominal = [replace(case, parameters={}, uncertain=False) for case in trial.problem.brief.cases]
        wanted = self.loads if name.startswith("load_") else self.moves
        cases = [place for place, case in enumerate(nominal) if case in wanted]
        if name in INTEGRALS:
            return [_integral(trial, case, name.removeprefix("load_").upper()) for case in cases]
        on_response: dict[str, Callable[[Trial, int], Rows]] = {
            "overshoot": goal_response.overshoots,
            "travel": goal_response.travel,
            "settling_time": lambda trial, case: goal_response.settling_times(trial, case, self.band, guarded=guarded),
        }
        if name in on_response:
            return [on_response[name](trial, case) for case in cases]
        return [rows for key in trial.open_loops for rows in self._linear(name, trial, key)]

    def _linear(self, name: str, trial: Trial, key: goal_margins.Key) -> Sequence[Rows]:
        loops, lead = range(len(trial.pids)), trial.problem.rig.study.free_loops[0]
        if name in PEAKS:
            logarithms = [trial.log_peaks(key, name, index) for index in loops]
            return [Rows(ids, np.exp(logs), np.exp(logs)[:, None] * slopes) for ids, logs, slopes in logarithms]
        if name.endswith("_margin"):
            margins = goal_margins.phase_margins if name == "phase_margin" else goal_margins.gain_margins
            return [margins(trial, key, index) for index in loops]
        if name.endswith("weighted_error"):
            open_loops = [trial.open_loops[key], *trial.nudged(key)]
            return [_differenced(weighted_errors(open_loops, lead, self.decay, load=name.startswith("load_")))]
        ids, values, gradients = goal_margins.crossover(trial, key, lead)
        factor = self.dead_time if name == "delay_crossover" else 1.0
        return [Rows(ids, factor * values, factor * gradients)]


def _differenced(values: Array) -> Rows:
    """Return one row from a value and its nudged values."""
    if not np.isfinite(values).all():
        raise Unusable
    return Rows(np.arange(1), values[:1], (values[None, 1:] - values[0]) / NUDGE)


def _integral(trial: Trial, case: int, criterion: str) -> Rows:
    if criterion == trial.problem.rig.study.criterion:
        cost, kinks = trial.cost_and_kinks(case)
        rows = np.vstack([cost, cost + kinks])
        kept = np.append(True, (kinks[:, 0] > -0.05 * cost[0]) & (np.abs(kinks[:, 1:]).sum(axis=1) > 1e-2 * cost[0]))
        return Rows(np.flatnonzero(kept), rows[kept, 0], rows[kept, 1:])
    response = trial.run(case).response.until(trial.problem.horizon)
    costs = [
        loop.weight * response.integrals(loop.error_name, criterion).sum(axis=0)
        for loop in trial.problem.rig.study.loops
    ]
    return Rows.of([trial.by_x(np.sum(costs, axis=0))])


def approximate(name: str, model: LowOrder, pid: PID, decay: float) -> float:
    """Return one of the paper's four figures for a PI, by its formulas; not finite where they give none."""
    # With the dead time as the unit of time, the plant is exp(-s)/(s + pole) and the controller gain*(1 + zero/s).
    lag = 1.0 if model.integrating else model.lags[0]
    pole = 0.0 if model.integrating else model.delay / lag
    gain, zero = model.gain * pid.kc * model.delay / lag, model.delay / pid.ti
    if name == "weighted_error":
        return model.delay * _pade_weighted_error(gain, zero, pole, decay * model.delay)
    # The paper takes atan(x) as pi/2 - 1/x for an integrator, and as pi/2 - pi/(4*x) for a lag.
    lead = -zero if model.integrating else math.pi / 4 * (pole - zero)
    if name == "phase_margin":
        return math.degrees(math.pi / 2 - gain + lead / gain)
    if name == "gain_margin":
        square = math.pi**2 + 16 * lead
        return (math.pi + math.sqrt(square)) / (4 * gain) if square >= 0 else math.nan
    return gain


def _pade_weighted_error(gain: float, zero: float, pole: float, decay: float) -> float:
    """Return the weighted error with the delay as its (2,2) Padé approximant, from a Lyapunov equation."""
    numerator = np.polymul([1, pole], [1, 6, 12])
    denominator = np.polyadd(np.append(numerator, 0), gain * np.polymul([1, zero], [1, -6, 12]))
    matrix = linalg.companion(denominator) + decay * np.eye(len(numerator))
    if np.linalg.eigvals(matrix).real.max() >= 0:
        return math.inf
    source = np.diag(np.arange(len(numerator)) == 0).astype(float)
    return float(numerator @ linalg.solve_continuous_lyapunov(matrix, -source) @ numerator)
