"""The optima at a study's own grid points, over one horizon, with guards against poorer local optima."""

import math
from collections.abc import Sequence
from dataclasses import replace

from optune.analysis.cases import round_up
from optune.core.region import Move
from optune.tables.atlas import Atlas
from optune.tables.solve import Order

_HORIZON_ROUNDS = 3
_HORIZON_ROOM = 1.4  # the moves between the cells may be a little slower than any cell
_SPOT_CHECK_ROUNDS = 6


def solve_grid(atlas: Atlas, *, guarded: bool = True) -> None:
    """Fill an atlas with the grid's cells. Where the study gives no horizon, find one that suits them all."""
    grid = atlas.workers.bench.region.grid()
    if atlas.horizon is None:
        waiting = atlas.near.spread(grid)
        while waiting and not _lengthen(atlas, waiting[:4]):
            waiting = waiting[4:]
    if atlas.horizon is not None:
        atlas.add(grid, on_grid=True)
    for _ in range(_HORIZON_ROUNDS if atlas.study.horizon is None and atlas.horizon else 0):
        slow = [move for move in grid if atlas.solved[move].slow]
        if not slow or not _lengthen(atlas, atlas.near.spread(slow)[:3]):
            break
        atlas.add(grid, on_grid=True)
    solved = [move for move in grid if atlas.solved[move].cell.verified]
    if guarded and len(solved) > 2:
        _guard(atlas, solved)


def _lengthen(atlas: Atlas, moves: Sequence[Move]) -> bool:
    """Solve some moves with a free horizon. If they need a longer one than the atlas has, begin again with that."""
    found = atlas.solve([Order(move=move, horizon=None, search="always") for move in moves])
    needed = max(solved.horizon for solved in found)
    if needed > (atlas.horizon or 0):
        cells = [solved.cell for solved in (*atlas.solved.values(), *found)]
        atlas.start_from(cells, round_up(_HORIZON_ROOM * needed))
        return True
    if atlas.horizon is None:  # none has a solution, and the reasons are worth keeping
        atlas.solved.update(zip(moves, found, strict=True))
    return False


def _guard(atlas: Atlas, moves: Sequence[Move]) -> None:
    """Solve the most doubtful cells again: many from their final neighbours, and a few by the full search."""
    doubtful = atlas.doubts(moves)[: 8 + len(moves) // 30]
    atlas.spread_gains(atlas.run([replace(order, search="never") for order in atlas.orders(doubtful, on_grid=True)]))
    searched = {move for move in moves if atlas.solved[move].searched}
    for _ in range(_SPOT_CHECK_ROUNDS):
        chosen = [move for move in atlas.doubts(moves) if move not in searched][: max(int(math.log10(len(moves))), 1)]
        searched.update(chosen)
        improved = atlas.run([Order(move=move, horizon=atlas.horizon, search="always") for move in chosen])
        if not improved:
            break
        atlas.spread_gains(improved)
