"""The best gain schedule of a few points, for a controller that cannot hold a whole table."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from optune.core import fields
from optune.core.display import Progress
from optune.core.errors import InputError, NoSolutionError, unknown_name
from optune.core.fields import Range
from optune.core.form_columns import FormColumns
from optune.core.notation import Form
from optune.core.region import Region
from optune.core.settings import round_digits
from optune.core.study import Study
from optune.core.table import Table
from optune.core.table_audit import LEAST_COSTED_STEP
from optune.tables.audit import audit_table
from optune.tables.bench import Bench
from optune.tables.draws import Draws
from optune.tables.schedule_fit import Fit
from optune.tables.schedule_result import COMPARED_MOVES, SETPOINT, STEP, Schedule, scheduled
from optune.tables.served import Served, served
from optune.tables.source import bench_of

MAX_POINTS = 20

_MOST_SCANNED = 160  # moves on the region's edges
_AUDITS = 4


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
        raise NoSolutionError(
            "The gain changes its sign in this table, and a schedule would pass through 0. Split the grid."
        )
    bench, random = bench_of(table, study), np.random.default_rng(0)
    fit = Fit(table, columns, on, ends, count, _random_moves(table, bench, random, 16 + 4 * count))
    draws = Draws(table.region, seed=0)
    fit.scanned += served(table, bench, [*draws.even(30), *draws.awkward(40)])

    def scan_edges(values: Iterable[float]) -> None:
        fit.scanned += _edge_moves(table, bench, on, list(values), random)

    with Progress("Schedules tried", shown=progress) as counter:
        scan_edges(np.linspace(*ends, 4 * count + 9).tolist())
        best = fit.improve(fit.first_guess(), counter)
        if count > 2:
            moved = fit.round_points(fit.improve(best.x, counter, moving=True).x)
            scan_edges(row[0] for row in fit.rows(moved))
            best = min(best, fit.improve(moved, counter), key=lambda found: found.rank)
        for attempt in range(_AUDITS):
            rows = tuple((round_digits(point, 12), *map(round_digits, row)) for point, *row in fit.rows(best.x))
            lookup = partial(scheduled, table, columns, on, rows)
            audit = audit_table(table, interpolator=lookup, study=study, seed=attempt + 1, progress=progress)
            if audit.passed or not best.hopeful or attempt == _AUDITS - 1:
                break
            fit.scanned += served(table, bench, [probe.move for probe in audit.failures[:20]])
            fit.margin *= 2
            best = fit.improve(best.x, counter)

    schedule = Schedule(table=table, on=on, columns=columns, rows=rows, audit=audit)
    return _costed(schedule, _random_moves(table, bench, random, COMPARED_MOVES)) if audit.passed else schedule


def _costed(schedule: Schedule, moves: Sequence[Served]) -> Schedule:
    lookups = (schedule.lookup(one.lookup.start, one.lookup.target, one.lookup.parameters) for one in moves)
    losses = [
        one.check(own.pids, own.decisions).cost / one.own.cost - 1 for one, own in zip(moves, lookups, strict=True)
    ]
    median, high = np.percentile(losses, (50, 95)).tolist()
    return replace(schedule, median_loss=median, p95_loss=high)


def _ends(region: Region, on: str) -> Range:
    ranges = dict(zip(region.names[2:], region.ranges[2:], strict=True)) | {
        SETPOINT: region.ranges[1],
        STEP: region.steps,
    }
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


def _edge_moves(
    table: Table, bench: Bench, on: str, values: Sequence[float], random: np.random.Generator
) -> list[Served]:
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
