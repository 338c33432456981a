"""What happened in a scenario, the verdict on it, and how both are shown."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from optune.analysis.frequency import OpenLoop
from optune.analysis.margins import FRAGILE_MS, peak
from optune.analysis.verify import verify
from optune.core.display import Shown, json_ready, text_table
from optune.core.errors import OptuneError
from optune.core.limit import LIMIT_TOLERANCE, SETTLED_SHARE, span_of
from optune.core.settings import PID
from optune.core.study import Study
from optune.model.buffered import Array
from optune.tuners.columns import SETTING_NAMES, settings_columns
from optune.tuners.model_copy import GAIN_NAMES
from optune.tuners.scenario_trace import Trace

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_DECISIONS_SHOWN = 12


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ScenarioRun(Shown):
    """A simulated scenario: its cost, the decisions that were made, and the settings at its end."""

    trace: Trace
    baseline: Trace | None
    """The same scenario and noise, with the study's `current` settings held fixed."""
    notes: tuple[str, ...] = ()

    @property
    def study(self) -> Study:
        """The study of the plant that was simulated."""
        return self.trace.stage.study

    @cached_property
    def pids(self) -> tuple[PID, ...]:
        """The settings at the end, as they are printed."""
        return tuple(pid.rounded() for pid in self.trace.pids)

    @property
    def pid(self) -> PID:
        return self.pids[0]

    @property
    def cost(self) -> float:
        """The study's criterion as a sum over the samples, of the true outputs without noise."""
        return self.trace.cost()

    @property
    def costs(self) -> dict[str, float]:
        """Each loop's own cost, without its weight."""
        return dict(zip((loop.label for loop in self.study.loops), self.trace.costs().tolist(), strict=True))

    @property
    def current_cost(self) -> float | None:
        return None if self.baseline is None else self.baseline.cost()

    @cached_property
    def ms(self) -> float:
        """The highest peak sensitivity on the simulated plant, in the conditions at the end; inf if unstable."""
        trace = self.trace
        try:
            loops = OpenLoop(
                trace.stage.steady_at(trace.end_setpoints, trace.end_parameters), trace.stage.loops, self.pids
            )
        except OptuneError:
            return math.inf
        return max(peak(loops, "ms", index) for index in range(len(self.pids))) if loops.is_stable else math.inf

    @property
    def stable(self) -> bool:
        return self.trace.failure is None and self.ms < math.inf

    @cached_property
    def failures(self) -> tuple[str, ...]:
        """What makes the run unacceptable: it broke off, broke a limit, or ended unstable."""
        failures = [self.trace.failure] if self.trace.failure else []
        for name, (lowest, highest) in self.trace.extremes.items():
            low, high = self.study.limits[name].range
            below, above = (LIMIT_TOLERANCE * span_of(high - low, end, lowest, highest) for end in (low, high))
            if lowest < low - below or highest > high + above:
                failures.append(f"{name} ranged from {lowest:.6g} to {highest:.6g}, outside [{low:g}, {high:g}].")
        if not self.trace.failure and not self.stable:
            failures.append("With the final settings, the plant has no stable steady state at its final set point.")
        return tuple(failures)

    @cached_property
    def faults(self) -> tuple[str, ...]:
        """Why the run is not verified."""
        if self.failures:
            return self.failures
        trace, stage = self.trace, self.trace.stage
        errors = np.abs(trace.errors)
        allowed = SETTLED_SHARE * errors.max(axis=0) + 3 * stage.noise + 1e-6 * stage.excursions
        last = errors[-max(1, len(errors) // 50) :].max(axis=0)
        unsettled = [
            f"{loop.output} has not settled by the end: its error is still {last[index]:.3g}."
            for index, loop in enumerate(stage.loops)
            if loop.has_integral and last[index] > allowed[index]
        ]
        return tuple(unsettled) or self._final_faults()

    def _final_faults(self) -> tuple[str, ...]:
        """Verify the final settings for a small step and a load, in the conditions at the end."""
        trace, study = self.trace, self.study
        loops = [
            loop.replace(setpoint=setpoint if free else None, current=None)
            for loop, setpoint, free in zip(study.loops, trace.end_setpoints.tolist(), trace.stage.free, strict=True)
        ]
        parameters = {**study.parameters, **trace.end_parameters}
        try:
            final = study.replace(loops=loops, parameters=parameters, load={}, moves=(), horizon=None, decisions={})
            return tuple(f"With the final settings, {fault}" for fault in verify(final, self.pids).faults)
        except OptuneError as error:
            return (f"The final settings could not be checked. {error}",)

    @property
    def verified(self) -> bool:
        """The run kept the limits' ranges and settled, and the final settings pass `verify` where it ended."""
        return not self.faults

    @property
    def warnings(self) -> tuple[str, ...]:
        warnings = []
        if self.stable and self.ms > FRAGILE_MS:
            warnings.append(f"The final settings are fragile, with Ms {self.ms:.3g}. `tune` finds robust ones.")
        if self.current_cost is not None and self.cost > 1.01 * self.current_cost:
            warnings.append("The current settings, held fixed, do better in this scenario.")
        return tuple(warnings)

    def to_frame(self) -> "pd.DataFrame":
        """Return set points, outputs, errors, inputs, gains and any envelope at each sample."""
        import pandas as pd

        trace, columns = self.trace, dict[str, Array]()
        for index, loop in enumerate(self.study.loops):
            setpoints = trace.outputs[:, index] + trace.errors[:, index]
            columns |= {loop.setpoint_name: setpoints, loop.output: trace.outputs[:, index]}
            columns |= {loop.error_name: trace.errors[:, index], f"{loop.label}.input": trace.inputs[:, index]}
            columns |= {f"{loop.label}.{name}": trace.gains[:, index, k] for k, name in enumerate(GAIN_NAMES)}
            if not np.isnan(trace.envelope).all():
                lower, upper = setpoints + trace.envelope[:, :, index].T
                columns |= {f"{loop.label}.lower": lower, f"{loop.label}.upper": upper}
        return pd.DataFrame(columns, pd.Index(trace.times, name="time"))

    def log(self) -> "pd.DataFrame":
        """Return the log: each trigger, change and refusal, with the settings after it and the numbers behind it."""
        import pandas as pd

        rows = [
            {"time": advice.time, "action": advice.action}
            | settings_columns(self.study, advice.pids, (*SETTING_NAMES, *GAIN_NAMES))
            | {**advice.figures, "reason": advice.reason}
            for advice in self.trace.log
        ]
        return pd.DataFrame(rows, columns=None if rows else ["time", "action", "reason"]).set_index("time")

    def plot(self) -> "Figure":
        """Plot the outputs with their envelopes, the inputs and the settings."""
        from optune.output.plots.scenario import plot_scenario

        return plot_scenario(self)

    def to_dict(self) -> dict[str, Any]:
        own = ("cost", "costs", "verified", "stable", "ms", "faults", "warnings", "notes")
        data = {"pids": [pid.to_dict() for pid in self.pids], **{name: getattr(self, name) for name in own}}
        data |= {} if self.baseline is None else {"current_cost": self.current_cost}
        data |= {"criterion": self.study.criterion, "decisions": [advice.to_dict() for advice in self.trace.log]}
        return dict(json_ready(data))

    def _log_lines(self) -> str:
        log = self.trace.log
        counts = ", ".join(f"{count} {action}" for action, count in Counter(advice.action for advice in log).items())
        if len(log) > _DECISIONS_SHOWN:
            return f"Decisions: {counts}."
        lines = (
            f"  {advice.time:g}: {advice.action} ({'; '.join(map(str, advice.pids))})\n      {advice.reason}"
            for advice in log
        )
        return "\n".join([f"Decisions: {counts or 'none'}.", *lines])

    def __str__(self) -> str:
        study, baseline = self.study, self.baseline
        unit = f" (times in {study.time_unit})" if study.time_unit else ""
        pairs = zip(study.loops, self.pids, strict=True)
        heading = [f"{loop.input} from {loop.sensed}, at the end: {pid}{unit}" for loop, pid in pairs]
        scope = f"over the ranges of {', '.join(study.uncertainty)}" if study.uncertainty else "on the simulated plant"
        heading += [f"Verified, {scope}, in the conditions at the end." if self.verified else "NOT VERIFIED."]
        heading += [f"  {fault}" for fault in self.faults]
        current = "" if baseline is None else f" (current settings, fixed: {self.current_cost:.5g})"
        costs = [f"{study.criterion} {self.cost:.5g}{current}" + f"; Ms at the end {self.ms:.3g}" * self.stable]
        if len(study.loops) > 1:
            fixed = [None] * len(self.pids) if baseline is None else baseline.costs().tolist()
            rows = [[*pair, other] for pair, other in zip(self.costs.items(), fixed, strict=True)]
            costs.append(text_table([["loop", study.criterion, "fixed"], *rows]))
        notes = [*(f"Warning: {line}" for line in self.warnings), *(f"Note: {line}" for line in self.notes)]
        return "\n\n".join(filter(None, ["\n".join(heading), "\n".join(costs), self._log_lines(), "\n".join(notes)]))
