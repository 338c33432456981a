"""One lookup against the model: verified as it is, or polished into the optimum."""

from collections.abc import Mapping
from dataclasses import replace

from optune.analysis.verification import Verification
from optune.analysis.verify import judge
from optune.core.errors import OutsideTableError
from optune.core.study import DEFAULT_MS, Study
from optune.core.table import Table
from optune.tables.solve import Order, find_optimum
from optune.tables.source import bench_of
from optune.tuners.transition import Tuning


def lookup_exact(
    table: Table,
    start: float,
    target: float,
    parameters: Mapping[str, float] | None = None,
    *,
    study: Study | None = None,
) -> Tuning:
    """Return the verified optimum of a move inside the table, starting from its lookup. This runs the model.

    It also serves a move that the lookup refuses, if that has a solution. `study` supplies the model where the table
    cannot find its own.
    """
    move = table.region.admit(start, target, parameters)
    try:
        found = table.lookup_quietly(start, target, parameters)
        guesses = [(found.pids, found.decisions)]
    except OutsideTableError:
        guesses = []
    order = Order(move=move, horizon=table.horizon, guesses=guesses, search="always")
    result = Tuning.of(find_optimum(bench_of(table, study), order).optimum)
    relaxed = f"No settings keep Ms within the default of {DEFAULT_MS:g} here, so it is held to {result.study.ms:g}."
    is_relaxed = result.study.ms != (table.study.ms or DEFAULT_MS)
    return replace(result, cautions=(relaxed,) * is_relaxed + result.cautions)


def verify_lookup(
    table: Table, start: float, target: float, parameters: Mapping[str, float], *, study: Study | None = None
) -> Verification:
    """Simulate the settings that a table gives for one move, and judge them."""
    found, move = table.lookup_quietly(start, target, parameters), table.region.admit(start, target, parameters)
    bench = bench_of(table, study)
    rig = bench.rig(table.horizon, table.interpolation.piece_at(table.region.coordinates(move)).ms)
    return judge(rig, bench.brief(rig, move), found.pids, table.horizon, found.decisions)
