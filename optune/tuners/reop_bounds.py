"""The bounds that REOP's gains keep to. Gains have one row of kp, ki and kd for each loop."""

import math
from collections.abc import Sequence

import numpy as np

from optune.core.errors import InputError
from optune.core.fields import Range
from optune.core.loop import Loop
from optune.model.buffered import Array
from optune.tuners.model_copy import GAIN_NAMES


def _magnitudes(bounds: Range | None, sign: float, where: str) -> Range:
    low, high = (0, math.inf) if bounds is None else sorted(sign * end for end in bounds)
    if high <= 0:
        raise InputError(f"{where} = {list(bounds or ())} allows no gain of the sign that this plant needs.")
    return max(low, 0), high


class GainBounds:
    """Bounds on the magnitudes of the gains, and on ki/kp and kd/kp, which are 1/ti and td."""

    def __init__(self, loops: Sequence[Loop], signs: Array, gains: Range | None) -> None:
        self.signs = signs[:, None]
        self.low, self.high = np.zeros((2, len(loops), 3))
        self.ratios = np.zeros((len(loops), 2, 2))
        for index, loop in enumerate(loops):
            used = np.array([True, loop.has_integral, loop.has_derivative])
            low, high = _magnitudes(gains, signs[index], "[reop] gains")
            self.low[index, used], self.high[index, used] = low, high
            self.low[index, 0], self.high[index, 0] = np.clip(_magnitudes(loop.kc, signs[index], "kc"), low, high)
            shortest, longest = loop.ti or (0, math.inf)
            self.ratios[index] = [[1 / longest, 1 / shortest if shortest else math.inf], loop.td or (0, math.inf)]
            self.ratios[index, ~used[1:]] = 0, math.inf
        self.needs_kp = np.array([loop.has_derivative and loop.derivative_filter is None for loop in loops])
        """The derivative filter's time is td/N, which does not exist at kp = 0."""

    def clip(self, gains: Array) -> Array:
        sizes = np.clip(gains * self.signs, self.low, self.high)
        with np.errstate(invalid="ignore"):  # 0 times an open bound is NaN, which fmin passes over
            least, most = (self.ratios[:, :, end] * sizes[:, :1] for end in (0, 1))
        sizes[:, 1:] = np.fmin(np.maximum(sizes[:, 1:], least), most)
        sizes[self.needs_kp & (sizes[:, 0] == 0), 2] = 0
        return sizes * self.signs

    def active(self, gains: Array, loops: Sequence[Loop]) -> list[str]:
        """Name the settings that stand on a bound other than 0."""
        sizes, names = np.abs(gains), []
        for index, loop in enumerate(loops):
            ends = [
                (name, sizes[index, k], (self.low[index, k], self.high[index, k])) for k, name in enumerate(GAIN_NAMES)
            ]
            if sizes[index, 0]:
                ends += zip(("ti", "td"), sizes[index, 1:] / sizes[index, 0], self.ratios[index], strict=True)
            own = [
                name
                for name, size, (low, high) in ends
                if size and low < high and np.isclose(size, (low, high), 1e-4, 0).any()
            ]
            names += [name if len(loops) == 1 else f"{name} of {loop.label}" for name in own]
        return names
