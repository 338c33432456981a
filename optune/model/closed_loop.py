"""A plant and its controllers as one symbolic DAE, which the simulator and the transcription both work on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca

from optune.core.errors import InputError
from optune.core.loop import Loop, inner_of, inside_out
from optune.model import draft, pid_law
from optune.model.pid_law import Clip, Gains, Memory, Reading
from optune.model.plant import Plant

LOOP_PARAMETERS = ("kp", "ki", "kd", "setpoint", "resting_setpoint", "ramp", "offset")
"""Each loop's entries in the parameter vector. `ramp` is the set point's slope; `offset` adds to the measurement."""

Key = str | tuple[int, str]
"""A parameter or variable: a plant's by its name, a loop's as (index of the loop, name)."""


class Delay(NamedTuple):
    """A dead time. Entry i of `ClosedLoop.delayed` is the past value of the variable that delay i names."""

    variable: int
    time: float
    held: bool
    """The variable is a sampled controller's output, which changes only by jumps."""


class Size(NamedTuple):
    """A variable is about as large as the plant's variable `like`, or as its rate of change."""

    like: str
    per_time: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class ClosedLoop:
    """``d(variables[:order])/dt = rates[:order]`` and ``0 = rates[order:]``, given `delayed` and `parameters`."""

    plant: Plant
    loops: tuple[Loop, ...]
    variables: ca.SX
    keys: tuple[Key, ...]
    sizes: tuple[Size, ...]
    order: int
    """How many of the variables are differential. A sampled controller's states are, with a rate of 0."""
    rates: ca.SX
    delayed: ca.SX
    delays: tuple[Delay, ...]
    parameters: ca.SX
    parameter_keys: tuple[Key, ...]
    """The plant's inputs and parameters, each loop's LOOP_PARAMETERS, and last the shortest time that matters.

    The entry of an input that a loop drives is a load, added after the delay.
    """
    signals: Mapping[str, ca.SX]
    """Every name of the plant, and each loop's set point and error. A loop's input means the controller's output."""
    samples: Mapping[int, ca.SX]
    """The variables just after a sampled loop acts, by loop, outer loops first."""
    rest: ca.Function
    """(x, z, p, parameters) -> variables, with the plant there and its controllers at rest."""

    @cached_property
    def parameter_index(self) -> dict[Key, int]:
        return {key: index for index, key in enumerate(self.parameter_keys)}

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """Functions derived from this loop, kept so that each is built once in a process."""
        return {}


def close_loop(plant: Plant, loops: Sequence[Loop], clip: Clip = pid_law.clip) -> ClosedLoop:
    """Wire `loops` to `plant`; with no loops, the plant runs open. An NLP may pass a smooth `clip`."""
    key = ("closed loop", tuple(loops), clip)
    if key not in plant.cache:
        plant.cache[key] = _Wiring(plant, tuple(loops), clip).finish()
    closed: ClosedLoop = plant.cache[key]
    return closed


@dataclass
class _Variable:
    key: Key
    symbol: ca.SX
    size: Size
    at_rest: ca.SX
    equation: Any = 0.0


class _Wiring:
    """Collects the closed loop's variables and equations. Controllers' outputs are symbols until `finish`."""

    def __init__(self, plant: Plant, loops: tuple[Loop, ...], clip: Clip) -> None:
        self.plant, self.loops, self.clip = plant, loops, clip
        self.x, self.z, self.p = plant.symbols()
        self.resting = plant.evaluate(self.x, self.z, self.p)[2]
        self.settings = [{name: ca.SX.sym(name) for name in LOOP_PARAMETERS} for _ in loops]
        self.shortest_time = ca.SX.sym("shortest_time")
        self.states = self._plant_variables(plant.states, self.x)
        self.algebraics = self._plant_variables(plant.algebraics, self.z)
        self.delayed: list[tuple[ca.SX, _Variable, float, bool]] = []
        self.samples: dict[int, dict[Key, ca.SX]] = {}
        self.outputs = [self._controller_output(index) for index in range(len(loops))]
        self.shortfalls: dict[int | None, Any] = {None: 0.0}

        self.ode, self.alg, self.seen = plant.evaluate(self.x, self.z, self._received_inputs())
        equations = ca.vertsplit(ca.vertcat(self.ode, self.alg))
        for variable, equation in zip(self.states + self.algebraics[: len(plant.algebraics)], equations, strict=True):
            variable.equation = equation
        self.signals = self.seen | {loop.input: output.symbol for loop, output in zip(loops, self.outputs, strict=True)}
        for index in inside_out(loops):
            self._add_controller(index)

    @staticmethod
    def _plant_variables(names: tuple[str, ...], symbols: ca.SX) -> list[_Variable]:
        return [_Variable(name, symbols[i], Size(name), symbols[i]) for i, name in enumerate(names)]

    @staticmethod
    def _new(group: list[_Variable], key: Key, size: Size, at_rest: Any) -> _Variable:
        group.append(_Variable(key, ca.SX.sym(str(key)), size, ca.SX(at_rest)))
        return group[-1]

    def _controller_output(self, index: int) -> _Variable:
        inner = inner_of(self.loops, index)
        like = self.loops[index].input if inner is None else self.loops[inner].sensed
        return self._new([], (index, "output"), Size(like), self.resting[like])

    def _delay(self, key: Key, signal: ca.SX, time: float, size: Size, at_rest: Any, *, held: bool = False) -> ca.SX:
        """Return `signal` as it was `time` ago. It becomes a variable, so that its past is on record."""
        if not time:
            return signal
        variable = self._new(self.algebraics, key, size, at_rest)
        variable.equation = variable.symbol - signal
        self.delayed.append((ca.SX.sym(f"delayed {key}"), variable, time, held))
        return self.delayed[-1][0]

    def _sent(self, index: int) -> ca.SX:
        """Return a controller's output as it arrives, after the dead time."""
        loop, output = self.loops[index], self.outputs[index]
        time = loop.delay + self.plant.delays.get(loop.input, 0.0)
        held = loop.sample_time is not None
        return self._delay((index, "sent"), output.symbol, time, output.size, output.at_rest, held=held)

    def _received_inputs(self) -> ca.SX:
        drivers = {loop.input: index for index, loop in enumerate(self.loops)}
        received = ca.SX(self.p)
        for position, name in enumerate(self.plant.knowns):
            given = self.p[position]
            if name in drivers:
                received[position] = self._sent(drivers[name]) + given
            else:
                time = self.plant.delays.get(name, 0.0)
                received[position] = self._delay((-1, name), given, time, Size(name), given, held=True)
        return received

    def _setpoint(self, index: int) -> tuple[ca.SX, ca.SX]:
        """Return a loop's set point, and its value at rest."""
        loop, settings = self.loops[index], self.settings[index]
        outer = next((other for other in range(len(self.loops)) if inner_of(self.loops, other) == index), None)
        if outer is not None:
            if loop.setpoint_rate < math.inf:
                raise InputError(
                    f"The inner loop '{loop.label}' cannot ramp its set point, which another loop drives. "
                    f'Remove its setpoint_rate, and limit the rate of "{loop.setpoint_name}" under [limits].'
                )
            return self._sent(outer), self.outputs[outer].at_rest
        if loop.setpoint_rate == math.inf:
            return settings["setpoint"], settings["setpoint"]
        ramped = self._new(self.states, (index, "setpoint"), Size(loop.sensed), settings["setpoint"])
        ramped.equation = settings["ramp"]
        return ramped.symbol, settings["setpoint"]

    @cached_property
    def _algebraic_rates(self) -> ca.SX:
        """dz/dt, as further variables. Inputs count as constant, which holds for all that a derivative term may see."""
        rates = [self._new(self.algebraics, (-1, f"d{z}/dt"), Size(z, True), 0) for z in self.plant.algebraics]
        symbols = ca.vertcat(*(rate.symbol for rate in rates))
        drift = ca.jtimes(self.alg, ca.vertcat(self.x, self.z), ca.vertcat(self.ode, symbols))
        for position, rate in enumerate(rates):
            rate.equation = drift[position]
        return symbols

    def _slope(self, index: int) -> Any:
        loop = self.loops[index]
        if not (loop.has_derivative and loop.has_ideal_derivative) or loop.pv_filter:
            return 0.0
        sensed = self.seen[loop.sensed]
        slope = ca.jtimes(sensed, self.x, self.ode) if self.plant.states else ca.SX(0)
        if ca.depends_on(sensed, self.z):
            slope += ca.jtimes(sensed, self.z, self._algebraic_rates)
        return self._delay((index, "slope"), slope, loop.measurement_delay, Size(loop.sensed, True), 0)

    def _add_controller(self, index: int) -> None:
        loop, settings, output = self.loops[index], self.settings[index], self.outputs[index]
        size, resting = Size(loop.sensed), self.resting[loop.sensed]
        setpoint, resting_setpoint = self._setpoint(index)
        sensed = self._delay((index, "sensed"), self.seen[loop.sensed], loop.measurement_delay, size, resting)
        shortfall = self.shortfalls[inner_of(self.loops, index)]
        reading = Reading(
            setpoint, sensed + settings["offset"], settings["resting_setpoint"], self._slope(index), shortfall
        )
        gains = Gains(settings["kp"], settings["ki"], settings["kd"] if loop.has_derivative else 0.0)

        at_rest = Memory.at_rest(
            loop, output=output.at_rest, setpoint=resting_setpoint, measurement=resting + settings["offset"]
        )
        needed = {"bias": output.size}
        needed |= {"lagged": size} if loop.has_derivative and not loop.has_ideal_derivative else {}
        needed |= {"smoothed": size} if loop.pv_filter else {}
        kept = {name: self._new(self.states, (index, name), needed[name], getattr(at_rest, name)) for name in needed}
        memory = Memory(*(kept[name].symbol if name in kept else 0.0 for name in Memory._fields))

        if loop.sample_time is None:
            action = pid_law.continuous(loop, gains, memory, reading, shortest_time=self.shortest_time, clip=self.clip)
            for name, variable in kept.items():
                variable.equation = getattr(action.memory, name)
            output.equation, self.shortfalls[index] = action.output, action.shortfall
        else:
            action = pid_law.sampled(loop, gains, memory, reading)
            self.states.append(output)
            self.samples[index] = {(index, name): getattr(action.memory, name) for name in kept}
            self.samples[index][output.key] = action.output
            if any(other.input == loop.setpoint_name for other in self.loops):
                self.shortfalls[index] = self._new(self.states, (index, "shortfall"), size, 0).symbol
                self.samples[index][index, "shortfall"] = action.shortfall
        self.signals[loop.setpoint_name] = setpoint
        self.signals[loop.error_name] = setpoint - self.seen[loop.output]

    def _explicit_outputs(self) -> tuple[ca.SX, ca.SX]:
        """Return the controllers' outputs that can be substituted, and their values. Algebraic loops stay equations."""
        pending = [output for loop, output in zip(self.loops, self.outputs, strict=True) if loop.sample_time is None]
        symbols, values = ca.SX(0, 1), ca.SX(0, 1)
        while pending:
            unknown = ca.vertcat(*(output.symbol for output in pending))
            explicit = [output for output in pending if not ca.depends_on(output.equation, unknown)]
            output = (explicit or pending)[0]
            pending = [other for other in pending if other is not output]
            if explicit:
                values = ca.vertcat(values, ca.substitute(output.equation, symbols, values))
                symbols = ca.vertcat(symbols, output.symbol)
            else:
                output.equation = output.symbol - output.equation
                self.algebraics.append(output)
        return symbols, values

    def finish(self) -> ClosedLoop:
        symbols, values = self._explicit_outputs()
        variables = self.states + self.algebraics

        def column(entries: Any) -> ca.SX:
            return ca.substitute(draft.column(entries), symbols, values)

        keys = tuple(variable.key for variable in variables)
        loop_keys = [(index, name) for index in range(len(self.loops)) for name in LOOP_PARAMETERS]
        parameters = column([self.p, *(self.settings[index][name] for index, name in loop_keys), self.shortest_time])
        return ClosedLoop(
            plant=self.plant,
            loops=self.loops,
            variables=column(variable.symbol for variable in variables),
            keys=keys,
            sizes=tuple(variable.size for variable in variables),
            order=len(self.states),
            rates=column(variable.equation for variable in variables),
            delayed=column(symbol for symbol, *_ in self.delayed),
            delays=tuple(Delay(keys.index(variable.key), time, held) for _, variable, time, held in self.delayed),
            parameters=parameters,
            parameter_keys=(*self.plant.knowns, *loop_keys, (-1, "shortest_time")),
            signals=dict(zip(self.signals, ca.vertsplit(column(self.signals.values())), strict=True)),
            samples={
                index: column(changes.get(variable.key, variable.symbol) for variable in variables)
                for index, changes in reversed(self.samples.items())
            },
            rest=ca.Function(
                "rest",
                [self.x, self.z, self.p, ca.vertcat(ca.SX.sym("loads", self.p.numel()), parameters[self.p.numel() :])],
                [column(variable.at_rest for variable in variables)],
            ),
        )
