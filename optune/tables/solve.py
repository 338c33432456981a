"""The optimum of one move: from its neighbours' settings where that works, and else by the full search."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from optune.analysis.limits import LimitCheck
from optune.analysis.rig import Rig
from optune.analysis.verification import outside_spans
from optune.analysis.verify import Brief
from optune.core.errors import NoSolutionError, SteadyStateError
from optune.core.region import Move
from optune.core.study import DEFAULT_MS, Study
from optune.core.table_cell import Cell
from optune.model.buffered import Array
from optune.nlp import posedness
from optune.nlp.optimise import Optimum, continue_from, optimise, pose
from optune.nlp.problem import Problem
from optune.nlp.robust_default import with_default_ms
from optune.nlp.seeds import Candidate, Seeder
from optune.nlp.simultaneous import solve_simultaneously
from optune.nlp.space import Axis, Space
from optune.tables.bench import Bench

_ACTIVE = 1e-3


@dataclass(frozen=True, kw_only=True, eq=False)
class Order:
    """A move to solve, and what is known about its answer."""

    move: Move
    horizon: float | None
    on_grid: bool = True
    guesses: Sequence[Candidate] = ()
    axes: tuple[Axis, ...] = ()
    hessian: Array | None = None
    relaxed: Sequence[float] = ()
    """Bounds on Ms that neighbours needed, to try where the default fails."""
    search: str = "if need be"
    """When to search from many starts: "always", "if need be" or "never"."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Solved:
    """A cell, with what its neighbours need in order to start from it."""

    cell: Cell
    iterations: int = 0
    horizon: float = 0.0
    solver: str = ""
    axes: tuple[Axis, ...] = ()
    hessian: Array | None = None
    weights: tuple[float, ...] = ()
    """Of the move and of the load, where they are weighed against each other."""
    kicks: bool = False
    """A limit on the first loop's input is active, so its gain is likely to fall as the step grows."""
    slow: bool = False
    """A longer horizon might change the answer."""
    searched: bool = False
    """It came from the full search."""
    cautions: tuple[str, ...] = ()


class _Like(NamedTuple):
    space: Space
    hessian: Array | None


class _Found(NamedTuple):
    optimum: Optimum
    weights: tuple[float, ...]
    iterations: int
    searched: bool = False


def solve_move(bench: Bench, order: Order) -> Solved:
    """Return the cell of a move; one without a solution holds the reason."""
    start, target = order.move[:2]
    place = partial(Cell, start=start, target=target, parameters=bench.region.parameters(order.move))
    try:
        optimum, weights, iterations, searched = find_optimum(bench, order)
    except NoSolutionError as error:
        cell = place(on_grid=order.on_grid, reason=str(error))
        return Solved(cell=cell, slow=not isinstance(error, SteadyStateError))
    result, ms = optimum.verification, optimum.problem.rig.study.ms
    strays = any(not axis.given[side] for axis, side in optimum.space.on_bounds(optimum.x))
    is_examined = order.on_grid and result.verified and (searched or strays)
    return Solved(
        cell=place(
            on_grid=order.on_grid,
            pids=result.pids,
            decisions=result.decisions,
            cost=result.cost if math.isfinite(result.cost) else None,
            reason=None if result.verified else " ".join(result.faults),
            margins={str(limit): float(f"{limit.share:.3g}") for limit in result.limits if math.isfinite(limit.share)},
            ms=None if ms == (bench.study.ms or DEFAULT_MS) else ms,
        ),
        iterations=iterations,
        horizon=result.horizon,
        solver=optimum.solver,
        axes=optimum.space.axes,
        hessian=optimum.hessian,
        weights=weights,
        searched=searched,
        kicks=any(_is_kick(bench.study, limit) for limit in result.limits),
        slow=any(limit.kind == "settled" and limit.reached > limit.bound / 2 for limit in result.limits),
        cautions=(*posedness.cautions(optimum), *outside_spans(result)) if is_examined else (),
    )


def _is_kick(study: Study, limit: LimitCheck) -> bool:
    return limit.name == study.lead.input and limit.share < _ACTIVE and study.lead.saturation is None


def find_optimum(bench: Bench, order: Order) -> _Found:
    found = _condensed(bench, order)
    if order.on_grid and bench.study.solver.simultaneous:
        return found._replace(optimum=solve_simultaneously(found.optimum))
    return found


def _condensed(bench: Bench, order: Order) -> _Found:
    for ms in (None, *order.relaxed) if order.search != "always" else ():
        try:
            return _weighed(bench, bench.rig(order.horizon, ms), order.move, partial(_continued, order))
        except _Lost:
            pass
    if order.search == "never":
        raise NoSolutionError("No settings near those of the neighbouring moves keep every limit.")

    def search(bounded: Study) -> _Found:
        solve = partial(optimise, guesses=order.guesses, progress=False)
        return _weighed(bench, bench.rig(order.horizon, bounded.ms), order.move, solve)

    brief = bench.brief(bench.rig(order.horizon), order.move)
    found = with_default_ms(bench.study.replace(horizon=order.horizon), brief, search, progress=False)[0]
    return found._replace(searched=True)


class _Lost(Exception):
    """No guess led to a verified optimum."""


def _continued(order: Order, problem: Problem) -> Optimum:
    for guess in order.guesses:
        space = Space(problem.rig.study, order.axes) if order.axes else _fresh_space(problem, guess)
        optimum = continue_from(problem, guess, _Like(space, order.hessian))
        if optimum is not None:
            return optimum
    raise _Lost


def _fresh_space(problem: Problem, guess: Candidate) -> Space:
    """Return the variables that a search would have used; their outer bounds come from its starting settings."""
    seeder = Seeder(problem)
    if not seeder.candidates:
        raise _Lost
    return seeder.space(guess[0])


def _weighed(bench: Bench, rig: Rig, move: Move, solve: Callable[[Problem], Optimum]) -> _Found:
    """Solve a move. Where it is weighed against a load, each cost counts relative to its own optimum, as in `tune`."""
    groups = bench.groups(rig, move)
    alone = [solve(pose(rig, Brief.of(rig.study, (1.0, cases)))) for cases in groups]
    if len(alone) == 1:
        return _Found(alone[0], (), alone[0].iterations)
    share = rig.study.load_weight or 0.0
    weights = tuple(part / (one.verification.cost or 1.0) for part, one in zip((1 - share, share), alone, strict=True))
    both = solve(pose(rig, bench.brief(rig, move, weights), max(one.problem.horizon for one in alone)))
    return _Found(both, weights, sum(one.iterations for one in (*alone, both)))


def is_better(new: Solved, old: Solved, by: float = 0.0) -> bool:
    """Say whether one answer for a move beats another: by its bound on Ms, or else by some share of the cost."""

    def rank(solved: Solved, factor: float) -> tuple[bool, float, float]:
        return not solved.cell.verified, solved.cell.ms or 0.0, factor * (solved.cell.cost or 0.0)

    # Weights that differ stem from other optima of the parts, and then the higher ones are the truer.
    scale = max((mine / theirs for mine, theirs in zip(old.weights, new.weights, strict=False) if theirs), default=1.0)
    return rank(new, (1 + by) * scale) < rank(old, 1.0)
