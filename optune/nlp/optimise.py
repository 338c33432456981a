"""From a problem to verified settings: search, solve, simulate independently, refine, and solve again."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from optune.analysis import cases
from optune.analysis.rig import Rig
from optune.analysis.verification import Verification
from optune.analysis.verify import Brief
from optune.core.errors import InputError, NoSolutionError
from optune.core.settings import PID
from optune.model.buffered import Array
from optune.nlp import sqp
from optune.nlp.finish import finish
from optune.nlp.infeasibility import infeasible
from optune.nlp.ipopt import backend_name
from optune.nlp.problem import Problem
from optune.nlp.search import ROUGH, Found, descend, judged, screen, search
from optune.nlp.seeds import Candidate, Seeder
from optune.nlp.space import Space

_REFINEMENTS = 5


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
    """The solvers that ran."""


class Neighbour(Protocol):
    """What `continue_from` needs of a similar problem's optimum."""

    @property
    def space(self) -> Space: ...

    @property
    def hessian(self) -> Array | None: ...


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
        with contextlib.suppress(NoSolutionError):  # with coarse samples the stand-in may mislead
            return _explore_sampled(problem, *explore(quick, guesses, progress=progress))
    shortest = problem.horizon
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
    if problem.horizon > shortest and found.solution.feasible:  # a slow start may have stretched it needlessly
        needed = _settling_time(problem, *found.space.decode(found.solution.x))
        problem = replace(problem, horizon=min(problem.horizon, cases.round_up(max(shortest, 1.5 * needed))))
    return problem, found


def _settling_time(problem: Problem, pids: Sequence[PID], decisions: Mapping[str, float]) -> float:
    """Return the horizon that these settings need."""
    needed = 0.0
    for setup in problem.setups_at(decisions):
        run = problem.rig.run(setup, pids, problem.horizon, tolerance=1e-5, budget=20_000)
        errors = np.abs(run.response.nodes[:, : len(pids), 0]).max(axis=2)
        late = errors[run.response.edges[1:] >= problem.horizon].max(axis=0, initial=0)
        # Where integral action only costs, ti outruns any horizon, and its faint tail must not draw the horizon on.
        fading = any(pid.ki and pid.ti > 3 * problem.horizon for pid in pids)
        if not run.at_rest or (fading and (late < 0.01 * errors.max(axis=0, initial=0)).all()):
            needed = max(needed, problem.horizon)
        else:
            needed = max(needed, cases.settling_horizon(problem.rig, run))
    return needed


def _stretched(problem: Problem, pids: Sequence[PID], decisions: Mapping[str, float]) -> Problem | None:
    """Return the problem with a horizon in which these settings settle, if it is free to change and too short."""
    if problem.settle or (needed := _settling_time(problem, pids, decisions)) <= problem.horizon:
        return None
    return replace(problem, horizon=cases.round_up(1.3 * needed))


def _unsampled(problem: Problem) -> Problem | None:
    """Return a stand-in with continuous controllers for sampled ones, whose every sample slows the search.

    A hold acts like half a sample of dead time. The result is then solved again with the true, sampled law.
    """
    study = problem.rig.study
    if not any(loop.sample_time for loop in study.loops):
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
        needed = _settling_time(stand_in, *found.space.decode(x))
        problem = replace(problem, horizon=min(stand_in.horizon, cases.round_up(2 * needed or stand_in.horizon)))
    detune = np.array([axis.name == "kc" and axis.loop is not None for axis in space.axes], dtype=float)
    for step in (0, 0.3, 1, 2):
        if solution := descend(problem, space, x - step * detune, hessian=found.solution.hessian):
            return problem, Found(space, solution, found.iterations + solution.iterations)
    raise NoSolutionError("No stable settings were found at this sample_time. Sample faster, or bound Ms.")


def optimise(problem: Problem, guesses: Sequence[Candidate] = (), *, progress: bool = True) -> Optimum:
    """Return the best verified settings that can be found, or raise an error that says why there are none."""
    problem, found = explore(problem, guesses, progress=progress)
    space, solution, iterations = found.space, found.solution, found.iterations
    # A fresh Hessian frees a descent that a kink has stalled.
    again = descend(problem, space, solution.x) or solution
    solution, iterations = min(again, solution, key=lambda one: one.rank), iterations + again.iterations
    if not solution.feasible:
        raise infeasible(problem, space, solution.x)
    backend, solver = backend_name(problem.rig.study.solver.backend), "SQP"
    if (space.upper > space.lower).any():
        finished = finish(partial(problem.evaluate, space), solution, space.lower, space.upper, backend)
        solution, iterations, solver = finished, iterations + finished.iterations, f"Ipopt ({backend}) and SQP"
    return _verified(problem, space, solution._replace(iterations=iterations), solver)


def continue_from(problem: Problem, guess: Candidate, like: Neighbour) -> Optimum | None:
    """Return the verified optimum near a good guess, using the scales and the Hessian of a similar problem's optimum.

    This is many times faster than `optimise`, but local. None means that it failed, and `optimise` is needed.
    """
    space = like.space if like.space.study is problem.rig.study else Space(problem.rig.study, like.space.axes)
    solution = descend(
        problem.varied(near_stable=True), space, space.encode(*guess), hessian=like.hessian, precision=ROUGH
    )
    if solution is None or not (solution.feasible and solution.converged):
        return None
    try:
        return _verified(problem, space, solution, "SQP")
    except NoSolutionError:
        return None


def _verified(problem: Problem, space: Space, solution: sqp.Solution, solver: str) -> Optimum:
    """Verify the rounded settings. While that fails, refine the mesh, add the cases that failed, and solve again."""
    iterations = solution.iterations
    for attempt in range(_REFINEMENTS):
        verification = judged(problem, space, solution.x)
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
        refined = descend(problem, space, solution.x)
        if refined is None:
            break
        if not refined.feasible:
            raise infeasible(problem, space, refined.x)
        solution, iterations = refined, iterations + refined.iterations
    raise NoSolutionError(
        f"The best settings found ({'; '.join(map(str, verification.pids))}) did not pass verification. "
        f"{' '.join(verification.faults)} A tighter [robustness] ms, or a longer horizon, usually cures this."
    )
