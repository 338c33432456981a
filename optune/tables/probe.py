"""One move of an audit: simulate the settings that were looked up, as verification does, and judge them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from optune.analysis.cases import interior_cases
from optune.analysis.check import CaseCheck, check_case
from optune.analysis.limits import LimitCheck
from optune.analysis.rig import Rig
from optune.core.errors import NoSolutionError
from optune.core.region import Move
from optune.core.settings import PID
from optune.core.table_audit import AUDIT_TOLERANCE, Probe
from optune.tables.bench import Bench

_SIMULATION_TOLERANCE = 1e-6


@dataclass(frozen=True, kw_only=True)
class ProbeOrder:
    move: Move
    kind: str
    pids: Sequence[PID]
    decisions: Mapping[str, float]
    horizon: float
    ms: float | None


class Probed(NamedTuple):
    probe: Probe
    tightness: float = math.inf
    """The least margin among those that the settings have a say in."""
    costs: tuple[float, ...] = ()
    """Of the cases of the move's brief."""


def probe_move(bench: Bench, order: ProbeOrder) -> Probed:
    rig = bench.rig(order.horizon, order.ms)
    try:
        cases = bench.brief(rig, order.move).cases
        cases += tuple(interior_cases(rig.study, [case for case in cases if not case.uncertain]))
        checks = [
            check_case(
                rig, rig.prepare(case, order.decisions), order.pids, order.horizon, tolerance=_SIMULATION_TOLERANCE
            )
            for case in cases
        ]
    except NoSolutionError as error:
        return Probed(Probe(move=order.move, kind=order.kind, fault=str(error)), -math.inf)
    limits = [(limit, check) for check in checks for limit in check.limits if math.isfinite(limit.share)]
    shown = [limit for limit, _ in limits if limit.kind != "settled" or not limit.holds]
    least = min(shown, key=lambda limit: limit.share, default=None)
    probe = Probe(
        move=order.move,
        kind=order.kind,
        margin=float(f"{least.share:.4g}") if least else None,
        limit=str(least) if least else None,
        fault=next((" ".join(check.faults) for check in checks if _fails(check)), None),
    )
    tightness = min((limit.share for limit, check in limits if not _is_given(rig, check, limit)), default=math.inf)
    return Probed(probe, tightness, tuple(check.cost for check in checks))


def _fails(check: CaseCheck) -> bool:
    """Judge as verification does, but with the audit's tolerance on the limits."""
    broken = [limit for limit in check.limits if not limit.holds]
    beyond = any(limit.kind == "settled" or not limit.share >= -AUDIT_TOLERANCE for limit in broken)
    return beyond or len(check.faults) > len(broken) or not check.run.at_rest


def _is_given(rig: Rig, check: CaseCheck, limit: LimitCheck) -> bool:
    """Say whether the nearest approach to a limit is just a steady state, or the end of an actuator's travel."""
    if limit.kind not in ("low", "high") or limit.name not in rig.plant.index:
        return False
    levels = [check.setup.start[limit.name], check.setup.end[limit.name]]
    levels += [end for loop in rig.study.loops if loop.input == limit.name for end in loop.saturation or ()]
    return any(abs(limit.reached - level) < 2e-5 * limit.span for level in levels)
