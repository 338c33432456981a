"""The result of a verification, and how it is shown."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from optune.analysis.check import CaseCheck
from optune.analysis.limits import LimitCheck
from optune.analysis.margins import Margins
from optune.analysis.response import Response
from optune.analysis.rig import Rig
from optune.core.display import Shown, json_ready, text_table
from optune.core.errors import SimulationError
from optune.core.settings import DIGITS, PID
from optune.core.study import Study, scope_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Verification(Shown):
    """What some settings do, by an error-controlled simulation with true delays and clipping."""

    study: Study
    pids: tuple[PID, ...]
    decisions: Mapping[str, float] = field(default_factory=dict)
    """The values of the model parameters that are tuned with the settings."""
    cases: tuple[CaseCheck, ...]
    horizon: float
    cost: float
    current_cost: float | None = None
    """The cost of the study's `current` settings, over the same horizon."""
    notes: tuple[str, ...] = ()
    """What was assumed or chosen."""
    cautions: tuple[str, ...] = ()
    """Warnings from the tuner; `warnings` adds those that follow from the response."""

    @property
    def pid(self) -> PID:
        """The first loop's settings."""
        return self.pids[0]

    @property
    def verified(self) -> bool:
        return all(check.verified for check in self.cases)

    @property
    def stable(self) -> bool:
        return all(check.stable for check in self.cases)

    @property
    def settled(self) -> bool:
        return all(check.settled for check in self.cases)

    @property
    def nominal_only(self) -> bool:
        """Whether the verdict covers the nominal model alone."""
        return not any(check.case.uncertain for check in self.cases)

    @property
    def faults(self) -> tuple[str, ...]:
        """Why the settings are not verified: those of the cases that come off worst."""
        if len(self.cases) == 1:
            return self.cases[0].faults
        failed = [check for check in self.cases if check.faults]
        failed.sort(key=lambda check: min((limit.share for limit in check.limits), default=0))
        return tuple(f"{check.case}: {fault}" for check in failed[:2] for fault in check.faults)

    @cached_property
    def limits(self) -> tuple[LimitCheck, ...]:
        """Each limit and robustness bound, in the case that comes nearest to it."""
        worst: dict[tuple[str, str], LimitCheck] = {}
        for limit in (limit for check in self.cases for limit in check.limits):
            if limit.share < worst.setdefault((limit.name, limit.kind), limit).share:
                worst[limit.name, limit.kind] = limit
        return tuple(worst.values())

    @cached_property
    def margins(self) -> tuple[Margins, ...]:
        """For each loop at the start and at the target, in the case with the highest Ms."""
        worst: dict[tuple[str, str], Margins] = {}
        for found in (found for check in self.cases for found in check.margins):
            known = worst.setdefault((found.loop, found.where), found)
            if (not found.stable, found.ms) > (not known.stable, known.ms):
                worst[found.loop, found.where] = found
        return tuple(worst.values())

    @property
    def ms(self) -> float:
        """The highest peak sensitivity of any loop at either end; inf where the loop is unstable at the target."""
        return max(found.ms for found in self.margins) if self.stable else math.inf

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return (*self.cautions, *self._fragility(), *self._kicks(), *outside_spans(self))

    def _fragility(self) -> list[str]:
        if not self.stable:
            return []
        if any(not found.stable for found in self.margins):
            return [
                "These settings are unstable at the start: they suit this move, but could not hold the plant there."
            ]
        return [
            f"The loop on {found.loop} is fragile at the {found.where}: Ms {found.ms:.3g}, gain margin "
            f"{found.least_gain_margin:.3g}, phase margin "
            f"{found.phase_margin:.3g} degrees. A small model error could make it oscillate; see [robustness] ms."
            for found in sorted(self.margins, key=lambda found: (-found.ms, found.where == "start"))
            if found.fragile
        ][:1]

    def _kicks(self) -> list[str]:
        kicks = []
        for loop in self.study.loops:
            limit = self.study.limits.get(loop.input)
            if limit is not None and limit.rate < math.inf and loop.input in self.study.driven_inputs:
                runs = [check for check in self.cases if len(check.run.response.nodes)]
                jumps = [abs(c.run.response.of(loop.input)[0, 0, 0] - c.setup.start[loop.input]) for c in runs]
                if (kick := max(jumps, default=0)) > limit.rate * (loop.sample_time or 1e-6 * self.horizon):
                    kicks.append(
                        f"{loop.input} jumps by {kick:.3g} at the step, and its rate limit holds only from just after "
                        "that. To avoid the jump, give the loop p_weight = 0 or a setpoint_rate."
                    )
        return kicks

    def response(self, case: int = 0) -> Response:
        """Simulate a case again over the horizon, keeping every variable."""
        rig = Rig(self.study)
        loops = self.study.loops
        names = [*rig.plant.names, *(loop.setpoint_name for loop in loops), *(loop.error_name for loop in loops)]
        simulation = rig.start(self.cases[case].setup, self.pids, watch=names)
        try:
            return simulation.advance(self.horizon, max_steps=4 * len(self.cases[case].run.response.nodes) + 20_000)
        except SimulationError as error:
            partial: Response = error.response
            return partial

    def to_frame(self, case: int = 0) -> "pd.DataFrame":
        """Return the response of a case, with time as the index and a column for each variable."""
        import pandas as pd

        response = self.response(case)
        times = np.unique(response.curve(response.names[0], 3)[0])
        return pd.DataFrame({name: response.at(name, times) for name in response.names}, pd.Index(times, name="time"))

    def plot(self) -> "Figure":
        """Plot the outputs, the inputs and all that is limited."""
        from optune.output.plots.response import plot_verification

        return plot_verification(self)

    def as_arguments(self) -> dict[str, Any]:
        """Return the fields, from which a fuller kind of result can be made."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def to_dict(self) -> dict[str, Any]:
        def described(limit: LimitCheck) -> dict[str, Any]:
            derived = {name: getattr(limit, name) for name in ("margin", "share", "holds", "active")}
            return dataclasses.asdict(limit) | derived

        own = ("cost", "verified", "horizon", "stable", "settled", "nominal_only", "ms", "faults", "warnings", "notes")
        data = {"pids": [pid.to_dict() for pid in self.pids], **{name: getattr(self, name) for name in own}}
        data |= {} if self.current_cost is None else {"current_cost": self.current_cost}
        data |= {
            "criterion": self.study.criterion,
            "decisions": self.decisions,
            "limits": [described(limit) for limit in self.limits],
            "margins": [dataclasses.asdict(found) for found in self.margins],
            "cases": [
                dataclasses.asdict(check.case) | {"cost": check.cost, "verified": check.verified}
                for check in self.cases
            ],
        }
        return dict(json_ready(data))

    def _heading(self) -> list[str]:
        unit = f" (times in {self.study.time_unit})" if self.study.time_unit else ""
        lines = [
            f"{loop.input} from {loop.sensed}: {pid}{unit}"
            for loop, pid in zip(self.study.loops, self.pids, strict=True)
        ]
        lines += [f"{name} = {value:.{DIGITS}g}" for name, value in self.decisions.items()]
        verdict = f"Verified, {scope_of(self.study)}." if self.verified else "NOT VERIFIED."
        return [*lines, verdict, *(f"  {fault}" for fault in self.faults)]

    def _cost_lines(self) -> list[str]:
        current = "" if self.current_cost is None else f" (current settings: {self.current_cost:.5g})"
        if self.current_cost == math.inf:
            current = " (with the current settings the loop runs away; check their direction of action)"
        shown = [check for check in self.cases if not check.case.uncertain]
        if len(self.cases) == 1:
            return [f"{self.study.criterion} {self.cost:.5g}{current}: {shown[0].case}, horizon {self.horizon:g}"]
        rows = [[str(check.case), check.cost] for check in shown]
        return [
            f"Cost {self.cost:.5g}{current}, horizon {self.horizon:g}",
            text_table([["case", self.study.criterion], *rows]),
        ]

    def __str__(self) -> str:
        limits = [_limit_row(limit) for limit in self.limits if limit.kind != "settled" or limit.share < 1e-3]
        blocks = [
            "\n".join(self._heading()),
            "\n".join(self._cost_lines()),
            text_table([["limit", "reached", "margin", ""], *limits]) if limits else "",
            text_table(
                [["loop", "Ms", "gain margin", "phase margin", "delay margin"], *map(_margin_row, self.margins)]
            ),
            "\n".join([*(f"Warning: {line}" for line in self.warnings), *(f"Note: {line}" for line in self.notes)]),
        ]
        return "\n\n".join(filter(None, blocks))


def outside_spans(result: Verification) -> list[str]:
    """Warn where a loop rests outside its pv_range or op_range. In other units, those spoil every gain in per cent."""
    if result.study.transfer is not None:  # its signals are changes from rest
        return []
    points = [point for check in result.cases for point in (check.setup.start, check.setup.end)]
    warnings = []
    for loop in result.study.loops:
        for key, name, ends in (("pv_range", loop.sensed, loop.pv_range), ("op_range", loop.input, loop.op_range)):
            if ends is None or name not in points[0].plant.index:
                continue
            room = 0.1 * (max(ends) - min(ends))
            warnings += [
                f"{name} rests at {point[name]:.5g}, outside its {key} of [{ends[0]:g}, {ends[1]:g}]. Unless that "
                "range is in the model's units, every gain in per cent is wrong."
                for point in points
                if not min(ends) - room <= point[name] <= max(ends) + room
            ][:1]
    return warnings


def _limit_row(limit: LimitCheck) -> list[object]:
    state = "active" if limit.active else "" if limit.holds else "BROKEN"
    return [str(limit), f"{limit.reached:.6g}", f"{limit.margin:.3g}", state]


def _margin_row(found: Margins) -> list[object]:
    place = f"{found.loop} at {found.where}"
    if not found.stable:
        return [place, "unstable", None, None, None]
    falling = f" up, {1 / found.lower_gain_margin:.4g} down" if found.lower_gain_margin else ""
    gain_margin = f"{found.gain_margin:.4g}{falling}"
    return [place, f"{found.ms:.4g}", gain_margin, f"{found.phase_margin:.4g}", f"{found.delay_margin:.4g}"]
