"""The bound on Ms that holds where a study gives none."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from optune.analysis.rig import Rig
from optune.analysis.verify import Brief
from optune.core.errors import InfeasibleError
from optune.core.study import DEFAULT_MS, Study
from optune.nlp.optimise import explore, pose
from optune.nlp.problem import Trial
from optune.nlp.sqp import Rows

T = TypeVar("T")

_ROOM = 1.1  # the least Ms itself is mostly reached with next to no integral action, so some room is left above it
_ANY_MS = 1e3


def _log_ms(trial: Trial) -> Rows:
    return Rows.join(
        [trial.log_peaks(key, "ms", index) for key in trial.open_loops for index in range(len(trial.pids))]
    )


def least_sensible_ms(study: Study, brief: Brief, *, progress: bool = True) -> float | None:
    """Return a round bound a little above the lowest Ms that the other limits allow; None if they allow nothing."""
    problem = replace(pose(Rig(study.replace(ms=_ANY_MS)), brief), objective=_log_ms)
    if not problem.settle:  # with all the time in the world, the lowest Ms belongs to a loop that does nothing
        problem = replace(problem, settle=True, horizon=30 * problem.horizon)
    solution = explore(problem, progress=progress)[1].solution
    return (
        math.ceil(20 * max(_ROOM * math.exp(solution.rank[1]), DEFAULT_MS + 0.01)) / 20 if solution.feasible else None
    )


def with_default_ms(
    study: Study, brief: Brief, solve: Callable[[Study], T], *, progress: bool = True
) -> tuple[T, str | None]:
    """Solve a study with its own bound on Ms, or else with the default, relaxed if need be. Also return a caution."""
    if study.ms is not None:
        return solve(study), None
    try:
        return solve(study.replace(ms=DEFAULT_MS)), None
    except InfeasibleError:
        bound = least_sensible_ms(study, brief, progress=progress)
    # Where no Ms is high enough, the conflict is better explained without one.
    result = solve(study.replace(ms=bound or math.inf))
    return result, (
        f"No settings keep Ms within the default of {DEFAULT_MS:g} here, so the bound was "
        + (f"relaxed to {bound:g}, a little above the lowest that was found." if bound else "dropped.")
    )
