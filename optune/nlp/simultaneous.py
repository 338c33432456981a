"""The simultaneous route: Ipopt is given every state on a mesh. Solve, simulate independently, refine, solve again."""

from dataclasses import replace

import numpy as np

from optune.analysis.verification import Verification
from optune.core.errors import InputError, NoSolutionError
from optune.nlp.fixed_mesh import solve_on_fixed_mesh
from optune.nlp.full_problem import FullProblem, fitted_mesh, is_usable
from optune.nlp.mesh import SCHEMES
from optune.nlp.optimise import Optimum
from optune.nlp.problem import log_cost
from optune.nlp.search import judged

_ROUNDS = 40
_MOST_SETBACKS = 4  # each halves the error that the mesh may make
_REACH = 1.0  # of a round, in the logarithms of the settings: further off, the mesh may no longer suit the response
_SETTLED_COST = 2e-4  # a round that changes the true cost by less than this share is the last


def solve_simultaneously(optimum: Optimum) -> Optimum:
    """Solve a problem again in the form that its study's [solver] asks for, starting from `optimum.x`.

    The start must be stable, but need not be good or feasible. On a fixed mesh the result may be unverified.
    """
    problem, space = optimum.problem, optimum.space
    if problem.objective is not log_cost or problem.further is not None:
        raise InputError("Only an integral of the error can be minimised with every state on a mesh. Remove [solver].")
    options = problem.rig.study.solver
    if options.elements is not None:
        return solve_on_fixed_mesh(optimum, options.elements)

    x, known, iterations = optimum.x, judged(problem, space, optimum.x), 0
    scheme = SCHEMES[options.method]
    reach, setbacks = _REACH, 0
    for _ in range(_ROUNDS if is_usable(known) else 0):
        failed = [check.case for check in known.cases[len(problem.brief.cases) :] if check.faults]
        problem = replace(problem, brief=problem.brief.adding(failed[:3]))
        full = FullProblem(problem, space, x, reach, known)
        for check in full.checks:
            full.add_case(check, fitted_mesh(problem, check, scheme, scheme.tolerance / 2**setbacks))
        full.complete()
        full.correct()
        result = full.program.solve()
        iterations += result.iterations
        proposed = space.snapped(full.program.value(full.x).ravel())
        found = judged(problem, space, proposed) if result.converged else None
        if found is None or not is_usable(found):  # long elements damp an unstable loop, and so can hide it
            reach /= 3
            continue
        step = float(np.abs(proposed - x).max())
        held_back = step > 0.99 * reach and reach < _REACH
        if (
            found.verified
            and not held_back
            and abs(found.cost - known.cost) <= _SETTLED_COST * (1 + setbacks) * found.cost
        ):
            return replace(
                optimum, verification=found, problem=problem, x=proposed, iterations=iterations, solver=full.label
            )
        # A round that gains nothing was misled: by the mesh, or by going too far from where it was corrected.
        if found.cost >= known.cost and _violation(found) >= _violation(known) / 2:
            setbacks, reach = min(setbacks + 1, _MOST_SETBACKS), reach if found.verified else max(step / 2, 1e-3)
        elif held_back:
            reach = min(2 * reach, _REACH)
        x, known = proposed, found
    raise NoSolutionError(
        f"With every state on a mesh, no verified optimum was reached; the last settings were "
        f"{'; '.join(map(str, known.pids))}. {' '.join(known.faults)} Remove [solver] to use the default route."
    )


def _violation(verification: Verification) -> float:
    """Return how far the settings are beyond what verification allows, in spans."""
    return max((-limit.share for limit in verification.limits if not limit.holds), default=0.0)
