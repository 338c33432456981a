"""VRFT on a study: a step test simulated on its plant, exact derivatives of the settings, and their verification."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optune.analysis.cases import asked_cases
from optune.analysis.frequency import OpenLoop
from optune.analysis.margins import peak
from optune.analysis.point import Equations
from optune.analysis.response import Response
from optune.analysis.rig import Case, Rig, Setup
from optune.analysis.simulator import Simulation
from optune.analysis.sizes import dead_time
from optune.analysis.verify import verify
from optune.core.errors import InputError, NoSolutionError
from optune.core.fields import FrozenDict
from optune.core.loop import Loop
from optune.core.settings import PID
from optune.core.study import Study
from optune.records.record import Array
from optune.records.study_fit import differentiable_parameters
from optune.tuners.vrft_criterion import MS_RANGES
from optune.tuners.vrft_design import Design, checked_ms, design
from optune.tuners.vrft_result import VrftResult
from optune.tuners.vrft_step import StepTest

MAX_PARAMETERS = 30
"""With more, the settings are differentiated only by those that are named."""

_TOLERANCE = 1e-11
"""Near the crossover, the transform of a sluggish response is a tiny part of its size."""
_AT_REST = 1e-6
_DOUBLINGS = 16
_SAMPLES_PER_RISE = 4000
_MOST_SAMPLES = 200_000
_BACK_OFFS = 6


def tune_on_study(
    study: Study,
    plant_class: str | None,
    ms: float | None,
    type: str | None,
    *,
    start: float | None,
    target: float | None,
    parameters: Sequence[str] | None,
) -> VrftResult:
    names = differentiable_parameters(study, parameters)
    if parameters is None and len(names) > MAX_PARAMETERS:
        names = []
    rig, loop = Rig(study), study.loops[0]
    if type is None and not loop.has_integral:
        raise InputError(f"VRFT tunes a PI or a PID, and the study's loop is a {loop.type}. Give --type PI or PID.")
    move = asked_cases(rig, start, target)[0][0]
    if move.start == move.target:
        raise InputError("VRFT needs a set-point step to test the plant with. Give --start and --target.")
    setup = rig.prepare(Case(start=move.start, target=move.target))
    plant_class = plant_class or _class_of(setup)
    bound = study.ms if ms is None and study.ms != math.inf else None
    ms = checked_ms(plant_class, ms if bound is None else float(np.clip(bound, *MS_RANGES[plant_class])))

    closed = study.current is not None or plant_class != "stable"
    u, y, test = _closed_loop_test(rig, setup, names) if closed else _open_loop_test(rig, setup, names)
    heading = f"{study.name}: a simulated step of {loop.output} from {move.start:g} to {move.target:g}"
    heading += ", under the current settings" if closed else f", in manual, by {u[-1, 0]:+.4g} in {loop.input}"
    structure = loop.structure.replace(derivative_filter=None)
    type, notes = type or ("PID" if loop.has_derivative else "PI"), []
    found = design(test, plant_class, ms, type, structure, heading)
    # VRFT meets its target only roughly, and the study's Ms is a bound.
    for _ in range(_BACK_OFFS):
        reached = max(peak(OpenLoop(point, [loop], found.result.pids), "ms", 0) for point in (setup.start, setup.end))
        if bound is None or reached <= bound or ms == MS_RANGES[plant_class][0]:
            break
        ms = max(math.floor(100 * ms * bound / reached) / 100, MS_RANGES[plant_class][0])
        found = design(test, plant_class, ms, type, structure, heading)
        notes = [f"The target was lowered to {ms:g}, to keep the study's bound on Ms at the start and at the target."]
    if names and not found.search.is_stationary(found.best):
        names, notes = [], [*notes, "The settings have no derivatives at the edge of the search."]
    derivatives = {name: _derivatives(found, u[:, 1 + k], y[:, 1 + k]) for k, name in enumerate(names)}
    return replace(
        found.result,
        check=verify(study, found.result.pid, start=start, target=target),
        derivatives=FrozenDict(derivatives),
        notes=(*found.result.notes, *notes),
    )


def _class_of(setup: Setup) -> str:
    poles = np.append(setup.start.poles, setup.end.poles)
    return "unstable" if (poles.real > 0).any() else "stable" if poles.all() else "integrating"


def _derivatives(found: Design, u_change: Array, y_change: Array) -> FrozenDict[float]:
    kp, ki, kd = found.best.gains * found.search.gain_units
    by_kp, by_ki, by_kd = found.search.gain_changes(found.best, u_change, y_change)
    slopes = {"kc": by_kp, "ti": (by_kp - kp / ki * by_ki) / ki, "td": (by_kd - kd / kp * by_kp) / kp}
    return FrozenDict({name: float(slope) for name, slope in slopes.items()})


def _closed_loop_test(rig: Rig, setup: Setup, names: list[str]) -> tuple[Array, Array, StepTest]:
    """Return u and y, as changes from rest with their derivatives in further columns, and the test that they make."""
    loop, pids = rig.study.loops[0], rig.study.current
    if pids is None or not OpenLoop(setup.end, [loop], pids).is_stable:
        raise InputError(
            "This test runs in closed loop, so it needs settings that hold the plant, however poorly. Give the "
            "[[loop]] some, as in current = { kc = 1, ti = 20 }; 'optune tune' finds settings without any."
        )
    simulation = rig.start(setup, pids, wrt=names, tolerance=_TOLERANCE, watch=[loop.input, loop.sensed])
    return _sampled(rig, setup, names, _run_to_rest(simulation, setup, loop.sensed), None, loop.measurement_delay)


def _open_loop_test(rig: Rig, setup: Setup, names: list[str]) -> tuple[Array, Array, StepTest]:
    """The same for a step in manual, by as much as takes the plant to the target."""
    loop, steady = rig.study.loops[0], rig.steady
    row = rig.plant.index[loop.input]
    at_start = steady.gradient(setup.start, setup.held, names)
    at_end = steady.gradient(setup.end, {loop.sensed: setup.case.target}, names)
    step = np.append(setup.end[loop.input] - setup.start[loop.input], at_end[row] - at_start[row])
    # A controller without gain holds the input at rest, and the step enters as a load.
    simulation = Simulation(
        setup.start,
        [Loop(input=loop.input, output=loop.sensed, type="P")],
        [PID(kc=0)],
        setup.sizes,
        watch=[loop.sensed],
        wrt=[*names, loop.input],
        tolerance=_TOLERANCE,
        point_gradient=np.column_stack([at_start, np.zeros(len(at_start))]),
    )
    simulation.change(parameters={loop.input: step[0]})
    response = _run_to_rest(simulation, setup, loop.sensed)
    nodes = response.nodes[:, :, :-1] + response.nodes[:, :, -1:] * np.append(0, step[1:])[:, None]
    return _sampled(rig, setup, names, replace(response, nodes=nodes), step, dead_time(setup.start, loop))


def _run_to_rest(simulation: Simulation, setup: Setup, sensed: str) -> Response:
    parts = [simulation.advance(4 * setup.sizes.time)]
    for _ in range(_DOUBLINGS):
        parts.append(simulation.advance(2 * simulation.time))
        if np.ptp(parts[-1].extremes(sensed)) < _AT_REST * abs(setup.case.target - setup.case.start):
            return Response.join(parts)
    raise NoSolutionError(
        f"The simulated test does not come to rest by time {simulation.time:.3g}. Try a smaller step."
    )


def _sampled(
    rig: Rig, setup: Setup, names: list[str], response: Response, step: Array | None, delay: float
) -> tuple[Array, Array, StepTest]:
    """Sample a run as the controller sees it: after `delay`, its own hold and its measurement filter."""
    from scipy.signal import lfilter

    loop = rig.study.loops[0]
    times, values = response.curve(loop.sensed)
    first = setup.start[loop.sensed]
    rise = times[np.argmax((values - first) / (values[-1] - first) >= 0.632)] + delay
    # Powers of two keep the grid the same under a small change of the plant.
    interval = 2.0 ** math.ceil(math.log2(max(rise / _SAMPLES_PER_RISE, times[-1] / _MOST_SAMPLES)))
    time = np.arange(0, times[-1], interval)
    seen = time - delay - (loop.sample_time or 0) / 2

    def change(name: str, at: Array) -> Array:
        rest = np.append(setup.start[name], _rest_gradient(rig, setup, name, names))
        return (response.with_gradient(name, np.maximum(at, 0)) - rest) * (at >= 0)[:, None]

    u = change(loop.input, time) if step is None else np.tile(step, (len(time), 1))
    y = change(loop.sensed, seen)
    if loop.pv_filter:
        share = interval / (2 * loop.pv_filter + interval)
        y = lfilter([share, share], [1, 2 * share - 1], y, axis=0)
    test = StepTest(
        u=u[:, 0],
        y=y[:, 0],
        interval=interval,
        held=False,
        closed_loop=step is None,
        op_name=loop.input,
        pv_name=loop.sensed,
        time_unit=rig.study.time_unit,
    )
    return u, y, test


def _rest_gradient(rig: Rig, setup: Setup, name: str, names: list[str]) -> Array:
    """Return how the parameters move a variable's value at the start, while the output is held."""
    stacked = rig.steady.gradient(setup.start, setup.held, names)
    unknowns = len(rig.plant.states) + len(rig.plant.algebraics)
    expressions = Equations.of(rig.plant).jacobian(setup.start.stacked)[unknowns:] @ stacked
    return np.vstack([stacked, expressions])[rig.plant.index[name]]
