"""A study made ready for online work: its loops sampled, where it starts, and its scales of size and time."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from optune.analysis.frequency import OpenLoop
from optune.analysis.point import Point, back_substitute
from optune.analysis.rig import Rig
from optune.analysis.sizes import Sizes, dead_time, slow_time, typical_sizes
from optune.analysis.stepwise import Stepwise
from optune.core.errors import InputError, unknown_name
from optune.core.loop import Loop
from optune.core.scenario import Event, PerLoop
from optune.core.settings import PID
from optune.core.study import Study
from optune.model.buffered import Array

MAX_DELAY_SAMPLES = 2000
_TOLERANCE = 1e-6


def per_loop(
    loops: Sequence[Loop], value: PerLoop | Array | None, where: str, default: Array | float = math.nan
) -> Array:
    """Return one value for each loop. A table may name a loop by its output, measurement, input or name."""
    values = np.full(len(loops), default, dtype=float)
    if isinstance(value, Mapping):
        keys = ("input", "sensed", "output", "label")
        indices = {getattr(loop, key): index for key in keys for index, loop in enumerate(loops)}
        for name, item in value.items():
            if name not in indices:
                raise unknown_name(f"loop in {where}:", name, indices)
            values[indices[name]] = item
    elif value is not None:
        if np.shape(value) not in ((), values.shape):
            raise InputError(f"{where} needs one value for each loop: {', '.join(loop.label for loop in loops)}.")
        values[:] = value
    return values


def _sampled(study: Study) -> tuple[Study, float]:
    given = [study.scenario.sample_time if study.scenario else None, *(loop.sample_time for loop in study.loops)]
    periods = sorted({period for period in given if period})
    if not periods:
        raise InputError("Online tuning needs a sample time. Give sample_time under [scenario], or in the [[loop]].")
    if len(periods) > 1:
        raise InputError(
            f"Online tuning takes one sample time, but the scenario and the loops give {periods[0]:g} and "
            f"{periods[1]:g}. Make them the same, or give it under [scenario] alone."
        )
    loops = [loop.running(loop.current) if loop.current else loop for loop in study.loops]
    return study.replace(loops=[loop.replace(sample_time=periods[0]) for loop in loops]), periods[0]


class Stage:
    """What a tuner and the scenario runner both need to know of a study. Arrays have one entry for each loop."""

    def __init__(self, study: Study) -> None:
        self.study, self.period = _sampled(study)
        self.loops, self.rig = tuple(self.study.loops), Rig(self.study)
        self.free = np.isin(np.arange(len(self.loops)), self.study.free_loops)
        """Whether a loop's set point is given from outside, and not by the outer loop of a cascade."""
        self.parameter_names = [name for name in self.rig.plant.knowns if name not in self.study.driven_inputs]
        scenario = study.scenario
        self.events = tuple(event for event in scenario.events if event.time < scenario.duration) if scenario else ()
        self.noise = self.per_loop(scenario.noise if scenario else 0.0, "[scenario] noise", 0.0)
        self.rest = self.rig.steady.at(self.rig.held(self.rig.resting_setpoint(self.study.free_loops[0])))
        self.setpoints = np.array([self.rest[loop.output] for loop in self.loops])
        self.setpoints[self.free] = [self.rig.resting_setpoint(index) for index in self.study.free_loops]
        self.dead_times = np.array([dead_time(self.rest, loop) for loop in self.loops])
        if (samples := self.dead_times.sum() / self.period) > MAX_DELAY_SAMPLES:
            raise InputError(
                f"The dead times come to {samples:.0f} samples, and the limit is {MAX_DELAY_SAMPLES}. "
                "Take a longer sample time: a tenth of the dead time is short enough."
            )

    def per_loop(self, value: PerLoop | Array | None, where: str, default: Array | float = math.nan) -> Array:
        return per_loop(self.loops, value, where, default)

    def samples_in(self, time: float) -> int:
        """Return the number of the first sample that is not before `time`."""
        return math.ceil(time / self.period - 1e-9)

    def adopt(self, pids: PID | Sequence[PID]) -> tuple[PID, ...]:
        """Return gains as settings of the sampled loops."""
        pairs = zip(self.loops, self.study.adopt(pids), strict=True)
        return tuple(pid.placed(loop.structure, loop.input) for loop, pid in pairs)

    def setpoints_after(self, event: Event, before: Array) -> Array:
        after = self.per_loop(event.setpoint, f"the setpoint at time {event.time:g}", before)
        if isinstance(event.setpoint, Mapping) and (after != before)[~self.free].any():
            raise InputError(
                f"The event at time {event.time:g} moves the set point of an inner loop, which the outer loop drives. "
                "Move the outer loop's set point."
            )
        return np.where(self.free, after, before)

    def loads_of(self, event: Event) -> tuple[dict[str, float], dict[int, float]]:
        """Return an event's values of the plant's inputs and parameters, and its loads on outputs by loop."""
        inputs, outputs = self.study.driven_inputs, [loop.output for loop in self.loops]
        for name in event.parameters.keys() - set(self.rig.plant.knowns):
            raise unknown_name(f"parameter at time {event.time:g}:", name, self.rig.plant.knowns)
        for name in event.load.keys() - {*inputs, *outputs}:
            error = unknown_name(f"input or output in the load at time {event.time:g}:", name, [*inputs, *outputs])
            raise InputError(f"{error} To change anything else, use the event's `parameters`.")
        return (
            {**event.parameters, **{name: value for name, value in event.load.items() if name in inputs}},
            {outputs.index(name): value for name, value in event.load.items() if name not in inputs},
        )

    def initial(self, rest: Point) -> Point:
        """Return a steady state with the scenario's initial values put in."""
        stacked, allowed = rest.stacked.copy(), rest.plant.states + self.study.driven_inputs
        for name, value in (self.study.scenario.initial if self.study.scenario else {}).items():
            if name not in allowed:
                raise unknown_name("state or loop input in [scenario] initial:", name, allowed)
            stacked[rest.plant.index[name]] = value
        return Point(rest.plant, stacked)

    def steady_at(self, outputs: Array, parameters: Mapping[str, float]) -> Point:
        held = {self.loops[index].output: float(outputs[index]) for index in self.study.free_loops}
        return self.rig.steady.at(held, dict(parameters), near=self.rest)

    def simulation(self, point: Point, pids: Sequence[PID], watch: Sequence[str] = ()) -> Stepwise:
        """Return the loops at `point`, watching their errors first, then their measurements and `watch`."""
        names = [*(loop.error_name for loop in self.loops), *(loop.sensed for loop in self.loops)]
        return Stepwise(
            point, self.loops, pids, self._sizes, watch=list(dict.fromkeys([*names, *watch])), tolerance=_TOLERANCE
        )

    @cached_property
    def _sizes(self) -> Sizes:
        moves = dict(zip((loop.output for loop in self.loops), self.excursions.tolist(), strict=True))
        return typical_sizes(self.rest, self.loops, moves)

    @cached_property
    def excursions(self) -> Array:
        """How far each output is expected to move: by its largest step, or else by what upsets it; 0 if unknown."""
        rest, outputs, driven = self.rest, [loop.output for loop in self.loops], self.study.driven_inputs
        start, setpoints = self.initial(rest), self.setpoints
        steps = np.abs([start[name] - rest[name] for name in outputs])
        upsets, changes = np.zeros(len(outputs)), {name: abs(start[name] - rest[name]) for name in driven}
        for event in self.events:
            before, setpoints = setpoints, self.setpoints_after(event, setpoints)
            steps = np.maximum(steps, np.abs(setpoints - before))
            values, loads = self.loads_of(event)
            upsets[list(loads)] = np.maximum(upsets[list(loads)], np.abs(list(loads.values())))
            sizes = {name: value - (name not in driven) * rest[name] for name, value in values.items()}
            sizes |= {name: value - start[name] for name, value in event.bias.items() if name in driven}
            changes |= {name: max(abs(size), changes.get(name, 0)) for name, size in sizes.items()}

        a, b, c, d = rest.triangular(list(changes), outputs)
        s = np.array([(0.2 + 0.5j) / slow_time(rest, self.loops)])
        gains = np.abs(np.nan_to_num(c @ back_substitute(a, s, b[:, :, None])[:, :, 0] + d))
        efforts = np.array(list(changes.values()))
        for index in self.study.free_loops:  # the input that one loop needs for its step upsets the others
            column = driven.index(self.plant_input(index))
            efforts[column] = max(efforts[column], steps[index] / (gains[index, column] or math.inf))
        upsets = np.maximum(upsets, (gains * efforts).max(axis=1))
        spans = np.array([abs(loop.pv_range[1] - loop.pv_range[0]) if loop.pv_range else 0 for loop in self.loops])
        usual = 0.05 * np.where(spans > 0, spans, np.abs(self.setpoints))
        return np.where(steps > 0.05 * upsets, steps, np.where(upsets > 1e-6 * usual, upsets, usual))

    def plant_input(self, index: int) -> str:
        """Return the input through which a loop acts, by way of any inner loops."""
        inner = self.study.inner_of(index)
        return self.loops[index].input if inner is None else self.plant_input(inner)

    @cached_property
    def paces(self) -> Array:
        """The rise time of each loop if it were well tuned, judged by the phase of its own plant."""
        paces = []
        for index, loop in enumerate(self.loops):
            alone = Loop(input=self.plant_input(index), output=loop.sensed, sample_time=self.period)
            omega = np.geomspace(1e-3 / slow_time(self.rest, [alone]), math.pi / self.period, 400)
            phase = np.unwrap(np.angle(OpenLoop(self.rest, [alone], [PID(1.0)]).plant(omega)[0, 0]))
            phase -= omega * (loop.delay + loop.measurement_delay)
            poles = self.rest.poles
            lag = phase[0] - phase + math.pi / 2 * ((poles == 0).any() + 2 * (poles.real > 0).any())
            # PI control can cross over where the plant lags by 120 degrees, but need not be far faster than the plant.
            top = int(np.argmin(lag))
            crossover, corner = (omega[top + np.argmax(lag[top:] >= angle)] for angle in np.radians([120, 45]))
            unhurried = 0.3 / corner if lag[0] < 0.1 and lag.max() > 1 else 0.0
            feasible = 1.5 / crossover if lag.max() >= np.radians(120) else 0.0
            paces.append(max(feasible + 1.5 * self.dead_times[index], unhurried, 5 * self.period))
        return np.array(paces)
