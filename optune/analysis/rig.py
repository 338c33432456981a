"""A study made ready to run: its plant, its steady states, and simulations of its cases."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from optune.analysis.point import Point
from optune.analysis.response import Response
from optune.analysis.simulator import TOLERANCE, Simulation
from optune.analysis.sizes import Sizes, typical_sizes
from optune.analysis.steady import SteadyStates, describe
from optune.core.errors import InputError, SimulationError, SteadyStateError
from optune.core.limit import LIMIT_TOLERANCE, SETTLED_SHARE
from optune.core.settings import PID
from optune.core.study import Study, require_study
from optune.model.buffered import Array
from optune.model.closed_loop import Key
from optune.model.read import plant_of

MAX_SAMPLES = 500_000
"""A sampled controller may act this often within the horizon."""

STEP_BUDGET = 100_000
PATIENCE = 1e7
"""How many horizons to wait for rest. Steps grow as a response dies away, so the last decades cost little."""

_AT_REST = LIMIT_TOLERANCE / 2  # of a signal's excursion


@dataclass(frozen=True, kw_only=True)
class Case:
    """One thing that the loop must get through: a move, a load, or both, on a plant with given parameter values."""

    start: float
    target: float
    load: Mapping[str, float] = field(default_factory=dict)
    """Inputs and parameters step by so much at t = 0."""
    parameters: Mapping[str, float] = field(default_factory=dict)
    """Values that differ from the study's."""
    uncertain: bool = False
    """The parameters are a sample of [uncertainty]."""

    def __str__(self) -> str:
        move = f"at {self.start:g}" if self.start == self.target else f"{self.start:g} to {self.target:g}"
        load = ", ".join(f"load {name} {step:+.4g}" for name, step in self.load.items())
        return ", ".join(filter(None, [move, load, describe(self.parameters)]))


@dataclass(kw_only=True, eq=False)
class Setup:
    """A case with its steady states."""

    case: Case
    start: Point
    end: Point
    """Where the plant rests with its measurements at their set points; a load on an input is part of that input."""
    held: Mapping[str, float]
    """The outputs at the start."""
    changes: Mapping[str, float]
    """The values that inputs and parameters step to."""
    sizes: Sizes


class Run(NamedTuple):
    """A simulated case. The response has an edge at the horizon, and goes on until the loop rests or fails."""

    response: Response
    at_rest: bool
    failure: str | None = None


class Rig:
    """Runs the cases of one study."""

    def __init__(self, study: Study, *, long_work: bool = False) -> None:
        """`long_work` says that hundreds of optima will be sought, which repays compiling from the start."""
        self._long_work = long_work
        self.study, self.plant = require_study(study), plant_of(study)
        self.steady = SteadyStates(self.plant, study)
        self.errors = tuple(loop.error_name for loop in study.loops)
        self.watch = tuple(dict.fromkeys([*self.errors, *(loop.input for loop in study.loops), *study.limits]))
        """What is needed to judge a response: the errors, the inputs and all that is limited."""
        self._spans = np.full(len(self.plant.names), math.inf)
        for name, limit in study.limits.items():
            if name in self.plant.index:
                self._spans[self.plant.index[name]] = limit.range[1] - limit.range[0]
        self._setpoints: dict[int, float] = {}

    def resting_setpoint(self, index: int) -> float:
        """Return where a loop rests: as the study says, or else where the model's own input values hold it."""
        if index not in self._setpoints:
            study, loop = self.study, self.study.loops[index]
            points = sorted({*study.starts, *study.targets}) if loop is study.lead else []
            given = loop.setpoint if loop.setpoint is not None or not points else points[len(points) // 2]
            self._setpoints[index] = self._natural_output(loop.output) if given is None else given
        return self._setpoints[index]

    def _natural_output(self, output: str) -> float:
        study = self.study
        values = {**self.plant.values, **study.guess, **study.parameters}
        if study.transfer is not None and not values.get("u"):
            return 0.0
        if output in study.guess:
            return study.guess[output]
        if all(name in values for name in study.driven_inputs):
            try:
                point = SteadyStates(self.plant, study).at({name: values[name] for name in study.driven_inputs})
                if self.steady.breach(point) is None:
                    return point[output]
            except SteadyStateError:
                pass
        if output in study.limits and math.isfinite(middle := sum(study.limits[output].range) / 2):
            return middle
        if output in values:
            return values[output]
        raise InputError(f"The study does not say where {output} rests. Give its [[loop]] a setpoint.")

    def held(self, lead: float) -> dict[str, float]:
        """Return the outputs' values when the first loop is at `lead`."""
        first, *others = self.study.free_loops
        loops = self.study.loops
        return {loops[first].output: lead} | {loops[index].output: self.resting_setpoint(index) for index in others}

    def prepare(self, case: Case, decisions: Mapping[str, float] | None = None) -> Setup:
        """Find a case's steady states, with the tuned model parameters at `decisions`."""
        study, parameters = self.study, {**case.parameters, **(decisions or {})}
        held = self.held(case.start)
        start = self._steady_state(held, parameters)
        changes = {name: step + (name not in study.driven_inputs) * start[name] for name, step in case.load.items()}
        after = parameters | {name: value for name, value in changes.items() if name not in study.driven_inputs}
        sensed = dict(
            zip((study.loops[i].sensed for i in study.free_loops), self.held(case.target).values(), strict=True)
        )
        end = self._steady_state(sensed, after, start, "With the [load] of the study: " * (after != parameters))
        moves = {study.lead.output: case.target - case.start}
        sizes = typical_sizes(end, study.loops, moves, case.load)
        sizes = sizes._replace(changes=np.minimum(sizes.changes, self._spans))
        return Setup(case=case, start=start, end=end, held=held, changes=changes, sizes=sizes)

    def _steady_state(
        self, held: Mapping[str, float], parameters: Mapping[str, float], near: Point | None = None, context: str = ""
    ) -> Point:
        try:
            return self.steady.at(held, parameters, near)
        except SteadyStateError as error:
            lead, setpoint = self.study.lead, next(iter(held.values()))
            ranges = filter(None, (self.steady.ranges.get(lead.output), lead.pv_range))
            units = [
                f" Also, {setpoint:g} is outside the study's [{min(ends):g}, {max(ends):g}] for {lead.output}: is it "
                "in the model's units?"
                for ends in ranges
                if not min(ends) <= setpoint <= max(ends)
            ]
            raise SteadyStateError("".join([context, str(error), *units[:1]])) from None

    def require_room(self, setup: Setup) -> None:
        """Refuse a case whose steady states are beyond the limits, since no settings could then keep them."""
        case, output = setup.case, self.study.lead.output
        context = f" with {describe(case.parameters)}" if case.parameters else ""
        loaded = {name: step for name, step in case.load.items() if name in self.study.driven_inputs}
        ends: tuple[tuple[str, Point, dict[str, float]], ...] = (
            (f"the target {output} = {case.target:g}{' under the load' if case.load else ''}", setup.end, loaded),
            (f"the start {output} = {case.start:g}", setup.start, {}),
        )
        for place, point, loads in ends:
            if breach := self.steady.breach(point, loads=loads):
                raise SteadyStateError(
                    f"There is no steady state inside the limits at {place}{context}: the plant would rest at "
                    f"{breach}. Choose another set point, or widen that limit."
                )
        lead = self.study.lead
        offset = abs(setup.end[lead.output] - case.target)
        if lead.has_integral and case.start != case.target and offset > SETTLED_SHARE * abs(case.target - case.start):
            raise SteadyStateError(
                f"With its measurement {lead.sensed} at the target of {case.target:g}, {lead.output} rests at "
                f"{setup.end[lead.output]:.5g}{context}, so it can never settle there. A measurement must read the "
                f"output, in the same units; or make {lead.sensed} the loop's output."
            )

    def start(
        self,
        setup: Setup,
        pids: Sequence[PID],
        *,
        wrt: Sequence[Key] = (),
        tolerance: float = TOLERANCE,
        watch: Sequence[str] | None = None,
    ) -> Simulation:
        """Return the simulation of a case, just after its step."""
        moved = [column for column, key in enumerate(wrt) if isinstance(key, str)]
        gradient = np.zeros((len(setup.start.stacked), len(wrt))) if moved else None
        if gradient is not None:
            gradient[:, moved] = self.steady.gradient(setup.start, setup.held, [str(wrt[column]) for column in moved])
        simulation = Simulation(
            setup.start,
            self.study.loops,
            pids,
            setup.sizes,
            watch=watch or self.watch,
            wrt=wrt,
            tolerance=tolerance,
            point_gradient=gradient,
        )
        if self._long_work and wrt:
            simulation.compile()
        simulation.change(setpoints={self.study.free_loops[0]: setup.case.target}, parameters=setup.changes)
        return simulation

    def run(
        self,
        setup: Setup,
        pids: Sequence[PID],
        horizon: float,
        *,
        wrt: Sequence[Key] = (),
        tolerance: float = TOLERANCE,
        patience: float = PATIENCE,
        budget: int = STEP_BUDGET,
    ) -> Run:
        """Simulate to the horizon, and on until the loop rests, but no longer than `patience` times the horizon.

        `budget` limits the steps, besides those that sampling forces.
        """
        simulation = self.start(setup, pids, wrt=wrt, tolerance=tolerance)
        periods = [loop.sample_time for loop in simulation.loop.loops if loop.sample_time]
        if periods and horizon / min(periods) > MAX_SAMPLES:
            raise InputError(
                f"A sample time of {min(periods):g} makes {horizon / min(periods):.3g} samples in the horizon of "
                f"{horizon:g}, and the limit is {MAX_SAMPLES}. So fast a controller needs no sample_time."
            )
        if periods:
            patience = min(patience, max(64, MAX_SAMPLES * min(periods) / horizon))
        stops = {limit.settling_time for limit in self.study.limits.values() if limit.settling_time}
        parts: list[Response] = []

        def advance(until: float) -> None:
            forced = int(4 * sum(until / period for period in periods))
            parts.append(simulation.advance(until, max_steps=min(budget + forced, 8 * MAX_SAMPLES)))

        try:
            for stop in sorted({horizon, *stops}):
                advance(stop)
            if self._recalibrate(setup, parts[0]):
                return self.run(setup, pids, horizon, wrt=wrt, tolerance=tolerance, patience=patience, budget=budget)
            while not (at_rest := self._rests(setup, pids, response := Response.join(parts))):
                if simulation.time >= patience * horizon:
                    break
                advance(simulation.time * (1.5 if periods else 4))
        except SimulationError as error:
            return Run(Response.join([*parts, error.response]), False, str(error))
        return Run(response, at_rest)

    def _recalibrate(self, setup: Setup, response: Response) -> bool:
        """Shrink the scales where feedback keeps a load's effect far below the open-loop estimate."""
        if setup.case.start != setup.case.target:
            return False
        expected = setup.sizes.changes[[self.plant.index[loop.output] for loop in self.study.loops]]
        share = float((np.abs(response.nodes[:, : len(self.errors), 0]).max(axis=(0, 2)) / expected).max())
        if not 1e-6 < share < 0.1:
            return False
        setup.sizes = setup.sizes._replace(changes=setup.sizes.changes * share)
        return True

    def _resting_signals(self, setup: Setup) -> Array:
        sensed = {loop.setpoint_name: loop.sensed for loop in self.study.loops}
        loads = {name: step for name, step in setup.case.load.items() if name in self.study.driven_inputs}
        errors = [setup.end[loop.sensed] - setup.end[loop.output] for loop in self.study.loops]
        others = [setup.end[sensed.get(name, name)] - loads.get(name, 0) for name in self.watch[len(errors) :]]
        return np.array(errors + others)

    def _rests(self, setup: Setup, pids: Sequence[PID], response: Response) -> bool:
        """Say whether every watched signal has stood still for the last part of the run, and will stay so."""
        now, values = response.edges[-1], response.nodes[:, :, 0]
        last = values[int(np.searchsorted(response.edges, 0.7 * now)) - 1 :]
        final, resting = values[-1, :, 3], self._resting_signals(setup)
        allowed = _AT_REST * np.abs(values - final[:, None]).max(axis=(0, 2)) + 1e-11 * np.abs(resting)
        outputs = [self.plant.index[loop.output] for loop in self.study.loops]
        allowed[: len(outputs)] += 1e-9 * setup.sizes.changes[outputs]
        if (np.abs(last - final[:, None]).max(axis=(0, 2)) > allowed).any():
            return False
        arrived = np.abs(final - resting) <= allowed
        # Standing still elsewhere counts only once the plant's slowest mode is over and no integral is at work.
        integrating = any(pid.ki and not arrived[index] for index, pid in enumerate(pids))
        return bool(arrived.all()) or (now > 8 * setup.sizes.time and not integrating)

    def costs(self, response: Response) -> Array:
        """Return the cost of each step, with the shape (steps, 1 + sensitivities)."""
        weighted = [
            loop.weight * response.integrals(loop.error_name, self.study.criterion)
            for loop in self.study.loops
            if loop.weight
        ]
        return sum(weighted[1:], weighted[0])
