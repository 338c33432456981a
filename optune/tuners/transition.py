"""The settings with the least integral error for a move, a load, or several of them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from importlib import import_module
from typing import Any

from optune.analysis.cases import asked_cases
from optune.analysis.rig import Case, Rig
from optune.analysis.verification import Verification
from optune.analysis.verify import Brief, judge, settled_horizon
from optune.core.study import Study
from optune.nlp import posedness
from optune.nlp.optimise import Optimum, optimise, pose
from optune.nlp.robust_default import with_default_ms


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Tuning(Verification):
    """Optimal settings with their verification. `study` holds the bound on Ms that was really used."""

    solver: str
    """What produced the settings."""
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
            **{field.name: getattr(result, field.name) for field in fields(Verification)}
            | {"cautions": (*result.cautions, *posedness.cautions(optimum))},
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
    everything = Brief.of(study, (1.0, [*moves, *loads]))

    def solve(bounded: Study) -> tuple[Optimum, tuple[str, ...]]:
        rig = Rig(bounded)
        if loads:
            return _balanced(rig, moves, loads, progress)
        return optimise(pose(rig, everything), progress=progress), ()

    (optimum, notes), relaxed = with_default_ms(study, everything, solve, progress=progress)
    if study.solver.simultaneous:
        optimum = import_module("optune.nlp.simultaneous").solve_simultaneously(optimum)
    result = Tuning.of(optimum)
    return replace(
        result,
        notes=(*notes, *result.notes),
        cautions=(*filter(None, [relaxed]), *result.cautions),
        ideal_cost=import_module("optune.nlp.free_input").ideal_cost(optimum) if ideal else None,
    )


def _balanced(
    rig: Rig, moves: Sequence[Case], loads: Sequence[Case], progress: bool
) -> tuple[Optimum, tuple[str, ...]]:
    """Minimise the weighted costs of moves and of loads, each relative to the least that it could have alone."""
    study = rig.study
    share = 0.5 if study.load_weight is None else study.load_weight
    for_loads = optimise(pose(rig, Brief.of(study, (1.0, loads))), progress=progress)
    for_moves = optimise(pose(rig, Brief.of(study, (1.0, moves)), for_loads.problem.horizon), progress=progress)
    alone = [for_moves.verification, for_loads.verification]
    brief = Brief.of(study, ((1 - share) / alone[0].cost, moves), (share / (alone[1].cost or 1.0), loads))
    guesses = [(result.pids, result.decisions) for result in alone]
    note = (
        f"The cost weighs the set-point move by {1 - share:g} and the load by {share:g}, each relative to the least "
        f"{study.criterion} that it could have alone ({alone[0].cost:.5g} and {alone[1].cost:.5g})."
    )
    return optimise(pose(rig, brief, for_moves.problem.horizon), guesses, progress=progress), (note,)
