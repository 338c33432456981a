"""The settings with the least integral error for a move, a load, or several of them."""

import contextlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from optune.analysis.cases import asked_cases
from optune.analysis.rig import Case, Rig
from optune.analysis.verification import Verification
from optune.analysis.verify import Brief, judge, settled_horizon
from optune.core.errors import NoSolutionError, OptuneWarning
from optune.core.study import Study
from optune.nlp import posedness
from optune.nlp.free_input import ideal_cost
from optune.nlp.optimise import Optimum, optimise, pose
from optune.nlp.robust_default import with_default_ms
from optune.nlp.seeds import Candidate
from optune.nlp.simultaneous import solve_simultaneously


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Tuning(Verification):
    """Optimal settings with their verification. `study` holds the bound on Ms that was really used."""

    brief: Brief
    """The cases, and the weights that make their costs one."""
    solver: str
    """The solvers that ran."""
    iterations: int
    active_bounds: tuple[str, ...] = ()
    """The bounds on settings that the optimum stands on."""
    ideal_cost: float | None = None
    """The cost of the same transition with a free input, which no controller can beat."""

    @classmethod
    def of(cls, optimum: Optimum) -> "Tuning":
        """Return an optimum as a result, with the study's current settings judged over the same horizon."""
        problem, result = optimum.problem, optimum.verification
        rig = problem.rig
        if rig.study.current is not None:
            setups = problem.setups_at(result.decisions)
            horizon = rig.study.horizon or settled_horizon(rig, setups, [rig.study.current], problem.horizon)
            longer = judge(rig, problem.brief, result.pids, horizon, result.decisions)
            result = (
                longer if longer.verified else judge(rig, problem.brief, result.pids, result.horizon, result.decisions)
            )
        return cls(
            **replace(result, cautions=(*result.cautions, *posedness.cautions(optimum))).as_arguments(),
            brief=problem.brief,
            solver=optimum.solver,
            iterations=optimum.iterations,
            active_bounds=posedness.active_bounds(optimum),
        )

    def to_dict(self) -> dict[str, Any]:
        own = {"solver": self.solver, "iterations": self.iterations, "active_bounds": list(self.active_bounds)}
        return super().to_dict() | own | ({} if self.ideal_cost is None else {"ideal_cost": self.ideal_cost})

    def _cost_lines(self) -> list[str]:
        lines = super()._cost_lines()
        if self.ideal_cost is not None:
            lines.append(
                f"With a free input, as an ideal MPC has, the cost would be {self.ideal_cost:.5g}: "
                f"{100 * (1 - self.ideal_cost / self.cost):.0f} % less."
            )
        bounds = f"; at the bounds {', '.join(self.active_bounds)}" if self.active_bounds else ""
        return [*lines, f"Solved by {self.solver} in {self.iterations} iterations{bounds}."]


def tune(
    study: Study,
    *,
    start: float | None = None,
    target: float | None = None,
    ideal: bool = False,
    progress: bool = True,
) -> Tuning:
    """Return the verified settings with the least cost, or raise an error that says why there are none.

    With neither a move nor a load, a set-point step is balanced against an input load. `ideal` also finds what a free
    input could reach.

    >>> from optune import load_study
    >>> round(tune(load_study("two_tanks"), start=1.3, target=2.9).cost)
    1378
    """
    moves, loads = asked_cases(Rig(study), start, target)
    solve = partial(_solve, moves=moves, loads=loads, progress=progress)
    everything = Brief.of(study, (1.0, [*moves, *loads]))
    (optimum, notes), relaxed = with_default_ms(study, everything, solve, progress=progress)
    cautions = [relaxed] if relaxed else []
    if free := posedness.free_gains(optimum):
        restrained, bound = posedness.restrained(optimum, free)
        with contextlib.suppress(NoSolutionError):  # the unrestrained result then carries its own warning
            optimum, notes = solve(restrained)
            cautions.append(posedness.unbounded_gain(restrained, f"these settings hold to {bound}, a mere guess"))
    if study.solver.simultaneous:
        optimum = solve_simultaneously(optimum)
    result = Tuning.of(optimum)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", OptuneWarning)
        least = ideal_cost(optimum) if ideal else None
    cautions += dict.fromkeys(str(warning.message) for warning in caught if warning.category is OptuneWarning)
    return replace(
        result,
        notes=(*notes, *result.notes),
        cautions=(*cautions, *result.cautions),
        ideal_cost=least,
    )


def _solve(
    study: Study, *, moves: Sequence[Case], loads: Sequence[Case], progress: bool
) -> tuple[Optimum, tuple[str, ...]]:
    """Return the optimum and notes on it. Moves and loads, if both are given, count relative to their own optima."""
    rig = Rig(study)
    if not loads:
        return optimise(pose(rig, Brief.of(study, (1.0, moves))), progress=progress), ()
    share, horizon = 0.5 if study.load_weight is None else study.load_weight, 0.0
    guesses: list[Candidate] = []

    def least(*groups: tuple[float, Sequence[Case]]) -> Optimum:
        nonlocal horizon
        optimum = optimise(pose(rig, Brief.of(study, *groups), horizon), guesses, progress=progress)
        if not all(loop.has_integral for loop in study.loops):  # an offset's cost grows with the horizon
            horizon = optimum.problem.horizon
        guesses.append((optimum.verification.pids, optimum.verification.decisions))
        return optimum

    def alone(own: Sequence[Case], other: Sequence[Case]) -> float:
        # An optimum that breaks a limit in the other case is no yardstick: it can be better by any factor.
        return least((1.0, own), *([(0.0, other)] if study.limits else [])).verification.cost or 1.0

    for _ in range(2):
        for_loads, for_moves = alone(loads, moves), alone(moves, loads)
        optimum = least(((1 - share) / for_moves, moves), (share / for_loads, loads))
        if optimum.verification.cost > 0.999:  # else a yardstick was only a local optimum, and is sought again
            break
    note = (
        f"The cost weighs the set-point move by {1 - share:g} and the load by {share:g}, each relative to the least "
        f"{study.criterion} that it could have alone ({for_moves:.5g} and {for_loads:.5g})."
    )
    return optimum, (note,)
