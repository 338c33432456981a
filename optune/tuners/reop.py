"""REOP, "Regression and Optimisation": a gain schedule that a minimax search backs up."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from optune.analysis.reduction import NotApplicableError
from optune.analysis.rules import RULES
from optune.core import fields
from optune.core.errors import InputError, OutsideTableError
from optune.core.scenario import ReopOptions
from optune.core.study import Study, require_study
from optune.core.table import Table
from optune.model.buffered import Array
from optune.tuners.adviser import HIGHEST_MS, Adviser, Decision
from optune.tuners.lookups import Lookups
from optune.tuners.model_copy import ModelCopy
from optune.tuners.reop_bounds import GainBounds
from optune.tuners.reop_schedule import DEFAULT_RULES, GainSchedule, fit_to_rule
from optune.tuners.reop_search import Aims, Search, Trial, as_pids, gains_of
from optune.tuners.stage import Stage

MAX_FORECAST_SAMPLES = 50_000

_HORIZON_PACES = (10, 20)
_TIME_SHARES = {"keep_time": 0.07, "schedule_time": 0.25, "tail_time": 0.2}  # of the horizon
_TOLERANCE_SHARE = 2e-3  # of an output's expected excursion
_KEEP_SHARE = 0.1  # of the schedule's tolerance


def _horizon(stage: Stage, options: ReopOptions) -> float:
    """Return the time from one change to the next, within reason for this plant."""
    if options.horizon is not None:
        return options.horizon
    scenario = stage.study.scenario
    times = sorted({*(event.time for event in stage.events), *([scenario.duration] if scenario else [])})
    pause = min((later - earlier for earlier, later in itertools.pairwise(times)), default=math.inf)
    needed = [time / share for name, share in _TIME_SHARES.items() if (time := getattr(options, name))]
    return min(needed, default=float(np.clip(pause, *(stage.paces.max() * np.array(_HORIZON_PACES)))))


def _scheduling(stage: Stage, options: ReopOptions) -> tuple[str | None, fields.Range | None]:
    """Return the parameter and its range: as given, or else the one parameter that the events change."""
    changed = {name for event in stage.events for name in event.parameters} - set(stage.study.driven_inputs)
    parameter = options.parameter or (changed.pop() if len(changed) == 1 else None)
    if parameter in stage.study.driven_inputs:
        raise InputError(f"[reop] parameter is '{parameter}', which a loop drives. Name a parameter of the process.")
    if parameter is None:
        if options.range or any(len(coefficients) > 1 for coefficients in options.schedule.values()):
            raise InputError('[reop] needs parameter = "...", to say what its range or schedule refers to.')
        return None, None
    values = [stage.rest[parameter], *(e.parameters[parameter] for e in stage.events if parameter in e.parameters)]
    own = (min(values), max(values)) if min(values) < max(values) and not options.schedule else None
    return parameter, options.range or own


class ReopTuner(Adviser):
    """At each change of a parameter, set point or bias: keeps the gains, takes the schedule's, or optimises.

    Each choice is tested by a forecast from the present state. The options are `study.reop`. The schedule is fitted
    to the linearised model, unless those give polynomials or there is a `table`.

    >>> from optune import load_study
    >>> tuner = ReopTuner(load_study("level_tank"))
    >>> tuner.update(setpoint=9, measurement=9, applied=6, parameters={"C": 2}).action
    'kept'
    """

    def __init__(self, study: Study, *, table: Table | None = None) -> None:
        options, stage = require_study(study).reop or ReopOptions(), Stage(study)
        if options.schedule and (len(stage.loops) > 1 or table is not None or options.rule):
            raise InputError("[reop] schedule serves one loop, in place of a rule or a table. Remove one of them.")
        super().__init__(stage, smoothing=None, time_budget=options.time_budget)
        self._options, self._table = options, None if table is None else Lookups(stage, table)
        self._parameter, self._span = _scheduling(stage, options)
        self._rules = [fields.choice(*RULES)(options.rule, "[reop] rule")] if options.rule else DEFAULT_RULES
        self._move = np.full(2, stage.setpoints[stage.study.free_loops[0]])  # the first loop's latest
        self._read_aims()

        self._first_schedules: tuple[GainSchedule, ...] = ()
        try:
            self._first_schedules = () if self._table else self._schedules()
            self._notes = tuple(map(str, self._first_schedules))
        except NotApplicableError as error:
            if not self._pids or options.rule:
                raise InputError(f"{error} Give [reop] a schedule, or leave out its rule and give `current`.") from None
            self._notes = (f"{error} The search starts from the present gains alone.",)
        given = self._pids or (self._table.first() if self._table else ())
        first = gains_of(given) if given else self._gains_by(self._first_schedules)[0]
        self._bounds = GainBounds(stage.loops, np.where(first.sum(axis=1) < 0, -1.0, 1.0), options.gains)
        self._pids = self._pids or stage.adopt(as_pids(self._bounds.clip(first)))

    @property
    def schedules(self) -> tuple[GainSchedule, ...]:
        """Each loop's polynomials at the first set points. For other set points a fit is made anew."""
        return self._first_schedules

    @property
    def notes(self) -> tuple[str, ...]:
        return self._table.warnings if self._table else self._notes

    def _read_aims(self) -> None:
        stage, options = self._stage, self._options
        horizon = _horizon(stage, options)
        if (samples := stage.samples_in(horizon)) > MAX_FORECAST_SAMPLES:
            raise InputError(
                f"A forecast over {horizon:g} has {samples} samples, and the limit is {MAX_FORECAST_SAMPLES}. "
                "Give a shorter [reop] horizon, or a longer sample time."
            )
        self._first_samples = {}
        for name, share in _TIME_SHARES.items():
            time = share * horizon if getattr(options, name) is None else getattr(options, name)
            if time >= horizon:
                raise InputError(f"[reop] {name} is {time:g}, and must be below the horizon of {horizon:g}.")
            self._first_samples[name] = stage.samples_in(time)
        keep = stage.per_loop(options.keep_tolerance, "[reop] keep_tolerance")
        usual = np.where(np.isnan(keep), _TOLERANCE_SHARE * stage.excursions, keep / _KEEP_SHARE)
        tolerance = np.where(
            stage.free, stage.per_loop(options.schedule_tolerance, "[reop] schedule_tolerance", usual), 1
        )
        for index in np.flatnonzero(tolerance == 0):
            raise InputError(
                f"Nothing in the study says how large an error of {stage.loops[index].output} matters. "
                "Give schedule_tolerance under [reop]: the error that may be left once a change has died down."
            )
        self._keep_tolerance = np.where(np.isnan(keep), _KEEP_SHARE * tolerance, keep)
        self._aims = Aims(
            samples=samples,
            tail_start=self._first_samples["tail_time"],
            tolerance=tolerance,
            enough=float((_KEEP_SHARE * self._keep_tolerance / tolerance).min()),
            peak=options.objective == "peak",
            iae_weight=options.iae_weight,
            ms=stage.study.ms or HIGHEST_MS,
        )

    def _schedules(self) -> tuple[GainSchedule, ...]:
        options, parameter, span = self._options, self._parameter, self._span
        if options.schedule:
            return (GainSchedule(parameter=parameter, range=span, coefficients=options.schedule, source="as given"),)
        return tuple(
            fit_to_rule(
                self._stage,
                loop,
                self._setpoints,
                self._parameters,
                parameter=parameter,
                span=span,
                rules=self._rules,
                degree=options.degree,
            )
            for loop in self._stage.loops
        )

    def _gains_by(self, schedules: Sequence[GainSchedule]) -> tuple[Array, str]:
        value = self._value_of(self._parameter) if self._parameter else 0.0
        inside = all(schedule.covers(value) for schedule in schedules)
        remark = "" if inside else f"The schedule is extrapolated to {self._parameter} = {value:g}."
        return np.array([schedule.gains(value) for schedule in schedules]), remark

    def _scheduled(self) -> tuple[Array | None, str]:
        """Return the schedule's gains, if it has any, and a remark on them."""
        try:
            if self._table:
                return gains_of(self._table(float(self._move[0]), float(self._move[1]), self._parameters)), ""
            return self._gains_by(self._schedules())
        except (NotApplicableError, OutsideTableError) as error:
            return None, str(error)

    def _memory(self) -> dict[str, Array]:
        return {"move": self._move}

    def _start(self, copy: ModelCopy, measured: Array) -> None:
        self._changes = ["the start"]
        copy.simulation.fork(Search(copy, None, self._bounds, self._aims, self._check_time).wrt)

    def _decide(self, copy: ModelCopy, measured: Array, changes: Sequence[str]) -> Decision | None:
        if not changes:
            return None
        if (setpoint := self._setpoints[self._stage.study.free_loops[0]]) != self._move[1]:
            self._move[:] = self._move[1], setpoint
        scheduled, remark = self._scheduled()
        if (target := self._target()) is None:
            remark += " The model cannot rest at this set point, so stability is not checked."
        search = Search(copy, target, self._bounds, self._aims, self._check_time)
        action, why, trial = self._choose(search, None if scheduled is None else self._bounds.clip(scheduled))

        cause = "At the start" if changes == ["the start"] else f"After a change of {' and '.join(changes)}"
        active = self._bounds.active(trial.gains, self._stage.loops) if action == "optimised" else []
        bounded = f"On a bound: {', '.join(active)}." if active else ""
        tail = float(trial.largest(self._aims.tail_start).max())
        reason = " ".join(filter(None, [f"{cause}, {why}. The tail error is {tail:.3g}.", bounded, remark.strip()]))
        pids = None if action in ("kept", "held") else self._stage.adopt(as_pids(trial.gains))
        return Decision(action, reason, pids, {"tail": tail, "ms": math.nan if target is None else trial.ms})

    def _choose(self, search: Search, gains: Array | None) -> tuple[str, str, Trial]:
        """Return the branch that is taken, why, and the forecast of its gains."""
        aims, own = self._aims, gains_of(self._pids)
        if self._options.objective == "none":
            if gains is None:
                return "held", "the schedule has no gains", search.trial(own)
            return "scheduled", "the schedule is used as it stands", search.trial(gains)
        inside = self._bounds.clip(own)
        present, unmoved = search.trial(inside), np.allclose(inside, own, rtol=1e-9, atol=0)
        if unmoved and search.passes(present, self._first_samples["keep_time"], self._keep_tolerance):
            return "kept", "the present gains do well enough", present
        scheduled = None if gains is None else search.trial(gains)
        if scheduled is not None and search.passes(scheduled, self._first_samples["schedule_time"], aims.tolerance):
            return "scheduled", "the schedule does well enough", scheduled

        best = search.best([present] if scheduled is None else [scheduled, present])
        if aims.peak and search.rank(best)[0] > 0:
            best = present if scheduled is None or scheduled.errors is None else scheduled
        if best.errors is None:
            return "held", "no gains were found that are stable", present
        if best is present and unmoved:
            return "kept", "the search found nothing better than the present gains", best
        if best is scheduled:
            return "scheduled", "the search found nothing better than the schedule", best
        return "optimised", "neither the present gains nor the schedule do well enough", best
