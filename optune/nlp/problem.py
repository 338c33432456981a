"""The condensed problem: the collocation equations are solved element by element, and only the settings remain."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from optune.analysis import radau
from optune.analysis.check import linearisation_points, robustness_bounds
from optune.analysis.frequency import OpenLoop
from optune.analysis.limits import Bound, Excesses
from optune.analysis.margins import local_peaks, magnitude
from optune.analysis.point import Point
from optune.analysis.rig import Rig, Run, Setup
from optune.analysis.verify import Brief
from optune.core.errors import SteadyStateError
from optune.core.settings import PID
from optune.model.buffered import Array
from optune.nlp.space import Space
from optune.nlp.sqp import Evaluation, Rows

NUDGE = 1e-7
"""The step in x for gradients of frequency responses, which are exact to rounding and so safe to difference."""

_WINDOWS = 64  # of time or of frequency; each gives one constraint, so that rival peaks are seen apart
_TAIL_STARTS = 2.0 ** -np.arange(0.5, 14, 0.5)  # as shares of the horizon
_INSIDE = 4e-6  # optima aim this far inside their limits, which leaves room for rounding the settings
_FAR = -2.0  # spans from a bound: what lies further off gives no constraint
_NOISE = 3e-5  # a value that the settings cannot move, such as a tail that ends on its limit, may be this far out


class Unusable(Exception):
    """The settings leave the loop unstable, or its response cannot be computed."""


def log_cost(trial: "Trial") -> Rows:
    """The usual objective: a row for each choice of worst cases, and for its kinks. A logarithm has no units."""
    brief = trial.problem.brief
    choices = [
        [[(weight, index)] for index in indices] if brief.worst else [[(weight / len(indices), i) for i in indices]]
        for weight, indices in brief.groups
    ]
    parts = []
    for choice in itertools.product(*choices):
        terms = [(weight, trial.cost_and_kinks(index)) for group in choice for weight, index in group]
        total = np.sum([weight * cost for weight, (cost, _) in terms], axis=0) + 1e-300
        kinks = np.vstack([0 * total, *(weight * kinks for weight, (_, kinks) in terms)]) / total[0]
        kept = (kinks[:, 0] > -0.05) & (np.abs(kinks[:, 1:]).sum(axis=1) > 1e-2)
        kept[0] = True
        rows = total / total[0] + kinks[kept]
        parts.append(Rows(np.flatnonzero(kept), np.log(total[0] * rows[:, 0]), rows[:, 1:] / rows[:, :1]))
    return Rows.join(parts)


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """The best settings for the cases of a brief, within the limits and robustness bounds of the rig's study."""

    rig: Rig
    brief: Brief
    horizon: float
    settle: bool = True
    """Whether the loop must have settled by the horizon; not where the horizon will be stretched to suit."""
    backoff: Mapping[tuple[str, str], float] = field(default_factory=dict)
    """Margins to keep, as shares of span, by a bound's name and kind."""
    tolerance: float = 1e-5
    """The error allowed in each element, from which the mesh follows."""
    objective: Callable[["Trial"], Rows] = log_cost
    """The largest of these rows is minimised."""
    further: Callable[["Trial"], Rows] | None = None
    """Constraints besides the study's."""
    both_ends: bool = False
    """Whether the loop is linearised at the start's steady state too, as it always is under a robustness bound."""
    near_stable: bool = False
    """The settings tried are near stable ones, and will be verified, so stability is not counted for each."""

    @cached_property
    def setups(self) -> list[Setup]:
        """The cases' steady states, where no model parameter is tuned."""
        return [self.rig.prepare(case) for case in self.brief.cases]

    def setups_at(self, decisions: Mapping[str, float]) -> list[Setup]:
        return [self.rig.prepare(case, decisions) for case in self.brief.cases] if decisions else self.setups

    def varied(self, **changes: Any) -> "Problem":
        """Return the problem with other options for the same cases, whose steady states need not be found again."""
        other = replace(self, **changes)
        if "setups" in vars(self):
            vars(other)["setups"] = self.setups
        return other

    def evaluate(self, space: Space, x: Array) -> Evaluation | None:
        return Trial(self, *space.decode(x), (space, x)).evaluation()


class Trial:
    """What some settings do in a problem, worked out as it is asked for.

    A quantity is an array of its value and then its gradient by x. Without a `place` in a space, it has no gradient.
    """

    def __init__(
        self,
        problem: Problem,
        pids: Sequence[PID],
        decisions: Mapping[str, float],
        place: tuple[Space, Array] | None = None,
    ) -> None:
        self.problem, self.pids, self.decisions, self._place = problem, tuple(pids), decisions, place
        self.chain = np.zeros((0, 0)) if place is None else place[0].chain(place[1])
        """Takes the simulator's sensitivities to gradients by x."""
        self._runs: dict[int, Run] = {}
        self._costs: dict[int, tuple[Array, Array]] = {}

    def evaluation(self) -> Evaluation | None:
        """Return the objectives and constraints, or None where the settings are unusable."""
        try:
            if not (self.problem.near_stable or self.is_stable):
                return None
            found = Evaluation(self.problem.objective(self), self.constraints())
        except (Unusable, SteadyStateError):
            return None
        return found if all(np.isfinite(rows.values.sum() + rows.gradients.sum()) for rows in found) else None

    @cached_property
    def setups(self) -> list[Setup]:
        return self.problem.setups_at(self.decisions)

    @cached_property
    def open_loops(self) -> dict[tuple[int, str], OpenLoop]:
        """The linearised loops, by case and by "start" or "target". Each distinct steady state stands once."""
        study, seen, open_loops = self.problem.rig.study, set(), {}
        both_ends = self.problem.both_ends or robustness_bounds(study)
        for index, setup in enumerate(self.setups):
            for where, point in linearisation_points(setup).items():
                if (where == "target" or both_ends) and (key := self._identity(point)) not in seen:
                    seen.add(key)
                    open_loops[index, where] = OpenLoop(point, study.loops, self.pids)
        return open_loops

    def _identity(self, point: Point) -> bytes:
        """Steady states with the same linear model, as all of a linear plant's are, count as one."""
        study = self.problem.rig.study
        if "identity" not in point.cache:
            matrices = point.state_space(study.driven_inputs, [loop.sensed for loop in study.loops])
            point.cache["identity"] = b"".join(matrix.tobytes() for matrix in matrices)
        identity: bytes = point.cache["identity"]
        return identity

    @cached_property
    def is_stable(self) -> bool:
        return all(open_loop.is_stable for open_loop in self.open_loops.values())

    def run(self, case: int) -> Run:
        if case not in self._runs:
            problem, wrt = self.problem, () if self._place is None else self._place[0].wrt
            self._runs[case] = problem.rig.run(
                self.setups[case],
                self.pids,
                problem.horizon,
                wrt=wrt,
                tolerance=problem.tolerance,
                patience=256,
                budget=int(400 * problem.tolerance**-0.25),
            )
        if self._runs[case].failure is not None:
            raise Unusable
        return self._runs[case]

    def by_x(self, quantity: Array) -> Array:
        """Turn the simulator's sensitivities, along the last axis after the value, into gradients by x."""
        return np.concatenate([quantity[..., :1], quantity[..., 1:] @ self.chain], axis=-1)

    def cost(self, case: int) -> Array:
        return self.cost_and_kinks(case)[0]

    def cost_and_kinks(self, case: int) -> tuple[Array, Array]:
        """Return a case's cost, and by how much it would differ if an error kept one sign from some time on.

        Optima of IAE tend to cancel a slow tail, and so lie on a kink. These differences are never positive, so they
        leave the largest objective as it is, but they let the optimiser see the far side of that kink.
        """
        if case not in self._costs:
            study, response = self.problem.rig.study, self.run(case).response.until(self.problem.horizon)
            place = np.interp(self.problem.horizon * _TAIL_STARTS, response.edges, np.arange(len(response.edges)))
            in_tail = np.clip(np.arange(1, len(response.edges)) - place[:, None], 0, 1)
            cost, kinks = np.zeros(1 + len(self.chain)), [np.zeros((0, 1 + len(self.chain)))]
            for loop in filter(lambda loop: loop.weight, study.loops):
                sizes = loop.weight * response.integrals(loop.error_name, study.criterion)
                cost += sizes.sum(axis=0)
                if self._place is not None and study.criterion.endswith("AE"):
                    signed = loop.weight * response.signed_integrals(loop.error_name, study.criterion)
                    kinks += [in_tail @ (signed - sizes), in_tail @ (-signed - sizes)]
            self._costs[case] = self.by_x(cost), self.by_x(np.vstack(kinks))
        return self._costs[case]

    def excesses(self, case: int) -> Excesses:
        horizon = self.problem.horizon if self.problem.settle else None
        return Excesses(self.problem.rig, self.setups[case], self.run(case).response, self.pids, horizon)

    def constraints(self) -> Rows:
        problem = self.problem
        simulated = range(len(self.setups)) if problem.settle or problem.rig.study.limits else ()
        further = Rows.of(np.zeros((0, 1 + len(self.chain)))) if problem.further is None else problem.further(self)
        return Rows.join([*map(self._path_rows, simulated), *self.robustness(), further])

    def robustness(self) -> list[Rows]:
        """Return the excess over each robustness bound, for each loop at each steady state."""
        problem, parts = self.problem, []
        for kind, bound in robustness_bounds(problem.rig.study).items():
            for key, (index, loop) in itertools.product(self.open_loops, enumerate(problem.rig.study.loops)):
                rows, margin = self.log_peaks(key, kind, index), problem.backoff.get((loop.label, kind), 0.0)
                parts.append(rows._replace(values=rows.values - math.log(bound) + _INSIDE + margin))
        return parts

    def _path_rows(self, case: int) -> Rows:
        """Return the highest excess over each bound in each of some windows of time, which widen geometrically."""
        excesses, response = self.excesses(case), self.run(case).response
        values, positions = excesses.peaks
        floors = [math.inf if self.is_clipped(bound) else _FAR for bound in excesses.bounds]
        steps, bounds = (values > floors).nonzero()
        values, positions = values[steps, bounds], positions[steps, bounds]
        times = response.edges[steps] + positions * response.lengths[steps]
        windows = 1.5 * np.log2(times / self.problem.horizon + 1e-30) + 44
        ids = np.minimum(np.maximum(windows, 0), _WINDOWS - 1).astype(int) + _WINDOWS * bounds
        order = np.lexsort((values, ids))
        ids, is_highest = ids[order], np.ones(len(order), dtype=bool)
        is_highest[:-1] = ids[1:] != ids[:-1]
        highest = order[is_highest]
        steps, bounds, weights = steps[highest], bounds[highest], radau.weights_at(positions[highest])
        gradients = (excesses.nodes[steps, bounds, 1:] @ weights[:, :, None])[:, :, 0] @ self.chain
        numb = 3e-3 / (3e-3 + np.abs(gradients).sum(axis=1))
        shift = _INSIDE - (_INSIDE + _NOISE) * numb
        if self.problem.backoff:
            shift += self.backoff(excesses)[bounds]
        return Rows(ids[is_highest], values[highest] + shift, gradients)

    def is_clipped(self, bound: Bound) -> bool:
        """Say whether an actuator's own saturation keeps a bound, whatever the settings."""
        saturation = next((loop.saturation for loop in self.problem.rig.study.loops if loop.input == bound.name), None)
        if saturation is None:
            return False
        return (bound.kind == "low" and saturation[0] >= bound.bound) or (
            bound.kind == "high" and saturation[1] <= bound.bound
        )

    def backoff(self, excesses: Excesses) -> Array:
        """Return the margins asked for, but no more than half of what the start and the end of the response leave."""
        wanted = np.array([self.problem.backoff.get((bound.name, bound.kind), 0.0) for bound in excesses.bounds])
        first, last = excesses.nodes[0, :, :, 0], excesses.nodes[-1, :, 0, 3]
        fixed_start = np.where(first[:, 1:].any(axis=1), -np.inf, first[:, 0])
        settled = np.array([bound.kind == "settled" for bound in excesses.bounds], dtype=bool)
        return np.minimum(wanted, np.maximum(-np.maximum(fixed_start, np.where(settled, -0.02, last)) / 2, 0))

    def log_peaks(self, key: tuple[int, str], kind: str, index: int) -> Rows:
        """Return the logarithms of the peaks of |S|, |T| or |C*S| of one loop, at one of `open_loops`."""
        open_loop = self.open_loops[key]
        omega, heights = local_peaks(open_loop, kind, index, refinements=1 if self._place is None else 2)
        windows = np.clip(4 * np.log10(omega * self.problem.horizon) + 12, 0, _WINDOWS - 1).astype(int)
        order = np.argsort(-heights)
        ids, first = np.unique(windows[order], return_index=True)
        omega, heights = omega[order[first]], heights[order[first]]
        plant = open_loop.plant(omega)
        nudged = [
            magnitude(other, kind, index, omega, plant if other.plant is open_loop.plant else None)
            for other in self.nudged(key)
        ]
        gradients = np.log(np.reshape(nudged, (len(nudged), len(omega))) / heights).T / NUDGE
        return Rows(ids, np.log(heights), gradients)

    @cached_property
    def _neighbours(self) -> list[tuple[tuple[PID, ...], dict[str, float]]]:
        if self._place is None:
            return []
        space, x = self._place
        return [space.decode(x + step) for step in NUDGE * np.eye(len(x))]

    def nudged(self, key: tuple[int, str]) -> list[OpenLoop]:
        """Return one of `open_loops` with each variable in turn raised by NUDGE."""
        rig, (case, where) = self.problem.rig, key
        others = []
        for pids, decisions in self._neighbours:
            if decisions == self.decisions:
                others.append(self.open_loops[key].retuned(pids))
            else:
                setup = rig.prepare(self.problem.brief.cases[case], decisions)
                others.append(OpenLoop(setup.end if where == "target" else setup.start, rig.study.loops, pids))
        return others
