"""The samples and decisions of one pass through a scenario."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optune.analysis.response import Response
from optune.core.settings import PID
from optune.model.buffered import Array
from optune.tuners.adviser import Advice
from optune.tuners.stage import Stage


@dataclass(kw_only=True, eq=False)
class Trace:
    """One pass through a scenario, filled in by the runner. Arrays start with (sample, loop); NaN was not reached."""

    stage: Stage
    times: Array
    outputs: Array
    errors: Array
    inputs: Array
    gains: Array
    envelope: Array
    """Shape (sample, lower or upper, loop), as output minus set point."""
    pids: tuple[PID, ...]
    end_setpoints: Array
    """Where the outputs must rest at the end, less any loads on them."""
    end_parameters: Mapping[str, float] = field(default_factory=dict)
    log: list[Advice] = field(default_factory=list)
    extremes: dict[str, tuple[float, float]] = field(default_factory=dict)
    failure: str | None = None

    @classmethod
    def empty(cls, stage: Stage, samples: int, pids: tuple[PID, ...]) -> "Trace":
        count = len(pids)
        shapes = {"outputs": [count], "errors": [count], "inputs": [count], "gains": [count, 3], "envelope": [2, count]}
        arrays: dict[str, Any] = {name: np.full((samples, *shape), math.nan) for name, shape in shapes.items()}
        times = np.arange(samples, dtype=np.float64) * stage.period
        return cls(stage=stage, times=times, pids=pids, end_setpoints=stage.setpoints, **arrays)

    def note_extremes(self, response: Response, loads: Array) -> None:
        """Keep the lowest and highest value of all that is limited, between the samples too."""
        for name in self.stage.study.limits if len(response.nodes) else ():
            load = sum(load for loop, load in zip(self.stage.loops, loads, strict=True) if loop.output == name)
            low, high = response.extremes(name)
            lowest, highest = self.extremes.get(name, (math.inf, -math.inf))
            self.extremes[name] = min(lowest, low + load), max(highest, high + load)

    def costs(self) -> Array:
        """Return each loop's cost as a sum over the samples; inf if the run broke off."""
        criterion = self.stage.study.criterion
        terms = np.abs(self.errors) ** (2 if criterion.endswith("SE") else 1)
        terms *= self.times[:, None] if criterion.startswith("IT") else 1
        return np.where(self.failure is None, self.stage.period * terms.sum(axis=0), math.inf)

    def cost(self) -> float:
        pairs = zip(self.stage.loops, self.costs().tolist(), strict=True)
        return float(sum(loop.weight * cost for loop, cost in pairs if loop.weight))
