"""Build a table, afresh or from an older one."""

import json
from dataclasses import replace
from importlib import metadata
from pathlib import Path

from optune.core.display import Progress
from optune.core.errors import InputError, NoSolutionError, OutsideTableError
from optune.core.files import PathLike, check_writable
from optune.core.region import Region
from optune.core.study import Study, require_study
from optune.core.table import Table
from optune.core.table_cell import Cell
from optune.model.fingerprint import fingerprint
from optune.tables.atlas import Atlas
from optune.tables.bench import Bench
from optune.tables.grid import solve_grid
from optune.tables.journal import Journal
from optune.tables.plain import plain_interpolation
from optune.tables.safe import safe_table
from optune.tables.source import model_digest, own_study
from optune.tables.workers import workers_for

MAX_CELLS = 100_000
MAX_PARAMETERS = 4
"""Each parameter axis triples the moves on which every piece of a table is checked."""


def build_table(
    study: Study,
    *,
    plain: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    output: PathLike | None = None,
    progress: bool = True,
) -> Table:
    """Return the table of a study's [grid]: its verified optima, and an audited interpolation between them.

    `plain` gives the optima alone, whose lookups are unchecked. `scheduler` is the address of a Dask cluster. With
    `output` the table is saved there, and a build that was killed goes on from its finished cells.

    >>> from optune import load_study
    >>> round(build_table(load_study("two_tanks"), plain=True).total_cost, -2)
    23100.0
    """
    return _build(require_study(study), None, plain, workers, scheduler, output, progress)


def retune_table(
    table: Table,
    study: Study | None = None,
    *,
    plain: bool | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    output: PathLike | None = None,
    progress: bool = True,
) -> Table:
    """Build the table of a study whose model has drifted, starting from the optima of an older table.

    The study is by default the table's own, and the result is plain if the old table was never audited.
    """
    study = own_study(table) if study is None else study
    if _terms(study) != _terms(table.study):
        raise InputError(
            "The old table has other loops, controller types, tuned parameters or parameter axes than this study, "
            "so it is no guide. Build the table afresh."
        )
    return _build(study, table, table.audit is None if plain is None else plain, workers, scheduler, output, progress)


def _terms(study: Study) -> object:
    loops = [(loop.input, loop.has_integral, loop.has_derivative) for loop in study.loops]
    return loops, list(study.decisions), list(study.axes)


def _check_size(region: Region) -> None:
    if region.size > MAX_CELLS or len(region.names[2:]) > MAX_PARAMETERS:
        raise InputError(
            f"The [grid] has {region.size} cells and {len(region.names[2:])} parameters, and the limits are "
            f"{MAX_CELLS} and {MAX_PARAMETERS}. A coarse grid is enough, since cells are added where they are needed."
        )


def _build(
    study: Study,
    old: Table | None,
    plain: bool,
    count: int,
    scheduler: str | None,
    output: PathLike | None,
    progress: bool,
) -> Table:
    _check_size(Region.of(study))
    partial = None if output is None else Path(f"{check_writable(output)}.partial")
    bench = Bench(study)
    identity = [bench.study.to_dict(), fingerprint(bench.plant), old and old.digest, metadata.version("optune")]
    journal = Journal(partial, study, json.dumps(identity))
    with workers_for(bench, count, scheduler) as workers:
        atlas = Atlas(workers, journal, study.horizon)
        if old is not None:
            atlas.start_from(old.cells, study.horizon or old.horizon)
        with Progress("Cells solved", len(bench.region.grid()), shown=progress) as atlas.progress:
            solve_grid(atlas, guarded=old is None)
        if not any(solved.cell.verified for solved in atlas.solved.values()):
            journal.remove()
            move, solved = min(atlas.solved.items())
            raise NoSolutionError(
                f"No cell of the grid has verified settings. For {bench.region.describe(move)}: {solved.cell.reason}"
            )
        table = _plain_table(study, atlas)
        if not plain:
            table = safe_table(table, atlas, old, progress)
    resumed = [f"{journal.resumed} solves were taken over from an interrupted build."] * bool(journal.resumed)
    table = replace(
        table,
        cells=tuple(_with_use(table, cell) for cell in table.cells),
        notes=(*table.notes, *resumed),
    )
    if output is not None:
        table.save(output)
    journal.remove()
    return table


def _plain_table(study: Study, atlas: Atlas) -> Table:
    bench = atlas.workers.bench
    cells = {move: atlas.solved[move].cell for move in bench.region.grid()}
    assert atlas.horizon is not None
    return Table(
        study=study,
        fingerprint=fingerprint(bench.plant),
        model_digest=model_digest(study),
        horizon=atlas.horizon,
        cells=tuple(cells.values()),
        interpolation=plain_interpolation(bench.region, atlas.columns, cells),
        solver=atlas.solver,
        iterations=atlas.iterations,
        notes=(*bench.rig(atlas.horizon).steady.notes[:1], *bench.plant.notes),
        cautions=atlas.cautions,
    )


def _with_use(table: Table, cell: Cell) -> Cell:
    try:
        return cell.replace(pids_to_use=table.lookup_quietly(cell.start, cell.target, cell.parameters).pids)
    except OutsideTableError:
        return cell
