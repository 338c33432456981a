"""The model that runs beside a real loop: it is fed the inputs that were applied, and forecasts start from it."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optune.analysis.point import Point
from optune.analysis.sampled_loop import steadying_gain
from optune.analysis.simulator import Simulation
from optune.core.errors import ModelError, SteadyStateError
from optune.core.settings import PID
from optune.model.buffered import Array
from optune.model.closed_loop import Key
from optune.model.pid_law import Memory
from optune.tuners.stage import Stage

GAIN_NAMES = ("kp", "ki", "kd")


class ModelCopy:
    """Stands at the latest sample, just before the controllers act. Arrays have one entry for each loop."""

    def __init__(self, stage: Stage, start: Point, pids: Sequence[PID], smoothing: float) -> None:
        self.stage, self.simulation = stage, stage.simulation(start, pids)
        self.gap = np.zeros(len(stage.loops))
        """Measurement minus model, through a filter with the time `smoothing`."""
        self._share = stage.period / (stage.period + smoothing)
        self._samples = 0
        self._steadying: Array | None = None

    @classmethod
    def beside(
        cls,
        stage: Stage,
        pids: Sequence[PID],
        smoothing: float,
        *,
        measured: Array,
        applied: Array,
        parameters: Mapping[str, float],
        initial: bool,
    ) -> "ModelCopy":
        """Return a copy that rests as the plant seems to; with `initial`, at the scenario's initial values."""
        inputs = {loop.input: value for loop, value in zip(stage.loops, applied.tolist(), strict=True)}
        sent = {name: inputs[name] for name in stage.study.driven_inputs if np.isfinite(inputs[name])}
        rest = _resting(stage, measured, sent, parameters)
        start = stage.initial(rest) if initial else Point(rest.plant, rest.stacked.copy())
        loads = {name: start[name] - value for name, value in sent.items()}  # what the model needs in order to rest
        stacked = start.stacked.copy()
        stacked[[rest.plant.index[name] for name in sent]] = list(sent.values())

        copy = cls(stage, Point(rest.plant, stacked), pids, smoothing)
        simulation = copy.simulation
        simulation.change(parameters=dict(loads))
        for index, loop in enumerate(stage.loops):
            level = float(measured[index])
            memory = Memory.at_rest(loop, output=simulation[index, "bias"], setpoint=level, measurement=level)
            for name, value in (memory._asdict() | {"setpoint": level}).items():
                if (index, name) in simulation.loop.keys:
                    simulation[index, name] = value
            simulation.change(parameters={(index, "resting_setpoint"): level})
        copy.gap = measured - simulation.measured(simulation.read())
        copy._set_offsets(simulation, copy.gap)
        return copy

    def follow(self, applied: Array, measured: Array) -> None:
        """Advance by one sample, in which `applied` was sent. Where a value is NaN, the model's own stands in."""
        simulation = self.simulation
        simulation.act()
        for index, surplus in enumerate((applied - simulation.outputs).tolist()):
            if abs(surplus) > 0:  # the real controller's integral is not known, but its output shows it
                simulation[index, "output"] += surplus
                simulation[index, "bias"] += surplus
        self._samples += 1
        simulation.steps = 0
        simulation.advance(self._samples * self.stage.period, max_steps=20_000)
        gap = measured - simulation.measured(simulation.read())
        if self._steadying is not None and np.isfinite(gap).all():
            for name, shift in zip(simulation.loop.plant.states, (self._steadying @ gap).tolist(), strict=True):
                simulation[name] += shift
            gap = measured - simulation.measured(simulation.read())
        gap = np.where(np.isnan(gap), self.gap, gap)
        self.gap = self.gap + self._share * (gap - self.gap)
        self._set_offsets(simulation, gap)

    @staticmethod
    def _set_offsets(simulation: Simulation, offsets: Array) -> None:
        simulation.change(parameters={(index, "offset"): offset for index, offset in enumerate(offsets.tolist())})

    def aim(self, setpoints: Array, parameters: Mapping[str, float]) -> None:
        """Take new set points and parameter values."""
        stage = self.stage
        self.simulation.change(
            setpoints={index: float(setpoints[index]) for index in stage.study.free_loops}, parameters=dict(parameters)
        )
        # Fed the same inputs, a copy of an unstable plant would soon be far from it.
        with contextlib.suppress(SteadyStateError, ModelError):
            sizes = np.where(stage.excursions > 0, stage.excursions, 1.0)
            sensed = [loop.sensed for loop in stage.loops]
            self._steadying = steadying_gain(stage.steady_at(setpoints, parameters), sensed, sizes, stage.period)

    @property
    def unstable(self) -> bool:
        """Whether the plant needs feedback to stay at its set points."""
        return self._steadying is not None

    def forecast(self, samples: int, wrt: Sequence[Key] = (), pids: Sequence[PID] | None = None) -> Array:
        """Return the errors at the coming samples, with the shape (loop, sample, 1 + sensitivities).

        The set points, the gap and the settings, which are `pids` or the present ones, stay as they are.
        """
        ahead, period = self.simulation.fork(wrt), self.stage.period
        self._set_offsets(ahead, self.gap)
        if pids is not None:
            ahead.change(pids=pids)
        times = (self._samples + np.arange(1, samples + 1)) * period
        response = ahead.advance(times[-1], max_steps=20_000 + 50 * samples)
        # Every sample begins a step, or ends the last one, so nothing needs interpolating.
        nodes = response.nodes[:, : len(self.gap)]
        at_edges = np.concatenate([nodes[..., 0], nodes[-1:, ..., 3]])
        errors: Array = at_edges[response.edges.searchsorted(times - 1e-6 * period)].swapaxes(0, 1)
        errors[:, :, 0] -= self.gap[:, None]
        return errors

    def snapshot(self) -> dict[str, Any]:
        return {
            "simulation": self.simulation.snapshot(),
            "gap": self.gap.tolist(),
            "samples": self._samples,
            "steadying": None if self._steadying is None else self._steadying.tolist(),
        }

    def restore(self, data: Mapping[str, Any]) -> None:
        self.simulation.restore(data["simulation"])
        self.gap, self._samples = np.array(data["gap"], dtype=float), data["samples"]
        self._steadying = None if data["steadying"] is None else np.array(data["steadying"], dtype=float)


def _resting(stage: Stage, measured: Array, sent: Mapping[str, float], parameters: Mapping[str, float]) -> Point:
    """Return where the model rests with the inputs sent, if it regulates itself, or else at what is measured."""
    try:
        point = stage.steady_at(measured, parameters)
    except SteadyStateError:
        point = stage.steady_at(stage.setpoints, parameters)
    if len(sent) == len(stage.study.driven_inputs) and (point.poles.real < 0).all():
        with contextlib.suppress(SteadyStateError):
            return stage.rig.steady.at(sent, dict(parameters), near=point)
    return point
