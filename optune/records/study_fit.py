"""Fit parameters of a study's own model, with the simulator's exact sensitivities."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from optune.analysis.point import Point
from optune.analysis.response import Response
from optune.analysis.simulator import Simulation
from optune.analysis.sizes import typical_sizes
from optune.analysis.steady import SteadyStates, describe
from optune.core.display import Progress
from optune.core.errors import InputError, NoSolutionError, SteadyStateError, unknown_name
from optune.core.fields import FrozenDict
from optune.core.settings import round_digits
from optune.core.study import Study
from optune.core.time_units import seconds_in
from optune.model.read import plant_of
from optune.records.fit_result import Fit
from optune.records.record import Array, Record
from optune.records.screening import refuse_swapped_columns, require_excitation, unfit_for_tuning
from optune.records.uncertainty import covariance, residual_warnings, undetermined

MAX_MOVES = 20_000
"""Of the controller output. Each one restarts the simulation's step."""

_MOST_RUNS = 100


def differentiable_parameters(study: Study, names: Sequence[str] | None = None) -> list[str]:
    """Return the named parameters, or all, that the simulator can differentiate by. A dead time is not among them."""
    if len(study.loops) != 1:
        raise InputError(f"This takes a study with one loop, and '{study.name}' has {len(study.loops)}. Keep one.")
    plant = plant_of(study)

    def sets_a_delay(name: str) -> bool:
        if study.transfer is None or name not in study.parameters:
            return False
        moved = {**study.parameters, name: study.parameters[name] * (1 + 1e-6) + 1e-12}
        return plant_of(study.replace(parameters=moved)).delays != plant.delays

    known = [name for name in plant.knowns if name not in study.driven_inputs and not sets_a_delay(name)]
    for name in names or ():
        if sets_a_delay(name):
            raise InputError(f"'{name}' sets a dead time, which must stay fixed. 'optune fit --model fopdt' finds one.")
        if name not in known:
            raise unknown_name("parameter", name, known)
    return known if names is None else list(dict.fromkeys(names))


class _Replay:
    """Plays a record's controller output into a study's plant, from rest."""

    def __init__(self, record: Record, study: Study, names: list[str]) -> None:
        self._record, self._names, self._loop = record, names, study.loops[0]
        self._steady = SteadyStates(plant_of(study), study)
        self._held = {self._loop.input: record.rest_op}
        at_first_sample = {self._loop.sensed: float(record.pv.values[0])}
        try:  # an integrator rests at any level, so the record must say at which
            if not SteadyStates(plant_of(study), study).at(at_first_sample).poles.all():
                self._held = at_first_sample
        except SteadyStateError:
            pass
        self.first: Point = self._steady.at(self._held)

    def __call__(self, values: tuple[float, ...]) -> Array:
        """Return the output at the record's times, and its derivative by each parameter, as columns."""
        loop, op, pv = self._loop, self._record.op, self._record.pv
        point = self._steady.at(self._held, dict(zip(self._names, values, strict=True)), near=self.first)
        sizes = typical_sizes(point, (), {}, {loop.input: float(np.ptp(np.append(op.values, self._record.rest_op)))})
        gradient = self._steady.gradient(point, self._held, self._names)
        simulation = Simulation(point, (), (), sizes, watch=[loop.sensed], wrt=self._names, point_gradient=gradient)
        # The plant is time-invariant, so the loop's dead times only shift the moves. It rests until the first.
        changes = np.append(0, op.moves)
        rest = pv.interval
        times = op.time[changes] - pv.time[0] + rest + loop.delay + loop.measurement_delay
        parts = []
        for time, level in zip(times.tolist(), op.values[changes].tolist(), strict=True):
            parts.append(simulation.advance(time))
            simulation.change(parameters={loop.input: level})
        parts.append(simulation.advance(max(times[-1], self._record.duration + rest) + rest))
        return Response.join(parts).with_gradient(loop.sensed, pv.time - pv.time[0] + rest)


def fit_study(record: Record, study: Study, wanted: Sequence[str]) -> Fit:
    from scipy.optimize import least_squares

    names = differentiable_parameters(study, wanted)
    _check(record, study, names)
    replay, plant = _Replay(record, study, names), plant_of(study)
    first = np.array([replay.first[name] for name in names])
    scales = np.where(first == 0, 1, np.abs(first))
    low, high = np.array([plant.bounds.get(name, (-math.inf, math.inf)) for name in names]).T / scales
    spread = float(np.std(record.pv.values))
    replay(tuple(first))  # where the model fails from the start, its own message says why

    with Progress("Fitting, simulations") as progress:

        @lru_cache(maxsize=2)
        def run(*scaled: float) -> Array:
            progress.advance()
            try:
                return replay(tuple(scales * scaled))
            except NoSolutionError:  # the search then takes a shorter step
                return np.full((len(record.pv), 1 + len(names)), math.nan)

        solution = least_squares(
            lambda scaled: (run(*scaled)[:, 0] - record.pv.values) / spread,
            np.clip(first / scales, low, high),
            lambda scaled: run(*scaled)[:, 1:] * scales / spread,
            bounds=(low, high),
            ftol=1e-7,
            max_nfev=_MOST_RUNS,
        )
        predicted, *slopes = run(*solution.x).T
    values = dict(zip(names, (solution.x * scales).tolist(), strict=True))
    residuals = record.pv.values - predicted
    if np.sqrt(np.mean(residuals**2)) > spread:
        raise NoSolutionError(
            f"The model misses the record by more than the record varies, at best with {describe(values)}. Check that "
            "both use the same units and levels, or start from other values under [plant] parameters."
        )
    errors = dict(zip(names, np.sqrt(np.diag(covariance(np.array(slopes), residuals))).tolist(), strict=True))
    warnings = [
        *record.warnings,
        *[f"The search had not converged after {_MOST_RUNS} simulations."] * (not solution.success),
        *residual_warnings(record, residuals),
        *undetermined({f"parameter {name}": errors[name] / (abs(values[name]) or math.nan) for name in names}),
    ]
    loop = study.loops[0]
    note = f"'{record.op.name}' drives {loop.input} and '{record.pv.name}' is {loop.sensed}, in the model's own units."
    return Fit(
        model=study.name,
        parameters=FrozenDict(values),
        errors=FrozenDict(errors),
        refusal=unfit_for_tuning(record, residuals),
        _study=study.replace(parameters={**study.parameters, **{name: round_digits(values[name]) for name in names}}),
        record=record,
        predicted=predicted,
        notes=(*record.notes, note),
        warnings=tuple(warnings),
    )


def _check(record: Record, study: Study, names: list[str]) -> None:
    if not names:
        known = ", ".join(differentiable_parameters(study)) or "none"
        raise InputError(f"Name the parameters to fit, with --parameters. The model has: {known}.")
    require_excitation(record)
    if record.op.moves.size > MAX_MOVES:
        raise InputError(
            f"'{record.op.name}' moves {record.op.moves.size} times, and the limit for a model of your own is "
            f"{MAX_MOVES}. Choose a stretch with --from and --to."
        )
    units = [seconds_in(unit) for unit in (record.time_unit, study.time_unit)]
    if None not in units and units[0] != units[1]:
        raise InputError(
            f"The record's time is in {record.time_unit} and the model's in {study.time_unit}. "
            f"Convert the record with --time-unit {study.time_unit}."
        )
    refuse_swapped_columns(record)
