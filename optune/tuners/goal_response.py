"""Overshoot, settling time and input travel of a simulated case, as rows for the optimiser."""

import numpy as np

from optune.analysis import radau
from optune.analysis.response import peaks_of
from optune.model.buffered import Array
from optune.nlp.problem import Trial
from optune.nlp.sqp import Rows

_POSITIONS = np.linspace(0, 1, 17)
_AT_POSITIONS = radau.weights_at(_POSITIONS).T
_RIVALS = 6
_GUARD = 0.03  # of the band: a later peak begins to count as unsettled this far inside it


def _peaks(nodes: Array) -> tuple[Array, Array]:
    """Return where a signal has its local maxima, counted in steps, and each maximum with its sensitivities."""
    values, positions = peaks_of(nodes[:, 0])
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    steps = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    weights = radau.weights_at(positions[steps])
    return steps + positions[steps], (nodes[steps] * weights[:, None, :]).sum(axis=2)


def _relative_error(trial: Trial, case: int) -> Array:
    """Return the nodes of the first loop's error over the step, or over its own peak where there is no step."""
    nodes = trial.run(case).response.of(trial.problem.rig.study.lead.error_name)
    asked = trial.problem.brief.cases[case]
    if asked.target != asked.start:
        return nodes / (asked.target - asked.start)
    peak = max(np.vstack([_peaks(nodes)[1], _peaks(-nodes)[1]]), key=lambda row: row[0]) + 1e-300
    relative = nodes / peak[0]
    relative[:, 1:] -= relative[:, :1] * (peak[1:] / peak[0])[:, None]
    return relative


def overshoots(trial: Trial, case: int) -> Rows:
    """Return 0, and how far each of the highest peaks passes the target, as a share of the step."""
    peaks = _peaks(-_relative_error(trial, case))[1]
    highest = np.sort(np.argsort(-peaks[:, 0])[:_RIVALS])
    return Rows.of(trial.by_x(np.vstack([np.zeros_like(peaks[:1]), peaks[highest]])))


def settling_times(trial: Trial, case: int, band: float, *, guarded: bool) -> Rows:
    """Return the last time at which the error is outside the band.

    That time jumps when a later peak leaves the band. `guarded` adds a row for each such peak, which climbs steeply
    to the peak's time as it nears the band, so that the optimiser sees the edge before it falls over it.
    """
    response, nodes = trial.run(case).response, _relative_error(trial, case)
    times = (response.edges[:-1, None] + response.lengths[:, None] * _POSITIONS).ravel()
    curve = (nodes @ _AT_POSITIONS).transpose(0, 2, 1).reshape(len(times), -1)
    outside = np.flatnonzero(np.abs(curve[:, 0]) > band)
    last = int(outside.max(initial=0))
    crossing = np.zeros(curve.shape[1])
    if last + 1 == len(times):  # an offset never settles; a smaller one counts as nearer to it
        crossing = curve[last] * np.sign(curve[last, 0]) * times[last] / band
    elif len(outside):
        before, after = curve[last : last + 2] * np.sign(curve[last, 0])
        share, length = (before[0] - band) / (before[0] - after[0]), times[last + 1] - times[last]
        crossing = (before + share * (after - before)) * length / (before[0] - after[0])
        crossing[0] = times[last] + share * length
    rows = [np.array([crossing])]
    for side in (1, -1) if guarded else ():
        places, peaks = _peaks(side * nodes)
        peak_times = np.interp(places, np.arange(len(response.edges)), response.edges)
        guards = peaks * (peak_times / (band * _GUARD))[:, None]
        guards[:, 0] += peak_times * (1 - 1 / _GUARD)
        rows.append(guards[(peak_times > crossing[0]) & (peaks[:, 0] > band / 2)][:_RIVALS])
    ids = np.concatenate([_RIVALS * place + np.arange(len(own)) for place, own in enumerate(rows)])
    return Rows.of(trial.by_x(np.vstack(rows)))._replace(ids=ids)


def travel(trial: Trial, case: int) -> Rows:
    """Return the distance that the first loop's output moves, its jumps included."""
    study, setup = trial.problem.rig.study, trial.setups[case]
    driver = study.free_loops[0]
    while (inner := study.inner_of(driver)) is not None:
        driver = inner
    name = study.loops[driver].input
    nodes = trial.run(case).response.of(name)
    curve = (nodes @ _AT_POSITIONS).transpose(0, 2, 1).reshape(-1, nodes.shape[1])
    rest = np.zeros_like(curve[:1])
    rest[0, 0] = setup.start[name]
    changes = np.diff(curve, axis=0, prepend=rest)
    return Rows.of([trial.by_x(np.sign(changes[:, 0]) @ changes)])
