"""Online tuning from response envelopes, after Ali, "On-line Tuning Strategy for PI Control Algorithms"."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optune.analysis.sampled_loop import held_input
from optune.core.errors import InputError
from optune.core.loop import Loop
from optune.core.scenario import EnvelopeOptions
from optune.core.settings import PID
from optune.core.study import Study, require_study
from optune.model.buffered import Array
from optune.tuners.adviser import Adviser, Decision
from optune.tuners.columns import SETTING_NAMES
from optune.tuners.envelope import Envelopes
from optune.tuners.model_copy import GAIN_NAMES, ModelCopy
from optune.tuners.stability_gate import StabilityGate
from optune.tuners.stage import Stage

_GRADIENT_FLOOR = 2e-4  # of the threshold
_DEFAULT_REACH = 100.0  # without bounds, a setting stays within this factor of where it started
_LOOKS_PER_PACE = 10
_BACK_OFFS = ((0.5, 1, 1), (0.5, 2, 1), (1, 2, 1))  # factors on kc, ti and td


def shortest_step(gradient: Array, wanted: float, low: Array, high: Array) -> Array:
    """Return the shortest s within its bounds that brings ``gradient @ s`` nearest to `wanted`.

    >>> shortest_step(np.array([2.0, -1.0]), 0.25, np.full(2, -0.1), np.full(2, 0.1)).round(6).tolist()
    [0.1, -0.05]
    """
    # Where `wanted` is out of reach, a slope that is mere rounding would send its setting to the bound.
    moving = np.abs(gradient) > 1e-6 * np.abs(gradient).max(initial=0)
    direction = math.copysign(1, wanted) * gradient * moving
    # Along the clipped ray the effect is piecewise linear, with a corner wherever a bound is met.
    corners = np.sort(np.append(np.where(direction > 0, high, low)[moving] / direction[moving], 0))
    effects = (corners[:, None] * direction).clip(low, high) @ direction
    return (np.interp(abs(wanted), effects, corners) * direction).clip(low, high)


def _bounds(loop: Loop, pid: PID) -> Array:
    """Return the lowest and highest magnitudes of kc, ti and td. A term that is not in use stays so."""
    if not pid.kp:
        raise InputError(f"The envelope tuner scales kc, so the current kc of '{loop.label}' cannot be 0.")
    bounds = []
    for name in SETTING_NAMES:
        value, given = getattr(pid, name), getattr(loop, name)
        if value in (0, math.inf):
            bounds.append([value, value])
            continue
        low, high = (0, math.inf) if given is None else sorted(math.copysign(1, value) * end for end in given)
        if high <= 0:
            raise InputError(
                f"The current {name} of '{loop.label}' is {value:g}, and no change of its size brings it into "
                f"{name} = {list(given)}. Correct one or the other."
            )
        start = min(max(abs(value), low), high)
        bounds.append([low if low > 0 else start / _DEFAULT_REACH, high if high < math.inf else start * _DEFAULT_REACH])
    return np.array(bounds).T


def _blind_samples(stage: Stage, index: int, pid: PID) -> int:
    """Return for how many samples an output stands still, or goes the wrong way, after its controller acts.

    A forecast of an inverse response would say that lower gains bring the output to its set point sooner.
    """
    loop = stage.loops[index]
    delay = stage.dead_times[index] - loop.measurement_delay
    waiting = int(delay / stage.period + 1e-9)
    if loop.input not in stage.study.driven_inputs:
        return waiting
    a, b, c, d = stage.rest.state_space([loop.input], [loop.output])
    stride = max(1, int(stage.paces[index] / stage.period / 50))
    transition, effect = held_input(a, b, stride * stage.period)
    state, response = held_input(a, b, (waiting + stride) * stage.period - delay)[1][:, 0], []
    for _ in range(stage.samples_in(2 * stage.paces[index]) // stride):
        response.append(c[0] @ state + d[0, 0])
        state = transition @ state + effect[:, 0]
    return waiting + stride * int(np.argmax(np.cumsum(response) * pid.kp >= 0))


class EnvelopeTuner(Adviser):
    """Rescues badly tuned loops while they run, starting from the study's `current` settings.

    At each sample the model forecasts the closed loop. If the forecast leaves the envelope of `study.online`, the
    settings take the smallest step that pulls its worst point back, unless that would cost stability.

    >>> from optune import load_study
    >>> tuner = EnvelopeTuner(load_study("delayed_integrator"))
    >>> tuner.update(setpoint=0.5, measurement=0.0, applied=0.0).action
    'triggered'
    """

    def __init__(self, study: Study) -> None:
        options, stage = require_study(study).online or EnvelopeOptions(), Stage(study)
        if (current := stage.study.current) is None:
            raise InputError(
                "The envelope tuner starts from the settings in use. Give every [[loop]] its "
                "current = { kc = ..., ti = ... }."
            )
        self._options, self._envelopes = options, Envelopes(stage, options)
        self._gate = StabilityGate(stage, options.gain_margin, self._envelopes.threshold)
        self._every = options.every or max(1, int(stage.paces.min() / stage.period / _LOOKS_PER_PACE))
        super().__init__(stage, smoothing=options.filter, time_budget=options.time_budget)

        self._low, self._high = np.stack(list(map(_bounds, stage.loops, current)), axis=1)
        self._wrt = [(i, name) for i, pid in enumerate(current) for name in GAIN_NAMES if getattr(pid, name)]
        fixed = np.array([_blind_samples(stage, index, pid) for index, pid in enumerate(current)])
        horizon = options.horizon or 3 * self._every
        self._ahead = np.arange(1, int(fixed.max()) + horizon + 1)
        self._judged = (self._ahead[:, None] > fixed) & (self._ahead[:, None] <= fixed + horizon) & stage.free
        self._last_measured, self._last_setpoints, self._last_upset = np.zeros((3, len(current)))

    @property
    def envelope(self) -> tuple[Array, Array]:
        """The lowest and highest output minus set point that each loop was allowed at the last sample."""
        lower, upper = self._envelopes.edges(np.array([(self._samples - 1) * self._stage.period]))
        return lower[0], upper[0]

    def _memory(self) -> dict[str, Array]:
        kept = {name: getattr(self._envelopes, name) for name in ("began", "steps", "scales")}
        kept |= {"excess": self._gate.excess, "swings": self._gate.swings}
        return kept | {"measured": self._last_measured, "asked": self._last_setpoints, "upset": self._last_upset}

    def _start(self, copy: ModelCopy, measured: Array) -> None:
        self._last_measured[:] = self._last_setpoints[:] = measured
        copy.simulation.fork(self._wrt)

    def _decide(self, copy: ModelCopy, measured: Array, changes: Sequence[str]) -> Decision | None:
        stage, envelopes, now = self._stage, self._envelopes, self._samples * self._stage.period
        errors, steps = (self._setpoints - measured) * stage.free, (self._setpoints - self._last_setpoints) * stage.free
        steps[np.abs(steps) <= envelopes.threshold] = 0
        self._last_setpoints[:] = self._setpoints
        self._last_upset[np.abs(errors) > envelopes.calm] = self._samples
        envelopes.end_expired(now)
        trigger = None
        if steps.any():
            envelopes.begin(now, steps, copy.gap)
            self._gate.forget_swings()
            trigger = Decision("triggered", "The set point has changed, which starts a set-point envelope.")
        if (rescue := self._rescue(copy, now, errors)) or self._samples % self._every:
            return rescue or trigger
        movement, self._last_measured[:] = np.abs(measured - self._last_measured), measured
        # Where the plant stays calm for longer than a forecast reaches, a forecast that says otherwise is wrong.
        if self._samples - self._last_upset.max() > len(self._ahead):
            return trigger

        forecast = -copy.forecast(len(self._ahead), self._wrt).transpose(1, 0, 2)
        if (self._judged & envelopes.idle & (np.abs(forecast[:, :, 0]) > envelopes.threshold)).any():
            envelopes.begin(now, np.zeros(len(steps)), copy.gap)
            trigger = Decision("triggered", "The forecast error exceeds the threshold, which starts a load envelope.")
        step = self._pull_back(copy, now, forecast, movement)
        return replace(step, reason=f"{trigger.reason} {step.reason}") if step and trigger else step or trigger

    def _rescue(self, copy: ModelCopy, now: float, errors: Array) -> Decision | None:
        """Deal with what cannot wait for small steps: settings beyond their bounds, and a loop that keeps swinging."""
        sizes = self._sizes
        if ((sizes < self._low * (1 - 1e-9)) | (sizes > self._high * (1 + 1e-9))).any():
            return Decision("updated", "The settings were outside their bounds.", self._sized(sizes))
        if not self._gate.sees_swinging(now, errors):
            return None
        calmer = self._gate.calmest(copy, self._pids, [self._sized(sizes * factors) for factors in _BACK_OFFS])
        reason = f"The loop keeps swinging, as if the plant had {self._gate.excess[0]:.3g} times the model's gain."
        return Decision("rejected" if calmer is self._pids else "backed off", reason, calmer)

    def _pull_back(self, copy: ModelCopy, now: float, forecast: Array, movement: Array) -> Decision | None:
        """Step against the worst violation. `forecast` is output minus set point: (sample, loop, 1 + sensitivities)."""
        stage, envelopes, deviations = self._stage, self._envelopes, forecast[:, :, 0]
        violations = self._judged * (
            np.clip(deviations, *envelopes.edges(now + self._ahead * stage.period)) - deviations
        )
        sample, index = divmod(int(np.argmax(np.abs(violations) / envelopes.threshold)), len(movement))
        violation = float(violations[sample, index])
        # Asking for no more than the output has just moved keeps a loop that is at rest from being retuned.
        wanted = math.copysign(min(abs(violation), movement[index]), violation)
        gradient = self._scaled(forecast[sample, index, 1:])
        if not wanted or np.abs(gradient).max() <= _GRADIENT_FLOOR * envelopes.threshold[index]:
            return None
        if (candidate := self._stepped(gradient, wanted)) is None:
            return None

        ahead, side = int(self._ahead[sample]), "above" if violation < 0 else "below"
        reason = (
            f"{stage.loops[index].output} is forecast {abs(violation):.3g} {side} its envelope, {ahead} samples on."
        )
        figures = {
            "ahead": ahead,
            "forecast": float(self._setpoints[index] + deviations[sample, index]),
            "pull": wanted,
        }
        figures |= {
            f"by {name} of {loop.label}": float(slope)
            for loop, slopes in zip(stage.loops, gradient, strict=True)
            for name, slope in zip(SETTING_NAMES, slopes, strict=True)
            if slope
        }
        if objection := self._gate.objection(copy, self._target() or stage.rest, self._pids, candidate):
            return Decision("rejected", f"{reason} {objection}", None, figures)
        return Decision("updated", reason, candidate, figures)

    def _scaled(self, slopes: Array) -> Array:
        """Turn derivatives by the gains into those by the logarithms of kc, ti and td, with one row for each loop."""
        by_gain = np.zeros((len(self._pids), 3))
        for (index, name), slope in zip(self._wrt, slopes.tolist(), strict=True):
            by_gain[index, GAIN_NAMES.index(name)] = slope * getattr(self._pids[index], name)
        return by_gain @ np.array([[1, 0, 0], [1, -1, 0], [1, 0, 1]])

    def _stepped(self, gradient: Array, wanted: float) -> list[PID] | None:
        """Return the settings after the shortest step, or None where the bounds allow none."""
        sizes, limit, free = self._sizes, self._options.step_limit, self._low < self._high
        low, high = self._low[free] / sizes[free] - 1, self._high[free] / sizes[free] - 1
        factors = np.ones_like(sizes)
        factors[free] += shortest_step(gradient[free], wanted, low.clip(-limit, 0), high.clip(0, limit))
        return self._sized(sizes * factors) if np.abs(factors - 1).max() > 1e-6 else None

    @property
    def _sizes(self) -> Array:
        """The magnitudes of kc, ti and td, with one row for each loop."""
        return np.abs([[getattr(pid, name) for name in SETTING_NAMES] for pid in self._pids])

    def _sized(self, sizes: Array) -> list[PID]:
        pairs = zip(self._pids, sizes.clip(self._low, self._high).tolist(), strict=True)
        return [
            PID(math.copysign(kc, pid.kc), ti, td, structure=pid.structure, input=pid.input)
            for pid, (kc, ti, td) in pairs
        ]
