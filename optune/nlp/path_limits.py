"""The verifier's bounds on a response, each as a linear function of one signal, which an NLP can hold."""

import math
from typing import Any, NamedTuple

import numpy as np

from optune.analysis.check import CaseCheck
from optune.analysis.limits import Bound, Excesses
from optune.analysis.response import Response
from optune.analysis.rig import Rig
from optune.core.loop import Loop
from optune.core.study import Study
from optune.model.buffered import Array
from optune.nlp.mesh import SAME_TIME, Mask, Mesh


class PathLimit(NamedTuple):
    """``factor*signal + offset <= 0`` from `since` to `until`, in shares of the span. A rate limit takes the rate."""

    bound: Bound
    signal: str
    factor: float
    offset: float
    since: float = 0.0
    until: float = math.inf

    def excess(self, value: Any) -> Any:
        return self.factor * value + self.offset

    def nodes(self, mesh: Mesh) -> Mask:
        """Return where on a mesh the limit is held."""
        within = (mesh.times >= self.since * (1 - SAME_TIME)) & (mesh.times <= self.until * (1 + SAME_TIME))
        return within & (mesh.distinct | (self.bound.kind == "rate"))


def peak_error(response: Response, error_name: str) -> float:
    """Return the largest size of an error, as a scale: 1 where there is no error at all."""
    return max(map(abs, response.extremes(error_name))) or 1.0


def error_unit(study: Study, loop: Loop, check: CaseCheck) -> float:
    """Return what a band on a loop's error is a share of: its step, or else its peak error."""
    step = check.case.target - check.case.start if loop is study.lead else 0.0
    return step or peak_error(check.run.response, loop.error_name)


def path_limits(rig: Rig, check: CaseCheck, excesses: Excesses, horizon: float) -> list[PathLimit]:
    """Return a limit for each of `excesses.bounds`. Spans and peak errors are those of the checked response."""
    study, case = rig.study, check.case
    spans = {Bound(limit.name, limit.kind, limit.bound): limit.span for limit in excesses.checks()}
    step, limits = case.target - case.start, []
    for index, bound in enumerate(excesses.bounds):
        name, kind, level = bound
        span = spans[bound]
        side = -1 if bound in excesses.bounds[:index] else 1  # a bound on a magnitude stands twice
        if kind == "low":
            limits.append(PathLimit(bound, name, -1 / span, level / span))
        elif kind in ("high", "rate"):
            limits.append(PathLimit(bound, name, side / span, -level / span))
        elif kind == "overshoot":
            limits.append(PathLimit(bound, name, 1 / step, -case.target / step - level))
        else:
            loop = next(loop for loop in study.loops if loop.output == name)
            unit = (
                peak_error(check.run.response, loop.error_name) if kind == "settled" else error_unit(study, loop, check)
            )
            times = (horizon, horizon) if kind == "settled" else (study.limits[name].settling_time or 0.0, math.inf)
            limits.append(PathLimit(bound, loop.error_name, side / unit / span, -level / span, *times))
    return limits


def simulated_excess(response: Response, excesses: Excesses, index: int, times: Array) -> Array:
    """Return the true excess over one bound at some times. A peak between them counts for the nearest."""
    found = Response(("excess",), response.edges, excesses.nodes[:, index : index + 1]).at("excess", times)
    heights, positions = excesses.peaks.values[:, index], excesses.peaks.positions[:, index]
    around = np.pad(heights, 1, constant_values=-np.inf)
    steps = np.flatnonzero((heights >= around[:-2]) & (heights >= around[2:]) & (heights > -1))
    when = response.edges[steps] + np.clip(positions[steps], 1e-4, 1 - 1e-4) * response.lengths[steps]
    np.maximum.at(found, np.searchsorted((times[1:] + times[:-1]) / 2, when), heights[steps])
    return found
