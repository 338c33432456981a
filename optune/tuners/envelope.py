"""The bands that an error should keep to after a set-point step or a load."""

import math

import numpy as np
from numpy.typing import NDArray

from optune.core.errors import InputError
from optune.core.scenario import EnvelopeOptions
from optune.model.buffered import Array
from optune.tuners.stage import Stage

_THRESHOLD_SHARE = 0.02  # of an output's expected excursion
_NOISE_MULTIPLE = 4.0
_LOAD_SCALING, _SCALE_RANGE = 2.0, (0.2, 5.0)


class Envelopes:
    """Each loop's envelope, of which at most one is active. Arrays have one entry for each loop."""

    def __init__(self, stage: Stage, options: EnvelopeOptions) -> None:
        def option(name: str, default: Array | float = math.nan) -> Array:
            return stage.per_loop(getattr(options, name), f"[online] {name}", default)

        self._stage, self._scaled = stage, options.scale_load
        usual = np.maximum(_THRESHOLD_SHARE * stage.excursions, _NOISE_MULTIPLE * stage.noise)
        self.threshold = option("threshold", option("narrow", np.fmin(usual, option("wide"))))
        for index in np.flatnonzero(self.threshold == 0):
            raise InputError(
                f"Nothing in the study says how large an error of {stage.loops[index].output} matters. "
                "Give threshold under [online]: the error, well above the noise, at which tuning starts."
            )
        self._narrow = option("narrow", np.fmin(self.threshold, option("wide")))
        self.calm = np.minimum(self._narrow, self.threshold)
        """An error that no envelope objects to: a small step must not ask for less than the noise."""
        self._wide = option("wide", np.maximum(10 * self.threshold, self._narrow))
        self._overshoot, self._band = option("overshoot", 0.2), option("band", 0.1)
        pace = np.fmin(stage.paces, option("window") / 4)
        self._rise_time = option("rise_time", np.fmin(pace, option("settle_time")))
        self._settle_time = option("settle_time", 2.5 * np.maximum(pace, self._rise_time))
        self._switch_time = option("switch_time", self._settle_time)
        self._window = option("window", 2 * np.maximum(self._settle_time, self._switch_time))
        self._ramp_rates = np.array([loop.setpoint_rate for loop in stage.loops])

        self.began = np.full(len(stage.loops), math.nan)
        """When the active envelope began; NaN where there is none."""
        self.steps = np.zeros(len(stage.loops))
        """The set-point step; 0 for a load envelope."""
        self.scales = np.ones(len(stage.loops))

    @property
    def idle(self) -> NDArray[np.bool_]:
        return np.isnan(self.began)

    def end_expired(self, now: float) -> None:
        ramp_times = np.abs(self.steps) / self._ramp_rates
        self.began[now - self.began + 1e-9 * self._stage.period >= self._window + ramp_times] = math.nan

    def begin(self, now: float, steps: Array, gap: Array) -> None:
        """Start a set-point envelope where `steps` is not 0, and a load envelope for other loops that have none."""
        starting = (steps != 0) | self.idle
        self.began[starting], self.steps[starting], self.scales[starting] = now, steps[starting], 1.0
        if self._scaled and not steps.any():
            worst = np.argmax(np.abs(gap) / self.threshold)
            self.scales[starting] = np.clip(_LOAD_SCALING * abs(gap[worst]) / self._wide[worst], *_SCALE_RANGE)

    def edges(self, times: Array) -> tuple[Array, Array]:
        """Return the lowest and highest output minus set point that is allowed, with the shape (time, loop)."""
        size = np.abs(self.steps)
        age = times[:, None] - self.began - size / self._ramp_rates + 1e-9 * self._stage.period
        ahead = size * np.where(age < self._settle_time, self._overshoot, self._band)
        behind = size * np.where(age < self._rise_time, 1.0, self._band)
        load = self.scales * np.where(age < self._switch_time, self._wide, self._narrow)
        below, above = np.maximum(np.where(self.steps > 0, [behind, ahead], [ahead, behind]), self.calm)
        inside = age < self._window
        below, above = (np.where(inside, np.where(size > 0, side, load), self.threshold) for side in (below, above))
        return -below, above
