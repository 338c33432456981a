"""What do these settings do?"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from optune.analysis import cases as case_lists
from optune.analysis.check import check_case
from optune.analysis.frequency import OpenLoop
from optune.analysis.rig import Case, Rig, Setup
from optune.analysis.verification import Verification
from optune.core.errors import InputError, unknown_name
from optune.core.settings import PID
from optune.core.study import Study


@dataclass(frozen=True)
class Brief:
    """The cases that one tuning must get through, and how their costs become one."""

    cases: tuple[Case, ...]
    groups: tuple[tuple[float, tuple[int, ...]], ...]
    """The cost is a sum over groups of cases, each given as (weight, indices). Other cases only have to hold."""
    worst: bool = False
    """A group's cost is that of its worst case, and not the mean."""

    @classmethod
    def of(cls, study: Study, *groups: tuple[float, Sequence[Case]]) -> "Brief":
        """Return the brief for some weighted groups of nominal cases, with the study's uncertainty added."""
        cases: list[Case] = []
        indexed = []
        for weight, nominal in groups:
            corners = case_lists.corner_cases(study, nominal)
            counted = len(nominal) + (0 if study.combine == "nominal" else len(corners))
            indexed.append((weight, tuple(range(len(cases), len(cases) + counted))))
            cases += [*nominal, *corners]
        return cls(tuple(cases), tuple(group for group in indexed if group[0]), study.combine == "worst")

    def adding(self, cases: Sequence[Case]) -> "Brief":
        """Return the brief with further cases that must hold."""
        return replace(self, cases=(*self.cases, *(case for case in cases if case not in self.cases)))

    def cost(self, costs: Sequence[float]) -> float:
        groups = [(weight, [costs[index] for index in indices]) for weight, indices in self.groups]
        return sum(weight * (max(own) if self.worst else sum(own) / len(own)) for weight, own in groups)


def verify(
    study: Study,
    pids: PID | Sequence[PID] | None = None,
    *,
    start: float | None = None,
    target: float | None = None,
    decisions: Mapping[str, float] | None = None,
) -> Verification:
    """Simulate some settings, one PID for each loop and by default the study's `current`, and judge them.

    Without a move or a load, a set-point step and an input load are both checked, and the cost is the step's.
    Settings that fail raise nothing: see `verified` and `faults`.

    >>> from optune import load_study
    >>> verify(load_study("two_tanks"), PID(kc=0.01, ti=4000, td=500), start=1.3, target=2.9).verified
    True
    """
    rig = Rig(study)
    if pids is None and study.current is None:
        raise InputError("There are no settings to verify. Give kc, ti and td, or `current` in every [[loop]].")
    if unknown := [name for name in decisions or () if name not in study.decisions]:
        raise unknown_name("name in decisions:", unknown[0], study.decisions)
    settings = study.adopt(study.current or () if pids is None else pids)
    moves, loads = case_lists.asked_cases(rig, start, target)
    brief = Brief.of(study, (1.0, moves), (0.0, loads))
    result = judge(rig, brief, settings, study.horizon, {**case_lists.first_decisions(rig), **(decisions or {})})
    notes = ("The cost is that of the set-point step; the load is checked as well.",) * bool(loads)
    return replace(result, notes=(*notes, *result.notes))


def settled_horizon(
    rig: Rig, setups: Sequence[Setup], candidates: Sequence[Sequence[PID]], least: float = 0.0
) -> float:
    """Return one horizon, long enough for all of the candidate settings that settle at all."""
    horizon = max(least, case_lists.first_horizon(rig, setups))
    needed = [
        case_lists.settling_horizon(rig, rig.run(setup, pids, horizon, tolerance=1e-6, budget=20_000))
        for setup in setups
        for pids in candidates
        if OpenLoop(setup.end, rig.study.loops, pids).is_stable
    ]
    return horizon if max(needed, default=0) <= horizon else case_lists.round_up(max(needed))


def judge(
    rig: Rig,
    brief: Brief,
    pids: Sequence[PID],
    horizon: float | None,
    decisions: Mapping[str, float] | None = None,
    *,
    with_current: bool = True,
) -> Verification:
    """Verify settings in all the cases of a brief, and inside the uncertain ranges as well as at their corners."""
    study, current = rig.study, rig.study.current if with_current else None
    brief = brief.adding(case_lists.interior_cases(study, [case for case in brief.cases if not case.uncertain]))
    setups = [rig.prepare(case, decisions) for case in brief.cases]
    if horizon is None:
        horizon = settled_horizon(rig, setups, [pids, current] if current else [pids])
    checks = tuple(check_case(rig, setup, pids, horizon) for setup in setups)

    current_cost = None
    if current is not None:
        costs, today = [math.inf] * len(setups), case_lists.first_decisions(rig)
        for index in (index for _, indices in brief.groups for index in indices):
            costs[index] = check_case(rig, rig.prepare(brief.cases[index], today), current, horizon).cost
        current_cost = brief.cost(costs)
    return Verification(
        study=study,
        pids=tuple(pids),
        decisions=dict(decisions or {}),
        cases=checks,
        horizon=horizon,
        cost=brief.cost([check.cost for check in checks]),
        current_cost=current_cost,
        notes=(*rig.steady.notes[:1], *rig.plant.notes),
    )
