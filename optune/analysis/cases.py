"""Which cases a study and a move stand for, and over what horizon they are judged."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from optune.analysis.point import back_substitute
from optune.analysis.rig import Case, Rig, Run, Setup
from optune.analysis.sizes import dead_time, typical_sizes
from optune.core import fields
from optune.core.errors import InputError, SteadyStateError
from optune.core.limit import SETTLED_SHARE
from optune.core.study import Study

_TAIL_SHARE = 3e-4  # of the cost may lie beyond a default horizon
_INTERIOR_SAMPLES = 4  # per uncertain parameter


def asked_cases(rig: Rig, start: float | None = None, target: float | None = None) -> tuple[list[Case], list[Case]]:
    """Return the nominal cases as (moves, loads). Where both lists have entries, their costs are to be balanced."""
    study, load = rig.study, dict(rig.study.load)
    lead = study.free_loops[0]
    if start is None and target is None:
        pairs = list(study.moves)
    else:
        if (target is None and not load) or (start is None and study.lead.setpoint is None and not load):
            raise InputError("A move needs both a start and a target. Give both, or neither.")
        first = next(value for value in (start, study.lead.setpoint, target) if value is not None)
        pairs = [(fields.finite(first, "start"), fields.finite(first if target is None else target, "target"))]
    if not pairs and not load:
        step, input_load = default_steps(rig, rest := rig.resting_setpoint(lead))
        return [Case(start=rest, target=rest + step)], [Case(start=rest, target=rest, load=input_load)]
    if not pairs:
        rest = rig.resting_setpoint(lead)
        pairs = [(rest, rest if study.load_weight is None else rest + default_steps(rig, rest)[0])]
    for first, last in pairs:
        if first == last and not any(load.values()):
            raise InputError(f"Start and target are both {first:g} and there is no [load], so nothing would happen.")
    moves = [Case(start=first, target=last) for first, last in pairs if first != last]
    if study.load_weight is None or not moves:
        return [Case(start=first, target=last, load=load) for first, last in pairs], []
    targets = dict.fromkeys(last for _, last in pairs)
    return moves, [Case(start=last, target=last, load=load or default_steps(rig, last)[1]) for last in targets]


def default_steps(rig: Rig, setpoint: float) -> tuple[float, dict[str, float]]:
    """Return a set-point step and loads on the inputs that are of like effect and well inside the limits."""
    study, output = rig.study, rig.study.lead.output
    limited = bool(rig.steady.ranges or study.limits)
    if study.transfer is not None and not limited:
        return 1.0, dict.fromkeys(study.driven_inputs, 1.0)
    point = rig.steady.at(rig.held(setpoint), first_decisions(rig))
    per_unit = typical_sizes(point, study.loops, {output: 1.0}).changes
    sizes = [0.05 * abs(setpoint)] if setpoint and study.transfer is None else []
    for name, (low, high) in rig.steady.ranges.items():
        room = min(point[name] - low, high - point[name])
        room = max(room, 0.1 * (high - low)) if high - low < math.inf else room
        if 0 < room < math.inf:
            sizes.append(0.2 * room / per_unit[rig.plant.index[name]])
    first = min(sizes, default=1.0)
    for size, direction in itertools.product((first, first / 4, first / 16), (1, -1)):
        step = direction * float(f"{size:.2g}")
        for sign in (1, -1):
            loads = {
                name: sign * float(f"{size * per_unit[rig.plant.index[name]]:.2g}") for name in study.driven_inputs
            }
            cases = Case(start=setpoint, target=setpoint + step), Case(start=setpoint, target=setpoint, load=loads)
            if all(_has_room(rig, case) for case in cases):
                return step, loads
    rig.require_room(rig.prepare(Case(start=setpoint, target=setpoint), first_decisions(rig)))
    raise SteadyStateError(
        f"The limits leave no room for a step from {output} = {setpoint:g}. Name a start and a target."
    )


def _has_room(rig: Rig, case: Case) -> bool:
    try:
        rig.require_room(rig.prepare(case, first_decisions(rig)))
    except SteadyStateError:
        return False
    return True


def first_decisions(rig: Rig) -> dict[str, float]:
    """Return the tuned model parameters as the study or the model gives them, brought inside their bounds."""
    given = {**rig.plant.values, **rig.study.guess, **rig.study.parameters}
    return {
        name: min(max(given.get(name, (low + high) / 2 if high - low < math.inf else 0.0), low), high)
        for name, (low, high) in rig.study.decisions.items()
    }


def _varied(study: Study, cases: Sequence[Case], samples: Sequence[Sequence[float]]) -> list[Case]:
    return [
        dataclasses.replace(
            case, parameters={**case.parameters, **dict(zip(study.uncertainty, sample, strict=True))}, uncertain=True
        )
        for case in cases
        for sample in (samples if study.uncertainty else ())
    ]


def corner_cases(study: Study, cases: Sequence[Case]) -> list[Case]:
    """Return the cases at every corner of the uncertain ranges."""
    return _varied(study, cases, list(itertools.product(*study.uncertainty.values())))


def interior_cases(study: Study, cases: Sequence[Case]) -> list[Case]:
    """Return the cases at points spread inside the uncertain ranges, where the worst may lie as well."""
    count, random = 2 * _INTERIOR_SAMPLES * len(study.uncertainty) - 1, np.random.default_rng(0)
    levels = [random.permutation(np.linspace(*ends, count + 2)[1:-1]).tolist() for ends in study.uncertainty.values()]
    return _varied(study, cases, list(zip(*levels, strict=True)))


def round_up(time: float) -> float:
    """Return the next of 1, 1.5, 2, 3, 5 and 7 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(time))
    return next(float(f"{step * power:.2g}") for step in (1, 1.5, 2, 3, 5, 7, 10) if step * power >= time * (1 - 1e-9))


def pace(rig: Rig, setup: Setup) -> float:
    """Return the slowest time that the plant, a ramp or a narrow input range sets for a case."""
    study, lead, point = rig.study, rig.study.lead, setup.end
    step = abs(setup.case.target - setup.case.start)
    has_own_time = point.poles.any() or any(dead_time(point, loop) for loop in study.loops)
    times = [setup.sizes.time * has_own_time, step / lead.setpoint_rate]
    low, high = rig.steady.ranges.get(lead.input, (-math.inf, math.inf))
    if step and high - low < math.inf and not point.poles.all():  # an integrator moves only as fast as its input allows
        a, b, c, d = point.triangular([lead.input], [lead.output])
        omega = np.geomspace(1e-9, 1e9, 73) / setup.sizes.time
        gain = np.abs(c @ back_substitute(a, 1j * omega, b[:, :, None])[:, 0] + d)[0]
        # The highest frequency with enough swing; there may be none, where the integrator is another loop's.
        times += (1 / omega[gain * (high - low) / 2 >= step][-1:]).tolist()
    return float(max(times)) or setup.sizes.time


def first_horizon(rig: Rig, setups: Sequence[Setup]) -> float:
    """Return a horizon in which any reasonable loop around this plant is mostly over."""
    settling = [2 * limit.settling_time for limit in rig.study.limits.values() if limit.settling_time]
    return round_up(max(*(10 * pace(rig, setup) for setup in setups), *settling, 0))


def settling_horizon(rig: Rig, run: Run) -> float:
    """Return the time by which a run that came to rest with no error has settled and run up all its cost; else 0."""
    response = run.response
    errors = np.abs(response.nodes[:, : len(rig.errors), 0]).max(axis=2)
    peaks = errors.max(axis=0, initial=0)
    if not run.at_rest:
        return 0.0
    unsettled = np.flatnonzero((errors > SETTLED_SHARE / 2 * peaks).any(axis=1))
    if (errors[-1] > 1e-3 * peaks).any():  # an offset adds to the cost for ever: only the transient counts
        final = response.nodes[-1, : len(rig.errors), 0, 3:]
        moving = np.abs(response.nodes[:, : len(rig.errors), 0] - final).max(axis=2) > 1e-3 * peaks
        return float(response.edges[np.flatnonzero(moving.any(axis=1)).max(initial=0) + 1])
    # A tail too low to see, as a very long ti leaves, would stretch the horizon without end.
    costs = np.where((errors > 2e-4 * peaks).any(axis=1), rig.costs(response)[:, 0], 0)
    counted = np.searchsorted(np.cumsum(costs), (1 - _TAIL_SHARE) * costs.sum())
    return float(response.edges[max(counted, unsettled.max(initial=0)) + 1])
