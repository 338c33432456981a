"""Trade-off curves: the best of one figure for each of a series of bounds on another."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from optune.core import fields
from optune.core.display import Progress, Shown, json_ready, text_table
from optune.core.errors import InfeasibleError, InputError, NoSolutionError
from optune.core.goals import GOAL_NAMES, RISING, Goal, Goals
from optune.core.settings import PID
from optune.core.study import Study
from optune.nlp import posedness
from optune.nlp.seeds import Candidate
from optune.tuners.columns import settings_columns
from optune.tuners.goal_search import GoalSearch

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MAX_POINTS = 200


@dataclass(frozen=True, kw_only=True)
class TradePoint:
    """The verified optimum under one bound. Where there is none, `pids` is empty and `remark` says why."""

    bound: float
    reached: float = math.nan
    """The value of the bounded figure; it is better than `bound` where that costs nothing."""
    best: float = math.nan
    pids: tuple[PID, ...] = ()
    remark: str = ""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TradeOff(Shown):
    """The best `optimised` for each bound on `bounded`."""

    study: Study
    optimised: str
    bounded: str
    points: tuple[TradePoint, ...]

    @property
    def verified(self) -> bool:
        """Whether there are any settings; all that there are have been verified."""
        return any(point.pids for point in self.points)

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each bound, with both figures and the settings."""
        import pandas as pd

        rows = [
            {"bound": point.bound, self.bounded: point.reached, self.optimised: point.best}
            | settings_columns(self.study, point.pids)
            | {"verified": bool(point.pids)}
            for point in self.points
        ]
        return pd.DataFrame(rows).set_index("bound")

    def plot(self) -> "Figure":
        """Plot the one figure against the other."""
        from optune.output.plots.goals import plot_trade_off

        return plot_trade_off(self)

    def to_dict(self) -> dict[str, Any]:
        points = [
            vars(point) | {"pids": [pid.to_dict() for pid in point.pids], "verified": bool(point.pids)}
            for point in self.points
        ]
        return dict(json_ready({"optimised": self.optimised, "bounded": self.bounded, "points": points}))

    def __str__(self) -> str:
        rows = [
            [point.bound, point.reached, point.best, "; ".join(map(str, point.pids)) or "none"] for point in self.points
        ]
        return "\n".join(
            [
                f"The best {self.optimised} for each bound on {self.bounded}. All settings shown are verified.",
                text_table([["bound", self.bounded, self.optimised, "settings"], *rows]),
                *(f"At {point.bound:.5g}: {point.remark}" for point in self.points if point.remark),
            ]
        )


def trade_off(
    study: Study,
    optimised: str,
    bounded: str,
    *,
    bounds: Sequence[float] | None = None,
    points: int = 9,
    start: float | None = None,
    target: float | None = None,
    gamma: float | None = None,
    progress: bool = True,
) -> TradeOff:
    """Make one figure as good as it can be under each of some bounds on another. Both are named as goals are.

    The study's limits and its hard goals on other figures hold throughout; the rest of its goals are set aside.
    Without `bounds`, so many `points` run from the bad to the good value of the goal `bounded`.

    >>> from optune import Loop, Study
    >>> study = Study(transfer="exp(-s)/(s+1)", loops=[Loop(input="u", output="y", type="PI")])
    >>> round(trade_off(study, "iae", "ms", bounds=[1.59]).points[0].best, 2)
    2.07
    """
    optimised, bounded = (fields.choice(*GOAL_NAMES)(name, "goal") for name in (optimised, bounded))
    if optimised == bounded:
        raise InputError(f"A trade-off needs two different goals, but both are {bounded}.")
    options = (study.goals or Goals()).overridden(gamma=gamma, form="exact")
    study, given = study.replace(goals=options), options.pursued
    goals = {name: goal for name, goal in given.items() if goal.hard and name not in (optimised, bounded)}
    if bounds is None and (bounded not in given or given[bounded].bad is None):
        raise InputError(f"Give the bounds on {bounded}, or a good and a bad value for it in [goals].")
    count = fields.count(MAX_POINTS, 2)(points, "points")
    levels = [] if bounds is None else list(fields.sequence(fields.non_negative)(bounds, "bounds"))
    if bounds is not None and not 1 <= len(levels) <= MAX_POINTS:
        raise InputError(f"Give from 1 to {MAX_POINTS} bounds on {bounded}.")

    search = GoalSearch.of(study, [*goals, optimised, bounded], start, target, progress)
    goals, least = search.absolute(goals | ({bounded: given[bounded]} if bounds is None else {}))
    if bounds is None:
        levels = np.linspace(goals[bounded].bad or 0.0, goals[bounded].good, count).tolist()
    if "weighted_error" in (optimised, bounded) and "weighted_error" not in least:
        least["weighted_error"] = search.least("weighted_error")
    starts = [alone.at for alone in least.values()]
    loosest_first = sorted(set(levels), reverse=bounded not in RISING)
    found = _sweep(search, optimised, bounded, loosest_first, goals, starts)
    return TradeOff(study=study, optimised=optimised, bounded=bounded, points=tuple(found))


def _sweep(
    search: GoalSearch,
    optimised: str,
    bounded: str,
    bounds: Sequence[float],
    hard: Mapping[str, Goal],
    starts: Sequence[Candidate],
) -> Iterator[TradePoint]:
    """Solve for each bound, each time with the optimum before it among the starts. If the first fails, so does all."""
    guesses, quiet = list(starts), replace(search, progress=False)
    with Progress("Points", len(bounds), shown=search.progress) as counter:
        for bound in bounds:
            goals = {**hard, bounded: Goal(good=bound, hard=True)}
            try:
                optimum = quiet.solve(quiet.minimising(optimised, goals), goals, guesses)
            except NoSolutionError as error:
                if bound == bounds[0]:
                    raise
                remark = "No settings were found that meet it." if isinstance(error, InfeasibleError) else str(error)
                yield TradePoint(bound=bound, remark=remark)
            else:
                guesses = [optimum.space.decode(optimum.x), *starts]
                levels = {one.name: one for one in quiet.levels(optimum, goals | {optimised: Goal(good=0, bad=1)})}
                if missed := [level.wanted for level in levels.values() if not level.holds]:
                    yield TradePoint(bound=bound, remark=f"The best settings found miss {' and '.join(missed)}.")
                else:
                    yield TradePoint(
                        bound=bound,
                        reached=levels[bounded].value,
                        best=levels[optimised].value,
                        pids=optimum.verification.pids,
                        remark=" ".join(posedness.cautions(optimum)),
                    )
            counter.advance()
