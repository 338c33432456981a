"""The verdict on one case: what given settings do in it, and whether that is acceptable."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from optune.analysis.frequency import OpenLoop
from optune.analysis.limits import Excesses, LimitCheck
from optune.analysis.margins import PEAKS, Margins, margins, peak
from optune.analysis.point import Point
from optune.analysis.rig import PATIENCE, STEP_BUDGET, Case, Rig, Run, Setup
from optune.analysis.simulator import TOLERANCE
from optune.core.settings import PID
from optune.core.study import Study


def robustness_bounds(study: Study) -> dict[str, float]:
    """Return the finite bounds, by kind of PEAKS."""
    return {kind: bound for kind in PEAKS if (bound := getattr(study, kind)) is not None and bound < math.inf}


def linearisation_points(setup: Setup) -> dict[str, Point]:
    """Return the distinct steady states of a case, the target's first."""
    same = (setup.start.stacked == setup.end.stacked).all()
    return {"target": setup.end} if same else {"target": setup.end, "start": setup.start}


@dataclass(frozen=True, kw_only=True, eq=False)
class CaseCheck:
    """What the settings did in one case."""

    case: Case
    cost: float
    """Over the horizon; inf where the simulation did not get so far."""
    limits: tuple[LimitCheck, ...]
    """Path limits, the error at the horizon, and robustness bounds."""
    stable: bool
    faults: tuple[str, ...]
    """Why the settings are not verified in this case."""
    run: Run = field(repr=False)
    setup: Setup = field(repr=False)
    open_loops: Mapping[str, OpenLoop] = field(repr=False)

    @property
    def verified(self) -> bool:
        return not self.faults

    @property
    def settled(self) -> bool:
        return self.run.at_rest and all(limit.holds for limit in self.limits if limit.kind == "settled")

    @cached_property
    def margins(self) -> tuple[Margins, ...]:
        """For each loop, at the start's and at the target's steady state."""
        return tuple(
            margins(open_loop, index, where)
            for where, open_loop in reversed(list(self.open_loops.items()))
            for index in range(len(open_loop.loops))
        )


def check_case(
    rig: Rig, setup: Setup, pids: Sequence[PID], horizon: float, *, tolerance: float = TOLERANCE
) -> CaseCheck:
    """Simulate one case, and judge it by the definition of "verified". `pids` come from `Study.adopt`."""
    study, pids = rig.study, tuple(pids)
    open_loops = {where: OpenLoop(point, study.loops, pids) for where, point in linearisation_points(setup).items()}
    stable, bounds = open_loops["target"].is_stable, robustness_bounds(study)
    patience, budget = (PATIENCE, STEP_BUDGET) if stable else (1, STEP_BUDGET // 5)
    run = rig.run(setup, pids, horizon, tolerance=tolerance, patience=patience, budget=budget)
    complete = run.response.edges[-1] >= horizon * (1 - 1e-9)

    limits = (
        Excesses(rig, setup, run.response, pids, horizon if complete else None).checks()
        if len(run.response.nodes)
        else []
    )
    limits += [
        LimitCheck(
            name=loop.label,
            kind=kind,
            bound=bound,
            span=bound,
            reached=max(peak(open_loop, kind, index) for open_loop in open_loops.values()),
        )
        for kind, bound in bounds.items()
        for index, loop in enumerate(study.loops)
    ]
    faults = [] if stable else ["The loop is unstable at the target."]
    if bounds and "start" in open_loops and not open_loops["start"].is_stable:
        faults.append("The loop is unstable at the start, so its robustness bounds do not hold there.")
    faults += [_broken(limit, study, pids) for limit in limits if not limit.holds]
    if run.failure is not None:
        faults.append(run.failure)
    elif not run.at_rest and not faults:
        faults.append(f"The loop has not come to rest by time {run.response.edges[-1]:.3g}.")
    return CaseCheck(
        case=setup.case,
        cost=float(rig.costs(run.response.until(horizon))[:, 0].sum()) if complete else math.inf,
        limits=tuple(limits),
        stable=stable,
        faults=tuple(faults),
        run=run,
        setup=setup,
        open_loops=open_loops,
    )


def _broken(limit: LimitCheck, study: Study, pids: tuple[PID, ...]) -> str:
    if limit.kind != "settled":
        return f"The limit {limit} is broken by {-limit.margin:.3g}: it reaches {limit.reached:.6g}."
    pid = next(pid for loop, pid in zip(study.loops, pids, strict=True) if loop.output == limit.name)
    advice = (
        "" if pid.ki else " These settings have no integral action; if an offset is acceptable, say type = 'P' or 'PD'."
    )
    return (
        f"{limit.name} has not settled: at the horizon its error is {100 * limit.reached:.3g} % of its peak, "
        f"and {100 * limit.bound:g} % is allowed.{advice}"
    )
