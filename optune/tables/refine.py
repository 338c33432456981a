"""Cover a region with safe pieces: fit each box, and halve those that cannot be made safe or lose too much cost."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from optune.core.interpolation import Interpolation, Piece
from optune.core.region import STEP, Move
from optune.model.buffered import Array
from optune.tables.atlas import Atlas
from optune.tables.columns import smallest_step
from optune.tables.fit import FitOrder, fit_piece
from optune.tables.frame import Box, Frame, Place, halves
from optune.tables.solve import Solved
from optune.tables.tree import Branch, Tree, flatten

_LOSS = 0.012  # of the cost, in the mean over a piece
_LOSS_IN_SMALL_STEPS = 0.03
_TYPICAL_SIZE = 1 / 10  # smaller pieces hold few of the moves, and may lose more
_LEAST_SIZES = (0.0, 1 / 256, 1 / 48, 1 / 12, 1 / 6, 1 / 4, 1 / 3)  # by the number of axes
_THINNEST = 1 / 500
_MOST_PIECES = 500  # times three for each parameter; beyond that, pieces are halved only to be safe
_GRID_PROBES = 12


class Refinement:
    """The pieces of a table, which can be mended where an audit finds fault."""

    def __init__(self, atlas: Atlas) -> None:
        region = atlas.workers.bench.region
        self._atlas, self._frame = atlas, Frame(region, smallest_step(region))
        self._cuts: dict[Box, tuple[int, float]] = {}
        self._pieces: dict[Box, Piece] = {}
        self._failures: list[Place] = []
        self._mended: defaultdict[Box, int] = defaultdict(int)
        self._grid = [(self._frame.place(move), atlas.solved[move].cell.verified) for move in region.grid()]
        self._budget = _MOST_PIECES * 3 ** len(region.names[2:])

    def cut_like(self, other: Interpolation) -> None:
        """Begin with the boxes of an older table of the same region, unless it was cut along start and target."""
        waiting = (
            [(self._frame.whole, 0)] if min((split.coordinate for split in other.splits), default=0) >= STEP else []
        )
        while waiting:
            box, node = waiting.pop()
            split = other.splits[node]
            self._cuts[box] = split.coordinate - STEP, split.threshold
            children = zip(halves(box, *self._cuts[box]), (split.below, split.above), strict=True)
            waiting += [(half, child) for half, child in children if child >= 0]

    def cover(self) -> None:
        self._settle(self._leaves(self._frame.whole))

    def _leaves(self, box: Box) -> list[Box]:
        if cut := self._cuts.get(box) or self._frame.first_cut(box):
            self._cuts[box] = cut
            return [leaf for half in halves(box, *cut) for leaf in self._leaves(half)]
        return [box]

    def _box_of(self, move: Move) -> Box:
        box, place = self._frame.whole, self._frame.place(move)
        while box in self._cuts:
            axis, threshold = self._cuts[box]
            box = halves(box, axis, threshold)[place[axis] >= threshold]
        return box

    def mend(self, moves: Sequence[Move]) -> None:
        """Fit again the pieces that failed at some moves. One that fails again and again is halved."""
        self._failures += map(self._frame.place, moves)
        boxes = []
        for box in dict.fromkeys(map(self._box_of, moves)):
            self._mended[box] += 1
            boxes += (self._mended[box] > 1 and self._halved(box, np.array(self._frame.widths(box)))) or [box]
        self._settle(boxes)

    def refuse(self, move: Move, fault: str) -> None:
        where = self._frame.region.describe(move)
        self._refuse(self._box_of(move), f"This part could not be made safe. In the audit, at {where}: {fault}")

    def _refuse(self, box: Box, reason: str) -> None:
        self._pieces[box] = Piece(box=tuple(box[axis] for axis in self._frame.axes), refusal=reason)

    def _settle(self, boxes: Sequence[Box]) -> None:
        """Give each box a piece, halving it as often as it takes."""
        atlas, frame = self._atlas, self._frame
        while boxes:
            stencils = {box: [frame.move(place) for place in frame.stencil(box)] for box in boxes}
            atlas.add(move for moves in stencils.values() for move in moves)
            optima = {box: [atlas.solved[move] for move in moves] for box, moves in stencils.items()}
            complete = [box for box in boxes if all(solved.cell.verified for solved in optima[box])]
            boxes = [half for box in boxes if box not in complete for half in self._border(box, optima[box])]
            fits = {}
            for index, fitted in atlas.workers.each(fit_piece, [self._order(box, optima[box]) for box in complete]):
                fits[complete[index]] = fitted
                atlas.progress.advance()
            for box in complete:
                piece, needs, iterations = fits[box]
                atlas.iterations += iterations
                if piece is not None:
                    self._pieces[box] = piece
                elif parts := self._halved(box, needs):
                    boxes += parts
                else:
                    self._refuse(
                        box, "No interpolated settings keep every limit in this part. Use tune for such a move."
                    )

    def _order(self, box: Box, optima: Sequence[Solved]) -> FitOrder:
        frame, atlas = self._frame, self._atlas
        loss = _LOSS_IN_SMALL_STEPS if frame.is_small(box) and not frame.region.loaded else _LOSS
        is_final = not self._divisible(box) or len(self._cuts) > self._budget
        grid = self._solved_grid_in(box)
        assert atlas.horizon is not None
        return FitOrder(
            frame=frame,
            box=box,
            horizon=atlas.horizon,
            columns=atlas.columns,
            optima=optima,
            loss=math.inf if is_final else loss * max(1.0, _TYPICAL_SIZE / frame.size(box)) ** 1.5,
            probes=grid[:: 1 + len(grid) // _GRID_PROBES],
            failures=[place for place in self._failures if frame.contains(box, place)],
        )

    def _solved_grid_in(self, box: Box) -> list[Place]:
        return [place for place, solved in self._grid if solved and self._frame.contains(box, place)]

    def _border(self, box: Box, optima: Sequence[Solved]) -> Sequence[Box]:
        """Halve a box across the border of the moves that have a solution, or refuse it."""
        axes = self._frame.varying(box)
        solved = np.reshape([one.cell.verified for one in optima], [3] * len(axes))
        needs = 1e-3 * np.array(self._frame.widths(box))
        needs[list(axes)] += [np.diff(solved, axis=position).sum() for position in range(len(axes))]
        if (solved.any() or self._solved_grid_in(box)) and (parts := self._halved(box, needs)):
            return parts
        cell = next(one.cell for one in optima if not one.cell.verified)
        self._refuse(box, f"The nearby move {self._frame.region.describe(cell.move)} has no solution. {cell.reason}")
        return []

    def _divisible(self, box: Box) -> list[int]:
        """Return the axes along which a box may still be halved."""
        frame, widths = self._frame, self._frame.widths(box)
        if frame.size(box) <= _LEAST_SIZES[len(frame.varying(box))] or len(self._cuts) > 2 * self._budget:
            return []
        return [axis for axis in frame.varying(box) if widths[axis] > _THINNEST]

    def _halved(self, box: Box, needs: Array) -> list[Box]:
        if not (axes := self._divisible(box)):
            return []
        widths = self._frame.widths(box)
        axis = max(axes, key=lambda axis: needs[axis] + 1e-3 * widths[axis])
        self._cuts[box] = axis, self._frame.middle(axis, *box[axis])
        return list(halves(box, *self._cuts[box]))

    def interpolation(self) -> Interpolation:
        def tree(box: Box) -> Tree:
            if box not in self._cuts:
                return self._pieces[box]
            axis, threshold = self._cuts[box]
            return Branch(STEP + axis, threshold, *map(tree, halves(box, axis, threshold)))

        frame = self._frame
        return flatten(
            tree(frame.whole), [STEP + axis for axis in frame.axes], self._atlas.columns, frame.smallest_step
        )
