"""What the online tuners share: they are fed one sample at a time, give advice, and can be saved and restored."""

import json
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optune.analysis.point import Point
from optune.core import fields
from optune.core.display import Shown, json_ready
from optune.core.errors import InputError, OptuneError, SimulationError, SteadyStateError, unknown_name
from optune.core.files import PathLike, write_atomically
from optune.core.scenario import PerLoop
from optune.core.settings import PID
from optune.model.buffered import Array
from optune.model.fingerprint import fingerprint
from optune.tuners.model_copy import GAIN_NAMES, ModelCopy
from optune.tuners.saved_state import digest, seal, unseal
from optune.tuners.stage import Stage

Reading = PerLoop | Array | None

HIGHEST_MS = 3.0
"""Where the study gives no `ms`, a tuner does not move to settings with a higher peak sensitivity."""

_NOISE_FILTER_SAMPLES = 3


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Advice(Shown):
    """The settings to use from this sample on, and why."""

    time: float
    """Counted from the tuner's first sample."""
    pids: tuple[PID, ...]
    changed: bool = False
    action: str | None = None
    """What was decided, in a word; None where there was nothing to decide."""
    reason: str = ""
    figures: Mapping[str, float] = field(default_factory=dict)
    """The numbers behind the decision."""

    @property
    def pid(self) -> PID:
        """The first loop's settings."""
        return self.pids[0]

    def to_dict(self) -> dict[str, Any]:
        own = {"time": self.time, "action": self.action, "changed": self.changed, "reason": self.reason}
        return dict(json_ready({**own, "pids": [pid.to_dict() for pid in self.pids], **self.figures}))

    def __str__(self) -> str:
        return f"{'; '.join(map(str, self.pids))}. {self.reason}".strip()


@dataclass(frozen=True)
class Decision:
    action: str
    reason: str
    pids: Sequence[PID] | None = None
    """Each with its loop's structure and input. None leaves the settings as they are."""
    figures: Mapping[str, float] = field(default_factory=dict)


class OutOfTimeError(OptuneError):
    """A decision has used up its time budget."""


class Adviser(ABC):
    """A tuner that runs beside a loop. It only advises: nothing is ever written to a controller."""

    def __init__(self, stage: Stage, *, smoothing: float | None, time_budget: float | None) -> None:
        self._stage, self._pids = stage, stage.study.current or ()
        usual = _NOISE_FILTER_SAMPLES * stage.period if stage.noise.any() else 0.0
        self._smoothing = usual if smoothing is None else smoothing
        self._time_budget, self._deadline = time_budget or math.inf, math.inf
        self._samples = 0
        self._copy: ModelCopy | None = None
        self._setpoints = stage.setpoints
        self._parameters: dict[str, float] = {}
        self._changes: list[str] = []  # what has changed since the last decision

    @property
    def pids(self) -> tuple[PID, ...]:
        """The settings last advised, one for each loop."""
        return self._pids

    @property
    def pid(self) -> PID:
        """The first loop's settings."""
        return self._pids[0]

    @property
    def notes(self) -> tuple[str, ...]:
        """What the tuner has assumed or chosen."""
        return ()

    @property
    def samples(self) -> int:
        """How many samples the tuner has been fed."""
        return self._samples

    @property
    def sample_time(self) -> float:
        """The time between two calls of `update`."""
        return self._stage.period

    def update(
        self,
        setpoint: Reading,
        measurement: Reading,
        applied: Reading,
        *,
        parameters: Mapping[str, float] | None = None,
        bias_change: Reading = None,
    ) -> Advice:
        """Take one sample, before the controller acts on it, and return the settings for it to use.

        `applied` is the controller's output over the interval that has just ended. With several loops, give lists
        or dictionaries. Call this once per sample time, with None or NaN for whatever is missing. `parameters` are
        measured values of the model's parameters, and `bias_change` is a step in the controller's constant term.
        """
        given = {"setpoint": setpoint, "measurement": measurement, "applied": applied, "bias_change": bias_change}
        setpoints, measured, sent, jumps = (self._read(value, name) for name, value in given.items())
        values = self._read_parameters(parameters)
        before = self._pids
        try:
            self._follow(
                np.where(self._stage.free, setpoints, math.nan),
                measured,
                sent,
                values,
                np.where(np.isnan(jumps), 0, jumps),
            )
            decision = self._consider(measured)
        except OptuneError as error:
            decision = Decision("held", f"The settings stay as they are. {error}")
        if decision is not None and decision.pids is not None and self._copy is not None:
            self._pids = tuple(decision.pids)
            self._copy.simulation.change(pids=self._pids)
        now, self._samples = self._samples * self._stage.period, self._samples + 1
        if decision is None:
            return Advice(time=now, pids=self._pids)
        action, reason, figures = decision.action, decision.reason, decision.figures
        return Advice(
            time=now, pids=self._pids, changed=self._pids != before, action=action, reason=reason, figures=figures
        )

    def _read(self, value: Reading, name: str) -> Array:
        try:
            values = self._stage.per_loop(value, name)
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a number for each loop, or None, but is {value!r}.") from None
        values[np.isinf(values)] = math.nan
        return values

    def _read_parameters(self, parameters: Mapping[str, float] | None) -> dict[str, float]:
        if not parameters:
            return {}
        known = self._stage.parameter_names
        for name in parameters.keys() - set(known):
            raise unknown_name("parameter", name, known)
        values = {name: fields.number(v, name) for name, v in parameters.items() if v is not None and v == v}
        return {name: value for name, value in values.items() if math.isfinite(value)}

    def _value_of(self, parameter: str) -> float:
        return self._parameters.get(parameter, self._stage.rest[parameter])

    def _target(self) -> Point | None:
        """Return where the model rests at the present set points, if it can."""
        try:
            return self._stage.steady_at(self._setpoints, self._parameters)
        except SteadyStateError:
            return None

    def _follow(
        self, setpoints: Array, measured: Array, applied: Array, parameters: Mapping[str, float], jumps: Array
    ) -> None:
        """Bring the model copy up to this sample, and note what has changed."""
        stage, copy = self._stage, self._copy
        setpoints = np.where(np.isnan(setpoints), self._setpoints, setpoints)
        changes = ["the set point"] if (setpoints != self._setpoints).any() else []
        changes += [name for name, value in parameters.items() if value != self._value_of(name)]
        bias = ["the bias"] if jumps.any() else []
        self._changes = list(dict.fromkeys([*self._changes, *changes, *bias]))
        earlier, self._parameters = self._parameters, {**self._parameters, **parameters}
        self._setpoints = setpoints

        if copy is not None:
            try:
                copy.follow(applied, measured)
            except SimulationError as error:
                self._copy = None
                raise SimulationError(f"The model copy starts afresh at the next sample. {error}") from None
        elif np.isnan(measured).any():
            return
        else:
            first = not self._samples
            copy = ModelCopy.beside(
                stage,
                self._pids,
                self._smoothing,
                measured=measured,
                applied=applied,
                parameters=earlier if first else self._parameters,
                initial=first,
            )
            self._start(copy, measured)
        if changes or self._copy is None:
            copy.aim(setpoints, self._parameters)
        for index in np.flatnonzero(jumps).tolist():
            copy.simulation[index, "bias"] += jumps[index]
        self._copy = copy

    def _consider(self, measured: Array) -> Decision | None:
        if self._copy is None or np.isnan(measured).any():
            return Decision("held", "The settings stay as they are. A measurement is missing.")
        self._deadline = time.perf_counter() + self._time_budget
        changes, self._changes = self._changes, []
        decision = self._decide(self._copy, measured, changes)
        if decision is not None and decision.pids is not None:
            self._check_time()
        return decision

    def _check_time(self) -> None:
        if time.perf_counter() > self._deadline:
            raise OutOfTimeError(f"The time budget of {self._time_budget:g} s was exceeded.")

    @abstractmethod
    def _start(self, copy: ModelCopy, measured: Array) -> None:
        """Begin beside a new model copy, and build whatever must not eat into the time budget."""

    @abstractmethod
    def _decide(self, copy: ModelCopy, measured: Array, changes: Sequence[str]) -> Decision | None:
        """Look at one sample whose measurements are all there."""

    def _memory(self) -> dict[str, Array]:
        """Return the arrays that a tuner keeps between samples besides those of this class."""
        return {}

    def _identity(self) -> str:
        """Return a digest of all that a saved state takes for granted."""
        stage = self._stage
        wiring = [[loop.input, loop.output, loop.sensed, loop.has_derivative] for loop in stage.loops]
        timing = [[loop.delay, loop.measurement_delay, loop.structure.to_dict()] for loop in stage.loops]
        values = [stage.rest[name] for name in stage.study.parameters if name not in stage.study.driven_inputs]
        return digest([type(self).__name__, fingerprint(stage.rig.plant), wiring, timing, values])

    def state(self) -> dict[str, Any]:
        """Return all that the tuner remembers, as JSON data."""
        arrays = {"setpoints": self._setpoints, **self._memory()}
        content = {
            "samples": self._samples,
            "gains": [[getattr(pid, name) for name in GAIN_NAMES] for pid in self._pids],
            "parameters": self._parameters,
            "changes": self._changes,
            "arrays": arrays,
            "model": None if self._copy is None else self._copy.snapshot(),
        }
        return seal(content, self._identity())

    def save(self, path: PathLike) -> None:
        """Write `state()` to a file, whole or not at all."""
        write_atomically(path, json.dumps(self.state()))

    def restore(self, source: Mapping[str, Any] | PathLike) -> None:
        """Go on exactly where `state()` or `save()` left off. The tuner must be of the same kind, model and loops."""
        content = unseal(source, self._identity())
        stage = self._stage
        self._pids = stage.adopt([PID(kp=kp, ki=ki, kd=kd) for kp, ki, kd in content["gains"]])
        self._samples, self._parameters = content["samples"], dict(content["parameters"])
        self._changes, self._copy = list(content["changes"]), None
        arrays = {name: np.array(values, dtype=float) for name, values in content["arrays"].items()}
        self._setpoints = arrays["setpoints"]
        for name, array in self._memory().items():
            array[:] = arrays[name]
        if content["model"] is not None:
            self._copy = ModelCopy(stage, stage.rest, self._pids, self._smoothing)
            self._copy.restore(content["model"])
