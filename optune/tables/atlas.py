"""All the optima of a build. Each is started from its neighbours, in waves whose order no worker can change."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from optune.core.display import Progress
from optune.core.interpolation import Column, settings_of
from optune.core.region import Move
from optune.core.table_cell import Cell
from optune.model.buffered import Array
from optune.nlp.seeds import Candidate
from optune.tables.columns import column_of, logs_of, signs_of
from optune.tables.journal import Journal
from optune.tables.neighbours import Neighbourhood, regress
from optune.tables.solve import Order, Solved, is_better, solve_move
from optune.tables.workers import Workers

_BETTER = 3e-4  # of the cost: a gain that shows another local optimum, and not just another last digit
_LARGEST_WAVE = 1000


class Atlas:
    """The solved moves of one study over one horizon."""

    def __init__(self, workers: Workers, journal: Journal, horizon: float | None) -> None:
        self.workers, self.horizon, self._journal = workers, horizon, journal
        self.progress = Progress("", shown=False)
        self.study, self.near = workers.bench.study, Neighbourhood(workers.bench.region)
        self.solved: dict[Move, Solved] = {}
        self.columns: tuple[Column, ...] = ()
        self.iterations = 0
        self._solvers: set[str] = set()
        self._cautions: dict[str, str] = {}
        self._logs: dict[Move, Array] = {}
        self._earlier: dict[Move, Cell] = {}
        self._batch = 0

    @property
    def solver(self) -> str:
        return " and ".join(sorted(self._solvers))

    @property
    def cautions(self) -> tuple[str, ...]:
        return tuple(self._cautions.values())

    def start_from(self, cells: Iterable[Cell], horizon: float | None) -> None:
        """Begin again, with the optima of a similar problem to guess from."""
        self._earlier = {cell.move: cell for cell in cells if cell.verified}
        self.solved, self._logs, self.horizon = {}, {}, horizon

    def assume(self, cells: Sequence[Cell]) -> None:
        """Take a table's cells as solved. One is solved again, to find the variables that all will use."""
        solved = [cell for cell in cells if cell.verified]
        self.start_from(solved, self.horizon)
        (like,) = self.solve(self.orders([solved[len(solved) // 2].move]))
        for cell in solved if like.cell.verified else ():
            self._keep(cell.move, Solved(cell=cell, axes=like.axes, hessian=like.hessian))
        self._earlier = {}

    def add(self, moves: Iterable[Move], *, on_grid: bool = False) -> None:
        """Solve those of the moves that are new."""
        waiting = [move for move in dict.fromkeys(moves) if move not in self.solved]
        waiting = self.near.spread(waiting) if waiting else []
        while waiting:
            size = min(max(2, len(self.solved) // 2 if on_grid else len(self.solved)), _LARGEST_WAVE)
            self.run(self.orders(waiting[:size], on_grid=on_grid))
            waiting = waiting[size:]

    def run(self, orders: Sequence[Order]) -> list[Move]:
        """Solve some orders, and keep what is new or better. Return the moves whose answer is clearly better."""
        return [
            order.move for order, new in zip(orders, self.solve(orders), strict=True) if self._keep(order.move, new)
        ]

    def solve(self, orders: Sequence[Order]) -> list[Solved]:
        """Return the answers to some orders, from the journal where it has them."""
        self._batch += 1
        keys = [f"{self._batch} {order.move} {order.horizon} {order.search} {at}" for at, order in enumerate(orders)]
        results = {index: found for index, key in enumerate(keys) if (found := self._journal.find(key))}
        self.progress.advance(sum(self._is_new(orders[index]) for index in results))
        missing = [index for index in range(len(orders)) if index not in results]
        for index, solved in self.workers.each(solve_move, [orders[index] for index in missing]):
            results[missing[index]] = solved
            self._journal.add(keys[missing[index]], solved)
            self.progress.advance(self._is_new(orders[missing[index]]))
        return [self._count(results[index]) for index in range(len(orders))]

    def _is_new(self, order: Order) -> bool:
        return order.horizon is not None and order.move not in self.solved

    def _count(self, new: Solved) -> Solved:
        self.iterations += new.iterations
        self._solvers |= set(new.solver.split(" and ")) - {""}
        self.columns = self.columns or tuple(map(column_of, new.axes))
        for caution in new.cautions:  # each kind is told once, whatever its numbers
            where = self.workers.bench.region.describe(new.cell.move)
            self._cautions.setdefault(re.sub(r"\d[\d.e+-]*", "", caution), f"For example at {where}: {caution}")
        return new

    def _keep(self, move: Move, new: Solved) -> bool:
        old = self.solved.get(move)
        if old is None or is_better(new, old):
            self.solved[move] = new
            if new.cell.verified:
                self._logs[move] = logs_of(self.columns, new.cell)
        return old is not None and is_better(new, old, _BETTER)

    def orders(self, moves: Sequence[Move], *, on_grid: bool = False) -> list[Order]:
        """Return the orders for some moves, with guesses from all other solved moves."""
        orders = [Order(move=move, horizon=self.horizon, on_grid=on_grid) for move in moves]
        if not self._logs:
            return [self._from_nearest_earlier(order) for order in orders] if self._earlier else orders
        known, logs = list(self._logs), np.array(list(self._logs.values()))
        predicted, nearest = self._predict(known, logs, moves)
        if had := [index for index, move in enumerate(known) if move in self._earlier]:
            # Where a move was solved before, only the change since then has to be predicted.
            changes = logs[had] - [logs_of(self.columns, self._earlier[known[index]]) for index in had]
            for index, change in enumerate(self._predict([known[at] for at in had], changes, moves, kicks=False)[0]):
                if moves[index] in self._earlier:
                    predicted[index] = change + logs_of(self.columns, self._earlier[moves[index]])
        hopeless = self._near_unsolved(moves) if not on_grid else [False] * len(moves)
        for index, order in enumerate(orders):
            around = [self.solved[known[other]] for other in nearest[index]]
            like, relaxed = around[0], sorted({other.cell.ms for other in around if other.cell.ms})
            orders[index] = replace(
                order,
                guesses=[self._candidate(predicted[index], like.cell), self._borrowed(order.move, like)],
                axes=like.axes,
                hessian=like.hessian,
                relaxed=() if on_grid or not relaxed else (*relaxed[-2:], math.ceil(22 * relaxed[-1]) / 20),
                search="never" if hopeless[index] else "if need be",
            )
        return orders

    def _from_nearest_earlier(self, order: Order) -> Order:
        places, wanted = self.near.places(list(self._earlier)), self.near.places([order.move])
        cell = list(self._earlier.values())[self.near.nearest(places, wanted, 1)[0, 0]]
        pids = self.study.adopt([pid.placed(None, None) for pid in cell.pids])  # the structure may have changed too
        return replace(order, guesses=[(pids, cell.decisions)])

    def _predict(
        self, known: Sequence[Move], values: Array, moves: Sequence[Move], *, kicks: bool = True
    ) -> tuple[Array, list[list[int]]]:
        """Return the values at some moves, and their nearest neighbours. A known move is not its own neighbour."""
        places, wanted = self.near.places(known), self.near.places(moves)
        skipped = int(moves[0] in self._logs and len(known) > 1)
        nearest = self.near.nearest(places, wanted, self.near.count + skipped)[:, skipped:]
        around = values[nearest]
        if kicks:
            longer = self.near.log_steps(moves)[:, None] - self.near.log_steps(known)[nearest]
            limited = np.array([self.solved[known[index]].kicks for index in nearest[:, 0]])
            around[:, :, self._gain_column] -= limited[:, None] * longer
        return regress(places[nearest] - wanted[:, None], around), nearest.tolist()

    @property
    def _gain_column(self) -> int:
        return [(column.loop, column.name) for column in self.columns].index((self.study.free_loops[0], "kc"))

    def _near_unsolved(self, moves: Sequence[Move]) -> list[bool]:
        """Say which moves have an unsolved neighbour. A fruitless search is slow, and is not repeated there."""
        if len(self._logs) == len(self.solved):
            return [False] * len(moves)
        unsolved = np.array([move not in self._logs for move in self.solved])
        nearest = self.near.nearest(self.near.places(list(self.solved)), self.near.places(moves), self.near.count)
        return [unsolved[around].any() for around in nearest]

    def _candidate(self, logs: Array, like: Cell) -> Candidate:
        terms = zip(self.columns, logs.tolist(), signs_of(self.columns, like), strict=True)
        return settings_of(self.study, self.columns, [sign * column.value(log) for column, log, sign in terms])

    def _borrowed(self, move: Move, other: Solved) -> Candidate:
        """Return another move's optimum, with the same first kick if that is limited."""
        logs = self._logs[other.cell.move].copy()
        logs[self._gain_column] += other.kicks * np.subtract(*self.near.log_steps([other.cell.move, move]))
        return self._candidate(logs, other.cell)

    def doubts(self, moves: Sequence[Move]) -> list[Move]:
        """Return solved moves, first those whose cost is furthest above what their neighbours suggest."""
        known = list(self._logs)
        costs = np.log([[self.solved[move].cell.cost or 1e-300] for move in known])
        expected = self._predict(known, costs, moves, kicks=False)[0][:, 0]
        excess = np.log([self.solved[move].cell.cost or 1e-300 for move in moves]) - expected
        return [moves[index] for index in np.argsort(-excess, kind="stable")]

    def spread_gains(self, improved: Sequence[Move]) -> None:
        """Try a better optimum on the moves around it, and so on for as long as that pays."""
        while improved:
            known = list(self.solved)
            nearest = self.near.nearest(self.near.places(known), self.near.places(improved), self.near.count)
            sources = {
                known[index]: self.solved[move]
                for move, around in zip(improved, nearest, strict=True)
                for index in around
                if known[index] not in improved
            }
            improved = self.run([self.order_from(move, source) for move, source in sources.items()])

    def order_from(self, move: Move, source: Solved) -> Order:
        """Return the order to solve a known move again, from the optimum of one other."""
        return Order(
            move=move,
            horizon=self.horizon,
            on_grid=self.solved[move].cell.on_grid,
            guesses=[self._borrowed(move, source)],
            axes=source.axes,
            hessian=source.hessian,
            search="never",
        )
