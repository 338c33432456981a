"""Pose the goals of a study to the optimiser, solve, and measure what was attained."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from optune.analysis import cases
from optune.analysis.reduction import Channel, LowOrder, NotApplicableError
from optune.analysis.rig import Case, Rig
from optune.analysis.verify import Brief
from optune.core.errors import InfeasibleError, InputError, NoSolutionError
from optune.core.goals import Goal, Goals
from optune.core.study import Study
from optune.nlp import sqp
from optune.nlp.optimise import Optimum, continue_from, explore, optimise, pose
from optune.nlp.problem import Problem, Trial
from optune.nlp.seeds import Candidate
from optune.nlp.sqp import Rows
from optune.tuners.goal_gauge import Gauge
from optune.tuners.goal_objectives import hard_excesses, one_figure, weighted_levels
from optune.tuners.goal_result import GoalLevel

_FINE = 1e-8
_GAMMA_STEPS = 150
_FAINT = 1e-3  # a share of gamma that any stable loop can bear


class Least(NamedTuple):
    """The least that one figure could be alone, and the settings that reach it."""

    value: float
    at: Candidate


@dataclass(frozen=True, eq=False)
class GoalSearch:
    """Finds settings for the goals of one study and move."""

    problem: Problem
    gauge: Gauge
    progress: bool

    @classmethod
    def of(
        cls, study: Study, names: Sequence[str], start: float | None, target: float | None, progress: bool
    ) -> "GoalSearch":
        """Prepare the cases and the scales that the named figures need."""
        rig, options = Rig(study), study.goals or Goals()
        moves, loads = cases.asked_cases(rig, start, target)
        if not loads and any(name.startswith("load_") for name in names):
            targets = dict.fromkeys(case.target for case in moves)
            loads = [Case(start=at, target=at, load=study.load or cases.default_steps(rig, at)[1]) for at in targets]
        _require_meaning(study, names, moves)
        problem = replace(pose(rig, Brief.of(study, (1.0, moves), (0.0, loads))), both_ends=True)
        gauge = Gauge(moves=moves, loads=loads, band=options.band)
        if "weighted_error" in names:
            gauge = replace(gauge, decay=_decay(problem, options.gamma))
        if "delay_crossover" in names:
            gauge = replace(gauge, dead_time=_dead_time(problem))
        return cls(problem, gauge, progress)

    def approximating(self, model: LowOrder) -> "GoalSearch":
        """Return the search that measures by the paper's formulas."""
        return replace(self, gauge=replace(self.gauge, approximated=model))

    def minimising(self, name: str, hard: Mapping[str, Goal]) -> Problem:
        """Return the problem of making one figure as good as it can be."""
        return replace(self.problem, objective=partial(one_figure, self.gauge, name), further=self._constraints(hard))

    def _constraints(self, goals: Mapping[str, Goal]) -> Callable[[Trial], Rows] | None:
        hard = {name: goal for name, goal in goals.items() if goal.hard}
        return partial(hard_excesses, self.gauge, hard) if hard else None

    def absolute(self, goals: Mapping[str, Goal]) -> tuple[dict[str, Goal], dict[str, Least]]:
        """Return the goals with absolute values, and the least of each figure whose goal was relative."""
        least = {name: self.least(name) for name, goal in goals.items() if goal.relative}
        scaled = dict(goals)
        for name, (value, _) in least.items():
            goal = goals[name]
            bad = None if goal.bad is None else goal.bad * value
            scaled[name] = goal.replace(good=goal.good * value, bad=bad, relative=False)
        return scaled, least

    def least(self, name: str) -> Least:
        """Return the least of one figure within the study's limits."""
        problem = self.minimising(name, {})
        try:
            problem, found = explore(problem, progress=self.progress)
        except NoSolutionError:
            if name != "weighted_error":
                raise
            problem, found = explore(problem, [self._decaying_start()], progress=self.progress)
        best: Candidate = found.space.decode(found.solution.x)
        if not found.solution.feasible:
            if name == "weighted_error" and explore(self._eased(_FAINT), progress=self.progress)[1].solution.feasible:
                raise self._too_steep(", and keep the limits. Choose a lower gamma, or list other goals in [goals]")
            # This names the limits that are in conflict, or finds a way after all.
            result = optimise(problem, [best], progress=self.progress).verification
            best = result.pids, result.decisions
        return Least(self.gauge.value(name, Trial(problem, *best)), best)

    def _decaying_start(self) -> Candidate:
        """Return settings with a finite weighted error. They may be few, so the weight is raised step by step."""
        found = explore(self._eased(_FAINT), progress=self.progress)[1]
        space, x, reached, share = found.space, found.solution.x, _FAINT, 1.0
        for _ in range(_GAMMA_STEPS):
            evaluate = partial(self._eased(share).evaluate, space)
            solution = sqp.minimise(evaluate, x, space.lower, space.upper, precision=1e-3)
            if solution is None:
                share = (share + reached) / 2
            elif share == 1:
                return space.decode(solution.x)
            else:
                x, reached, share = solution.x, share, min(1.0, 3 * share - 2 * reached)
            if share < min(1.0, 1.002 * reached):
                break
        raise self._too_steep(f". It was finite up to gamma = {reached * self._gamma:.2g}; stay well below that")

    def _eased(self, share: float) -> Problem:
        """Return the problem of the least weighted error under a load, at a share of gamma.

        That keeps every pole away from the line, where a set-point step is content to hide a slow one behind a zero.
        """
        gauge = replace(self.gauge, decay=share * self.gauge.decay, approximated=None)
        return replace(self.problem, objective=partial(one_figure, gauge, "load_weighted_error"))

    @property
    def _gamma(self) -> float:
        return (self.problem.rig.study.goals or Goals()).gamma

    def _too_steep(self, ending: str) -> NoSolutionError:
        return NoSolutionError(
            f"With gamma = {self._gamma:g} the goal weighted_error is infinite: no settings were found that make the "
            f"error die out as fast as its weight grows{ending}."
        )

    def attain(self, goals: Mapping[str, Goal], guesses: Sequence[Candidate]) -> Optimum:
        """Return the verified settings with the least z. No goal may be relative."""
        soft = {name: goal for name, goal in goals.items() if not goal.hard}
        problem = replace(
            self.problem, objective=partial(weighted_levels, self.gauge, soft), further=self._constraints(goals)
        )
        return self.solve(problem, goals, guesses)

    def solve(self, problem: Problem, goals: Mapping[str, Goal], guesses: Sequence[Candidate]) -> Optimum:
        """Optimise, and see that the hard goals hold with the settings as they are printed."""
        try:
            optimum = optimise(problem, guesses, progress=self.progress)
        except InfeasibleError as error:
            raise self._conflict(problem, goals, guesses) or error from None
        if all(level.holds for level in self.levels(optimum, goals)):
            return optimum
        return continue_from(_thorough(optimum.problem), optimum.space.decode(optimum.x), optimum) or optimum

    def levels(self, optimum: Optimum, goals: Mapping[str, Goal]) -> tuple[GoalLevel, ...]:
        """Measure the goals with the settings as they are printed."""
        result = optimum.verification
        return self.levels_at(replace(optimum.problem, horizon=result.horizon), (result.pids, result.decisions), goals)

    def levels_at(self, problem: Problem, settings: Candidate, goals: Mapping[str, Goal]) -> tuple[GoalLevel, ...]:
        trial = Trial(_thorough(problem), *settings)
        return tuple(
            GoalLevel(name=name, goal=goal, value=self.gauge.value(name, trial)) for name, goal in goals.items()
        )

    def _conflict(
        self, problem: Problem, goals: Mapping[str, Goal], guesses: Sequence[Candidate]
    ) -> InfeasibleError | None:
        """Name the hard goals that the nearest settings miss, unless the limits are in conflict without them."""
        if problem.further is None:
            return None
        problem, found = explore(problem, guesses, progress=self.progress)
        nearest = found.space.decode(found.solution.x)
        missed = [level for level in self.levels_at(problem, nearest, goals) if not level.holds]
        study = problem.rig.study
        if not missed or not explore(replace(problem, further=None), guesses, progress=False)[1].solution.feasible:
            return None
        lines = [
            "No settings were found that meet every hard goal"
            + (" within the study's limits and bounds. " if has_limits(study) else ". ")
            + ("These are in conflict:" if len(missed) > 1 else "This one cannot be met:"),
            *(f"  {level.wanted}: it would have to move to {level.value:.5g}" for level in missed),
            f"The nearest settings are {'; '.join(map(str, nearest[0]))}.",
            "Relax the goals by that much, or give one a bad value in place of hard = true, so that it can be traded.",
        ]
        return InfeasibleError("\n".join(lines))


def _thorough(problem: Problem) -> Problem:
    """Return a problem as it is verified: on a fine mesh, and also inside the uncertain ranges."""
    nominal = [case for case in problem.brief.cases if not case.uncertain]
    inside = cases.interior_cases(problem.rig.study, nominal)
    return replace(problem, tolerance=_FINE, brief=problem.brief.adding(inside))


def has_limits(study: Study) -> bool:
    """Say whether a study restricts the settings in any way besides its goals."""
    bounded = any(loop.kc or loop.ti or loop.td for loop in study.loops)
    return bool(bounded or study.limits or min(study.ms or math.inf, study.mt, study.noise) < math.inf)


def _require_meaning(study: Study, names: Sequence[str], moves: Sequence[Case]) -> None:
    if "overshoot" in names and any(case.start == case.target for case in moves):
        raise InputError("The goal overshoot needs a set-point move. Give a start and a target, or leave it out.")
    unfiltered = [loop.has_derivative and loop.has_ideal_derivative and not loop.pv_filter for loop in study.loops]
    if "noise" in names and any(unfiltered):
        raise InputError(
            "An unfiltered derivative has an infinite noise gain, so the goal noise cannot be met. "
            "Give derivative_n a finite value, or use a PI."
        )


def lead_channel(problem: Problem) -> Channel:
    """Return the plant of the first loop at the target."""
    return Channel.at(problem.setups_at(cases.first_decisions(problem.rig))[0].end, problem.rig.study.lead)


def _unsuited(name: str, reason: object) -> InputError:
    return InputError(
        f"The goal {name} does not suit this study: {reason}. Give the loop its real delay, or list other goals, as in "
        "[goals] ms = [1.4, 1.8] and settling_time = [GOOD, BAD]."
    )


def _decay(problem: Problem, gamma: float) -> float:
    try:
        channel = lead_channel(problem)
        period = channel.ultimate_point()[1]
    except NotApplicableError as error:
        raise _unsuited("weighted_error", error) from None
    if not problem.rig.study.lead.has_integral and not channel.integrators:
        raise InputError("The goal weighted_error is infinite without integral action. Use a PI or a PID.")
    if not gamma and channel.integrators:
        raise InputError("On an integrating plant gamma must be above 0, or ti runs off to infinity. Try 0.6.")
    return gamma / period


def _dead_time(problem: Problem) -> float:
    """Return the dead time of the first-order model; where there is none, as for an unstable plant, the true one."""
    try:
        channel = lead_channel(problem)
    except NotApplicableError as error:
        raise _unsuited("delay_crossover", error) from None
    try:
        delay = channel.two_point().delay
    except NotApplicableError:
        delay = channel.delay
    if not delay:
        raise _unsuited("delay_crossover", "the plant has no dead time, real or apparent")
    return delay
