"""Audit a table, or any other interpolator, on moves that it has never seen."""

import math
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from optune.analysis.cases import first_decisions
from optune.core import fields
from optune.core.display import Progress
from optune.core.errors import OutsideTableError
from optune.core.region import Move
from optune.core.study import Study
from optune.core.table import Table
from optune.core.table_audit import LEAST_COSTED_STEP, Audit, Probe
from optune.tables.atlas import Atlas
from optune.tables.draws import Draws
from optune.tables.journal import Journal
from optune.tables.probe import Probed, ProbeOrder, probe_move
from optune.tables.source import bench_of
from optune.tables.workers import Workers, workers_for

AUDIT_MOVES = 400
MAX_AUDIT_MOVES = 1_000_000
_AWKWARD_SHARE = 0.4
_COSTED_SHARE = 0.25
_REACHES = (0.06, 0.03, 0.015, 0.007)
_TRIES_PER_REACH = 5
_MOVES_PER_SEARCH = 50

Interpolator = Callable[..., Any]


def audit_table(
    table: Table,
    *,
    interpolator: Interpolator | None = None,
    study: Study | None = None,
    moves: int = AUDIT_MOVES,
    seed: int | None = None,
    workers: int = 1,
    progress: bool = True,
) -> Audit:
    """Look up fresh random moves, simulate each one, and search from the tightest for a worse one. This runs the model.

    `interpolator(start, target)` stands in for the table's own lookup; where the table has parameter axes, their values
    are a third argument. It returns a PID, one for each loop, or anything with `.pids`, and refuses a move by raising
    OutsideTableError. `study` supplies the model where the table cannot find its own. A failed audit raises nothing.
    """
    moves = fields.count(MAX_AUDIT_MOVES, least=10)(moves, "moves")
    seed = secrets.randbits(31) if seed is None else fields.count(2**32, least=0)(seed, "seed")
    bench = bench_of(table, study)
    with workers_for(bench, workers, None) as pool, Progress("Moves audited", shown=progress) as counter:
        auditor = Auditor(table, pool, seed, interpolator, counter)
        probes = auditor.check(moves)
        atlas = Atlas(pool, Journal(None, table.study, ""), table.horizon)
        atlas.assume(table.cells)
        return auditor.result(probes, atlas)


class Auditor:
    def __init__(
        self, table: Table, workers: Workers, seed: int, interpolator: Interpolator | None, counter: Progress
    ) -> None:
        self._table, self._workers, self._seed, self._interpolator = table, workers, seed, interpolator
        self._counter, self._draws = counter, Draws(table.region, seed)
        self._probed: dict[Move, Probed] = {}

    def check(self, count: int) -> list[Probe]:
        """Try about `count` moves, and those that the search from the tightest of them leads to."""
        awkward = round(_AWKWARD_SHARE * count)
        self._try(self._draws.even(count - awkward), "random")
        self._try(self._draws.awkward(awkward), "edge")
        ranked = sorted(self._probed, key=self._tightness)[: 1 + count // _MOVES_PER_SEARCH]
        tightest = [move for move in ranked if math.isfinite(self._tightness(move))]
        for reach in _REACHES:
            groups = [self._draws.around(move, reach, _TRIES_PER_REACH) for move in tightest]
            self._try([move for group in groups for move in group], "search")
            tightest = [
                min(move, move, *group, key=self._tightness) for move, group in zip(tightest, groups, strict=True)
            ]
        return [probed.probe for probed in self._probed.values()]

    def _tightness(self, move: Move) -> float:
        return self._probed[move].tightness

    def _try(self, moves: Sequence[Move], kind: str) -> None:
        orders = []
        for move in (move for move in moves if move not in self._probed):
            self._probed[move] = Probed(Probe(move=move, kind=kind, refused=True))
            try:
                orders.append(self._order(move, kind))
            except OutsideTableError:
                continue
        for index, probed in self._workers.each(probe_move, orders):
            self._probed[orders[index].move] = probed
            self._counter.advance()

    def _order(self, move: Move, kind: str) -> ProbeOrder:
        table, parameters = self._table, self._table.region.parameters(move)
        if self._interpolator is None:
            found: Any = table.lookup_quietly(move[0], move[1], parameters)
        else:
            found = self._interpolator(*move[:2], *[parameters] * bool(parameters))
        return ProbeOrder(
            move=move,
            kind=kind,
            pids=[pid.rounded() for pid in table.study.adopt(getattr(found, "pids", found))],
            decisions=getattr(found, "decisions", None) or first_decisions(self._workers.bench.rig(table.horizon)),
            horizon=table.horizon,
            ms=table.interpolation.piece_at(table.region.coordinates(move)).ms,
        )

    def result(self, probes: Sequence[Probe], atlas: Atlas) -> Audit:
        """Return the audit, with the lost cost of some of its evenly drawn moves, whose optima `atlas` finds."""
        table, bench = self._table, self._workers.bench
        least_step = LEAST_COSTED_STEP * table.region.span * (not table.region.loaded)
        costed = [
            probe.move
            for probe in probes
            if probe.kind == "random"
            and abs(probe.move[1] - probe.move[0]) >= least_step
            and math.isfinite(sum(self._probed[probe.move].costs or [math.inf]))
        ][: math.ceil(_COSTED_SHARE * sum(probe.kind != "search" for probe in probes))]
        losses = {}
        orders = [replace(order, search="never") for order in atlas.orders(costed)] if costed else []
        for move, solved in zip(costed, atlas.solve(orders), strict=True):
            if solved.cell.cost:
                cost = bench.brief(bench.rig(table.horizon), move, solved.weights).cost(self._probed[move].costs)
                losses[move] = float(f"{cost / solved.cell.cost - 1:.4g}")
        return Audit(
            names=table.region.names,
            seed=self._seed,
            probes=tuple(probe.replace(loss=losses[probe.move]) if probe.move in losses else probe for probe in probes),
            subject=table.digest if self._interpolator is None else None,
        )
