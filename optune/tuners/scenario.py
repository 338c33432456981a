"""One runner for scenarios: with an online tuner, a table, a schedule of the user's own, or fixed settings."""

import math
import re
from collections.abc import Sequence

import numpy as np

from optune.analysis.rig import MAX_SAMPLES
from optune.core.display import Progress
from optune.core.errors import InputError, SimulationError, unknown_name
from optune.core.scenario import Event, Scenario
from optune.core.settings import PID
from optune.core.study import Study, require_study
from optune.core.table import Table
from optune.model.buffered import Array
from optune.tuners.adviser import Adviser
from optune.tuners.lookups import Schedule, Scheduler
from optune.tuners.online import EnvelopeTuner
from optune.tuners.scenario_result import ScenarioRun
from optune.tuners.scenario_trace import Trace
from optune.tuners.stage import Stage, per_loop


def scenario_of(study: Study) -> Scenario:
    require_study(study)
    if study.scenario is None:
        raise InputError(
            "The study has no [scenario]. Add one with a sample_time, a duration and events, as in "
            f'events = [{{ time = 0, setpoint = {{ "{study.lead.output}" = 1 }} }}].'
        )
    return study.scenario


def run_scenario(
    study: Study,
    settings: Adviser | Table | Schedule | PID | Sequence[PID] | None = None,
    *,
    plant: Study | None = None,
    progress: bool = False,
) -> ScenarioRun:
    """Simulate the study's [scenario], and also with its `current` settings held fixed, if it has any.

    `settings` is a new EnvelopeTuner or ReopTuner, a table, one PID for each loop, or a function of (start, target,
    parameters) that returns these at each change. By default they are the study's `current`. `plant` is a study whose
    model, parameters and dead times are simulated in place of this one's.

    >>> from optune import EnvelopeTuner, load_study
    >>> study = load_study("delayed_integrator")
    >>> run = run_scenario(study, EnvelopeTuner(study))
    >>> round(run.current_cost, 1), round(run.cost, 1)
    (26.4, 8.0)
    """
    scenario = scenario_of(study)
    if settings is None and study.current is None:
        raise InputError("There are no settings to run. Give a tuner or settings, or `current` in every [[loop]].")
    model = Stage(study)
    if (samples := scenario.duration / model.period) > MAX_SAMPLES:
        raise InputError(
            f"The scenario has {samples:.3g} samples, and the limit is {MAX_SAMPLES}. "
            "Take a longer sample_time or a shorter duration."
        )
    actual = _simulated(model, scenario, plant)

    def run(pids: PID | Sequence[PID], adviser: Adviser | Scheduler | None = None) -> Trace:
        loops = [loop.running(pid) for loop, pid in zip(actual.loops, actual.adopt(pids), strict=True)]
        stage = Stage(actual.replace(loops=loops))
        return _Runner(stage, stage.adopt(pids), adviser).run(progress)

    late = scenario.events[len(model.events) :]
    notes = [f"The events from time {late[0].time:g} on are not inside the duration."] if late else []
    notes += _unwatched_limits(study)
    if settings is None or isinstance(settings, PID | Sequence):
        trace = run(model.study.current or () if settings is None else settings)
    else:
        if isinstance(settings, Adviser) and (settings.samples or settings.sample_time != model.period):
            raise InputError(
                "This tuner has been fed already, or has another sample time. Make a new one of the study."
            )
        adviser = settings if isinstance(settings, Adviser) else Scheduler(model, settings)
        trace = run(adviser.pids, adviser)
        notes += adviser.notes
    current = model.study.current
    baseline = None
    if current is not None:
        baseline = trace if settings is None else run(current)
    return ScenarioRun(trace=trace, baseline=baseline, notes=tuple(notes))


def _unwatched_limits(study: Study) -> list[str]:
    """Say which limits the run itself is not held to, lest "verified" be read as covering them."""
    names = [
        name
        for name, limit in study.limits.items()
        if limit.rate < math.inf or limit.overshoot is not None or limit.settling_time is not None
    ]
    if not names:
        return []
    return [
        f"The run is held only to the ranges in [limits]. The other limits on {', '.join(names)} are checked for a "
        "small step and a load with the final settings, and not for the scenario's own events."
    ]


def _simulated(model: Stage, scenario: Scenario, plant: Study | None) -> Study:
    """Return the study of the plant that is simulated: the model's, with whatever differs."""
    study, mismatch = model.study, scenario.plant
    loops = [
        loop.replace(setpoint=setpoint) if free else loop
        for loop, setpoint, free in zip(study.loops, model.setpoints.tolist(), model.free, strict=True)
    ]
    if plant is not None:
        if [(loop.input, loop.output) for loop in plant.loops] != [(loop.input, loop.output) for loop in loops]:
            raise InputError("The simulated plant's study must have loops with the same inputs and outputs.")
        study = study.replace(**{key: getattr(plant, key) for key in ("model", "transfer", "parameters", "guess")})
        pairs = zip(loops, plant.loops, strict=True)
        loops = [loop.replace(delay=own.delay, measurement_delay=own.measurement_delay) for loop, own in pairs]
    if mismatch.transfer is not None:
        words = re.findall(r"[A-Za-z_]\w*", mismatch.transfer)
        kept = {name: value for name, value in study.parameters.items() if name in words}
        study = study.replace(model=None, transfer=mismatch.transfer, parameters=kept, uncertainty={}, reop=None)
    delays = per_loop(loops, mismatch.delay, "[scenario] plant delay", np.array([loop.delay for loop in loops]))
    return study.replace(
        scenario=scenario.replace(sample_time=model.period, initial={**scenario.initial, **mismatch.initial}),
        parameters={**study.parameters, **mismatch.parameters},
        loops=[loop.replace(delay=delay) for loop, delay in zip(loops, delays.tolist(), strict=True)],
    )


class _Runner:
    """Leads the simulated plant through the events, one sample at a time."""

    def __init__(self, stage: Stage, pids: tuple[PID, ...], adviser: Adviser | Scheduler | None) -> None:
        self._stage, self._scenario, self._adviser = stage, scenario_of(stage.study), adviser
        watch = [*(loop.output for loop in stage.loops), *stage.study.limits]
        self._plant = stage.simulation(stage.initial(stage.rest), pids, watch)
        self._setpoints, self._bias = stage.setpoints, self._plant.outputs
        self._plant.change(setpoints={index: self._setpoints[index] for index in stage.study.free_loops})
        self._bias_told = self._bias.copy()
        self._parameters: dict[str, float] = {}
        self._events = list(reversed(stage.events))
        self._trace = Trace.empty(stage, max(1, stage.samples_in(self._scenario.duration)), pids)

    def _output_loads(self, times: Array) -> Array:
        """Return the loads on the outputs, given each loop's times, with the shape (sample, loop)."""
        loads, levels = np.zeros(times.shape), np.zeros(times.shape[1])
        for event in self._stage.events:
            for index, level in self._stage.loads_of(event)[1].items():
                age = times[:, index] - event.time + 1e-9 * self._stage.period
                share = -np.expm1(-np.maximum(age, 0) / event.lag) if event.lag else age >= 0
                loads[:, index] += (level - levels[index]) * share
                levels[index] = level
        return loads

    def _apply(self, event: Event) -> None:
        stage, inputs = self._stage, [loop.input for loop in self._stage.loops]
        before, self._setpoints = self._setpoints, stage.setpoints_after(event, self._setpoints)
        values = stage.loads_of(event)[0]
        moved = {index: self._setpoints[index] for index in np.flatnonzero(self._setpoints != before).tolist()}
        self._plant.change(setpoints=moved, parameters=dict(values))
        self._parameters |= {name: value for name, value in values.items() if name not in inputs}
        for name, value in event.bias.items():
            if name not in inputs:
                raise unknown_name(f"input in the bias at time {event.time:g}:", name, inputs)
            index = inputs.index(name)
            self._plant[index, "bias"] += value - self._bias[index]
            self._bias[index] = value

    def _advance(self, until: float, loads: Array) -> None:
        """Run to the next sample, by way of any events before it."""
        while self._events and self._events[-1].time < until - 1e-9 * self._stage.period:
            self._trace.note_extremes(self._plant.advance(self._events[-1].time), loads)
            self._apply(self._events.pop())
        self._plant.steps = 0
        self._trace.note_extremes(self._plant.advance(until, max_steps=20_000), loads)

    def run(self, progress: bool) -> Trace:
        stage, trace = self._stage, self._trace
        times = np.repeat(trace.times[:, None], len(stage.loops), axis=1)
        loads = self._output_loads(times)
        noise = stage.noise * np.random.default_rng(self._scenario.seed).standard_normal(times.shape)
        offsets = noise + self._output_loads(times - [loop.measurement_delay for loop in stage.loops])
        with Progress("Samples", len(times), shown=progress) as counter:
            try:
                for sample in range(len(times)):
                    self._take(sample, loads[sample], offsets[sample])
                    counter.advance()
            except SimulationError as error:
                trace.failure = str(error)
        trace.end_setpoints, trace.end_parameters = self._setpoints - loads[-1], self._parameters
        return trace

    def _take(self, sample: int, loads: Array, offsets: Array) -> None:
        stage, plant, trace, adviser = self._stage, self._plant, self._trace, self._adviser
        while self._events and self._events[-1].time <= (sample + 1e-9) * stage.period:
            self._apply(self._events.pop())
        plant.change(parameters={(index, "offset"): offset for index, offset in enumerate(offsets.tolist())})
        signals = plant.read()
        trace.outputs[sample] = [signals[loop.output] for loop in stage.loops] + loads
        trace.errors[sample] = [signals[loop.error_name] for loop in stage.loops] - loads
        if adviser is not None:
            # The envelope tuner is meant for changes that nobody measures.
            told = {} if isinstance(adviser, EnvelopeTuner) else self._parameters
            measured = plant.measured(signals) + offsets
            change, self._bias_told = self._bias - self._bias_told, self._bias.copy()
            advice = adviser.update(self._setpoints, measured, plant.outputs, parameters=told, bias_change=change)
            if advice.changed:
                trace.pids = stage.adopt(advice.pids)
                plant.change(pids=trace.pids)
            if advice.action:
                trace.log.append(advice)
            if isinstance(adviser, EnvelopeTuner):
                trace.envelope[sample] = adviser.envelope
        trace.gains[sample] = [(pid.kp, pid.ki, pid.kd) for pid in trace.pids]
        self._advance((sample + 1) * stage.period, loads)
        trace.inputs[sample] = plant.outputs
