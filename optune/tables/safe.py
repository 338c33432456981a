"""From the grid's optima to an audited table: refine, audit, mend, and audit again on fresh moves."""

from dataclasses import replace

from optune.core.display import Progress
from optune.core.table import Table
from optune.tables.atlas import Atlas
from optune.tables.audit import AUDIT_MOVES, Auditor
from optune.tables.refine import Refinement

_MENDING_ROUNDS, _REFUSING_ROUNDS = 5, 4
_TOO_TIGHT = -1e-4  # of a span: a fifth of what fails an audit is mended already


def safe_table(plain: Table, atlas: Atlas, old: Table | None, progress: bool) -> Table:
    """Return the table with safe pieces in place of the plain ones. Its audit's moves had no part in making it."""
    with Progress("Refining and auditing, steps done", shown=progress) as atlas.progress:
        refinement = Refinement(atlas)
        if old is not None and old.region == plain.region:
            refinement.cut_like(old.interpolation)
        refinement.cover()
        for seed in range(_MENDING_ROUNDS + _REFUSING_ROUNDS + 1):
            cells = (*plain.cells, *(solved.cell for solved in atlas.solved.values() if not solved.cell.on_grid))
            table = replace(plain, cells=cells, interpolation=refinement.interpolation())
            auditor = Auditor(table, atlas.workers, seed, None, atlas.progress)
            probes = auditor.check(AUDIT_MOVES * (1 + len(table.study.axes)))
            tight = [probe for probe in probes if probe.fault or (probe.margin or 0) < _TOO_TIGHT]
            if seed < _MENDING_ROUNDS and tight:
                refinement.mend([probe.move for probe in tight])
            elif failures := [probe for probe in tight if probe.fault]:
                for probe in failures:
                    refinement.refuse(probe.move, probe.fault or "")
            else:
                break
        table = replace(table, solver=atlas.solver, iterations=atlas.iterations)
        return table.with_audit(auditor.result(probes, atlas))
