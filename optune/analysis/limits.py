"""A response against the study's limits. The optimiser and the verifier both judge by what is here."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optune.analysis import radau
from optune.analysis.response import Peaks, Response, peaks_of
from optune.analysis.rig import Rig, Setup
from optune.core.limit import FAR, LIMIT_TOLERANCE, SETTLED_SHARE, span_of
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


class _Curve(NamedTuple):
    nodes: Array
    span: float
    sign: float
    """-1 where the nodes are turned over before they are set against the bound."""
    offset: float
    during: Steps | None


class Excesses:
    """For each bound on a response, a curve that is 0 on the bound and 1 a span beyond it."""

    def __init__(
        self, rig: Rig, setup: Setup, response: Response, pids: tuple[PID, ...], horizon: float | None
    ) -> None:
        """Without a `horizon`, the loop is not required to have settled by any time."""
        self.bounds: list[Bound] = []
        self._curves: list[_Curve] = []
        self._rig, self._setup, self._response = rig, setup, response
        for name, limit in rig.study.limits.items():
            self._add_range(name, *limit.range)
            if limit.rate < math.inf:
                self._add_both_ways(Bound(name, "rate", limit.rate), self._rate(name, pids), 2 * limit.rate)
        for loop, pid in zip(rig.study.loops, pids, strict=True):
            self._add_performance(loop)
            if horizon is not None and (pid.ki or loop.has_integral):
                self._add_settled(loop, horizon)
        self.nodes = self._stacked() if self._curves else response.nodes[:, :0]
        """Shape (steps, bounds, 1 + sensitivities, 4)."""
        self.peaks: Peaks = peaks_of(self.nodes[:, :, 0])

    def _stacked(self) -> Array:
        factors, offsets = np.array([(c.sign / c.span, c.offset / c.span) for c in self._curves]).T
        nodes = np.array([curve.nodes for curve in self._curves]) * factors[:, None, None, None]
        nodes[:, :, 0] -= offsets[:, None, None]
        for own, curve in zip(nodes, self._curves, strict=True):
            if curve.during is not None:
                idle = ~curve.during
                own[idle] = 0
                own[idle, 0] = -1e3
        return nodes.swapaxes(0, 1)

    def _add(self, bound: Bound, nodes: Array, span: float) -> None:
        sign = -1 if bound.kind == "low" else 1
        self.bounds.append(bound)
        self._curves.append(_Curve(nodes, span, sign, sign * bound.bound, None))

    def _add_both_ways(self, bound: Bound, nodes: Array, span: float, during: Steps | None = None) -> None:
        self.bounds += [bound, bound]
        self._curves += [_Curve(nodes, span, sign, bound.bound, during) for sign in (1, -1)]

    def _add_range(self, name: str, low: float, high: float) -> None:
        nodes, width = self._response.of(name), high - low
        first, last = nodes[0, 0, 0], nodes[-1, 0, 3]
        for kind, end in (("low", low), ("high", high)):
            if math.isfinite(end):
                is_usual = width <= FAR * max(abs(end), abs(first), abs(last))  # which spares finding the extremes
                span = width if is_usual else span_of(width, end, *self._response.extremes(name))
                self._add(Bound(name, kind, end), nodes, span)

    def _rate(self, name: str, pids: tuple[PID, ...]) -> Array:
        response = self._response
        driver = next((pid for pid in pids if pid.input == name), None)
        if driver is None or driver.structure is None or (period := driver.structure.sample_time) is None:
            return response.rate_of(name)
        # A held output moves only by jumps: its rate is each jump over the sample time.
        nodes = response.of(name)
        jumps = np.concatenate([np.zeros_like(nodes[:1, :, 0]), nodes[1:, :, 0] - nodes[:-1, :, 3]])
        return np.repeat(jumps[:, :, None] / period, 4, axis=2)

    def _over_peak(self, loop: Loop, nodes: Array) -> Array | None:
        """Return some of an error's nodes over that error's peak, or None where the loop was not disturbed."""
        error = self._response.of(loop.error_name)
        if np.abs(error[:, 0]).argmax() == 0:  # as after most set-point steps
            peak = math.copysign(1, error[0, 0, 0]) * error[0, :, 0]
        else:
            found = peaks_of(np.stack([error[:, 0], -error[:, 0]], axis=1))
            step, side = np.unravel_index(found.values.argmax(), found.values.shape)
            peak = (1 - 2 * side) * error[step] @ radau.weights_at(found.positions[step, side])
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
            nodes = response.of(loop.error_name)
            error = nodes / (case.target - case.start) if moved else self._over_peak(loop, nodes)
            late = response.edges[1:] > limit.settling_time * (1 + 1e-9)
            late[-1] = True  # a run that rests sooner is judged by its end
            if error is not None:
                self._add_both_ways(Bound(loop.output, "settling", limit.band), error, 1.0, late)

    def _add_settled(self, loop: Loop, horizon: float) -> None:
        nodes, last = self._response.of(loop.error_name), len(self._response.until(horizon).nodes) - 1
        if (final := self._over_peak(loop, nodes[last, None, :, 3:])) is not None:
            error, during = np.broadcast_to(final, nodes.shape), np.arange(len(nodes)) == last
            self._add_both_ways(Bound(loop.output, "settled", SETTLED_SHARE), error, 1.0, during)

    def checks(self) -> list[LimitCheck]:
        """Return how near the response came to each bound."""
        worst: dict[Bound, tuple[float, float]] = {}
        for bound, curve, excess in zip(self.bounds, self._curves, self.peaks.values.max(axis=0).tolist(), strict=True):
            worst[bound] = max(worst.get(bound, (-math.inf, curve.span)), (excess, curve.span))
        return [
            LimitCheck(
                **bound._asdict(), reached=bound.bound + excess * span * (-1 if bound.kind == "low" else 1), span=span
            )
            for bound, (excess, span) in worst.items()
        ]
