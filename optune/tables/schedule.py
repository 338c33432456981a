"""The best gain schedule of a few points, for a controller that cannot hold a whole table."""

import itertools
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from optune.core import fields
from optune.core.display import Progress
from optune.core.errors import InputError, NoSolutionError, unknown_name
from optune.core.fields import Range
from optune.core.form_columns import FormColumns, Settings
from optune.core.notation import Form
from optune.core.region import Move, Region
from optune.core.settings import PID, round_digits
from optune.core.study import Study
from optune.core.table import Table
from optune.core.table_audit import LEAST_COSTED_STEP
from optune.model.buffered import Array
from optune.tables.audit import audit_table
from optune.tables.bench import Bench
from optune.tables.schedule_fit import Fit
from optune.tables.schedule_result import SETPOINT, STEP, Schedule, scheduled, settings_at, value_of
from optune.tables.served import Served, served
from optune.tables.source import bench_of

MAX_POINTS = 20

_MOST_SCANNED = 160  # moves on the region's edges
_ROUNDS, _AUDITS = 6, 4
_COMPARED = 60  # moves, for the cost against the table


def best_schedule(
    table: Table,
    points: int = 3,
    *,
    on: str = SETPOINT,
    form: Form | str | None = None,
    study: Study | None = None,
    progress: bool = True,
) -> Schedule:
    """Return the schedule with the least cost over a table's moves that keeps their limits, as far as one is found.

    `on` is "setpoint", "step" or a parameter of the table. The lines between the points are straight in the numbers of
    `form`, and the audit runs just those. Check `status`: a schedule that fails its audit is "unsafe". `study` supplies
    the model where the table's own has moved.
    """
    count, ends = fields.count(MAX_POINTS)(points, "The number of points"), _ends(table.region, on)
    columns = FormColumns.of_table(table, form)
    columns.require_time_unit()
    if any(columns.reversing):
        raise NoSolutionError("The gain changes its sign in this table, and a schedule would pass through 0. Split the grid.")
    bench, random = bench_of(table, study), np.random.default_rng(0)
    costed = _random_moves(table, bench, random, max(16, 3 * count))
    fit = Fit(table, columns, on, ends, count, costed)
    scanned = _edge_moves(table, bench, on, np.linspace(*ends, 4 * count + 9).tolist(), random)
    scanned += _random_moves(table, bench, random, 40)

    with Progress("Schedules tried", shown=progress) as counter:
        x = fit.fix_points(_kept_safe(fit, None, scanned, counter, rounds=3)[0])
        scanned += _edge_moves(table, bench, on, [row[0] for row in fit.rows(x)], random)
        for attempt in range(_AUDITS):
            x, hopeful = _kept_safe(fit, x, scanned, counter, rounds=_ROUNDS)
            rows = tuple((round_digits(point, 12), *map(round_digits, row)) for point, *row in fit.rows(x))
            lookup = partial(scheduled, table, columns, on, rows)
            audit = audit_table(table, interpolator=lookup, study=study, seed=attempt + 1, progress=progress)
            if audit.passed or not hopeful:
                break
            scanned += served(table, bench, [probe.move for probe in audit.failures[:20]])
            fit.margin *= 2

    compared = _random_moves(table, bench, random, _COMPARED) if audit.passed else []
    settings = (settings_at(columns, rows, value_of(on, table.region, one.move)) for one in compared)
    losses = tuple(one.check(*own).cost / one.own.cost - 1 for one, own in zip(compared, settings, strict=True))
    return Schedule(table=table, on=on, columns=columns, rows=rows, audit=audit, losses=losses)


def _ends(region: Region, on: str) -> Range:
    ranges = dict(zip(region.names[2:], region.ranges[2:], strict=True)) | {SETPOINT: region.ranges[1], STEP: region.steps}
    if on not in ranges:
        raise InputError(
            f"{unknown_name('scheduling variable', on, sorted(ranges))} A schedule on the measurement or the output "
            "would change the settings during a move, which is not audited here: use the set point."
        )
    low, high = ranges[on]
    if low == high:
        raise InputError(f"In this table {on} is always {low:g}, so there is nothing to schedule on. Choose another.")
    return low, high


def _random_moves(table: Table, bench: Bench, random: np.random.Generator, count: int) -> list[Served]:
    """Return moves that are spread over what the table serves. Tiny steps are left out, as in an audit's costs."""
    region, found = table.region, list[Served]()
    low, high = np.array(region.ranges).T
    least = min(LEAST_COSTED_STEP * region.span, max(map(abs, region.steps)) / 2)
    for _ in range(200):
        shares = (np.argsort(random.random((count, len(low))), axis=0) + random.random((count, len(low)))) / count
        moves = map(tuple, (low + shares * (high - low)).tolist())
        found += served(table, bench, (move for move in moves if abs(move[1] - move[0]) >= least))
        if len(found) >= count:
            return found[:count]
    raise NoSolutionError("The table refuses nearly every move, so no schedule can be fitted to it. Narrow its grid.")


def _edge_moves(table: Table, bench: Bench, on: str, values: Sequence[float], random: np.random.Generator) -> list[Served]:
    """Return, for some values of the variable, the moves that are extreme in all else. Limits break there first."""
    region = table.region
    if on == STEP:
        others = list(itertools.product(*region.ranges[2:]))
        moves = [region.move_at(step, side, other) for step in values for side in (0, 1) for other in others]
    else:
        choices: list[Sequence[float]] = list(region.ranges)
        choices[1 if on == SETPOINT else 2 + region.names[2:].index(on)] = values
        moves = [region.clamp(move) for move in itertools.product(*choices)]
    return served(table, bench, (moves[index] for index in random.permutation(len(moves))[:_MOST_SCANNED]))


def _kept_safe(fit: Fit, x: Array | None, scanned: Sequence[Served], counter: Progress, *, rounds: int) -> tuple[Array, bool]:
    """Solve, add the moves that then break a limit worst, and solve again. Also say whether the limits can be kept."""
    starts = fit.starts(scanned)
    if x is None:
        x = min(starts, key=lambda start: max(fit.breaches(start, scanned[::3])))
    for attempt in range(rounds):
        others = [one for one in scanned if one not in fit.guarded]
        breaches = np.array(fit.breaches(x, others))
        worst = [others[index] for index in np.argsort(-breaches) if breaches[index] > fit.margin]
        if attempt and not worst:
            break
        fit.guarded += worst[:: math.ceil(len(worst) / (4 + fit.count)) or 1]
        solution = fit.solve([x, *((x + start) / 2 for start in starts), *starts])
        counter.advance()
        if solution is None:
            return x, False
        x = solution.x
        if solution.evaluation.violation > max(20 * fit.margin, 0.02) and solution.converged:
            return x, False
    return x, True
