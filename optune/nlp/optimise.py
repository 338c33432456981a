"""From a problem to verified settings: search, solve, simulate independently, refine, and solve again."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from optune.analysis import cases
from optune.analysis.limits import LimitCheck
from optune.analysis.margins import PEAKS
from optune.analysis.rig import Rig
from optune.analysis.verification import Verification
from optune.analysis.verify import Brief, judge
from optune.core.errors import InfeasibleError, InputError, NoSolutionError
from optune.core.settings import PID, round_digits
from optune.model.buffered import Array
from optune.nlp import sqp
from optune.nlp.finish import finish
from optune.nlp.ipopt import backend_name
from optune.nlp.problem import Problem, Trial
from optune.nlp.search import Found, screen, search
from optune.nlp.seeds import Candidate, Seeder
from optune.nlp.space import Space

_REFINEMENTS = 5
_MANY_SAMPLES = 300


@dataclass(frozen=True, kw_only=True, eq=False)
class Optimum:
    """Verified settings, with what a neighbouring problem needs to start from them."""

    verification: Verification
    problem: Problem
    space: Space
    x: Array
    hessian: Array
    iterations: int
    solver: str
    """What produced the settings."""


def pose(rig: Rig, brief: Brief, least_horizon: float = 0.0) -> Problem:
    """Return the problem of a brief, over the study's horizon or a first guess at one. Hopeless ones are refused."""
    study = rig.study
    setups = [rig.prepare(case, cases.first_decisions(rig)) for case in brief.cases]
    for setup in setups if not study.decisions else ():
        rig.require_room(setup)
    for loop in study.loops:
        if study.noise < math.inf and loop.has_derivative and loop.has_ideal_derivative and not loop.pv_filter:
            raise InputError(
                "An unfiltered derivative has an infinite noise gain, so [robustness] noise cannot hold. "
                "Give derivative_n a finite value, or use a PI."
            )
    horizon = study.horizon or max(least_horizon, cases.first_horizon(rig, setups))
    return Problem(rig=rig, brief=brief, horizon=horizon, settle=study.horizon is not None)


def explore(problem: Problem, guesses: Sequence[Candidate] = (), *, progress: bool = True) -> tuple[Problem, Found]:
    """Search from many starts. Where the study gives no horizon, return the problem with one that suits the result."""
    if (quick := _unsampled(problem)) is not None:
        return _explore_sampled(problem, *explore(quick, (), progress=progress))
    study, seeder = problem.rig.study, Seeder(problem)
    known = [*guesses, *([(study.current, cases.first_decisions(problem.rig))] if study.current else [])]
    candidates = seeder.candidates
    if known:
        space = seeder.space(candidates[0][0])
        candidates = [*(space.decode(space.encode(*candidate)) for candidate in known), *candidates]
    ranked = screen(problem, candidates)
    if ranked and (longer := _stretched(problem, *ranked[0])) is not None:
        problem, ranked = longer, screen(longer, ranked[:30])
    found = search(problem, seeder, ranked, progress=progress)
    for _ in range(_REFINEMENTS):
        best = found.space.decode(found.solution.x)
        if not found.solution.feasible or (longer := _stretched(problem, *best)) is None:
            break
        problem, spent = longer, found.iterations
        found = search(problem, seeder, screen(problem, [best, *ranked[:30]]), progress=progress)
        found = replace(found, iterations=found.iterations + spent)
    return problem, found


def _stretched(problem: Problem, pids: Sequence[PID], decisions: Mapping[str, float]) -> Problem | None:
    """Return the problem with a horizon in which these settings settle, if it is free to change and too short."""
    if problem.settle:
        return None
    trial, needed = Trial(problem, pids, decisions), 0.0
    for setup in trial.setups:
        run = problem.rig.run(setup, pids, problem.horizon, tolerance=1e-5, budget=20_000)
        errors = np.abs(run.response.nodes[:, : len(pids), 0]).max(axis=2)
        late = errors[run.response.edges[1:] >= problem.horizon].max(axis=0, initial=0)
        # Where integral action only costs, ti outruns any horizon, and its faint tail must not draw the horizon after it.
        fading = any(pid.ki and pid.ti > 3 * problem.horizon for pid in pids)
        if not (fading and (late < 0.01 * errors.max(axis=0, initial=0)).all()):
            needed = max(needed, cases.settling_horizon(problem.rig, run))
    return replace(problem, horizon=cases.round_up(1.3 * needed)) if needed > problem.horizon else None


def _unsampled(problem: Problem) -> Problem | None:
    """Return a stand-in with continuous controllers, where sampling would make the search slow.

    A hold acts like half a sample of dead time. The result is then solved again with the true, sampled law.
    """
    study = problem.rig.study
    if problem.horizon / min(loop.sample_time or math.inf for loop in study.loops) < _MANY_SAMPLES:
        return None
    loops = [
        loop.replace(
            sample_time=None,
            anti_windup="tracking",
            delay=loop.delay + loop.sample_time / 2,
            derivative_filter=loop.derivative_filter
            or (loop.sample_time / 2 if loop.derivative_n == math.inf else None),
            current=None,
        )
        if loop.sample_time
        else loop
        for loop in study.loops
    ]
    return replace(problem, rig=Rig(study.replace(loops=loops)))


def _explore_sampled(problem: Problem, stand_in: Problem, found: Found) -> tuple[Problem, Found]:
    space, x = Space(problem.rig.study, found.space.axes), found.solution.x
    if not problem.settle:  # every sample costs time, so the horizon is no longer than the result needs
        pids, decisions = found.space.decode(x)
        runs = [stand_in.rig.run(setup, pids, stand_in.horizon) for setup in stand_in.setups_at(decisions)]
        needed = max(cases.settling_horizon(stand_in.rig, run) for run in runs)
        problem = replace(problem, horizon=min(stand_in.horizon, cases.round_up(2 * needed or stand_in.horizon)))
    detune = np.array([axis.name == "kc" and axis.loop is not None for axis in space.axes], dtype=float)
    for step in (0, 0.3, 1, 2):
        evaluate = partial(problem.evaluate, space)
        if solution := sqp.minimise(
            evaluate, x - step * detune, space.lower, space.upper, hessian=found.solution.hessian
        ):
            return problem, Found(space, solution, found.iterations + solution.iterations)
    raise NoSolutionError("No stable settings were found at this sample_time. Sample faster, or bound Ms.")


def optimise(problem: Problem, guesses: Sequence[Candidate] = (), *, progress: bool = True) -> Optimum:
    """Return the best verified settings that can be found, or raise an error that says why there are none."""
    problem, found = explore(problem, guesses, progress=progress)
    space, solution, iterations = found.space, found.solution, found.iterations
    evaluate, solver = partial(problem.evaluate, space), "SQP"
    # A fresh Hessian frees a descent that a kink has stalled.
    again = sqp.minimise(evaluate, solution.x, space.lower, space.upper) or solution
    solution, iterations = min(again, solution, key=lambda one: one.rank), iterations + again.iterations
    if not solution.feasible:
        raise _infeasible(problem, space, solution.x)
    backend = backend_name(problem.rig.study.solver.backend)
    if (space.upper > space.lower).any() and (
        finished := finish(evaluate, solution, space.lower, space.upper, backend)
    ):
        iterations += finished.iterations
        if finished.evaluation.violation <= sqp.FEASIBLE and finished.rank[1] <= solution.rank[1] + 1e-4:
            solution, solver = finished, f"Ipopt ({backend})"
    return _verified(problem, space, solution._replace(iterations=iterations), solver)


def continue_from(problem: Problem, guess: Candidate, like: Optimum) -> Optimum | None:
    """Return the verified optimum near a good guess, using the scales and the Hessian of a similar problem's optimum.

    This is many times faster than `optimise`, but local. None means that it failed, and `optimise` is needed.
    """
    space = like.space if like.space.study is problem.rig.study else Space(problem.rig.study, like.space.axes)
    solution = sqp.minimise(
        partial(problem.evaluate, space),
        space.encode(*guess),
        space.lower,
        space.upper,
        hessian=like.hessian,
        iterations=50,
    )
    if solution is None or not (solution.feasible and solution.converged):
        return None
    try:
        return _verified(problem, space, solution, "SQP")
    except NoSolutionError:
        return None


def _judged(problem: Problem, space: Space, x: Array) -> Verification:
    pids, decisions = space.decode(space.snapped(x))
    pids = tuple(pid.rounded() for pid in pids)
    decisions = {name: round_digits(value) for name, value in decisions.items()}
    return judge(problem.rig, problem.brief, pids, problem.horizon, decisions, with_current=False)


def _verified(problem: Problem, space: Space, solution: sqp.Solution, solver: str) -> Optimum:
    """Verify the rounded settings. While that fails, refine the mesh, add the cases that failed, and solve again."""
    iterations = solution.iterations
    for attempt in range(_REFINEMENTS):
        verification = _judged(problem, space, solution.x)
        if verification.verified:
            return Optimum(
                verification=verification,
                problem=problem,
                space=space,
                x=solution.x,
                hessian=solution.hessian,
                iterations=iterations,
                solver=solver,
            )
        failed = sorted((check for check in verification.cases if check.faults), key=lambda check: -len(check.faults))
        backoff = dict(problem.backoff)
        for limit in (limit for limit in verification.limits if attempt and not limit.holds):
            backoff[limit.name, limit.kind] = backoff.get((limit.name, limit.kind), 0) + min(-limit.share, 1e-3)
        problem = replace(
            problem,
            brief=problem.brief.adding([check.case for check in failed[:3]]),
            tolerance=max(problem.tolerance / 30, 1e-8),
            settle=True,
            backoff=backoff,
        )
        refined = sqp.minimise(partial(problem.evaluate, space), solution.x, space.lower, space.upper)
        if refined is None:
            break
        if not refined.feasible:
            raise _infeasible(problem, space, refined.x)
        solution, iterations, solver = refined, iterations + refined.iterations, "SQP"
    raise NoSolutionError(
        f"The best settings found ({'; '.join(map(str, verification.pids))}) did not pass verification. "
        f"{' '.join(verification.faults)} A tighter [robustness] ms, or a longer horizon, usually cures this."
    )


def _needed(limit: LimitCheck) -> str:
    if limit.kind == "settled":
        return f"{limit}: it would be {limit.reached:.3g}, so the horizon is too short"
    of = "its value" if limit.kind in PEAKS else "its span"
    return f"{limit}: it would have to move to {limit.reached:.5g} ({-100 * limit.share:.2g} % of {of})"


def _infeasible(problem: Problem, space: Space, x: Array) -> InfeasibleError:
    """Name the limits in conflict, from the settings that break the worst of them least."""
    nearest = _judged(problem, space, x)
    limits = [limit for limit in nearest.limits if problem.settle or limit.kind != "settled"]
    broken = [limit for limit in limits if limit.share < 0] or sorted(limits, key=lambda limit: limit.share)[:1]
    bounds = [
        f"{space.label(axis)} is at its bound of {axis.bounds[side]:g}"
        for axis, side in space.on_bounds(x)
        if axis.given[side] and axis.bounds[side]
    ]
    lines = [
        "The problem is infeasible: no settings were found that keep every limit. "
        + ("These are in conflict:" if len(broken) > 1 else "This one cannot be kept:"),
        *(f"  {_needed(limit)}" for limit in broken),
        f"The nearest settings are {'; '.join(map(str, nearest.pids))}{''.join(f', and {text}' for text in bounds)}.",
        "Widen the limits by that much, make the move smaller, or soften the step with p_weight or setpoint_rate.",
    ]
    return InfeasibleError("\n".join(lines))
