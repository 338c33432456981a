"""A response against the study's limits. The optimiser and the verifier both judge by what is here."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optune.analysis import radau
from optune.analysis.response import Peaks, Response, peaks_of
from optune.analysis.rig import Rig, Setup
from optune.core.limit import LIMIT_TOLERANCE, SETTLED_SHARE
from optune.core.loop import Loop
from optune.core.settings import PID
from optune.model.buffered import Array

Steps = NDArray[np.bool_]

_ACTIVE = 1e-3
_WORDING = {
    "low": "{name} >= {bound:.6g}",
    "high": "{name} <= {bound:.6g}",
    "rate": "rate of {name} <= {bound:.6g}",
    "overshoot": "overshoot of {name} <= {bound:.6g}",
    "settling": "error of {name} after its settling time <= {bound:.6g}",
    "settled": "error of {name} at the horizon <= {bound:.6g} of its peak",
    "ms": "Ms of {name} <= {bound:.6g}",
    "mt": "Mt of {name} <= {bound:.6g}",
    "noise": "noise gain of {name} <= {bound:.6g}",
}


class Bound(NamedTuple):
    """One side of a limit. `kind` is low, high, rate, overshoot, settling, settled, ms, mt or noise."""

    name: str
    kind: str
    bound: float

    def __str__(self) -> str:
        return _WORDING[self.kind].format(name=self.name, bound=self.bound)


@dataclass(frozen=True, kw_only=True)
class LimitCheck:
    """How near a response came to one bound."""

    name: str
    kind: str
    bound: float
    reached: float
    span: float
    """What the tolerance is a share of."""

    @property
    def margin(self) -> float:
        """The room that is left, in the limit's own units; negative where it is broken."""
        return self.reached - self.bound if self.kind == "low" else self.bound - self.reached

    @property
    def share(self) -> float:
        """The margin as a share of the span."""
        return self.margin / self.span

    @property
    def holds(self) -> bool:
        return self.share >= (0 if self.kind == "settled" else -LIMIT_TOLERANCE)

    @property
    def active(self) -> bool:
        return self.holds and self.share < _ACTIVE

    def __str__(self) -> str:
        return str(Bound(self.name, self.kind, self.bound))


class Excesses:
    """For each bound on a response, a curve that is 0 on the bound and 1 a span beyond it."""

    def __init__(
        self, rig: Rig, setup: Setup, response: Response, pids: tuple[PID, ...], horizon: float | None
    ) -> None:
        """Without a `horizon`, the loop is not required to have settled by any time."""
        self.bounds: list[Bound] = []
        self._spans: list[float] = []
        self._curves: list[Array] = []
        self._rig, self._setup, self._response = rig, setup, response
        for name, limit in rig.study.limits.items():
            self._add_range(name, *limit.range)
            if limit.rate < math.inf:
                self._add_both_ways(Bound(name, "rate", limit.rate), self._rate(name, pids), 2 * limit.rate)
        for loop, pid in zip(rig.study.loops, pids, strict=True):
            self._add_performance(loop)
            if horizon is not None and (pid.ki or loop.has_integral):
                self._add_settled(loop, horizon)
        self.nodes = np.stack(self._curves, axis=1) if self._curves else response.nodes[:, :0]
        """Shape (steps, bounds, 1 + sensitivities, 4)."""
        self.peaks: Peaks = peaks_of(self.nodes[:, :, 0])

    def _add(self, bound: Bound, nodes: Array, span: float, during: Steps | None = None) -> None:
        factor = (-1 if bound.kind == "low" else 1) / span
        curve = nodes * factor
        curve[:, 0] -= bound.bound * factor
        if during is not None:
            curve[~during] = 0
            curve[~during, 0] = -1e3
        self.bounds.append(bound)
        self._spans.append(span)
        self._curves.append(curve)

    def _add_both_ways(self, bound: Bound, nodes: Array, span: float, during: Steps | None = None) -> None:
        self._add(bound, nodes, span, during)
        self._add(bound, -nodes, span, during)

    def _add_range(self, name: str, low: float, high: float) -> None:
        sides = [Bound(name, kind, end) for kind, end in (("low", low), ("high", high)) if math.isfinite(end)]
        span = high - low
        if len(sides) == 1:
            lowest, highest = self._response.extremes(name)
            span = max(highest - lowest, 1e-9 * abs(highest), 1e-9 * abs(sides[0].bound)) or 1.0
        for side in sides:
            self._add(side, self._response.of(name), span)

    def _rate(self, name: str, pids: tuple[PID, ...]) -> Array:
        response = self._response
        driver = next((pid for pid in pids if pid.input == name), None)
        if driver is None or driver.structure is None or (period := driver.structure.sample_time) is None:
            return response.rate_of(name)
        # A held output moves only by jumps: its rate is each jump over the sample time.
        nodes = response.of(name)
        jumps = np.concatenate([np.zeros_like(nodes[:1, :, 0]), nodes[1:, :, 0] - nodes[:-1, :, 3]])
        return np.repeat(jumps[:, :, None] / period, 4, axis=2)

    def _relative_error(self, loop: Loop, *, to_peak: bool) -> Array | None:
        """Return the error over the step or over its own peak, or None where the loop was not disturbed."""
        nodes, case = self._response.of(loop.error_name), self._setup.case
        if not to_peak:
            return nodes / (case.target - case.start)
        found = peaks_of(np.stack([nodes[:, 0], -nodes[:, 0]], axis=1))
        step, side = np.unravel_index(found.values.argmax(), found.values.shape)
        peak = (1 - 2 * side) * nodes[step] @ np.array(radau.weights(found.positions[step, side]))
        if peak[0] <= 1e-9 * self._setup.sizes.changes[self._rig.plant.index[loop.output]]:
            return None
        relative = nodes / peak[0]
        relative[:, 1:] -= relative[:, :1] * (peak[1:] / peak[0])[:, None]
        return relative

    def _add_performance(self, loop: Loop) -> None:
        limit, case, response = self._rig.study.limits.get(loop.output), self._setup.case, self._response
        moved = loop is self._rig.study.lead and case.target != case.start
        if limit is not None and limit.overshoot is not None and moved:
            beyond = response.of(loop.output).copy()
            beyond[:, 0] -= case.target
            self._add(Bound(loop.output, "overshoot", limit.overshoot), beyond / (case.target - case.start), 1.0)
        if limit is not None and limit.settling_time is not None:
            error = self._relative_error(loop, to_peak=not moved)
            late = response.edges[1:] > limit.settling_time * (1 + 1e-9)
            late[-1] = True  # a run that rests sooner is judged by its end
            if error is not None:
                self._add_both_ways(Bound(loop.output, "settling", limit.band), error, 1.0, late)

    def _add_settled(self, loop: Loop, horizon: float) -> None:
        error = self._relative_error(loop, to_peak=True)
        if error is not None:
            last = np.arange(len(error)) == len(self._response.until(horizon).nodes) - 1
            self._add_both_ways(Bound(loop.output, "settled", SETTLED_SHARE), error[:, :, [3] * 4], 1.0, last)

    def checks(self) -> list[LimitCheck]:
        """Return how near the response came to each bound."""
        worst: dict[Bound, tuple[float, float]] = {}
        for bound, span, excess in zip(self.bounds, self._spans, self.peaks.values.max(axis=0).tolist(), strict=True):
            worst[bound] = max(worst.get(bound, (-math.inf, span)), (excess, span))
        return [
            LimitCheck(
                **bound._asdict(), reached=bound.bound + excess * span * (-1 if bound.kind == "low" else 1), span=span
            )
            for bound, (excess, span) in worst.items()
        ]
