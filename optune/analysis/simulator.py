"""The simulator: error-controlled and resumable, with true delays and clipping, and exact sensitivities."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from optune.analysis.history import SAME_TIME, SMOOTH, History
from optune.analysis.point import Point
from optune.analysis.response import Response
from optune.analysis.sizes import Sizes
from optune.analysis.stepper import Stepper
from optune.core.errors import InputError, SimulationError
from optune.core.loop import Loop, inner_of
from optune.core.settings import PID
from optune.model.buffered import Array, Buffered, per_thread
from optune.model.closed_loop import ClosedLoop, Key, close_loop

TOLERANCE = 1e-7
"""The default error per step, relative to each variable's excursion. It holds between the nodes too."""
MAX_STEPS = 2_000_000

_RUNAWAY = 1e12  # times a signal's expected excursion
_NEWTON_SHARE = 0.2  # of the tolerance


class Simulation:
    """A closed loop that starts at `point`, with its controllers at rest there, and is advanced in time.

    `change` makes an event at the present time, and `advance` runs on and returns the response of the signals in
    `watch`: any of `ClosedLoop.signals`, and by default all. `wrt` lists the parameters to differentiate by, such as
    (0, "kp") or "k". They are taken not to move the starting point, unless `point_gradient` says how they do.
    """

    def __init__(
        self,
        point: Point,
        loops: Sequence[Loop],
        pids: Sequence[PID],
        sizes: Sizes,
        *,
        watch: Sequence[str] | None = None,
        wrt: Sequence[Key] = (),
        tolerance: float = TOLERANCE,
        point_gradient: Array | None = None,
    ) -> None:
        self.loop = close_loop(point.plant, [loop.running(pid) for loop, pid in zip(loops, pids, strict=True)])
        self.watch, self.wrt = tuple(self.loop.signals if watch is None else watch), tuple(wrt)
        self.time, self.steps = 0.0, 0
        self._tolerance, self._slow_time = tolerance, sizes.time
        self._length, self._last_length = 1e-3 * sizes.time, 0.0
        self._trips: int | None = 0  # of a break at the present time that has yet to be dealt with
        self._samples_taken = dict.fromkeys(self.loop.samples, 0)
        self._ramp_ends: dict[int, float] = {}
        self._bind()

        stepper = self._stepper
        self._constants, self._carry = np.zeros_like(stepper.constants.array), np.zeros_like(stepper.carry.array)
        self.parameters = stepper.constants.view("parameters", self._constants)[0]
        self._start(point, pids, sizes, point_gradient)

    def _bind(self) -> None:
        key = ("stepper", self.watch, self.wrt)
        self._stepper = per_thread(self.loop.cache, key, lambda: Stepper(self.loop, self.watch, self.wrt))

    def _start(self, point: Point, pids: Sequence[PID], sizes: Sizes, point_gradient: Array | None) -> None:
        loop, index, parts = self.loop, self.loop.parameter_index, point.parts()
        self.parameters[: len(parts[2])] = parts[2]
        for position, controller in enumerate(loop.loops):
            self.parameters[index[position, "setpoint"]] = point[controller.output]
            self.parameters[index[position, "resting_setpoint"]] = point[controller.output]
            if inner_of(loop.loops, position) is None:
                self.parameters[index[controller.input]] = 0
        self._set_gains(pids)
        resting = per_thread(loop.cache, ("resting", self.watch), lambda: _resting(loop, self.watch))
        variables, signals, change, signal_change = resting(*parts, self.parameters, sizes.changes, sizes.time)

        rounding = 1e-13 / self._tolerance  # no smaller change can be told from a variable's last digits
        constants = self._stepper.constants
        constants.view("origin", self._constants)[:] = variables
        constants.view("scale", self._constants)[:] = np.maximum(change, rounding * np.abs(variables))
        constants.view("signal_origin", self._constants)[:] = signals
        constants.view("signal_scale", self._constants)[:] = np.maximum(signal_change, rounding * np.abs(signals))
        self._carried("nodes")[:] = variables
        if point_gradient is not None:
            jacobian = loop.rest.jacobian()(*parts, self.parameters, variables)
            self._carried("gradient")[:] = (ca.horzcat(*jacobian[:3]).full() @ point_gradient).T

        delayed = [delay.variable for delay in loop.delays]
        before = np.vstack([variables, self._carried("gradient")]).T[delayed].repeat(4, axis=1)
        reach = 2 * max((delay.time for delay in loop.delays), default=1.0)
        self._history = History(loop.delays, [-reach], [reach], [before])

    def _carried(self, part: str) -> Array:
        return self._stepper.carry.view(part, self._carry)

    def _set_gains(self, pids: Sequence[PID]) -> None:
        shortest = 1e-6 * self._slow_time
        for index, (loop, pid) in enumerate(zip(self.loop.loops, pids, strict=True)):
            if pid.kd and not loop.has_derivative:
                raise InputError(f"The loop '{loop.label}' has no derivative term. Make its type PID or PD.")
            if pid.kd and not pid.kp and loop.derivative_filter is None and loop.derivative_n < math.inf:
                raise InputError("With kp = 0 there is no td to set the filter by. Give the loop a derivative_filter.")
            first = self.loop.parameter_index[index, "kp"]
            self.parameters[first : first + 3] = pid.kp, pid.ki, pid.kd
            if pid.kp:  # the floor must leave real settings alone
                filter_time = loop.derivative_filter or pid.kd / pid.kp / loop.derivative_n
                shortest = min(shortest, filter_time / 2 or math.inf, pid.kp / pid.ki / 2 if pid.ki else math.inf)
        self.parameters[-1] = shortest

    def __getitem__(self, key: Key) -> float:
        """Return one of `loop.keys` as the last step left it, such as a plant's state or (0, "bias")."""
        return float(self._carried("nodes")[3, self.loop.keys.index(key)])

    def __setitem__(self, key: Key, value: float) -> None:
        """Make a state jump."""
        self._carried("nodes")[:, self.loop.keys.index(key)] = value
        self._trips = 0

    def change(
        self,
        *,
        setpoints: Mapping[int, float] | None = None,
        parameters: Mapping[Any, float] | None = None,
        pids: Sequence[PID] | None = None,
    ) -> None:
        """Set loops' set points (by index), parameters (by Key) or gains. A driven input's value is a load."""
        index = self.loop.parameter_index
        if pids is not None:
            self._absorb_weighting()
            self._set_gains(pids)
        for key, value in (parameters or {}).items():
            self.parameters[index[key]] = value
        for loop, value in (setpoints or {}).items():
            self.parameters[index[loop, "setpoint"]] = value
            if (rate := self.loop.loops[loop].setpoint_rate) < math.inf:
                distance = value - self[loop, "setpoint"]
                self.parameters[index[loop, "ramp"]] = math.copysign(rate, distance)
                self._ramp_ends[loop] = self.time + abs(distance) / rate
        self._trips = 0

    def _absorb_weighting(self) -> None:
        """Move what p_weight holds back into the bias, or a new gain would bump the output at zero error."""
        index = self.loop.parameter_index
        for position, loop in enumerate(self.loop.loops):
            if loop.p_weight != 1:
                resting = index[position, "resting_setpoint"]
                setpoint = self._present(self.loop.signals[loop.setpoint_name])
                gain = self.parameters[index[position, "kp"]]
                self[position, "bias"] -= gain * (1 - loop.p_weight) * (setpoint - self.parameters[resting])
                self.parameters[resting] = setpoint

    def _present(self, expression: ca.SX) -> float:
        loop = self.loop
        function = ca.Function("present", [loop.variables, loop.delayed, loop.parameters], [expression])
        return float(function(self._carried("nodes")[3], self._carried("delayed")[0], self.parameters))

    def compile(self) -> None:
        """Compile now, where that is possible: many simulations like this one are to come."""
        self._stepper.count_steps(math.inf)

    def read(self) -> dict[str, float]:
        """Return the watched signals now: after any change, but before a sampled controller that is due has acted."""
        self._load()
        self._cross_breaks(sampling=False)
        self._carry[:] = self._stepper.carry.array
        return dict(zip(self.watch, self._carried("signals")[0].tolist(), strict=True))

    def fork(self, wrt: Sequence[Key] = ()) -> "Simulation":
        """Return a copy to run ahead with. Its sensitivities start at zero: the present state is held fixed."""
        twin = copy.copy(self)
        twin.wrt, twin.steps = tuple(wrt), 0
        twin._bind()
        twin._constants, twin._carry = self._constants.copy(), np.zeros_like(twin._stepper.carry.array)
        twin.parameters = twin._stepper.constants.view("parameters", twin._constants)[0]
        twin._carried("nodes")[:] = self._carried("nodes")
        twin._samples_taken, twin._ramp_ends = dict(self._samples_taken), dict(self._ramp_ends)
        twin._trips = SMOOTH if self._trips is None else self._trips
        past = self._history
        nodes = np.zeros((len(past.nodes), len(past.delays), 4 + 4 * len(wrt)))
        nodes[:, :, :4] = [step[:, :4] for step in past.nodes]
        twin._history = History(past.delays, list(past.starts), list(past.lengths), list(nodes), list(past.arrivals))
        return twin

    def _load(self) -> None:
        self._stepper.constants.array[:] = self._constants
        self._stepper.carry.array[:] = self._carry

    def advance(self, until: float, *, max_steps: int = MAX_STEPS) -> Response:
        """Run to the time `until`. Past `max_steps` in all, or if the loop runs away, raise SimulationError.

        The error's `response` then holds the part that was simulated.
        """
        self._load()
        edges, records = [self.time], list[Array]()
        try:
            while until - self.time > SAME_TIME * abs(until):
                self._cross_breaks(sampling=True)
                self._run(self._next_break(until), edges, records, max_steps)
        except SimulationError as error:
            error.response = self._response(edges, records)
            raise
        finally:
            self._carry[:] = self._stepper.carry.array
        self._history.forget(self.time)
        self._stepper.count_steps(len(records))
        return self._response(edges, records)

    def _response(self, edges: list[float], records: list[Array]) -> Response:
        shape = (len(records), len(self.watch) + len(self.loop.delays), 1 + len(self.wrt), 4)
        return Response(self.watch, np.array(edges), np.array(records).reshape(shape)[:, : len(self.watch)])

    def _sample_time(self, index: int) -> float:
        return self._samples_taken[index] * (self.loop.loops[index].sample_time or 0)

    def _next_break(self, until: float) -> float:
        times = [*map(self._sample_time, self._samples_taken), *self._ramp_ends.values()]
        first = min([until, *times, *(time for time, _ in self._history.arrivals[:1])])
        return until if until - first <= SAME_TIME * abs(until) else first

    def _cross_breaks(self, *, sampling: bool) -> None:
        """Deal with all that happens at the present time: changes, ends of ramps, arrivals and samples."""
        stepper, now = self._stepper, self.time + SAME_TIME * abs(self.time)
        for index in [index for index, end in self._ramp_ends.items() if end <= now]:
            del self._ramp_ends[index]
            self.parameters[self.loop.parameter_index[index, "ramp"]] = 0
            stepper.constants.array[:], self._trips = self._constants, 0
        trips = [trips for trips in (self._trips, self._history.arrived(self.time)) if trips is not None]
        due = [index for index in self._samples_taken if sampling and self._sample_time(index) <= now]
        if not trips and not due:
            return
        if trips and (not due or stepper.samples_need_algebraics):
            self._make_consistent()
        for index in due:
            stepper.sample[index].run()
            stepper.carry.array[:] = stepper.carried
            self._samples_taken[index] += 1
        if due:
            self._make_consistent()
        if self.loop.delays:
            self._announce(min(trips, default=SMOOTH))
        self._trips, self._last_length = None, 0.0

    def _announce(self, trips: int) -> None:
        now, scale = self._stepper.carry.view("nodes")[3], self._stepper.constants.view("scale")[0]
        jumped = [
            abs(now[delay.variable] - before) > (1e-3 if delay.held else 0.1) * self._tolerance * scale[delay.variable]
            for delay, before in zip(self.loop.delays, self._history.nodes[-1][:, 3].tolist(), strict=True)
        ]
        if self.wrt:  # a held value may stay while its sensitivities jump
            jumped = [has_jumped or delay.held for delay, has_jumped in zip(self.loop.delays, jumped, strict=True)]
        self._history.announce(self.time, jumped, trips)

    def _make_consistent(self) -> None:
        """Solve the algebraic equations after a jump, by damped Newton steps on an element of no length."""
        stepper = self._stepper
        stepper.element.array[:2] = 0
        self._history.look_up(self.time, 0.0, stepper.positions, stepper.past)
        stages = stepper.stages.reshape(3, -1)
        stages[:] = stepper.carry.view("nodes")[3]
        good, direction, best, damping = stages, stages, math.inf, 1.0
        for _ in range(200):
            stepper.iterate.run()
            correction = stepper.status[0]
            if correction <= _NEWTON_SHARE * self._tolerance:
                stepper.carry.array[:] = stepper.carried
                return
            if correction < best:
                good, best, damping = stages.copy(), correction, min(1.0, 2 * damping)
                direction = stepper.new_stages.reshape(3, -1) - good
            elif best == math.inf:
                break
            elif damping > 1e-6:
                damping /= 3
            else:  # no shorter step helps, as where a clip flattens the equations: go on from the far side
                best, damping = 1e300, 0.5
            stages[:] = good + damping * direction
        raise SimulationError(f"The model's equations have no solution at time {self.time:.6g}.")

    def _run(self, stop: float, edges: list[float], records: list[Array], max_steps: int) -> None:
        """Take steps to `stop`, before which nothing breaks. This is the hot loop, so it keeps to local names."""
        stepper, history, tolerance = self._stepper, self._history, self._tolerance
        element, status, carry, carried = stepper.element.array, stepper.status, stepper.carry.array, stepper.carried
        attempt, record, delayed = stepper.attempt.run, stepper.record, bool(history.delays)
        time, wanted, last, converged = self.time, self._length, self._last_length, _NEWTON_SHARE * tolerance
        first_delay, growth, steps = len(self.watch), 8.0, self.steps
        least = 1e-14 * self._slow_time + 100 * SAME_TIME * max((delay.time for delay in history.delays), default=0)
        try:
            while time < stop:
                shortest = least + 100 * SAME_TIME * abs(time)
                length = max(min(wanted, history.longest_step(time)) if delayed else wanted, shortest)
                final = time + 1.05 * length >= stop
                if final:
                    length = stop - time
                elif time + 2 * length > stop:
                    length = (stop - time) / 2
                element[0], element[1] = length, length / last if length < 10 * last else 0.0
                if delayed:
                    history.look_up(time, length, stepper.positions, stepper.past)
                attempt()
                correction, error, strayed = status.tolist()
                if not correction <= converged and not error > 10 * (correction + tolerance):
                    correction, error, strayed = self._converge(correction)
                steps += 1
                if steps > max_steps:
                    raise SimulationError(f"The simulation took {max_steps} steps to reach time {time:.6g}.")
                # A jump in the model's own equations cannot be resolved, only crossed in the shortest of steps.
                if correction <= converged and (error <= tolerance or (length <= 2 * shortest and error < math.inf)):
                    carry[:] = carried
                    records.append(record.copy())
                    if delayed:
                        history.starts.append(time)
                        history.lengths.append(length)
                        history.nodes.append(records[-1][first_delay:])
                    time, last = stop if final else time + length, length
                    edges.append(time)
                    allowed = 0.9 * length * (tolerance / (error + 1e-30)) ** 0.25
                    wanted, growth = min(allowed, max(growth * length, wanted)), 8.0
                    if strayed > _RUNAWAY:
                        raise SimulationError(f"The loop has run away by time {time:.6g}.")
                elif length <= 2 * shortest:
                    raise SimulationError(
                        f"The model's equations break down at time {time:.6g}: a variable runs away, or leaves the "
                        "range in which they are defined."
                    )
                elif tolerance < error < math.inf:
                    wanted, growth = length * max(0.1, min(0.8, 0.85 * (tolerance / error) ** 0.3)), 1.0
                else:
                    wanted, last, growth = length / 4, 0.0, 1.0
        finally:
            self.time, self._length, self._last_length, self.steps = time, wanted, last, steps

    def _converge(self, correction: float) -> list[float]:
        """Go on with Newton's method while it makes headway, and return the stepper's status."""
        stepper = self._stepper
        for _ in range(7):
            stepper.stages[:] = stepper.new_stages
            stepper.iterate.run()
            previous, correction = correction, stepper.status[0]
            if not _NEWTON_SHARE * self._tolerance < correction < previous:
                break
        status: list[float] = stepper.status.tolist()
        return status


def _resting(loop: ClosedLoop, watch: tuple[str, ...]) -> Buffered:
    """Return a function for the variables and the watched signals at rest, and for the size of each."""
    plant = loop.plant
    x, z, p = plant.symbols()
    changes, time = ca.SX.sym("changes", len(plant.names)), ca.SX.sym("time")
    like = {name: name for name in plant.names}
    for controller in loop.loops:
        like |= {controller.setpoint_name: controller.output, controller.error_name: controller.output}
    variables = loop.rest(x, z, p, loop.parameters)
    delayed = ca.vertcat(ca.SX(0, 1), *(variables[delay.variable] for delay in loop.delays))
    signals = ca.substitute(
        ca.vertcat(ca.SX(0, 1), *(loop.signals[name] for name in watch)),
        ca.vertcat(loop.variables, loop.delayed),
        ca.vertcat(variables, delayed),
    )
    sizes = [changes[plant.index[size.like]] / (time if size.per_time else 1) for size in loop.sizes]
    signal_sizes = [changes[plant.index[like[name]]] for name in watch]
    outputs = [variables, signals, ca.vertcat(ca.SX(0, 1), *sizes), ca.vertcat(ca.SX(0, 1), *signal_sizes)]
    return Buffered(ca.Function("resting", [x, z, p, loop.parameters, changes, time], list(map(ca.densify, outputs))))
