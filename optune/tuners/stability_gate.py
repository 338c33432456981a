"""What keeps the envelope tuner from trading stability for a better forecast."""

import math
from collections.abc import Sequence

import numpy as np

from optune.analysis.frequency import OpenLoop
from optune.analysis.margins import peak
from optune.analysis.point import Point
from optune.analysis.sampled_loop import SampledLoop
from optune.core.settings import PID
from optune.model.buffered import Array
from optune.tuners.adviser import HIGHEST_MS
from optune.tuners.model_copy import ModelCopy
from optune.tuners.stage import Stage

_SUSTAINED = 0.9  # of the swing one cycle before
_LONGEST_CYCLE = 3.0  # in paces: slower swings come from outside the loop
_EXCESSES = np.geomspace(1, 30, 25)


def _amplified(pids: Sequence[PID], factor: float) -> list[PID]:
    return [PID(kp=factor * pid.kp, ki=factor * pid.ki, kd=factor * pid.kd) for pid in pids]


class StabilityGate:
    """Judges steps on the linearised model, and watches the real loop for swings that the model does not explain."""

    def __init__(self, stage: Stage, gain_margin: float, threshold: Array) -> None:
        self._stage, self._margin, self._threshold = stage, gain_margin, threshold
        self.excess = np.ones(1)
        """How many times the model's gain the plant has shown itself to have."""
        self.swings = np.zeros((len(stage.loops), 5, 2))
        """Each loop's latest half cycles, the one in progress last: the signed peak error, and when it began."""

    def objection(self, copy: ModelCopy, target: Point, present: Sequence[PID], candidate: Sequence[PID]) -> str | None:
        """Say why a step is refused. Settings without the margins may still come nearer to them."""
        loop, margin, has_margin = SampledLoop(copy.simulation.point(), self._stage.loops), self._margin, True
        factors = [margin, 1.0, 1 / margin] if copy.unstable else [margin, 1.0]
        for factor in self.excess[0] * np.array(factors):
            radius = loop.radius(candidate, factor)
            if radius >= 1 and radius >= loop.radius(present, factor):
                return f"The step is refused: at {factor:.3g} times the gain its spectral radius is {radius:.4g}."
            has_margin &= radius < 1
        # A gain margin alone lets the integral action grow until the loop rings.
        highest = self._stage.study.ms or HIGHEST_MS
        if has_margin and (ms := self._ms(target, candidate)) > highest and ms >= self._ms(target, present):
            return f"The step is refused: its peak sensitivity is {ms:.3g}."
        return None

    def _ms(self, point: Point, pids: Sequence[PID]) -> float:
        loops = OpenLoop(point, self._stage.loops, _amplified(pids, self.excess[0]))
        return max(peak(loops, "ms", index) for index in range(len(pids)))

    def forget_swings(self) -> None:
        self.swings[:] = 0

    def sees_swinging(self, now: float, errors: Array) -> bool:
        """Take a sample's errors, and say whether two whole cycles have just passed without dying down."""
        for index in np.flatnonzero(np.abs(errors) > self._threshold):
            swings, error = self.swings[index], errors[index]
            if error * swings[-1, 0] > 0:
                swings[-1, 0] = math.copysign(max(abs(error), abs(swings[-1, 0])), error)
                continue
            swings[:] = [*swings[1:], (error, now)]
            peaks, cycle = np.abs(swings[:-1, 0]), (now - swings[0, 1]) / 2
            # No loop can swing faster than twice its dead time, but noise can.
            own = 2 * self._stage.dead_times[index] <= cycle <= _LONGEST_CYCLE * self._stage.paces[index]
            if own and peaks.min() > 2 * self._threshold[index] and (peaks[2:] >= _SUSTAINED * peaks[:2]).all():
                self.forget_swings()
                return True
        return False

    def calmest(self, copy: ModelCopy, present: Sequence[PID], candidates: Sequence[Sequence[PID]]) -> Sequence[PID]:
        """Take the plant to have the gain at which `present` would swing, and return the settings that then do best."""
        loop = SampledLoop(copy.simulation.point(), self._stage.loops)
        shown = next((factor for factor in _EXCESSES if loop.radius(present, factor) >= 1), _EXCESSES[-1])
        self.excess[:] = max(self.excess[0], shown)
        return min([*candidates, present], key=lambda pids: loop.radius(pids, self.excess[0]))
