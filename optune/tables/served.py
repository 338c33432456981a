"""A move that a table serves, ready to be simulated with the table's settings or with any others."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from optune.analysis.rig import Rig
from optune.analysis.verification import Verification
from optune.analysis.verify import Brief, judge
from optune.core.errors import OutsideTableError
from optune.core.region import Move
from optune.core.settings import PID
from optune.core.table import Lookup, Table
from optune.tables.bench import Bench


@dataclass(frozen=True, eq=False)
class Served:
    table: Table
    bench: Bench
    move: Move
    lookup: Lookup

    @cached_property
    def rig(self) -> Rig:
        piece = self.table.interpolation.piece_at(self.table.region.coordinates(self.move))
        return self.bench.rig(self.table.horizon, piece.ms)

    @cached_property
    def brief(self) -> Brief:
        """Where the move is weighed against a load, each cost counts relative to the one that the lookup has."""
        groups, share = self.bench.groups(self.rig, self.move), self.rig.study.load_weight or 0.0
        if len(groups) == 1:
            return self.bench.brief(self.rig, self.move)
        briefs = [Brief.of(self.rig.study, (1.0, cases)) for cases in groups]
        costs = [self._judged(brief, self.lookup.pids, self.lookup.decisions).cost or 1.0 for brief in briefs]
        return self.bench.brief(self.rig, self.move, [(1 - share) / costs[0], share / costs[1]])

    @cached_property
    def own(self) -> Verification:
        """What the table's settings do."""
        return self.check(self.lookup.pids, self.lookup.decisions)

    def check(self, pids: Sequence[PID], decisions: Mapping[str, float]) -> Verification:
        return self._judged(self.brief, pids, decisions)

    def _judged(self, brief: Brief, pids: Sequence[PID], decisions: Mapping[str, float]) -> Verification:
        return judge(self.rig, brief, pids, self.table.horizon, decisions, with_current=False)


def served(table: Table, bench: Bench, moves: Iterable[Move]) -> list[Served]:
    """Return each of the moves once, leaving out those that the table refuses."""
    found = []
    for move in dict.fromkeys(moves):
        with contextlib.suppress(OutsideTableError):
            found.append(
                Served(table, bench, move, table.lookup_quietly(move[0], move[1], table.region.parameters(move)))
            )
    return found
