"""What a process needs in order to work on any move of a table."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

from optune.analysis.cases import asked_cases, first_decisions
from optune.analysis.rig import Case, Rig
from optune.analysis.verify import Brief
from optune.core.errors import SteadyStateError
from optune.core.region import Move, Region
from optune.core.study import DEFAULT_MS, Study
from optune.model.read import plant_of

_LARGE_GRID = 250  # cells


class Bench:
    """A study with its plant read. What it computes for a move does not depend on what it computed before."""

    def __init__(self, study: Study) -> None:
        self.region, self.plant = Region.of(study), plant_of(study)
        # Around its plant, a study can go to a process or a machine that lacks the model file.
        self.study = study if study.transfer is not None else study.replace(model=self.plant)
        self._rigs: dict[tuple[float | None, float], Rig] = {}

    def rig(self, horizon: float | None, ms: float | None = None) -> Rig:
        """Return the rig for a horizon, and for a relaxed bound on Ms if one is given."""
        bound = ms or self.study.ms or DEFAULT_MS
        if (horizon, bound) not in self._rigs:
            rig = Rig(self.study.replace(horizon=horizon, ms=bound), long_work=self.region.size >= _LARGE_GRID)
            self._rigs[horizon, bound] = self._anchored(rig)
        return self._rigs[horizon, bound]

    def _anchored(self, rig: Rig) -> Rig:
        """Find the first steady state, whose branch all later ones follow, at the same place in every process."""
        setpoints = sorted({*self.study.starts, *self.study.targets})
        middle = setpoints[len(setpoints) // 2]
        parameters = {name: points[len(points) // 2] for name, points in self.study.axes.items()}
        for setpoint in sorted(setpoints, key=lambda setpoint: abs(setpoint - middle)):
            with contextlib.suppress(SteadyStateError):
                rig.steady.at(rig.held(setpoint), parameters | first_decisions(rig))
                break
        return rig

    def groups(self, rig: Rig, move: Move) -> list[list[Case]]:
        """Return the nominal cases of a move: one group, or two where the move is weighed against a load."""
        parameters = self.region.parameters(move)
        groups = asked_cases(rig, move[0], move[1])
        return [[replace(case, parameters=parameters) for case in cases] for cases in groups if cases]

    def brief(self, rig: Rig, move: Move, weights: Sequence[float] = ()) -> Brief:
        """Return a move's brief. With two groups, its cost is the optimum's only if their `weights` are given."""
        groups = self.groups(rig, move)
        return Brief.of(rig.study, *zip(weights or [1.0] * len(groups), groups, strict=True))
